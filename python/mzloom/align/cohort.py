"""The alignment of a cohort: each run's map of times, and its figures in the `runs` table."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom.align.warp import Knots, Warp
from mzloom.align.warp2d import Fraction, choose_references, find_landmarks, warp_runs
from mzloom.detect.stages import DetectedRun, RunSignal
from mzloom.detect.status import flag, fractions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.settings.alignment import Align

Aligned = tuple[pl.DataFrame, dict[str, Knots]]
"""The `runs` table with the alignment's figures, and each run's knots."""
_FIGURES = ("rt_scatter", "mz_shift_ppm", "similarity_before", "similarity_after")


def align_detected(
    engine: Engine, runs: pl.DataFrame, detected: Mapping[str, DetectedRun], settings: Align
) -> Aligned:
    """Writes `alignment`."""
    landmarks = engine.map(find_landmarks, each(detected))
    references = choose_references(engine, as_fractions(runs), landmarks, settings)
    warps = warp_runs(engine, references, landmarks, settings)
    return write_alignment(engine, runs, references, warps)


def leave_unaligned(
    engine: Engine, runs: pl.DataFrame, signals: Mapping[str, RunSignal]
) -> Aligned:
    """For runs between which no peak is matched."""
    warps = {name: Warp([*run.span], [*run.span]) for name, run in signals.items()}
    return write_alignment(engine, runs, {name: name for name in signals}, warps)


def as_fractions(runs: pl.DataFrame) -> list[Fraction]:
    return list(map(_as_fraction, fractions(runs)))


def _as_fraction(runs: pl.DataFrame) -> Fraction:
    sound = runs.filter((pl.col("status") == "ok") | pl.col("reference"))
    names = runs["run"].to_list()
    return Fraction(
        names, sound["run"].to_list() or names, runs.filter("reference")["run"].to_list()
    )


def write_alignment(
    engine: Engine, runs: pl.DataFrame, references: Mapping[str, str], warps: Mapping[str, Warp]
) -> Aligned:
    engine.write("alignment", pl.concat(warp.table(run) for run, warp in warps.items()))
    columns = {
        name: schema.RUNS.columns[name][0]
        for name in ("run", "reference", "alignment_pairs", *_FIGURES)
    }
    rows = [
        {
            **vars(warp),
            "run": run,
            "reference": references[run],
            "alignment_pairs": warp.pairs,
            "shift_rt": warp.mz_shift and warp.mz_shift.rt,
            "shift_ppm": warp.mz_shift and warp.mz_shift.ppm,
        }
        for run, warp in warps.items()
    ]
    curve = dict.fromkeys(("shift_rt", "shift_ppm"), pl.List(pl.Float64))
    figures = pl.DataFrame(rows, columns | curve | {"rt_outlier_distance": pl.Float64})
    runs = runs.drop("reference").join(figures, on="run", how="left", maintain_order="left")
    lost = pl.col("run").is_in([run for run, warp in warps.items() if not warp.aligned])
    why = pl.format(
        "It has too little in common with {}, so its times are as recorded.", "reference"
    )
    return flag(runs, lost, "unaligned", why), {run: warp.knots for run, warp in warps.items()}
