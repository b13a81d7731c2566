"""Whether two peak clusters can be of one compound, whatever their masses.

Their raw chromatograms must have the same shape, and their intensities must go together across the
runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.align.mz_shift import MzShift
from mzloom.align.warp import Knots, moved
from mzloom.detect.run import channel_index
from mzloom.detect.stages import RunSignal

MAX_APEX_DISTANCE = 0.5
"""In peak widths. Beyond it, no two traces would correlate enough."""
SAME_APEX_WIDTHS = 0.2
"""Where no trace is read, apexes this close stand for it. Such traces would correlate enough."""
CLEAR_CORRELATION, NOISE_ALLOWANCE, LEAST_CORRELATION = 0.92, 1.6, 0.55
"""Two traces must reach the first, less the second over the weaker one's signal-to-noise ratio, and
always the third. Two clean peaks a quarter of their width apart correlate at about 0.9."""
MIN_RUNS = 5
"""With fewer runs in common, a correlation across them says nothing."""
MIN_RUN_CORRELATION, STEADY_RATIO_SD = 0.5, 0.25
"""Across the runs, two ions must correlate, or else keep their log ratio within this. Replicates do
only the second, and a dimer only the first."""
RATIO_NOISE = 2.0
"""Over the weaker ion's signal-to-noise ratio, this is the scatter that noise adds to the ratio."""
WIDER_REACH = 1.0
"""In typical peak widths, on each side of the apex. A faint peak's bounds hold only its flat top,
which has no shape to compare. An isomer may lie so far out, so the better of the two counts."""
PAIRS_AT_ONCE = 20_000
Judge = Callable[[pl.DataFrame], pl.DataFrame]
"""`behave_alike`, given only the pairs."""


class AcrossRuns(NamedTuple):
    """Of pairs of clusters, in the runs that have both."""

    shared: NDArray[np.float64]
    ratio: NDArray[np.float64]
    """The mean log ratio, other over own."""
    ratio_sd: NDArray[np.float64]
    correlation: NDArray[np.float64]


@frozen
class TracedRun:
    signal: RunSignal
    knots: Knots
    mz_shift: MzShift


def behave_alike(
    pairs: pl.DataFrame, clusters: pl.DataFrame, logs: NDArray[np.float32], runs: list[TracedRun]
) -> pl.DataFrame:
    """Those of the distinct `row` and `other_row` that do. They have the ratio and ratio_sd
    of `AcrossRuns`, whether that ratio `is_steady`, the correlation of their `shape`, and the
    weaker one's `clarity`."""
    pairs = pairs.select("row", "other_row").unique().sort("row", "other_row")
    own, other = (clusters[pairs[side]] for side in ("row", "other_row"))
    clarity = np.minimum(own["signal_to_noise"].to_numpy(), other["signal_to_noise"].to_numpy())
    clarity = np.maximum(clarity, 1)
    needed = np.maximum(CLEAR_CORRELATION - NOISE_ALLOWANCE / clarity, LEAST_CORRELATION)
    shared, ratio, ratio_sd, correlation = across_runs(logs, pairs["row"], pairs["other_row"])
    is_steady = ratio_sd <= np.hypot(STEADY_RATIO_SD, RATIO_NOISE / clarity)
    go_together = (shared < MIN_RUNS) | is_steady | (correlation >= MIN_RUN_CORRELATION)
    width = float(np.median([run.signal.fwhm_rt for run in runs]))
    shapes = _best_coelution(own, other, runs, WIDER_REACH * width)
    # A compound of a few samples may be in none of the runs whose traces are read.
    share_apex = (own["rt"] - other["rt"]).abs().to_numpy() <= SAME_APEX_WIDTHS * width
    untraced = np.where(shared >= MIN_RUNS, correlation >= needed, share_apex)
    coelute = np.where(np.isnan(shapes), untraced, shapes >= needed)
    pairs = pairs.with_columns(
        ratio=ratio, ratio_sd=ratio_sd, is_steady=is_steady, shape=shapes, clarity=clarity
    )
    return pairs.filter(coelute & go_together & (shared > 0))


def across_runs(logs: NDArray[np.float32], rows: pl.Series, other_rows: pl.Series) -> AcrossRuns:
    own, other = rows.to_numpy(), other_rows.to_numpy()
    starts = range(0, len(own) + 1, PAIRS_AT_ONCE)
    parts = [
        _figures(logs[own[at:][:PAIRS_AT_ONCE]], logs[other[at:][:PAIRS_AT_ONCE]]) for at in starts
    ]
    return AcrossRuns(*np.concatenate(parts, axis=1))


def _figures(own: NDArray[np.float32], other: NDArray[np.float32]) -> NDArray[np.float64]:
    both = ~np.isnan(own + other)
    count = both.sum(axis=1)

    def mean(values: NDArray[np.floating]) -> NDArray[np.float64]:
        return np.asarray(np.where(both, values, 0).sum(axis=1, dtype=float) / np.maximum(count, 1))

    x, y = own - mean(own)[:, None], other - mean(other)[:, None]
    correlation = mean(x * y) / np.maximum(np.sqrt(mean(x * x) * mean(y * y)), np.finfo(float).tiny)
    return np.array([count, mean(other - own), np.sqrt(mean((x - y) ** 2)), correlation])


def _best_coelution(
    own: pl.DataFrame, other: pl.DataFrame, runs: list[TracedRun], reach: float
) -> NDArray[np.float64]:
    """Within the peaks' bounds, or out to `reach` where they are narrower than that."""
    extents = pl.col("lead", "trail")
    narrow = np.flatnonzero(
        np.hstack([side.select(extents < reach).to_numpy() for side in (own, other)]).any(axis=1)
    )
    sides = [
        pl.concat([side, side[narrow].with_columns(extents.clip(reach))]) for side in (own, other)
    ]
    shapes, wider = np.split(_coelution(sides[0], sides[1], runs), [len(own)])
    shapes[narrow] = np.fmax(shapes[narrow], wider)
    return shapes


def _coelution(
    own: pl.DataFrame, other: pl.DataFrame, runs: list[TracedRun]
) -> NDArray[np.float64]:
    """The correlation of their traces, mostly from the runs where they are highest; NaN if none."""
    # The weaker peak's bounds, since the stronger one's would mostly add its baseline.
    is_weaker = pl.lit(own["signal_to_noise"] < other["signal_to_noise"])

    def bound(time: pl.Expr) -> pl.Series:
        own_time, other_time = (table.select(time).to_series() for table in (own, other))
        return pl.select(pl.when(is_weaker).then(own_time).otherwise(other_time)).to_series()

    start, end = bound(pl.col("rt") - pl.col("lead")), bound(pl.col("rt") + pl.col("trail"))
    sums, weights = np.zeros(len(own)), np.zeros(len(own))
    for run in runs if len(own) else ():
        centroids, (recorded, aligned) = run.signal.centroids(), run.knots
        factor = run.mz_shift.factor(moved(own["rt"], aligned, recorded))
        ion = {"map": channel_index(centroids), "mz": pl.col("mz") * factor}
        asked = (
            own.with_columns(**ion)
            .select(*ion)
            .hstack(other.with_columns(**ion).select(pl.col(*ion).name.prefix("other_")))
        )
        asked = asked.with_columns(
            start=moved(start, aligned, recorded), end=moved(end, aligned, recorded)
        )
        found = centroids.coelution(pool(), columns(asked))
        weight = found["height"].astype(float) ** 2
        sums, weights = sums + weight * found["correlation"], weights + weight
    return np.where(weights > 0, sums / np.where(weights > 0, weights, 1), np.nan)
