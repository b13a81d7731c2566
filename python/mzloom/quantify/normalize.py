"""Factors that put the runs of a fraction on one scale.

A run's factor is the most common ratio of its ions to their means over all runs. Unlike the median,
that mode does not move when many proteins change in one direction, as long as the unchanged ones
are the largest set.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

ROUNDS = 3
MIN_SHARED = 10
Ions = tuple[NDArray[np.uint32], NDArray[np.float64]]
"""A run's ion numbers, each once, and their log intensities."""


def run_factors(
    runs: Sequence[str], load: Callable[[str], Ions], ion_count: int, method: str
) -> dict[str, float | None]:
    """What to multiply each run by; None for a run that shares too few ions with the others.

    Runs are loaded one at a time. The factors' geometric mean is 1.
    """
    centre = _mode if method == "mode" else lambda ratios: float(np.median(ratios))
    shifts: dict[str, float | None] = dict.fromkeys(runs, 0.0)
    for _ in range(ROUNDS):
        total, count = np.zeros(ion_count), np.zeros(ion_count)
        for run in runs:
            ions, logs = load(run)
            total[ions] += logs - (shifts[run] or 0)
            count[ions] += 1
        for run in runs:
            ions, logs = load(run)
            shared = count[ions] > 1
            ratios = logs[shared] - total[ions[shared]] / count[ions[shared]]
            shifts[run] = centre(ratios) if len(ratios) >= MIN_SHARED else None
    known = [shift for shift in shifts.values() if shift is not None]
    return {
        run: None if own is None else float(np.exp(np.mean(known) - own))
        for run, own in shifts.items()
    }


def _mode(values: NDArray[np.float64]) -> float:
    """The middle of the narrowest range that holds a third of the values, refined by mean shift."""
    values = np.sort(values)
    # In a small sample the densest third is chance, so the range widens towards the median's.
    size = int(len(values) * (1 / 3 if len(values) >= 200 else 2 / 3))
    widths = values[size:] - values[: len(values) - size]
    first = int(widths.argmin())
    centre, bandwidth = (
        float(np.median(values[first : first + size + 1])),
        max(0.75 * widths[first], 1e-9),
    )
    for _ in range(20):
        centre = float(
            np.average(values, weights=np.exp(-0.5 * ((values - centre) / bandwidth) ** 2))
        )
    return centre
