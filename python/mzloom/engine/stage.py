"""What a stage is, and what it may do while it runs.

    @stage("Extracting ions")
    def extract_ions(run: AlignedRun, library: StoredTable, elution: Elution) -> StoredTable:
        return store(..., "fits")

A stage depends on its arguments alone. Its result is made of dataclasses, plain values and stored
files, and its return annotation says how to read that back from the cache.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from mzloom.engine.cache_key import key_of
from mzloom.engine.files import digest
from mzloom.engine.stored import ARROW, StoredFile, StoredPieces, StoredTable, TableInMemory
from mzloom.engine.table_files import is_large, write_arrow, write_pieces, write_table

Stage = TypeVar("Stage", bound=Callable[..., Any])
TITLES: dict[Callable[..., Any], str] = {}
TRANSIENT: set[Callable[..., Any]] = set()


def stage(title: str = "", is_kept: bool = True) -> Callable[[Stage], Stage]:
    """`title` is shown as progress, and may name arguments in braces. A quick stage has none.

    Unless it `is_kept`, its result leaves the cache when the command ends. That suits a large one
    that is quickly made again, and that any added run would outdate.
    """

    def register(function: Stage) -> Stage:
        TITLES[function] = title
        if not is_kept:
            TRANSIENT.add(function)
        return function

    return register


@dataclass
class Workspace:
    """Where the running stage puts its files and warnings."""

    folder: Path | None
    is_compact: bool = False
    is_kept: bool = True
    warnings: list[str] = field(default_factory=list)


_workspace: ContextVar[Workspace] = ContextVar("workspace")


@contextmanager
def workspace(
    folder: Path | None, is_compact: bool = False, is_kept: bool = True
) -> Iterator[Workspace]:
    """Without a folder, tables stay in memory."""
    token = _workspace.set(Workspace(folder, is_compact, is_kept))
    try:
        yield _workspace.get()
    finally:
        _workspace.reset(token)


def store(table: pl.DataFrame, name: str, row_group: int | None = None) -> StoredTable:
    """Keep a table of the stage's result. Small row groups let a later stage read a part of it."""
    if (place := _workspace.get(Workspace(None))).folder is None:
        return TableInMemory(table)
    write_table(table, path := place.folder / f"{name}.parquet", row_group, place.is_compact)
    return StoredTable(path, digest(path))


def store_interim(table: pl.DataFrame, name: str, row_group: int | None = None) -> StoredTable:
    """Like `store`, and quicker, for a table that only later stages read: no part of the result."""
    place = _workspace.get(Workspace(None))
    if place.folder is None or (place.is_compact and place.is_kept and is_large(table)):
        return store(table, name, row_group)
    write_arrow(table, path := place.folder / f"{name}{ARROW}", place.is_compact)
    # Arrow streams hold whatever lies under a null, and strings as the threads have laid them out.
    return StoredTable(path, digest(path), key_of(table))


def store_pieces(tables: Iterable[pl.DataFrame], name: str) -> StoredPieces:
    """Keep interim tables in one file, for tasks that each need only one of them."""
    is_compact, keys = _workspace.get().is_compact, []

    def keyed(table: pl.DataFrame) -> pl.DataFrame:
        keys.append(key_of(table))
        return table

    file = store_file(lambda path: write_pieces(map(keyed, tables), path, is_compact), name)
    return StoredPieces(file.path, file.checksum, key_of(keys))


def store_file(write: Callable[[Path], object], name: str) -> StoredFile:
    """Keep a file that is no table. `write` is given its path."""
    folder = _workspace.get().folder
    assert folder is not None, "only a runner with a cache can keep files"
    write(path := folder / name)
    return StoredFile(path, digest(path))


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """For files that the stage does not keep. It is on the result's disk, which has the room."""
    with tempfile.TemporaryDirectory(dir=_workspace.get().folder) as folder:
        yield Path(folder)


def warn(message: str) -> None:
    """Warn the user, now and whenever the stage's result is taken from the cache."""
    _workspace.get().warnings.append(message)
