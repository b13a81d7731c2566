"""MetaMatch on one m/z slice of a cohort."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import polars as pl
from numpy.typing import NDArray

from mzloom import _core, schema
from mzloom._native import columns, pool
from mzloom.align.warp import aligned_times
from mzloom.settings.sections import Match

Kind: TypeAlias = Literal["peak", "feature"]


@dataclass(frozen=True)
class Cohort:
    """What matching needs to know about the runs of one fraction."""

    runs: pl.DataFrame
    knots: list[tuple[NDArray[Any], NDArray[Any]]]
    cuts: list[float]

    @classmethod
    def of(cls, runs: pl.DataFrame, alignment: pl.DataFrame, cuts: list[float]) -> Self:
        maps = alignment.partition_by("run", as_dict=True)
        knots = [
            (maps[run,]["rt"].to_numpy(), maps[run,]["rt_aligned"].to_numpy())
            for run in runs["run"]
        ]
        names = ("run", "group", "fraction", "status", "fwhm_rt", "rt_scatter", "mz_shift_ppm")
        return cls(runs.select(names), knots, cuts)

    def presence(self, min_fraction: float) -> tuple[list[int | None], list[int]]:
        """Each run's group, and the runs that each group requires.

        A blank or unaligned run cannot be expected to have a cluster, so it is not counted,
        unless its group has no other kind.
        """
        sound = pl.col("status") == "ok"
        counted = self.runs.select(pl.when(sound | ~sound.any().over("group")).then("group"))
        numbers = counted.to_series().rank("dense") - 1
        sizes = numbers.drop_nulls().sort().unique_counts()
        return numbers.to_list(), [max(1, math.ceil(min_fraction * size - 1e-9)) for size in sizes]


def match_slice(
    rows: pl.LazyFrame,
    kind: Kind,
    cohort: Cohort,
    settings: Match,
    mz_range: tuple[float, float] = (0, math.inf),
    identities: pl.DataFrame | None = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Clusters, numbered from 0, and their members. `rows` come run by run.

    Features to which `identities` gives different peptidoforms are kept apart.
    """
    if identities is not None and kind == "feature":
        # Spectra cannot tell leucine from isoleucine, so that is no conflict.
        form = pl.col("peptidoform").str.replace_all("I", "L", literal=True)
        numbered = identities.lazy().select("run", "feature_id", identity=form.rank("dense"))
        rows = rows.join(numbered, on=["run", "feature_id"], how="left", maintain_order="left")
    items = _items(rows, kind, cohort, settings, mz_range)
    membership, centres = _core.metamatch(
        pool(), columns(items), cohort.cuts, *cohort.presence(settings.min_fraction)
    )
    members = items.with_columns(cluster_id=membership).filter(pl.col("cluster_id") >= 0)
    members = members.sort("cluster_id", maintain_order=True)
    clusters = members.group_by("cluster_id", maintain_order=True).agg(
        pl.col("polarity", "faims_cv", "charge").first(), n_runs=pl.len()
    )
    clusters = clusters.hstack(pl.DataFrame(centres))
    quant = members.select(
        "cluster_id", f"{kind}_id", "intensity", run=cohort.runs["run"].gather(members["run"])
    )
    return clusters.with_columns(fraction=pl.lit(cohort.runs["fraction"].first())), quant


def _items(
    rows: pl.LazyFrame, kind: Kind, cohort: Cohort, settings: Match, mz_range: tuple[float, float]
) -> pl.DataFrame:
    runs = cohort.runs
    shift = runs["mz_shift_ppm"].fill_null(0) * 1e-6
    margin = 1 + 2 * max(map(abs, shift), default=0) + 1e-9
    typical_sigma = (runs.select(pl.median("fwhm_rt")).item() or 0) / schema.FWHM_PER_SIGMA
    # Doubled, because the times of real ions have heavy tails around any warp.
    scatter = 2 * (runs.select(pl.median("rt_scatter")).item() or 0)
    # A stray fit must not claim far more than a typical peak's room, nor far less.
    sigma = pl.col("sigma_rt").clip(typical_sigma, 3 * typical_sigma)
    charge = pl.col("charge") if kind == "feature" else pl.lit(0, pl.Int8)
    identified = "identity" in rows.collect_schema()
    items = (
        rows.filter(pl.col("mz").is_between(mz_range[0] / margin, mz_range[1] * margin))
        .select(
            pl.col("run").cast(pl.Enum(runs["run"])).to_physical().cast(pl.UInt32),
            f"{kind}_id",
            "mz",
            "rt",
            "polarity",
            "faims_cv",
            charge=charge,
            intensity=settings.feature_quantity if kind == "feature" else settings.peak_quantity,
            height="max_height" if kind == "feature" else "height",
            reach_mz=(settings.n_sigma_mz * pl.col("sigma_mz")).cast(pl.Float32),
            reach_rt=(settings.n_sigma_rt * (sigma**2 + scatter**2).sqrt()).cast(pl.Float32),
            kind=schema.channel_code() * 64 + charge.cast(pl.UInt32),
            identity=pl.col("identity").fill_null(0) if identified else pl.lit(0, pl.UInt32),
        )
        .collect()
    )
    items = items.with_columns(mz=items["mz"] / (1 + shift.gather(items["run"])))
    items = items.filter(pl.col("mz").is_between(*mz_range, closed="left"))
    return items.with_columns(
        rt=aligned_times(items["run"].to_numpy(), items["rt"].to_numpy(), cohort.knots)
    )
