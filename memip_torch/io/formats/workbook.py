"""Excel and OpenDocument workbooks. A sheet becomes text, so that its titles and header are found as in a CSV file."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from memip_torch.errors import InputError, TooLargeError
from memip_torch.io import files
from memip_torch.io.columns import rules
from memip_torch.io.formats.delimited import head_of, read_delimited
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Table

_BYTES_PER_CELL = 150  # calamine's value, Python's object and its text. Empty cells within the used range count too.
_INTERPRETER = 50e6  # bytes that a second Python takes before it has read anything
_WATCH_SECONDS = 0.02  # in which a process can fill some 50 MB


def workbook_table(file: files.File, reading: Reading) -> Table:
    """The sheet that `reading` names, or else the only visible one that has a column of times."""
    found = _converted(file, reading.sheet)
    if reading.sheet is not None and not found["texts"]:
        raise InputError(f"sheet={reading.sheet!r} names no sheet. Choose among {listed(found['names'])}.")
    sheets = {name: text.encode() for name, text in found["texts"].items() if text}
    timed = [name for name, text in sheets.items() if len(sheets) == 1 or _has_times(text, reading)]
    if len(sheets) > 1 and len(timed) != 1:
        raise InputError(
            f"Several sheets could hold the events. Choose with sheet=, among {listed(timed or [*sheets])}."
        )
    others = [name for name in found["names"] if name not in timed and found["texts"].get(name) != ""]
    if timed and others and reading.sheet is None:
        reading.notes.append(f"Read the sheet {shown(timed[0])}, and not {listed(others)}. Choose with sheet=.")
    return read_delimited(sheets[timed[0]] if timed else b"", "\t", reading, line="Row")


def _converted(file: files.File, sheet: str | None) -> dict[str, Any]:
    """What `sheets.py` prints. It is stopped before it fills the memory, as a small workbook can make it do."""
    data = file.read()
    room = files.room()
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{file.name} needs a password. Save it without one, or as CSV.")
    program = [sys.executable, "-P", "-S", str(Path(__file__).with_name("sheets.py"))]
    command = [*program, str(room // _BYTES_PER_CELL), *filter(None, [sheet])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "RUST_BACKTRACE": "0"}
    with tempfile.TemporaryFile() as book:
        book.write(data)
        book.seek(0)
        with psutil.Popen(
            command, stdin=book, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment
        ) as child:
            output, errors = _watched(child, _INTERPRETER + room / 2)
    if child.returncode and (b"Traceback" not in errors or b"MemoryError" in errors):
        raise TooLargeError(f"{file.name} swells past the free memory. Clear its stray cells, or save it as CSV.")
    if child.returncode:
        reason = errors.decode(errors="replace").strip().rpartition("\n")[2].partition(": ")[2]
        raise InputError(f"{file.name} can't be read as an Excel workbook ({reason}). Save it again, or as CSV.")
    if "span" in (found := json.loads(output)):
        name, rows, columns = found["span"]
        fact = f"The sheet {shown(name)} of {file.name} spans {rows:,} rows and {columns:,} columns"
        raise files.too_large(_BYTES_PER_CELL * rows * columns, room, fact)
    return found


def _watched(child: psutil.Popen, most_bytes: float) -> tuple[bytes, bytes]:
    while True:
        with suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=_WATCH_SECONDS)
        with suppress(psutil.NoSuchProcess):
            for process in child, *child.children():  # on Windows, a venv's Python only launches the real one
                if process.memory_info().rss > most_bytes:
                    process.kill()


def _has_times(text: bytes, reading: Reading) -> bool:
    try:
        table = read_delimited(head_of(text).encode(), "\t", replace(reading, notes=[], skip_bad_rows=True))
    except InputError:
        return False
    return any(column.is_timelike for column in rules.candidates("time", rules.free_columns(table, [])))
