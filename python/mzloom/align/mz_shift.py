"""A run's m/z less the reference's, which may drift or jump while the run lasts."""

from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import pairs_within
from mzloom._frozen import frozen
from mzloom.stats.robust import running_median

MAX_SHIFT_PPM = 40
"""A run that has lost its lock mass is seldom further off."""
COMPARED_LANDMARKS = 2000
"""The highest of each run, which seldom meet by chance."""
MAX_DELAY_SHARE = 0.1
"""Of the run's length, between two landmarks that are paired before the times are aligned."""
MEDIAN_PAIRS, MEDIAN_SHARE = 9, 0.03
"""Each median is of this many pairs that follow each other, or of this share of them if that is
more. A jump is then placed between the two pairs around it."""
MAX_SCATTER_SIGMAS = 0.5
"""Of a peak in m/z. Pairs that scatter more around their median have met by chance."""
MIN_SHIFT_SIGMAS = 0.5
"""A smaller shift is well within the tolerances, and one number for the run will do."""


@frozen
class MzShift:
    rt: list[float]
    """As recorded."""
    ppm: list[float]

    @classmethod
    def of_runs(cls, runs: pl.DataFrame) -> dict[str, Self]:
        """From the figures that the alignment adds to `runs`."""
        rows = runs.select("run", "mz_shift_ppm", "shift_rt", "shift_ppm").iter_rows()
        return {run: cls(rt or [0], ppm or [usual or 0]) for run, usual, rt, ppm in rows}

    def factor(self, rt: pl.Series) -> NDArray[np.float64]:
        """The run's m/z over the reference's at these times."""
        return np.asarray(1 + 1e-6 * np.interp(rt.to_numpy(), self.rt, self.ppm))


NO_SHIFT = MzShift([0], [0])


def large_shift(run: pl.DataFrame, reference: pl.DataFrame) -> MzShift | None:
    """From the two runs' landmarks. None unless it is large enough to keep them from pairing."""
    own, other = run.head(COMPARED_LANDMARKS), reference.head(COMPARED_LANDMARKS).sort("mz")
    mz, rt, other_mz = own["mz"].to_numpy(), own["rt"].to_numpy(), other["mz"].to_numpy()
    left, right = pairs_within(mz, 1e-6 * MAX_SHIFT_PPM * mz, other_mz)
    if len(left) < MEDIAN_PAIRS:
        return None
    delay = np.abs(rt[left] - other["rt"].to_numpy()[right])
    is_near = delay <= MAX_DELAY_SHARE * np.ptp(rt)
    is_near &= own["channel"].to_numpy()[left] == other["channel"].to_numpy()[right]
    order = np.flatnonzero(is_near)[np.lexsort((delay[is_near], rt[left[is_near]]))]
    nearest = order[np.sort(np.unique(left[order], return_index=True)[1])]
    if len(nearest) < 2 * MEDIAN_PAIRS:
        return None
    left, right = left[nearest], right[nearest]
    count = max(MEDIAN_PAIRS, round(MEDIAN_SHARE * len(left)))
    ppm, scatter = running_median(1e6 * (mz[left] / other_mz[right] - 1), count)
    sigma = 1e6 * np.median(own["sigma_mz"].to_numpy() / mz)
    is_sure = scatter <= MAX_SCATTER_SIGMAS * sigma
    if is_sure.mean() < 0.5 or np.abs(ppm[is_sure]).max() < MIN_SHIFT_SIGMAS * sigma:
        return None
    times, ppm = rt[left[is_sure]], ppm[is_sure].round(1)
    changes = np.diff(ppm) != 0
    is_knot = np.r_[True, changes] | np.r_[changes, True]
    return MzShift(times[is_knot].tolist(), ppm[is_knot].tolist())
