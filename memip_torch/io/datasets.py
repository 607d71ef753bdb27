"""The named data sets: each is fetched once, and prepared by its published protocol. See docs/data.md."""

from __future__ import annotations

import hashlib
import json
import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.files import read_text
from memip_torch.io.formats.memetracker import read_links
from memip_torch.io.formats.nested import from_easytpp, parse_cascades, parse_json
from memip_torch.io.read import read_events
from memip_torch.model.storage import write_atomically

__all__ = ["Dataset", "earthquakes", "easytpp", "memetracker", "memetracker_links"]

_CASCADES_ADDRESS = (
    "https://raw.githubusercontent.com/albertyang33/FOREST/637c7480db98944a7b79395e49ad144f8eed4dba/data/memetracker"
)
_CASCADES_SHA256 = {
    "cascade.txt": "0e25d5ba0569bcb895b065ee706494d618056a48f3e362378fa511a7db441587",
    "cascadevalid.txt": "145428dac91753ecc70239aba3d1552eaad4ac3e3d3a8a77c15f43ec01c68908",
    "cascadetest.txt": "6820181b5c14313b019ab0cf2619d848a3cb1c06e6e3791db954a8345bf070e6",
}
_QUAKES_ADDRESS = (
    "https://raw.githubusercontent.com/ss15859/EarthquakeNPP/8d70bcb11cb096e5e5f1cd02ae4d9593842a4cc5/Datasets/QTM"
)
_QUAKES_SHA256 = {"SanJac_catalog.csv": "611c18758e2e3b5f7dd703d86ccbbd8b49eff06fe1a2fede2943c807475c877f"}
_EASYTPP_ADDRESS = "https://huggingface.co/datasets/easytpp/{name}/resolve/main"
_EASYTPP_NAMES = ("taxi", "taobao", "stackoverflow")
_POSTS_ADDRESS = "https://snap.stanford.edu/data/bigdata/memetracker9"
_MONTHS = ["2008-08", "2008-09", "2008-10", "2008-11", "2008-12", "2009-01", "2009-02", "2009-03", "2009-04"]
log = logging.getLogger(__name__)

_VERSION = 1  # raise it when the extraction changes
_TENSORS = ("times", "types", "start", "end")


@dataclass(frozen=True)
class Dataset:
    """Splits that share their types, with the conventions under which they are fitted and scored."""

    name: str
    train: Events
    validation: Events | None
    test: Events
    skip_first: bool = False  # each sequence's first event is history only
    repeats: bool = True  # whether a type can occur twice in a sequence


def memetracker(top_types: int = 100, hours: float = 168.0) -> Dataset:
    """MemeTracker cascades among the `top_types` sites most frequent in training; a tie goes to the lower id.

    Each cascade starts, at time 0, with its first event on a kept site, which is history, and is observed for `hours`.
    Cascades left empty are dropped, and a site occurs at most once in each. The defaults leave 32,228 scored events for
    training, 4,288 for validation and 4,247 for the test. The files (3.7 MB) are checked by SHA-256.
    """
    if not 0 < hours < math.inf:
        raise InputError(f"hours must be positive and finite, got {hours}.")
    paths = fetch("memetracker", _CASCADES_ADDRESS, _CASCADES_SHA256)
    splits = [parse_cascades(read_text(path)) for path in paths]
    sites = splits[0].top_types(top_types).type_names
    train, validation, test = (_first_hours(split.with_types(sites, drop_unknown=True), hours) for split in splits)
    return Dataset("memetracker", train, validation, test, skip_first=True, repeats=False)


