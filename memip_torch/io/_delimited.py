"""CSV and its kin: find the separator and the header, then have polars read every cell as text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import polars as pl

from memip_torch.errors import InputError
from memip_torch.io._columns import is_time_name
from memip_torch.io._table import MOST_COLUMNS, POLARS_ERRORS, Table, distinct_names
from memip_torch.io._text import shown
from memip_torch.io._times import is_number, looks_like_time

_SEPARATORS = "\t;|,"  # by preference: a comma may be a decimal mark or prose
_ONE_COLUMN = "\x1f"
_Row = tuple[int, list[str]]  # its first line, counted from 0, and its cells


@dataclass(frozen=True)
class _Layout:
    separator: str
    first_line: int  # of the header, or of the first row where there is none
    header: list[str] | None
    width: int
    evidence: tuple[bool, int]  # for this separator: a time column found by name; rows of equal width


def read_delimited(data: bytes, time: str | None, separator: str | None, notes: list[str]) -> Table:
    """A table of text from UTF-8 `data`. Only empty rows, comments and repeats of the header are left out."""
    if declared := re.match(rb'"?sep=([\t -~])"?[;,]*\n', data):  # Excel's hint; blanked, to keep the line numbers
        separator, data = declared[1].decode(), data[declared.end() - 1 :]
    head = _head(data)
    layouts = [_layout(head, x, time) for x in separator or _SEPARATORS]
    layout = max(layouts, key=lambda x: x.evidence if x.width > 1 else (False, -1))
    if separator is None and not layout.evidence[0]:
        single = _layout(head, _ONE_COLUMN, time)
        if single.evidence[0] or layout.width == 1:
            layout = single
    if layout.separator == _ONE_COLUMN and _is_spaced(head):
        data = _spaces_to_tabs(data)
        layout = _layout(_head(data), "\t", time)
    if layout.width > MOST_COLUMNS or (layout.width > 20 and layout.width * data.count(b"\n") > 10 * len(data) + 1e6):
        raise InputError(
            f"The table has {layout.width:,} columns. Write one event a row, with the same columns in each."
        )
    if title := [line for line in head.split("\n")[: layout.first_line] if line.strip(' \t,;|"')]:
        notes.append(f"Skipped {len(title)} line(s) above the table, starting with {shown(title[0])}.")

    frame = _cells(data, layout)
    names = distinct_names([*(layout.header or []), *[""] * layout.width][: layout.width])
    frame.columns = names
    skipped = int(layout.header is not None)
    if layout.header is None:
        notes.append("Found no header: the first row is an event, and the columns are called column_1, column_2 ...")
    if b'"' in data and (joined := data.count(b"\n", 0, -1) + 1 - layout.first_line - len(frame)) > 0:
        notes.append(f"{joined:,} line(s) continue a quoted cell. If they are events, remove the quotes around them.")

    def where(row: int) -> str:
        # Quoted cells may span lines, so the lines are counted only when a message needs one.
        found = next(islice(_rows(data.decode(), layout.separator, layout.first_line), row + skipped, None), None)
        return f"Row {row + 1:,}" if found is None else f"Line {found[0] + 1:,}"

    table = Table(frame[skipped:], where, layout.header is not None, layout.separator)
    _check_no_extra_cells(table, layout)
    return _without_furniture(table, layout, notes)


def _head(data: bytes) -> str:
    lines = data[:1_000_000].decode(errors="ignore").split("\n", 300)
    return "\n".join(lines[:-1] if len(lines) > 300 or (len(lines) > 1 and len(data) > 1_000_000) else lines)


def _rows(text: str, separator: str, first_line: int = 0) -> Iterator[_Row]:
    """The rows by Python's reader, slow but able to count lines. A line with an unpaired quote is split plainly."""
    lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
    spaces_after_quote = re.compile(f'" +(?={re.escape(separator)}|$)')
    line = first_line
    while line < len(lines):
        cells, used = lines[line][:-1].split(separator), 1
        if '"' in lines[line]:
            # A quote left open is given up after 200 lines, which keeps the reading linear.
            source = (spaces_after_quote.sub('"', lines[i]) for i in range(line, min(line + 200, len(lines))))
            reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                cells, used = next(reader), reader.line_num
        yield line, cells
        line += used


