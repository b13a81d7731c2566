"""Clusters of peaks and of features, fraction by fraction and m/z slice by slice."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from mzloom import schema
from mzloom.identify.link import consensus
from mzloom.match.metamatch import Cohort, Kind, match_slice
from mzloom.match.slices import MzHistogram
from mzloom.pipeline.job import Job
from mzloom.settings.sections import Link, Match
from mzloom.store.cache import Cache, Entry
from mzloom.store.files import key_of, scan, write_table

SLICE_ROWS = 500_000


@dataclass(frozen=True)
class _Slice:
    kind: Kind
    files: list[Path]
    identities: list[Path]
    """Empty without search results."""
    cohort: Cohort
    mz_range: tuple[float, float]
    inputs: str
    """A key for the files and the cohort."""


def match(
    job: Job,
    kind: Kind,
    runs: pl.DataFrame,
    alignment: pl.DataFrame,
    detected: dict[str, Entry],
    accepted: dict[str, Entry],
) -> None:
    """Write the clusters, quant and, with search results, identities tables of one kind."""
    slices = []
    for own in (
        runs.filter(pl.col("status") != "failed").sort("fraction", "run").partition_by("fraction")
    ):
        files = [detected[run].path(f"{kind}s") for run in own["run"]]
        histogram = MzHistogram()
        for file in files:
            histogram.add(scan(file).select("mz").collect()["mz"].to_numpy())
        cohort = Cohort.of(own, alignment, histogram.cuts())
        knots = [[column.tolist() for column in pair] for pair in cohort.knots]
        named = [accepted[run] for run in own["run"] if accepted]
        identities = [entry.path(f"{kind}_identities") for entry in named]
        inputs = key_of(
            [detected[run].key for run in own["run"]],
            [entry.key for entry in named],
            cohort.runs.rows(),
            knots,
        )
        slices += [
            _Slice(kind, files, identities, cohort, ends, inputs)
            for ends in histogram.slices(SLICE_ROWS)
        ]
    work = partial(_match_slice, job.folder.cache, job.settings.match, job.settings.link)
    first_id = 0
    for index, entry in enumerate(job.entries(f"Matching {kind}s", work, slices)):
        for part in entry.facts["tables"]:
            table = entry.read(part).with_columns(pl.col("cluster_id") + first_id)
            job.folder.write_part(f"{kind}_{part}", index, table)
        first_id += entry.facts["clusters"]


def _match_slice(cache: Cache, settings: Match, link: Link, task: _Slice) -> Entry:
    def build(folder: Path) -> dict[str, Any]:
        rows, key = scan(task.files), ["run", f"{task.kind}_id"]
        named = scan(task.identities).collect() if task.identities else None
        clusters, quant = match_slice(rows, task.kind, task.cohort, settings, task.mz_range, named)
        tables = {"clusters": clusters, "quant": quant}
        if named is not None:
            tables["identities"] = consensus(quant.join(named, on=key), link)
        for part, table in tables.items():
            write_table(
                schema.TABLES[f"{task.kind}_{part}"].conform(table), folder / f"{part}.parquet"
            )
        return {"clusters": len(clusters), "tables": list(tables)}

    return cache.entry("match", (task.kind, task.inputs, task.mz_range, settings), build)
