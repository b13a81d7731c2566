"""A run's m/z error, from the features of its identified ions."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._native import columns

MIN_IONS = 5
IONS_PER_SEGMENT = 25


@dataclass(frozen=True)
class Calibration:
    """The error in ppm is the sum of a smooth curve over time and one over m/z."""

    curves: dict[str, tuple[list[float], list[float]]]
    scatter: float | None
    """What is left around the curves; None if there were too few ions."""

    def ppm(self, table: pl.DataFrame) -> NDArray[np.float64]:
        total = np.zeros(len(table))
        for axis, (knots, values) in self.curves.items():
            total += np.interp(table[axis].to_numpy(), knots, values)
        return total

    def observed_mz(self, table: pl.DataFrame) -> pl.Series:
        """Where the run shows ions of the table's true `mz` at its `rt`."""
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


def calibrate(ions: pl.DataFrame, enabled: bool) -> Calibration:
    """From the columns rt, mz and ppm, one row an ion."""
    if len(ions) < MIN_IONS:
        return Calibration({}, None)
    left = ions["ppm"].to_numpy()
    if not enabled:
        return Calibration({}, 1.4826 * float(np.median(np.abs(left))))
    curves, centre = {}, float(np.median(left))
    left = left - centre
    for axis in ("rt", "mz"):
        x = ions[axis].to_numpy()
        span = float(x.min()), float(max(x.max(), x.min() + 1))
        segments = min(len(ions) // IONS_PER_SEGMENT, 40)
        values = [0.0, 0.0]
        if segments:
            values, _ = _core.smooth_curve(
                columns(pl.DataFrame({"x": x, "y": left})), span, segments
            )
        knots = np.linspace(*span, len(values)).tolist()
        left = left - np.interp(x, knots, values)
        curves[axis] = (knots, [value + centre * (axis == "rt") for value in values])
    return Calibration(curves, 1.4826 * float(np.median(np.abs(left))))