def _layout(head: str, separator: str, time: str | None) -> _Layout:
    rows = [(line, [x.strip() for x in cells]) for line, cells in _rows(head, separator) if "".join(cells).strip()]
    if not rows:
        raise InputError("The file is empty. Check its path, and that it was saved.")
    body = [row for row in rows if not _is_comment(row[1])] or rows
    width, agreeing = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0]
    named = _named_header(rows, width, time)
    header = named or _other_header(rows, body, width)
    first_line = (header or next((row for row in body if not _is_title(row[1], width)), body[0]))[0]
    names = header and [header[1][0].lstrip("# "), *header[1][1:]]
    if names and len(names) == width - 1 and _has_row_names(body, first_line):
        names = ["", *names]
    return _Layout(separator, first_line, names, max(width, len(names or [])), (named is not None, agreeing))


def _named_header(rows: list[_Row], width: int, time: str | None) -> _Row | None:
    """The first row with a time column's name that stands above a time, and below none."""
    for place, (line, cells) in enumerate(rows[:100]):
        below = next((x for _, x in rows[place + 1 :] if not _is_comment(x)), [])
        if len(cells) == 1 < width or all(map(looks_like_time, cells)):
            continue
        for column, (name, value) in enumerate(zip(cells[:MOST_COLUMNS], below, strict=False)):
            if is_time_name(name, time) and looks_like_time(value):
                above = [x[column] for _, x in rows[:place] if len(x) == width > column]
                if not any(map(looks_like_time, above[-1:])) or not any(map(looks_like_time, cells)):
                    return line, cells
    return None


def _other_header(rows: list[_Row], body: list[_Row], width: int) -> _Row | None:
    """The first full row, unless it holds a time where the rows below do: then there is no header."""
    full = [row for row in body if not _is_title(row[1], width)]
    if width == 1:  # titles can't be told by their width: take the last line before the times
        start = next((i for i, (_, cells) in enumerate(full) if looks_like_time(cells[0])), 1)
        return next((row for row in full[:start] if is_time_name(row[1][0], None)), full[0]) if start and full else None
    if not full:
        return None
    first, below = full[0][1], full[1][1] if len(full) > 1 else full[0][1]
    numbered = [str(i) for i in range(width)]  # as pandas names the columns that have no name
    if first == ["", *numbered[:-1]] or (first == numbered and not all(map(is_number, below))):
        return full[0]
    shared = any(looks_like_time(x) and looks_like_time(y) for x, y in zip(first[:100], below, strict=False))
    return None if shared else full[0]


def _is_comment(cells: list[str]) -> bool:
    """`# made on, 2024-01-31` is a comment, and `#tag,12.5` an event."""
    spaced = cells[0].lstrip("#")[:1].isspace()
    return cells[0].startswith("#") and (spaced or not any(map(looks_like_time, cells[1:100])))


def _is_title(cells: list[str], width: int) -> bool:
    filled = [x for x in cells if x]
    return (len(filled) == 1 < width or len(cells) < width - 1) and not any(map(looks_like_time, filled[:1]))


def _has_row_names(body: list[_Row], header_line: int) -> bool:
    """R's write.table numbers the rows, and gives that column no name."""
    rows = [cells for line, cells in body if line > header_line]
    return all(cells[0] == str(number) and cells[-1] for number, cells in enumerate(rows, 1))


def _is_spaced(head: str) -> bool:
    """Whether most lines are several words, rather than one date-time."""
    lines = [line.strip(' "') for line in head.split("\n") if line.strip() and not line.startswith("#")]
    return sum(" " in line and not looks_like_time(line) for line in lines[1:] or lines) > len(lines[1:]) / 2


def _spaces_to_tabs(data: bytes) -> bytes:
    data = re.sub(rb"(?m)^ +|(?<=^#) +", b"", data)
    # Quoted text stays whole, and so does a date followed by its clock time.
    return re.sub(rb'("[^"\n]*"|[-/.]\d{2,4} \d\d?:)| +', lambda found: found[1] or b"\t", data)


