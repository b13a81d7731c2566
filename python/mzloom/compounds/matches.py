"""The library's entries that may be a compound's ion, and their decoys. No error is judged yet.

Decoys have an implausible adduct, or the time of another part of the run.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from mzloom import _core
from mzloom._native import columns, pool
from mzloom.compounds.ions import USUAL_IONS, adduct_table, ion_mz
from mzloom.compounds.neighbours import near
from mzloom.settings.compounds import Compounds

MIN_MATCHED_PEAKS = 2
"""One matching peak may be the precursor alone."""
MIN_LIBRARY_TOLERANCE_TH = 0.006
"""Many libraries state a precursor with only two decimals."""
DECOY_SHIFTS_DA = (2.994778, 8.004358, 10.001480)
"""Helium, beryllium and boron in the place of a hydrogen. No molecule takes them up, and they keep
the mass where real ions are as dense."""
DECOY_SETS = len(DECOY_SHIFTS_DA)
_SHIFTS = pl.DataFrame({"decoy": range(DECOY_SETS + 1), "shift": (0.0, *DECOY_SHIFTS_DA)})
_NAMED = ("name", "formula", "source", "decoy", "ion")


def find_matches(
    ions: pl.DataFrame,
    readings: pl.DataFrame,
    spectra: pl.DataFrame,
    pieces: Iterable[pl.DataFrame],
    settings: Compounds,
) -> pl.DataFrame:
    """`ions` are the monoisotopic clusters, each with the widest `tolerance` in m/z. `readings`
    says what ion each is, where that is known. A piece is of a list or of a spectral library, and
    only one is held at a time. `decoy` is 0 for a true entry."""
    ions = ions.with_columns(value="mz")
    return pl.concat(
        _by_mass(ions, readings, piece)
        if is_list(piece)
        else _by_spectrum(ions, spectra, piece, settings)
        for piece in pieces
    )


def is_list(piece: pl.DataFrame) -> bool:
    return piece["precursor_mz"].has_nulls()


def with_time_decoys(found: pl.DataFrame, times: pl.Series) -> pl.DataFrame:
    """Each listed time is moved on by a share of the ions' `times`, so that it meets as many."""
    timed, ascending = found.filter(decoy=0).drop_nulls("listed_rt"), times.sort().to_numpy()
    ranks = np.searchsorted(ascending, timed["listed_rt"].to_numpy())
    steps = (
        (number, len(times) * number // (DECOY_SETS + 1)) for number in range(1, DECOY_SETS + 1)
    )
    decoys = (
        timed.with_columns(
            decoy=pl.lit(-number, pl.Int64), listed_rt=ascending[(ranks + step) % len(times)]
        )
        for number, step in steps
    )
    return pl.concat([found, *decoys]) if len(timed) else found


def _described(pairs: pl.DataFrame) -> pl.DataFrame:
    return pairs.select(
        "compound_id",
        "cluster_id",
        "level",
        "signal_to_noise",
        "mz",
        "rt",
        "polarity",
        pl.col("similarity", "listed_rt").cast(pl.Float64),
        pl.col("matched_peaks").cast(pl.UInt32),
        *(pl.col(f"other_{name}").alias(name) for name in _NAMED),
        pl.col("library_mz", "library_intensity").cast(pl.List(pl.Float32)),
        neutral_mass="other_mass",
        is_overlapped=pl.col("overlap").is_not_null(),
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
    tried = tried.filter(pl.col("polarity").is_in(ions["polarity"].unique().implode())).join(
        _SHIFTS, how="cross"
    )
    # An ion whose charge is not known is taken to have one, unless the list states another.
    assumed = pl.when(pl.col("other_adduct").is_null()).then(1).otherwise("other_charge")
    pairs = near(ions, tried.with_columns(value=ion_mz(pl.col("mass") + pl.col("shift")))).filter(
        pl.col("polarity") == pl.col("other_polarity"),
        pl.coalesce("known_charge", assumed) == pl.col("other_charge"),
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
    unknown = dict.fromkeys(("similarity", "matched_peaks", "library_mz", "library_intensity"))
    return _described(pairs.with_columns(listed_rt="other_rt", **unknown))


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
    known = (
        known.hstack(spans.slice(len(spectra))).with_row_index("entry").join(_SHIFTS, how="cross")
    )
    pairs = near(
        measured.with_columns(pl.col("tolerance").clip(MIN_LIBRARY_TOLERANCE_TH)),
        known.with_columns(pl.col("value") + pl.col("shift")),
    ).filter((pl.col("polarity") == pl.col("other_polarity")).fill_null(True))
    peaks = both.explode("mz", "intensity").rechunk()
    asked = columns(pairs.select("start", "end", "other_start", "other_end"))
    scores = _core.entropy_similarities(pool(), columns(peaks), asked, settings.fragment_tolerance)
    pairs = pairs.hstack(pl.DataFrame(dict(scores))).filter(
        pl.col("similarity") >= settings.min_similarity,
        pl.col("matched_peaks") >= MIN_MATCHED_PEAKS,
    )
    matched = library.select(library_mz="mz", library_intensity="intensity")[pairs["other_entry"]]
    return _described(pairs.hstack(matched).with_columns(listed_rt=None))
