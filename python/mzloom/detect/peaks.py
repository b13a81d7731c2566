"""The smoothed grid and the peaks seeded by its maxima."""

import math

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core, schema
from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.detect.run import Run, channel_columns, checked
from mzloom.errors import InputError
from mzloom.settings import Settings, SettingsLike, resolve

_MEASURED = [
    "mz",
    "rt",
    "sigma_mz",
    "sigma_rt",
    "height",
    "volume",
    "baseline",
    "signal_to_noise",
    "fit_quality",
]


@frozen
class Grid:
    """`intensity[i, j]` is the smoothed signal at `rt[i]` and `mz[j]`."""

    mz: NDArray[np.float64]
    rt: NDArray[np.float64]
    intensity: NDArray[np.float32]


def resample(
    run: Run,
    settings: SettingsLike = None,
    *,
    mz: tuple[float, float] = (0, math.inf),
    rt: tuple[float, float] = (-math.inf, math.inf),
) -> Grid:
    """A rectangle of the smoothed grid, which has the same number of samples in every peak."""
    for name, ends in (("mz", mz), ("rt", rt)):
        if np.shape(ends) != (2,) or None in ends or not ends[0] < ends[1]:
            raise InputError(f"{name} must be two numbers, the lower first, not {ends}.")
    if len(checked(run)._detector.centroids.channels()) > 1:
        raise InputError(
            f"{run.name} has several polarities or FAIMS voltages, and a grid shows one. "
            "Read the run with read.polarity set."
        )
    found = run._detector.resample(0, (mz[0], mz[1]), (rt[0], rt[1]), resolve(settings).resample)
    shape = len(found["rt"]), len(found["mz"])
    return Grid(found["mz"], found["rt"], found["intensity"].reshape(shape))


def find_peaks(run: Run, settings: SettingsLike = None) -> pl.DataFrame:
    """The run's rows of the `peaks` table, in ascending m/z."""
    return peaks_of(checked(run)._detector, run.name, resolve(settings))


def peaks_of(detector: _core.Detector, run: str, settings: Settings) -> pl.DataFrame:
    parts = [
        pl.DataFrame(
            detector.find_peaks(pool(), index, settings.resample, settings.peaks)
        ).with_columns(**channel_columns(*channel))
        for index, channel in enumerate(detector.centroids.channels())
    ]
    peaks = parts[0] if len(parts) == 1 else pl.concat(parts).sort("mz", maintain_order=True)
    peaks = shortened(peaks, *_MEASURED).with_columns(
        pl.col("rt").clip("rt_start", "rt_end"), run=pl.lit(run)
    )
    return schema.PEAKS.conform(peaks.with_row_index("peak_id"))
