"""From PSMs to accepted shifts, before any spectrum is read."""

import math
from collections.abc import Callable, Mapping

import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.errors import listing
from mzloom.settings.shifts import Shifts
from mzloom.shifts.accept import accept
from mzloom.shifts.calibrate import calibrate
from mzloom.shifts.explain import Shift, candidates, name, relate
from mzloom.shifts.frequencies import enriched, frequencies
from mzloom.shifts.peaks import fit_peaks, peak_width

CLOSED_SEARCH_MAX_SHIFT_DA = 4.5
"""A closed search shows no larger shift, even if it allows isotope errors of up to 4."""
MIN_PSMS_TO_JUDGE_SEARCH = 20
"""Fewer PSMs of an open search could all be unmodified by chance."""
MIN_REFERENCE_PEPTIDES = 100
"""With fewer, the user is warned: every residue frequency is divided by the reference's."""
MIN_MODIFIED_REFERENCE_SHARE = 0.5
"""Of the largest shift's peptides. A shift that stands in for zero must be a major one."""

THIN_EVIDENCE = "The evidence is"
"""How the warnings start that turn the report's verdict red."""


@frozen
class Found:
    psms: pl.DataFrame
    calibration: pl.DataFrame
    width: float
    fits: pl.DataFrame
    shifts: list[Shift]
    reference: Shift | None
    frequencies: pl.DataFrame
    enriched: dict[float, list[str]]


def find(psms: pl.DataFrame, settings: Shifts, warn: Callable[[str], None]) -> Found:
    psms, calibration = calibrate(psms, settings)
    if settings.calibration != "off" and len(uncalibrated := calibration.filter(mode="off")):
        warn(
            f"The masses of these runs are not calibrated: {listing(uncalibrated['run'])}. "
            f"Calibration needs at least {settings.calibration_peptides} confidently identified "
            "unmodified peptides in a run."
        )
    width = peak_width(psms)
    fits = fit_peaks(psms, width, settings)
    zeros = fits.filter(pl.col("fault").is_null(), pl.col("shift").abs() <= settings.zero_window)
    if len(zeros):
        # Unmodified peptides are at zero by definition; what is left there is error.
        zero = zeros.sort("area")["shift"][-1]
        offset = 0.0 if settings.calibration == "off" else zero
        psms = psms.with_columns(pl.col("calibrated_shift") - offset)
        fits = fits.with_columns(pl.col("shift").replace(zero, offset) - offset)
    psms, fits = accept(psms, fits, settings)

    targets = psms.filter("passes", ~pl.col("decoy"))
    counts = targets.group_by("shift").agg(psms=pl.len(), peptides=pl.n_unique("sequence"))
    shifts = relate(fits.join(counts, on="shift"), settings.tolerance)
    reference = _reference(shifts, settings)
    low, high = settings.min_shift, settings.max_shift
    if low is not None or high is not None:
        in_range = pl.col("shift").is_between(
            -math.inf if low is None else low, math.inf if high is None else high
        )
        outside = pl.when(~in_range, pl.col("shift") != (reference.mass if reference else 0))
        fits = fits.with_columns(pl.coalesce("fault", outside.then(pl.lit("it is out of range"))))
        psms, fits = accept(psms, fits, settings)
        kept = fits.filter(pl.col("fault").is_null())
        shifts = relate(kept.join(counts, on="shift"), settings.tolerance)
        reference = next(
            (shift for shift in shifts if reference and shift.mass == reference.mass), None
        )
    psms = psms.with_columns(accepted=pl.col("passes") & ~pl.col("decoy"))

    table = schema.TABLES["shift_frequencies"].empty()
    if reference:
        table = frequencies(psms.filter("accepted"), reference.mass, settings)
    residues = dict(enriched(table, settings).iter_rows())
    for shift in shifts:
        shift.sites = residues.get(shift.mass, [])
    if uncertain := fits["fault"].str.contains("uncertain").sum():
        warn(
            f"{uncertain} small peaks of the mass-shift histogram were rejected only because their "
            "centre, width or height is too uncertain. The table shift_fits lists them."
        )
    for message in _quality_warnings(psms, reference, settings):
        warn(message)
    return Found(psms, calibration, width, fits, shifts, reference, table, residues)


