"""A run's m/z error, from the features of its identified ions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._native import columns
from mzloom.chemistry.masses import CARBON_13
from mzloom.stats.robust import robust_sd_of

MIN_IONS = 5
"""With fewer, one or two wrong identifications would set the median error and its scatter."""
IONS_PER_SEGMENT = 25
"""The ions for each segment of a curve, so that it follows drift and not their scatter."""
MAX_SEGMENTS = 40
"""Mass error drifts slowly, so a finer curve would only take longer to fit."""
MIN_AXIS_SPAN = 1
"""In seconds or Th. Ions that all share one time or m/z still need two distinct knots."""
LARGE_OFFSET_PPM = 10
"""An ion that is this far off may not be found where its peptide should be."""


@dataclass(frozen=True)
class Calibration:
    """The error in ppm is the sum of a smooth curve over time and one over m/z."""

    curves: dict[str, tuple[list[float], list[float]]]
    scatter: float | None
    """The robust standard deviation around the curves, in ppm; None if ions were too few."""

    def ppm(self, table: pl.DataFrame) -> NDArray[np.float64]:
        total = np.zeros(len(table))
        for axis, (knots, values) in self.curves.items():
            total += np.interp(table[axis].to_numpy(), knots, values)
        return total

    def observed_mz(self, table: pl.DataFrame) -> pl.Series:
        """The m/z at which this run measures each ion, from its theoretical `mz` and its `rt`."""
        return table["mz"] * (1 + 1e-6 * self.ppm(table))

    def table(self) -> pl.DataFrame:
        rows = [
            (axis, *knot)
            for axis, curve in self.curves.items()
            for knot in zip(*curve, strict=True)
        ]
        return pl.DataFrame(
            rows, {"axis": pl.String, "value": pl.Float64, "ppm": pl.Float64}, orient="row"
        )


def mass_errors(
    psms: pl.DataFrame, measure: Callable[[pl.DataFrame], pl.DataFrame]
) -> pl.DataFrame:
    """Columns mz, rt and ppm. `measure` finds ions only near their `mz`, so where the precursors
    show a large offset, they are sought there too."""
    excess = (pl.col("precursor_mz") - pl.col("mz")) * pl.col("charge")
    ppm = 1e6 * (excess - CARBON_13 * excess.round()) / (pl.col("mz") * pl.col("charge"))
    errors, offset = measure(psms), psms.select(ppm.median()).item()
    if offset is None or abs(offset) < LARGE_OFFSET_PPM:
        return errors
    moved = measure(psms.with_columns(pl.col("mz") * (1 + 1e-6 * offset)))
    moved = moved.with_columns(pl.col("mz") / (1 + 1e-6 * offset), pl.col("ppm") + offset)
    return max(errors, moved, key=len)


def calibrate(ions: pl.DataFrame, enabled: bool) -> Calibration:
    """Fit the error over time, then what remains over m/z. `ions` has rt, mz and ppm."""
    if len(ions) < MIN_IONS:
        return Calibration({}, None)
    residuals = ions["ppm"].to_numpy()
    if not enabled:
        return Calibration({}, robust_sd_of(residuals))
    curves, centre = {}, float(np.median(residuals))
    residuals = residuals - centre
    for axis in ("rt", "mz"):
        x = ions[axis].to_numpy()
        span = float(x.min()), float(max(x.max(), x.min() + MIN_AXIS_SPAN))
        segments = min(len(ions) // IONS_PER_SEGMENT, MAX_SEGMENTS)
        values = [0.0, 0.0]
        if segments:
            values, _ = _core.smooth_curve(
                columns(pl.DataFrame({"x": x, "y": residuals})), span, segments
            )
        knots = np.linspace(*span, len(values)).tolist()
        residuals = residuals - np.interp(x, knots, values)
        curves[axis] = (knots, [value + centre * (axis == "rt") for value in values])
    return Calibration(curves, robust_sd_of(residuals))
