"""Fitting an elution model to the XICs of known ions, which the core does."""

from typing import Any, Literal

import polars as pl

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.isotopes import FORMULA, formula_columns
from mzloom.chemistry.masses import CARBON_13, with_compositions
from mzloom.detect.stages import RunSignal
from mzloom.identify.calibrate import Calibration

Elution = Literal["tailing", "symmetric"]


@frozen
class Tolerances:
    """What a run's identified ions show of its errors."""

    calibration: Calibration
    isotopes: tuple[float, float, float, float]
    """How closely the ions follow their isotope patterns, as the core has measured it."""


@frozen
class Placed:
    fits: pl.DataFrame
    """Row for row, each PSM's own peak, whose area is 0 if it has none, and its `signal`."""
    tolerances: Tolerances
    mz_error_ppm: float | None
    """The median before calibration."""
    sigma_ppm: float
    """Of a peak in m/z."""


def fitter(run: RunSignal, elution: Elution, known: Tolerances | None = None) -> _core.Fitter:
    centroids = run.centroids()
    channels = pl.DataFrame(
        centroids.channels(), {"polarity": pl.String, "faims_cv": pl.Float32}, orient="row"
    )
    return _core.Fitter(
        centroids,
        channels.select(schema.channel_code()).to_series().to_list(),
        run.fwhm_rt,
        elution == "symmetric",
        (known.calibration.for_core(), known.isotopes) if known else None,
    )


def ion_columns(ions: pl.DataFrame, *names: str) -> dict[str, Any]:
    """Ions with their mz, and these other columns, as the core takes them. Formulas and `peptide`
    numbers are added if they are missing."""
    if "carbon" not in ions:
        ions = with_compositions(ions)
    number = pl.col("peptide") if "peptide" in ions else pl.col("peptidoform").rank("dense")
    return formula_columns(
        ions.select(
            "mz",
            pl.col("charge").cast(pl.UInt8),
            *FORMULA,
            *names,
            channel=schema.channel_code(),
            peptide=number.cast(pl.UInt32),
        )
    )


def place(
    run: _core.Fitter, psms: pl.DataFrame, recalibrate: bool, fits_neighbours: bool
) -> Placed:
    """The `trusted` PSMs calibrate the run. With `fits_neighbours`, their isomers that elute side
    by side are fitted together."""
    excess = (pl.col("precursor_mz") - pl.col("mz")) * pl.col("charge")
    ppm = 1e6 * (excess - CARBON_13 * excess.round()) / (pl.col("mz") * pl.col("charge"))
    asked = ion_columns(psms.with_columns(precursor_ppm=ppm), "rt", "trusted", "precursor_ppm")
    found = run.place(pool(), asked, recalibrate, fits_neighbours)
    tolerances = Tolerances(Calibration.of(*found["curves"]), found["errors"])
    return Placed(
        pl.DataFrame(found["fits"]), tolerances, found["mz_error_ppm"], found["sigma_ppm"]
    )
