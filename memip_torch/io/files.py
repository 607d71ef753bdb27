"""From a path to clean UTF-8: folders, archives, compression and encodings, never past the free memory."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import torch

from memip_torch.errors import InputError, TooLargeError
from memip_torch.io.reading import listed, progress
from memip_torch.model.memory import free_memory

_PACKINGS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", lambda raw: io.BufferedReader(_Streams(raw, bz2.BZ2Decompressor))),
    "xz": (rb"\xfd7zXZ\x00", lambda raw: io.BufferedReader(_Streams(raw, lzma.LZMADecompressor))),
}
# What reading takes at its peak, as measured on CSV and JSON files.
BYTES_PER_CELL = 24  # polars' view of a text, and a number made from it
BYTES_PER_ROW = 100  # an event, with the copies made while sorting
_COPIES = 3  # of the bytes: in blocks, joined, and in the table
_COPIES_OF_JSON = 15  # which becomes Python's objects
NUMPY_MAGIC = b"\x93NUMPY"
PARQUET_MAGIC = b"PAR1"
_BINARY_DATA = (NUMPY_MAGIC, PARQUET_MAGIC)
_ZIP = "zip or Excel"
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError, ValueError)
_BLOCK = 1 << 24  # unpacked bytes that are read before the memory is checked again
_ENOUGH_TO_JUDGE = 4 * _BLOCK  # unpacked bytes that show how tightly the whole file is packed
_HIDDEN = re.compile(r"(.*/)?(__MACOSX/.*|(~|\.[^./]).*|thumbs\.db|desktop\.ini)", re.IGNORECASE)
_PROSE = re.compile(r"(.*/)?(readme|licen[cs]e)(\.\w+)?", re.IGNORECASE)
# UTF-32 comes first: its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class File:
    """A file on disk or in an archive."""

    name: str  # as messages call it
    size: int  # in bytes, before any compression of its own is undone
    open: Callable[[], IO[bytes]]
    path: Path | None = None  # None in an archive

    @classmethod
    def at(cls, path: Path) -> File:
        with _errors(str(path.absolute())):
            return cls(str(path), path.stat().st_size, lambda: path.open("rb"), path)

    def head(self, size: int) -> bytes:
        with self.opened() as stream:
            return stream.read(size)

    @contextmanager
    def opened(self, through: Callable[[IO[bytes]], Any] | None = None) -> Iterator[IO[bytes]]:
        """The unpacked stream. If it is packed, its bytes are drawn `through` a wrapper."""
        with _errors(self.name), self.open() as raw:
            magic = raw.peek(10)  # type: ignore[attr-defined]
            for packing, (mark, unpack) in _PACKINGS.items():
                if re.match(mark, magic):
                    with _errors(self.name, packing), unpack(through(raw) if through else raw) as stream:
                        yield stream
                    return
            yield raw

    def read(self) -> bytes:
        """All of it, unpacked. If it would fill the memory, its first megabytes show that, and it is refused."""
        meter = _Meter(self.size)
        free = room()
        blocks: list[bytes] = []
        with self.opened(meter.watch) as stream, progress(self.size, "bytes") as note:
            while block := stream.read(_BLOCK):
                if not blocks:
                    cost = _cost_of_a_byte(block)
                blocks.append(block)
                size = sum(map(len, blocks))
                whole = size / meter.share if meter.share else self.size
                note(int(self.size * meter.share) or size)
                if cost * (size if meter.share and size < _ENOUGH_TO_JUDGE else whole) > free:
                    raise too_large(cost * whole, free, f"{self.name} holds about {spelled_size(whole)} unpacked")
        return b"".join(blocks)


class _Meter:
    """Hands a packed file to its unpacker in small pieces, so that the share used so far is known."""

    def __init__(self, size: int) -> None:
        self.size = max(size, 1)
        self.share = 0.0

    def watch(self, raw: IO[bytes]) -> _Meter:
        self.raw = raw
        return self

    def read(self, size: int) -> bytes:
        piece = self.raw.read(min(size, max(self.size // 10_000, 16)))
        self.share += len(piece) / self.size
        return piece


class _Streams(io.RawIOBase):
    """Packed streams, one after another. Python's own readers stop in silence at padding or damage between two."""

    def __init__(self, packed: IO[bytes], new_unpacker: Callable[[], Any]) -> None:
        self.packed = packed
        self.new_unpacker = new_unpacker
        self.unpacker = new_unpacker()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        unpacked = b""
        while not unpacked:
            data = self.unpacker.unused_data
            if self.unpacker.eof:
                while not (data := data.lstrip(b"\0")):
                    if not (data := self.packed.read(io.DEFAULT_BUFFER_SIZE)):
                        return 0
                self.unpacker = self.new_unpacker()
            elif self.unpacker.needs_input and not (data := self.packed.read(io.DEFAULT_BUFFER_SIZE)):
                raise EOFError("it ends within a stream")
            unpacked = self.unpacker.decompress(data, len(buffer))
        buffer[: len(unpacked)] = unpacked
        return len(unpacked)


