"""MemeTracker's raw posts and phrase clusters, streamed: memory grows with the sites and the kept events only."""

from __future__ import annotations

import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.files import File, marked_encoding
from memip_torch.io.reading import renumber

_HOST = re.compile(r"(?:https?|ftp)://(?:[^/?#@\s]*@)?(?:www\.)?([^/?#:\s]+)", re.IGNORECASE)
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d")
_CLUSTER = re.compile(r"\d+\t\d+\t.*\t(\d+)")
_EPOCH = datetime(1970, 1, 1)
_LONGEST_LINE = 1 << 16
_CLUSTER_HEADER_LINES = 6


@dataclass
class _Malformed:
    count: int = 0
    first: str = ""

    def add(self, path: Path, line: int) -> None:
        self.count += 1
        self.first = self.first or f"line {line:,} of {path.name}"

    def note(self) -> str:
        where = f", the first at {self.first}" if self.count else ""
        return f"Skipped {self.count:,} malformed records{where}."


def looks_like_posts(head: str) -> bool:
    return re.search(r"(?m)^P\t\S+\s*\nT\t\d{4}-", head[:100_000]) is not None


def looks_like_clusters(head: str) -> bool:
    return re.search(r"(?m)^\t\t\d{4}-\d\d-\d\d [\d:]+\t\d+\t[BM]\t", head[:100_000]) is not None


def read_posts(path: Path) -> Events:
    """One event for each post, of the type of its site."""
    collected = _Collector()
    malformed = _Malformed()
    for time, site, _ in _posts([path], malformed, "Reading posts"):
        collected.add(time, site)
    return collected.events("post", ["An event is a post; its type is the site.", malformed.note()])


def read_links(paths: Sequence[Path], top_types: int | None, sites: Sequence[str] | None = None) -> Events:
    """One event for each link to another site, of the type of the linking site, from the first post to the last.

    Both ends of a link must be among `sites` if they are given, else among the `top_types` most linked to.
    """
    kept = set(sites) if sites is not None else None if top_types is None else _most_linked(paths, top_types)
    collected = _Collector()
    malformed = _Malformed()
    posts, links, first, last = 0, 0, np.inf, -np.inf
    for time, site, targets in _posts(paths, malformed, "Keeping links"):
        posts += 1
        links += len(targets)
        first = min(first, time)
        last = max(last, time)
        if kept is None or site in kept:
            for target in targets:
                if target != site and (kept is None or target in kept):
                    collected.add(time, site)
    among = "" if kept is None else f", both among the top {len(kept):,}"
    note = (
        f"An event is a link from one site to another{among}; its type is the linking site. "
        f"Kept {len(collected.times):,} of {links:,} links in {posts:,} posts."
    )
    events = collected.events(f"link between two sites{among}", [note, malformed.note()], sorted(kept or []))
    return replace(events, start=events.start.new_tensor([first]), end=events.end.new_tensor([last]))


def read_clusters(path: Path) -> Events:
    """A sequence for each cluster of phrases, and an event for each page that mentions it, typed by its site."""
    collected = _Collector()
    malformed = _Malformed()
    clusters: list[str] = []
    pages: set[tuple[float, str]] | None = None  # of the present cluster; None while there is no sound one
    for number, line in _lines(path, "Reading clusters"):
        cells = line.split("\t")
        if cluster := _CLUSTER.fullmatch(line):
            clusters.append(cluster[1])
            pages = set()
        elif not line or (not clusters and number <= _CLUSTER_HEADER_LINES):
            continue
        elif cells[0]:
            pages = None
            malformed.add(path, number)
        elif len(cells) >= 5 and cells[1].isdigit():
            continue  # a phrase
        elif pages is None or len(cells) != 6 or (time := _seconds(cells[2])) is None or not (site := _site(cells[5])):
            malformed.add(path, number)
        elif (time, cells[5]) not in pages:  # a page is listed once for each variant that it quotes
            pages.add((time, cells[5]))
            collected.add(time, site, len(clusters) - 1)
    note = "A sequence is a cluster of phrases, and an event a page that mentions it; its type is the site."
    return collected.events("mention of a phrase", [note, malformed.note()], sequence_names=clusters)


