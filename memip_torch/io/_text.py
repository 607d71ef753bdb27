"""From a path to clean UTF-8: compression, byte-order marks, code pages and line ends are settled here, once."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from memip_torch.errors import InputError, TooLargeError

# UTF-32 comes first: its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 1 << 24


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes, unpacked if it is gzipped, whatever its name says."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or cut-off gzip file ({error}). Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"Can't read {path.absolute()}: {error.strerror}. Check the path of the file.") from None


def read_bytes(path: Path) -> bytes:
    """The whole file, unpacked. A file that would fill the memory is refused on the way."""
    import psutil

    limit = psutil.virtual_memory().available // 3  # the bytes, their table and the events are held at once
    blocks, size = [], 0
    with opened(path) as file:
        while block := file.read(_BLOCK):
            blocks.append(block)
            size += len(block)
            if size > limit:
                raise TooLargeError(
                    f"{path} holds over {limit / 1e9:.1f} GB, more than the free memory can take. "
                    "Keep only its time, type and sequence columns, or split it."
                )
    return b"".join(blocks)


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """`data` in UTF-8 with LF line ends. A byte-order mark outranks `encoding`; a guessed code page is noted."""
    encoding = marked_encoding(data) or encoding
    if encoding is not None or not data.isascii():
        data = _decode(data, encoding, notes).replace("\ufeff", "").encode(errors="replace")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a\x00")  # the end-of-file mark and padding of old Windows tools
    if (place := data.find(b"\x00")) >= 0:
        line = data.count(b"\n", 0, place) + 1
        raise InputError(f"Line {line:,} holds a NUL byte: the file is damaged, or not text. Save it again as CSV.")
    return data


def read_text(path: Path) -> str:
    return to_utf8(read_bytes(path), None, []).decode()


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show: by a mark, or as UTF-16 does, with every other byte zero."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 3 > 4 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 3 > 4 * odd.count(0):
        return "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None or not _could_be_western(data):
            raise InputError(
                f"Near line {line:,} the text is not valid {encoding or 'UTF-8 or Western European'}. "
                "Save the file as UTF-8, or give its encoding=, such as 'cp1251', 'gbk' or 'cp932'."
            ) from None
    notes.append(
        f"Line {line:,} is not UTF-8, so the file was read as Windows-1252. Give encoding= if names look wrong."
    )
    return _decode(data, "cp1252", notes)


def _could_be_western(data: bytes) -> bool:
    """Not when most accents are valid UTF-8, which is then damaged, nor when whole words are outside ASCII."""
    valid = data.decode(errors="ignore")
    accents = len(valid) - len(valid.encode("ascii", "ignore"))
    stray_bytes = len(data) - len(valid.encode())
    return accents < stray_bytes and re.search(rb"[\x81-\x9f\xa1-\xff]{4}|(?:[\x81-\x83].){3}", data) is None
