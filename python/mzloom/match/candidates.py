"""The candidate clusters of a fraction, m/z slice by slice.

Each batch of runs is first cut into the slices. A slice then reads one piece of each batch, not a
sliver of every run. The pieces are deleted afterwards.
"""

from itertools import pairwise

import numpy as np
import polars as pl

from mzloom._frames import spread
from mzloom._frozen import frozen
from mzloom.detect.stages import DetectedRun
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim, store_pieces
from mzloom.engine.stored import StoredPieces, StoredTable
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

FEATURE_ROWS = 2
"""How many other rows take as much memory as a feature with its isotope pattern."""
LEAST_TASKS, SMALL_SLICE = 16, 100_000
"""Sixteen batches and slices keep the cores busy in little memory. No slice is cut smaller."""


@frozen
class MatchedRun:
    detected: DetectedRun
    place: Placement
    identities: dict[str, StoredTable] | None

    def table(self, kind: Kind) -> StoredTable:
        return self.detected.features if kind == "feature" else self.detected.peaks

    def count(self, kind: Kind) -> int:
        return self.detected.n_features if kind == "feature" else self.detected.n_peaks


@frozen
class Slice:
    """Its clusters are numbered from 0."""

    clusters: StoredTable
    n_clusters: int
    too_rare: int
    """How many more `match.min_share` has removed."""
    members: StoredPieces
    """By batch of runs."""
    decoys: StoredTable
    identities: StoredTable | None


@frozen
class Candidates:
    slices: list[Slice]
    batch_ends: list[int]


def in_batches(runs: list[MatchedRun], ends: list[int]) -> list[list[MatchedRun]]:
    return [runs[start:end] for start, end in pairwise([0, *ends])]


def as_detected(members: pl.DataFrame, run: MatchedRun, kind: Kind, quantity: str) -> pl.DataFrame:
    """One run's members with the quantities and bounds of its own peaks or features."""
    rows = run.table(kind).read("rt_start", "rt_end", quantity).rename({quantity: "intensity"})
    members = members.select("cluster_id", "id", evidence=pl.lit("detected")).sort("cluster_id")
    return members.hstack(rows[members["id"]])


def find_candidates(
    runner: Runner, kind: Kind, runs: list[MatchedRun], cohort: Cohort, settings: Match, link: Link
) -> Candidates:
    # Both kinds have the same batches, in which they are then measured together.
    peaks = np.cumsum([run.count("peak") for run in runs])
    size = min(runner.rows, int(peaks[-1]) // LEAST_TASKS + 1)
    ends = [*(np.flatnonzero(np.diff(peaks // size)) + 1).tolist(), len(runs)]
    weight = FEATURE_ROWS if kind == "feature" else 1
    most, even_share = (
        runner.rows // weight,
        sum(run.count(kind) for run in runs) // LEAST_TASKS + 1,
    )
    batches = in_batches(runs, ends)
    histogram = MzHistogram()
    for counts in runner.map(_count_mz, kind, each(batches)).values():
        histogram.add_counts(*counts.read().to_numpy().T)
    cuts = histogram.cuts()
    borders = histogram.borders(cuts, min(most, max(even_share, SMALL_SLICE // weight)))
    items = [*runner.map(_cut_runs, kind, each(batches), borders, cohort, settings).values()]
    numbers = range(len(borders) + 1)
    slices = runner.map(
        _match_pieces, kind, each(numbers), items, ends, cuts, cohort, settings, link
    )
    return Candidates([*slices.values()], ends)


@stage()
def _count_mz(kind: Kind, runs: list[MatchedRun]) -> StoredTable:
    mz = pl.concat(run.place.corrected_mz(run.table(kind).read("mz", "rt")) for run in runs)
    bins, counts = MzHistogram.count(mz.to_numpy())
    return store_interim(pl.DataFrame({"bin": bins, "count": counts}), "histogram")


@stage("Sorting {kind}s")
def _cut_runs(
    kind: Kind, runs: list[MatchedRun], borders: list[float], cohort: Cohort, settings: Match
) -> StoredPieces:
    """The runs' items in each slice, by run and id."""

    def cut(items: pl.DataFrame) -> list[pl.DataFrame]:
        slices = pl.Series(np.searchsorted(borders, items["mz"].to_numpy(), "right"))
        # The ids are in order of m/z, unless a shift that varies with the time has changed that.
        if not slices.is_sorted():
            items, slices = items.sort(slices, maintain_order=True), slices.sort()
        ends = np.searchsorted(slices.to_numpy(), np.arange(len(borders)), "right").tolist()
        return [items.slice(start, end - start) for start, end in pairwise([0, *ends, len(items)])]

    by_run = [cut(_items(kind, run, cohort, settings)) for run in runs]
    return store_pieces(map(pl.concat, zip(*by_run, strict=True)), "items")


def _items(kind: Kind, run: MatchedRun, cohort: Cohort, settings: Match) -> pl.DataFrame:
    items = make_items(run.table(kind).scan(), kind, run.place, cohort, settings).drop("intensity")
    if kind == "feature":
        quantity = settings.feature_quantity
        features = run.detected.features.read(*PATTERN_COLUMNS, quantity, "charge_assumed")
        patterns = isotope_patterns(features, run.detected.peaks.scan(), quantity)
        items = items.with_columns(features["charge_assumed"]).hstack(patterns)
    if run.identities is None:
        return items
    named = run.identities[kind].read()
    return items.hstack(
        spread(named.select("peptidoform", "charge"), named[f"{kind}_id"], len(items))
    )


@stage("Matching {kind}s")
def _match_pieces(
    kind: Kind,
    number: int,
    batches: list[StoredPieces],
    batch_ends: list[int],
    cuts: list[float],
    cohort: Cohort,
    settings: Match,
    link: Link,
) -> Slice:
    items = pl.concat((batch.read(number) for batch in batches), rechunk=True)
    clusters, items, too_rare = match_slice(items, kind, cohort, cuts, settings)
    members = items.filter(pl.col("cluster_id") >= 0).drop("n_runs")
    if kind == "feature":
        assumed = members.group_by("cluster_id").agg(pl.all("charge_assumed"))
        clusters = clusters.join(assumed, on="cluster_id", how="left", maintain_order="left")
    identities = None
    if "peptidoform" in members:
        identities = store_interim(consensus(members.drop_nulls("peptidoform"), link), "identities")
    shifts = member_shifts(clusters, members)
    spans = pairwise(np.searchsorted(shifts["run"].to_numpy(), [0, *batch_ends]).tolist())
    return Slice(
        store_interim(
            with_patterns(clusters, members, quantity_of(kind, settings)), "clusters", ROW_GROUP
        ),
        len(clusters),
        too_rare,
        store_pieces((shifts.slice(start, end - start) for start, end in spans), "members"),
        store_interim(tally_support(chance_support(items, cohort, cuts, settings)), "decoys"),
        identities,
    )
