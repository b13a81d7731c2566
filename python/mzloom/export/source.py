"""A result's tables a piece at a time, so that memory does not grow with runs times ions."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import polars as pl

from mzloom.align.warp import moved
from mzloom.detect.status import is_sample
from mzloom.engine.files import scan
from mzloom.engine.migrations import current_table, parts_of
from mzloom.engine.table_files import write_table
from mzloom.errors import InputError, listing
from mzloom.result import Result, by_channel, design_of, has_spectra

ROWS = 100_000
"""About so many rows of a long table are in memory at once, whatever the size of the cohort."""
_ROW_GROUP = 2048
"""Rows in a Parquet row group of a temporary file: few, so that a stretch reads little else."""


class Source:
    """What one export reads: the result, the table chosen, and a folder for its spilled rows."""

    def __init__(
        self,
        result: Result,
        table: str,
        scratch: Path,
        filters: Mapping[str, pl.Expr] | None = None,
        contrast: str | None = None,
    ) -> None:
        """`filters` choose the rows of some tables."""
        self.result, self.table, self.scratch, self._filters = result, table, scratch, filters or {}
        self.contrast = contrast
        self.settings: dict[str, Any] = result.manifest["settings"]
        self.identified = "psms" in result.tables
        self.has_spectra = has_spectra(result)
        self._indexing = Lock()
        self._run_parts: dict[str, dict[str, Path]] = {}

    @cached_property
    def runs(self) -> pl.DataFrame:
        """The runs that did not fail, sorted by name, with a `number` from 0."""
        runs = self.read("runs").filter(pl.col("status") != "failed")
        return runs.sort("run").with_row_index("number")

    @cached_property
    def design(self) -> pl.DataFrame:
        """`runs`, or for a labelled result its channels in their place."""
        if "channels" not in self.result.tables:
            return self.runs
        paths = self.runs.select("path", injection="run")
        channels = design_of(self.result.path).drop("path").join(paths, on="injection")
        return channels.sort("run").with_row_index("number")

    def ions_of(self, name: str) -> pl.DataFrame:
        """Of a run of `design`."""
        if "channels" not in self.result.tables:
            return self.of_run("ions", name)
        channels = self.read("channels").filter(channel=name)
        ions = pl.concat(self.of_run("ions", run) for run in channels["run"])
        return by_channel(ions.lazy(), channels.lazy()).drop_nulls("intensity").collect()

    @cached_property
    def compared_runs(self) -> pl.DataFrame:
        """For a tool that normalises and compares groups. It would scale a blank up, and take any
        run in a group for a replicate."""
        runs = self.design
        if not runs.select(is_sample().any()).item():
            return runs
        if len(others := runs.filter(~is_sample())):
            self.warn(f"These runs are no samples, and are left out: {listing(others['run'])}.")
        return runs.filter(is_sample())

    def error(self, message: str) -> InputError:
        return InputError(f"{self.result.path}: {message}")

    def warn(self, message: str) -> None:
        logging.getLogger("mzloom").warning("Warning: %s", message)

    def require(self, table: str) -> None:
        """Refuse an empty table, since its export would look like a finished one."""
        if not self.result.manifest["rows"][f"{table}.parquet"]:
            raise self.error(f"the table {table} is empty. The result's report says why.")

    def read(self, table: str) -> pl.DataFrame:
        """A whole table, which must be one that does not grow with runs times ions."""
        return pl.concat(self.parts(table))

    def parts(self, table: str, *columns: str | pl.Expr) -> Iterator[pl.DataFrame]:
        rows = 0
        for path in self._files(table):
            rows += len(part := self._collect(table, path, *columns))
            yield part
        self._check_rows(table, rows)

    def of_run(self, table: str, run: str) -> pl.DataFrame:
        """One run's rows of a table that has a file for each run."""
        with self._indexing:
            if table not in self._run_parts:
                self._run_parts[table] = self._parts_by_run(table)
        parts = self._run_parts[table]
        if run not in parts:
            return self.result[table].clear().collect()
        return self._collect(table, parts[run])

    def aligned(self, run: str, table: pl.DataFrame, *columns: str) -> pl.DataFrame:
        """The table with these columns converted to aligned retention times."""
        if (knots := self._knots.get((run,))) is None or table.is_empty():
            return table
        ends = knots["rt"].to_list(), knots["rt_aligned"].to_list()
        return table.with_columns(moved(table[name], *ends).alias(name) for name in columns)

    def regroup(
        self, pieces: Iterable[pl.DataFrame], rows: int, width: int
    ) -> Iterator[tuple[range, pl.DataFrame]]:
        """Pieces with a column `row`, sorted on disk and given back by stretches of rows.

        Each of the `rows` has about `width` entries. The pieces are used up before this returns.
        """
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        files = []
        for number, chunk in enumerate(_chunks(pieces)):
            files.append(folder / f"{number}.parquet")
            write_table(chunk.sort("row", maintain_order=True), files[-1], _ROW_GROUP)
        step = max(1, ROWS // width)
        stretches = (range(start, min(start + step, rows)) for start in range(0, rows, step))
        return (
            (
                stretch,
                scan(files).filter(pl.col("row").is_between(stretch[0], stretch[-1])).collect(),
            )
            for stretch in stretches
        )

    @cached_property
    def _knots(self) -> dict[tuple[Any, ...], pl.DataFrame]:
        if "alignment" not in self.result.tables:
            return {}
        return self.read("alignment").partition_by("run", as_dict=True)

    def _parts_by_run(self, table: str) -> dict[str, Path]:
        found = {
            path: self._collect(table, path, pl.first("run"), pl.len()).row(0)
            for path in self._files(table)
        }
        self._check_rows(table, sum(rows for _, rows in found.values()))
        return {name: path for path, (name, _) in found.items()}

    def _files(self, table: str) -> list[Path]:
        self.result[table]  # Says so if it is missing.
        return parts_of(self.result.path, table)

    def _collect(self, table: str, path: Path, *columns: str | pl.Expr) -> pl.DataFrame:
        try:
            rows = current_table(self.result.path, table, [path])
            if table in self._filters:
                rows = rows.filter(self._filters[table])
            return rows.select(columns or pl.all()).collect(engine="in-memory")
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{path} cannot be read. Repeat the command that made the result."
            ) from None

    def _check_rows(self, table: str, rows: int) -> None:
        if table in self._filters:
            rows = self.result[table].select(pl.len()).collect().item()
        if rows != (written := self.result.manifest["rows"][f"{table}.parquet"]):
            raise self.error(
                f"the table {table} has {rows:,} rows of the {written:,} that were written. "
                "Repeat the command that made the result."
            )


def fold(
    pieces: Iterable[pl.DataFrame], reduce: Callable[[pl.DataFrame], pl.DataFrame]
) -> pl.DataFrame:
    """`reduce` of all the pieces together; it must be one that can be applied to its own output."""
    reduced: list[pl.DataFrame] = []
    for chunk in _chunks(pieces):
        reduced = [reduce(pl.concat([*reduced, chunk]))]
    return reduced[0]


def _chunks(pieces: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    rows = 0
    for piece in pieces:
        held.append(piece)
        if (rows := rows + len(piece)) >= ROWS:
            yield pl.concat(held)
            held, rows = [], 0
    if held:
        yield pl.concat(held)
