"""The alignment of identified runs, by the peaks of their PSMs.

Features are detected only in the runs whose identified ions are too few to align them by, or to
tell them from blanks. So the alignment does not depend on whether the user asks for features.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import polars as pl

from mzloom.align.cohort import Aligned, as_fractions, write_alignment
from mzloom.align.warp import Warp, assess, moved
from mzloom.align.warp2d import RunLandmarks, choose_references, find_landmarks, warp_runs
from mzloom.chemistry.labels import Labels
from mzloom.detect.blanks import BLANK_SHARE, flag_blanks, of_full_run
from mzloom.detect.stages import RunSignal, detect_ahead, detect_signals
from mzloom.detect.status import readable
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.search_results import Searches
from mzloom.settings import Settings

ENOUGH_IONS = 300
"""Identified in a run. Fewer leave gaps along the gradient, in which a drift goes unseen."""
ENOUGH_PAIRS = 100
"""Of those ions with the reference's. Chance does not give as many."""
BLANK_MARGIN = 2
"""A run is checked for being a blank if it has under this many times a blank's share of ions."""


def align_identified(
    engine: Engine,
    runs: pl.DataFrame,
    signals: Mapping[str, RunSignal],
    identified: Mapping[str, IdentifiedRun],
    settings: Settings,
    labels: Labels,
) -> Aligned:
    """Writes `alignment`, and flags the blanks too."""
    landmarks = {
        name: RunLandmarks(run.landmarks, signals[name].span, run.apexes)
        for name, run in identified.items()
    }
    counts: dict[str, tuple[int, int]] = {}

    def detect(names: Iterable[str]) -> None:
        wanted = {name: signals[name] for name in sorted(set(names) - set(counts))}
        detected = detect_signals(engine, wanted, settings, has_decoys=False)
        counts.update({name: (run.n_peaks, run.n_features) for name, run in detected.items()})
        for name, found in engine.map(find_landmarks, each(detected)).items():
            landmarks[name] = replace(found, anchors=identified[name].apexes)

    detect(_with_few_ions(runs, identified))
    runs = _with_blanks(runs, counts)
    if settings.align.method == "warp2d" or not settings.align.enabled:
        references = choose_references(engine, as_fractions(runs), landmarks, settings.align)
        warps = warp_runs(engine, references, landmarks, settings.align)
        lacking = [
            name
            for name, warp in warps.items()
            if warp.pairs is not None and warp.pairs < ENOUGH_PAIRS
        ]
    else:
        from mzloom.align.by_peptides import align_by_peptides  # SciPy is slow to import.

        references, warps, lacking = align_by_peptides(
            engine, runs, signals, identified, settings, labels
        )
        others = {
            name: None if name == to else (landmarks[to], warps[to])
            for name, to in references.items()
        }
        peaks = settings.align.similarity_peaks
        warps = engine.map(_with_similarity, each(landmarks), each(warps), each(others), peaks)

    again = {name: references[name] for name in lacking}
    detect([*again, *again.values()])
    for name, warp in warp_runs(engine, again, landmarks, settings.align).items():
        if warp.aligned:
            onto_axis = moved(pl.Series(warp.rt_aligned), *warps[again[name]].knots)
            warps[name] = replace(warp, rt_aligned=onto_axis.to_list())
    return write_alignment(engine, runs, references, warps)


def detect_sparse_runs(
    engine: Engine, signals: Mapping[str, RunSignal], searches: Searches, settings: Settings
) -> None:
    """Those that surely need features to be aligned. That can start before the PSMs are placed."""
    sparse = {
        run: signals[run]
        for run, parts in searches.by_run([*signals]).items()
        if sum(searches.results[it.file.path].psm_counts.get(it.source, 0) for it in parts)
        < ENOUGH_IONS
    }
    detect_ahead(engine, sparse, settings)


def _with_few_ions(runs: pl.DataFrame, identified: Mapping[str, IdentifiedRun]) -> pl.Series:
    """Such runs, and a full one of their fraction to compare them with."""
    runs = readable(runs)
    runs = runs.with_columns(ions=pl.Series([identified[run].n_peaks for run in runs["run"]]))
    ions, full = pl.col("ions"), of_full_run("ions").fill_null(0)
    has_few = (ions < ENOUGH_IONS) | (ions < BLANK_MARGIN * BLANK_SHARE * full)
    return runs.filter(has_few | ((ions == full) & has_few.any().over("fraction")))["run"]


def _with_blanks(runs: pl.DataFrame, counts: Mapping[str, tuple[int, int]]) -> pl.DataFrame:
    """A run in which nothing was detected has as much as the fullest one that was."""
    names = ("n_peaks", "n_features")
    rows = [counts.get(run, (None, None)) for run in runs["run"]]
    counted = runs.hstack(pl.DataFrame(rows, dict.fromkeys(names, pl.Int64), orient="row"))
    filled = (pl.col(name).fill_null(pl.max(name).over("fraction")) for name in names)
    return flag_blanks(counted.with_columns(filled)).drop(names)


@stage("Checking the alignment")
def _with_similarity(
    run: RunLandmarks, warp: Warp, reference: tuple[RunLandmarks, Warp] | None, peaks: int
) -> Warp:
    if reference is None or not warp.aligned:
        return Warp(warp.rt, warp.rt_aligned, warp.aligned)
    return assess(run.load(), warp.knots, reference[0].load(), reference[1].knots, peaks)
