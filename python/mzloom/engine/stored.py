"""Files that stages take and give. Only their paths and checksums travel between tasks."""

from functools import lru_cache
from pathlib import Path

import polars as pl

from mzloom.engine.files import scan
from mzloom.engine.table_files import read_piece

ARROW = ".arrows"
"""The ending of a table that is an Arrow stream. The others are Parquet."""
SHARED_TABLES = 3
"""Experiment-wide tables that a process keeps in memory. No stage needs more at once."""


class InputFile:
    """A file of the user's. Its name and checksum count for a cache key, but not its folder."""

    def __init__(self, path: Path, checksum: str) -> None:
        self.path, self.checksum = path, checksum


class StoredFile:
    """A file in a cache entry. Its `content` counts for a cache key, so a stage that is run again
    with the same outcome causes no work further on. That is its checksum, unless the same values
    can be written as different bytes."""

    def __init__(self, path: Path, checksum: str, content: str = "") -> None:
        self.path, self.checksum, self.content = path, checksum, content or checksum

    @property
    def entry(self) -> str:
        return self.path.parent.name


class StoredTable(StoredFile):
    def read(self, *columns: str) -> pl.DataFrame:
        """All columns, unless some are named."""
        if self.path.suffix == ARROW:
            table = pl.read_ipc_stream(self.path)
            return table[columns] if columns else table
        # For these small tables, a scan costs more than the reading.
        return pl.read_parquet(self.path.read_bytes(), columns=list(columns) or None)

    def read_rows(self, wanted: pl.Expr) -> pl.DataFrame:
        if self.path.suffix == ARROW:
            return self.read().filter(wanted)
        return self.scan().filter(wanted).collect(engine="in-memory")

    def scan(self) -> pl.LazyFrame:
        return self.read().lazy() if self.path.suffix == ARROW else scan(self.path)

    def shared(self) -> pl.DataFrame:
        """Like `read`, for an experiment-wide table that one task after another needs."""
        return _read_shared(self.path, self.checksum)


class StoredPieces(StoredFile):
    """Numbered tables in one file, of which a task reads one."""

    def read(self, number: int) -> pl.DataFrame:
        return read_piece(self.path, number)


class TableInMemory(StoredTable):
    """Stands in for a stored table where there is no cache."""

    def __init__(self, table: pl.DataFrame) -> None:
        self._table = table

    def read(self, *columns: str) -> pl.DataFrame:
        return self._table.select(columns) if columns else self._table

    def read_rows(self, wanted: pl.Expr) -> pl.DataFrame:
        return self._table.filter(wanted)

    def shared(self) -> pl.DataFrame:
        return self._table

    def scan(self) -> pl.LazyFrame:
        return self._table.lazy()


@lru_cache(maxsize=SHARED_TABLES)
def _read_shared(path: Path, checksum: str) -> pl.DataFrame:
    return StoredTable(path, checksum).read()


forget_shared = _read_shared.cache_clear
