"""Opening a measurement file: size limits, decompression, and decoding any text to UTF-8."""

import bz2
import codecs
import io
import lzma
import os
import re
import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any, NamedTuple

MIB = 2**20
MAX_FILE = 4096 * MIB
MAX_UNPACKED = 2048 * MIB  # also of standard input, and of a Parquet file's columns
MAX_JSON = 1024 * MIB
MAX_WORKBOOK = 256 * MIB  # unpacked
MAX_LINE = 16 * MIB
MAX_ROWS = 100_000_000
MAX_FIELDS = 1000  # of JSON records, and of a spreadsheet's row
MAX_NESTING = 32
MAX_SOURCES = 1000

# Logs compress about tenfold. A small file that expands far more is refused before all of it is decompressed.
_MAX_COMPRESSION_RATIO = 100
_ANY_RATIO_UP_TO = 128 * MIB

STANDARD_INPUT = "-"
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    rb"\x1f\x8b": partial(zlib.decompressobj, 16 + zlib.MAX_WBITS),
    rb"BZh\d1AY&SY": bz2.BZ2Decompressor,
    rb"\xfd7zXZ\x00": lzma.LZMADecompressor,
}

PIECE_BYTES = 8 * MIB
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
# For each byte that is not UTF-8. Five have no meaning in Windows-1252 and keep Latin-1's, so labels stay distinct.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
_END_OF_FILE = b"\x1a"  # as DOS marks it


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{what} is past the limit of {limit // MIB:,} MiB")


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"the table has more rows than the limit of {MAX_ROWS:,}")


def check_fields(names: Sized) -> None:
    if len(names) > MAX_FIELDS:
        raise ValueError(f"the records have more fields than the limit of {MAX_FIELDS:,}")


def too_deep() -> ValueError:
    return ValueError(f"the fields are nested deeper than the limit of {MAX_NESTING} levels")


class File(NamedTuple):
    """A named binary stream that can be read more than once."""

    name: str
    stream: IO[bytes]

    @classmethod
    def of(cls, name: str, content: bytes) -> "File":
        return cls(name, io.BytesIO(content))

    def size(self) -> int:
        return self.stream.seek(0, os.SEEK_END)

    def read(self, start: int, size: int) -> bytes:
        self.stream.seek(start)
        return self.stream.read(size)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[File]:
    """Opens a path, or standard input for "-". gzip, bzip2 and xz are decompressed into a temporary file."""
    with ExitStack() as stack:

        def copied(chunks: Iterable[bytes], what: str, limit: int) -> IO[bytes]:
            copy = stack.enter_context(SpooledTemporaryFile(32 * MIB))
            for chunk in chunks:
                copy.write(chunk)
                check_size(what, copy.tell(), limit)
            return copy

        is_input = os.fspath(path) == STANDARD_INPUT
        name = "standard input" if is_input else os.fspath(path)
        file = File(name, sys.stdin.buffer if is_input else stack.enter_context(Path(path).open("rb")))
        if is_input or not Path(path).is_file():  # a pipe can be read only once
            file = File(name, copied(iter(partial(file.stream.read, MIB), b""), name, MAX_UNPACKED))
        check_size(f"the size of {name}", file.size(), MAX_FILE)
        if decompressor := _decompressor(file):
            limit = min(MAX_UNPACKED, max(_ANY_RATIO_UP_TO, _MAX_COMPRESSION_RATIO * file.size()))
            file = File(name, copied(_decompressed(file, decompressor), f"the unpacked size of {name}", limit))
            if _decompressor(file):
                raise ValueError(f"{name} is compressed more than once, and the limit is one layer")
        yield file


def _decompressor(file: File) -> Callable[[], Any] | None:
    """The decompressor for the file's magic bytes, if it is compressed."""
    start = file.read(0, 16)
    return next((decompressor for magic, decompressor in _DECOMPRESSORS.items() if re.match(magic, start)), None)


def _decompressed(file: File, decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Decompresses concatenated streams.

    `bz2.open` and `lzma.open` would stop silently at a damaged stream, or at zero bytes between two.
    """
    damaged = f"{file.name} is compressed, but is truncated or damaged"
    file.stream.seek(0)
    stream: Any = None
    while data := file.stream.read(MIB // 16):
        while stream or (data := data.lstrip(b"\0")):
            stream = stream or decompressor()
            try:
                chunk = stream.decompress(data, MIB)
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{damaged}: {error}") from None
            yield chunk
            data = getattr(stream, "unconsumed_tail", b"")  # only zlib returns the input that it has not consumed
            if stream.eof:
                stream, data = None, stream.unused_data
            elif not (chunk or data):
                break
    if stream:
        raise ValueError(f"{damaged}: its end is missing")


class Text:
    """A file's text in UTF-8, without byte-order marks, and with line feeds for line ends.

    Without an `encoding`, bytes that are not Unicode are read as Windows-1252, with a warning unless `quiet`.
    """

    def __init__(self, file: File, encoding: str | None = None, quiet: bool = False) -> None:
        start = file.read(0, 4096)
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise ValueError(f"{file.name} is {kind}; save it as plain text, such as CSV")
        self._file = file
        self._encoding = encoding or _wide_encoding(start)
        self._quiet = quiet
        try:
            b"a".decode(self._encoding or "utf-8", "ignore")
        except (LookupError, UnicodeError):
            raise ValueError(f"unknown encoding {encoding!r}") from None

    def start(self) -> bytes:
        """The first piece, which is enough to detect the format. It may end in the middle of a line."""
        return _line_feeds(next(self._decoded(), b""))

    def whole(self) -> bytes:
        return _line_feeds(b"".join(self._decoded())).rstrip(_END_OF_FILE)

    def pieces(self) -> Iterator[bytes]:
        """The text in pieces of complete lines. The last piece lacks a line feed if the file does."""
        rest = b""
        for chunk in self._decoded():
            data = rest + chunk
            end = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
            rest = data[end:]
            check_size("the length of a line", max(data.find(b"\n"), len(rest)), MAX_LINE)
            if end:
                yield _line_feeds(data[:end])
        if rest := rest.rstrip(_END_OF_FILE):
            yield _line_feeds(rest)

    def _decoded(self) -> Iterator[bytes]:
        errors = "strict" if self._encoding else "surrogateescape"
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(errors)
        for start in count(0, PIECE_BYTES):
            chunk = self._file.read(start, PIECE_BYTES)
            is_last = len(chunk) < PIECE_BYTES
            if self._encoding or not chunk.isascii() or decoder.getstate()[0]:
                try:
                    chunk = self._as_utf8(decoder.decode(chunk, is_last).replace("\ufeff", ""))
                except UnicodeError as error:
                    raise ValueError(f"{self._file.name} is not valid {self._encoding}: {error}") from None
            if b"\0" in chunk:
                raise ValueError(f"{self._file.name} holds NUL bytes, so it is not text, or is damaged")
            yield chunk
            if is_last:
                return

    def _as_utf8(self, text: str) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError:
            if not self._quiet:
                self._quiet = True
                problem = f"{self._file.name} is not UTF-8, and was read as Windows-1252"
                warnings.warn(f"{problem}; if names look wrong, give --encoding", stacklevel=2)
            return text.translate(_WINDOWS_1252).encode()


def _wide_encoding(start: bytes) -> str | None:
    """Detects UTF-16 or UTF-32 by its byte-order mark, or UTF-16 by the zero bytes of its ASCII characters."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _line_feeds(data: bytes) -> bytes:
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n")
    if b"\r" in data:  # doubled, as Windows XP's ping does, or alone
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data
