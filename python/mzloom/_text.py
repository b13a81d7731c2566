"""The one place where text files are opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO
from xml.etree import ElementTree

from mzloom.errors import InputError

CHUNK_BYTES = 32 << 20
"""Text decoded at a time, so that memory does not grow with the size of a table."""
MAX_LINE = 16 << 20
"""Characters in a line. A line is held whole, so a file without line breaks must be refused."""
MAX_TYPED_BYTES = 64 << 20
"""The size of a design or settings file, which is read whole; a larger file is not one."""
MAX_INFLATION = 200
"""Decompressed bytes for each byte on disk. Real tables shrink to a twentieth at most."""
HEAD_BYTES = 1 << 17
"""Read to tell a file's format: room for a header below some lines of title or comments."""
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_UNDECODED = re.compile("[\udc80-\udcff]+")
_ODD_SPACES = dict.fromkeys("\xa0\u2007\u2009\u202f", " ") | dict.fromkeys("\u200b\ufeff", "")
_NOT_WESTERN = re.compile("[À-ÿ]{3}|[^\0-\x7fÀ-ÿŠšŽžŒœµ°±²³½‰§®™€£«»\u2013-\u201e…]")
"""Other scripts, read as Windows-1252, come out as runs of accented letters or as rare signs."""
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes after gzip or bzip2 decompression."""
    try:
        with path.open("rb") as file:
            head = file.read(3)
        opener = next(
            (decompress for mark, decompress in _OPENERS.items() if head.startswith(mark)), open
        )
        with opener(path, "rb") as stream:
            yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}: the compressed file is truncated or damaged ({error}). Copy it again."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). "
            "Check the path and its permissions."
        ) from None


def read_bytes(path: Path, limit: int) -> bytes:
    with _opened(path) as stream:
        return stream.read(limit)


def read_chunks(path: Path, size: int | None = None) -> Generator[str, None, None]:
    """Text in pieces of about `size` bytes. A line ends in "\\n", and never spans two pieces.

    Bytes that are not UTF-8, 16 or 32 are taken as Windows-1252. Accents are composed, and a
    no-break space is a space.
    """
    for text in _decoded(path, size or CHUNK_BYTES):
        yield text if text.isascii() else _tidy(text)


def _tidy(text: str) -> str:
    # A pattern's search takes ten times as long as encoding or replacing does.
    try:
        text.encode()
    except UnicodeEncodeError:
        text = _UNDECODED.sub(lambda found: _as_western(found[0]), text)
    for odd, plain in _ODD_SPACES.items():
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def _as_western(escaped: str) -> str:
    return escaped.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _decoded(path: Path, size: int) -> Iterator[str]:
    """The text in pieces that end at line breaks. Bytes that are not UTF-8 become surrogates."""
    with _opened(path) as stream:
        data, rest, total = stream.read(size), "", 0
        encoding = _wide_encoding(data[:HEAD_BYTES]) if b"\0" in data[:HEAD_BYTES] else None
        errors = "strict" if encoding else "surrogateescape"
        decoder = codecs.getincrementaldecoder(encoding or "utf-8-sig")(errors)
        while data:
            following, total = stream.read(size), total + len(data)
            if total > max(CHUNK_BYTES, MAX_INFLATION * path.stat().st_size):
                raise _beyond(path, "its compression ratio", f"{MAX_INFLATION} to 1")
            try:
                text = decoder.decode(data, not following)
            except UnicodeDecodeError:
                text = "\0"
            if "\0" in text:
                raise InputError(
                    f"{path}: this is not a text file. Check that it is the file you meant; "
                    "save a spreadsheet as tab-separated text or CSV."
                )
            text = rest + text
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if following else len(text)
            text, rest, data = text[:end], text[end:], following
            if len(rest) > MAX_LINE:
                raise _beyond(path, "a line's length", f"{MAX_LINE >> 20} MB")
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _wide_encoding(head: bytes) -> str | None:
    """Code pages are not detected, since a design has too few accents to tell them apart."""
    from charset_normalizer import from_bytes

    # A table is no prose, so no share of odd characters rules an encoding out.
    found = from_bytes(head, cp_isolation=_WIDE_ENCODINGS, threshold=1).best()
    # Other text with a stray zero byte decodes too, but to one line of nonsense.
    return found.encoding if found and (found.bom or re.search("[\r\n]", str(found))) else None


def _beyond(path: Path, what: str, limit: str) -> InputError:
    return InputError(
        f"{path}: {what} is beyond the limit of {limit}. Check that it is the file you meant."
    )


def read_typed(path: Path) -> str:
    """Read a small hand-written file, refusing an encoding that would garble its names."""
    if len(read_bytes(path, MAX_TYPED_BYTES + 1)) > MAX_TYPED_BYTES:
        raise _beyond(path, "its size", f"{MAX_TYPED_BYTES >> 20} MB")
    for number, line in legacy_lines(path):
        if _NOT_WESTERN.search(line) and not line.lstrip().startswith("#"):
            raise InputError(
                f'{path}, line {number}: "{line[:60]}" is neither UTF-8 nor Western European '
                "text, so its encoding (code page) is unknown. Save the file as UTF-8."
            )
    return read_text(path)


def legacy_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are read as Windows-1252, with their numbers."""
    lines = enumerate("".join(_decoded(path, CHUNK_BYTES)).split("\n"), 1)
    return [(number, _tidy(line)) for number, line in lines if _UNDECODED.search(line)]


def create_text(path: Path) -> TextIO:
    """UTF-8, compressed if the name says so."""
    if path.suffix.lower() == ".gz":
        # Without the time of writing, so that the same content gives the same file.
        return io.TextIOWrapper(gzip.GzipFile(path, "wb", mtime=0), "utf-8", newline="")
    opener: Callable[..., TextIO] = bz2.open if path.suffix.lower() == ".bz2" else open
    return opener(path, "wt", encoding="utf-8", newline="")


def read_text(path: Path) -> str:
    return "".join(read_chunks(path))


def read_head(path: Path) -> str:
    """The start of a file: enough to recognise its format."""
    with closing(read_chunks(path, HEAD_BYTES)) as chunks:
        return next(filter(None, chunks), "")


def read_xml(path: Path, root: str) -> ElementTree.Element:
    """A small XML file whole. No entity may be declared, so none can be fetched or blown up."""
    text = read_text(path)
    if "<!ENTITY" in text:
        raise InputError(
            f"{path}: the XML declares entities, which are not read for safety. "
            "Export the file again from the program that made it."
        )
    try:
        found = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path}: the XML is malformed ({error}). Check that it is the file you meant."
        ) from None
    if (name := found.tag.rpartition("}")[2]) != root:
        raise InputError(
            f"{path}: its root element is <{name}>, not <{root}>. "
            "Check that it is the file you meant."
        )
    return found
