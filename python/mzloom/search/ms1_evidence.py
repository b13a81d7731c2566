"""What a run's MS1 signal says of each candidate peptide.

The peptide's own isotope pattern is fitted where its spectrum was taken. Targets and decoys are
treated alike, and the confident targets serve only to measure the run's errors.
"""

import polars as pl

from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom.chemistry.masses import PROTON
from mzloom.detect.stages import RunSignal
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.calibrate import calibrate
from mzloom.identify.fitting import Elution, fitter, place
from mzloom.search.predicted_time import time_errors
from mzloom.search.scores import confident, precursor_ppm
from mzloom.search.stages import SearchedRun

MIN_PRECURSOR_SD_PPM = 0.3
"""No instrument states its precursors more exactly, so a smaller scatter is an accident."""
_FIT = ("mass_z", "apex", "support_1", "support_2", "support_3", "deficit", "lighter")


@frozen
class RunEvidence:
    candidates: StoredTable
    measured: StoredTable
    """What is added to those candidates that have a time, row for row."""
    times: StoredTable
    """Each plausible peptidoform, target or decoy, with its time, excess and `trusted`."""
    n_confident: int
    fwhm_rt: float

    def read(self) -> pl.DataFrame:
        return self.candidates.read().drop_nulls("rt").hstack(self.measured.read())


@stage("Checking matches in MS1")
def gather_evidence(run: RunSignal, searched: SearchedRun, elution: Elution) -> RunEvidence:
    headers = run.headers.read()
    channels = headers.select("spectrum", "faims_cv").unique("spectrum", keep="first")
    found = searched.candidates.read().drop_nulls("rt")
    candidates = found.join(channels, on="spectrum", maintain_order="left").with_columns(
        pl.col("faims_cv").cast(pl.Float32),
        polarity=pl.lit("positive"),
        psm_id=pl.int_range(pl.len(), dtype=pl.Int32),
        mz=pl.col("mass") / pl.col("charge") + PROTON,
    )
    trusted = pl.col("psm_id").is_in(confident(candidates)["psm_id"].implode())
    candidates = candidates.with_columns(trusted=trusted)
    candidates = _with_fits(candidates, run, elution).with_columns(
        precursor_z=_precursor_z(candidates),
        fragment_error=pl.col("average_ppm") / pl.col("average_ppm").filter("trusted").median(),
    )
    # A spectrum may be taken far down a peak's tail, so the apex is the better time.
    is_near = pl.col("apex_delay").abs() < 1
    candidates = candidates.with_columns(time=pl.when(is_near).then("apex").otherwise("rt"))
    candidates = candidates.with_columns(predicted_time_z=time_errors(candidates))
    measured = candidates.drop(*found.columns, "apex", "mz", "polarity", "faims_cv", "psm_id")
    measured = measured.cast({pl.Float64: pl.Float32})
    rough = measured.drop("time", "trusted").columns
    return RunEvidence(
        searched.candidates,
        store_interim(shortened(measured, *rough, kept_bytes=2), "measured"),
        store_interim(_times(candidates), "times"),
        int(candidates["trusted"].sum()),
        run.fwhm_rt,
    )


def _with_fits(candidates: pl.DataFrame, run: RunSignal, elution: Elution) -> pl.DataFrame:
    # Trusted ions would be fitted together with their neighbours, which no decoy is.
    fits = place(fitter(run, elution), candidates, recalibrate=True, fits_neighbours=False).fits
    fits = fits.select(pl.when(pl.col("area") > 0).then(pl.col(_FIT))).rename({"mass_z": "ms1_z"})
    delay = (pl.col("rt") - pl.col("apex")) / run.fwhm_rt
    return candidates.hstack(fits).with_columns(apex_delay=delay)


def _precursor_z(candidates: pl.DataFrame) -> pl.Series:
    """The error of the stated precursor after calibration, in standard deviations."""
    errors = candidates.select("mz", "rt", "trusted", "peptidoform", ppm=precursor_ppm())
    calibration = calibrate(
        errors.filter("trusted").unique("mz", keep="first", maintain_order=True)
    )
    if calibration.scatter is None:
        return pl.Series([None] * len(errors), dtype=pl.Float64)
    return (errors["ppm"] - calibration.ppm(errors)) / max(
        calibration.scatter, MIN_PRECURSOR_SD_PPM
    )


def _times(candidates: pl.DataFrame) -> pl.DataFrame:
    """The cut-off is one score for targets and decoys, so being listed says nothing of the kind."""
    lowest = candidates.filter("trusted")["excess"].min()
    first = candidates.filter(pl.col("spectrum_row").is_first_distinct())
    plausible = first.filter(pl.col("excess") >= pl.lit(lowest, pl.Float32))
    best = plausible.sort(-pl.col("excess"), "psm_id").unique("peptidoform", keep="first")
    return best.select("peptidoform", "time", "excess", "trusted").sort("peptidoform")
