"""A table's description, and the columns that several tables share."""

from collections.abc import Collection
from typing import TypeVar

import polars as pl
from polars.datatypes import DataType, DataTypeClass

from mzloom._frozen import frozen
from mzloom.errors import InputError, listing

Column = tuple[DataType | DataTypeClass, str]
Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@frozen
class Table:
    meaning: str
    columns: dict[str, Column]
    optional: tuple[str, ...] = ()
    """Columns that only some analyses fill. A table without them gets nulls."""

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema={name: kind for name, (kind, _) in self.columns.items()})

    def completed(self, table: pl.DataFrame) -> pl.DataFrame:
        """With nulls in the columns that it lacks."""
        return pl.concat([self.empty(), table], how="diagonal_relaxed")

    def given(
        self, table: pl.DataFrame | pl.LazyFrame, name: str, needed: Collection[str]
    ) -> pl.DataFrame:
        """A user's table, with the types of this one. `name` is its argument, for messages."""
        if not isinstance(table, pl.DataFrame | pl.LazyFrame):
            raise InputError(
                f"{name} must be a polars DataFrame or LazyFrame, not a {type(table).__name__}."
            )
        absent = set(self.optional) - set(table.collect_schema())
        table = table.with_columns(pl.lit(None).alias(column) for column in absent)
        if missing := [column for column in needed if column not in table.collect_schema()]:
            raise InputError(
                f"{name} lacks the columns {listing(missing)}. Check that it is the right table."
            )
        casts = (pl.col(column).cast(self.columns[column][0]) for column in needed)
        return table.lazy().select(casts).collect()

    def conform(self, frame: Frame) -> Frame:
        """Exactly this table's columns, in order and with their types."""
        known = frame.collect_schema()
        absent = set(self.optional) - set(known)
        casts = [
            pl.lit(None, kind).alias(name) if name in absent else pl.col(name).cast(kind)
            for name, (kind, _) in self.columns.items()
            if known.get(name) != kind
        ]
        frame = frame.with_columns_seq(casts) if casts else frame
        # Indexing needs no query.
        return (
            frame[[*self.columns]]
            if isinstance(frame, pl.DataFrame)
            else frame.select(*self.columns)
        )


RUN: dict[str, Column] = {
    "run": (pl.String, "The name of the run: its file name without extensions.")
}
CHANNEL: dict[str, Column] = {
    "polarity": (pl.String, "`positive` or `negative`."),
    "faims_cv": (pl.Float32, "The FAIMS compensation voltage, or null without FAIMS."),
}
BOUNDS: dict[str, Column] = {
    "rt_start": (pl.Float64, "The retention time at which the peak starts."),
    "rt_end": (pl.Float64, "The retention time at which the peak ends."),
}


def channel_code() -> pl.Expr:
    """One number for a row's polarity and FAIMS voltage, the same in every run."""
    voltage = (pl.col("faims_cv").clip(-999, 999) * 10 + 10_000).round().fill_null(0)
    return voltage.cast(pl.UInt32) * 2 + (pl.col("polarity") == "negative").cast(pl.UInt32)


def channel_of(code: pl.Expr) -> dict[str, pl.Expr]:
    """The columns that `channel_code` was made from."""
    polarity = pl.when(code % 2 == 1).then(pl.lit("negative")).otherwise(pl.lit("positive"))
    return {"polarity": polarity, "faims_cv": pl.when(code > 1).then(code // 2 / 10 - 1000)}
