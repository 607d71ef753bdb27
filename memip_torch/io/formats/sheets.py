"""A program that turns a workbook's sheets into text. calamine aborts when memory runs out, so it runs apart.

It takes the most cells that a sheet may span, perhaps a sheet's name, and the workbook as its input. It prints JSON.
It imports nothing of this package, so as to start at once.
"""

import datetime
import json
import re
import sys
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum


def main(most_cells: str, wanted: str | None = None) -> dict[str, Any]:
    """The names of all sheets, and the text of the `wanted` one or of the visible ones; or the span of a huge one."""
    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = [x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
    texts = {}
    for about in sheets:
        if about.name.casefold() == wanted.casefold() if wanted else about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name)
            rows, columns = (last + 1 for last in sheet.end or (0, 0))
            if rows * columns > int(most_cells):
                return {"span": [about.name, rows, columns]}
            texts[about.name] = _as_text(sheet.to_python(skip_empty_area=False))
    return {"names": [x.name for x in sheets], "texts": texts}


def _as_text(rows: list[list]) -> str:
    """Empty columns are left out. Empty rows stay, so that the rows keep their numbers."""
    columns = [column for column in zip(*rows, strict=True) if any(cell != "" for cell in column)]
    clocked = [any(isinstance(cell, datetime.time) for cell in column) for column in columns]
    return "\n".join("\t".join(map(_text, row, clocked)) for row in zip(*columns, strict=True))


def _text(cell: object, among_clock_times: bool) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if among_clock_times and isinstance(cell, datetime.date) and cell.year <= 1904:
        # A clock time past 24 hours arrives as a date. Days count from 1904, or from 1900 with a false leap day.
        moment = datetime.datetime.fromisoformat(cell.isoformat())
        zero = (1904, 1, 1) if cell.year == 1904 else (1899, 12, 31 if (cell.year, cell.month) < (1900, 3) else 30)
        cell = moment - datetime.datetime(*zero)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = re.sub(r"[\t\r\n\x00]", " ", str(cell))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


if __name__ == "__main__":
    json.dump(main(*sys.argv[1:]), sys.stdout)
