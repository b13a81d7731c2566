"""The design's other columns as terms of a linear model: trends or categories."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from mzloom.errors import InputError, listing, suggestion
from mzloom.io.design_columns import covariate_name
from mzloom.io.numbers import MISSING, as_floats, decimal_mark
from mzloom.settings.sections import Compare
from mzloom.stats.linear import Floats

MAX_CATEGORY_SHARE = 0.5
"""Distinct values for each replicate. With more, most categories would hold one replicate, which
then says nothing about its group."""
MIN_NUMBER_SHARE = 0.5
"""Of a column's cells. If as many are numbers, the others were meant to be numbers too."""
MIN_GROUPED_NEIGHBOUR = 100
"""Beside whole numbers from this size on, 1.040 may be 1040."""
_NUMBERED_KIND = re.compile(r"batch|plate|block|site|cent(er|re)|instrument|column|cage|litter|day")
"""Columns whose numbers are names, and no quantity."""
_UNIT = r"\s*[\p{L}%°][\p{L}/²2]*$"


def covariate_columns(
    runs: pl.DataFrame, covariates: pl.DataFrame, settings: Compare, taken: Collection[str] = ()
) -> tuple[list[str], Floats]:
    """The names, and a row for each biological replicate, which is the mean of its runs' rows.
    Those that are `taken` are in the model already."""
    names, columns = [], [np.empty((runs["unit"].n_unique(), 0))]
    for name in (name for name in chosen(covariates["name"], settings) if name not in taken):
        cells = filled_cells(runs, covariates, name, "compare.covariates")
        if cells["value"].n_unique() < 2:
            continue
        if (trend := trend_of(name, cells)) is None:
            values = cells.select("value").to_dummies()
        else:
            values = trend.to_frame().select(pl.all() / pl.all().std())
        means = values.cast(pl.Float64).group_by(cells["unit"]).mean().sort("unit").drop("unit")
        names.append(name)
        columns.append(means.fill_nan(0).to_numpy())
    return names, np.column_stack(columns)


def filled_cells(
    runs: pl.DataFrame, covariates: pl.DataFrame, name: str, setting: str
) -> pl.DataFrame:
    """The runs by name, with the column's `value`."""
    cells = runs.select("run", "sample", "unit", "design_row")
    cells = cells.join(covariates.filter(name=name), on="run", how="left").sort("run")
    if len(empty := cells.filter(pl.col("value").fill_null("").str.to_lowercase().is_in(MISSING))):
        cell = f'"{empty["value"][0]}"' if empty["value"][0] else "empty"
        raise InputError(
            f'The design\'s column "{name}" is {cell} for {listing(empty["run"])}. Fill it in, '
            f"or leave it out of {setting}."
        )
    return cells


def chosen(available: pl.Series, settings: Compare) -> list[str]:
    known = sorted(set(available))
    wanted = [covariate_name(name) for name in settings.covariates]
    if settings.covariates != Compare.covariates and (absent := set(wanted) - set(known)):
        raise InputError(
            f'compare.covariates: the design has no column "{min(absent)}".'
            f"{suggestion(min(absent), known)} Its other columns are: {listing(known) or 'none'}."
        )
    return [name for name in wanted if name in known]


def trend_of(name: str, cells: pl.DataFrame, is_wanted: bool = False) -> pl.Series | None:
    """The numbers of a column that holds a quantity, or None if it holds categories."""
    if _NUMBERED_KIND.search(name) and not is_wanted:
        return None
    text = cells["value"]
    has_many = is_wanted or text.n_unique() > MAX_CATEGORY_SHARE * cells["unit"].n_unique()
    units = text.str.extract(f"({_UNIT})").str.strip_chars().str.to_lowercase()
    if units.count() and units.filter(text != "0").n_unique() == 1:
        if not has_many:
            return None
        text = text.str.replace(_UNIT, "")
    whole = text.cast(pl.Int64, strict=False)
    may_group = (whole >= MIN_GROUPED_NEIGHBOUR).any()
    mark = decimal_mark(text, text.to_frame(), ";" if may_group else "")
    # A trend is the same at any scale, so the mark matters only beside whole numbers.
    if mark is None and whole.count():
        raise _odd_cell(name, cells.filter(whole.is_null()), "whose mark may group its digits")
    values = as_floats(text, mark or ",")
    is_number = values.is_finite().fill_null(False)
    if is_number.all():
        return values
    is_like_number = text.str.contains(r"^[<>≤≥~]?=?\s*\d") if has_many else is_number
    if is_wanted or (is_number | is_like_number).sum() >= MIN_NUMBER_SHARE * len(text):
        odd = ~is_number if is_number.any() else units.ne_missing(units.mode().sort().head(1))
        raise _odd_cell(name, cells.filter(odd if odd.any() else ~odd), "among numbers")
    return None


def _odd_cell(name: str, odd: pl.DataFrame, fault: str) -> InputError:
    return InputError(
        f'The design\'s column "{name}" has "{odd["value"][0]}" for {odd["run"][0]}, {fault}. '
        "Write plain numbers for a trend, or start every value with a letter for categories."
    )
