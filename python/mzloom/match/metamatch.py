"""MetaMatch: a run's rows as items on the cohort's axes, and the clusters of a slice of them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core, schema
from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.align.mz_shift import MzShift
from mzloom.align.warp import Knots, moved
from mzloom.detect.status import represents_group
from mzloom.match.slices import CELL_WIDTH
from mzloom.settings.sections import Match

Kind: TypeAlias = Literal["peak", "feature"]
KINDS: tuple[Kind, Kind] = "peak", "feature"
CHARGE_CODES = 64
"""An item's `kind` is its channel's code times this, plus its charge."""
MAX_WIDTH_RATIO = 3
"""Over the typical peak's. A misfitted peak must not claim far more room, and none claims less."""
SCATTER_MARGIN = 2
"""On the alignment's scatter, because the times of real ions have heavy tails around any warp."""
OUTLIER_QUANTILE = 0.75
"""Of the runs' outlier distances: wide enough for most runs, and not set by the worst one."""
OUTLIER_MARGIN = 2
"""Those are measured against the reference, and two other runs may lie on opposite sides of it."""
CLEAR_SIGNAL_TO_NOISE = 10
"""On real runs, fewer than one noise peak in a hundred reaches this."""
GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly between 0 and 1, whatever their number."""
_PLACE = (
    "mz",
    "rt",
    "reach_mz",
    "reach_rt",
    "lead",
    "trail",
    "sigma_rt",
    "height",
    "signal_to_noise",
)


@frozen
class Cohort:
    """What matching needs to know about the runs of one fraction."""

    runs: list[str]
    fraction: int
    groups: list[int | None]
    """Each run's group by number; None for a run that is not counted."""
    group_sizes: list[int]
    sigma_rt: float
    rt_scatter: float
    span: tuple[float, float]
    """The first and the last aligned time of any run."""
    outlier_reach: float
    """How far from a cluster a compound that moves against its neighbours is sought, in seconds."""

    @classmethod
    def of(cls, runs: pl.DataFrame, knots: Mapping[str, Knots]) -> Self:
        # A blank or unaligned run cannot be expected to have a cluster, and a library or QC run
        # says nothing of the samples. They are counted only if their group has no other kind.
        sound = represents_group()
        counted = runs.select(pl.when(sound | ~sound.any().over("group")).then("group"))
        numbers = counted.to_series().rank("dense") - 1
        sizes = numbers.drop_nulls().sort().unique_counts().to_list()
        usual = runs.select(
            pl.first("fraction"),
            pl.median("fwhm_rt", "rt_scatter").fill_null(0),
            pl.col("rt_outlier_distance").quantile(OUTLIER_QUANTILE, "higher").fill_null(0),
        ).row(0)
        ends = [knots[run][1][end] for run in runs["run"] for end in (0, -1)]
        return cls(
            runs["run"].to_list(),
            usual[0],
            numbers.to_list(),
            sizes,
            usual[1] / schema.FWHM_PER_SIGMA,
            usual[2],
            (min(ends), max(ends)),
            OUTLIER_MARGIN * usual[3],
        )


@frozen
class Placement:
    """Where a run stands in its cohort."""

    index: int
    knots: Knots
    mz_shift: MzShift
    mz_tolerance: float = 0
    """How far its centroids of one ion scatter, in peak widths."""

    def corrected_mz(self, rows: pl.DataFrame) -> pl.Series:
        return rows["mz"] / self.mz_shift.factor(rows["rt"])


def quantity_of(kind: Kind, settings: Match) -> str:
    return settings.feature_quantity if kind == "feature" else settings.peak_quantity


