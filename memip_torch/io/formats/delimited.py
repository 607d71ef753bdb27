"""CSV and its kin: find the separator and the header, read every cell as text, and set aside what is no event."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.columns.rules import is_known_name, is_time_name
from memip_torch.io.reading import Reading, progress, shown
from memip_torch.io.table import MOST_COLUMNS, POLARS_ERRORS, Table, distinct_names, is_number
from memip_torch.io.times.column import looks_like_time

_SEPARATORS = "\t;|,"  # by preference: a comma may be a decimal mark or prose
_ONE_COLUMN = "\x1f"  # a separator that no text holds
_ROWS_AT_ONCE = 100_000  # that the slow reader holds as Python's objects
MARKUP = r"((</?\w+>\s*)+|```\w*)"  # a line around a table that was copied from a web page
Row = tuple[int, list[str]]  # its first line, counted from 0, and its cells
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?]|#+)"  # #N/A, #DIV/0!, ####: a damaged cell, and no comment


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # of the header, or of the first row where there is none
    header: list[str] | None
    width: int
    evidence: tuple[bool, int]  # for this separator: a time column found by name; rows of equal width
    fits_header: bool  # whether the header has as many cells as most rows
    named: bool  # whether the header is sure to name the columns, as a comment above them may not


def find_layout(data: bytes, time: list[str], separator: str | None) -> tuple[bytes, Layout]:
    """The layout of UTF-8 `data`, and the data with tabs where spaces part its cells. Lines keep their numbers."""
    if declared := re.match(rb'"?sep=([\t -~])"?[;,]*\n', data):  # Excel's hint
        separator = declared[1].decode()
        data = data[declared.end() - 1 :]
    head = head_of(data)
    layouts = [_layout(head, x, time) for x in separator or _SEPARATORS]
    layout = max(layouts, key=lambda x: x.evidence if x.width > 1 else (False, -1))
    if separator is None and not layout.evidence[0]:
        single = _layout(head, _ONE_COLUMN, time)
        if single.evidence[0] or layout.width == 1:
            layout = single
    spaced = layout.separator == _ONE_COLUMN and _is_spaced(head)
    # A date and its clock time are one cell, unless the header names both.
    apart = _layout(_spaces_to_tabs(head.encode(), False).decode(), "\t", time, spaced=True) if spaced else layout
    if separator is None and not apart.evidence[0] and _is_text_log(head):
        raise InputError(
            "This is a text log: each line has a time, and then free text. Extract each line's time and type into a "
            "table first, for example with polars' str.extract_groups."
        )
    if not spaced:
        return data, layout
    data = _spaces_to_tabs(data, join_clocks=not apart.fits_header)
    return data, _layout(head_of(data), "\t", time, spaced=True)


def head_of(data: bytes) -> str:
    lines = data[:1_000_000].decode(errors="ignore").split("\n", 300)
    return "\n".join(lines[:-1] if len(lines) > 300 or (len(lines) > 1 and len(data) > 1_000_000) else lines)


def split_rows(text: str, separator: str, first_line: int = 0) -> Iterator[Row]:
    """The rows by Python's reader, slow but able to count lines. A line with an unpaired quote is split plainly."""
    lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
    spaces_after_quote = re.compile(f'" +(?={re.escape(separator)}|$)')
    line = first_line
    while line < len(lines):
        cells = lines[line][:-1].split(separator)
        used = 1
        if '"' in lines[line]:
            # A quote left open is given up after 200 lines, which keeps the reading linear.
            source = (spaces_after_quote.sub('"', lines[i]) for i in range(line, min(line + 200, len(lines))))
            reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                cells = next(reader)
                used = reader.line_num
        yield line, cells
        line += used


def _layout(head: str, separator: str, time: list[str], spaced: bool = False) -> Layout:
    rows = [(line, [x.strip() for x in cells]) for line, cells in split_rows(head, separator) if "".join(cells).strip()]
    if not rows:
        raise InputError("The file is empty. Check its path, and that it was saved.")
    body = [row for row in rows if not is_comment(row[1]) and not re.fullmatch(MARKUP, "".join(row[1]))] or rows
    width, agreeing = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0]
    named = _named_header(rows, width, time)
    header = named or _other_header(rows, body, width)
    sure = True
    if header is None and (header := _header_in_comment(rows, width, spaced)) is not None:
        sure = any(map(is_known_name, header[1][:100]))
    first_line = (header or next((row for row in body if not _is_title(row[1], width)), body[0]))[0]
    names = header and [header[1][0].lstrip("# "), *header[1][1:]]
    if names and len(names) == width - 1 and _has_row_names(body, first_line):
        names = ["", *names]
    fits = len(names or []) == width
    evidence = named is not None, agreeing
    return Layout(separator, first_line, names, max(width, len(names or [])), evidence, fits, sure and bool(names))


def _named_header(rows: list[Row], width: int, time: list[str]) -> Row | None:
    """The first row with a time column's name that stands above a time, and below none."""
    for place, (line, cells) in enumerate(rows[:100]):
        below = next((x for _, x in rows[place + 1 :] if not is_comment(x)), [])
        if len(cells) == 1 < width or all(map(looks_like_time, cells)):
            continue
        for column, (name, value) in enumerate(zip(cells[:MOST_COLUMNS], below, strict=False)):
            if is_time_name(name, time) and looks_like_time(value):
                above = [x[column] for _, x in rows[:place] if len(x) == width > column]
                if not any(map(looks_like_time, above[-1:])) or not any(map(looks_like_time, cells)):
                    return line, cells
    return None


