"""A cohort's clusters: found, accepted by their q-values, and measured in each run."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom.align.mz_shift import MzShift
from mzloom.align.warp import Knots
from mzloom.detect.stages import DetectedRun
from mzloom.detect.status import fractions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim, warn
from mzloom.engine.stored import StoredTable
from mzloom.engine.table_files import ROW_GROUP
from mzloom.identify.annotations import Annotated
from mzloom.match.candidates import (
    Candidates,
    MatchedRun,
    Slice,
    as_detected,
    find_candidates,
    in_batches,
)
from mzloom.match.cluster_fdr import cluster_q_values
from mzloom.match.metamatch import KINDS, Cohort, Kind, Placement, quantity_of
from mzloom.match.remeasure import from_peaks, isotope_peaks, remeasure, windows_of
from mzloom.settings import Settings
from mzloom.settings.sections import Link, Match


@frozen
class Clusters:
    """The accepted clusters of a fraction, numbered from 0."""

    table: StoredTable
    count: int
    identities: StoredTable | None
    candidates: Candidates


@frozen
class MatchedFraction:
    """Its clusters have their final numbers."""

    clusters: StoredTable
    """Without search results, it has the peaks' shapes too, which the result does not show."""
    count: int
    quant: dict[str, StoredTable]
    identities: StoredTable | None
    removed: dict[str, int]
    """How many clusters each setting of `match` has left out."""

    def of(self, runs: pl.DataFrame) -> list[StoredTable]:
        return [self.quant[run] for run in runs["run"]]


Matched = Mapping[Kind, list[MatchedFraction]]
"""By kind: peak, and then feature."""


def match_cohort(
    runner: Runner,
    runs: pl.DataFrame,
    detected: Mapping[str, DetectedRun],
    knots: Mapping[str, Knots],
    annotated: Mapping[str, Annotated],
    settings: Settings,
) -> Matched:
    matched: dict[Kind, list[MatchedFraction]] = {kind: [] for kind in KINDS}
    shifts = MzShift.of_runs(runs)
    for fraction in fractions(runs.sort("fraction", "run")):
        members = [
            MatchedRun(
                detected[run],
                Placement(index, knots[run], shifts[run], detected[run].mz_tolerance),
                annotated[run].identities if annotated else None,
            )
            for index, run in enumerate(fraction["run"])
        ]
        first_ids = {kind: sum(part.count for part in matched[kind]) for kind in KINDS}
        rules = Cohort.of(fraction, knots), first_ids, settings.match, settings.link
        for kind, part in runner.call_group(match_fraction, members, *rules).items():
            matched[kind].append(part)
    return matched


def write_matched(engine: Engine, matched: Matched, runs: Iterable[str]) -> dict[str, Any]:
    """Write the clusters, quant and, with search results, identities of peaks and of features.
    Returns what the manifest says of them."""
    for kind, parts in matched.items():
        name, quant = (
            f"{kind}_clusters",
            {run: table for part in parts for run, table in part.quant.items()},
        )
        engine.write_parts(name, [engine.call(_shown, name, part.clusters) for part in parts])
        engine.write_parts(f"{kind}_identities", filter(None, (part.identities for part in parts)))
        engine.write_parts(f"{kind}_quant", (quant[run] for run in runs))
    removed = {
        kind: {name: sum(part.removed[name] for part in parts) for name in parts[0].removed}
        for kind, parts in matched.items()
    }
    return {"removed_clusters": removed}