def make_items(
    rows: pl.LazyFrame, kind: Kind, run: Placement, cohort: Cohort, settings: Match
) -> pl.DataFrame:
    """One run's peaks or features, with corrected m/z and time and with their tolerances."""
    sigma = pl.col("sigma_rt").clip(cohort.sigma_rt, MAX_WIDTH_RATIO * cohort.sigma_rt)
    spread = (sigma**2 + (SCATTER_MARGIN * cohort.rt_scatter) ** 2).sqrt()
    # Centroids that jump between the samples of a coarse grid need more than a sigma.
    sigma_mz = pl.col("sigma_mz") * max(1, run.mz_tolerance * schema.FWHM_PER_SIGMA)
    charge = pl.col("charge") if kind == "feature" else pl.lit(0, pl.Int8)
    items = rows.select(
        "rt",
        "mz",
        run=pl.lit(run.index, pl.UInt32),
        id=f"{kind}_id",
        intensity=quantity_of(kind, settings),
        lead=(pl.col("rt") - pl.col("rt_start")).fill_null(0).cast(pl.Float32),
        trail=(pl.col("rt_end") - pl.col("rt")).fill_null(0).cast(pl.Float32),
        sigma_rt="sigma_rt",
        signal_to_noise=pl.col("signal_to_noise").fill_null(0),
        height="max_height" if kind == "feature" else "height",
        reach_mz=(settings.n_sigma_mz * sigma_mz).cast(pl.Float32),
        reach_rt=(settings.n_sigma_rt * spread).cast(pl.Float32),
        kind=schema.channel_code() * CHARGE_CODES + charge.cast(pl.UInt32),
    ).collect()
    return items.with_columns(mz=run.corrected_mz(items), rt=moved(items["rt"], *run.knots))


def match_slice(
    items: pl.DataFrame, kind: Kind, cohort: Cohort, cuts: list[float], settings: Match
) -> tuple[pl.DataFrame, pl.DataFrame, int]:
    """Clusters, numbered from 0; the `items` with their cluster_id, -1 for none, and its n_runs;
    and how many more clusters `match.min_share` has removed.

    Ties go by position, so the items must be in order of run and id, however the slice was made.
    If there is a column `peptidoform`, features with different ones are kept apart.
    """
    identity = pl.lit(0, pl.UInt32)
    if "peptidoform" in items and kind == "feature":
        # Spectra cannot tell leucine from isoleucine, so that is no conflict.
        identity = (
            pl.col("peptidoform").str.replace_all("I", "L", literal=True).rank("dense").fill_null(0)
        )
    membership, found, too_rare = _cluster(
        items.with_columns(identity=identity), cohort, cuts, settings
    )
    n_runs = np.append(found["n_runs"].to_numpy(), np.uint32(0))[membership]
    items = items.with_columns(cluster_id=membership, n_runs=n_runs)
    clusters = shortened(found, "mz", "rt_aligned").with_columns(
        cluster_id=pl.int_range(pl.len()),
        **schema.channel_of(pl.col("kind") // CHARGE_CODES),
        charge=pl.col("kind") % CHARGE_CODES,
        fraction=cohort.fraction,
    )
    return clusters, items, too_rare


def chance_support(
    items: pl.DataFrame, cohort: Cohort, cuts: list[float], settings: Match
) -> pl.DataFrame:
    """The support and signal_to_noise of the clusters that form when the runs are shifted against
    each other in time.

    Each run is rotated around their span by a different amount. No compound then meets itself,
    while each m/z keeps as many noise peaks as it had. Clear peaks of a cluster that most runs have
    are left out: they would meet their isomers, which says nothing about noise.
    """
    if len(cohort.runs) == 1:
        return pl.DataFrame(schema=dict.fromkeys(("support", "signal_to_noise"), pl.Float32))
    start, length = cohort.span[0], max(cohort.span[1] - cohort.span[0], 1)
    shift = pl.col("run") * GOLDEN_RATIO % 1 * length
    is_faint, is_rare = (
        pl.col("signal_to_noise") < CLEAR_SIGNAL_TO_NOISE,
        2 * pl.col("n_runs") < len(cohort.runs),
    )
    doubtful = items.filter(is_faint | is_rare).select(*_PLACE, "run", "kind")
    shifted = doubtful.with_columns(
        rt=(pl.col("rt") - start + shift) % length, identity=pl.lit(0, pl.UInt32)
    )
    # An outlier is sought far away, where it would meet its own compound again.
    return _cluster(shifted, replace(cohort, outlier_reach=0), cuts, settings)[1].select(
        "support", "signal_to_noise"
    )


def _cluster(
    items: pl.DataFrame, cohort: Cohort, cuts: list[float], settings: Match
) -> tuple[NDArray[np.int64], pl.DataFrame, int]:
    required = [max(1, math.ceil(settings.min_share * size - 1e-9)) for size in cohort.group_sizes]
    asked = columns(items.select(*_PLACE, "run", "kind", "identity"))
    cell_area = CELL_WIDTH * (cohort.span[1] - cohort.span[0]) * len(cohort.runs)
    membership, clusters, too_rare = _core.metamatch(
        pool(), asked, cuts, cohort.groups, required, cohort.outlier_reach, cell_area
    )
    return membership, pl.DataFrame(clusters), too_rare
