"""One run onto the reference, and the use of the resulting maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mzloom import _core, schema
from mzloom._native import columns, pool
from mzloom.settings.alignment import Align

Knots = tuple[list[float], list[float]]
"""A run's recorded times, and the aligned ones."""
MAX_LANDMARKS = 30_000
ENOUGH_LANDMARKS = 1000
MIN_SIGNAL_TO_NOISE = 8
"""Of a landmark. Noise seldom reaches it, and a warp that is fitted to noise bends the run."""
MIN_LONE_SCANS = 4


@dataclass(frozen=True)
class Landmarks:
    table: pl.DataFrame
    span: tuple[float, float]
    """The run's first and last time."""


@dataclass(frozen=True)
class Warp:
    rt: list[float]
    rt_aligned: list[float]
    aligned: bool = True
    pairs: int | None = None
    rt_scatter: float | None = None
    mz_shift_ppm: float | None = None
    similarity_before: float | None = None
    similarity_after: float | None = None
    rt_stray: float | None = None
    """How far the compounds that move most against their neighbours remain from the reference."""

    def knots(self, run: str) -> pl.DataFrame:
        knots = pl.DataFrame({"run": run, "rt": self.rt, "rt_aligned": self.rt_aligned})
        return schema.ALIGNMENT.conform(knots)


def make_landmarks(peaks: pl.DataFrame, features: pl.DataFrame) -> pl.DataFrame:
    """Clear features, highest first; where they are few, clear peaks outside them too."""
    is_clear = (pl.col("signal_to_noise") >= MIN_SIGNAL_TO_NOISE).fill_null(True)
    peaks, features = peaks.filter(is_clear), features.filter(is_clear)
    shared = ("mz", "rt", "sigma_mz", "sigma_rt", schema.channel_code().alias("channel"))
    members = features["peak_ids"].explode().implode()
    lone = peaks.filter(~pl.col("peak_id").is_in(members), pl.col("n_scans") >= MIN_LONE_SCANS)
    lone = lone.sort("height", descending=True, maintain_order=True)
    lone = lone.head(max(0, ENOUGH_LANDMARKS - len(features)))
    both = [
        features.select(*shared, height="max_height", charge=pl.col("charge").cast(pl.UInt8)),
        lone.select(*shared, "height", charge=pl.lit(0, pl.UInt8)),
    ]
    return pl.concat(both).sort("height", descending=True, maintain_order=True).head(MAX_LANDMARKS)


def align_run(
    run: Landmarks,
    reference: Landmarks | None,
    settings: Align,
    anchors: Sequence[tuple[float, float]] = (),
) -> Warp:
    """Without a reference, the identity. Anchors are (run, reference) times."""
    if reference is None or not settings.enabled:
        ends = [run.span[0], max(run.span[1], run.span[0] + 1)]
        return Warp(ends, ends)
    found: dict[str, Any] = _core.align(
        pool(), columns(run.table), columns(reference.table), run.span, anchors, settings
    )
    if not found["aligned"]:
        found |= {"rt_scatter": None, "mz_shift_ppm": None}
    return Warp(found.pop("rt").tolist(), found.pop("rt_aligned").tolist(), **found)


def assess(run: Landmarks, own: Knots, reference: Landmarks, theirs: Knots, peaks: int) -> Warp:
    """A map found in another way, with the figures of how it brings a run to the reference."""
    onto_reference = moved(pl.Series(own[1]), theirs[1], theirs[0]).to_list()
    tables = columns(run.table), columns(reference.table)
    found = _core.assess_warp(pool(), *tables, (own[0], onto_reference), peaks)
    return Warp(*own, **{name: found[name] for name in found if name not in ("rt", "rt_aligned")})


def knots_by_run(alignment: pl.DataFrame) -> dict[str, Knots]:
    runs = alignment.sort("run", "rt").group_by("run", maintain_order=True).agg("rt", "rt_aligned")
    return {run: (rt, aligned) for run, rt, aligned in runs.iter_rows()}


def moved(times: pl.Series, source: Sequence[float], target: Sequence[float]) -> pl.Series:
    """Times through a piecewise-linear map. Beyond its ends, the shift at the nearer one holds."""
    return times + pl.Series(np.interp(times.to_numpy(), source, np.subtract(target, source)))
