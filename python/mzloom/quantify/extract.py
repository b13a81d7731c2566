"""Measuring known ions: an elution model is fitted to the XICs of each one's isotopes."""

from typing import Literal

import polars as pl

from mzloom import _core
from mzloom._frames import shortened
from mzloom._native import columns, pool
from mzloom.chemistry.isotopes import FORMULA, formula_columns
from mzloom.detect.run import channel_index
from mzloom.identify.calibrate import Calibration
from mzloom.quantify.areas import with_areas
from mzloom.quantify.isotope_errors import IsotopeErrors

Elution = Literal["tailing", "symmetric"]
UNKNOWN_SHAPE = {"log_width_sd": 0.25, "tail": 0.3, "tail_sd": 0.4}
"""The prior of a peak that no run has shown: about the run's usual width, and mildly tailing."""
MIN_SCANS = 1.5
"""Undisturbed scans, each counted by its weight. One scan alone fits any width."""
MAX_AREA_ERROR = 0.4
"""Of the log area. A quantity that is less sure than about 50% is worse than none."""
MAX_DEFICIT, MAX_CONVINCING_DEFICIT = 0.45, 0.3
"""The share of scans with less signal than the model. Other ions only add, so it tells a misfit."""
MIN_CONVINCING_SUPPORT = 0.5, 0.25
"""The share of scans in which the best and the second isotope fit. One alone could be any ion."""
_NEIGHBOUR = pl.Struct(dict.fromkeys(("delay", "sigma", "tail"), pl.Float32))
_PRIORS = ("rt_sd", "sigma", "log_width_sd", "tail", "tail_sd")


def extract(
    centroids: _core.Centroids,
    targets: pl.DataFrame,
    calibration: Calibration,
    isotope_errors: IsotopeErrors,
    elution: Elution,
) -> pl.DataFrame:
    """The targets that have any signal, with their fits.

    A target has a channel, mz, charge, a formula, and an expected rt, sigma and tail, each with
    its standard deviation. It may have `neighbours`.
    """
    if elution == "symmetric":
        targets = targets.with_columns(tail=0.0, tail_sd=0.0)
    if "neighbours" not in targets:
        targets = targets.with_columns(neighbours=pl.lit(None, pl.List(_NEIGHBOUR)))
    count = pl.col("neighbours").list.len().fill_null(0)
    asked = targets.with_columns(map=channel_index(centroids)).select(
        "map",
        "charge",
        "rt",
        *FORMULA,
        pl.col(*_PRIORS).cast(pl.Float32),
        mz=calibration.observed_mz(targets),
        neighbours_start=(count.cum_sum() - count).cast(pl.UInt32),
        neighbours_end=count.cum_sum().cast(pl.UInt32),
    )
    neighbours = targets["neighbours"].explode().drop_nulls().struct.unnest()
    if elution == "symmetric":
        neighbours = neighbours.with_columns(tail=pl.lit(0, pl.Float32))
    found = pl.DataFrame(
        centroids.extract(pool(), formula_columns(asked), columns(neighbours), isotope_errors)
    )
    found = shortened(found, *(column.name for column in found if column.dtype.is_float()))
    found = found.rename({"area": "model_area", "area_error": "model_error"})
    found = found.with_columns(ppm_sd=isotope_errors.ion_ppm)
    return with_areas(targets.drop("neighbours")[found["target"]].hstack(found.drop("target")))


def is_measurable() -> pl.Expr:
    """Whether a fit rests on enough undisturbed points to give a quantity."""
    return (
        (pl.col("scans") >= MIN_SCANS)
        & (pl.col("model_error") < MAX_AREA_ERROR)
        & (pl.col("deficit") < MAX_DEFICIT)
    )


def is_convincing() -> pl.Expr:
    """Whether a fit would be taken for this ion even if its PSM were uncertain."""
    return (
        is_measurable()
        & (pl.col("support_1") > MIN_CONVINCING_SUPPORT[0])
        & (pl.col("support_2") > MIN_CONVINCING_SUPPORT[1])
        & (pl.col("deficit") < MAX_CONVINCING_DEFICIT)
    )
