"""The tables of peptides and proteins, made a batch of proteins at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import polars as pl

from mzloom import schema
from mzloom.detect.status import is_sample
from mzloom.engine.engine import Engine
from mzloom.engine.files import scan
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.identify.database import observable_peptides
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.quantify.ion_index import IonIndex
from mzloom.quantify.normalize import Scaling
from mzloom.quantify.ratios import peptide_ratios, protein_ratios
from mzloom.quantify.rollup import (
    peptide_quantities,
    protein_quantities,
    sample_ions,
    spectral_counts,
)
from mzloom.schema.keys import ION
from mzloom.settings.sections import Proteins

MIN_GIVEN_SHARE = 0.8
"""Of the protein values that have peptides. If the settings leave fewer, the user is told."""
ROWS_PER_AMOUNT = 4
"""An amount carries its ion's names through several joins, and takes so many rows' memory."""
_GROUP = ["protein_group", "sample"]


@dataclass(frozen=True)
class _Batch:
    ions: pl.Series
    """The ions whose peptides this batch writes."""
    members: pl.DataFrame
    """Its protein groups and their usable ions."""


@dataclass(frozen=True)
class _Quantities:
    tables: dict[str, StoredTable]
    n_peptides: int
    n_proteins: int
    n_possible: int
    """The protein values that have any peptide."""


def usable_ions(
    groups: ProteinGroups,
    ions: pl.DataFrame,
    fasta: pl.DataFrame | None,
    settings: Proteins,
    warn: Callable[[str], None],
) -> pl.DataFrame:
    """Each accepted group's ions: protein_group, ion, razor, q_value and, for iBAQ, observable."""
    details = groups.accepted.select("protein_group", "q_value")
    if settings.method == "ibaq" and fasta is not None:
        counts = _observable(groups.accepted, fasta, settings)
        details = details.join(counts, on="protein_group", how="left")
        if len(unknown := details.filter(pl.col("observable").is_null())["protein_group"].sort()):
            warn(
                f"These proteins get no iBAQ value, since the FASTA has no observable peptides "
                f"for them: {listing(unknown)}."
            )
    usable = groups.peptides.filter(
        ~pl.col("decoy"), settings.peptides == "all" or settings.peptides
    )
    usable = usable.select("protein_group", "sequence", "razor").join(details, on="protein_group")
    usable = usable.join(ions.select("sequence", "ion"), on="sequence").drop("sequence")
    return usable.sort("protein_group", "ion")


def _observable(groups: pl.DataFrame, fasta: pl.DataFrame, settings: Proteins) -> pl.DataFrame:
    """The observable peptides of each group's first protein that has any."""
    counts = observable_peptides(fasta, settings.enzyme, (settings.min_length, settings.max_length))
    proteins = groups.select("protein_group", accession="accessions").explode("accession")
    proteins = proteins.join(counts.filter(pl.col("observable") > 0), on="accession")
    return proteins.sort("accession").unique("protein_group", keep="first").drop("accession")


