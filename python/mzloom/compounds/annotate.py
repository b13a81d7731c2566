"""Names for compounds, from lists by their mass and time, and from libraries by their spectra."""

from collections.abc import Iterable

import polars as pl

from mzloom import _core
from mzloom._native import columns, pool
from mzloom.chemistry.masses import PROTON
from mzloom.compounds.ions import SAME_MASS_DA, USUAL_IONS, adduct_table, ion_mz
from mzloom.compounds.neighbours import Widths, near
from mzloom.settings.compounds import Compounds

RT_WIDTHS = 2
"""The tolerance for a listed time, in peak widths, since it comes from another day."""
MIN_MATCHED_PEAKS = 2
"""One matching peak may be the precursor alone."""
MIN_LIBRARY_TOLERANCE_TH = 0.006
"""Many libraries state a precursor with only two decimals."""
TIED_SIMILARITY = 0.01
"""Names whose similarity is within this of the best one's share its rank."""
EVIDENCE = ("spectrum and time", "spectrum", "mass and time", "mass")
"""From the strongest down."""
_NAMED = ("other_name", "other_formula", "other_source")


def annotate(
    ions: pl.DataFrame,
    readings: pl.DataFrame,
    spectra: pl.DataFrame,
    pieces: Iterable[pl.DataFrame],
    widths: Widths,
    settings: Compounds,
) -> pl.DataFrame:
    """`ions` are the monoisotopic clusters. `readings` says what ion each is, where that is
    known. A piece is of a list or of a spectral library, and only one is held at a time."""
    tolerance = widths.tolerance(ions["mz"], is_absolute=True)
    if settings.ppm:
        tolerance = ions["mz"] * 1e-6 * settings.ppm
    ions = ions.with_columns(value="mz", tolerance=tolerance)
    seconds = settings.seconds or RT_WIDTHS * widths.seconds
    found = pl.concat(
        _by_mass(ions, readings, piece).filter(pl.col("rt_error").abs().fill_null(0) <= seconds)
        if piece["precursor_mz"].has_nulls()
        else _by_spectrum(ions, spectra, piece, settings)
        for piece in pieces
    )
    found = _without_misread_ions(found, readings)

    # One row a name: that of its best spectrum, or else of the compound's strongest ion.
    found = found.with_columns(folded=pl.col("name").str.to_lowercase()).with_columns(
        pl.col("rt_error").drop_nulls().first().over("compound_id", "folded")
    )
    found = found.sort(
        -pl.col("similarity"),
        -pl.col("level"),
        pl.col("mz_error_ppm").abs(),
        "source",
        nulls_last=True,
        maintain_order=True,
    )
    found = found.unique(["compound_id", "folded"], keep="first")
    strength = 2 * pl.col("similarity").is_null().cast(pl.Int32) + pl.col("rt_error").is_null()
    found = found.with_columns(strength=strength)
    best = pl.max("similarity").over("compound_id", "strength")
    deficit = (best - pl.col("similarity")).fill_null(0)
    order = pl.col("strength") + pl.when(deficit > TIED_SIMILARITY).then(deficit / 2).otherwise(0)
    return found.with_columns(
        evidence=pl.col("strength").replace_strict(
            dict(enumerate(EVIDENCE)), return_dtype=pl.String
        ),
        rank=order.rank("min").over("compound_id"),
    ).sort("compound_id", "rank", "name")


def _without_misread_ions(found: pl.DataFrame, readings: pl.DataFrame) -> pl.DataFrame:
    """An adduct or in-source loss of one compound is often another compound's usual ion. That name
    must not label the compound, whose quantity is that of its strongest ion."""
    is_minor = pl.col("level") < pl.max("level").over("compound_id")
    minor = readings.filter(is_minor).select("cluster_id", read_mass="mass")
    # An ion with a fixed charge weighs as much as a neutral molecule with a proton more or less.
    protons = pl.col("ion").replace_strict({"[M]+": 1, "[M]-": -1}, default=0)
    # A spectrum that has neither an adduct nor a formula is taken to be of [M+H]+ or [M-H]-.
    usual = pl.col("mz") - pl.when(polarity="positive").then(PROTON).otherwise(-PROTON)
    mass = pl.coalesce(pl.col("neutral_mass") - protons * PROTON, usual)
    difference = (mass - pl.col("read_mass")).abs()
    found = found.with_row_index()
    misread = found.join(minor, on="cluster_id").filter(
        difference.min().over("index") > SAME_MASS_DA
    )
    return found.join(misread, on="index", how="anti", maintain_order="left")


