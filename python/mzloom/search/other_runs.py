"""Whether a candidate elutes where other runs have matched the same peptidoform.

A run's own matches are never evidence for it. Those of the other runs count whether they are
targets or decoys, so a wrong match that recurs in every run gains as much as a decoy that does.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom._native import columns
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.search.ms1_evidence import RunEvidence
from mzloom.stats.robust import robust_sd_of

MIN_SHARED = 10
"""Confident peptidoforms that a run must share with the reference for its times to be compared."""
PEPTIDES_PER_SEGMENT, MAX_SEGMENTS = 40, 30
"""Of the curve between two runs' times. So stiff a curve cannot bend towards one wrong match."""
TIMING_RUNS = 6
"""How many runs give a peptidoform its time, the best matches first. A median of five is safe."""


@frozen
class TimeMap:
    """From a run's times to the reference's."""

    knots: list[float]
    shifts: list[float]
    scatter: float

    def apply(self, times: pl.Series) -> NDArray[np.float64]:
        seconds = times.to_numpy()
        mapped: NDArray[np.float64] = seconds + np.interp(seconds, self.knots, self.shifts)
        return mapped


@frozen
class SharedTimes:
    maps: dict[str, TimeMap]
    times: StoredTable
    """Columns peptidoform, run and time, on the reference's scale."""

    def errors(self, run: str, candidates: pl.DataFrame) -> pl.Series:
        """Row for row, in standard deviations; null where no other run has the peptidoform."""
        if (time_map := self.maps.get(run)) is None:
            return pl.Series([None] * len(candidates), dtype=pl.Float64)
        others = self.times.shared().filter(
            pl.col("run") != run, pl.col("peptidoform").is_in(candidates["peptidoform"].implode())
        )
        expected = candidates.select("peptidoform").join(
            others.group_by("peptidoform").agg(pl.median("time")),
            on="peptidoform",
            how="left",
            maintain_order="left",
        )
        return (expected["time"] - time_map.apply(candidates["time"])) / time_map.scatter


@stage()
def share_times(runs: Mapping[str, RunEvidence]) -> SharedTimes:
    """For the runs of one fraction."""
    reference = max(sorted(runs), key=lambda name: runs[name].n_confident)
    anchors = runs[reference].times.read().filter("trusted").select("peptidoform", to="time")
    fitted = {name: _time_map(run, anchors) for name, run in runs.items()}
    maps = {name: time_map for name, time_map in fitted.items() if time_map}

    def mapped(name: str) -> pl.DataFrame:
        times = runs[name].times.read().drop("trusted").with_columns(run=pl.lit(name))
        return (
            times.with_columns(time=maps[name].apply(times["time"]))
            if name in maps
            else times.clear()
        )

    def best(times: pl.DataFrame) -> pl.DataFrame:
        ranked = times.sort("peptidoform", -pl.col("excess"), "run")
        return ranked.filter(pl.int_range(pl.len()).over("peptidoform") < TIMING_RUNS)

    return SharedTimes(maps, store(reduce_in_batches(map(mapped, runs), best), "times"))


def _time_map(run: RunEvidence, anchors: pl.DataFrame) -> TimeMap | None:
    pairs = run.times.read().filter("trusted").join(anchors, on="peptidoform").sort("time", "to")
    if len(pairs) < MIN_SHARED:
        return None
    times, shifts = pairs["time"].to_numpy(), (pairs["to"] - pairs["time"]).to_numpy()
    span, centre = (float(times[0]), float(times[-1]) + run.fwhm_rt), float(np.median(shifts))
    values = [0.0, 0.0]
    if segments := min(len(pairs) // PEPTIDES_PER_SEGMENT, MAX_SEGMENTS):
        points = columns(pl.DataFrame({"x": times, "y": shifts - centre}))
        values, _ = _core.smooth_curve(points, span, segments)
    knots, curve = np.linspace(*span, len(values)), np.array(values) + centre
    scatter = np.hypot(robust_sd_of(shifts - np.interp(times, knots, curve)), run.fwhm_rt)
    return TimeMap(knots.tolist(), curve.tolist(), float(scatter))
