"""The q-values of matches between runs (MBR).

Two kinds of error are counted, as in FlashLFQ's PIP-ECHO.

- The peak is another ion's. Decoy positions count these in each run.
- The donor was wrongly identified. Decoy peptides show how often, for donors of each confidence.
  They are few, so they are pooled over the runs.

Candidates are ranked by the sum of the two chances.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.quantify.decoy_positions import is_decoy_position
from mzloom.stats.logistic import MAX_LOG_ODDS, fit_logistic
from mzloom.stats.q_values import lowest_fdr, q_values

GOOD_PEAK_Q_VALUE = 0.05
"""Donors' errors are measured among the candidates whose peaks are within this."""
DONOR_BINS = 200
"""Of equal count, in which the share of decoy peptides is measured before it is made monotonic."""
POOLED_DECOYS = 3
"""The pooled rate of wrong donors counts as so many decoy peptides beside a run's own."""
MIN_SLOPE = 0.1
"""Of the log odds with the score. With few decoys the fit could otherwise reverse the ranks."""
MODEL_DECIMALS = 3
"""Rounding keeps the last bits of a sum from reordering candidates."""


@dataclass(frozen=True)
class ErrorModel:
    slope: float
    intercept: float
    """The log odds of a wrong peak are -(slope * score + intercept)."""
    evidence: list[float]
    donor_errors: list[float]
    """The chance of a wrong donor at each `donor_evidence`."""


def donor_evidence() -> pl.Expr:
    """Wrong identifications pile up with the runs, but each recurs in few of them."""
    return pl.col("confidence") + pl.col("donors").log(2)


def transfer_q_values(candidates: pl.DataFrame) -> pl.Series:
    """Row for row, from the columns score, position and n_positions. Several runs may be given.

    FDR = (1 + decoy positions) / positions an ion / targets.
    """
    counted = {"positions": is_decoy_position(), "targets": ~is_decoy_position()}
    return q_values(candidates, "score", (1 + pl.col("positions")) / _per_ion(candidates), counted)


def _per_ion(candidates: pl.DataFrame) -> int:
    return max(candidates.select(pl.max("n_positions")).item() or 1, 1)


def learn_errors(candidates: pl.DataFrame) -> ErrorModel:
    """From the scored candidates of some runs."""
    candidates = candidates.with_columns(peak_q=transfer_q_values(candidates))
    upper = candidates.filter(pl.col("peak_q") <= GOOD_PEAK_Q_VALUE)
    is_target = upper.select(~is_decoy_position()).to_series().to_numpy()
    slope, intercept = fit_logistic(upper.select("score").to_numpy(), is_target, np.ones(1))
    good = candidates.filter(~is_decoy_position(), pl.col("peak_q") <= GOOD_PEAK_Q_VALUE)
    donors = good.select("decoy", evidence=donor_evidence())
    return ErrorModel(
        round(max(slope, MIN_SLOPE), MODEL_DECIMALS),
        round(intercept + np.log(_per_ion(candidates)), MODEL_DECIMALS),
        *_donor_errors(donors),
    )


def _donor_errors(donors: pl.DataFrame) -> tuple[list[float], list[float]]:
    """Decoy peptides over targets, falling with the evidence."""
    from scipy.optimize import isotonic_regression  # Slow to import.

    if not donors["decoy"].any():
        return [0.0], [0.0]
    bins = (pl.col("evidence").rank("min").cast(pl.Int64) * DONOR_BINS // pl.len()).alias("bin")
    counts = (
        donors.group_by(bins).agg(pl.median("evidence"), pl.mean("decoy"), pl.len()).sort("bin")
    )
    found, sizes = counts["decoy"].to_numpy(), counts["len"].to_numpy()
    shares = isotonic_regression(found, weights=sizes, increasing=False).x
    return counts["evidence"].to_list(), (shares / np.maximum(1 - shares, shares)).round(6).tolist()


def rate_transfers(candidates: pl.DataFrame, model: ErrorModel) -> pl.Series:
    """One run's q-values, row for row.

    FDR = ((1 + decoy positions) / positions an ion + expected wrong donors) / targets.
    """
    evidence = candidates.select(donor_evidence()).to_series().to_numpy()
    log_odds = model.slope * candidates["score"].to_numpy() + model.intercept
    donor_error: NDArray[np.float64] = np.interp(evidence, model.evidence, model.donor_errors)
    rows = candidates.with_columns(
        peak_q=transfer_q_values(candidates),
        donor_error=donor_error,
        risk=np.exp(-log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)) + donor_error,
    ).with_row_index("row")
    is_target = ~is_decoy_position() & ~pl.col("decoy")
    is_wrong_peak = is_decoy_position() & ~pl.col("decoy")

    # Where the true peptides are absent, as in a blank, wrong donors make up more of the rest.
    good = rows.filter(~is_decoy_position(), pl.col("peak_q") <= GOOD_PEAK_Q_VALUE)
    expected = good.filter(~pl.col("decoy"))["donor_error"].to_numpy().sum()
    scale = (good["decoy"].sum() + POOLED_DECOYS) / (expected + POOLED_DECOYS)

    false = (1 + is_wrong_peak.cum_sum()) / _per_ion(candidates)
    false += scale * (pl.col("donor_error") * is_target).cum_sum()
    rated = rows.sort("risk", "row").with_columns(q_value=lowest_fdr(false, is_target.cum_sum()))
    return rated.sort("row")["q_value"]
