"""Each run's load, as the least-squares fit to the ratios between pairs of runs.

1. Each run gets a few partners, so the pairs are linear in the runs.
2. A pair's ratio is the median over its shared ions. The fainter run's detection limit is applied
   to both, since that run alone would keep only the ions that happen to be high in it.
3. The weighted least-squares problem over the pairs is solved directly.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.stats.graphs import components

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

MIN_SHARED = 10
"""Ions that two runs must share to be compared. Fewer may give a factor worse than none."""
MIN_THIN_SHARED, MIN_THIN_FOLD = 2, 10.0
"""Unless so many ions show a run to be so many times fainter, which is beyond their error."""
MAX_RUNS_FOR_ALL_PAIRS = 16
"""Up to here, all pairs cost little more than the partners would."""
ANCHORS = 5
"""Runs with the most ions, which are partners of all. More would hardly lower the noise."""
FLOOR_QUANTILE, CLEAR_QUANTILE = 0.02, 0.4
"""Of a run's intensities: where its detection ends, and from where ions are seldom missed or
measured too low."""
MAX_LIMIT_ROUNDS, LIMIT_TOLERANCE = 50, 1e-3
"""The common limit and the ratio depend on each other. They are updated until the log ratio moves
less than this, or until one ion has gone in and out for so many rounds."""
MAX_DENSE_RUNS = 200
"""So few equations are solved sooner than the sparse solver is imported."""
FOLLOWER_WEIGHT = 1e-6
"""Of a pair with a run that sets no scale. It places that run, and joins runs that nothing else
joins, but cannot move those that are compared directly."""


@frozen
class Profile:
    """Some or all of one run's ions, in the order of their numbers."""

    ions: NDArray[np.uint32]
    logs: Floats
    """Natural logarithms of the intensities."""
    rt: NDArray[np.float32]
    floor: float
    clear: float
    """The two quantiles, of all the run's ions."""

    @classmethod
    def of(cls, ions: NDArray[np.uint32], logs: Floats, rt: NDArray[np.float32]) -> Self:
        limits = np.quantile(logs, [FLOOR_QUANTILE, CLEAR_QUANTILE]) if len(logs) else (0, 0)
        return cls(ions, logs, rt, *map(float, limits))

    def only(self, kept: Mask) -> Self:
        return replace(self, ions=self.ions[kept], logs=self.logs[kept], rt=self.rt[kept])


@frozen
class Pair:
    first: int
    second: int
    log_ratio: float
    weight: float


def scattered(count: int) -> Floats:
    """Numbers from 0 to 1 that break ties evenly: the multiples of the golden ratio's fraction."""
    return np.arange(count, dtype=np.float64) * ((5**0.5 - 1) / 2) % 1


def shared(first: Profile, second: Profile) -> tuple[Integers, Integers]:
    """The positions in each of the ions that both have."""
    places = np.searchsorted(second.ions, first.ions)
    within = np.searchsorted(places, len(second.ions))
    in_first = np.flatnonzero(second.ions[places[:within]] == first.ions[:within])
    return in_first, places[in_first]


def partners(profiles: Sequence[Profile], sets_scale: Mask) -> list[tuple[int, int]]:
    """The pairs of runs to compare."""
    if len(profiles) <= MAX_RUNS_FOR_ALL_PAIRS:
        return list(combinations(range(len(profiles)), 2))
    # Ties are scattered, so that the anchors are not all of one batch.
    sizes = np.array([len(run.ions) for run in profiles]) + scattered(len(profiles))
    by_size: list[int] = np.argsort(-sizes).tolist()
    leading = [run for run in by_size if sets_scale[run]]
    # The largest run may be a library, which alone shares enough with the faintest samples.
    anchors = {*leading[:ANCHORS], by_size[0]}
    pairs = {(anchor, run) for anchor in anchors for run in by_size if run != anchor}
    pairs |= _spanning_pairs(profiles, by_size)
    if 1 < len(leading) < len(by_size):
        pairs |= _spanning_pairs(profiles, leading)
    return sorted({(min(pair), max(pair)) for pair in pairs})