def _reference(shifts: list[Shift], settings: Shifts) -> Shift | None:
    """The shift that frequencies are relative to.

    It is zero if that is common enough. Otherwise it is the major shift nearest to zero, which in
    a labelled sample is that of a single label.
    """
    most = max((shift.peptides for shift in shifts), default=0)
    large = [
        shift
        for shift in shifts
        if shift.peptides
        >= (MIN_MODIFIED_REFERENCE_SHARE if shift.mass else settings.reference_share) * most
    ]
    return min(large, key=lambda shift: abs(shift.mass), default=None)


def _quality_warnings(psms: pl.DataFrame, reference: Shift | None, settings: Shifts) -> list[str]:
    messages = []
    all_small = (psms["raw_shift"].abs() < CLOSED_SEARCH_MAX_SHIFT_DA).all()
    if len(psms) >= MIN_PSMS_TO_JUDGE_SEARCH and all_small:
        messages.append(
            "These results seem to be from a closed search, since no PSM has a mass shift of more "
            "than a few daltons. To find modifications, search with a precursor tolerance of "
            "hundreds of daltons."
        )
    if reference is None:
        messages.append(
            f"{THIN_EVIDENCE} too thin: no mass shift stands out from the background in "
            f"{len(psms):,} PSMs."
        )
    elif reference.peptides < MIN_REFERENCE_PEPTIDES:
        messages.append(
            f"{THIN_EVIDENCE} thin: the reference (normally the unmodified peptides) has only "
            f"{reference.peptides} peptides. Rare mass shifts may be missed, and the amino acid "
            "frequencies are imprecise."
        )
    looser = psms.filter("accepted", pl.col("fdr") > settings.fdr).select("shift", "fdr").unique()
    if named := [f"{shift:+.4f} at {fdr:.1%}" for shift, fdr in looser.sort("shift").iter_rows()]:
        messages.append(
            f"Some mass shifts were accepted at a higher false discovery rate (FDR), because few "
            f"of their PSMs pass {settings.fdr:.1%}: {listing(named)}."
        )
    if reference and reference.mass:
        messages.append(
            "Few peptides are unmodified, so amino acid frequencies are relative to the peptides "
            f"shifted by {reference.mass:+.4f} Da, and the other shifts include that mass. "
            "Search again with the recommended fixed modifications."
        )
    return messages


def shift_table(
    found: Found, fixed: Mapping[str, float], localizations: pl.DataFrame | None
) -> pl.DataFrame:
    sigmas = dict(found.fits.select("shift", "sigma").iter_rows())
    rated = found.psms.filter("accepted").drop_nulls("q_value")
    fdrs = dict(rated.select("shift", "fdr").unique().iter_rows())
    localized_counts = {}
    if localizations is not None:
        localized_counts = dict(localizations.group_by("shift").agg(pl.count("site")).iter_rows())
    rows = []
    for shift in found.shifts:
        entries = candidates(shift.mass, shift.tolerance, shift.carried.sites)
        rows.append({
            "shift": shift.mass,
            "sigma": sigmas[shift.mass],
            "error": shift.error,
            "psms": shift.psms,
            "peptides": shift.peptides,
            "fdr": fdrs.get(shift.mass),
            "name": name(shift, fixed, found.reference),
            "is_reference": shift is found.reference,
            "is_isotope": shift.parent is not None,
            "isotope_of": shift.parent and shift.parent.mass,
            "sum_of": [[first.mass, second.mass] for first, second in shift.sums],
            "unimod": [entry.name for entry in entries],
            "unimod_accessions": [entry.accession for entry in entries],
            "sites": shift.carried.sites,
            "enriched": found.enriched.get(shift.mass, []),
            "localized": localized_counts.get(shift.mass),
        })  # fmt: skip
    return pl.DataFrame(rows, schema.TABLES["shifts"].empty().schema).sort("shift")