def memetracker_links(months: str | Sequence[str] = "2008-08", top_types: int = 100) -> Dataset:
    """The paper's experiment: links among the `top_types` most linked sites, from the raw posts of `months`.

    One sequence, in hours. Its first half is for training; the second is the test, with the first as its history.
    A site is a host name without "www.", and each link between two top sites is an event of the linking one. The paper
    does not say how it ranks them: here it is by the links received from other sites, among those that link out.

    `months` follow one another, from "2008-08" to "2009-04". Their files are large and have no published checksum. They
    are read twice, in memory that does not grow with the text, and the result is cached. Expect minutes for each.
    """
    months = sorted({months} if isinstance(months, str) else {str(month) for month in months})
    first = _MONTHS.index(months[0]) if months and months[0] in _MONTHS else 0
    if not months or months != _MONTHS[first : first + len(months)]:
        # A gap would be read as a month in which nobody posted.
        raise InputError(f"months must follow one another, from {_MONTHS[0]} to {_MONTHS[-1]}; got {months}.")
    if top_types < 2:
        raise InputError(f"top_types must be at least 2 for one site to link to another, got {top_types}.")
    name = "memetracker_links"
    unpacked = [f"quotes_{month}.txt" for month in months]
    files = [file if (data_folder(name) / file).is_file() else f"{file}.gz" for file in unpacked]
    events = cached_links(fetch(name, _POSTS_ADDRESS, dict.fromkeys(files)), top_types).in_unit("h")
    middle = (events.start + events.end) / 2
    return Dataset(name, events.until(middle), None, replace(events, scored_from=middle))


def easytpp(name: str) -> Dataset:
    """EasyTPP's "taxi", "taobao" or "stackoverflow", by `name`, with its splits. The files have no checksum.

    Each sequence is observed from its first event, which is history, to its last.
    """
    if name not in _EASYTPP_NAMES:
        raise InputError(f"There is no EasyTPP data set {name!r}. Choose among {', '.join(_EASYTPP_NAMES)}.")
    files = dict.fromkeys(["train.json", "dev.json", "test.json"])
    splits = []
    for path in fetch(name, _EASYTPP_ADDRESS.format(name=name), files):
        try:
            splits.append(from_easytpp(parse_json(read_text(path))))
        except InputError as error:
            raise InputError(f"{path} is not an EasyTPP file; delete it to download it again. {error}") from None
    names = max((split.type_names for split in splits), key=len)
    train, validation, test = (split.with_types(names) for split in splits)
    return Dataset(name, train, validation, test, skip_first=True)


def earthquakes(magnitudes: bool = True) -> Dataset:
    """The San Jacinto fault zone from 2008 to 2017: one sequence of one type, in days, with `magnitudes` as marks.

    2008 is history, 2009 to 2015 is for training, and the test is the 4,400 events of 2016 and 2017, given all earlier
    ones. Magnitudes are inputs, and are not scored. The file (2 MB, MIT licence) is checked by SHA-256.
    """
    (path,) = fetch("earthquakes", _QUAKES_ADDRESS, _QUAKES_SHA256)
    marks = "magnitude" if magnitudes else None
    events = read_events(path, "time", False, False, marks=marks, start="2008-01-01", end="2018-01-01", time_unit="d")
    events = replace(events, type_names=["earthquake"], notes=[])
    fit_from, test_from = (events.start + (date(year, 1, 1) - date(2008, 1, 1)).days for year in (2009, 2016))
    train = replace(events, scored_from=fit_from).until(test_from)
    return Dataset("earthquakes", train, None, replace(events, scored_from=test_from))


def _first_hours(cascades: Events, hours: float) -> Events:
    """Drop the empty cascades, restart each clock at the first event, and close the windows at `hours`."""
    cascades = cascades.select(cascades.sequences.unique())
    first = cascades.times[torch.searchsorted(cascades.sequences, torch.arange(cascades.num_sequences))]
    start = torch.zeros_like(first)
    end = torch.full_like(first, hours)
    times = cascades.times - first[cascades.sequences]
    return replace(cascades, times=times, start=start, end=end, time_unit="h").until(hours)


def data_folder(name: str) -> Path:
    """The folder of a data set's published files. It may be read-only."""
    return _root("MEMIP_DATA_DIR") / name


