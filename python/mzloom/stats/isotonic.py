"""Isotonic regression of a few bins, by pooling adjacent violators.

SciPy has it too, in a module that takes longer to import than a short run takes to analyse.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def rising_blocks(values: ArrayLike, weights: ArrayLike) -> NDArray[np.int64]:
    """The edges of the blocks whose weighted means rise strictly and fit the values best."""
    blocks: list[tuple[int, float, float]] = []
    # Equal neighbours share a block, and most bins have no decoy.
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    means, sums = np.take(values, starts), np.add.reduceat(np.asarray(weights), starts)
    for start, mean, weight in zip(starts.tolist(), means.tolist(), sums.tolist(), strict=True):
        while blocks and blocks[-1][1] >= mean:
            start, earlier_mean, earlier_weight = blocks.pop()
            weight += earlier_weight
            mean += (earlier_mean - mean) * earlier_weight / weight
        blocks.append((start, mean, weight))
    return np.array([*(block[0] for block in blocks), np.size(values)])


def falling_fit(values: ArrayLike, weights: ArrayLike) -> NDArray[np.float64]:
    """The nearest sequence that never rises."""
    edges = rising_blocks(np.negative(values), weights)
    sums = np.add.reduceat(np.multiply(values, weights), edges[:-1])
    fitted: NDArray[np.float64] = sums / np.add.reduceat(np.asarray(weights), edges[:-1])
    return fitted.repeat(np.diff(edges))
