"""The XIC peaks that a run's PSMs point to, fitted before anything is known of the other runs."""

from dataclasses import dataclass

import polars as pl

from mzloom.chemistry.masses import compositions
from mzloom.detect.stages import RunSignal
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.calibrate import Calibration
from mzloom.identify.placement import IdentifiedRun
from mzloom.quantify.extract import UNKNOWN_SHAPE, Elution, extract, is_convincing
from mzloom.quantify.isotope_errors import IsotopeErrors, measure_isotope_errors
from mzloom.quantify.neighbours import with_neighbours
from mzloom.schema import FWHM_PER_SIGMA
from mzloom.schema.keys import ION

PSM_RT_SD = 0.45
"""How far from the apex a spectrum is typically taken, in peak widths."""
FEATURE_RT_SD = 0.2
"""How far a feature's apex typically is from the fitted one, in peak widths."""
MAX_FEATURE_MZ_SDS = 3
"""A feature further from the peptide's m/z is another ion's, and does not give the start."""


@dataclass(frozen=True)
class PsmFits:
    isotope_errors: IsotopeErrors
    fits: StoredTable
    """By `xic_peak` number."""
    peaks: StoredTable
    """Each psm_id's xic_peak."""
    apexes: StoredTable
    """Each trusted peptidoform's apex, by which runs are aligned."""

    def with_peaks(self, psms: pl.DataFrame) -> pl.DataFrame:
        return psms.join(self.peaks.read(), on="psm_id", how="left", maintain_order="left")


@stage("Fitting identified peaks")
def fit_psms(run: IdentifiedRun, signal: RunSignal, elution: Elution) -> PsmFits:
    psms = run.psms.read()
    errors = measure_isotope_errors(run.envelopes.read(), run.sigma_ppm, run.calibration)
    targets, peaks = psm_targets(psms.filter(rank=1), run.calibration, errors, signal.fwhm_rt)
    fits = extract(signal.centroids(), targets, run.calibration, errors, elution)

    trusted = peaks.join(psms.filter("trusted"), on="psm_id", how="semi")
    sound = fits.filter(is_convincing(), pl.col("xic_peak").is_in(trusted["xic_peak"].implode()))
    largest = sound.sort("area", "xic_peak", descending=True).unique("peptidoform", keep="first")
    measured = fits.columns[fits.columns.index("apex") :]
    return PsmFits(
        errors,
        store_interim(fits.select("xic_peak", *ION, "mz", pl.selectors.by_name(measured)), "fits"),
        store_interim(peaks, "peaks"),
        store_interim(largest.select("peptidoform", "apex").sort("peptidoform"), "apexes"),
    )


def psm_targets(
    psms: pl.DataFrame, calibration: Calibration, isotope_errors: IsotopeErrors, fwhm_rt: float
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One target for each peak that PSMs point to, numbered by `xic_peak`; and each PSM's peak.

    A spectrum may be taken far down a tail, so its feature's apex is the better start.
    """
    ppm = 1e6 * (pl.col("feature_mz") / calibration.observed_mz(psms) - 1)
    agrees = ppm.abs() < MAX_FEATURE_MZ_SDS * isotope_errors.ion_ppm
    # Isomers that are not resolved share a feature, whose apex says nothing of either.
    is_alone = (
        pl.col("peptidoform").filter("trusted").n_unique().over("feature_mz", "feature_rt") <= 1
    )
    psms = psms.with_columns(feature_rt=pl.when(agrees, is_alone).then("feature_rt"))
    psms = psms.with_columns(start=pl.coalesce("feature_rt", "rt")).sort(*ION, "start", "psm_id")
    new_ion = pl.any_horizontal(pl.col(name).ne_missing(pl.col(name).shift()) for name in ION)
    psms = psms.with_columns(xic_peak=(new_ion | (pl.col("start").diff() > fwhm_rt)).cum_sum())
    targets = psms.group_by("xic_peak", maintain_order=True).agg(
        pl.col(*ION, "mz").first(),
        pl.any("trusted"),
        rt=pl.coalesce(pl.median("feature_rt"), pl.median("rt")),
        rt_sd=pl.when(pl.col("feature_rt").count() > 0)
        .then(FEATURE_RT_SD * fwhm_rt)
        .otherwise(PSM_RT_SD * fwhm_rt),
    )
    targets = targets.join(
        compositions(targets["peptidoform"]), on="peptidoform", maintain_order="left"
    )
    targets = targets.with_columns(sigma=fwhm_rt / FWHM_PER_SIGMA, **UNKNOWN_SHAPE)
    return with_neighbours(targets, pl.col("trusted"), fwhm_rt), psms.select("psm_id", "xic_peak")
