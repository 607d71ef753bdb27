"""Cascades, one a line: `site,time site,time ...`, or InfoPath's `meme;site,time,site,time...` under its sites."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.files.text import shown
from memip_torch.io.labels import encode

_NUMBER = r"[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?"
_PAIR = re.compile(rf"[^\s,;]+,{_NUMBER}")
_SITE = re.compile(r"[0-9]+,.*")
_INFOPATH_CASCADE = re.compile(rf"(?:[^;]*;)?[0-9]+,{_NUMBER}(?:[,;][0-9]+,{_NUMBER})*[,;]?")


def looks_like_cascades(text: str) -> bool:
    """Whether the first lines hold pairs, some more than one. With one each, it is a table."""
    lines = [line.strip().split(" ")[:2] for line in text.lstrip()[:100_000].split("\n")[:200] if line.strip()]
    lines = lines[:-1] if len(text) > 100_000 and len(lines) > 1 else lines  # the last may be cut
    pairs = [all(_PAIR.fullmatch(token) for token in line if token) for line in lines]
    several = any(paired and len(line) > 1 for paired, line in zip(pairs, lines, strict=True))
    return several and pairs[0] and sum(pairs) > len(pairs) / 2


def looks_like_infopath(text: str) -> bool:
    """Whether `id,name` lines are followed by a blank line and a cascade that only uses those ids."""
    text = text[:10_000_000].lstrip()
    if not _SITE.match(text) or (gap := re.search(r"\n[ \t]*\n", text)) is None:
        return False
    sites, cascade = text[: gap.start()].split("\n"), text[gap.end() :].lstrip().partition("\n")[0].strip()
    longer_than_a_row = ";" in cascade or cascade.count(",") > sites[0].count(",")
    return longer_than_a_row and all(map(_SITE.match, sites)) and bool(_INFOPATH_CASCADE.fullmatch(cascade))


def parse_cascades(text: str) -> Events:
    """Each line is a sequence, observed from its first event to its last."""
    sites, times, sequences = [], [], []
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for sequence, (number, line) in enumerate(lines):
        for token in line.split():
            site, _, time = token.rpartition(",")
            if not site:
                raise InputError(f"Line {number:,} holds {shown(token)}. Write each event as site,time.")
            sites.append(site)
            times.append(_time(time, number))
            sequences.append(sequence)
    return _events(times, sites, sequences)


def parse_infopath(text: str) -> Events:
    """Each cascade is a sequence, observed from its first event to its last. Sites get their names."""
    lines = enumerate((line.strip() for line in text.split("\n")), 1)
    names: dict[str, str] = {}
    for number, line in lines:
        if line:
            site, comma, name = (part.strip() for part in line.partition(","))
            if not comma or site in names:
                raise InputError(
                    f"Line {number:,} is {shown(line)}. List each site once as id,name, then a blank line."
                )
            names[site] = name or site
        elif names:
            break
    if len(set(names.values())) < len(names):
        names = {site: f"{name} ({site})" for site, name in names.items()}
    sites, times, sequences = [], [], []
    memes: list[str] = []
    for number, line in filter(lambda numbered: numbered[1], lines):
        meme, _, rest = line.partition(";")
        # NetInf and NetRate, which InfoPath grew from, give no meme and may part the pairs by semicolons.
        if not rest or _PAIR.fullmatch(meme):
            meme, rest = f"line {number}", line
        fields = [field.strip() for field in re.split("[,;]", rest.rstrip(",;"))]
        if len(fields) % 2:
            raise InputError(f"Line {number:,} has a site with no time. Write it as meme;site,time,site,time...")
        for site, time in zip(fields[::2], fields[1::2], strict=True):
            if site not in names:
                raise InputError(
                    f"Line {number:,} uses the site {shown(site)}. Add it to the id,name lines at the top."
                )
            sites.append(names[site])
            times.append(_time(time, number))
            sequences.append(len(memes))
        memes.append(meme)
    return replace(_events(times, sites, sequences), sequence_names=memes)


def _time(text: str, line: int) -> float:
    if not re.fullmatch(_NUMBER, text) or not math.isfinite(time := float(text)):
        raise InputError(f"Line {line:,} has the time {shown(text)}. Write it as a finite number.")
    return time


def _events(times: list[float], sites: list[str], sequences: list[int]) -> Events:
    if not times:
        raise InputError("The file holds no cascade. Check its path and its format.")
    types, names = encode(sites)
    return Events.from_arrays(times, types, sequences, start=None, type_names=names)
