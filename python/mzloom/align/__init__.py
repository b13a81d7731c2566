"""Retention time alignment."""

import polars as pl

from mzloom import schema
from mzloom.align.reference import named_references
from mzloom.align.warp import make_landmarks
from mzloom.align.warp2d import Fraction, RunLandmarks, choose_references, warp_runs
from mzloom.engine.runner import Runner
from mzloom.engine.stored import TableInMemory
from mzloom.settings import SettingsLike, resolve

__all__ = ["align_runs"]

_SHARED = ("run", "mz", "rt", "sigma_mz", "sigma_rt", "polarity", "faims_cv", "signal_to_noise")


def align_runs(
    peaks: pl.DataFrame | pl.LazyFrame,
    features: pl.DataFrame | pl.LazyFrame | None = None,
    settings: SettingsLike = None,
) -> pl.DataFrame:
    """The `alignment` table for several runs' peaks, and their features if you have them.

    A run that has too little in common with the reference keeps its times.
    """
    options = resolve(settings).align
    peaks = schema.PEAKS.given(
        peaks, "peaks", (*_SHARED, "peak_id", "height", "n_scans", "rt_start", "rt_end")
    )
    features = schema.FEATURES.empty() if features is None else features
    features = schema.FEATURES.given(
        features, "features", (*_SHARED, "peak_ids", "max_height", "charge")
    )
    of_runs, none = features.partition_by("run", as_dict=True), features.clear()
    runs = {
        run: RunLandmarks(
            TableInMemory(make_landmarks(rows.lazy(), of_runs.get((run,), none).lazy())),
            rows.select(pl.min("rt_start"), pl.max("rt_end")).row(0),
        )
        for (run,), rows in sorted(peaks.partition_by("run", as_dict=True).items())
    }
    if not runs:
        return schema.ALIGNMENT.empty()
    fraction = Fraction(list(runs), list(runs), named_references(options, list(runs)))
    runner = Runner()
    warps = warp_runs(runner, choose_references(runner, [fraction], runs, options), runs, options)
    return pl.concat(warp.table(run) for run, warp in warps.items())
