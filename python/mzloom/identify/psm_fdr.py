"""The q-value and the posterior error probability (PEP) of each PSM, from its search score.

PSMs are counted by rounded score, so any number of them needs little memory, and the counts of
several runs add up. Each kind of score is rated by itself.
"""

import numpy as np
import polars as pl

from mzloom.identify.psm_pep import MIN_PEP, posterior_errors
from mzloom.stats.q_values import USUAL_FDR, decoys_plus_one, lowest_fdr

SCORE_DIGITS = 5
"""Significant digits of a counted score: too fine to move a threshold noticeably."""
NEAR_ONE = 0.9
"""Above this, a probability's information is in its distance from 1, which is rounded instead."""
Z_TO_OVERRULE, Z_TO_CHOOSE = 4, 1
"""The rank-sum statistic that sets a score's direction, with and without one stated in the file."""
ASSUMED_PEP = 0.01
"""For a PSM without any error rate: its file is taken to be filtered at the usual 1%."""
PERCENTILE_WEIGHT = 1e-3
"""In log10 PEP: so small that the score's percentile only breaks ties."""
_KEY = ["score_name", "rounded"]
_TALLIES = ("targets", "decoys", "stated", "filtered")


def _with_key(psms: pl.LazyFrame) -> pl.LazyFrame:
    score = pl.col("score").clip(-1e300, 1e300)
    rounded = (
        pl.when(score.is_between(NEAR_ONE, 1))
        .then(1 - (1 - score).round_sig_figs(SCORE_DIGITS - 1))
        .otherwise(score.round_sig_figs(SCORE_DIGITS))
    )
    return psms.with_columns(pl.col("score_name").fill_null(""), rounded=rounded.fill_null(0) + 0.0)


def tally(psms: pl.DataFrame) -> pl.DataFrame:
    """The best hits of their spectra, counted by score. Tallies of several runs add up."""
    return (
        _with_key(psms.lazy().filter(rank=1))
        .group_by(_KEY)
        .agg(
            targets=(~pl.col("decoy")).sum().cast(pl.Int64),
            decoys=pl.sum("decoy").cast(pl.Int64),
            stated=pl.col("higher_is_better").cast(pl.Int64).replace(0, -1).sum(),
            stated_pep=pl.max("stated_pep"),
        )
        .with_columns(filtered=pl.col("targets") * (pl.sum("decoys").over("score_name") == 0))
        .collect(engine="in-memory")
    )


def add_tallies(tallies: list[pl.DataFrame]) -> pl.DataFrame:
    return (
        pl.concat(tallies, how="diagonal")
        .group_by(_KEY)
        .agg(pl.sum(*_TALLIES), pl.max("stated_pep"))
    )


def error_rates(counts: pl.DataFrame, level: float = USUAL_FDR) -> pl.DataFrame:
    """For each score of a tally: q-value, PEP and percentile. `level` is the FDR to be applied."""
    parts = counts.sort(_KEY).partition_by("score_name") or [counts]
    return pl.concat(_rates(part, level) for part in parts)


def _rates(counts: pl.DataFrame, level: float) -> pl.DataFrame:
    has_decoys = counts["decoys"].sum()
    if has_decoys and counts["filtered"].sum():
        # The targets of a run that has lost its decoys would dilute the other runs' error rates.
        counts = counts.with_columns(pl.col("targets") - pl.col("filtered"))
        counts = counts.filter(pl.col("targets") + pl.col("decoys") > 0)
    counts = counts.reverse() if _higher_is_better(counts) else counts
    total = pl.col("targets") + pl.col("decoys")
    if has_decoys:
        scores, targets, decoys = (counts[it].to_numpy() for it in ("rounded", "targets", "decoys"))
        peps = posterior_errors(scores, targets, decoys)
        counted = {"targets": targets, "decoys": decoys, "wrong": peps * targets}
        running = pl.DataFrame({name: values.cumsum() for name, values in counted.items()})
        rated = lowest_fdr(decoys_plus_one(level, pl.col("wrong")), pl.col("targets"))
        q_value, pep = pl.lit(running.select(rated).to_series()), pl.lit(peps)
    else:
        # The mean error probability of the accepted is an FDR too.
        q_value = ((pl.col("stated_pep") * total).cum_sum() / total.cum_sum()).cum_min(reverse=True)
        pep = pl.lit(None, pl.Float64)
    percentile = 1 - total.cum_sum() / total.sum()
    return counts.select(*_KEY, q_value=q_value, pep=pep, percentile=percentile).sort("rounded")


def _higher_is_better(ascending: pl.DataFrame) -> bool:
    """Judged by a rank-sum test of targets against decoys; if that is unclear, as the files say."""
    targets, decoys = (ascending[name].to_numpy().astype(float) for name in ("targets", "decoys"))
    n, m = targets.sum(), decoys.sum()
    above = (targets * (decoys.cumsum() - decoys / 2)).sum()
    z = (above - n * m / 2) / max(np.sqrt(n * m * (n + m + 1) / 12), 1e-9)
    stated = ascending["stated"].sum()
    return bool(z > 0 if abs(z) > (Z_TO_OVERRULE if stated else Z_TO_CHOOSE) else stated >= 0)


def rates_by_score(psms: pl.DataFrame, rates: pl.DataFrame) -> pl.DataFrame:
    """Row for row: the q_value, pep and percentile of the PSM's score."""
    keyed = _with_key(psms["score_name", "score"].lazy()).with_row_index("row").sort("rounded")
    # Lower ranks have scores of their own, and take the nearest one's rates.
    joined = keyed.join_asof(
        rates.lazy(), on="rounded", by="score_name", strategy="nearest", check_sortedness=False
    )
    return joined.sort("row").drop("row", "score", *_KEY).collect(engine="in-memory")


def with_error_rates(psms: pl.DataFrame, rates: pl.DataFrame) -> pl.DataFrame:
    """Adds q_value, pep and `confidence`, which ranks PSMs of any engine on one scale.

    What the search itself states comes first, since it may have seen PSMs that the file lacks.
    """
    # Where other PSMs of its file have a q-value, an empty cell is no reason to accept one.
    unrated = pl.when("states_q").then(1.0)
    # A q-value is no PEP, but it can rank the PSMs that have none.
    error = pl.coalesce("pep", "stated_q", ASSUMED_PEP)
    return (
        psms.hstack(rates_by_score(psms, rates))
        .lazy()
        .with_columns(
            q_value=pl.min_horizontal(pl.coalesce("stated_q", "q_value", unrated), "highest_q"),
            pep=pl.coalesce("stated_pep", "pep"),
        )
        .with_columns(
            confidence=-(error + MIN_PEP).log10()
            + PERCENTILE_WEIGHT * pl.col("percentile").fill_null(0)
        )
        .drop("percentile")
        .collect(engine="in-memory")
    )
