"""Each PSM's spectrum in its run, which gives its time.

Result files point to spectra by identifier, scan number, position or time, and often not as they
claim. Every lookup is tried, and the one under which most precursors agree is taken for the file.
"""

from collections.abc import Callable, Iterator

import polars as pl

from mzloom._frames import take
from mzloom.chemistry.labels import NO_LABELS, Labels
from mzloom.chemistry.masses import PROTON, mz, with_compositions
from mzloom.errors import InputError

# Finding the spectra.
PRECURSOR_TOLERANCE_TH = 2.6
"""Allows for a wide isolation window, or a precursor picked on a heavier isotope."""
MAX_CHARGE = 60
"""Beyond any peptide's. It keeps a nonsensical charge within the 8 bits that store it."""
CONCLUSIVE_AGREEMENT = 0.99
"""Once this share of the PSMs agree with their precursors, no other lookup can do much better."""
MIN_AGREEMENT = 0.5
"""A lookup needs more than this share of its spectra to agree; a wrong one does so by chance."""
TIME_TOLERANCE_SECONDS = 1.0
"""For a lookup by time, which result files often round."""
MIN_SHARE_SEEN_IN_MS1 = 0.3
"""Of the PSMs, at their stated times. It is low because faint peptides have no detected peak."""
_TIME_FACTORS = (1, 60, 1 / 60)
"""A stated time is right, or is in minutes taken for seconds, or in seconds taken for minutes."""

# Checking masses.
MASS_TOLERANCE_DA = 0.1
"""Between stated and calculated mass: above rounding, and far below a missing modification."""
AVERAGE_MASS_EXCESS = (3e-4, 9e-4)
"""A peptide's average mass exceeds its monoisotopic mass by a fraction of about 6e-4."""
MIN_PSMS_FOR_LABEL_CHECK = 10
"""Fewer heavy PSMs could miss their label's mass through wrong identifications alone."""
WRONG_LABEL_ERROR_DA = (1.5, 6.5)
"""A median error in this range is more than an isotope error, and fits another SILAC label."""

# Fixed modifications of cysteine that the results leave out.
CARBAMIDOMETHYL_DA = 57.02
"""The usual reagent. It is only compared within whole daltons, so two decimals serve."""
_CYSTEINE_REAGENTS = (4, 39, 108, 24, 6)
"""Unimod's carbamidomethyl, methylthio, N-ethylmaleimide, propionamide and carboxymethyl."""
ISOTOPE_ERROR_RANGE = (-1, 3)
"""The whole daltons by which a precursor may miss its peptide and still fit."""
MAX_FRACTIONAL_ERROR_DA = 0.08
"""What may remain beyond those whole daltons; about 50 ppm of a peptide of 1,500 Da."""
MIN_FITTING_SHARE = 0.5
"""If this share of the peptides with a bare cysteine fit as written, no reagent is missing."""

_OMITTED_REAGENT_MASS = CARBAMIDOMETHYL_DA * pl.col("peptidoform").str.count_matches("C")
UNKNOWN_RESIDUE = "a residue has no definite mass"
_HEADER = (
    "index",
    "spectrum",
    "rt",
    "polarity",
    "faims_cv",
    "precursor_mz",
    "precursor_charge",
    "total_ion_current",
)


def locate(
    psms: pl.DataFrame,
    headers: pl.DataFrame,
    seen_in_ms1: Callable[[pl.DataFrame], float],
    place: str,
    labels: Labels = NO_LABELS,
) -> pl.DataFrame:
    """One file's PSMs of one run, with `rt`, `mass`, `mz` and channel, or else a `fault`.

    `seen_in_ms1` gives the share of some PSMs that have a peak; it judges times that have no
    spectrum to confirm them.
    """
    psms = _with_heavier_forms(_with_mass(psms), labels)
    fragments = headers.filter(pl.col("ms_level") > 1).select(pl.col(*_HEADER).name.prefix("ms2_"))
    expected = pl.coalesce("precursor_mz", pl.col("mass") / pl.col("charge") + PROTON)
    implied_charge = (
        (pl.col("mass") / (pl.col("ms2_precursor_mz") - PROTON)).round().clip(1, MAX_CHARGE)
    )
    charge = pl.coalesce("charge", implied_charge)
    expected = pl.coalesce(expected, pl.col("mass") / implied_charge + PROTON)
    excess = pl.col("ms2_precursor_mz") - expected
    # The results may have left out the usual reagent on cysteine.
    reagent = _OMITTED_REAGENT_MASS / charge
    # MaxQuant leaves out labels too.
    label = pl.col("label_mass") / charge
    nearest = pl.min_horizontal(_distance(excess, reagent), _distance(excess - label, reagent))
    agrees = (nearest < PRECURSOR_TOLERANCE_TH).sum()
    needed = psms["precursor_mz", "mass", "charge", "peptidoform", "label_mass"]
    best, most = None, 0
    for rows in spectrum_lookups(psms, fragments):
        count = (
            needed.hstack(take(fragments.select("ms2_precursor_mz"), rows)).select(agrees).item()
        )
        if count > most:
            best, most = rows, count
        if most >= CONCLUSIVE_AGREEMENT * len(psms):
            break
    # Spectra that the read settings cut away cannot agree, so only those found are counted.
    if best is not None and most > MIN_AGREEMENT * max(1, best.count()):
        located = psms.hstack(take(fragments, best))
        located = _as_light_or_heavy(located, pl.col("ms2_precursor_mz"), charge, place)
        located = located.with_columns(
            spectrum="ms2_spectrum",
            rt="ms2_rt",
            polarity="ms2_polarity",
            faims_cv="ms2_faims_cv",
            total_ion_current="ms2_total_ion_current",
            charge=pl.coalesce(charge, pl.col("ms2_precursor_charge").abs()).cast(pl.Int8),
            precursor_mz="ms2_precursor_mz",
        )
        return _checked(located.drop("^ms2_.*$"), headers)
    psms = _as_light_or_heavy(psms, pl.col("precursor_mz"), pl.col("charge"), place)
    return _by_stated_time(psms, headers, seen_in_ms1, place)


