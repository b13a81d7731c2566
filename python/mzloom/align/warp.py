"""One run onto the reference, and the use of the resulting maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.align.mz_shift import MzShift, large_shift
from mzloom.identify.placement import MAX_LANDMARKS
from mzloom.settings.alignment import Align

Knots = tuple[list[float], list[float]]
"""A run's recorded times, and the aligned ones."""
Span = tuple[float, float]
"""A run's first and last time."""
ENOUGH_LANDMARKS = 1000
"""Peaks without isotopes, which are easier to confuse, only make up the features to this number."""
MIN_SIGNAL_TO_NOISE = 8
"""Of a landmark. Noise seldom reaches it, and a warp that is fitted to noise bends the run."""
MIN_LONE_SCANS = 4
"""Of a peak without isotopes. A shorter one has no well-defined apex."""


@frozen
class Landmarks:
    table: pl.DataFrame
    span: Span


@frozen
class Warp:
    rt: list[float]
    rt_aligned: list[float]
    aligned: bool = True
    pairs: int | None = None
    rt_scatter: float | None = None
    mz_shift_ppm: float | None = None
    similarity_before: float | None = None
    similarity_after: float | None = None
    rt_outlier_distance: float | None = None
    """How far the compounds that move most against their neighbours remain from the reference."""
    mz_shift: MzShift | None = None
    """Only where it is large."""

    @property
    def knots(self) -> Knots:
        return self.rt, self.rt_aligned

    def table(self, run: str) -> pl.DataFrame:
        """The run's rows of `alignment`."""
        knots = pl.DataFrame({"run": run, "rt": self.rt, "rt_aligned": self.rt_aligned})
        return schema.ALIGNMENT.conform(knots)


def make_landmarks(peaks: pl.LazyFrame, features: pl.LazyFrame) -> pl.DataFrame:
    """Clear features, highest first; where they are few, clear peaks outside them too."""
    is_clear = (pl.col("signal_to_noise") >= MIN_SIGNAL_TO_NOISE).fill_null(True)
    shared = ("mz", "rt", "sigma_mz", "sigma_rt", schema.channel_code().alias("channel"))
    charge = pl.col("charge").cast(pl.UInt8)
    clear = features.filter(is_clear).select(
        *shared, "peak_ids", height="max_height", charge=charge
    )
    landmarks = clear.collect(engine="in-memory")
    members, landmarks = landmarks["peak_ids"].explode().implode(), landmarks.drop("peak_ids")
    if (room := ENOUGH_LANDMARKS - len(landmarks)) > 0:
        clear = peaks.filter(
            is_clear, ~pl.col("peak_id").is_in(members), pl.col("n_scans") >= MIN_LONE_SCANS
        )
        lone = clear.select(*shared, "height", charge=pl.lit(0, pl.UInt8))
        lone = lone.sort("height", descending=True, maintain_order=True).head(room)
        landmarks = pl.concat([landmarks, lone.collect(engine="in-memory")])
    return landmarks.sort("height", descending=True, maintain_order=True).head(MAX_LANDMARKS)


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
    table = run.table
    if shift := large_shift(table, reference.table):
        table = table.with_columns(mz=table["mz"] / shift.factor(table["rt"]))
    found: dict[str, Any] = _core.align(
        pool(), columns(table), columns(reference.table), run.span, anchors, settings
    )
    if not found["aligned"]:
        found |= {"rt_scatter": None, "mz_shift_ppm": None}
    elif shift:
        usual = 1e6 * (float(np.median(shift.factor(table["rt"]))) - 1)
        found |= {"mz_shift": shift, "mz_shift_ppm": found["mz_shift_ppm"] + usual}
    return Warp(found.pop("rt").tolist(), found.pop("rt_aligned").tolist(), **found)


def assess(
    run: Landmarks, knots: Knots, reference: Landmarks, reference_knots: Knots, peaks: int
) -> Warp:
    """A map found in another way, with the figures of how it brings a run to the reference."""
    onto_reference = moved(pl.Series(knots[1]), *reference_knots[::-1]).to_list()
    tables = columns(run.table), columns(reference.table)
    found = _core.assess_warp(pool(), *tables, (knots[0], onto_reference), peaks)
    return Warp(*knots, **{name: found[name] for name in found if name not in ("rt", "rt_aligned")})


def knots_by_run(alignment: pl.DataFrame) -> dict[str, Knots]:
    runs = alignment.sort("run", "rt").group_by("run", maintain_order=True).agg("rt", "rt_aligned")
    return {run: (rt, aligned) for run, rt, aligned in runs.iter_rows()}


def moved(times: pl.Series, source: Sequence[float], target: Sequence[float]) -> pl.Series:
    """Times through a piecewise-linear map. Beyond its ends, the shift at the nearer one holds."""
    return times + pl.Series(np.interp(times.to_numpy(), source, np.subtract(target, source)))
