"""Where named data sets live: their files are fetched once, and what is slow to derive from them is cached."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.formats.memetracker import read_links

log = logging.getLogger(__name__)

_VERSION = 1  # raise it when the extraction changes
_TENSORS = ("times", "types", "start", "end")


def data_folder(name: str) -> Path:
    """The folder of a data set's published files. It may be read-only."""
    return _root("MEMIP_DATA_DIR") / name


def cache_folder() -> Path:
    """The folder for what is derived from the published files."""
    return _root("MEMIP_CACHE_DIR") / "derived"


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
        elif checksum is not None and _sha256(folder / file) != checksum:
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


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _brief(error: OSError) -> str:
    response = getattr(error, "response", None)
    return f"HTTP {response.status_code}" if response is not None else error.strerror or type(error).__name__


def cached_links(paths: Sequence[Path], top_types: int) -> Events:
    """`read_links`, remembered until a file or `top_types` changes. A damaged cache is rebuilt."""
    key = [_VERSION, top_types, [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]]
    path = cache_folder() / f"links-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.safetensors"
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
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(save(tensors, {"labels": json.dumps([events.type_names, events.notes])}))
        partial.replace(path)
    except OSError as error:
        log.warning("Can't cache the links in %s (%s). Set MEMIP_CACHE_DIR to a writable folder.", path.parent, error)
