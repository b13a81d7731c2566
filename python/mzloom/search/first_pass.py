"""A quick search of some spectra with wide tolerances, which measures the real ones."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.search.index import Index
from mzloom.search.sage import GUESSED_CHARGES, Tolerance
from mzloom.search.scores import confident, mass_shift, precursor_ppm, with_fragment_scores
from mzloom.search.size import index_bytes
from mzloom.search.spectra import FragmentSpectra, psm_arrays
from mzloom.settings.search import Search
from mzloom.stats.robust import robust_sd_of

SAMPLED_SPECTRA, SAMPLED_SHARE = (750, 1500), 1 / 8
"""Spread over the run. A tenth of them identified is enough to measure an error. Each costs four
times as much as in the search itself, so a short run gives the fewer."""
MAX_FRAGMENT_MZ = 2000
"""Instruments seldom scan further."""
MIN_CONFIDENT = 10
"""Fewer PSMs measure nothing, and the wide tolerances stay."""
WIDE_PRECURSOR, WIDE_FRAGMENT = Tolerance(0, 50, "ppm"), Tolerance(0, 50, "ppm")
"""They take in a badly calibrated Orbitrap or time-of-flight instrument."""
TRAP_PRECURSOR, TRAP_FRAGMENT = Tolerance(0, 2.5, "Da"), Tolerance(0, 0.5, "Da")
"""An ion trap resolves whole masses only, and may pick a precursor's third isotope."""
TRAP_ADVANTAGE = 1.5
"""Ion-trap tolerances are taken if they identify half as many again, which chance does not."""
TRAP_TRIAL_STEP, TRAP_TRIAL_ADVANTAGE = 4, 1.2
"""They are slow, so they must first show a smaller gain on every fourth spectrum."""
FULL_WINDOW_SD = 0.4
"""Of a window's width. Errors that are spread evenly over it have a robust SD of 0.74."""
MAX_ISOTOPE_ERROR, MIN_ISOTOPE_SHARE = 3, 0.005
"""An instrument may pick a heavier isotope as the precursor. Rarer ones are not sought."""
PRECURSOR_SDS, FRAGMENT_SDS = 8, 6
"""Real errors have long tails. A precursor's error is scored later, so its window costs little."""
MIN_WIDTHS = {"ppm": 12.0, "Da": 0.02}
"""The confident PSMs are strong ones, and faint ions are measured less exactly."""
RECHARGED_SPECTRA = 150
"""The strongest unidentified ones, which are tried with other charges than they state."""
MIN_RECHARGED, RECHARGED_QUANTILE = 2, 0.25
"""Charges are doubted if 2 of those score above the weakest quarter of the confident PSMs, which
chance seldom does."""
LARGE_INDEX_BYTES = 6e9
"""A larger index may come in many parts, which are too slow to go through for each attempt."""
ROUGH_TOLERANCE = Tolerance(0, 150, "ppm")
"""For a single attempt. It takes in any offset that a resolving instrument is likely to have."""
CHOSEN_PROTEINS = 100
"""Those with the best matches. They give enough PSMs, and even their unspecific index is small."""


@frozen
class FirstPass:
    precursor: Tolerance
    fragment: Tolerance
    queries: pl.DataFrame
    confident: pl.DataFrame
    has_wrong_charges: bool = False

    @property
    def isotope_errors(self) -> tuple[int, int]:
        """The range that is worth searching, since each further isotope takes as long again."""
        if self.precursor.unit == "Da" or len(self.confident) * MIN_ISOTOPE_SHARE < 1:
            return _isotope_errors(self.precursor)
        picked = self.confident.select(
            pl.col("isotope_error").round().quantile(1 - MIN_ISOTOPE_SHARE, "lower")
        )
        return 0, int(picked.item())


def first_pass_index(index: Index, spectra: FragmentSpectra) -> Index:
    """The index itself, or the likeliest peptides of a large one, whatever the memory."""
    proteins, space = index.proteins, index.space
    if index.bytes <= LARGE_INDEX_BYTES:
        return index
    specific = replace(space, specificity="full")
    if space.specificity == "semi" and index_bytes(proteins, specific) <= LARGE_INDEX_BYTES:
        space = specific
    else:
        # Decoys choose their proteins too, or the targets that won by chance would have no rivals.
        best = rough_search(index, spectra).sort(-pl.col("excess"), "spectrum_row")
        names = best["proteins"].list.first().unique(maintain_order=True).head(CHOSEN_PROTEINS)
        chosen = proteins.filter(
            pl.any_horizontal(pl.col("accession", "reversed").is_in(names.implode()))
        )
        proteins = chosen if len(chosen) else proteins.head(CHOSEN_PROTEINS)
    index.make_room()
    return Index(proteins, space, index.room)


