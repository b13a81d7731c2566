"""The order in which the runs were acquired, and their batches."""

from collections.abc import Callable

import polars as pl

from mzloom.errors import InputError, listing
from mzloom.io.numbers import MISSING, as_counts


def _covariate(runs: pl.DataFrame, name: str) -> pl.Series:
    is_named = pl.element().struct.field("name") == name
    value = pl.element().filter(is_named).struct.field("value")
    value = value.filter(~value.str.to_lowercase().is_in(MISSING))
    return runs.select(pl.col("covariates").list.eval(value).list.first()).to_series()


def _has_references(runs: pl.DataFrame) -> bool:
    """Whether any runs may show a drift."""
    return "qc" in runs["role"] or "standard" in runs["role"]


def check_sequence(runs: pl.DataFrame) -> None:
    """Refuse, before any work is done, an order or a batch that only some runs have."""
    if not _has_references(runs):
        return
    order = _covariate(runs, "order")
    for name, given, usable in (
        ("order", order, as_counts(order).is_finite().fill_null(False)),
        ("batch", batch := _covariate(runs, "batch"), batch.is_not_null()),
    ):
        if given.count() and len(bad := runs.filter(~usable)["run"]):
            what = "a number" if name == "order" else "a name"
            raise InputError(
                f"The design's column {name} is needed to correct drift, but cannot be "
                f"used for {listing(bad)}. Give each run {what} there."
            )


def with_sequence(runs: pl.DataFrame, warn: Callable[[str], None]) -> pl.DataFrame:
    """Adds `batch`, and `order` from 1: the design's, or else that of the files' start times."""
    stated, batch = as_counts(_covariate(runs, "order")), _covariate(runs, "batch")
    # An instrument's files have one time zone, so their texts sort as their times do.
    started = runs["acquired"]
    has_status = runs["status"] != "failed"
    if stated.null_count() == 0:
        place = stated
    elif started.filter(has_status).null_count() == 0 and started.n_unique() > 1:
        place = started
    else:
        place = runs["design_row"]
        if _has_references(runs):
            warn(
                "The files do not say when they were acquired, so drift is corrected along the "
                "design's rows. If that is not their order, give the design a column named order."
            )
    runs = runs.with_columns(batch=batch, place=place)
    # An order may start again in each batch.
    restarts = runs["place"].is_duplicated().any()
    key = pl.struct(*["batch"] * restarts, "place", "design_row")
    return runs.with_columns(order=key.rank("ordinal").cast(pl.Int32)).drop("place")
