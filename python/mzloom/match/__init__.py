"""Matching peaks or features across runs."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom.errors import InputError, listing
from mzloom.io.design import DEFAULT_GROUP
from mzloom.match.metamatch import Cohort, Kind, match_slice
from mzloom.match.slices import MzHistogram
from mzloom.settings import SettingsLike, resolve

__all__ = ["match_runs"]


def match_runs(
    table: pl.DataFrame,
    alignment: pl.DataFrame,
    settings: SettingsLike = None,
    *,
    groups: Mapping[str, str] | None = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The clusters and quant tables for several runs' peaks, or for their features.

    `groups` gives each run's group for `match.min_fraction`; by default all are in one.
    """
    kind: Kind = "feature" if "feature_id" in table.columns else "peak"
    names = alignment["run"].unique().sort()
    if missing := sorted(set(table["run"].unique()) - set(names)):
        raise InputError(f"The alignment lacks the runs {listing(missing)}. Align them first.")
    if groups is not None and (missing := sorted(set(names) - set(groups))):
        raise InputError(f"groups lacks the runs {listing(missing)}. Give each run a group.")
    widths = table.group_by("run").agg(
        fwhm_rt=schema.FWHM_PER_SIGMA * pl.median("sigma_rt").cast(pl.Float64)
    )
    runs = names.to_frame().join(widths, on="run", how="left", maintain_order="left")
    runs = runs.with_columns(
        group=pl.Series(
            [groups[run] if groups else DEFAULT_GROUP for run in names], dtype=pl.String
        ),
        fraction=1,
        status=pl.lit("ok"),
        rt_scatter=0.0,
        mz_shift_ppm=0.0,
    )
    histogram = MzHistogram()
    histogram.add(table["mz"].to_numpy())
    cohort = Cohort.of(runs, alignment, histogram.cuts())
    rows = table.lazy().sort("run", f"{kind}_id")
    clusters, quant = match_slice(rows, kind, cohort, resolve(settings).match)
    return (
        schema.TABLES[f"{kind}_clusters"].conform(clusters),
        schema.TABLES[f"{kind}_quant"].conform(quant),
    )
