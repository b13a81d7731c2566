"""Clusters of peaks and of features, fraction by fraction and m/z slice by slice."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from mzloom import schema
from mzloom.match.metamatch import Cohort, Kind, match_slice
from mzloom.match.slices import MzHistogram
from mzloom.pipeline.job import Job
from mzloom.settings.sections import Match
from mzloom.store.cache import Cache, Entry
from mzloom.store.files import key_of, scan, write_table

SLICE_ROWS = 500_000


@dataclass(frozen=True)
class _Slice:
    kind: Kind
    files: list[Path]
    cohort: Cohort
    mz_range: tuple[float, float]
    inputs: str
    """A key for the files and the cohort."""


def match(
    job: Job, kind: Kind, runs: pl.DataFrame, alignment: pl.DataFrame, detected: dict[str, Entry]
) -> None:
    """Write the clusters and quant tables of one kind."""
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
        inputs = key_of([detected[run].key for run in own["run"]], cohort.runs.rows(), knots)
        slices += [
            _Slice(kind, files, cohort, ends, inputs) for ends in histogram.slices(SLICE_ROWS)
        ]
    work = partial(_match_slice, job.folder.cache, job.settings.match)
    first_id = 0
    for index, entry in enumerate(job.entries(f"Matching {kind}s", work, slices)):
        for part in ("clusters", "quant"):
            table = entry.read(part).with_columns(pl.col("cluster_id") + first_id)
            job.folder.write_part(f"{kind}_{part}", index, table)
        first_id += entry.facts["clusters"]


def _match_slice(cache: Cache, settings: Match, task: _Slice) -> Entry:
    def build(folder: Path) -> dict[str, Any]:
        clusters, quant = match_slice(
            scan(task.files), task.kind, task.cohort, settings, task.mz_range
        )
        for part, table in (("clusters", clusters), ("quant", quant)):
            write_table(
                schema.TABLES[f"{task.kind}_{part}"].conform(table), folder / f"{part}.parquet"
            )
        return {"clusters": len(clusters)}

    return cache.entry("match", (task.kind, task.inputs, task.mz_range, settings), build)
