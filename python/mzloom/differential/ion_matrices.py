"""A result's ions as matrices of biological replicates, a batch of proteins at a time."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from mzloom._frames import batches, reduce_in_batches, split
from mzloom.engine.files import scan, scratch_in
from mzloom.engine.folder import WORK
from mzloom.engine.migrations import parts_of
from mzloom.engine.table_files import read_piece, write_pieces
from mzloom.proteins.ion_index import unregulated
from mzloom.proteins.missing import IonMatrix, fit_miss_rates
from mzloom.proteins.samples import lost_fractions, measured_runs, sample_ions
from mzloom.result import by_channel
from mzloom.settings.sections import Proteins

BATCH_VALUES = 1_000_000
"""Peptides times runs. They take about 300 MB, and are enough to learn the ions' noise from."""


def ion_matrices(
    folder: Path, work: Path, runs: pl.DataFrame, settings: Proteins
) -> Iterator[IonMatrix]:
    """`runs` are the plan's. The ions are sorted by protein on the disk of the result `work`."""
    runs = measured_runs(runs).with_columns(pl.col("sample", "group").rank("dense") - 1)
    members, has_plexes = _members(folder, settings), "plex" in runs
    count = len(members) * len(runs) // BATCH_VALUES + 1
    first = pl.col("index").cast(pl.Int64).min().over("protein_group")
    members = members.with_row_index().with_columns(
        piece=first * count // pl.len(), form=pl.col("peptidoform").rank("dense")
    )
    places = members.select("peptidoform", "form", "piece").unique()
    numbers = runs.select("run", number=pl.int_range(pl.len(), dtype=pl.UInt32))

    def read(part: Path) -> pl.DataFrame:
        found = (
            by_channel(scan(part), scan(folder / "channels.parquet")) if has_plexes else scan(part)
        )
        # Plexes were joined by each peptide's sum over its charges.
        charge = pl.when(not has_plexes).then("charge").alias("charge")
        ions = found.select("run", "peptidoform", charge, "intensity").collect()
        ions = ions.filter(pl.col("intensity") > 0).join(numbers, on="run")
        rows = ions.join(places, on="peptidoform")
        return rows.select("charge", "intensity", "piece", run="number", peptidoform="form")

    references, samples = lost_fractions(runs), runs.unique("sample").sort("sample")
    with scratch_in(work / WORK) as scratch:
        files: list[Path] = []
        for parts in batches(parts_of(folder, "ions")):
            files.append(scratch / str(len(files)))
            write_pieces(split(pl.concat(map(read, parts)), "piece", count), files[-1], True)
        for (piece,), batch in members.partition_by("piece", as_dict=True).items():
            rows = pl.concat(read_piece(file, piece) for file in files).rechunk()
            rows = rows.hstack(runs.select("sample", "fraction")[rows["run"]])
            ions = sample_ions(rows, settings.best_charge_and_fraction, references)
            names = batch["protein_group"].unique(maintain_order=True)
            owners = batch.select(pl.col("protein_group").rle_id(), peptidoform="form")
            ions = ions.join(owners, on="peptidoform")
            if len(ions):
                matrix = _by_replicate(IonMatrix.of(ions, len(samples)), samples)
                yield replace(matrix, proteins=names[matrix.proteins])


def _members(folder: Path, settings: Proteins) -> pl.DataFrame:
    """The peptidoforms that quantify each protein group of the table proteins."""

    def distinct(table: str, *columns: str) -> pl.DataFrame:
        parts = (scan(part).select(columns).unique().collect() for part in parts_of(folder, table))
        return reduce_in_batches(parts, pl.DataFrame.unique)

    usable = scan(folder / "protein_peptides.parquet").collect()
    usable = usable.filter(settings.peptides == "all" or settings.peptides)
    members = usable.join(distinct("proteins", "protein_group"), on="protein_group")
    members = members.join(distinct("peptides", "peptidoform", "sequence"), on="sequence")
    members = unregulated(members, settings).select("protein_group", "peptidoform")
    return members.unique().sort("protein_group", "peptidoform")


def _by_replicate(ions: IonMatrix, samples: pl.DataFrame) -> IonMatrix:
    """Without the values that are likely to be false. A replicate has its samples' mean."""
    groups, units = (samples[name].cast(pl.Int64).to_numpy() for name in ("group", "unit"))
    is_seen = ions.is_seen
    if "plex" in samples:
        ions = ions.within(samples["plex"].rank("dense").to_numpy())
    elif rates := fit_miss_rates(ions, groups):
        is_seen = is_seen & ~rates.contradicted(ions, groups)[ions.owners]
    order = np.argsort(units, kind="stable")
    starts = np.flatnonzero(np.diff(units[order], prepend=-1))
    sums, counts, measured = (
        np.add.reduceat(values[:, order], starts, axis=1, dtype=np.float64)
        for values in (np.where(is_seen, ions.logs, 0), is_seen, ions.is_measured)
    )
    logs = sums / np.where(counts > 0, counts, np.nan)
    return IonMatrix(ions.proteins, ions.owners, logs, measured > 0).of_rows(counts.sum(axis=1) > 0)
