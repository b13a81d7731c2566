"""The alignment of a cohort: each run's map of times, and its figures in the `runs` table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from mzloom import schema
from mzloom.align.warp import Knots, Warp, assess
from mzloom.align.warp2d import Fraction, RunLandmarks, choose_references, find_landmarks, warp_runs
from mzloom.chemistry.labels import NO_LABELS, Labels
from mzloom.detect.stages import DetectedRun, RunSignal
from mzloom.detect.status import flag, fractions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage
from mzloom.engine.stored import StoredTable
from mzloom.identify.placement import IdentifiedRun
from mzloom.settings import Settings
from mzloom.settings.alignment import Align

Aligned = tuple[pl.DataFrame, dict[str, Knots]]
"""The `runs` table with the alignment's figures, and each run's knots."""
_FIGURES = ("rt_scatter", "mz_shift_ppm", "similarity_before", "similarity_after")


@dataclass(frozen=True)
class Prepared:
    """What the alignment needs that does not depend on identifications."""

    landmarks: dict[str, RunLandmarks]
    references: dict[str, str] | None
    """Each run's, unless the runs are aligned by their peptides."""


def prepare_alignment(
    runner: Runner, runs: pl.DataFrame, detected: Mapping[str, DetectedRun], settings: Align
) -> Prepared:
    landmarks = runner.map(find_landmarks, each(detected))
    if settings.method != "warp2d" and settings.enabled:
        return Prepared(landmarks, None)
    groups = list(map(_as_fraction, fractions(runs)))
    return Prepared(landmarks, choose_references(runner, groups, landmarks, settings))


def align_detected(
    engine: Engine,
    runs: pl.DataFrame,
    prepared: Prepared,
    detected: Mapping[str, DetectedRun],
    identified: Mapping[str, IdentifiedRun],
    apexes: Mapping[str, StoredTable],
    settings: Settings,
) -> Aligned:
    """Writes `alignment`. `apexes` has the times of each identified run's trusted peptides."""
    landmarks = prepared.landmarks
    if (chosen := prepared.references) is not None:
        anchored = {run: replace(landmarks[run], anchors=apexes.get(run)) for run in landmarks}
        return _write(engine, runs, chosen, warp_runs(engine, chosen, anchored, settings.align))

    from mzloom.align.by_peptides import (
        align_by_peptides,
    )  # It needs SciPy, which is slow to import.

    references, warps = align_by_peptides(
        engine, runs, detected, identified, apexes, settings, NO_LABELS
    )
    warps = engine.map(
        _with_similarity,
        each(landmarks),
        each(warps),
        each(
            {
                run: None if run == to else (landmarks[to], warps[to])
                for run, to in references.items()
            }
        ),
        settings.align.similarity_peaks,
    )
    return _write(engine, runs, references, warps)


def align_identified(
    engine: Engine,
    runs: pl.DataFrame,
    signals: Mapping[str, RunSignal],
    identified: Mapping[str, IdentifiedRun],
    apexes: Mapping[str, StoredTable],
    settings: Settings,
    labels: Labels,
) -> Aligned:
    """Like `align_detected`, for runs that have no peaks or features."""
    from mzloom.align.by_peptides import align_by_peptides

    aligned = align_by_peptides(engine, runs, signals, identified, apexes, settings, labels)
    return _write(engine, runs, *aligned)


def _as_fraction(runs: pl.DataFrame) -> Fraction:
    sound = runs.filter((pl.col("status") == "ok") | pl.col("reference"))
    names = runs["run"].to_list()
    return Fraction(
        names, sound["run"].to_list() or names, runs.filter("reference")["run"].to_list()
    )


@stage("Checking the alignment")
def _with_similarity(
    run: RunLandmarks, warp: Warp, reference: tuple[RunLandmarks, Warp] | None, peaks: int
) -> Warp:
    if reference is None or not warp.aligned:
        return Warp(warp.rt, warp.rt_aligned, warp.aligned)
    return assess(run.load(), warp.knots, reference[0].load(), reference[1].knots, peaks)


def _write(
    engine: Engine, runs: pl.DataFrame, references: Mapping[str, str], warps: Mapping[str, Warp]
) -> Aligned:
    engine.write("alignment", pl.concat(warp.table(run) for run, warp in warps.items()))
    columns = {
        name: schema.RUNS.columns[name][0]
        for name in ("run", "reference", "alignment_pairs", *_FIGURES)
    }
    rows = [
        {"run": run, "reference": references[run], "alignment_pairs": warp.pairs, **vars(warp)}
        for run, warp in warps.items()
    ]
    figures = pl.DataFrame(rows, columns | {"rt_stray": pl.Float64})
    runs = runs.drop("reference").join(figures, on="run", how="left", maintain_order="left")
    lost = pl.col("run").is_in([run for run, warp in warps.items() if not warp.aligned])
    why = pl.format(
        "It has too little in common with {}, so its times are as recorded.", "reference"
    )
    return flag(runs, lost, "unaligned", why), {run: warp.knots for run, warp in warps.items()}
