"""The q-values of PSMs and of peptidoforms over the whole experiment. No threshold applies yet."""

from collections.abc import Iterable

import polars as pl

from mzloom._frames import batches, reduce_in_batches
from mzloom._frozen import frozen
from mzloom.engine.stage import stage, store_interim, warn
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError
from mzloom.identify.experiment_fdr import add_wrong, tally_wrong, with_q_values, with_wrong_psms
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.psm_fdr import add_tallies, error_rates, rates_by_score, with_error_rates

LISTED_SCORE = "MS1"
"""The score_name of the rows that stand for the peaks of listed peptides."""


@frozen
class ErrorRates:
    scores: StoredTable
    """The q-value and the PEP of each search score."""
    peptides: StoredTable
    """Each peptidoform with the figures of its best PSM, its proteins, and its q-value."""
    has_decoys: bool

    def rated(self, psms: pl.DataFrame) -> pl.DataFrame:
        """A run's PSMs with their q-values, and their peptidoforms' q-values and `lowest_limit`."""
        psms = with_error_rates(psms, self.scores.shared())
        peptides = (
            self.peptides.shared()
            .select("peptidoform", "decoy", "lowest_limit", peptide_q_value="q_value")
            .filter(pl.col("peptidoform").is_in(psms["peptidoform"].implode()))
        )
        return psms.join(peptides, on=["peptidoform", "decoy"], how="left", maintain_order="left")


@stage("Estimating error rates", is_kept=False)
def estimate_error_rates(
    runs: dict[str, IdentifiedRun],
    psm_fdr: float,
    peptide_fdr: float,
    assume_filtered: bool = False,
) -> ErrorRates:
    counts = reduce_in_batches(
        (run.tally.read() for run in runs.values()), lambda tallies: add_tallies([tallies])
    )
    scores = error_rates(counts, psm_fdr)
    peptides = rate_peptides((run.psms.read() for run in runs.values()), scores, peptide_fdr)
    if (doubtful := peptides["maybe_unfiltered"].sum()) and psm_fdr < 1 and not assume_filtered:
        raise InputError(
            f"{doubtful:,} PSMs of the search results have a score, but no decoys, q-values or "
            "posterior error probabilities, so most of them could be false. Give the results with "
            "their decoys, and set identify.decoy_tag if the tag is unusual. If you have filtered "
            "them yourself, add --set identify.assume_filtered=true."
        )
    if without_pep := peptides["without_pep"].sum():
        unrated = peptides["without_q_value"].sum()
        warn(
            f"{without_pep:,} PSMs have neither decoys nor posterior error probabilities (PEPs), "
            "so the FDR of their peptides and proteins is unknown. Those are all reported, without "
            "a q-value, and more of them may be false than of the PSMs. "
            + (
                f"{unrated:,} of the PSMs have no q-value either, and are all accepted. Make sure "
                "that they are filtered, or set identify.decoy_tag."
                if unrated
                else "If you can, give the search results with their decoys."
            )
        )
    without_score = counts.filter(pl.col("decoys") > 0, score_name="")
    if unscored := int(without_score["targets"].sum()) + int(without_score["decoys"].sum()):
        warn(
            f"{unscored:,} PSMs have no score to be ranked by. In a plain table, name the score's "
            "column score."
        )
    has_decoys = bool(counts["decoys"].sum())
    return ErrorRates(
        store_interim(scores, "scores"), store_interim(peptides, "peptides"), has_decoys
    )


def rate_peptides(runs: Iterable[pl.DataFrame], scores: pl.DataFrame, level: float) -> pl.DataFrame:
    """One row a peptidoform, from each run's PSMs. Those without a PEP are no evidence for it."""
    best: list[pl.DataFrame] = []
    wrong: list[pl.DataFrame] = []
    for batch in batches(_best_hits(psms) for psms in runs):
        hits = pl.concat(batch)
        has_pep = pl.col("pep").is_not_null()
        searched = pl.col("score_name").ne_missing(LISTED_SCORE)
        psms = with_error_rates(hits, scores).select(
            "peptidoform",
            "decoy",
            "pep",
            "proteins",
            "has_decoys",
            psm_q_value=pl.when(searched).then("q_value"),
            confidence=pl.when(has_pep).then("confidence"),
            without_pep=(~has_pep & searched).cast(pl.Int64),
            without_q_value=(~has_pep & pl.col("q_value").is_null()).cast(pl.Int64),
            is_doubtful=searched & ~pl.col("is_filtered"),
        )
        psms = psms.with_columns(maybe_unfiltered=pl.col("without_q_value") * pl.col("is_doubtful"))
        # A run's own decoys count its errors best. Other runs' may have fewer than it has.
        by_decoys = rates_by_score(hits, scores)["pep"]
        pep = pl.when("has_decoys").then(by_decoys).otherwise(pl.max_horizontal(by_decoys, "pep"))
        tally = tally_wrong(psms.with_columns(pep=pep))
        wrong = [add_wrong(pl.concat([*wrong, tally]))]
        best = [
            pl.concat([*best, psms], how="diagonal")
            .group_by("peptidoform", "decoy")
            .agg(
                pl.max("confidence"),
                pl.min("pep", "psm_q_value"),
                pl.any("has_decoys"),
                pl.sum("without_pep", "without_q_value", "maybe_unfiltered"),
                pl.col("proteins").explode().drop_nulls().unique().sort(),
            )
        ]
    peptides = with_wrong_psms(best[0].sort("peptidoform", "decoy"), wrong[0])
    return with_q_values(peptides, "confidence", level).with_columns(lowest_limit=_lowest_limit())


def _lowest_limit() -> pl.Expr:
    """The strictest identify.peptide_fdr that keeps a peptidoform. With decoys it is the q-value.

    Without them, an estimate from PEPs does not overrule its best PSM's q-value. Some engines' PEPs
    are so cautious that nothing would be left of results that they have filtered by decoys.
    """
    both = ("q_value", "psm_q_value")
    return pl.when(pl.col("decoy").any()).then(pl.coalesce(both)).otherwise(pl.min_horizontal(both))


def _best_hits(run: pl.DataFrame) -> pl.DataFrame:
    return run.filter(rank=1).with_columns(has_decoys=pl.col("decoy").any().over("score_name"))
