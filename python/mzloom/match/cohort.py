"""A cohort's clusters: found, accepted by their q-values, and measured in each run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frames import shortened
from mzloom.align.warp import Knots
from mzloom.detect.stages import DetectedRun, count_peaks
from mzloom.detect.status import fractions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim, warn
from mzloom.engine.stored import StoredTable
from mzloom.engine.table_files import ROW_GROUP
from mzloom.identify.acceptance import AcceptedRun
from mzloom.match.candidates import Candidates, MatchedRun, Slice, find_candidates, in_batches
from mzloom.match.cluster_fdr import cluster_q_values
from mzloom.match.metamatch import Cohort, Kind, Placement, quantity_of
from mzloom.match.remeasure import WINDOW_COLUMNS, as_detected, cluster_windows, remeasure
from mzloom.settings import Settings
from mzloom.settings.sections import Link, Match


@dataclass(frozen=True)
class Clusters:
    """The accepted clusters of a fraction, numbered from 0."""

    table: StoredTable
    count: int
    identities: StoredTable | None


@dataclass(frozen=True)
class MatchedFraction:
    """Its clusters have their final numbers."""

    clusters: StoredTable
    """Without search results, it has the peaks' shapes too, which the result does not show."""
    count: int
    quant: dict[str, StoredTable]
    identities: StoredTable | None

    def of(self, runs: pl.DataFrame) -> list[StoredTable]:
        return [self.quant[run] for run in runs["run"]]


Matched = Mapping[str, list[MatchedFraction]]
"""By kind: peak, and then feature."""


def match_cohort(
    runner: Runner,
    runs: pl.DataFrame,
    detected: Mapping[str, DetectedRun],
    knots: Mapping[str, Knots],
    accepted: Mapping[str, AcceptedRun],
    settings: Settings,
) -> Matched:
    def match(kind: Kind, runner: Runner) -> list[MatchedFraction]:
        return match_kind(
            runner, kind, runs, detected, knots, accepted, settings.match, settings.link
        )

    with runner.beside(partial(match, "feature"), rows=count_peaks(detected)) as features:
        peaks = match("peak", runner)
    return {"peak": peaks, "feature": features.result()}


def write_matched(engine: Engine, matched: Matched, runs: Iterable[str]) -> None:
    """Write the clusters, quant and, with search results, identities of peaks and of features."""
    for kind, parts in matched.items():
        name, quant = (
            f"{kind}_clusters",
            {run: table for part in parts for run, table in part.quant.items()},
        )
        engine.write_parts(name, [engine.call(_shown, name, part.clusters) for part in parts])
        engine.write_parts(f"{kind}_identities", filter(None, (part.identities for part in parts)))
        engine.write_parts(f"{kind}_quant", (quant[run] for run in runs))


def match_kind(
    engine: Runner,
    kind: Kind,
    runs: pl.DataFrame,
    detected: Mapping[str, DetectedRun],
    knots: Mapping[str, Knots],
    accepted: Mapping[str, AcceptedRun],
    settings: Match,
    link: Link,
) -> list[MatchedFraction]:
    first_id, parts = 0, list[MatchedFraction]()
    for fraction in fractions(runs.sort("fraction", "run")):
        matched = [
            MatchedRun(
                detected[run],
                Placement(index, knots[run], shift or 0, detected[run].mz_tolerance),
                accepted[run].identities[kind] if accepted else None,
            )
            for index, (run, shift) in enumerate(fraction.select("run", "mz_shift_ppm").iter_rows())
        ]
        cohort = Cohort.of(fraction, knots)
        parts.append(
            engine.call_group(match_fraction, kind, matched, cohort, first_id, settings, link)
        )
        first_id += parts[-1].count
    return parts


def match_fraction(
    runner: Runner,
    kind: Kind,
    runs: list[MatchedRun],
    cohort: Cohort,
    first_id: int,
    settings: Match,
    link: Link,
) -> MatchedFraction:
    """Cached as a group, since the steps on the way take more space than the result."""
    # The candidates do not depend on these two.
    matching = replace(settings, fdr=1, remeasure=True)
    candidates = runner.call_group(find_candidates, kind, runs, cohort, matching, link)
    decoys = [run.detected.decoys for run in runs]
    found = runner.call(accept_clusters, kind, candidates.slices, decoys, settings.fdr)
    measured = _measure(runner, kind, runs, candidates, found, settings)
    if first_id:
        measured = runner.map(_numbered_from, first_id, f"{kind}_quant", each(measured))
    is_identified = found.identities is not None
    clusters = runner.call(_numbered_clusters, first_id, kind, found.table, not is_identified)
    identities = found.identities and runner.call(
        _numbered_from, first_id, f"{kind}_identities", found.identities
    )
    return MatchedFraction(clusters, found.count, measured, identities)


