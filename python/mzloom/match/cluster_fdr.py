"""Each cluster's q-value: how many clusters like it noise alone would make.

A cluster can show in two ways that it is real, and each way has its decoys.

- One run has a clear peak. The decoys are the peaks of runs with shuffled scans.
- Several runs have a peak at one aligned time, however faint. The decoys are the clusters of runs
  that were shifted in time against each other.

From three runs on, clear and faint clusters are rated apart, and so are those that recurrence does
not confirm. Counted with the clear ones, the others could all be noise and still pass. A background
that wanders also makes faint peaks, which shuffling does not imitate. So a faint peak that no other
run confirms then counts as noise.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.match.metamatch import CLEAR_SIGNAL_TO_NOISE
from mzloom.stats.q_values import decoy_tail, lowest_fdr

LEAST_SIGNAL_TO_NOISE = 2.0
"""No candidate peak has less."""
LOG_SIGNAL_TO_NOISE_SCALE = 0.4
SUPPORT_SCALE = 2.0
"""Decoys become e times rarer over this distance in their score, or faster, on real runs."""
CONFIRMED_Q_VALUE = 0.02
"""By recurrence. It is the default `match.fdr`, so that no q-value depends on that setting."""
MIN_CONFIRMING_RUNS = 3
"""With two runs, either may simply be the fainter one, so a peak needs no confirming."""
SUPPORT_STEPS = 10
"""In each unit of support by which decoys are counted: fine next to its scale."""


def tally_support(decoys: pl.DataFrame) -> pl.DataFrame:
    """Decoy clusters counted by `is_clear` and by their support, which is rounded up to keep the
    table small."""
    rounded = (pl.col("support") * SUPPORT_STEPS).ceil() / SUPPORT_STEPS
    is_clear = pl.col("signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE
    return (
        decoys.group_by(rounded, is_clear=is_clear).agg(count=pl.len()).sort("support", "is_clear")
    )


def cluster_q_values(
    clusters: pl.DataFrame, decoy_peaks: pl.DataFrame, decoy_clusters: pl.DataFrame, run_count: int
) -> pl.Series:
    """`clusters` has signal_to_noise and support. `decoy_peaks` has signal_to_noise, count and
    weight for all the runs, and `decoy_clusters` is from `tally_support`."""
    support, clarity = (clusters[name].to_numpy() for name in ("support", "signal_to_noise"))
    q_values, is_clear = np.ones(len(clusters)), clarity >= CLEAR_SIGNAL_TO_NOISE
    can_confirm = run_count >= MIN_CONFIRMING_RUNS
    for kinds in ([False], [True]) if can_confirm else ([False, True],):
        recurs = (support > 0) & np.isin(is_clear, kinds)
        decoys = decoy_clusters.filter(pl.col("is_clear").is_in(kinds))
        decoys = decoys.select("count", score="support", weight="count")
        q_values[recurs] = _q_values(
            support[recurs], _decoys_above(support[recurs], decoys, SUPPORT_SCALE)
        )

    is_open = (q_values > CONFIRMED_Q_VALUE) | (not can_confirm)
    log_ratio = (pl.col("signal_to_noise") / LEAST_SIGNAL_TO_NOISE).log().alias("score")
    scores = clusters.filter(is_open).select(log_ratio).to_series().to_numpy()
    false = _decoys_above(
        scores, decoy_peaks.select(log_ratio, "count", "weight"), LOG_SIGNAL_TO_NOISE_SCALE
    )
    if can_confirm:
        faint = np.sort(scores[~is_clear[is_open]])
        false = np.maximum(false, len(faint) - np.searchsorted(faint, scores))
    q_values[is_open] = np.minimum(q_values[is_open], _q_values(scores, false))
    return pl.Series("q_value", q_values)


def _q_values(scores: NDArray[np.floating], false: NDArray[np.float64]) -> NDArray[np.float64]:
    """`false` are the false clusters with at least each score."""
    ranked = (
        pl.DataFrame({"score": scores, "false": false})
        .with_row_index()
        .sort("score", descending=True)
    )
    q_value = lowest_fdr(pl.col("false"), pl.int_range(1, pl.len() + 1))
    return ranked.select("index", q_value=q_value).sort("index")["q_value"].to_numpy()


def _decoys_above(
    scores: NDArray[np.floating], decoys: pl.DataFrame, scale: float
) -> NDArray[np.float64]:
    """The summed weight of the decoys with at least each score, plus a correction of one decoy.

    Above the best decoy, the correction falls as the decoys' tail does. With a whole decoy at every
    score, no small result could pass.
    """
    decoys = decoys.sort("score", "weight")
    known, weights = decoys["score"].to_numpy(), decoys["weight"].cast(pl.Float64).to_numpy()
    above = np.append(weights[::-1].cumsum()[::-1], 0)
    best, weight = (known[-1], above[0] / decoys["count"].sum()) if len(decoys) else (0, 1)
    unseen = weight * decoy_tail(scores, best, scale)
    expected: NDArray[np.float64] = above[np.searchsorted(known, scores)] + unseen
    return expected
