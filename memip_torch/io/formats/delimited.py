"""CSV and its kin: have polars read every cell as text, and set aside what is no event."""

from __future__ import annotations

import io
import re
from itertools import islice

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import shown
from memip_torch.io.formats.layout import MARKUP, Layout, Row, find_layout, head_of, is_comment, split_rows
from memip_torch.io.reading import Reading
from memip_torch.io.table import MOST_COLUMNS, POLARS_ERRORS, Table, distinct_names
from memip_torch.io.times.column import looks_like_time

_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?]|#+)"  # #N/A, #DIV/0!, ####: a damaged cell, and no comment


def read_delimited(data: bytes, separator: str | None, reading: Reading, line: str = "Line") -> Table:
    """A table of text from UTF-8 `data`. Only empty rows, comments and repeats of the header are left out."""
    data, layout = find_layout(data, reading.time_names, separator)
    notes, head = reading.notes, head_of(data)
    if layout.width > MOST_COLUMNS or (layout.width > 20 and layout.width * data.count(b"\n") > 10 * len(data) + 1e6):
        raise InputError(
            f"The table has {layout.width:,} columns. Write one event a row, with the same columns in each."
        )
    if title := [line for line in head.split("\n")[: layout.first_line] if line.strip(' \t,;|"')]:
        notes.append(
            f"Skipped {len(title)} line(s) above the table, starting with {shown(' '.join(title[0].split()))}."
        )
    data = _without_footer(data, layout, notes)

    overfull: list[int] | None = [] if reading.skip_bad_rows else None
    frame = _cells(data, layout, overfull)
    frame.columns = distinct_names([*(layout.header or []), *[""] * layout.width][: layout.width])
    skipped = int(layout.header is not None)
    if layout.header is None:
        notes.append("Found no header: the first row is an event, and the columns are called column_1, column_2 ...")
    if b'"' in data and (joined := data.count(b"\n", 0, -1) + 1 - layout.first_line - len(frame)) > 0:
        notes.append(f"{joined:,} line(s) continue a quoted cell. If they are events, remove the quotes around them.")

    def where(row: int) -> str:
        # Quoted cells may span lines, so the lines are counted only when a message needs one.
        found = next(islice(split_rows(data.decode(), layout.separator, layout.first_line), row + skipped, None), None)
        return f"Row {row + 1:,}" if found is None else f"{line} {found[0] + 1:,}"

    table = Table(frame[skipped:], where, layout.named, layout.separator)
    table = _without_extra_cells(table, layout, [row - skipped for row in overfull or []], reading)
    return _without_furniture(table, layout, notes)


def _without_footer(data: bytes, layout: Layout, notes: list[str]) -> bytes:
    """Comments, and the closing tags of a saved web page, below the last row."""
    rows = split_rows(head_of(data), layout.separator, layout.first_line + (layout.header is not None))
    first_rows = islice(rows, 2)
    starts_with_time = all(looks_like_time(cells[0].strip()) for _, cells in first_rows)
    end, cut, count = len(data), len(data), 0
    while (start := data.rfind(b"\n", 0, end)) >= 0:
        if not (text := data[start + 1 : end].decode().strip()):
            cut = start + 1 if count else cut
        else:
            cells = [cell.strip() for cell in text.split(layout.separator)]
            could_be_event = any(map(looks_like_time, cells[1:100])) and not (starts_with_time and text[1:2].isspace())
            comment = text[0] == "#" and not could_be_event and not re.fullmatch(_SPREADSHEET_ERROR, cells[0])
            if '"' in text or not (comment or re.fullmatch(MARKUP, text)):
                break
            cut, count = start + 1, count + 1
        end = start
    if not count or data.count(b"\n", 0, cut) <= layout.first_line:
        return data
    notes.append(f"Skipped {count:,} line(s) below the table.")
    return data[:cut]


def _cells(data: bytes, layout: Layout, overfull: list[int] | None) -> pl.DataFrame:
    """Rows with too many cells are refused, unless there is a list to put their numbers in."""
    schema = {str(i): pl.String for i in range(layout.width)}
    start = re.compile(rb"(?:.*\n){%d}" % layout.first_line).match(data)
    if start is not None and _has_plain_quotes(memoryview(data)[start.end() :], layout.separator):
        try:
            # Every column is read: given only some, polars lets a row with too many cells pass.
            source = io.BytesIO(_with_full_first_row(data, start.end(), layout))
            return pl.read_csv(
                source, has_header=False, separator=layout.separator, skip_lines=layout.first_line, schema=schema
            )
        except POLARS_ERRORS:
            pass  # the slow reader copes, or names the line
    rows, frames = enumerate(split_rows(data.decode(), layout.separator, layout.first_line)), []
    while batch := [_fitted(number, row, layout, overfull) for number, row in islice(rows, 100_000)]:
        frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
    return pl.concat(frames)


def _with_full_first_row(data: bytes, start: int, layout: Layout) -> bytes:
    """polars fills up any short row but the first, from which it counts the columns."""
    end = data.find(b"\n", start)
    missing = layout.width - len(next(split_rows(data[start:end].decode(), layout.separator))[1]) if end >= 0 else 0
    if missing <= 0 or data.count(b'"', start, end) % 2:
        return data
    return data[:end] + layout.separator.encode() * missing + data[end:]


def _has_plain_quotes(data: memoryview, separator: str) -> bool:
    """Whether every quote opens a cell, closes one, or is doubled inside one. polars may misread any other."""
    text = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])  # before each opening quote, and after each closing
    neighbours = text[outside[(outside >= 0) & (outside < len(text))]]
    return len(quotes) % 2 == 0 and bool(np.isin(neighbours, list(f'"\n{separator}'.encode())).all())


def _fitted(number: int, row: Row, layout: Layout, overfull: list[int] | None) -> list[str | None]:
    line, cells = row
    if "".join(cells[layout.width :]).strip() and not is_comment(cells):
        if overfull is None or number == 0:
            raise InputError(_too_many(f"Line {line + 1:,}", layout.width, layout))
        overfull.append(number)
    return [*(x or None for x in cells[: layout.width]), *[None] * (layout.width - len(cells))]


def _without_extra_cells(table: Table, layout: Layout, overfull: list[int], reading: Reading) -> Table:
    """Cells beyond the header's last mean that a separator slipped into a value, and shifted what follows."""
    width, bad = len(layout.header or []) or layout.width, np.zeros(len(table.frame), dtype=bool)
    bad[overfull] = True
    for name in table.frame.columns[width:]:
        bad |= (table.frame[name].str.strip_chars().str.len_bytes() > 0).fill_null(False).to_numpy()
    if not bad.any():
        return table
    first = table.where(int(bad.argmax()))
    if not reading.skip_bad_rows or bad.mean() > 0.5:
        raise InputError(_too_many(first, width, layout))
    reading.notes.append(f"Left out {bad.sum():,} bad row(s) with too many cells, starting with {first.lower()}.")
    return table.without(pl.Series(bad))


def _too_many(where: str, width: int, layout: Layout) -> str:
    return (
        f"{where} has more than the table's {width} cells. Put quotes around any value that holds a "
        f"{layout.separator!r}, or name the extra column in the header."
    )


def _without_furniture(table: Table, layout: Layout, notes: list[str]) -> Table:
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
