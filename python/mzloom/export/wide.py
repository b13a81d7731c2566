"""A quantity table as a matrix, a stretch of its rows at a time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import pivoted
from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.export.identities import memberships
from mzloom.export.source import Source, fold
from mzloom.result import (
    PIVOTS,
    columns_of,
    described_compounds,
    in_design_order,
    named_groups,
    shown_intensity,
    with_column_names,
)
from mzloom.schema import TABLES

Matrix = NDArray[np.float64]
_CLUSTERS = {"peak_quant": "peak_clusters", "feature_quant": "feature_clusters"}


@frozen
class Wide:
    keys: pl.DataFrame
    names: pl.Series
    """The runs or samples."""
    cells: Iterator[tuple[range, pl.DataFrame]]
    """Rows of `keys`, and their values by `row` and `column`. They can be read only once."""

    @property
    def blocks(self) -> Iterator[tuple[range, Matrix]]:
        """The `cells` as matrices of intensities; NaN is missing."""
        return ((rows, matrix(found, rows, len(self.names))) for rows, found in self.cells)


def pivot_table(source: Source, *more: pl.Expr) -> Wide:
    """What `Result.wide` gives. `more` are further columns of its cells."""
    source.require(source.table)
    index, on = PIVOTS[source.table]
    keys = fold(source.parts(source.table, *index), pl.DataFrame.unique).sort(index)
    value = shown_intensity(source.table)
    label = ["label"] * (source.table == "ions")
    parts = source.parts(source.table, *index, on, *label, pl.col(value).alias("intensity"), *more)
    named = (with_column_names(source.result, source.table, part) for part in parts)
    runs = columns_of(source.result, source.table)
    return pivot(source, named, keys, on, runs, [column.meta.output_name() for column in more])


def described(source: Source, keys: pl.DataFrame) -> pl.DataFrame:
    """The keys, with what tells a reader what each row is."""
    if source.table in _CLUSTERS:
        details = source.read(_CLUSTERS[source.table])
        optional = TABLES[_CLUSTERS[source.table]].optional
        details = details.drop(name for name in optional if not details[name].count())
    elif source.table in ("compound_quant", "concentrations"):
        details = described_compounds(source.result)
    elif source.table == "site_quant":
        details = source.read("sites").drop("psm_id", "is_regulated")
    elif source.table == "proteins":
        groups = source.read("protein_groups").filter(~pl.col("decoy"))
        details = groups.select("protein_group", "n_peptides", "q_value")
        if not source.has_spectra:
            details = details.drop("q_value")
        names = named_groups(source.result)
        if names["description"].count() or names["gene"].count() or names["contaminant"].any():
            details = details.join(names, on="protein_group")
    else:
        keys = keys.with_columns(sequence=sequence(pl.col("peptidoform")))
        members = memberships(source).filter("accepted")
        details = members.group_by("sequence").agg(
            protein_groups=pl.col("protein_group").str.join(" ")
        )
    keys = keys.join(details, on=details.columns[0], how="left", maintain_order="left")
    ratios = source.table.removesuffix("s") + "_ratios"
    if ratios in source.result.tables and "channels" in source.result.tables:
        keys = _with_ratios(keys, source.read(ratios))
    return keys


def _with_ratios(keys: pl.DataFrame, ratios: pl.DataFrame) -> pl.DataFrame:
    """A column for each mixture and kind of ratio."""
    kinds = {
        "ratio": "heavy/light",
        "ratio_normalized": "heavy/light normalised",
        "medium_ratio": "medium/light",
    }
    key = keys.columns[0]
    for kind in filter(lambda kind: ratios[kind].count(), kinds):
        named = ratios.select(key, kind, name=pl.col("sample") + f" {kinds[kind]}")
        wide = pivoted(named, [key], "name", named["name"].unique().sort().to_list(), kind)
        keys = keys.join(wide, on=key, how="left", maintain_order="left")
    return keys


def runs_as_columns(runs: pl.DataFrame) -> pl.DataFrame:
    """The runs in the order that `pivot` gives their columns."""
    return in_design_order(runs, "run").to_frame().join(runs, on="run", maintain_order="left")


def pivot(
    source: Source,
    pieces: Iterable[pl.DataFrame],
    keys: pl.DataFrame,
    on: str,
    runs: pl.DataFrame | None = None,
    more: Sequence[str] = (),
) -> Wide:
    names = in_design_order(source.runs if runs is None else runs, on)
    rows, columns = keys.with_row_index("row"), names.to_frame().with_row_index("column")
    cells = (
        piece.join(rows, on=keys.columns, nulls_equal=True)
        .join(columns, on=on)
        .select("row", "column", "intensity", *more)
        for piece in pieces
    )
    return Wide(keys, names, source.regroup(cells, len(keys), len(names)))


def matrix(cells: pl.DataFrame, rows: range, columns: int, value: str = "intensity") -> Matrix:
    """From the columns row and column."""
    values = np.full((len(rows), columns), np.nan)
    at = cells["row"].to_numpy() - rows.start, cells["column"].to_numpy()
    values[at] = cells[value].to_numpy()
    return values


def as_columns(values: Matrix) -> pl.DataFrame:
    return pl.DataFrame(values, orient="row", nan_to_null=True).fill_nan(None)
