"""How far the measured masses and times lie from a library's, as its confident matches show it."""

from dataclasses import field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.match.metamatch import CLEAR_SIGNAL_TO_NOISE
from mzloom.stats.robust import robust_sd_of, running_median

Floats = NDArray[np.float64]
MIN_MATCHES, MIN_SCATTER_MATCHES = 5, 15
"""Confident matches that give an offset, and that give its course and scatter too."""
MODE_SDS = 4
"""The commonest mass error must stand out from chance matches by this many standard deviations."""
MEDIAN_MATCHES, MEDIAN_SHARE = 9, 0.1
"""The course is a running median of this many matches, or of this share of them if that is more."""
MAX_LOCAL_SCATTER = 0.5
"""Of the usual tolerance. Where neighbouring matches scatter more, they are chance."""
MAX_TIME_SCATTER_SHARE = 0.1
"""Of the run's length. A list whose times scatter more is from another method."""


@frozen
class Offset:
    """The sum of its curves. Each is a column's name, its knots, and the offset at them."""

    curves: list[tuple[str, Floats, Floats]] = field(default_factory=list)
    scatter: float | None = None
    """The robust standard deviation around it; None if the matches were too few."""
    usual: float = 0

    def at(self, rows: pl.DataFrame) -> Floats:
        parts = (
            np.interp(rows[name].to_numpy(), knots, values) for name, knots, values in self.curves
        )
        return sum(parts, np.zeros(len(rows))) if self.curves else np.full(len(rows), self.usual)


def _confident(found: pl.DataFrame) -> pl.DataFrame:
    return found.filter(
        pl.col("signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE, ~pl.col("is_overlapped"), decoy=0
    )


def mass_offset(found: pl.DataFrame, tolerance: float, widest: float) -> Offset:
    """In ppm, along the gradient and along m/z. `found` are one polarity's matches within `widest`,
    and `tolerance` is what a calibrated instrument would need."""
    error = pl.col("mz_error_ppm")
    matches = (
        _confident(found)
        .select("cluster_id", "rt", "mz", error.round(1))
        .unique()
        .sort(error, "cluster_id")
    )
    if (errors := matches["mz_error_ppm"].to_numpy()).size < MIN_MATCHES:
        return Offset()
    counts = np.searchsorted(errors, errors + tolerance, "right") - np.arange(len(errors))
    chance = np.median(np.histogram(errors, round(2 * widest / tolerance), (-widest, widest))[0])
    if counts.max() <= chance + MODE_SDS * np.sqrt(chance + 1):
        return Offset()
    mode = float(np.median(errors[counts.argmax() :][: counts.max()]))
    if counts.max() < MIN_SCATTER_MATCHES:
        return Offset(usual=mode)

    matches = matches.sort((error - mode).abs(), error).unique("cluster_id", keep="first")
    curves: list[tuple[str, Floats, Floats]] = []
    for axis in ("rt", "mz"):
        matches = matches.sort(axis, "cluster_id")
        left = matches["mz_error_ppm"].to_numpy() - Offset(curves).at(matches)
        medians, scatters = _course(left)
        is_sure = scatters <= MAX_LOCAL_SCATTER * tolerance
        if not is_sure.any():
            return Offset(usual=mode)
        curves.append((axis, matches[axis].to_numpy()[is_sure], medians[is_sure]))
    offsets = Offset(curves).at(matches)
    left = matches["mz_error_ppm"].to_numpy() - offsets
    return Offset(curves, robust_sd_of(left[np.abs(left) <= tolerance]), float(np.median(offsets)))


def time_offset(found: pl.DataFrame, length: float) -> Offset:
    """In seconds, along the listed time. `found` agree in mass, and each name's strongest peak is
    taken to be its own. `length` is that of the run."""
    matches = _confident(found).drop_nulls("listed_rt").sort("level", "cluster_id", "listed_rt")
    matches = matches.unique("name", keep="last").sort("listed_rt", "name")
    if len(matches) < MIN_MATCHES:
        return Offset()
    errors = (matches["rt"] - matches["listed_rt"]).to_numpy()
    usual = float(np.median(errors))
    limit, times = MAX_TIME_SCATTER_SHARE * length, matches["listed_rt"].to_numpy()
    course = np.full(len(errors), usual)
    if len(matches) >= MIN_SCATTER_MATCHES:
        medians, scatters = _course(errors)
        if (is_sure := scatters <= limit).any():
            course = np.interp(times, times[is_sure], medians[is_sure])
    if (scatter := robust_sd_of(errors - course)) > limit:
        return Offset()
    return Offset([("listed_rt", times, course)], scatter, usual)


def _course(errors: Floats) -> tuple[Floats, Floats]:
    return running_median(errors, max(MEDIAN_MATCHES, round(MEDIAN_SHARE * len(errors))))