def fetch(name: str, address: str, checksums: Mapping[str, str | None]) -> list[Path]:
    """The paths of a data set's files, downloading from `address` those that its folder lacks.

    `checksums` maps each file name to its SHA-256, or to None where none is published.
    """
    folder = data_folder(name)
    missing = [file for file in checksums if not (folder / file).is_file()]

    def unavailable(reason: str) -> InputError:
        wanted = "".join(f"\n  {address}/{file}" for file in missing if not (folder / file).is_file())
        return InputError(
            f"The data set {name} is not on this machine, and {reason}. Download{wanted}\ninto {folder}\n"
            "To try memip-torch with no network, run `python train.py`, which simulates its data."
        )

    if missing and os.environ.get("MEMIP_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise unavailable("MEMIP_OFFLINE forbids downloads")
    if missing:
        try:
            size = _total_size([f"{address}/{file}" for file in missing])
        except OSError as error:
            raise unavailable(f"its server can't be reached ({_brief(error)})") from None
        log.warning("Downloading %s (%s) from %s into %s. Ctrl-C stops it.", ", ".join(missing), size, address, folder)
    for file, checksum in checksums.items():
        if file in missing:
            try:
                _download(f"{address}/{file}", checksum, folder / file)
            except ValueError:
                raise unavailable(f"the download of {file} did not match its checksum") from None
            except OSError as error:  # the errors of requests are OSErrors too
                raise unavailable(f"the download of {file} failed ({_brief(error)})") from None
        elif checksum is not None and hashlib.sha256((folder / file).read_bytes()).hexdigest() != checksum:
            raise InputError(
                f"{folder / file} is not the published file: its SHA-256 differs. Delete it to have it downloaded "
                f"from {address}/{file}, or read it as your own data with read_events."
            )
    return [folder / file for file in checksums]


def _root(variable: str) -> Path:
    import platformdirs

    return Path(os.environ.get(variable) or platformdirs.user_cache_dir("memip-torch")).expanduser()


def _total_size(urls: list[str]) -> str:
    import requests

    plain = {"Accept-Encoding": "identity"}
    replies = [requests.head(url, headers=plain, allow_redirects=True, timeout=10) for url in urls]
    sizes = [reply.headers.get("Content-Length", "") if reply.ok else "" for reply in replies]
    return f"{sum(map(int, sizes)) / 1e6:,.1f} MB" if all(map(str.isdigit, sizes)) else "size not stated"


def _download(url: str, checksum: str | None, path: Path) -> None:
    """pooch writes to a temporary file, so a cut-off or corrupt download never gets the final name."""
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # it would advise the user to pin a checksum
    try:
        downloader = pooch.HTTPDownloader(progressbar=True, chunk_size=1 << 16, timeout=(10, 30))
        pooch.retrieve(url, checksum and f"sha256:{checksum}", path.name, path.parent, downloader=downloader)
    finally:
        logger.setLevel(level)


def _brief(error: OSError) -> str:
    response = getattr(error, "response", None)
    return f"HTTP {response.status_code}" if response is not None else error.strerror or type(error).__name__


def cached_links(paths: Sequence[Path], top_types: int) -> Events:
    """`read_links`, remembered until a file or `top_types` changes. A damaged cache is rebuilt."""
    key = [_VERSION, top_types, [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]]
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    path = _root("MEMIP_CACHE_DIR") / "derived" / f"links-{digest}.safetensors"
    try:
        events = _load(path)
    except (OSError, SafetensorError, ValueError, KeyError, TypeError):
        events = read_links(paths, top_types)
        _store(events, path)
    log.info(" ".join(events.notes))
    return events


def _load(path: Path) -> Events:
    with safe_open(path, "pt") as file:
        times, types, start, end = map(file.get_tensor, _TENSORS)
        names, notes = json.loads(file.metadata()["labels"])
    events = Events.from_arrays(times, types, None, start, end, type_names=names, time_unit="s")
    return replace(events, dated=True, notes=notes)


def _store(events: Events, path: Path) -> None:
    tensors = {name: getattr(events, name) for name in _TENSORS}
    try:
        write_atomically(path, save(tensors, {"labels": json.dumps([events.type_names, events.notes])}))
    except InputError as error:
        log.warning("The links are not cached. %s MEMIP_CACHE_DIR says where they go.", error)
