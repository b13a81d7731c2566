"""The quantity tables that can be compared, read as log2 matrices a part at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.engine.files import scan
from mzloom.engine.migrations import current_table, parts_of
from mzloom.errors import InputError
from mzloom.result import regulated_modifications
from mzloom.stats.linear import Floats

BATCH_VALUES = 4_000_000
"""Read at once, which takes about 400 MB."""


@frozen
class Level:
    name: str
    table: str
    key: str
    by: str
    """Whether it has a value for each `sample` or each `run`."""
    noun: str

    def batches(self, folder: Path) -> list[pl.LazyFrame]:
        """Pieces of its table, each with all the rows of its keys."""
        parts = parts_of(folder, self.table)
        if self.by == "sample":
            return [current_table(folder, self.table, [part]) for part in parts]
        # These tables have a file for each run.
        key, step = pl.col(self.key), max(BATCH_VALUES // len(parts), 1)
        count = scan(self._keys_file(folder)).select(key.max().fill_null(0) + 1).collect().item()
        rows = self.normalised(current_table(folder, self.table, parts), folder)
        return [rows.filter(key.is_between(at, at + step, "left")) for at in range(0, count, step)]

    def _keys_file(self, folder: Path) -> Path:
        if self.name != "compounds":
            return folder / f"{self.table.replace('quant', 'clusters')}.parquet"
        listed = folder / "listed_compounds.parquet"
        return listed if listed.exists() else folder / "compounds.parquet"

    def normalised(self, rows: pl.LazyFrame, folder: Path) -> pl.LazyFrame:
        """With search results, clusters have no corrected intensity, and take their run's
        factor."""
        if self.name == "compounds":
            return rows
        runs = scan(folder / "runs.parquet").select("run", pl.col("normalization").fill_null(1))
        factors = dict(runs.collect().iter_rows())
        scaled = pl.col("intensity") * pl.col("run").replace_strict(
            factors, return_dtype=pl.Float64
        )
        return rows.with_columns(intensity_corrected=pl.coalesce("intensity_corrected", scaled))

    def values(self, batch: pl.LazyFrame) -> pl.LazyFrame:
        """The key, the sample or run, and `value`: the normalised intensity, as log2."""
        value = pl.col("intensity_corrected" if self.by == "run" else "intensity")
        return batch.filter(value > 0).select(self.key, self.by, value=value.log(2))


LEVELS = {
    level.name: level
    for level in (
        Level("proteins", "proteins", "protein_group", "sample", "protein groups"),
        Level("peptides", "peptides", "peptidoform", "sample", "peptides"),
        Level("sites", "site_quant", "site", "sample", "sites"),
        Level("compounds", "compound_quant", "compound_id", "run", "compounds"),
        Level("features", "feature_quant", "cluster_id", "run", "features"),
        Level("peaks", "peak_quant", "cluster_id", "run", "peaks"),
    )
}


def levels_in(folder: Path) -> list[Level]:
    return [level for level in LEVELS.values() if (folder / f"{level.table}.parquet").exists()]


def choose_level(folder: Path, name: str) -> Level:
    available = {level.name: level for level in levels_in(folder)}
    if name in ("auto", "none"):
        if "sites" in available and regulated_modifications(folder)["is_enriched"].any():
            return available["sites"]
        return available.get("proteins") or available.get("compounds") or available["features"]
    if (
        name in ("features", "peaks")
        and name not in available
        and (folder / "psms.parquet").exists()
    ):
        raise InputError(f"There are no {name} to compare. Repeat the run with --features.")
    if name not in available:
        raise InputError(f"There are no {name} to compare. Choose from {', '.join(available)}.")
    return available[name]


def comparable(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Without the proteins whose values would change with their modifications."""
    is_flagged = "is_modified" in rows.collect_schema()
    return rows.filter(pl.col("is_modified").ne_missing(True)) if is_flagged else rows


def matrices(
    folder: Path, level: Level, columns: pl.DataFrame
) -> Iterator[tuple[pl.Series, Floats]]:
    """Keys, and their values with NaN for missing. `columns` gives each sample or run its `column`;
    those that share one are averaged."""
    for part in level.batches(folder):
        yield as_matrix(level.values(comparable(part)).collect(), level, columns)


def as_matrix(
    values: pl.DataFrame, level: Level, columns: pl.DataFrame
) -> tuple[pl.Series, Floats]:
    cells = values.join(
        columns.select(level.by, "column").unique(), on=level.by, maintain_order="left"
    )
    keys, width = cells[level.key].unique().sort(), columns["column"].n_unique()
    at = (cells[level.key].rank("dense").to_numpy().astype(int) - 1) * width
    at += cells["column"].to_numpy().astype(int)
    sums, counts = (
        np.bincount(at, weights, len(keys) * width) for weights in (cells["value"].to_numpy(), None)
    )
    return keys, np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(-1, width)
