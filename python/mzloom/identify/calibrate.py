"""A run's m/z error, as its identified ions show it."""

from dataclasses import field
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import columns

Curve = tuple[list[float], list[float]]
"""Knots, and the error in ppm at each."""
AXES = ("rt", "mz")


@frozen
class Calibration:
    """The error in ppm is the sum of a smooth curve over time and one over m/z."""

    curves: dict[str, Curve] = field(default_factory=dict)
    scatter: float | None = None
    """The robust standard deviation around the curves, in ppm; None if ions were too few."""

    @classmethod
    def of(cls, rt: Curve, mz: Curve, scatter: float | None) -> Self:
        return cls({"rt": rt, "mz": mz} if rt[0] else {}, scatter)

    def for_core(self) -> tuple[Curve, Curve, float | None]:
        rt, mz = (self.curves.get(axis, ([], [])) for axis in AXES)
        return rt, mz, self.scatter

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


def calibrate(ions: pl.DataFrame) -> Calibration:
    """`ions` has rt, mz and ppm."""
    return Calibration.of(*_core.calibrate(columns(ions.select(*AXES, "ppm")), True))