class _Collector:
    """Events in compact arrays, 24 bytes each."""

    def __init__(self) -> None:
        self.times, self.types, self.sequences = array("d"), array("q"), array("q")
        self.sites: dict[str, int] = {}

    def add(self, seconds: float, site: str, sequence: int = 0) -> None:
        self.times.append(seconds)
        self.types.append(self.sites.setdefault(site, len(self.sites)))
        self.sequences.append(sequence)

    def events(
        self, what: str, notes: list[str], sites: Sequence[str] = (), sequence_names: list[str] | None = None
    ) -> Events:
        if not self.times:
            raise InputError(f"Found no {what}. {notes[-1]} Check the format, or use more data or a larger top_types.")
        types, names = renumber(np.asarray(self.types), list(dict.fromkeys([*self.sites, *sites])))
        count = len(sequence_names) if sequence_names else 1
        events = Events.from_arrays(self.times, types, self.sequences, None, None, None, count, type_names=names)
        return replace(events, time_unit="s", dated=True, sequence_names=sequence_names, notes=notes, input_rows=None)


def _most_linked(paths: Sequence[Path], count: int) -> set[str]:
    """The sites that others link to most. One that never links out could have no event, and is passed over."""
    received: Counter[str] = Counter()
    linking = set()
    for _, site, targets in _posts(paths, _Malformed(), "Ranking sites"):
        if others := [target for target in targets if target != site]:
            linking.add(site)
            received.update(others)
    return set(sorted(linking, key=lambda site: (-received[site], site))[:count])


def _posts(paths: Sequence[Path], malformed: _Malformed, task: str) -> Iterator[tuple[float, str, list[str]]]:
    """Each sound post's time, site and linked sites. A post with no site or time, or a bad line, is malformed."""
    for path in paths:
        for number, site, time, targets in _records(path, malformed, task):
            if site is None or time is None:
                malformed.add(path, number)
            else:
                yield time, site, targets


def _records(path: Path, malformed: _Malformed, task: str) -> Iterator[tuple[int, str | None, float | None, list[str]]]:
    opening, site, time = 0, None, None
    targets: list[str] = []
    for number, line in _lines(path, task):
        tag = line[:2]
        if opening and (not line or tag == "P\t"):
            yield opening, site, time, targets
            opening, site, time, targets = 0, None, None, []
        if not line:
            continue
        opening = opening or number
        if tag == "Q\t" or line == "Q":
            continue
        if tag == "L\t" and (target := _site(line[2:])):
            targets.append(target)
        elif tag == "P\t":
            site = _site(line[2:])
        elif tag == "T\t" and time is None:
            time = _seconds(line[2:])
        elif number > opening:  # a bad first line is counted with its post
            malformed.add(path, number)
    if opening:
        yield opening, site, time, targets


def _lines(path: Path, task: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without their trailing space, under a progress bar. An endless line is cut, not held."""
    from tqdm import tqdm

    source = File.at(path)
    encoding = marked_encoding(source.head(4096)) or "utf-8"
    with path.open("rb") as packed, replace(source, open=lambda: packed).opened() as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        rest = ""
        number = 0
        with tqdm(desc=f"{task}: {path.name}", total=path.stat().st_size, unit="B", unit_scale=True, delay=2) as bar:
            while block := text.read(1 << 18):
                *lines, rest = (rest[:_LONGEST_LINE] + block.replace("\ufeff", "")).split("\n")
                yield from enumerate(map(str.rstrip, lines), number + 1)
                number += len(lines)
                bar.update(packed.tell() - bar.n)  # packed bytes, as the total is
        yield number + 1, rest.rstrip()


def _site(url: str) -> str | None:
    found = _HOST.match(url.lstrip())
    return found[1].lower() if found else None


def _seconds(text: str) -> float | None:
    try:
        return (datetime.fromisoformat(text) - _EPOCH).total_seconds() if _TIME.fullmatch(text) else None
    except ValueError:
        return None
