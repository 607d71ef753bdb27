"""Events grouped by sequence: EasyTPP's records, tick's nested lists, and cascades, one a line."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from memip_torch._arrays import as_floats
from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.reading import encode, progress, shown

_MOST_TYPES = 1_000_000  # beyond this a code is an id, and a table of the types would fill the memory
_NUMBER = r"[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?"
_PAIR = re.compile(rf"[^\s,;]+,{_NUMBER}")
_NOT_SPACE = re.compile(r"[^ \t\n\r]")  # as JSON has it
_SITE = re.compile(r"[0-9]+,.*")
_INFOPATH_CASCADE = re.compile(rf"(?:[^;]*;)?[0-9]+,{_NUMBER}(?:[,;][0-9]+,{_NUMBER})*[,;]?")


def parse_json(text: str) -> Any:
    """One JSON value, or the list of them in JSON Lines."""
    decoder = json.JSONDecoder(strict=False)
    values = []
    position = 0
    try:
        with progress(len(text), "text") as note:
            while found := _NOT_SPACE.search(text, position):
                value, position = decoder.raw_decode(text, found.start())
                values.append(value)
                note(position)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {error.lineno:,}, column {error.colno:,} is not valid JSON ({error.msg}). Correct it there."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            "The JSON is nested too deeply, or holds an endless number. Write one record an event."
        ) from None
    return values[0] if len(values) == 1 else values


def parse_json_lines(text: str, notes: list[str]) -> Any:
    """Like `parse_json`, but where most lines are records, the others are left out and counted."""
    try:
        return parse_json(text)
    except InputError:
        records, bad = [], []
        for number, line in enumerate(text.split("\n"), 1):
            record = None
            with suppress(ValueError, RecursionError):
                record = json.loads(line, strict=False)
            if isinstance(record, dict):
                records.append(record)
            elif line.strip():
                bad.append(number)
        if len(bad) > len(records) or not text.lstrip().startswith("{"):
            raise
    notes.append(f"Left out {len(bad):,} bad row(s) that are not valid JSON, starting with line {bad[0]:,}.")
    return records


def is_easytpp(value: Any) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, dict) and isinstance(first.get("time_since_start"), list)


def from_easytpp(records: Any) -> Events:
    """Each record is a sequence, observed from its first event to its last."""
    times = []
    types = []
    num_types = 1
    for number, record in enumerate(records if isinstance(records, list | tuple) else [records], 1):
        if not isinstance(record, dict) or not {"time_since_start", "type_event"} <= record.keys():
            raise InputError(f"Record {number:,} needs the lists time_since_start and type_event, as in EasyTPP.")
        times.append(_numbers(record["time_since_start"], f"time_since_start of record {number:,}"))
        types.append(codes := _numbers(record["type_event"], f"type_event of record {number:,}"))
        if len(codes) != len(times[-1]):
            raise InputError(f"Record {number:,} has {len(times[-1])} times but {len(codes)} types. Give one each.")
        count = record.get("dim_process", int(codes.max(initial=0)) + 1)
        if not isinstance(count, int | float) or not 1 <= count <= _MOST_TYPES:
            raise InputError(f"Record {number:,} implies {shown(count)} types. Set dim_process to their number.")
        if len(bad := codes[(codes < 0) | (codes >= int(count)) | (codes % 1 != 0)]):
            raise InputError(f"Record {number:,} has the type {bad[0]:g}. Number the types 0 .. {int(count) - 1}.")
        num_types = max(num_types, int(count))
    if not times:
        raise InputError("The file holds no record. Check its path and its format.")
    sequences = np.repeat(np.arange(len(times)), [len(x) for x in times])
    return Events.from_arrays(
        np.concatenate(times), np.concatenate(types), sequences, None, None, num_types, len(times)
    )


def is_rows(value: Any) -> bool:
    """Whether a list holds records or rows with text, rather than tick's nested times."""
    first = value[0] if isinstance(value, list | tuple) and value else None
    return isinstance(first, dict) or (isinstance(first, list | tuple) and any(isinstance(x, str) for x in first))


