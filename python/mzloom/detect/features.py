"""Isotope features and their quantities."""

import polars as pl

from mzloom import _core, schema
from mzloom._frames import shortened
from mzloom._native import columns, pool
from mzloom.detect.run import Run, checked, in_channel
from mzloom.errors import InputError
from mzloom.settings import Settings, SettingsLike, resolve

MIN_LONE_SIGNAL_TO_NOISE = 4
"""For a peak to be a feature without any isotope. Noise alone often reaches less."""
LEFT_OVER_ISOTOPES, MAX_LEFT_OVER_SHARE = 4, 0.25
"""A higher peak than this share of a feature would have been taken for its isotope if it fitted."""
ISOTOPE_SPREAD_TH, CELLS_PER_TH = 0.004, 5
"""How far the common heavy isotopes lie from a whole mass, and cells that are wider than that."""
_MEASURES = ("volume", "height")
_PARTS = ("total", "max", "monoisotopic", "envelope")


def find_features(
    run: Run, peaks: pl.DataFrame | pl.LazyFrame, settings: SettingsLike = None
) -> pl.DataFrame:
    """The run's rows of the `features` table, from its peaks or any subset of them."""
    peaks = schema.PEAKS.given(peaks, "peaks", schema.PEAKS.columns)
    if len(peaks) and checked(run).name not in peaks["run"]:
        raise InputError(f"None of these peaks is from the run {run.name}. Pass its own peaks.")
    return features_and_molecules(
        checked(run)._detector, peaks.filter(run=run.name), resolve(settings)
    )[0]


def features_and_molecules(
    detector: _core.Detector, peaks: pl.DataFrame, settings: Settings
) -> tuple[pl.DataFrame, str]:
    """The features, and the kind of molecules that they were read as."""
    options = settings.features
    parts, kinds = [], []
    for index, channel in enumerate(detector.centroids.channels()):
        channel_peaks = peaks.filter(in_channel(*channel))
        if not channel_peaks["mz"].is_sorted():
            channel_peaks = channel_peaks.sort("mz", maintain_order=True)
        kind, found, members = detector.find_features(
            pool(),
            index,
            columns(channel_peaks),
            options.molecules,
            options.charges,
            options.min_score,
        )
        parts.append(_quantities(channel_peaks, pl.DataFrame(found), pl.DataFrame(members)))
        if kind == "small_molecules" and 1 in options.charges:
            parts.append(_lone_peaks(channel_peaks, parts[-1]))
        kinds.append(kind)
    features = (
        pl.concat(parts, how="diagonal_relaxed")
        .sort("mz", maintain_order=True)
        .with_row_index("feature_id")
    )
    features = shortened(features, "mz").with_columns(intensity=settings.match.feature_quantity)
    return schema.FEATURES.conform(features), "+".join(sorted(set(kinds)))


def _quantities(peaks: pl.DataFrame, found: pl.DataFrame, members: pl.DataFrame) -> pl.DataFrame:
    members = members.hstack(
        peaks.select("peak_id", "mz", *_MEASURES, "signal_to_noise")[members["peak"]]
    )
    lists = members.group_by("feature", maintain_order=True).agg(
        *_MEASURES,
        pl.max("signal_to_noise"),
        first_mz=pl.first("mz"),
        peak_ids="peak_id",
        isotopes="isotope",
    )
    seeds = peaks.drop("mz", "signal_to_noise").rename(
        {name: f"seed_{name}" for name in _MEASURES}
    )[found["seed"]]
    has_mono = pl.col("isotopes").list.first() == 0
    # An analyzer records isotopes a little further apart than their mean masses, which would bias
    # an m/z that rests on all of them.
    bias = (pl.col("mz") / pl.col("first_mz")).filter(has_mono).median().fill_null(1)
    quantities = {"mz": pl.col("mz") / bias}
    for name in _MEASURES:
        isotopes, seed = pl.col(name).list, pl.col(f"seed_{name}")
        quantities |= {
            f"total_{name}": isotopes.sum(),
            f"max_{name}": isotopes.max(),
            f"monoisotopic_{name}": pl.when(has_mono)
            .then(isotopes.first())
            .otherwise(seed * pl.col("mono_ratio")),
            f"envelope_{name}": seed * pl.col("envelope_ratio"),
        }
    return found.hstack(seeds).hstack(lists).with_columns(**quantities, charge_assumed=False)


def _lone_peaks(peaks: pl.DataFrame, features: pl.DataFrame) -> pl.DataFrame:
    """A small molecule's second isotope is often too faint to be seen."""
    is_taken = pl.col("peak_id").is_in(features["peak_ids"].explode().implode())
    lone = peaks.filter(~is_taken, pl.col("signal_to_noise") >= MIN_LONE_SIGNAL_TO_NOISE)
    return (
        lone.join(
            _isotopes_left_over(lone, features), on="peak_id", how="anti", maintain_order="left"
        )
        .with_columns(
            *(pl.col(name).alias(f"{part}_{name}") for part in _PARTS for name in _MEASURES),
            peak_ids=pl.concat_list("peak_id"),
            isotopes=pl.lit([0], pl.List(pl.UInt8)),
            charge=pl.lit(1, pl.Int8),
            score=pl.lit(0, pl.Float32),
            charge_assumed=True,
        )
        .drop(_MEASURES)
    )


def _isotopes_left_over(peaks: pl.DataFrame, features: pl.DataFrame) -> pl.DataFrame:
    """Peaks that lie on a much higher feature's isotopes, as its fine structure or faint end do."""
    steps = pl.DataFrame({"step": range(1, LEFT_OVER_ISOTOPES + 1)})
    places = features.select("mz", "rt", "charge", "max_height").join(steps, how="cross")
    places = places.with_columns(pl.col("mz") + pl.col("step") / pl.col("charge"))
    cell = (pl.col("mz") * CELLS_PER_TH).floor()
    nearby = pl.concat(places.with_columns(cell=cell + side) for side in (-1, 0, 1))
    reach = pl.col("sigma_mz") + pl.col("step") * ISOTOPE_SPREAD_TH
    return (
        peaks.with_columns(cell=cell)
        .join(nearby, on="cell")
        .filter(
            (pl.col("mz") - pl.col("mz_right")).abs() < reach,
            (pl.col("rt") - pl.col("rt_right")).abs() < pl.col("sigma_rt"),
            pl.col("height") < MAX_LEFT_OVER_SHARE * pl.col("max_height"),
        )
    )
