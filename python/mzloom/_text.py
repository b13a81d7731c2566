"""The one place where text files are opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mzloom.errors import InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The first `limit` bytes, or all, after gzip or bzip2 decompression."""
    try:
        with path.open("rb") as file:
            head = file.read(3)
        opener = next((own for mark, own in _OPENERS.items() if head.startswith(mark)), open)
        with opener(path, "rb") as stream:
            data: bytes = stream.read(limit)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}: the compressed file is truncated or damaged ({error}). Copy it again."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). "
            "Check the path and its permissions."
        ) from None
    return data


def read_text(path: Path, limit: int = -1) -> str:
    """Text with "\\n" line ends. What is not UTF-8, 16 or 32 is taken as Windows-1252."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:8].count(0) >= 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8-sig")().decode(data, limit < 0)
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path}: this is not a text file. Check that it is the file you meant; "
            "save a spreadsheet as tab-separated text or CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
