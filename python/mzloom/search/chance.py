"""How well a few spectra match by chance.

One decoy for each target cannot vouch for a handful of matches. A search of so few spectra is
cheap, so it is repeated many times with their precursors moved to other masses, where every match
is false.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.search.first_pass import MIN_CONFIDENT, FirstPass
from mzloom.search.index import Index
from mzloom.search.scores import with_fragment_scores
from mzloom.search.spectra import FragmentSpectra

MAX_SPECTRA = 200
"""With more, the repeats take longer than a whole search, and decoys mostly suffice."""
MASS_STEP = 1.000495
"""In Da. Peptides' masses cluster this far apart, so a moved precursor has as many candidates."""
STEPS = np.r_[-55:-5, 6:56]
"""Beyond any isotope error. With targets and decoys, a hundred repeats resolve a chance of 0.5%."""
USUAL_CHARGE = 2


def chance_scores(index: Index, spectra: FragmentSpectra, first: FirstPass) -> list[float] | None:
    """The best fragment score of each spectrum in each repeat, in ascending order. None for a run
    that is large enough for its decoys."""
    if len(first.confident) >= MIN_CONFIDENT or len(spectra.queries) > MAX_SPECTRA:
        return None
    charge = pl.col("precursor_charge").fill_null(USUAL_CHARGE)
    moved = spectra.queries.join(pl.DataFrame({"step": STEPS}), how="cross").with_columns(
        pl.col("precursor_mz") + MASS_STEP * pl.col("step") / charge,
        own_row="spectrum_row",
        spectrum_row=pl.int_range(pl.len(), dtype=pl.UInt32),
    )
    found = index.search(
        replace(spectra, queries=moved),
        moved,
        first.precursor,
        first.fragment,
        first.isotope_errors,
    )
    found = found.with_columns(repeat="spectrum_row", spectrum_row="own_row")
    best = with_fragment_scores(found, spectra, first.fragment).group_by("repeat")
    return best.agg(pl.max("fragment_score"))["fragment_score"].sort().to_list()


def expected_false(scores: NDArray[np.floating], chance: list[float]) -> NDArray[np.float64]:
    """The false targets that one search would give at or above each score, and at most 1."""
    above = len(chance) - np.searchsorted(chance, scores)
    return np.asarray(np.minimum((above + 1) / (2 * len(STEPS)), 1))
