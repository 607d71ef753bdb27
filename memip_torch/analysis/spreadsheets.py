"""CSV files that a spreadsheet opens as they were meant."""

from __future__ import annotations

import os

from memip_torch.model.storage import write_atomically


def write_csv(path: str | os.PathLike[str], columns: dict[str, list[str]]) -> None:
    """Users' text has to have been through `text_cell`."""
    text = "\n".join([",".join(columns), *map(",".join, zip(*columns.values(), strict=True)), ""])
    # Without a byte-order mark Excel garbles names beyond ASCII.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))


def text_cell(text: str) -> str:
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r", "\n")):
        text = "'" + text
    # Semicolons and tabs are quoted too: some spreadsheets split on them.
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in '",;\t\r\n') else text
