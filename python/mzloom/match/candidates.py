"""The candidate clusters of a fraction, m/z slice by slice.

Runs are first merged into batches that are sorted by m/z. A slice then reads one short stretch of
each batch, not a sliver of every run. The batches are deleted afterwards.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mzloom._frames import spread
from mzloom.detect.stages import DetectedRun
from mzloom.engine.files import scan
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.engine.table_files import ROW_GROUP
from mzloom.identify.link import consensus
from mzloom.match.cluster_fdr import tally_support
from mzloom.match.metamatch import (
    Cohort,
    Kind,
    Placement,
    chance_support,
    make_items,
    match_slice,
    quantity_of,
)
from mzloom.match.remeasure import PATTERN_COLUMNS, isotope_patterns, member_shifts, with_patterns
from mzloom.match.slices import MzHistogram
from mzloom.settings.sections import Link, Match

SORTED_ROW_GROUP = 4096
"""Rows. A slice reads whole row groups, so they must be short next to it."""
MEMBERS_ROW_GROUP = 16_384
"""Rows, in order of run. A batch of runs reads only the groups that it has rows in."""
FEATURE_ROWS = 2
"""With its isotope pattern, a feature takes the memory of so many other rows."""
LEAST_SLICES, SMALL_SLICE = 16, 100_000
"""So many slices keep the cores busy in little memory, unless each would have fewer rows."""


@dataclass(frozen=True)
class MatchedRun:
    detected: DetectedRun
    place: Placement
    identities: StoredTable | None

    def table(self, kind: Kind) -> StoredTable:
        return self.detected.features if kind == "feature" else self.detected.peaks

    def count(self, kind: Kind) -> int:
        summary = self.detected.summary
        return (summary.n_features if kind == "feature" else summary.n_peaks) or 0


@dataclass(frozen=True)
class Slice:
    """Its clusters are numbered from 0."""

    clusters: StoredTable
    n_clusters: int
    members: StoredTable
    decoys: StoredTable
    identities: StoredTable | None


@dataclass(frozen=True)
class _SortedRuns:
    items: StoredTable
    histogram: StoredTable


def find_candidates(
    runner: Runner, kind: Kind, runs: list[MatchedRun], cohort: Cohort, settings: Match, link: Link
) -> list[Slice]:
    totals = np.cumsum([run.count(kind) for run in runs])
    weight = FEATURE_ROWS if kind == "feature" else 1
    rows = min(runner.rows // weight, max(int(totals[-1]) // LEAST_SLICES, SMALL_SLICE // weight))
    batch_of = totals // rows
    batches = [[runs[at] for at in np.flatnonzero(batch_of == n)] for n in np.unique(batch_of)]
    merged = runner.map(_sort_runs, kind, each(batches), cohort, settings).values()
    histogram = MzHistogram()
    for batch in merged:
        histogram.add_counts(*batch.histogram.read().to_numpy().T)
    items, cuts = [batch.items for batch in merged], histogram.cuts()
    ranges = histogram.slices(rows)
    return [
        *runner.map(_match_range, kind, each(ranges), items, cuts, cohort, settings, link).values()
    ]


@stage("Sorting {kind}s")
def _sort_runs(kind: Kind, runs: list[MatchedRun], cohort: Cohort, settings: Match) -> _SortedRuns:
    items = pl.concat(_items(kind, run, cohort, settings) for run in runs).sort("mz")
    bins, counts = MzHistogram.count(items["mz"].to_numpy())
    histogram = pl.DataFrame({"bin": bins, "count": counts})
    return _SortedRuns(
        store(items, "items", SORTED_ROW_GROUP), store_interim(histogram, "histogram")
    )


def _items(kind: Kind, run: MatchedRun, cohort: Cohort, settings: Match) -> pl.DataFrame:
    items = make_items(run.table(kind).scan(), kind, run.place, cohort, settings).drop("intensity")
    if kind == "feature":
        quantity = settings.feature_quantity
        features = run.detected.features.read(*PATTERN_COLUMNS, quantity, "charge_assumed")
        patterns = isotope_patterns(features, run.detected.peaks.scan(), quantity)
        items = items.with_columns(features["charge_assumed"]).hstack(patterns)
    if run.identities is None:
        return items
    named = run.identities.read()
    return items.hstack(
        spread(named.select("peptidoform", "charge"), named[f"{kind}_id"], len(items))
    )


@stage("Matching {kind}s")
def _match_range(
    kind: Kind,
    mz_range: tuple[float, float],
    sorted_items: list[StoredTable],
    cuts: list[float],
    cohort: Cohort,
    settings: Match,
    link: Link,
) -> Slice:
    inside = pl.col("mz") >= mz_range[0], pl.col("mz") < mz_range[1]
    items = scan([table.path for table in sorted_items]).filter(*inside).collect()
    clusters, members = match_slice(items, kind, cohort, cuts, settings)
    if kind == "feature":
        assumed = members.group_by("cluster_id").agg(pl.all("charge_assumed"))
        clusters = clusters.join(assumed, on="cluster_id", how="left", maintain_order="left")
    identities = None
    if "peptidoform" in members:
        identities = store_interim(consensus(members.drop_nulls("peptidoform"), link), "identities")
    return Slice(
        store_interim(
            with_patterns(clusters, members, quantity_of(kind, settings)), "clusters", ROW_GROUP
        ),
        len(clusters),
        store(member_shifts(clusters, members), "members", MEMBERS_ROW_GROUP),
        store_interim(tally_support(chance_support(items, cohort, cuts, settings)), "decoys"),
        identities,
    )