def check_not_pairs(lists: Any) -> None:
    """Rows of (time, type) would pass for many types with two events each."""
    if _depth(lists) == 2 and len(lists) > 3 and {len(x) if _is_list(x) else 0 for x in lists} in ({2}, {3}):
        raise InputError(
            f"These {len(lists):,} lists of {len(lists[0])} numbers could be rows of a table or the times of as many "
            "types. For rows, pass a dict of columns such as {'time': ..., 'type': ...}; else give format='tick'."
        )


def from_tick(lists: Any) -> Events:
    """`[type][event]` times of one realization, or `[realization][type][event]`; a flat list is one type."""
    if not _is_list(lists):
        raise InputError(f"Can't read events from {shown(lists)}. Give a path, a data frame or nested lists of times.")
    for _ in range(3 - _depth(lists)):
        lists = [lists]
    times = []
    for sequence, realization in enumerate(lists):
        if not _is_list(realization) or len(realization) != len(lists[0]):
            raise InputError(f"Realization {sequence} must hold one list of times per type, as many as the first.")
        times += [_numbers(x, f"The times of type {u} in realization {sequence}") for u, x in enumerate(realization)]
    if not times:
        raise InputError("The lists hold no type. Give one list of times per type.")
    sequences, types = np.divmod(np.repeat(np.arange(len(times)), [len(x) for x in times]), len(lists[0]))
    return Events.from_arrays(np.concatenate(times), types, sequences, None, None, len(lists[0]), len(lists))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _depth(value: Any, most: int = 3) -> int:
    """Levels of nesting, up to `most`. Past the first non-empty entry the shape is checked while reading."""
    if most == 0 or not _is_list(value):
        return 0
    first: Any = next((x for x in value if not _is_list(x) or len(x)), [] if len(value) else None)
    return 1 + _depth(first, most - 1)


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = as_floats(values, name).detach().cpu().numpy()
    except (InputError, OverflowError):
        array = None
    if array is None or array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a flat list of finite numbers, got {shown(values)}.")
    return array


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
    sites = text[: gap.start()].split("\n")
    cascade = text[gap.end() :].lstrip().partition("\n")[0].strip()
    longer_than_a_row = ";" in cascade or cascade.count(",") > sites[0].count(",")
    return longer_than_a_row and all(map(_SITE.match, sites)) and bool(_INFOPATH_CASCADE.fullmatch(cascade))


def parse_cascades(text: str) -> Events:
    """Each line is a sequence, observed from its first event to its last."""
    mentions = []
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for sequence, (number, line) in enumerate(tally.over(lines, "lines")):
        for token in line.split():
            site, _, time = token.rpartition(",")
            if not site:
                raise InputError(f"Line {number:,} holds {shown(token)}. Write each event as site,time.")
            mentions.append((_time(time, number), site, sequence))
    return _events(mentions)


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
    mentions = []
    memes: list[str] = []
    for number, line in filter(lambda numbered: numbered[1], lines):
        meme, _, rest = line.partition(";")
        # NetInf and NetRate, which InfoPath grew from, give no meme and may part the pairs by semicolons.
        if not rest or _PAIR.fullmatch(meme):
            meme = f"line {number}"
            rest = line
        fields = [field.strip() for field in re.split("[,;]", rest.rstrip(",;"))]
        if len(fields) % 2:
            raise InputError(f"Line {number:,} has a site with no time. Write it as meme;site,time,site,time...")
        for site, time in zip(fields[::2], fields[1::2], strict=True):
            if site not in names:
                raise InputError(
                    f"Line {number:,} uses the site {shown(site)}. Add it to the id,name lines at the top."
                )
            mentions.append((_time(time, number), names[site], len(memes)))
        memes.append(meme)
    return replace(_events(mentions), sequence_names=memes)


def _time(text: str, line: int) -> float:
    if not re.fullmatch(_NUMBER, text) or not math.isfinite(time := float(text)):
        raise InputError(f"Line {line:,} has the time {shown(text)}. Write it as a finite number.")
    return time


def _events(mentions: list[tuple[float, str, int]]) -> Events:
    """From each event's time, site and sequence."""
    if not mentions:
        raise InputError("The file holds no cascade. Check its path and its format.")
    times, sites, sequences = zip(*mentions, strict=True)
    types, names = encode(sites)
    return Events.from_arrays(times, types, sequences, start=None, type_names=names)
