"""File operations that the cache and the folder share."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl
import xxhash

RENAME_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ()
"""Seconds between tries. Windows refuses a rename while a virus scanner or the search index has
a new file open, which is seldom for long. Elsewhere a refusal is final."""
_SCRATCH = ".mzloom-partial-"


def digest(path: Path) -> str:
    with path.open("rb", buffering=0) as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def rename(source: Path, target: Path) -> None:
    """Move a file or folder in one step. A file at `target` is replaced."""
    for pause in RENAME_PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            if target.is_dir():  # Windows gives the same error for this, which no wait mends.
                raise
            time.sleep(pause)
    source.replace(target)


def read_json(path: Path) -> Any:
    """None if the file is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def write_json(path: Path, value: Any) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(json.dumps(value, indent=1) + "\n", encoding="utf-8")
    rename(partial, path)


def scan(paths: Path | Sequence[Path]) -> pl.LazyFrame:
    """Parquet files or a folder of them, with no meaning given to brackets or `=` in the path."""
    sources = paths if isinstance(paths, Path) else list(paths)
    return pl.scan_parquet(sources, glob=False, hive_partitioning=False)


@contextmanager
def replacing(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Names to write to, with the same endings. They become `paths` once all are written."""
    partial = [path.with_name(f"{_SCRATCH}{os.getpid()}-{path.name}") for path in paths]
    try:
        for parent in {path.parent for path in paths}:
            parent.mkdir(parents=True, exist_ok=True)
            remove_left_overs(parent)
        yield partial
        for written, path in zip(partial, paths, strict=True):
            rename(written, path)
    finally:
        for written in partial:
            remove(written)


@contextmanager
def scratch_in(parent: Path) -> Iterator[Path]:
    """A temporary folder, from which a rename puts a file in `parent`."""
    parent.mkdir(parents=True, exist_ok=True)
    remove_left_overs(parent)
    with tempfile.TemporaryDirectory(prefix=f"{_SCRATCH}{os.getpid()}-", dir=parent) as scratch:
        yield Path(scratch)


def remove_left_overs(folder: Path) -> None:
    """Delete the temporary files of processes that were ended before they could."""
    for path in folder.glob(f"{_SCRATCH}*"):
        import psutil

        process = path.name.removeprefix(_SCRATCH).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            remove_if_free(path)


def link(source: Path, target: Path) -> None:
    """Share the bytes where the file system can, and copy them where it cannot."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def remove_if_free(path: Path) -> None:
    """Windows keeps what another program has open; it goes the next time."""
    with suppress(OSError):
        remove(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
