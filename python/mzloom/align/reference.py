"""Choosing the reference run in time linear in the number of runs.

No pair of runs is compared at first. The m/z values of each run's strongest ions vote for a
consensus, and the runs that cover it best are shortlisted. Only those are aligned, to a fixed
number of other runs, and the one most similar to them wins.
"""

from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np
import polars as pl
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from mzloom._native import pool
from mzloom.align.warp import Landmarks, align_run
from mzloom.engine.executor import side_by_side
from mzloom.io.paths import find_run
from mzloom.settings.alignment import Align

SHORTLIST = 3
"""Candidates that are tried. Runs further down the list cover the cohort's ions less well."""
COMPARED_RUNS = 5
"""Aligned to each candidate. A fixed number keeps the cost the same for any cohort."""
COMPARED_LANDMARKS = 500
"""The strongest of each run. They rank the candidates as more do, in a fraction of the time."""
BIN_WIDTH = 5e-5
"""Relative, so 50 ppm: wider than the m/z errors of a high-resolution run."""
BINS = 1 << 18
"""Enough for the logarithms of all m/z values at that width."""


def named_references(settings: Align, runs: Sequence[str]) -> list[str]:
    return [find_run(name, runs, "align.reference") for name in settings.reference]


def with_named_references(runs: pl.DataFrame, settings: Align) -> pl.DataFrame:
    """A reference in the settings replaces those of the design."""
    named = named_references(settings, runs["run"].to_list())
    return runs.with_columns(reference=pl.col("run").is_in(named)) if named else runs


def choose_reference(
    runs: Sequence[str], given: Sequence[str], load: Callable[[str], Landmarks], settings: Align
) -> str:
    """The best of `given`, or of all `runs` if none is."""
    candidates = list(given) or _shortlist(runs, load, settings.similarity_peaks)
    if len(candidates) == 1 or len(runs) <= 2 or not settings.enabled:
        return candidates[0]

    # In this order, added runs seldom change the choice, and with it every run's alignment.
    shuffled = sorted(runs, key=lambda run: xxh3_64_intdigest(run.encode()))

    def strongest(run: str) -> Landmarks:
        landmarks = load(run)
        return Landmarks(landmarks.table.head(COMPARED_LANDMARKS), landmarks.span)

    def similarity(pair: tuple[str, str]) -> float:
        return align_run(strongest(pair[0]), strongest(pair[1]), settings).similarity_after or 0

    def mean_similarity(candidate: str) -> float:
        return fmean(found[pair] for pair in pairs if pair[1] == candidate)

    pairs = [
        (other, candidate)
        for candidate in candidates
        for other in [run for run in shuffled if run != candidate][:COMPARED_RUNS]
    ]
    found = dict(zip(pairs, side_by_side(similarity, pairs, pool().threads), strict=True))
    return max(candidates, key=mean_similarity)


def _shortlist(runs: Sequence[str], load: Callable[[str], Landmarks], count: int) -> list[str]:
    def signature(run: str) -> NDArray[np.int32]:
        mz = load(run).table["mz"].head(count).to_numpy()
        return np.unique((np.log(mz) / BIN_WIDTH).astype(np.int32) % BINS)

    signatures = {run: signature(run) for run in runs}
    votes = np.zeros(BINS, np.int64)
    for bins in signatures.values():
        votes[bins] += 1

    def coverage(run: str) -> tuple[int, int]:
        return int((votes[signatures[run]] - 1).sum()), len(signatures[run])

    return sorted(runs, key=coverage, reverse=True)[:SHORTLIST]
