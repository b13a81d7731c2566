"""What a method finds for one question."""

import polars as pl

from mzloom._frozen import frozen
from mzloom.stats.linear import Floats

CONFIDENCE = 0.95


@frozen
class Tests:
    """By row, with NaN for what is not known."""

    log2_fold_change: Floats
    ci_low: Floats
    ci_high: Floats
    t: Floats
    p_value: Floats


@frozen
class Compared:
    rows: pl.DataFrame
    """The key, the `Tests`, n_first, n_second and `absence`: the p-value of a row that one group
    lacks."""
    details: dict[str, float]
    """What was learned from the data, for the manifest."""


def benjamini_hochberg(ascending: str | pl.Expr) -> pl.Expr:
    p = pl.col(ascending) if isinstance(ascending, str) else ascending
    return (p * p.count() / p.cum_count()).cum_min(reverse=True)
