"""Cutting the m/z axis where few ions lie, so that the pieces can be matched one by one."""

import numpy as np
from numpy.typing import NDArray

BINS_PER_TH = 50
"""Fine enough to show the gaps between the whole masses of multiply charged ions."""
CELL_WIDTH = 5
"""In Th. Each cell has one cut, and is wide enough to have a gap for it."""
CELL_BINS = CELL_WIDTH * BINS_PER_TH
MAX_MZ = 20_000
"""Higher values, which LC-MS seldom records, share the last bin."""
KERNEL_BINS, KERNEL_DECAY = 21, 3
"""A sharply peaked kernel puts the cut in the middle of a gap, however wide the gap is."""


class MzHistogram:
    """The m/z values of a whole cohort, in constant memory."""

    def __init__(self) -> None:
        self.counts = np.zeros(MAX_MZ * BINS_PER_TH, np.int64)

    @staticmethod
    def count(mz: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The bins that these values occupy, and their counts."""
        counts = np.bincount(
            np.minimum(mz * BINS_PER_TH, MAX_MZ * BINS_PER_TH - 1).astype(np.int64)
        )
        return np.flatnonzero(counts), counts[counts > 0]

    def add_counts(self, bins: NDArray[np.int64], counts: NDArray[np.int64]) -> None:
        self.counts[bins] += counts

    def cuts(self) -> list[float]:
        """The emptiest place in every 5 Th. No cluster crosses a cut."""
        occupied = np.flatnonzero(self.counts)
        if not len(occupied):
            return []
        cells = occupied[-1] // CELL_BINS + 1
        kernel = KERNEL_DECAY ** np.minimum(np.arange(KERNEL_BINS), np.arange(KERNEL_BINS)[::-1])
        crowding = np.convolve(self.counts[: cells * CELL_BINS], kernel, "same")
        bins = crowding.reshape(cells, CELL_BINS).argmin(axis=1) + np.arange(cells) * CELL_BINS
        return [(int(cut) + 0.5) / BINS_PER_TH for cut in bins if cut > occupied[0]]

    def borders(self, cuts: list[float], rows: int) -> list[float]:
        """Those of its `cuts` that part the values into slices of about `rows` each."""
        below = np.cumsum(self.counts)
        ends, done = [], 0
        for cut in cuts:
            count = below[int(cut * BINS_PER_TH)]
            if count - done >= rows and count < below[-1]:
                ends.append(cut)
                done = count
        return ends
