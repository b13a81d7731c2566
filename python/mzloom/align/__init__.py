"""Retention time alignment."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom.align.reference import choose_reference, named_references
from mzloom.align.warp import Landmarks, align_run, make_landmarks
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
    runs: Mapping[str, Landmarks] = {
        run: Landmarks(
            make_landmarks(own, features.filter(run=run)),
            own.select(pl.min("rt_start"), pl.max("rt_end")).row(0),
        )
        for (run,), own in sorted(peaks.partition_by("run", as_dict=True).items())
    }
    if not runs:
        return schema.ALIGNMENT.empty()
    given = named_references(options, list(runs))
    reference = runs[choose_reference(list(runs), given, runs.__getitem__, options)]
    return pl.concat(
        align_run(own, None if own is reference else reference, options).knots(run)
        for run, own in runs.items()
    )