def rough_search(index: Index, spectra: FragmentSpectra) -> pl.DataFrame:
    """The candidates of some spectra, with tolerances that are guessed from the file alone."""
    has_charges = spectra.queries["precursor_charge"].count() > 0
    precursor = ROUGH_TOLERANCE if has_charges else TRAP_PRECURSOR
    fragment = ROUGH_TOLERANCE if spectra.core.resolved() else TRAP_FRAGMENT
    found = index.search(spectra, _sample(spectra), precursor, fragment)
    return with_fragment_scores(found, spectra, fragment)


def with_any_charge(queries: pl.DataFrame) -> pl.DataFrame:
    """Queries that try the usual charges beside the stated one."""
    unusual = queries.filter(~pl.col("precursor_charge").is_between(*GUESSED_CHARGES))
    return pl.concat([queries.with_columns(precursor_charge=None), unusual], how="vertical_relaxed")


def first_pass(index: Index, spectra: FragmentSpectra, settings: Search) -> FirstPass:
    queries, has_wrong_charges = _sample(spectra), False
    attempts = partial(_best_attempt, index, spectra, settings)
    seen = best = attempts(queries, WIDE_PRECURSOR, WIDE_FRAGMENT)
    if len(best.confident) < MIN_CONFIDENT:
        # An offset beyond the wide tolerances shows only within those of an ion trap.
        seen = _attempt(index, spectra, with_any_charge(queries), TRAP_PRECURSOR, TRAP_FRAGMENT)
        if has_wrong_charges := seen.confident["other_charge"].sum() >= MIN_CONFIDENT:
            queries = seen.queries
    if len(seen.confident) >= MIN_CONFIDENT:
        precursor = _centred(WIDE_PRECURSOR, _nearest_isotope_errors(seen))
        fragment = _centred(WIDE_FRAGMENT, _fragment_errors(spectra, seen, "ppm"))
        if has_wrong_charges or (precursor, fragment) != (WIDE_PRECURSOR, WIDE_FRAGMENT):
            best = attempts(queries, precursor, fragment)
    if len(best.confident) < MIN_CONFIDENT:
        return best

    if not settings.precursor_ppm and best.precursor.unit == "ppm":
        narrow = _narrowed(best.precursor, _precursor_errors(best), PRECURSOR_SDS)
        best = replace(best, precursor=narrow)
    if not settings.fragment_tolerance:
        errors = _fragment_errors(spectra, best, best.fragment.unit)
        best = replace(best, fragment=_narrowed(best.fragment, errors, FRAGMENT_SDS))
    return replace(
        best, has_wrong_charges=has_wrong_charges or _has_wrong_charges(index, spectra, best)
    )


