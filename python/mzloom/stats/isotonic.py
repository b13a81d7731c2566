"""Isotonic regression of a few bins, by pooling adjacent violators.

SciPy has it too, in a module that takes longer to import than a short run takes to analyse.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def rising_blocks(values: ArrayLike, weights: ArrayLike) -> NDArray[np.int64]:
    """The edges of the blocks whose weighted means rise strictly and fit the values best."""
    blocks: list[tuple[int, float, float]] = []
    pairs = np.column_stack([values, weights]).tolist()
    for index, (value, count) in enumerate(pairs):
        start, mean, weight = index, value, count
        while blocks and blocks[-1][1] >= mean:
            start, earlier_mean, earlier_weight = blocks.pop()
            weight += earlier_weight
            mean += (earlier_mean - mean) * earlier_weight / weight
        blocks.append((start, mean, weight))
    return np.array([*(block[0] for block in blocks), len(pairs)])


def falling_fit(values: ArrayLike, weights: ArrayLike) -> NDArray[np.float64]:
    """The nearest sequence that never rises."""
    edges = rising_blocks(np.negative(values), weights)
    sums = np.add.reduceat(np.multiply(values, weights), edges[:-1])
    fitted: NDArray[np.float64] = sums / np.add.reduceat(np.asarray(weights), edges[:-1])
    return fitted.repeat(np.diff(edges))