def _with_heavier_forms(psms: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    """Each light form's heavy `partner` and `medium` one, which are the same with two channels,
    and the masses that they add."""
    if not labels:
        return psms.with_columns(label_mass=pl.lit(None, pl.Float64))
    light = labels.forms(psms["peptidoform"]).filter(label="light")["peptidoform"]
    heavier = (
        labels.added_mass(light)
        .sort("label_mass")
        .group_by("peptidoform")
        .agg(
            pl.last("partner", "label_mass"),
            medium=pl.first("partner"),
            medium_mass=pl.first("label_mass"),
        )
    )
    return psms.join(heavier, on="peptidoform", how="left", maintain_order="left")


def _as_light_or_heavy(
    psms: pl.DataFrame, precursor: pl.Expr, charge: pl.Expr, place: str
) -> pl.DataFrame:
    """Each peptide as the light or a heavier form, whichever its precursor is nearest to."""
    if not psms["label_mass"].count():
        return psms
    excess, label = (precursor - PROTON) * charge - pl.col("mass"), pl.col("label_mass")
    reagent = _OMITTED_REAGENT_MASS
    is_medium = _distance(excess - pl.col("medium_mass"), reagent) < _distance(
        excess - label, reagent
    )
    psms = psms.with_columns(
        partner=pl.when(is_medium).then("medium").otherwise("partner"),
        label_mass=pl.when(is_medium).then("medium_mass").otherwise(label),
    )
    heavy_error = _distance(excess - label, reagent)
    heavy = (heavy_error < _distance(excess, reagent)).fill_null(False)
    groups = psms.with_columns(off=heavy_error).filter(heavy).group_by(label.round())
    misfits = groups.agg(pl.len(), pl.median("off"))
    wrong = misfits.filter(
        pl.col("len") >= MIN_PSMS_FOR_LABEL_CHECK, pl.col("off").is_between(*WRONG_LABEL_ERROR_DA)
    )
    if len(wrong):
        raise InputError(
            f"{place}: the precursors of its heavy peptides are {wrong['off'][0]:.0f} Da from a "
            f"label of {wrong['label_mass'][0]:.0f} Da, so the sample seems to have another SILAC "
            "label. Correct the settings target.lysine and target.arginine."
        )
    return psms.with_columns(
        pl.when(heavy).then("partner").otherwise("peptidoform").alias("peptidoform"),
        pl.col("mass") + pl.when(heavy).then(label).otherwise(0),
        pl.when(~heavy).then("stated_mass"),
    )


def _distance(excess: pl.Expr, reagent: pl.Expr) -> pl.Expr:
    """The size of the error, with or without the reagent, whichever is smaller."""
    return pl.min_horizontal(excess.abs(), (excess - reagent).abs())


def scan_number(spectrum: pl.Expr) -> pl.Expr:
    forms = r"(?:scan|scanId)=(\d+)", r"^\D*(\d+)$", r"\.(\d+)\.\d+\.\d*(?:\s|$)"
    return pl.coalesce(spectrum.str.extract(form) for form in forms).cast(pl.Int64, strict=False)


def spectrum_lookups(psms: pl.DataFrame, fragments: pl.DataFrame) -> Iterator[pl.Series]:
    """For each way of pointing to a spectrum, each PSM's row in `fragments`.

    `fragments` has the headers of the MS2 spectra, with `ms2_` before each column's name.
    """
    if fragments.is_empty():
        return
    numbered = fragments.with_row_index("row")
    position, row = pl.col("ms2_index").cast(pl.Int64), pl.col("row").cast(pl.Int64)
    scan = pl.col("ms2_scan") if "ms2_scan" in numbered else scan_number(pl.col("ms2_spectrum"))
    keys = [("spectrum", pl.col("ms2_spectrum"))]
    keys += [("scan", key) for key in (scan, position + 1, position, row, row + 1)]
    for column, key in keys:
        if psms[column].count():
            known = numbered.select("row", key=key).unique("key", keep="none")
            joined = psms.select(key=column).join(
                known, on="key", how="left", maintain_order="left"
            )
            yield joined["row"]
    timed = numbered.select("row", time="ms2_rt").drop_nulls().sort("time", "row")
    for factor in _TIME_FACTORS if psms["rt"].count() else ():
        asked = psms.select(time=pl.col("rt") * factor).with_row_index().sort("time")
        nearest = asked.join_asof(
            timed, on="time", strategy="nearest", tolerance=TIME_TOLERANCE_SECONDS
        )
        yield nearest.sort("index")["row"]


def _by_stated_time(
    psms: pl.DataFrame,
    headers: pl.DataFrame,
    seen_in_ms1: Callable[[pl.DataFrame], float],
    place: str,
) -> pl.DataFrame:
    unknown = pl.lit(None, pl.Float64)
    psms = psms.with_columns(
        polarity=pl.lit(None, pl.String), faims_cv=unknown, total_ion_current=unknown
    )
    options = [
        _checked(psms.with_columns(pl.col("rt") * factor), headers) for factor in _TIME_FACTORS
    ]
    shares = [seen_in_ms1(option.filter(pl.col("fault").is_null())) for option in options]
    if max(shares) < MIN_SHARE_SEEN_IN_MS1 and psms["fault"].null_count():
        raise InputError(
            f"{place}: neither the run's fragment (MS2) spectra nor its MS1 peaks match these "
            "PSMs. Check that the results are from a search of this run, and that the read "
            "settings do not exclude its spectra."
        )
    return options[shares.index(max(shares))]


def _with_mass(psms: pl.DataFrame) -> pl.DataFrame:
    return psms.with_columns(with_compositions(psms.select("peptidoform"))["mass"])


def _checked(psms: pl.DataFrame, headers: pl.DataFrame) -> pl.DataFrame:
    polarity = headers.filter(ms_level=1)["polarity"].max() or "positive"
    psms = psms.drop("partner", "label_mass", "medium", "medium_mass", strict=False)
    psms = _with_fixed_cysteine(psms.with_columns(pl.col("polarity").fill_null(pl.lit(polarity))))
    excess = pl.col("stated_mass") - pl.col("mass")
    # A search with average masses states them too.
    monoisotopic = ~(excess / pl.col("mass")).median().is_between(*AVERAGE_MASS_EXCESS)
    faults = {
        UNKNOWN_RESIDUE: pl.col("mass").is_null(),
        "its spectrum is not in the run": pl.col("rt").is_null(),
        "its time is outside the run": ~pl.col("rt").is_between(
            headers["rt"].min(), headers["rt"].max()
        ),
        "it has no charge": pl.col("charge").is_null(),
        "the stated mass is not the peptide's": monoisotopic & (excess.abs() > MASS_TOLERANCE_DA),
        "the precursor's m/z is not the peptide's": (pl.col("precursor_mz") - pl.col("mz")).abs()
        > PRECURSOR_TOLERANCE_TH,
    }
    reasons = (pl.when(condition).then(pl.lit(reason)) for reason, condition in faults.items())
    return psms.with_columns(mz=mz(pl.col("mass"))).with_columns(
        fault=pl.coalesce("fault", *reasons)
    )


def _with_fixed_cysteine(psms: pl.DataFrame) -> pl.DataFrame:
    """MaxQuant and Percolator leave fixed modifications out; they are inferred from the masses."""
    form = pl.col("peptidoform")
    bare = form.str.contains(r"C(?:[^\[]|$)")
    error = pl.coalesce(
        pl.col("stated_mass") - pl.col("mass"),
        (pl.col("precursor_mz") - mz(pl.col("mass"))) * pl.col("charge"),
    )
    near_whole = (error - error.round()).abs() < MAX_FRACTIONAL_ERROR_DA
    fits = (error.round().is_between(*ISOTOPE_ERROR_RANGE) & near_whole).sum()
    affected = psms.filter(bare)
    if affected.select(fits >= MIN_FITTING_SHARE * pl.len()).item():
        return psms

    def modified(table: pl.DataFrame, accession: int) -> pl.DataFrame:
        tagged = f"C[UNIMOD:{accession}]"
        every = form.str.replace_all("C", tagged, literal=True)
        return _with_mass(
            table.with_columns(every.str.replace_all(f"{tagged}[", "C[", literal=True))
        )

    counts = {
        accession: modified(affected, accession).select(fits).item()
        for accession in _CYSTEINE_REAGENTS
    }
    best = max(counts, key=counts.__getitem__)
    return modified(psms, best) if counts[best] > affected.select(fits).item() else psms