def _sample(spectra: FragmentSpectra) -> pl.DataFrame:
    wanted = int(np.clip(SAMPLED_SHARE * (count := len(spectra.queries)), *SAMPLED_SPECTRA))
    return spectra.queries.gather_every(count // wanted + 1)


def _attempt(
    index: Index,
    spectra: FragmentSpectra,
    queries: pl.DataFrame,
    precursor: Tolerance,
    fragment: Tolerance,
) -> FirstPass:
    psms = index.search(spectra, queries, precursor, fragment, _isotope_errors(precursor))
    psms = confident(with_fragment_scores(psms, spectra, fragment))
    return FirstPass(precursor, fragment, queries, psms)


def _best_attempt(
    index: Index,
    spectra: FragmentSpectra,
    settings: Search,
    queries: pl.DataFrame,
    precursor: Tolerance,
    fragment: Tolerance,
) -> FirstPass:
    """With these wide tolerances in ppm, or with an ion trap's, where the user has set none."""
    precursors = [precursor, TRAP_PRECURSOR]
    attempt = partial(_attempt, index, spectra, queries)
    if settings.precursor_ppm:
        precursors = [Tolerance(0, settings.precursor_ppm, "ppm")]
    fragments = {"auto": [fragment, TRAP_FRAGMENT], "high": [fragment], "low": [TRAP_FRAGMENT]}[
        settings.fragments
    ]
    if settings.fragment_tolerance:
        fragments = [Tolerance(0, settings.fragment_tolerance, fragments[0].unit)]

    def is_better(wider: FirstPass, errors: pl.Series, tolerance: Tolerance) -> bool:
        """`errors` are those within the narrower `tolerance`."""
        gain = 1 if _fills(errors, tolerance) else TRAP_ADVANTAGE
        return len(wider.confident) >= max(gain * len(best.confident), MIN_CONFIDENT)

    def trap_may_gain(narrow: FirstPass) -> bool:
        if TRAP_ADVANTAGE * len(narrow.confident) >= len(queries):
            return False
        few = queries.gather_every(TRAP_TRIAL_STEP)
        known = len(narrow.confident.join(few, on="spectrum_row", how="semi"))
        if known < 2 * MIN_CONFIDENT:
            return True
        trial = _attempt(index, spectra, few, narrow.precursor, TRAP_FRAGMENT)
        return len(trial.confident) > TRAP_TRIAL_ADVANTAGE * known

    best = attempt(precursors[0], fragments[0])
    errors = _fragment_errors(spectra, best, best.fragment.unit)
    if len(fragments) > 1 and (_fills(errors, best.fragment) or trap_may_gain(best)):
        trap = attempt(precursors[0], fragments[1])
        is_unclear = len(best.confident) < MIN_CONFIDENT and not spectra.core.resolved()
        best = trap if is_better(trap, errors, best.fragment) or is_unclear else best
    errors = _precursor_errors(best)
    if len(precursors) > 1 and (len(errors) < MIN_CONFIDENT or _fills(errors, best.precursor)):
        trap = attempt(precursors[1], best.fragment)
        # Modifications add matches too, so most must lie outside the narrower window.
        best = trap if is_better(trap, errors, best.precursor) and _is_coarse(trap) else best
    return best


def _has_wrong_charges(index: Index, spectra: FragmentSpectra, first: FirstPass) -> bool:
    """Whether spectra that their stated charge does not explain are explained by another."""
    unexplained = first.queries.join(first.confident, on="spectrum_row", how="anti")
    strongest = unexplained.sort(-pl.col("summed"), "spectrum_row").head(RECHARGED_SPECTRA)
    charges = pl.DataFrame({"other": range(GUESSED_CHARGES[0], GUESSED_CHARGES[1] + 1)})
    queries = strongest.join(charges, how="cross").filter(
        pl.col("other") != pl.col("precursor_charge")
    )
    queries = queries.with_columns(precursor_charge="other")
    found = index.search(spectra, queries, first.precursor, first.fragment)
    sure = confident(with_fragment_scores(found, spectra, first.fragment))
    lowest = first.confident["excess"].quantile(RECHARGED_QUANTILE) or 0
    return len(sure.filter(pl.col("excess") >= lowest)) >= MIN_RECHARGED


def _isotope_errors(precursor: Tolerance) -> tuple[int, int]:
    return 0, MAX_ISOTOPE_ERROR if precursor.unit == "ppm" else 0


def _precursor_errors(first: FirstPass) -> pl.Series:
    return first.confident.select(precursor_ppm()).to_series()


def _nearest_isotope_errors(first: FirstPass) -> pl.Series:
    nearest = first.confident.with_columns(isotope_error=mass_shift())
    return nearest.select(precursor_ppm()).to_series()


def _fragment_errors(spectra: FragmentSpectra, first: FirstPass, unit: str) -> pl.Series:
    """Of the confident PSMs' ions, as far as they are within the tolerance of that search."""
    tolerance = first.fragment
    reach = tolerance.reach_da(MAX_FRAGMENT_MZ) + 1e-6 * abs(tolerance.offset_ppm) * MAX_FRAGMENT_MZ
    ions = spectra.core.matched_ions(psm_arrays(first.confident), reach)
    errors = {"Da": ions["peak_mz"] - ions["ion_mz"]}
    errors["ppm"] = 1e6 * errors["Da"] / ions["ion_mz"]
    is_within = np.abs(errors[tolerance.unit] - tolerance.centre) <= tolerance.width
    return pl.Series(errors[unit][is_within])


def _centred(wide: Tolerance, errors: pl.Series) -> Tolerance:
    """Moved to errors in ppm that agree closely, and lie near its edge or beyond."""
    centre, _ = _centre_and_sd(errors)
    if _fills(errors, wide) or abs(centre) < wide.width / 2:
        return wide
    return replace(wide, centre=round(centre, 1))


def _centre_and_sd(errors: pl.Series) -> tuple[float, float]:
    centre = float(np.median(values := errors.to_numpy()))
    return centre, robust_sd_of(values - centre)


def _fills(errors: pl.Series, tolerance: Tolerance) -> bool:
    """Whether the errors reach to the ends of the window, which then cuts off many more."""
    return len(errors) > 1 and _centre_and_sd(errors)[1] > FULL_WINDOW_SD * tolerance.width


def _is_coarse(first: FirstPass) -> bool:
    errors = _nearest_isotope_errors(first).to_numpy()
    return bool(np.median(np.abs(errors)) > WIDE_PRECURSOR.width)


def _narrowed(wide: Tolerance, errors: pl.Series, sds: float) -> Tolerance:
    centre, sd = _centre_and_sd(errors)
    width = min(max(sds * sd, MIN_WIDTHS[wide.unit]), wide.width)
    digits = 1 if wide.unit == "ppm" else 3
    return Tolerance(round(centre, digits), round(width, digits), wide.unit)
