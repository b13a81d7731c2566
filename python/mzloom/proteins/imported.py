"""Another tool's quantities as runs, protein groups and ions of a result."""

import os
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.detect.blanks import flag_blanks_by_ions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import scratch_folder, stage, store, store_interim
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError
from mzloom.identify.protein_groups import ProteinGroups, group_given_peptides
from mzloom.io.protein_names import first_of_each, from_fasta
from mzloom.io.quantities import Limits, read_quantities
from mzloom.normalize.runs import Scaling
from mzloom.proteins.cohort import quantify_proteins
from mzloom.proteins.ion_index import IonIndex, number_ions
from mzloom.proteins.rollup import evidence
from mzloom.schema.keys import ION
from mzloom.settings import Settings
from mzloom.sites.evidence import given_evidence

MAX_INTENSITY = 1e18
"""Instruments give up to about 1e13, and sums of far larger values would overflow."""


@frozen
class Imported:
    """As `io.quantities.Quantities`, with its tables stored."""

    tool: str
    column: str
    is_normalized: bool
    dropped: dict[str, int]
    ions: StoredTable
    names: StoredTable
    runs: StoredTable
    values: dict[str, StoredTable]
    counts: dict[str, tuple[int, int | None]]
    """Each run's ions, and the transfers among them if the tool tells."""

    def stated_runs(self) -> pl.DataFrame:
        runs = self.runs.read()
        return (
            runs.select(run="file").unique().sort("run")
            if self.has_labels
            else runs.drop("file", "label")
        )

    @property
    def has_labels(self) -> bool:
        return self.runs.read("label")["label"].count() > 0

    def record(self) -> dict[str, object]:
        """For the manifest."""
        names = "tool", "column", "is_normalized", "dropped"
        return {name: getattr(self, name) for name in names}

    def description(self) -> str:
        values = sum(count for count, _ in self.counts.values())
        sentences = [f"Read {values:,} values from {self.tool} (column: {self.column})."]
        if self.is_normalized:
            sentences.append(
                "That tool has scaled the runs already, so their raw loads are unknown."
            )
        if reasons := [f"{count:,} ({reason})" for reason, count in self.dropped.items()]:
            sentences.append(f"Left out: {', '.join(reasons)}.")
        return " ".join(sentences)


def as_source(quantities: object) -> Path | pl.DataFrame:
    """The user's argument."""
    if isinstance(quantities, pl.DataFrame | pl.LazyFrame):
        return quantities.lazy().collect()
    if not isinstance(quantities, str | os.PathLike):
        raise InputError(
            "quantities must be the path of one file or a polars table, not a "
            f"{type(quantities).__name__}."
        )
    if (path := Path(quantities).absolute()).is_dir():
        raise InputError(f"{path} is a folder. Give the file of ions or peptides that is in it.")
    return path


@stage("Reading quantities")
def import_quantities(source: InputFile | pl.DataFrame, limits: Limits) -> Imported:
    with scratch_folder() as scratch:
        given = source.path if isinstance(source, InputFile) else source
        found = read_quantities(given, limits, scratch)
        values, counts = {}, {}
        for number, run in enumerate(found.runs["run"]):
            values[run] = store(rows := found.values(run), f"values-{number}")
            if len(huge := rows.filter(pl.col("intensity") > MAX_INTENSITY)):
                raise InputError(
                    f"{given if isinstance(given, Path) else 'quantities'}: the run {run} has an "
                    f"intensity of {huge['intensity'][0]:.3g}, which no instrument measures. Check "
                    "the column, and that it was not taken for logarithms and raised to a power."
                )
            transfers = rows["is_transfer"]
            counts[run] = len(rows), int(transfers.sum()) if transfers.count() else None
    return Imported(
        found.tool,
        found.column,
        found.is_normalized,
        found.dropped,
        store_interim(found.ions, "ions"),
        store_interim(found.names, "names"),
        store_interim(found.runs, "runs"),
        values,
        counts,
    )


