"""Table operations that polars has no one call for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

Item = TypeVar("Item")
BATCH = 32
"""Runs whose tables are held together while an experiment-wide one is built up."""
KEPT_BYTES = {4: 3, 8: 5}
"""Of a measured number, by its size. Three bytes hold an intensity to 15 parts in a million, and
five hold an m/z to 0.002 ppm. The others are noise, which takes a third of a table's space."""


def shortened(table: pl.DataFrame, *names: str, kept_bytes: int | None = None) -> pl.DataFrame:
    """These columns of floats rounded to `kept_bytes` or `KEPT_BYTES`."""

    def rounded(name: str) -> pl.Series:
        values = table[name].to_numpy()
        bits, step = values.view(f"u{values.itemsize}"), 256**values.itemsize
        step //= 256 ** (kept_bytes or KEPT_BYTES[values.itemsize])
        kept = ((bits + step // 2) & ~bits.dtype.type(step - 1)).view(values.dtype)
        return pl.Series(name, kept, nan_to_null=table[name].has_nulls())

    return table.with_columns_seq(map(rounded, names))


def spread(table: pl.DataFrame, places: pl.Series, length: int) -> pl.DataFrame:
    """`length` rows, with those of `table` at their distinct `places` and nulls elsewhere."""
    rows = np.full(length, len(table))
    rows[places.to_numpy()] = np.arange(len(table))
    return take(table, pl.Series(rows))


def take(table: pl.DataFrame, rows: pl.Series) -> pl.DataFrame:
    """The given rows, and a row of nulls for each that is null or beyond the table."""
    return table.select(pl.all().gather(rows.cast(pl.UInt32), null_on_oob=True))


def pivoted(
    rows: pl.DataFrame, index: list[str], on: str, names: Sequence[Any], value: str
) -> pl.DataFrame:
    """Sorted by the `index`, with a column for each of the `names`. No cell may have two rows.
    polars's own pivot reads all rows again for each column."""
    keys = rows.select(index).unique().sort(index)
    columns = pl.Series(on, names, rows[on].dtype).to_frame().with_row_index("_column")
    cells = rows.select(*index, on).with_row_index("_source").join(columns, on=on)
    cells = cells.join(keys.with_row_index("_row"), on=index, nulls_equal=True)
    sources = np.full((len(columns), len(keys)), len(rows), np.uint32)
    sources[cells["_column"].to_numpy(), cells["_row"].to_numpy()] = cells["_source"].to_numpy()
    values = rows[value].extend_constant(None, 1).rechunk()
    return keys.hstack(
        [values.gather(at).alias(str(name)) for name, at in zip(names, sources, strict=True)]
    )


def evenly(table: pl.DataFrame, count: int) -> pl.DataFrame:
    """At most `count` rows, spread over the table."""
    return table[np.linspace(0, len(table) - 1, min(count, len(table))).round().astype(int)]


def pairs_within(
    values: NDArray[np.float64], tolerances: NDArray[np.float64], ascending: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions in `values` and in `ascending` of all pairs that agree within the tolerance."""
    start, end = (np.searchsorted(ascending, values + sign * tolerances) for sign in (-1, 1))
    counts = end - start
    others = np.arange(counts.sum()) + (start - counts.cumsum() + counts).repeat(counts)
    return np.arange(len(values)).repeat(counts), others


def split(table: pl.DataFrame, column: str, count: int) -> Iterator[pl.DataFrame]:
    """The rows that have each number below `count` in a column, which is dropped."""
    parts = table.partition_by(column, as_dict=True, include_key=False)
    return (parts.get((number,), table.drop(column).clear()) for number in range(count))


def batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    remaining = iter(items)
    while batch := list(islice(remaining, BATCH)):
        yield batch


def reduce_in_batches(
    tables: Iterable[pl.DataFrame], reduce: Callable[[pl.DataFrame], pl.DataFrame]
) -> pl.DataFrame:
    """`reduce` of all the tables' rows, with only a batch of tables in memory at a time.

    `reduce` must accept its own result among the rows, as sums, maxima and `unique` do.
    """
    reduced: list[pl.DataFrame] = []
    for batch in batches(tables):
        reduced = [reduce(pl.concat([*reduced, *batch], how="diagonal"))]
    return reduced[0]


def ordered_sum(values: pl.Expr) -> pl.Expr:
    """A sum taken in row order, whose last bits do not depend on the number of threads."""
    return values.cum_sum().last()
