"""Excel and OpenDocument workbooks. A sheet becomes text, so that its titles and header are found as in a CSV file."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Mapping
from dataclasses import replace

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from memip_torch.errors import InputError
from memip_torch.io.columns import rules
from memip_torch.io.columns.choice import free_columns
from memip_torch.io.files import File, require_room
from memip_torch.io.formats.delimited import head_of, read_delimited
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Table

_BYTES_PER_CELL = 150  # calamine's value, Python's object and its text. Empty cells within the used range count too.
_CELL_WITH_VALUE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,8})"[^>]*(?<!/)>')


def check_sheet_sizes(members: Mapping[str, File]) -> None:
    """One stray cell far from the rest makes a small file a huge range, and calamine can't survive a lack of memory."""
    for name, member in members.items():
        if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
            rows = columns = 0
            for cell in _CELL_WITH_VALUE.finditer(member.read()):
                column = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(cell[1][::-1]))
                rows, columns = max(rows, int(cell[2])), max(columns, column)
            require_room(_BYTES_PER_CELL * rows * columns, f"{member.name} spans {rows:,} rows and {columns:,} columns")


def workbook_table(file: File, reading: Reading) -> Table:
    """The sheet that `reading` names, or else the only visible one that has a column of times."""
    sheets = _sheets(file, reading.sheet)
    if len(sheets) > 1:
        timed = [name for name, text in sheets.items() if _has_times(text, reading)]
        if len(timed) != 1:
            raise InputError(
                f"The events could be on several sheets. Choose with sheet=, among {listed(timed or [*sheets])}."
            )
        reading.notes.append(f"Read the sheet {shown(timed[0])}. Choose another with sheet=.")
        sheets = {timed[0]: sheets[timed[0]]}
    return read_delimited(next(iter(sheets.values()), b""), "\t", reading, line="Row")


def _sheets(file: File, wanted: str | None) -> dict[str, bytes]:
    """The `wanted` sheet, or all visible ones with any cells, as tab-separated text."""
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(file.read())) as book:
            sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
            if wanted is not None and not (names := [x.name for x in sheets if x.name.casefold() == wanted.casefold()]):
                raise InputError(f"sheet={wanted!r} names no sheet. Choose among {listed([x.name for x in sheets])}.")
            texts = {name: _as_text(book.get_sheet_by_name(name).to_python(skip_empty_area=False)) for name in names}
    except BaseException as error:  # a panic in Rust is no Exception
        if not isinstance(error, CalamineError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{file.name} can't be read as an Excel workbook ({error}). Save it again, or as CSV."
        ) from None
    return {name: text for name, text in texts.items() if text}


def _as_text(rows: list[list]) -> bytes:
    """Empty columns are left out. Empty rows stay, so that the rows keep their numbers."""
    used = [place for place, column in enumerate(zip(*rows, strict=True)) if any(cell != "" for cell in column)]
    return "\n".join("\t".join(_text(row[place]) for place in used) for row in rows).encode()


def _has_times(text: bytes, reading: Reading) -> bool:
    try:
        table = read_delimited(head_of(text).encode(), "\t", replace(reading, notes=[], skip_bad_rows=True))
    except InputError:
        return False
    return any(column.is_timelike for column in rules.candidates("time", free_columns(table, [])))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = re.sub(r"[\t\r\n\x00]", " ", str(cell))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