def roll_up(
    engine: Engine,
    runs: pl.DataFrame,
    members: pl.DataFrame,
    index: IonIndex,
    amounts: Mapping[str, StoredTable],
    scalings: Mapping[str, Scaling],
    settings: Proteins,
) -> None:
    """Write peptides and proteins, and with labels their ratios. `members` are `usable_ions`."""
    is_counted = is_sample() & (pl.col("status") != "blank")
    runs = runs.select(
        "run", "sample", "fraction", "normalization", counted=is_counted | ~is_counted.any()
    )
    varying = {run: scaling for run, scaling in scalings.items() if scaling.response}
    # A protein's ions are numbered together, so a batch reads one stretch of each run's file.
    width = max(1, engine.rows // ROWS_PER_AMOUNT // len(runs))
    ions = index.table.shared().select("ion", batch=pl.min("ion").over("home") // width)
    first = pl.coalesce(pl.col("ion").filter("razor").min(), pl.min("ion")).over("protein_group")
    members = members.with_columns(batch=first // width).drop("razor")
    batches = [
        _Batch(ions.filter(batch=number)["ion"], members.filter(batch=number).drop("batch"))
        for number in sorted({0, *ions["batch"].unique(), *members["batch"].unique()})
    ]
    tables = [*amounts.values()]
    parts = engine.map(quantify_batch, each(batches), tables, runs, varying, index, settings)
    for name in parts[0].tables:
        engine.write_parts(name, (part.tables[name] for part in parts.values()))

    if len(ions) and not any(part.n_peptides for part in parts.values()):
        engine.warn(
            "No identified ion has an MS1 peak. Check the widths and resolutions in the table runs."
        )
    given = sum(part.n_proteins for part in parts.values())
    possible = sum(part.n_possible for part in parts.values())
    if given < MIN_GIVEN_SHARE * possible:
        engine.warn(
            f"{possible - given:,} of {possible:,} protein values that have peptides are left out. "
            "See proteins.min_peptides, proteins.min_ratios and proteins.fix_peptides."
        )


@stage("Quantifying proteins")
def quantify_batch(
    batch: _Batch,
    run_amounts: list[StoredTable],
    runs: pl.DataFrame,
    varying: Mapping[str, Scaling],
    index: IonIndex,
    settings: Proteins,
) -> _Quantities:
    numbered = index.table.shared()
    wanted = pl.concat([batch.ions, batch.members["ion"]])
    amounts = _read_amounts(run_amounts, wanted, runs, varying, numbered)
    ions = sample_ions(amounts.drop_nulls("intensity"), settings)
    forms = numbered[batch.ions].select("peptidoform", "sequence", "home").unique()
    psms = amounts.group_by("sample", "peptidoform").agg(pl.sum("n_psms"))
    peptides = peptide_quantities(ions).join(forms, on="peptidoform")
    peptides = peptides.join(psms, on=["sample", "peptidoform"])

    members = batch.members.with_columns(numbered["peptidoform"].gather(batch.members["ion"]))
    members = members.drop("ion").unique()
    counts = spectral_counts(amounts.drop_nulls("n_psms").join(members, on="peptidoform"))
    if settings.method == "spectral_count":
        proteins = counts.filter(pl.col("n_peptides") >= settings.min_peptides)
        proteins, n_possible = proteins.with_columns(intensity="n_psms"), len(counts)
    else:
        ions = ions.join(members, on="peptidoform")
        samples = set(runs.filter("counted")["sample"])
        proteins = protein_quantities(ions, len(samples), settings, set(runs["sample"]) - samples)
        n_possible = ions.n_unique(_GROUP)
        proteins = proteins.join(counts.drop("n_peptides"), on=_GROUP, how="left")
    proteins = proteins.join(
        members.select("protein_group", "q_value").unique(), on="protein_group"
    )
    tables = {
        "peptides": peptides.sort("home", "peptidoform", "sample"),
        "proteins": proteins.with_columns(pl.col("n_psms").fill_null(0)).sort(_GROUP),
    }
    if index.labels:
        tables |= _ratios(batch, amounts, numbered, settings)
    stored = {name: store(schema.TABLES[name].conform(rows), name) for name, rows in tables.items()}
    return _Quantities(stored, len(peptides), len(proteins), n_possible)


def _ratios(
    batch: _Batch, amounts: pl.DataFrame, index: pl.DataFrame, settings: Proteins
) -> dict[str, pl.DataFrame]:
    ions = amounts.hstack(index.select("light", "label", "pair")[amounts["ion"]])
    peptides = peptide_ratios(ions.drop_nulls("intensity"))
    members = batch.members.select(
        "protein_group", peptidoform=index["light"].gather(batch.members["ion"])
    )
    # In the order of the ions, which does not depend on where the batches are cut.
    forms = index["light"].gather(batch.ions.sort()).unique(maintain_order=True)
    ordered = forms.to_frame("peptidoform").with_row_index().join(peptides, on="peptidoform")
    return {
        "peptide_ratios": ordered.sort("index", "sample"),
        "protein_ratios": protein_ratios(
            peptides.join(members.unique(), on="peptidoform"), settings
        ),
    }


def _read_amounts(
    tables: list[StoredTable],
    wanted: pl.Series,
    runs: pl.DataFrame,
    varying: Mapping[str, Scaling],
    index: pl.DataFrame,
) -> pl.DataFrame:
    """`varying` has the runs whose factor depends on the time."""
    ion = pl.col("ion")
    within = ion.is_between(wanted.min() or 0, wanted.max() or 0), ion.is_in(wanted.implode())
    amounts = scan([table.path for table in tables]).filter(*within).collect().join(runs, on="run")
    amounts = amounts.hstack(index.select(*ION, form="light")[amounts["ion"]])
    is_varying, raw = pl.col("run").is_in(list(varying)), pl.col("intensity_raw")
    parts = [amounts.filter(~is_varying).with_columns(intensity=raw * pl.col("normalization"))]
    for ions in amounts.filter(is_varying).partition_by("run"):
        factors = varying[ions["run"][0]].of(ions, raw.is_not_null(), pl.col("form"))
        parts.append(ions.with_columns(intensity=raw * factors))
    return pl.concat(parts)
