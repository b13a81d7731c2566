"""Matching peaks or features across runs."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mzloom import schema
from mzloom.align.mz_shift import NO_SHIFT
from mzloom.align.warp import knots_by_run
from mzloom.errors import InputError, listing
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.match.metamatch import Cohort, Kind, Placement, make_items, match_slice
from mzloom.match.slices import MzHistogram
from mzloom.settings import SettingsLike, resolve

__all__ = ["match_runs"]


def match_runs(
    table: pl.DataFrame | pl.LazyFrame,
    alignment: pl.DataFrame | pl.LazyFrame,
    settings: SettingsLike = None,
    *,
    groups: Mapping[str, str] | None = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The clusters and quant tables for several runs' peaks, or for their features.

    `groups` gives each run's group for `match.min_share`; by default all are in one.

    This step has no raw points, so the members keep their own quantities, no gap is filled, and
    every cluster is kept with a null `q_value`. `mzloom.run` does all of that.
    """
    options = resolve(settings).match
    has_features = (
        isinstance(table, pl.DataFrame | pl.LazyFrame) and "feature_id" in table.collect_schema()
    )
    kind: Kind = "feature" if has_features else "peak"
    measures = (
        ("charge", "max_height", options.feature_quantity) if has_features else ("height", "volume")
    )
    needed = dict.fromkeys(
        ["run", f"{kind}_id", "mz", "rt", "sigma_mz", "sigma_rt", "polarity", "faims_cv", *measures]
    )
    wanted = ("rt_start", "rt_end", "signal_to_noise")
    table = replace(schema.TABLES[f"{kind}s"], optional=wanted).given(
        table, "table", [*needed, *wanted]
    )
    alignment = schema.ALIGNMENT.given(alignment, "alignment", schema.ALIGNMENT.columns)
    names = alignment["run"].unique().sort()
    if missing := sorted(set(table["run"].unique()) - set(names)):
        raise InputError(f"The alignment lacks the runs {listing(missing)}. Align them first.")
    if groups is not None and (missing := sorted(set(names) - set(groups))):
        raise InputError(f"groups lacks the runs {listing(missing)}. Give each run a group.")
    if table.is_empty():
        return schema.TABLES[f"{kind}_clusters"].empty(), schema.TABLES[f"{kind}_quant"].empty()
    widths = table.group_by("run").agg(
        fwhm_rt=schema.FWHM_PER_SIGMA * pl.median("sigma_rt").cast(pl.Float64)
    )
    runs = names.to_frame().join(widths, on="run", how="left", maintain_order="left")
    runs = runs.with_columns(
        group=pl.Series([groups[run] if groups else DEFAULT_GROUP for run in names]),
        fraction=1,
        role=pl.lit("sample"),
        status=pl.lit("ok"),
        rt_scatter=0.0,
        rt_outlier_distance=0.0,
    )
    knots, parts = knots_by_run(alignment), []
    cohort = Cohort.of(runs, knots)
    of_runs, none = table.partition_by("run", as_dict=True), table.clear()
    for index, run in enumerate(names):
        place = Placement(index, knots[run], NO_SHIFT)
        parts.append(make_items(of_runs.get((run,), none).lazy(), kind, place, cohort, options))
    items, histogram = pl.concat(parts).sort("run", "id"), MzHistogram()
    histogram.add_counts(*MzHistogram.count(items["mz"].to_numpy()))
    clusters, items, _ = match_slice(items, kind, cohort, histogram.cuts(), options)
    members = items.filter(pl.col("cluster_id") >= 0)
    quant = members.sort("cluster_id", maintain_order=True).select(
        "cluster_id",
        "intensity",
        pl.col("id").alias(f"{kind}_id"),
        run=names.gather(members["run"]),
    )
    bounds = table.select("run", f"{kind}_id", "rt_start", "rt_end").unique(["run", f"{kind}_id"])
    quant = quant.join(bounds, on=["run", f"{kind}_id"], how="left", maintain_order="left")
    return (
        schema.TABLES[f"{kind}_clusters"].conform(clusters.with_columns(q_value=None)),
        schema.TABLES[f"{kind}_quant"].conform(quant.with_columns(evidence=pl.lit("detected"))),
    )
