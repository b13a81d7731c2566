"""One run's ions: which fit stands for each, and on what evidence."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from mzloom.engine.stage import store_interim
from mzloom.engine.stored import StoredTable
from mzloom.quantify.decoy_positions import is_decoy_position
from mzloom.quantify.extract import is_convincing
from mzloom.quantify.shared_peaks import without_second_spellings, without_shared_peaks
from mzloom.quantify.transfer_fdr import ErrorModel, rate_transfers
from mzloom.quantify.transfer_score import Weights, score
from mzloom.schema.keys import ION

PSM_LEAD_SIGMAS, PSM_TRAIL_SIGMAS = 1.5, 3.0
"""How far outside a peak's bounds a PSM still belongs to it. Strong ions are picked far down their
tails."""
DWARFING_RATIO = 4
"""A library fit this many times smaller than the PSM's peak is only a ripple on that one's tail."""
MOVED_RATIO, MOVED_DROP = 10, 1.6
"""A PSM's peak replaces the library's only if it is so many times larger, and the library's is this
much too small (in ln, so fivefold). Otherwise the peptide elutes twice."""
COELUTION_SIGMAS = 2
"""A peptide's charge states that are further apart than so many peak sigmas are different peaks."""
MIN_DECOYS_FOR_MEDIAN = 20
"""With fewer fitted decoy positions, their median score is itself chance."""
_FIT = [
    "mz",
    "apex",
    "rt_start",
    "rt_end",
    "fitted_sigma",
    "fitted_tail",
    "area",
    "area_error",
    "ppm",
    "truncated",
    "saturated",
]
_KEPT = [*ION, *_FIT, "decoy", "position", "evidence", "score", "q_value", "identified"]


@dataclass(frozen=True)
class RunIons:
    candidates: StoredTable
    """`rejected` is null for those that are accepted."""
    named: StoredTable
    """The ions that have a quantity or accepted PSMs."""
    n_identified: int
    n_transferred: int


def is_accepted() -> pl.Expr:
    return pl.col("rejected").is_null()


def store_ions(candidates: pl.DataFrame, psms: pl.DataFrame) -> RunIons:
    kept = candidates.filter(is_accepted())
    counts = psms.filter(~pl.col("decoy"), ~pl.col("listed")).group_by(ION).agg(n_psms=pl.len())
    named = kept.select(
        *ION,
        "truncated",
        identified=pl.col("evidence") == "msms",
        rt="apex",
        intensity_raw=pl.col("area").cast(pl.Float64),
    )
    named = named.join(counts, on=ION, how="full", coalesce=True, nulls_equal=True)
    return RunIons(
        store_interim(candidates, "candidates"),
        store_interim(named.sort(ION), "named"),
        len(kept.filter(evidence="msms")),
        len(kept.filter(evidence="transfer")),
    )


def choose_ions(
    psms: pl.DataFrame,
    psm_fits: pl.DataFrame,
    library_fits: pl.DataFrame,
    donated: pl.DataFrame,
    weights: Weights,
    errors: ErrorModel,
    transfer_fdr: float,
) -> pl.DataFrame:
    """All of a run's candidates; `rejected` is null for those that are accepted.

    `psms` are the accepted ones, `psm_fits` were fitted at their times and `library_fits` where the
    cohort expects each ion. `donated` lists the ions that may be transferred, with `decoy`.
    """
    support = library_fits.select("peptidoform", "donors", "confidence").unique()
    library_fits = library_fits.select(
        *ION,
        *_FIT,
        *("position", "n_positions", "donors", "confidence"),
        *("protein_change", "is_stand_in", "is_claimed"),
        score=score(library_fits, weights),
    )
    evidence = psms.select(*ION, "xic_peak", "decoy", "q_value", "listed", psm_rt="rt")
    at_psms = psm_fits.filter(is_convincing()).select(*ION, *_FIT, "xic_peak")
    at_psms = at_psms.join(evidence.drop(ION), on="xic_peak")
    covered = _covering(library_fits, evidence, at_psms)
    at_psms = _join(at_psms, covered.select(ION), "anti").with_columns(
        position=0, score=pl.lit(None, pl.Float64)
    )

    unclaimed = library_fits.filter(~pl.col("is_claimed"))
    candidates = _join(unclaimed, _join(donated, covered.select(ION), "anti"))
    candidates = candidates.with_columns(
        evidence=pl.lit("transfer"), identified=False, q_value=rate_transfers(candidates, errors)
    )
    passing = (pl.col("q_value") <= transfer_fdr) & ~is_decoy_position()

    # A spectrum away from the cohort's peak is a wrong one, or is of a second peak. Every run must
    # have the same peak, so the spectrum's counts only where the cohort's is missing.
    rivals = candidates.filter(passing, ~pl.col("is_stand_in"))
    at_psms = _join(at_psms, rivals.select(*ION, "protein_change", rival="area"), "left")
    at_psms = at_psms.filter(pl.col("rival").is_null() | _has_moved("area", "rival"))

    identified = pl.concat([_best(covered), _best(at_psms)], how="vertical_relaxed")
    candidates = _join(candidates, identified.select(ION), "anti").select(*_KEPT, "is_stand_in")
    ions = pl.concat([identified, candidates], how="diagonal_relaxed")
    reasons = {
        "decoy position": is_decoy_position(),
        "decoy peptide": pl.col("decoy"),
        "q-value": ~pl.col("identified") & ~passing,
        "its true peak is probably elsewhere": pl.col("is_stand_in"),
    }
    rejected = pl.coalesce(
        pl.when(condition).then(pl.lit(reason)) for reason, condition in reasons.items()
    )
    ions = _with_one_time(ions.with_columns(rejected=rejected)).drop("identified", "is_stand_in")
    return without_shared_peaks(without_second_spellings(ions, support)).sort(*ION, "position")


