"""What ranks a spectrum's candidates before any MS1 evidence, and their mass errors."""

import polars as pl

from mzloom.chemistry.masses import CARBON_13, PROTON, sequence
from mzloom.search.sage import Tolerance
from mzloom.search.spectra import FragmentSpectra
from mzloom.stats.q_values import DECOYS, q_values

Y_WEIGHT = 2
"""A y ion counts double: a peptide that ends in K or R keeps its charge there."""
BOND_COST, MULTIPLY_CHARGED_BOND_COST = 2.1, 0.7
"""What the ions of one bond cost if none is seen: ln(1 + odds) each, with the weights above.
Without it, long peptides would win by their chance matches."""
CORRELATION_WEIGHT = 4
"""Gives the correlation about the spread that the other terms have among wrong matches."""
RIVALS = 4
"""The next best candidates, whose mean score is what chance gives in this spectrum."""
TYPICAL_FRAGMENT_MZ = 800
"""Where a tolerance in ppm is turned into one in Da."""
CONFIDENT_Q_VALUE = 0.02
"""For PSMs from which errors are measured. A few wrong ones do no harm to a median."""


def with_fragment_scores(
    candidates: pl.DataFrame, spectra: FragmentSpectra, fragment: Tolerance
) -> pl.DataFrame:
    """Adds `fragment_score` and its `excess` over chance, and sorts each spectrum's candidates.

    Sage's hyperscore counts matched peaks, many of which match by chance in ion-trap spectra.
    """
    reach = fragment.reach_da(TYPICAL_FRAGMENT_MZ)
    # Most true ions lie within half the tolerance, and only half of the chance matches do.
    quality = spectra.quality(candidates, (reach, reach / 2), fragment.offset_ppm)
    bonds = sequence(pl.col("peptidoform")).str.len_bytes() - 1
    cost = BOND_COST + MULTIPLY_CHARGED_BOND_COST * (pl.col("charge") > 2)
    score = pl.col("b_evidence") + Y_WEIGHT * pl.col("y_evidence") - cost * bonds
    score += pl.col("losses") + CORRELATION_WEIGHT * pl.col("correlation")
    # A crowded spectrum gives every candidate a high score.
    rivals = pl.col("fragment_score").clip(0).slice(1, RIVALS).sum().over("spectrum_row") / RIVALS
    return (
        candidates.hstack(quality)
        .with_columns(fragment_score=score.cast(pl.Float32))
        .sort("spectrum_row", -pl.col("fragment_score"), -pl.col("hyperscore"), "peptidoform")
        .with_columns(excess=pl.col("fragment_score") - rivals)
    )


def confident(candidates: pl.DataFrame) -> pl.DataFrame:
    """The targets that are their spectrum's first candidate, and pass by their fragments alone."""
    best = candidates.filter(pl.col("spectrum_row").is_first_distinct())
    passing = q_values(best, "excess", DECOYS) <= CONFIDENT_Q_VALUE
    return best.filter(passing, ~pl.col("decoy"))


def mass_shift() -> pl.Expr:
    """The precursor's neutral mass less the peptide's."""
    return (pl.col("precursor_mz") - PROTON) * pl.col("charge") - pl.col("mass")


def precursor_ppm() -> pl.Expr:
    """The precursor's error, whichever isotope was picked."""
    return 1e6 * (mass_shift() - CARBON_13 * pl.col("isotope_error").round()) / pl.col("mass")
