"""Clusters of peaks and of features, fraction by fraction and m/z slice by slice.

Runs are first merged into piles sorted by m/z. A slice then reads one short stretch of each pile,
not a sliver of every run. The piles are deleted afterwards.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mzloom import schema
from mzloom.align.warp import Knots
from mzloom.identify.link import consensus
from mzloom.match.metamatch import Cohort, Kind, Placement, make_items, match_slice
from mzloom.match.slices import MzHistogram
from mzloom.pipeline.job import Job
from mzloom.settings import Settings
from mzloom.store.cache import Cache, Entry
from mzloom.store.files import key_of, remove, scan, write_table

PILE_ROW_GROUP = 4096
_Source = tuple[Placement, Entry, Entry | None]
"""A run's place, its detection and its accepted identifications."""


@dataclass(frozen=True)
class _Matching:
    cache: Cache
    settings: Settings
    kind: Kind
    cohort: Cohort
    inputs: str
    """A key for all that the clusters depend on."""


def match(
    job: Job,
    kind: Kind,
    runs: pl.DataFrame,
    knots: dict[str, Knots],
    detected: dict[str, Entry],
    accepted: dict[str, Entry],
) -> None:
    """Write the clusters, quant and, with search results, identities tables of one kind."""
    slices: list[Entry] = []
    for own in (
        runs.filter(pl.col("status") != "failed").sort("fraction", "run").partition_by("fraction")
    ):
        sources = [
            (Placement(index, knots[run], shift or 0), detected[run], accepted.get(run))
            for index, (run, shift) in enumerate(own.select("run", "mz_shift_ppm").iter_rows())
        ]
        cohort = Cohort.of(own)
        keys = [(place, found.key, named and named.key) for place, found, named in sources]
        inputs = key_of(kind, cohort, keys, job.settings.match, job.settings.link)
        slices += _slices(
            job, _Matching(job.folder.cache, job.settings, kind, cohort, inputs), sources
        )

    first_ids = np.cumsum([0, *(entry.facts["clusters"] for entry in slices)]).tolist()

    def write(index: int) -> None:
        for part in slices[index].facts["tables"]:
            table = slices[index].read(part).with_columns(pl.col("cluster_id") + first_ids[index])
            job.folder.write_part(f"{kind}_{part}", index, table)

    job.map(f"Writing {kind} clusters", write, range(len(slices)), local=True)


def _slices(job: Job, matching: _Matching, sources: list[_Source]) -> list[Entry]:
    cache = matching.cache
    # The plan lets a later call find these slices, even if its budget would cut others.
    if plan := cache.find("plan", matching.inputs):
        found = [cache.find("match", (matching.inputs, ends)) for ends in plan.facts["slices"]]
        if all(found):
            entries = list(filter(None, found))
            job.used.update(entry.key for entry in (plan, *entries))
            return entries
        remove(plan.folder)

    filled = np.cumsum([found.facts[f"n_{matching.kind}s"] for _, found, _ in sources]) // job.rows
    groups = [
        [sources[index] for index in np.flatnonzero(filled == own)] for own in np.unique(filled)
    ]
    piles = job.map(f"Sorting {matching.kind}s", partial(_pile, matching), groups)
    histogram = MzHistogram()
    for pile in piles:
        histogram.add_counts(*pile.read("histogram").to_numpy().T)
    ranges = histogram.slices(job.rows)
    work = partial(_slice, matching, [pile.path("items") for pile in piles], histogram.cuts())
    entries = job.entries(f"Matching {matching.kind}s", work, ranges)
    job.used.add(cache.entry("plan", matching.inputs, lambda _: {"slices": ranges}).key)
    for pile in piles:
        remove(pile.folder)
    return entries


def _pile(matching: _Matching, sources: list[_Source]) -> Entry:
    kind = matching.kind

    def items(place: Placement, found: Entry, named: Entry | None) -> pl.DataFrame:
        own = make_items(
            scan(found.path(f"{kind}s")), kind, place, matching.cohort, matching.settings.match
        )
        if named is None:
            return own
        identities = named.read(f"{kind}_identities").select(
            "peptidoform", "charge", id=f"{kind}_id"
        )
        return own.join(identities, on="id", how="left")

    def build(folder: Path) -> dict[str, Any]:
        pile = pl.concat(items(*source) for source in sources).sort("mz")
        write_table(pile, folder / "items.parquet", PILE_ROW_GROUP)
        bins, counts = MzHistogram.count(pile["mz"].to_numpy())
        write_table(pl.DataFrame({"bin": bins, "count": counts}), folder / "histogram.parquet")
        return {}

    return matching.cache.entry("pile", (matching.inputs, [own[0].index for own in sources]), build)


def _slice(
    matching: _Matching, piles: list[Path], cuts: list[float], ends: tuple[float, float]
) -> Entry:
    def build(folder: Path) -> dict[str, Any]:
        items = scan(piles).filter(pl.col("mz") >= ends[0], pl.col("mz") < ends[1]).collect()
        clusters, members = match_slice(
            items, matching.kind, matching.cohort, cuts, matching.settings.match
        )
        tables = {"clusters": clusters, "quant": members}
        if "peptidoform" in members:
            tables["identities"] = consensus(
                members.drop_nulls("peptidoform"), matching.settings.link
            )
        for part, table in tables.items():
            write_table(
                schema.TABLES[f"{matching.kind}_{part}"].conform(table), folder / f"{part}.parquet"
            )
        return {"clusters": len(clusters), "tables": list(tables)}

    return matching.cache.entry("match", (matching.inputs, ends), build)
