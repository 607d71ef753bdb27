"""Which columns hold each role, such as the type or the sequence: by the caller's word, else by the rules."""

from __future__ import annotations

import re
from dataclasses import dataclass

from memip_torch.errors import InputError
from memip_torch.io.columns import rules
from memip_torch.io.columns.rules import Column, free_columns, name_key, preview, words
from memip_torch.io.columns.time_parts import check_days_are_counted, check_not_restarting, choose_time
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Origin, Table
from memip_torch.io.times.column import Parts


@dataclass(frozen=True)
class Chosen:
    """The names of the columns in each role."""

    time: Parts
    type: list[str]
    sequence: list[str]
    marks: list[str]
    constants: list[str]
    counts: list[str]

    @property
    def columns(self) -> list[str]:
        return [*self.time.values(), *self.type, *self.sequence, *self.marks, *self.constants, *self.counts]


def choose_columns(table: Table, reading: Reading) -> Chosen:
    asked = {"time": reading.time_names, "type": reading.type, "sequence": reading.sequence, "counts": reading.counts}
    given = {role: [find(table, role, name) for name in names or []] for role, names in asked.items()}
    used = [name for names in given.values() for name in names]
    marks = [find(table, "marks", name) for name in reading.marks or []]
    constants = [find(table, "constants", name) for name in reading.constants or []]
    if len(set(used)) < len(used) or set(marks) & set(given["counts"]):
        raise InputError(f"time, type, sequence and counts must be different columns, got {listed([*used, *marks])}.")
    free = free_columns(table, [*used, *marks, *constants])
    time = choose_time(table, given["time"], free, reading)
    chosen = given | {"time": list(time.values())}
    for role in ("sequence", "type"):
        free = [column for column in free if not any(column.name in names for names in chosen.values())]
        if asked[role] is None:
            chosen[role] = _guess(role, free, reading)
    if table.origin is not None and table.origin.column not in used:
        _place_origin(table, table.origin, chosen, reading)
    free = [column for column in free if column.name not in chosen["type"]]
    if stages := [x.name for x in free if chosen["type"] and x.is_called(rules.LIFECYCLE) and x.varies]:
        if reading.type is None:
            chosen["type"] = [*chosen["type"], stages[0]]
        else:
            reading.doubts.append(
                f"An activity's start and end are one type, which will seem to excite itself. To part them, give "
                f"type={[*chosen['type'], stages[0]]!r}."
            )
    if not chosen["sequence"]:
        check_days_are_counted(time, table)
        if not isinstance(reading.time, list):
            check_not_restarting(time, free)

    result = Chosen(time, chosen["type"], chosen["sequence"], marks, constants, given["counts"])
    guessed = [f"{role}={_spelled(x)}" for role in asked if (x := chosen[role]) and x != given[role]]
    unused = [x for x in table.frame.columns if x not in (*result.columns, table.origin and table.origin.column)]
    reading.notes += [f"Guessed the columns {', '.join(guessed)}."] if guessed else []
    reading.notes += [f"Not used: {listed(unused)}."] if unused else []
    roles = ["sequence"] if len(result.counts) > 1 else ["type", "sequence"]
    if lacking := [role for role in roles if not chosen[role] and asked[role] is None]:
        reading.notes.append(f"Found no {' or '.join(lacking)} column, so there is one {' and one '.join(lacking)}.")
    if reading.marks is None and (sizes := [x.name for x in rules.candidates("mark", free)]):
        reading.notes.append(
            f"{shown(sizes[0])} looks like a size. To let it scale influence, give marks={sizes[0]!r}."
        )
    return result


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


def _guess(role: str, free: list[Column], reading: Reading) -> list[str]:
    free = [column for column in free if not column.is_called(rules.SCALE_OF_A_SIZE)]
    found = rules.candidates(
        role, [column for column in free if not column.is_empty or column.is_called(rules.SURE_TYPE)]
    )
    if not found and (empty := [column.name for column in rules.candidates(role, free)]):
        reading.doubts.append(f"{listed(empty)} is empty, so there is one {role}. Fill it in, or give {role}=.")
    if role == "type" and len(found) > 1 and len(varying := [column for column in found if column.varies]) == 1:
        found = varying
    names = [column.name for column in found]
    if len(found) < 2:
        return names
    if role == "type" and not any(column.varies or column.is_called(rules.ANY_LABEL) for column in found):
        return []
    if role == "type" and all(column.is_numeric and not column.table.named for column in found):
        reading.notes.append(f"{listed(names)} could hold types, or ids or amounts. To use one, give type=.")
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
