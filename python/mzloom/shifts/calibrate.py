"""Each run's systematic mass error, measured on its unmodified peptides.

A run is first cut at the times where its error changes, by binary segmentation on ranks (Pettitt,
Appl Stat 28:126, 1979). A sudden jump gives two clusters, and a slow drift gives steps.
"""

from itertools import pairwise

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.chemistry.masses import PROTON
from mzloom.settings.shifts import Shifts
from mzloom.shifts.accept import shift_q_values
from mzloom.stats.gaussians import Array, fit_mixture, sd_around_median
from mzloom.stats.q_values import passes

CHANGE_Z = 4.5
"""The rank-sum z-score that a cut needs; the best of all cuts in a stable run seldom reaches 4."""
MIN_SEGMENT_PEPTIDES = 10
"""On each side of a cut, whatever the settings: the z-score is a large-sample approximation."""
FIT_WINDOW_SIGMAS = 8
"""The half-width of the Gaussian fit, wide enough to show the background of wrong matches too."""
MAX_RESIDUAL_MEDIANS = 4
"""When modes are compared, residuals are capped at this many medians, so outliers do not decide."""
ASSUMED_CHARGE = 2
"""For a PSM that states none; it is the most common charge of a tryptic peptide."""

_AUTO_MODES = ("gauss_relative", "gauss_frequency", "gauss")
_MASS, _CHARGE = pl.col("measured_mass"), pl.col("charge").fill_null(ASSUMED_CHARGE)
_DALTONS_PER_UNIT = {
    "gauss_relative": 1e-6 * _MASS,
    "gauss_frequency": -2e-6 * _CHARGE * (_MASS / _CHARGE + PROTON) ** 1.5,
    "gauss": 0 * _MASS + 1,
    "simple": 0 * _MASS + 1,
    "off": 0 * _MASS,
}
"""A PSM's mass error in Da, for one unit of each mode's offset.

An Orbitrap's frequency goes as (m/z)^-0.5, so a constant error in it goes as (m/z)^1.5 in m/z.
"""


@frozen
class _Segments:
    """A run cut into stretches of time, each with a constant mass error."""

    mode: str
    starts: list[float]
    """The retention time at which each segment but the first starts."""
    offsets: list[float]

    def index(self) -> pl.Expr:
        if not self.starts:
            return pl.repeat(0, pl.len())
        return pl.lit(pl.Series(self.starts)).search_sorted(pl.col("rt"))

    def error(self) -> pl.Expr:
        return pl.lit(pl.Series(self.offsets)).gather(self.index()) * _DALTONS_PER_UNIT[self.mode]


def calibrate(psms: pl.DataFrame, settings: Shifts) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The PSMs with `calibrated_shift`, and the `shift_calibration` table."""
    corrected, rows = [], []
    by_run = psms.sort("run", maintain_order=True).group_by("run", maintain_order=True)
    for (run,), run_psms in by_run:
        near = run_psms.filter(pl.col("raw_shift").abs() <= settings.zero_window)
        if len(decoys := run_psms.filter("decoy")):
            q_value = shift_q_values(near, decoys["confidence"], decoys["raw_shift"], settings)
            near = near.with_columns(q_value)
        unmodified = near.filter(passes("q_value", settings.fdr), ~pl.col("decoy"))
        unmodified = unmodified.unique("sequence", keep="first", maintain_order=True)
        segments = _measure(unmodified.sort("rt", maintain_order=True), run_psms["rt"], settings)
        corrected.append(
            run_psms.with_columns(calibrated_shift=pl.col("raw_shift") - segments.error())
        )
        ppm = run_psms.select((1e6 * _DALTONS_PER_UNIT[segments.mode] / _MASS).median()).item()
        counts = np.bincount(unmodified.select(segments.index()).to_series(), minlength=1)
        rows += [
            (run, start, segments.mode, offset, offset * ppm, count, None)
            for start, offset, count in zip(
                [None, *segments.starts], segments.offsets, counts, strict=True
            )
        ]
    table = pl.DataFrame(rows, schema.TABLES["shift_calibration"].empty().schema, orient="row")
    return pl.concat(corrected).sort("id"), table


def _measure(unmodified: pl.DataFrame, times: pl.Series, settings: Shifts) -> _Segments:
    if settings.calibration == "off" or len(unmodified) < settings.calibration_peptides:
        return _Segments("off", [], [0.0])
    rt, cuts = unmodified["rt"].to_numpy(), []
    if settings.clustering and not times.null_count():
        relative_errors = unmodified.select(pl.col("raw_shift") / _MASS).to_series().to_numpy()
        min_peptides = max(settings.calibration_peptides, MIN_SEGMENT_PEPTIDES)
        min_duration = settings.cluster_span * float(np.ptp(times.to_numpy()))
        cuts = _change_points(rt, relative_errors, min_peptides, min_duration)

    def fit_mode(mode: str) -> _Segments:
        errors = (
            unmodified.select(pl.col("raw_shift") / _DALTONS_PER_UNIT[mode]).to_series().to_numpy()
        )
        center = np.mean if mode == "simple" else _gaussian_center
        offsets = [float(center(errors[a:b])) for a, b in pairwise([0, *cuts, len(errors)])]
        return _Segments(mode, [(rt[cut - 1] + rt[cut]) / 2 for cut in cuts], offsets)

    def scatter(segments: _Segments) -> float:
        residual = (pl.col("raw_shift") - segments.error()).abs()
        capped = residual.clip(0, MAX_RESIDUAL_MEDIANS * residual.median())
        return float(unmodified.select(capped.mean()).item())

    modes = _AUTO_MODES if settings.calibration == "auto" else (settings.calibration,)
    return min(map(fit_mode, modes), key=scatter)


def _gaussian_center(errors: Array) -> float:
    median = float(np.median(errors))
    if not (sigma := sd_around_median(errors)):
        return median
    window = median - FIT_WINDOW_SIGMAS * sigma, median + FIT_WINDOW_SIGMAS * sigma
    return float(fit_mixture(errors, window, np.array([median]), sigma).centers[0])


def _change_points(rt: Array, errors: Array, min_peptides: int, min_duration: float) -> list[int]:
    """The indices at which new segments start. `rt` is sorted, and `errors` are in its order."""
    count = len(errors)
    before = np.arange(min_peptides, count - min_peptides + 1)
    long_enough = np.minimum(rt[before - 1] - rt[0], rt[-1] - rt[before]) >= min_duration
    if not len(before := before[long_enough & (rt[before] > rt[before - 1])]):
        return []
    sums = (pl.Series(errors).rank().to_numpy() - (count + 1) / 2).cumsum()[before - 1]
    z = np.abs(sums) / np.sqrt(before * (count - before) * (count + 1) / 12)
    if z.max() < CHANGE_Z:
        return []
    cut = int(before[z.argmax()])
    early = _change_points(rt[:cut], errors[:cut], min_peptides, min_duration)
    late = _change_points(rt[cut:], errors[cut:], min_peptides, min_duration)
    return [*early, cut, *(cut + later_cut for later_cut in late)]