def _described(pairs: pl.DataFrame) -> pl.DataFrame:
    return pairs.select(
        "compound_id",
        "cluster_id",
        "level",
        "mz",
        "polarity",
        pl.col("similarity", "rt_error").cast(pl.Float64),
        pl.col("matched_peaks").cast(pl.UInt32),
        *(pl.col(name).alias(name.removeprefix("other_")) for name in _NAMED),
        ion="other_ion",
        neutral_mass="other_mass",
        mz_error_ppm=1e6 * (pl.col("mz") / pl.col("other_value") - 1),
    )


def _by_mass(ions: pl.DataFrame, readings: pl.DataFrame, listed: pl.DataFrame) -> pl.DataFrame:
    """A compound of several ions must fit as one of its readings, unless the list names the ion."""
    adducts = adduct_table(sorted({*USUAL_IONS, *readings["ion"], *listed["adduct"].drop_nulls()}))
    listed = listed.select("name", "formula", "mass", "rt", "source", "adduct")
    tried = pl.concat(
        [
            listed.join(adducts, left_on="adduct", right_on="ion", coalesce=False),
            listed.filter(pl.col("adduct").is_null()).join(adducts, how="cross"),
        ]
    )
    pairs = near(ions, tried.with_columns(value=ion_mz(pl.col("mass")))).filter(
        pl.col("polarity") == pl.col("other_polarity"),
        pl.col("known_charge").fill_null(pl.col("other_charge")) == pl.col("other_charge"),
    )
    read_as = readings.group_by("cluster_id").agg(read_as="ion")
    fits = (
        pl.col("read_as")
        .list.contains(pl.col("other_ion"))
        .fill_null(pl.col("other_ion").is_in(USUAL_IONS))
    )
    pairs = pairs.join(read_as, on="cluster_id", how="left").filter(
        fits | pl.col("other_adduct").is_not_null()
    )
    rt_error = pl.col("rt") - pl.col("other_rt")
    return _described(pairs.with_columns(rt_error=rt_error, similarity=None, matched_peaks=None))


def _by_spectrum(
    ions: pl.DataFrame, spectra: pl.DataFrame, library: pl.DataFrame, settings: Compounds
) -> pl.DataFrame:
    both = pl.concat(table.select("mz", "intensity") for table in (spectra, library))
    ends = both["mz"].list.len().cum_sum().cast(pl.UInt32)
    spans = pl.DataFrame({"start": ends - both["mz"].list.len(), "end": ends}).cast(pl.UInt32)
    measured = ions.join(
        spectra.select("cluster_id").hstack(spans.head(len(spectra))), on="cluster_id"
    )
    known = library.select(
        "name", "formula", "mass", "source", "polarity", ion="adduct", value="precursor_mz"
    )
    pairs = near(
        measured.with_columns(pl.col("tolerance").clip(MIN_LIBRARY_TOLERANCE_TH)),
        known.hstack(spans.slice(len(spectra))),
    ).filter((pl.col("polarity") == pl.col("other_polarity")).fill_null(True))
    peaks = both.explode("mz", "intensity").rechunk()
    asked = columns(pairs.select("start", "end", "other_start", "other_end"))
    scores = _core.entropy_similarities(pool(), columns(peaks), asked, settings.fragment_tolerance)
    pairs = pairs.hstack(pl.DataFrame(dict(scores))).filter(
        pl.col("similarity") >= settings.min_similarity,
        pl.col("matched_peaks") >= MIN_MATCHED_PEAKS,
    )
    return _described(pairs.with_columns(rt_error=None))
