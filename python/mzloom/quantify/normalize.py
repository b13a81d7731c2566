"""Factors that put the runs of a fraction on one scale.

A run's factor starts as the most common ratio of its ions to their means over all runs. It is then
refined on the ions that vary least across the runs. Unlike the median, this does not move when many
proteins change in one direction, as long as the unchanged ones are the largest set.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

MAX_IONS = 4000
MIN_SHARED = 10
MANY_SHARED = 200
STABLE_SHARE = 0.4
ROUNDS, STABLE_ROUNDS = 3, 12
Ions = tuple[NDArray[np.uint32], NDArray[np.float64]]
"""A run's ion numbers, each once, and their log intensities."""


def run_factors(
    runs: Sequence[str], load: Callable[[str], Ions], ion_count: int, method: str
) -> dict[str, float | None]:
    """What to multiply each run by; None for a run that shares too few ions with the others.

    The factors' geometric mean is 1.
    """
    logs = _complete_ions(runs, load, ion_count)
    enough = (~np.isnan(logs)).sum(axis=1) >= MIN_SHARED
    if enough.sum() < 2:
        return dict.fromkeys(runs)
    logs = logs[enough]
    logs = logs[:, (~np.isnan(logs)).sum(axis=0) > 0]
    centre = _mode if method == "mode" else np.median
    shifts = np.zeros(len(logs))
    for _ in range(ROUNDS):
        shifts += [centre(own[~np.isnan(own)]) for own in _residuals(logs, shifts)]
    for _ in range(STABLE_ROUNDS if method == "mode" and logs.shape[1] >= MANY_SHARED else 0):
        residuals = _residuals(logs, shifts)
        seen = ~np.isnan(residuals)
        variance = np.nansum(residuals**2, axis=0) / np.maximum(seen.sum(axis=0) - 1, 1e-9)
        stable = seen & (variance <= np.quantile(variance, STABLE_SHARE))
        counts = stable.sum(axis=1)
        shifts += np.where(stable, residuals, 0).sum(axis=1) / np.maximum(counts, MIN_SHARED)
    factors = iter(np.exp(shifts.mean() - shifts).tolist())
    return {run: next(factors) if known else None for run, known in zip(runs, enough, strict=True)}


def _complete_ions(
    runs: Sequence[str], load: Callable[[str], Ions], ion_count: int
) -> NDArray[np.float64]:
    """Runs by the ions that most runs have, with NaN for the missing."""
    counts = np.zeros(ion_count, np.int64)
    for run in runs:
        counts[load(run)[0]] += 1
    # Ions are numbered by protein; ties are scattered so that all proteins have a say.
    scattered = np.arange(ion_count) * 0.6180339887 % 1
    chosen = np.argsort(scattered - counts)[: min(MAX_IONS, (counts > 1).sum())]
    logs = np.empty((len(runs), len(chosen)))
    for row, run in zip(logs, runs, strict=True):
        ions, values = load(run)
        every = np.full(ion_count, np.nan)
        every[ions] = values
        row[:] = every[chosen]
    return logs


def _residuals(logs: NDArray[np.float64], shifts: NDArray[np.float64]) -> NDArray[np.float64]:
    scaled = logs - shifts[:, None]
    residuals: NDArray[np.float64] = scaled - np.nanmean(scaled, axis=0)
    return residuals


def _mode(values: NDArray[np.float64]) -> float:
    """The median of the narrowest range that holds a third of the values."""
    values = np.sort(values)
    # In a small sample the densest third is chance, so the range widens towards the median's.
    size = int(len(values) * (1 / 3 if len(values) >= MANY_SHARED else 2 / 3))
    first = int((values[size:] - values[: len(values) - size]).argmin())
    return float(np.median(values[first : first + size + 1]))