def _cells(data: bytes, layout: _Layout) -> pl.DataFrame:
    schema = {str(i): pl.String for i in range(layout.width)}
    if _has_plain_quotes(data, layout):
        try:
            # Every column is read: given only some, polars lets a row with too many cells pass.
            return pl.read_csv(
                io.BytesIO(data),
                has_header=False,
                separator=layout.separator,
                skip_lines=layout.first_line,
                schema=schema,
                missing_columns="insert",
            )
        except POLARS_ERRORS:
            pass  # the slow reader copes, or names the line
    rows, frames = _rows(data.decode(), layout.separator, layout.first_line), []
    while batch := [_fitted(row, layout) for row in islice(rows, 100_000)]:
        frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
    return pl.concat(frames)


def _has_plain_quotes(data: bytes, layout: _Layout) -> bool:
    """Whether every quote opens a cell, closes one, or is doubled inside one. polars may misread any other."""
    if b'"' not in data:
        return True
    mark = re.escape(layout.separator.encode())
    plain = re.compile(rb'(?:[^"]*+(?<![^\n%b])(?:"[^"]*+")++(?![^\n%b]))*+[^"]*+' % (mark, mark))
    start = re.compile(rb"(?:.*\n){%d}" % layout.first_line).match(data)
    return start is not None and plain.fullmatch(data, start.end()) is not None


def _fitted(row: _Row, layout: _Layout) -> list[str | None]:
    line, cells = row
    if "".join(cells[layout.width :]).strip() and not _is_comment(cells):
        raise InputError(_too_many(f"Line {line + 1:,}", layout.width, layout))
    return [*(x or None for x in cells[: layout.width]), *[None] * (layout.width - len(cells))]


def _check_no_extra_cells(table: Table, layout: _Layout) -> None:
    """Cells beyond the header's last mean that a separator slipped into a value, and shifted what follows."""
    for name in table.frame.columns[len(layout.header) :] if layout.header else []:
        filled = (table.frame[name].str.strip_chars().str.len_bytes() > 0).arg_true()
        if len(filled):
            raise InputError(_too_many(table.where(filled[0]), len(layout.header or []), layout))


def _too_many(where: str, width: int, layout: _Layout) -> str:
    return (
        f"{where} has more than the table's {width} cells. Put quotes around any value that holds a "
        f"{layout.separator!r}, or name the extra column in the header."
    )


def _without_furniture(table: Table, layout: _Layout, notes: list[str]) -> Table:
    frame = table.frame
    first = frame.to_series(0).str.strip_chars().fill_null("")
    header = layout.header or [""]
    suspects = ((first == "") | (first == header[0]) | first.str.starts_with("#")).arg_true()
    if not len(suspects):
        return table
    cells = frame[suspects].select(pl.all().str.strip_chars().fill_null(""))
    empty = cells.select(pl.all_horizontal(pl.all() == "")).to_series()
    if layout.width == 1:  # a quoted "" is a missing time, not a blank line
        empty &= (frame[suspects].to_series() != "").fill_null(True)
    same = [pl.nth(i) == name for i, name in enumerate(header)]
    repeated = cells.select(pl.all_horizontal(same)).to_series() & ~empty & (layout.header is not None)
    # "#tag,12.5" is an event. A comment has no cell that starts like a number or a date.
    numeric = cells.select(pl.any_horizontal(pl.all().str.contains(r"^[-+.]?\d|^\w{3,9},? \d"))).to_series()
    comment = cells.to_series(0).str.starts_with("#") & ~repeated & ~numeric
    comment &= cells.to_series(0).str.contains(r"^#+(\s|$)") | ((cells.to_series(-1) == "") & (layout.width > 2))
    for flags, what in ((empty, "empty row(s)"), (repeated, "repeat(s) of the header"), (comment, "comment line(s)")):
        if flags.any():
            notes.append(f"Skipped {flags.sum():,} {what}.")
    dropped = pl.repeat(False, len(frame), eager=True).scatter(suspects, empty | repeated | comment)
    return table.without(dropped)
