"""Which columns hold the time, the type and the sequence: by the caller's word, else by the rules."""

from __future__ import annotations

import re
from dataclasses import dataclass

from memip_torch.errors import InputError
from memip_torch.io.columns import rules, time_parts
from memip_torch.io.columns.profile import Column, name_key, preview, words
from memip_torch.io.files.text import listed, shown
from memip_torch.io.reading import Reading
from memip_torch.io.table import Origin, Table, is_flat
from memip_torch.io.times.joined import Parts


@dataclass(frozen=True)
class Chosen:
    """The names of the columns in each role."""

    time: Parts
    type: list[str]
    sequence: list[str]
    marks: list[str]
    constants: list[str]


def choose_columns(table: Table, reading: Reading) -> Chosen:
    asked = {"time": reading.time_names, "type": reading.type, "sequence": reading.sequence}
    given = {role: [find(table, role, name) for name in names or []] for role, names in asked.items()}
    used = [name for names in given.values() for name in names]
    if len(set(used)) < len(used):
        raise InputError(f"time, type and sequence must be different columns, got {listed(used)}.")
    marks = [find(table, "marks", name) for name in reading.marks or []]
    constants = [find(table, "constants", name) for name in reading.constants or []]
    free = free_columns(table, [*used, *marks, *constants])
    time = choose_time(table, given["time"], free, reading)
    chosen = {"time": list(time.values()), "type": given["type"], "sequence": given["sequence"]}
    for role in ("sequence", "type"):
        free = [column for column in free if not any(column.name in names for names in chosen.values())]
        if asked[role] is None:
            chosen[role] = _guess(role, free, reading.notes)
    if table.origin is not None and table.origin.column not in used:
        _place_origin(table, table.origin, chosen, reading)
    free = [column for column in free if column.name not in chosen["type"]]
    if not chosen["sequence"]:
        time_parts.check_days_are_counted(time, table)
    if not chosen["sequence"] and not isinstance(reading.time, list):
        time_parts.check_not_restarting(time, free)

    guessed = [f"{role}={_spelled(x)}" for role in asked if (x := chosen[role]) and x != given[role]]
    if guessed:
        unused = f" Not used: {listed([column.name for column in free])}." if free else ""
        reading.notes.append(f"Guessed the columns {', '.join(guessed)}.{unused}")
    if lacking := [role for role in asked if not chosen[role] and asked[role] is None]:
        reading.notes.append(f"Found no {' or '.join(lacking)} column, so there is one {' and one '.join(lacking)}.")
    if reading.marks is None and (sizes := rules.candidates("mark", free)):
        name = sizes[0].name
        reading.notes.append(
            f"{shown(name)} looks like a size. To let it scale an event's influence, give marks={name!r}."
        )
    return Chosen(time, chosen["type"], chosen["sequence"], marks, constants)


def free_columns(table: Table, used: list[str]) -> list[Column]:
    taken = {*used, table.origin and table.origin.column}
    return [Column(name, table) for name in table.frame.columns if name not in taken and is_flat(table.frame[name])]


def choose_time(table: Table, given: list[str], free: list[Column], reading: Reading) -> Parts:
    columns = [Column(name, table) for name in given]
    if isinstance(reading.time, list) and columns:
        return time_parts.in_order(columns, reading.time_format is not None)
    return time_parts.around(columns[0], free) if columns else time_parts.guess_time(free)


def find(table: Table, role: str, name: str) -> str:
    """The column that the caller means. `column_3` is the third, whatever its name."""
    frame = table.frame
    found = [name] if name in frame.columns else [x for x in frame.columns if name_key(x) == name_key(name)]
    if not found and (place := re.fullmatch(r"column_([1-9]\d{0,4})", name)):
        found = frame.columns[int(place[1]) - 1 :][:1]
    if len(found) != 1:
        columns = [Column(x, table) for x in frame.columns]
        raise InputError(
            f"{role}={name!r} names no single column. Choose among {listed(frame.columns)}:{preview(columns)}"
        )
    if f"{found[0]} (2)" in frame.columns and not frame[found[0]].equals(frame[f"{found[0]} (2)"]):
        raise InputError(f"Two different columns are called {shown(found[0])}. Rename one of them.")
    return found[0]


def _spelled(names: list[str]) -> str:
    return repr(names[0] if len(names) == 1 else names)


def _guess(role: str, free: list[Column], notes: list[str]) -> list[str]:
    found = rules.candidates(role, free)
    if role == "type" and len(found) > 1 and len(varying := [column for column in found if column.varies]) == 1:
        found = varying
    names = [column.name for column in found]
    if len(found) < 2:
        return names
    if role == "type" and not any(column.varies or column.is_called(rules.ANY_LABEL) for column in found):
        return []
    if role == "type" and all(column.is_numeric and not column.table.named for column in found):
        notes.append(f"{listed(names)} could hold types, or ids or amounts. To use one, give type=.")
        return []
    several = " A list of columns makes one type of each combination." if role == "type" else ""
    raise InputError(
        f"The {role} could be in any of {listed(names)}. Choose with {role}=, or give {role}=False if there is none."
        f"{several} They begin:{preview(found)}"
    )


def _place_origin(table: Table, origin: Origin, chosen: dict[str, list[str]], reading: Reading) -> None:
    """Each file is a type if its rows have none and its name isn't like trial_3. Otherwise it is a sequence."""
    column = origin.column
    like_sequences = all(
        re.search(rf"\b({rules.UNIT_OF_STUDY}|seq|sequence|sweep) ?\d", words(x)) for x in origin.names
    )
    could_be_sequences = reading.sequence is None and not chosen["sequence"]
    if reading.type is None and not chosen["type"] and not (like_sequences and could_be_sequences):
        chosen["type"] = [column]
        reading.notes.append(f"Each {column} is a type. If each is a sequence, give sequence={column!r}.")
    elif could_be_sequences:
        chosen["sequence"] = [column]
        reading.notes.append(f"Each {column} is a sequence. If they are parts of one record, give sequence=False.")
    elif reading.sequence is None:
        name = chosen["sequence"][0]
        if table.frame.select(name, column).n_unique() > table.frame[name].n_unique():
            raise InputError(
                f"The same {shown(name)} occurs in several {column}s. Give sequence={name!r} if it is one sequence "
                f"throughout, or sequence={[column, name]!r} if each {column} numbers its own."
            )
