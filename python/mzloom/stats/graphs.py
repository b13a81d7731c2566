"""The connected components of a graph."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def components(count: int, first: ArrayLike, second: ArrayLike) -> NDArray[np.int32]:
    """For each of `count` nodes, its component. Each edge joins a `first` and a `second` node."""
    from scipy.sparse import coo_array  # Slow to import, and not every command needs it.
    from scipy.sparse.csgraph import connected_components

    ends = np.asarray(first, np.int64), np.asarray(second, np.int64)
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    return connected_components(graph, directed=False)[1]
