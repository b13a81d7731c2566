"""Finding what lies near in mass and in time, without comparing all pairs."""

from typing import Self

import numpy as np
import polars as pl

from mzloom._frames import pairs_within
from mzloom._frozen import frozen
from mzloom.detect.stages import RunSignal

CELL_STEP = 1e5
"""Beyond any mass, so that one number can hold a stretch of time and a mass within it."""
WIDTH_SHARE, MIN_PPM = 0.25, 4
"""Of a peak's width in m/z: how far two ions of one run may be from their true distance."""
ABSOLUTE_WIDTH_SHARE, MIN_ABSOLUTE_PPM = 0.4, 10
"""The same for an ion against a calculated mass, which includes the run's calibration."""
MZ_RANGE = 20, 5000, 30
"""The first and last m/z at which the width is noted, and the number of them."""
SAME_CHANNEL = (pl.col("polarity") == pl.col("other_polarity")) & pl.col("faims_cv").eq_missing(
    pl.col("other_faims_cv")
)
"""Of a pair that `near` has found."""


@frozen
class Widths:
    """Of a typical run's peaks, at half height."""

    mz: list[float]
    ppm: list[float]
    seconds: float

    @classmethod
    def of(cls, runs: list[RunSignal]) -> Self:
        typical = sorted(runs, key=lambda run: (run.summary.resolution, run.name))[len(runs) // 2]
        centroids, mz = typical.centroids(), np.geomspace(*MZ_RANGE).tolist()
        seconds = float(np.median([run.fwhm_rt for run in runs]))
        return cls(mz, [centroids.width_ppm(value) for value in mz], seconds)

    def width(self, mz: pl.Series) -> pl.Series:
        """In Th."""
        return mz * pl.Series(1e-6 * np.interp(mz.to_numpy(), self.mz, self.ppm))

    def tolerance(self, mz: pl.Series, is_absolute: bool = False) -> pl.Series:
        """In Th."""
        share, least = (
            (ABSOLUTE_WIDTH_SHARE, MIN_ABSOLUTE_PPM) if is_absolute else (WIDTH_SHARE, MIN_PPM)
        )
        return pl.select(pl.max_horizontal(share * self.width(mz), 1e-6 * least * mz)).to_series()


def near(left: pl.DataFrame, right: pl.DataFrame, seconds: float | None = None) -> pl.DataFrame:
    """Pairs of rows whose `value` agrees within the left one's `tolerance`, and whose `rt` agrees
    within `seconds` if that is given. The right one's columns begin with other_."""
    cell = pl.lit(0.0) if seconds is None else (pl.col("rt") / seconds).floor()
    steps = (0,) if seconds is None else (-1, 0, 1)
    place = cell * CELL_STEP + pl.col("value")
    known = right.with_columns(place=place).sort("place", maintain_order=True)
    places, tolerance = left.select(place).to_series().to_numpy(), left["tolerance"].to_numpy()
    parts = []
    for step in steps:
        own, others = pairs_within(places + step * CELL_STEP, tolerance, known["place"].to_numpy())
        parts.append(
            left[own].hstack(known.drop("place")[others].select(pl.all().name.prefix("other_")))
        )
    pairs = pl.concat(parts)
    return (
        pairs
        if seconds is None
        else pairs.filter((pl.col("rt") - pl.col("other_rt")).abs() <= seconds)
    )