def _other_header(rows: list[Row], body: list[Row], width: int) -> Row | None:
    """The first full row, unless it holds a time where the rows below do: then there is no header."""
    full = [row for row in body if not _is_title(row[1], width)]
    if width == 1:  # titles can't be told by their width: take the last line before the times
        start = next((i for i, (_, cells) in enumerate(full) if looks_like_time(cells[0])), 1)
        return next((row for row in full[:start] if is_time_name(row[1][0])), full[0]) if start and full else None
    if not full:
        return None
    first = full[0][1]
    below = full[1][1] if len(full) > 1 else full[0][1]
    numbered = [str(i) for i in range(width)]  # as pandas names the columns that have no name
    if first == ["", *numbered[:-1]] or (first == numbered and not all(map(is_number, below))):
        return full[0]
    shared = any(looks_like_time(x) and looks_like_time(y) for x, y in zip(first[:100], below, strict=False))
    return None if shared else full[0]


def _header_in_comment(rows: list[Row], width: int, spaced: bool) -> Row | None:
    """A `#` line with a name for each column, just above the first row. Any two words would pass for two names."""
    first = next((place for place, (_, x) in enumerate(rows) if not is_comment(x) and not _is_title(x, width)), 0)
    above = [row for row in rows[:first] if "".join(row[1]).strip("#-=_")][-1:]
    cells = above[0][1] if above else []
    fits = len(cells) == width > 1 + spaced and is_comment(cells) and not any(map(looks_like_time, cells[:100]))
    return above[0] if fits else None


def is_comment(cells: list[str]) -> bool:
    """`# made on, 2024-01-31` is a comment, and `#tag,12.5` an event."""
    spaced = cells[0].lstrip("#")[:1].isspace()
    return cells[0].startswith("#") and (spaced or not any(map(looks_like_time, cells[1:100])))


def _is_title(cells: list[str], width: int) -> bool:
    filled = [x for x in cells if x]
    return (len(filled) == 1 < width or len(cells) < width - 1) and not any(map(looks_like_time, filled[:1]))


def _has_row_names(body: list[Row], header_line: int) -> bool:
    """R's write.table numbers the rows, and gives that column no name."""
    rows = [cells for line, cells in body if line > header_line]
    return all(cells[0] == str(number) and cells[-1] for number, cells in enumerate(rows, 1))


def _is_spaced(head: str) -> bool:
    """Whether most lines are several words, rather than one date-time."""
    lines = [line.strip(' "') for line in head.split("\n") if line.strip() and not re.match(f"#|{MARKUP}$", line)]
    return sum(" " in line and not looks_like_time(line) for line in lines[1:] or lines) > len(lines[1:]) / 2


def _is_text_log(head: str) -> bool:
    """Whether most lines have a date-time near their start, and then words: in brackets, or in varying numbers."""
    lines = [line for line in head.split("\n")[:50] if line.strip() and not line.startswith("#")]
    stamped = [line for line in lines if re.match(r"[^,;\t|]{0,80}\d\d:\d\d:\d\d([.,]\d+)?[^,;\t|]* [^,;\t|]* ", line)]
    stamped = [line for line in stamped if not looks_like_time(re.split(r"[;\t|]|,(?!\d{3} )", line)[0].strip('" '))]
    bracketed = all(re.match(r"[^\[]{0,60}\[[^\]]*\d\d:\d\d:\d\d[^\]]*\]", line) for line in stamped)
    lengths = {len(re.findall(r'"[^"]*"|\S+', line)) for line in stamped}
    return len(stamped) > len(lines) / 2 and (bracketed or len(lengths) > 2)


def _spaces_to_tabs(data: bytes, join_clocks: bool) -> bytes:
    """Quoted text stays whole. Below the first row, so does a comment, which might else pass for an event."""
    first_row = re.search(rb"(?m)^ *[^#\s].*\d", data)
    cut = first_row.start() if first_row else len(data)
    data = re.sub(rb"(?m)^ *(#*) *", rb"\1", data[:cut]) + re.sub(rb"(?m)^ +", b"", data[cut:])
    whole = rb'(?m)("[^"\n]*"|^#+ .*' + (rb"|[-/.]\d{2,4} \d\d?:" if join_clocks else b"") + rb")| +"
    return re.sub(whole, lambda found: found[1] or b"\t", data)


def read_delimited(data: bytes, separator: str | None, reading: Reading, line: str = "Line") -> Table:
    """A table of text from UTF-8 `data`. Only empty rows, comments and repeats of the header are left out."""
    data, layout = find_layout(data, reading.time_names, separator)
    notes = reading.notes
    head = head_of(data)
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
    end = len(data)
    cut = len(data)
    count = 0
    while (start := data.rfind(b"\n", 0, end)) >= 0:
        if not (text := data[start + 1 : end].decode().strip()):
            cut = start + 1 if count else cut
        else:
            cells = [cell.strip() for cell in text.split(layout.separator)]
            could_be_event = any(map(looks_like_time, cells[1:100])) and not (starts_with_time and text[1:2].isspace())
            comment = text[0] == "#" and not could_be_event and not re.fullmatch(_SPREADSHEET_ERROR, cells[0])
            if '"' in text or not (comment or re.fullmatch(MARKUP, text)):
                break
            cut = start + 1
            count += 1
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
    rows = enumerate(split_rows(data.decode(), layout.separator, layout.first_line))
    frames = []
    with progress(data.count(b"\n"), "lines") as note:
        while batch := [_fitted(number, row, layout, overfull) for number, row in islice(rows, _ROWS_AT_ONCE)]:
            frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
            note(len(frames) * _ROWS_AT_ONCE)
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
    width = len(layout.header or []) or layout.width
    bad = np.zeros(len(table.frame), dtype=bool)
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
