"""From bytes to clean UTF-8: byte-order marks, code pages and line ends are settled here, once."""

from __future__ import annotations

import codecs
import re

from memip_torch.errors import InputError

# UTF-32 comes first: its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: list[str], most: int = 20) -> str:
    return ", ".join(map(shown, names[:most])) + (", ..." if len(names) > most else "")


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