def read_text(path: Path) -> str:
    return to_utf8(File.at(path).read(), None, []).decode()


def folder_files(folder: Path, notes: list[str]) -> dict[str, File]:
    with _errors(str(folder.absolute())):
        paths = sorted(folder.iterdir())
    files = {path.name: File.at(path) for path in paths if path.is_file()}
    return _data_among(files, [f"{path.name}/" for path in paths if not path.is_file()], notes)


@contextmanager
def archive_files(file: File, notes: list[str]) -> Iterator[dict[str, File]]:
    """The files in a zip archive. Nothing is written to disk."""
    with file.opened() as stream, _errors(file.name, _ZIP):
        zipped = zipfile.ZipFile(stream if stream.seekable() else io.BytesIO(file.read()))
        members = sorted((x for x in zipped.infolist() if not x.filename.endswith("/")), key=lambda x: x.filename)
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{file.name} needs a password. Unpack it first.")
        files = {
            x.filename: File(f"{x.filename} in {file.name}", x.file_size, partial(zipped.open, x)) for x in members
        }
        if len(files) < len(members):
            raise InputError(f"{file.name} holds several files of one name. Unpack it, and keep those that you need.")
        yield _data_among(files, [], notes)


def _data_among(files: dict[str, File], folders: list[str], notes: list[str]) -> dict[str, File]:
    """Without hidden files, READMEs and licences. One whose rows hold numbers is data with such a name."""
    aside = {name for name in files if _HIDDEN.fullmatch(name)}
    for name in filter(_PROSE.fullmatch, files.keys() - aside):
        head = files[name].head(10_000)
        rows = [re.search(rb'(^|[,;\t|]) *"?\d[^ ]*( \d|[,;\t|]|$)', line) for line in head.splitlines()[1:50] if line]
        if not head.startswith(_BINARY_DATA) and not (rows and all(rows)):
            aside.add(name)
    if aside or folders:
        notes.append(f"Passed over {listed([*folders, *sorted(aside)])}. To read such files, list their paths.")
    return {name: file for name, file in files.items() if name not in aside}


def room() -> int:
    return free_memory(torch.device("cpu"))


def require_room(needed: float, fact: str) -> None:
    """Refuse what takes `needed` bytes to read, if they aren't free. `fact` says how large it is."""
    if needed > (free := room()):
        raise too_large(needed, free, fact)


def require_room_for(files: list[File], name: str) -> None:
    size = sum(file.size for file in files)
    require_room(_COPIES * size, f"{name} holds {spelled_size(size)} unpacked")


def spelled_size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def too_large(needed: float, free: int, fact: str) -> TooLargeError:
    return TooLargeError(
        f"{fact}. Reading that takes about {spelled_size(needed)}, and the free memory is {spelled_size(free)}. "
        "Keep only the rows and columns that you need, or split it."
    )


def _cost_of_a_byte(block: bytes) -> float:
    """The bytes of memory that each byte of a file like this takes."""
    sample = block[:1_000_000]
    if sample.startswith((*_BINARY_DATA, b"PK")):  # their readers check again, knowing more
        return _COPIES
    if sample.lstrip().startswith((b"{", b"[")):
        return _COPIES_OF_JSON
    rows = sample.count(b"\n")
    cells = rows + max(map(sample.count, (b",", b";", b"\t", b"|")))
    return _COPIES + (BYTES_PER_ROW * rows + BYTES_PER_CELL * cells) / len(sample)


@contextmanager
def _errors(name: str, packing: str | None = None) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, InputError) or (isinstance(error, ValueError) and packing != _ZIP):
            raise
        if packing is None and isinstance(error, OSError) and error.strerror:
            raise InputError(f"Can't read {name}: {error.strerror}. Check the path of the file.") from None
        raise InputError(
            f"{name} is a damaged or cut-off {packing or 'packed'} file ({error}). Copy or download it again."
        ) from None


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
