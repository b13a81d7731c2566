"""The connected components of a graph."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def components(count: int, first: ArrayLike, second: ArrayLike) -> NDArray[np.intp]:
    """For each of `count` nodes, its component. Each edge joins a `first` and a `second` node.

    SciPy's takes longer to import than every run's use of this one.
    """
    ends, lowest = np.array([first, second], np.intp), np.arange(count)
    while ((roots := lowest[ends])[0] != roots[1]).any():
        np.minimum.at(lowest, roots.max(axis=0), roots.min(axis=0))
        while not np.array_equal(further := lowest[lowest], lowest):
            lowest = further
    return np.unique(lowest, return_inverse=True)[1]