def match_fraction(
    runner: Runner,
    runs: list[MatchedRun],
    cohort: Cohort,
    first_ids: dict[Kind, int],
    settings: Match,
    link: Link,
) -> dict[Kind, MatchedFraction]:
    """Cached as a group, since the steps on the way take more space than the result."""

    def find(kind: Kind, runner: Runner) -> Clusters:
        # The candidates do not depend on these two.
        matching = replace(settings, fdr=1, remeasure=True)
        candidates = runner.call_group(find_candidates, kind, runs, cohort, matching, link)
        decoys = [run.detected.decoys for run in runs]
        return runner.call(accept_clusters, kind, candidates, decoys, settings.fdr)

    rows = sum(run.count("peak") for run in runs)
    with runner.beside(partial(find, "feature"), rows=rows) as finding:
        peaks = find("peak", runner)
    found: dict[Kind, Clusters] = {"peak": peaks, "feature": finding.result()}
    isotopes = runner.call(_link_isotopes, runs[0].detected, peaks.table, found["feature"].table)
    batches = in_batches(runs, peaks.candidates.batch_ends)
    numbers = range(len(batches))
    measured = runner.map(
        measure_clusters,
        each(numbers),
        each(batches),
        found,
        isotopes,
        first_ids,
        len(runs),
        settings,
    )

    def numbered(kind: Kind) -> MatchedFraction:
        clusters, first_id = found[kind], first_ids[kind]
        named, slices = clusters.identities, clusters.candidates.slices
        return MatchedFraction(
            runner.call(_numbered_clusters, first_id, kind, clusters.table, named is None),
            clusters.count,
            {run: table for batch in measured.values() for run, table in batch[kind].items()},
            named and runner.call(_numbered_from, first_id, f"{kind}_identities", named),
            {
                "fdr": sum(part.n_clusters for part in slices) - clusters.count,
                "min_share": sum(part.too_rare for part in slices),
            },
        )

    return {kind: numbered(kind) for kind in KINDS}


@stage()
def accept_clusters(
    kind: Kind, candidates: Candidates, run_decoys: list[StoredTable], fdr: float
) -> Clusters:
    slices = candidates.slices
    q_values = cluster_q_values(
        pl.concat(part.clusters.scan() for part in slices)
        .select("signal_to_noise", "support")
        .collect(),
        pl.concat(decoys.read() for decoys in run_decoys).filter(kind=kind),
        pl.concat(part.decoys.read() for part in slices).group_by("support", "is_clear").sum(),
        len(run_decoys),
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
    return Clusters(
        store_interim(clusters, "clusters", ROW_GROUP), len(clusters), identities, candidates
    )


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


@stage()
def _link_isotopes(run: DetectedRun, peaks: StoredTable, features: StoredTable) -> StoredTable:
    return store_interim(isotope_peaks(peaks.read(), features.read(), run.peaks.scan()), "isotopes")


@stage("Measuring clusters")
def measure_clusters(
    batch: int,
    runs: list[MatchedRun],
    clusters: dict[Kind, Clusters],
    isotopes: StoredTable,
    first_ids: dict[Kind, int],
    run_count: int,
    settings: Match,
) -> dict[Kind, dict[str, StoredTable]]:
    """Each run's rows of the two quantity tables. The runs are those of one `batch`."""
    members = {}
    for kind, found in clusters.items():
        slices, accepted = found.candidates.slices, found.table.read("candidate")["candidate"]
        members[kind] = _of_accepted([it.members.read(batch) for it in slices], slices, accepted)
    windows, links = windows_of(clusters["peak"].table, run_count), isotopes.read()
    tables: dict[Kind, dict[str, StoredTable]] = {kind: {} for kind in KINDS}
    for run in runs:
        signal, number = run.detected, run.place.index
        own = {kind: members[kind].filter(run=number) for kind in KINDS}
        if settings.remeasure:
            measure = cache(partial(remeasure, signal, run.place, windows, own["peak"]))
            detected = as_detected(own["feature"], run, "feature", settings.feature_quantity)
            of_isotopes = measure(settings.feature_quantity.endswith("height"))
            taken = signal.features.read("peak_ids")["peak_ids"].explode()
            measured = {
                "peak": measure(settings.peak_quantity == "height"),
                "feature": from_peaks(
                    of_isotopes, links, detected, clusters["feature"].count, taken
                ),
            }
        else:
            measured = {
                kind: as_detected(own[kind], run, kind, quantity_of(kind, settings))
                for kind in KINDS
            }
        for kind in KINDS:
            rows = measured[kind].with_columns(
                pl.col("cluster_id") + first_ids[kind],
                pl.col("id").alias(f"{kind}_id"),
                run=pl.lit(signal.name),
            )
            quant = schema.TABLES[f"{kind}_quant"].conform(rows)
            tables[kind][signal.name] = store(quant, f"{kind}-{number}")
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