def _spanning_pairs(profiles: Sequence[Profile], order: list[int]) -> set[tuple[int, int]]:
    """The strongest links that join all runs with ions in common, also far from the anchors.

    An ion links each run that has it to the first run that had it, and to the latest.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    size = max(int(run.ions.max(initial=0)) for run in profiles) + 1
    first, latest = np.full(size, -1), np.full(size, -1)
    links = []
    for run in order:
        ions = profiles[run].ions
        holders = np.concatenate([first[ions], latest[ions][latest[ions] != first[ions]]])
        others, counts = np.unique(holders[holders >= 0], return_counts=True)
        links.append(np.stack([np.full(len(others), run), others, counts]))
        first[ions], latest[ions] = np.where(first[ions] < 0, run, first[ions]), run
    runs, others, counts = np.hstack(links).astype(np.int32)
    graph = coo_array((1 / counts, (runs, others)), shape=(len(profiles),) * 2)
    tree = minimum_spanning_tree(graph).tocoo()
    return set(zip(tree.row.tolist(), tree.col.tolist(), strict=True))


def common_limit(first: Profile, second: Profile, log_ratio: float) -> float:
    """The level from which the fainter run is as complete as the deeper, on the first's scale. Runs
    of one depth lose ions alike, so they need no margin above the floor."""
    limits = (first.floor, first.clear), (second.floor + log_ratio, second.clear + log_ratio)
    (deep_floor, _), (floor, clear) = sorted(limits)
    return min(clear, floor + (floor - deep_floor))


def _above_common_limit(
    first: Profile, second: Profile, logs: tuple[Floats, Floats], log_ratio: float
) -> Mask:
    """The shared ions, given by their `logs`, that either run could have measured at the level
    of the other. At least `MIN_SHARED` are kept, if there are so many."""
    limit = common_limit(first, second, log_ratio)
    lower = np.minimum(logs[0], logs[1] + log_ratio)
    kept: Mask = lower >= limit
    if np.count_nonzero(kept) < MIN_SHARED:
        kept = lower >= np.sort(lower)[-min(MIN_SHARED, len(lower))]
    return kept


def compare(
    profiles: Sequence[Profile], pairs: Sequence[tuple[int, int]], min_shared: int = MIN_SHARED
) -> list[Pair]:
    """The log ratios of the pairs that share enough ions, weighted by the number of ions."""
    compared = []
    for one, other in pairs:
        first, second = profiles[one], profiles[other]
        in_first, in_second = shared(first, second)
        if len(in_first) < min_shared:
            continue
        logs = first.logs[in_first], second.logs[in_second]
        ratios = logs[0] - logs[1]
        ratio = _median(ratios)
        for _ in range(MAX_LIMIT_ROUNDS):
            kept = ratios[_above_common_limit(first, second, logs, ratio)]
            last, ratio = ratio, _median(kept)
            if abs(ratio - last) < LIMIT_TOLERANCE:
                break
        compared.append(Pair(one, other, ratio, len(kept)))
    return compared


def thin_links(profiles: Sequence[Profile], pairs: Sequence[tuple[int, int]]) -> list[Pair]:
    """One pair for each run that has too few ions for `compare`, but is plainly far fainter than a
    full run. A rough factor is then much better than none. One pair cannot move another run."""
    is_thin = [len(run.ions) < MIN_SHARED for run in profiles]
    mixed = [(one, other) for one, other in pairs if is_thin[one] != is_thin[other]]
    links = {}
    for pair in sorted(compare(profiles, mixed, MIN_THIN_SHARED), key=lambda pair: pair.weight):
        thin, sign = (pair.first, -1) if is_thin[pair.first] else (pair.second, 1)
        if sign * pair.log_ratio >= np.log(MIN_THIN_FOLD):
            links[thin] = pair
    return list(links.values())


def connected_sets(count: int, pairs: Sequence[Pair]) -> Integers:
    """For each run, the first run of the set that the pairs join it to."""
    labels = components(count, [pair.first for pair in pairs], [pair.second for pair in pairs])
    return np.unique(labels, return_index=True)[1][labels]


def log_loads(pairs: Sequence[Pair], sets_scale: Mask) -> Floats:
    """In each connected set, the runs that set the scale have a mean of 0; or all, if none does."""
    count = len(sets_scale)
    sets, loads = connected_sets(count, pairs), np.zeros(count)
    if not pairs:
        return loads
    first, second = np.array([(pair.first, pair.second) for pair in pairs]).T
    ratios, weights = np.array([(pair.log_ratio, pair.weight) for pair in pairs]).T
    weights = weights * np.where(sets_scale[first] & sets_scale[second], 1, FOLLOWER_WEIGHT)
    for label in np.unique(sets[first]):
        members, within = sets == label, sets[first] == label
        places = np.cumsum(members) - 1
        ends = places[first[within]], places[second[within]]
        found = _least_squares(*ends, ratios[within], weights[within])
        leading = sets_scale[members]
        loads[members] = found - (found[leading] if leading.any() else found).mean()
    return loads


def _least_squares(first: Integers, second: Integers, ratios: Floats, weights: Floats) -> Floats:
    """The normal equations of one connected set, with its best-linked run held at 0."""
    rows, columns = np.r_[first, second, first, second], np.r_[first, second, second, first]
    cells = np.r_[weights, weights, -weights, -weights]
    sums = np.bincount(np.r_[first, second], np.r_[weights * ratios, -weights * ratios])
    size, loads = len(sums), np.zeros(len(sums))
    free = np.delete(np.arange(size), np.bincount(rows, cells * (rows == columns)).argmax())
    if size <= MAX_DENSE_RUNS:
        dense = np.bincount(rows * size + columns, cells, size * size).reshape(size, size)
        loads[free] = np.linalg.solve(dense[free][:, free], sums[free])
        return loads
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    laplacian = coo_array((cells, (rows, columns))).tocsc()
    # This ordering eliminates the anchors last, which keeps the factors as sparse as the matrix.
    loads[free] = spsolve(laplacian[free][:, free], sums[free], "MMD_AT_PLUS_A")
    return loads


def _median(values: Floats) -> float:
    """Several times quicker than NumPy's, which matters over thousands of pairs."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