def quantify_imported(
    engine: Engine,
    runs: pl.DataFrame,
    imported: Imported,
    fasta: pl.DataFrame | None,
    decoy_pattern: str,
    settings: Settings,
) -> pl.DataFrame:
    """Write the tables of ions, peptides and proteins. Returns `runs`, completed."""
    values = {run: imported.values[run] for run in runs["run"]}
    ions = imported.ions.read().with_row_index("given")
    if len(values) < len(imported.values):
        seen = reduce_in_batches(
            (rows.read("ion") for rows in values.values()), pl.DataFrame.unique
        )
        ions = ions[seen["ion"].sort()]
    groups = imported_groups(engine, ions, imported.names.read(), fasta, decoy_pattern, settings)
    ions = ions.with_columns(polarity=pl.lit("positive"), faims_cv=pl.lit(None, pl.Float32))
    numbered = number_ions(ions.select(*ION, "given"), groups)
    index = IonIndex(engine.share(numbered), has_psms=False)
    amounts = engine.map(_amounts, each(values), index)

    totals, transfers = zip(*(imported.counts[run] for run in values), strict=True)
    runs = as_read(runs).with_columns(
        n_ions=pl.Series(totals), n_transferred=pl.Series(transfers, dtype=pl.Int64)
    )
    runs = runs.with_columns(n_identified=pl.col("n_ions") - pl.col("n_transferred").fill_null(0))
    runs, scalings = quantify_proteins(
        engine,
        flag_blanks_by_ions(runs),
        index,
        amounts,
        groups,
        fasta,
        settings,
        are_loads_raw=not imported.is_normalized,
    )
    names = {run: run for run in values}
    tables = engine.map(_ion_table, each(names), each(values), each(scalings), index)
    engine.write_parts("ions", tables.values())
    return runs


def as_read(runs: pl.DataFrame) -> pl.DataFrame:
    """With the columns that reading their spectra would give them."""
    return runs.with_columns(
        status=pl.lit("ok"),
        message=pl.lit(None, pl.String),
        fwhm_rt=pl.lit(None, pl.Float64),
        reference=pl.lit(None, pl.String),
    )


def imported_groups(
    engine: Engine,
    ions: pl.DataFrame,
    names: pl.DataFrame,
    fasta: pl.DataFrame | None,
    decoy_pattern: str,
    settings: Settings,
) -> ProteinGroups:
    peptides = ions.group_by(sequence=sequence(pl.col("peptidoform"))).agg(
        pl.col("proteins").explode().drop_nulls().unique().sort(), pl.all("contaminant")
    )
    if fasta is not None:
        names = first_of_each(pl.concat([from_fasta(fasta), names]))
    groups = group_given_peptides(engine, peptides, fasta, names, decoy_pattern, settings.proteins)
    return replace(groups, sites=given_evidence(ions))


def _numbered(values: StoredTable, index: IonIndex) -> pl.DataFrame:
    numbers = index.table.shared().select("ion", "given")
    rows = values.read().rename({"ion": "given", "intensity": "intensity_raw"})
    return numbers.join(rows, on="given", maintain_order="left").drop("given")


@stage("Numbering ions")
def _amounts(values: StoredTable, index: IonIndex) -> StoredTable:
    rows = _numbered(values, index).select(
        "ion",
        "intensity_raw",
        "rt",
        n_psms=pl.lit(None, pl.UInt32),
        identified=~pl.col("is_transfer"),
        truncated=pl.lit(None, pl.Boolean),
    )
    return store(rows, "amounts")


@stage("Writing ions")
def _ion_table(run: str, values: StoredTable, scaling: Scaling, index: IonIndex) -> StoredTable:
    rows, table = _numbered(values, index), schema.TABLES["ions"]
    rows = rows.hstack(index.table.shared().select(ION)[rows["ion"]])
    rows = rows.with_columns(
        run=pl.lit(run),
        intensity=pl.col("intensity_raw") * scaling.of(rows["rt"]),
        evidence=evidence(~pl.col("is_transfer")),
    )
    return store(table.conform(table.completed(rows)), "ions")