@stage()
def accept_clusters(
    kind: Kind, slices: list[Slice], run_decoys: list[StoredTable], fdr: float
) -> Clusters:
    q_values = cluster_q_values(
        pl.concat(part.clusters.scan() for part in slices)
        .select("signal_to_noise", "support")
        .collect(),
        pl.concat(decoys.read() for decoys in run_decoys).filter(kind=kind),
        pl.concat(part.decoys.read() for part in slices).group_by("support").sum(),
    )
    q_values = shortened(q_values.to_frame(), "q_value").to_series()
    bounds = pairwise(accumulate((part.n_clusters for part in slices), initial=0))
    clusters = pl.concat(
        slices[index]
        .clusters.read()
        .with_columns(q_values[first:last], candidate=pl.col("cluster_id") + first)
        .filter(pl.col("q_value") <= fdr)
        for index, (first, last) in enumerate(bounds)
    )
    clusters = clusters.with_columns(cluster_id=pl.int_range(pl.len()))
    if len(q_values) and clusters.is_empty():
        warn(
            f"None of the {len(q_values):,} {kind} clusters stands out from noise. "
            "Set match.fdr = 1 to see them with their q-values."
        )
    identities = None
    if named := [part.identities.read() for part in slices if part.identities]:
        identities = store_interim(_of_accepted(named, slices, clusters["candidate"]), "identities")
    return Clusters(store_interim(clusters, "clusters", ROW_GROUP), len(clusters), identities)


def _of_accepted(
    by_slice: list[pl.DataFrame], slices: list[Slice], accepted: pl.Series
) -> pl.DataFrame:
    """The rows of the slices' tables that belong to accepted clusters, with those clusters' ids.
    `accepted` has their numbers among all the slices' candidates."""
    *firsts, total = accumulate((part.n_clusters for part in slices), initial=0)
    rows, ids = pl.concat(by_slice), np.full(total, -1, np.int32)
    ids[accepted.to_numpy()] = np.arange(len(accepted))
    candidates = rows["cluster_id"].to_numpy() + np.repeat(firsts, [*map(len, by_slice)])
    return rows.with_columns(cluster_id=ids[candidates]).filter(pl.col("cluster_id") >= 0)


def _measure(
    runner: Runner,
    kind: Kind,
    runs: list[MatchedRun],
    candidates: Candidates,
    clusters: Clusters,
    settings: Match,
) -> dict[str, StoredTable]:
    batches = in_batches(runs, candidates.batch_ends)
    measured = runner.map(
        measure_clusters,
        kind,
        each(range(len(batches))),
        each(batches),
        candidates.slices,
        clusters.table,
        quantity_of(kind, settings),
        settings.remeasure,
    )
    return {run: table for batch in measured.values() for run, table in batch.items()}


@stage("Measuring {kind} clusters")
def measure_clusters(
    kind: Kind,
    batch: int,
    runs: list[MatchedRun],
    slices: list[Slice],
    clusters: StoredTable,
    quantity: str,
    from_raw_points: bool,
) -> dict[str, StoredTable]:
    """Each run's rows of the quantity table. The runs are those of one `batch`."""
    accepted = clusters.read("candidate", *WINDOW_COLUMNS[kind])
    by_slice = [part.members.read(batch) for part in slices]
    members = _of_accepted(by_slice, slices, accepted["candidate"])
    windows, tables = cluster_windows(accepted), {}
    del accepted, by_slice
    for run in runs:
        signal, detected = run.detected, members.filter(run=run.place.index)
        if from_raw_points:
            measured = remeasure(
                signal.centroids(), signal.fwhm_rt, run.place, windows, detected, quantity
            )
        else:
            measured = as_detected(detected, run.table(kind).read(), kind, quantity)
        measured = measured.rename({"id": f"{kind}_id"}).with_columns(run=pl.lit(signal.name))
        quant = schema.TABLES[f"{kind}_quant"].conform(measured)
        tables[signal.name] = store(quant, f"quant-{run.place.index}")
    return tables


@stage()
def _numbered_from(first_id: int, name: str, table: StoredTable) -> StoredTable:
    """A fraction's part of the table `name`. Its clusters follow those of the earlier ones."""
    rows = table.read().with_columns(pl.col("cluster_id") + first_id)
    return store(schema.TABLES[name].conform(rows), name)


@stage()
def _numbered_clusters(
    first_id: int, kind: Kind, table: StoredTable, with_shapes: bool
) -> StoredTable:
    rows = table.read().with_columns(pl.col("cluster_id") + first_id)
    shown = schema.TABLES[f"{kind}_clusters"].conform(rows)
    shapes = rows.select("signal_to_noise", "lead", "trail", "sigma_rt")
    return store(shown.hstack(shapes) if with_shapes else shown, "table")


@stage()
def _shown(name: str, table: StoredTable) -> StoredTable:
    if table.scan().collect_schema() == schema.TABLES[name].empty().schema:
        return table
    return store(schema.TABLES[name].conform(table.read()), name)
