"""Excel and OpenDocument workbooks. A sheet becomes text, so that its titles and header are found as in a CSV file."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Mapping

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from memip_torch.errors import InputError
from memip_torch.io.files.packing import File, require_room
from memip_torch.io.files.text import listed, shown
from memip_torch.io.formats.delimited import read_delimited
from memip_torch.io.reading import Reading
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
    """The sheet that `reading` names, or the only visible one with any cells."""
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(file.read())) as book:
            name = _sheet_name(book, reading.sheet)
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except BaseException as error:
        if not isinstance(error, CalamineError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{file.name} can't be read as an Excel workbook ({error}). Save it again, or as CSV."
        ) from None
    used = [place for place, column in enumerate(zip(*rows, strict=True)) if any(cell != "" for cell in column)]
    text = "\n".join("\t".join(_text(row[place]) for place in used) for row in rows)
    return read_delimited(text.encode(), "\t", reading, line="Row")


def _sheet_name(book: CalamineWorkbook, wanted: str | None) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        found = visible if len(visible) == 1 else [name for name in visible if book.get_sheet_by_name(name).height]
    else:
        found = [sheet.name for sheet in sheets if sheet.name.casefold() == wanted.casefold()]
    if len(found) != 1:
        problem = "No one sheet holds all the cells" if wanted is None else f"There is no sheet {shown(wanted)}"
        raise InputError(f"{problem}. Choose with sheet=, among {listed(found or [sheet.name for sheet in sheets])}.")
    return found[0]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = re.sub(r"[\t\r\n\x00]", " ", str(cell))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
