"""One run: its instrument, its smoothed grid, its peaks and its features."""

from mzloom.detect.features import find_features
from mzloom.detect.peaks import Grid, find_peaks, resample
from mzloom.detect.run import Run, read_run

__all__ = ["Grid", "Run", "find_features", "find_peaks", "read_run", "resample"]