def _covering(fits: pl.DataFrame, psms: pl.DataFrame, at_psms: pl.DataFrame) -> pl.DataFrame:
    """The library's fits that have a PSM in them. They have the better priors, and are the very
    measure that transfers get."""

    def within_bounds(time: str, suffix: str = "") -> pl.Expr:
        sigma = pl.col(f"fitted_sigma{suffix}")
        return pl.col(time).is_between(
            pl.col(f"rt_start{suffix}") - PSM_LEAD_SIGMAS * sigma,
            pl.col(f"rt_end{suffix}") + PSM_TRAIL_SIGMAS * sigma,
        )

    sound = fits.filter(pl.col("score") >= _chance_score(fits), ~is_decoy_position())
    covered = _join(sound, psms).filter(within_bounds("psm_rt"))
    is_on_flank = pl.col("apex").is_between("rt_start_right", "rt_end_right")
    dwarfed = _join(covered, at_psms).filter(
        (is_on_flank & (pl.col("area_right") > DWARFING_RATIO * pl.col("area")))
        | _has_moved("area_right", "area")
    )
    return _join(covered, dwarfed.select(ION), "anti")


def _has_moved(psm_area: str, library_area: str) -> pl.Expr:
    is_larger = pl.col(psm_area) > MOVED_RATIO * pl.col(library_area)
    return is_larger & (pl.col("protein_change") < -MOVED_DROP)


def _with_one_time(ions: pl.DataFrame) -> pl.DataFrame:
    """A transfer must elute with its peptide's best founded charge state."""
    accepted = ions.filter(is_accepted()).sort(
        "identified", pl.when("identified").then("area").otherwise("score"), *ION, descending=True
    )
    leaders = accepted.unique("peptidoform", keep="first").select(
        "peptidoform", leader_apex="apex", leader_sigma="fitted_sigma"
    )
    reach = COELUTION_SIGMAS * pl.max_horizontal("fitted_sigma", "leader_sigma")
    is_apart = ~pl.col("identified") & ((pl.col("apex") - pl.col("leader_apex")).abs() > reach)
    reason = pl.when(is_apart).then(pl.lit("its other charge state is elsewhere"))
    both = ions.join(leaders, on="peptidoform", how="left", maintain_order="left")
    return both.with_columns(rejected=pl.coalesce("rejected", reason)).select(ions.columns)


def _chance_score(fits: pl.DataFrame) -> float:
    """The score that half of the decoy positions with any fit reach. A PSM's peak must beat it."""
    decoys = fits.filter(is_decoy_position())
    if len(decoys) < MIN_DECOYS_FOR_MEDIAN:
        return float("-inf")
    return float(decoys.select(pl.median("score")).item())


def _join(
    left: pl.DataFrame, right: pl.DataFrame, how: Literal["inner", "left", "anti"] = "inner"
) -> pl.DataFrame:
    return left.join(right, on=ION, how=how, nulls_equal=True, maintain_order="left")


def _best(fits: pl.DataFrame) -> pl.DataFrame:
    """Each ion's largest fit, with its best PSM's q-value."""
    # No spectrum has identified a listed peptide.
    evidence = pl.when(pl.col("listed").all().over(ION)).then(pl.lit("transfer"))
    fits = fits.with_columns(
        pl.col("q_value").min().over(ION),
        evidence=evidence.otherwise(pl.lit("msms")),
        identified=True,
    )
    return (
        fits.sort("area", "apex", "decoy", descending=[True, False, False])
        .unique(ION, keep="first")
        .select(_KEPT)
    )
