"""mzTab 1.0, Summary and Quantification. A sample is an assay, and a group a study variable."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from mzloom.chemistry.masses import compositions, mz, sequence
from mzloom.errors import listing
from mzloom.export import notation
from mzloom.export.identities import (
    ACCEPTED_TARGET,
    SIGNED_CHARGE,
    accepted_groups,
    accepted_peptidoforms,
    memberships,
)
from mzloom.export.mztab_metadata import SAGE, metadata, study_variable
from mzloom.export.own_search import is_own_search
from mzloom.export.source import Source, fold
from mzloom.export.text import refuse, write_lines
from mzloom.export.wide import as_columns, matrix
from mzloom.io.paths import file_name
from mzloom.proteins.samples import lost_fractions, measured_runs, sample_ions
from mzloom.result import PROTEIN_NAMES, in_design_order, named_groups

_PROFORMA = "opt_global_cv_MS:1003169_proforma_peptidoform_sequence"


def write(source: Source, path: Path) -> None:
    source.require("ions")
    groups, forms = accepted_groups(source), accepted_peptidoforms(source)
    names = [*source.design["sample"], *source.design["group"], *groups["protein_group"]]
    _check_names(names)
    if (forms := _writable(source, forms)).is_empty() and groups.is_empty():
        raise source.error("it has no protein and no peptide that mzTab can hold.")
    refuse(groups["protein_group"], ";.*,", "mzTab separates a group's members by commas")

    samples = in_design_order(source.design, "sample").to_frame()
    variables = source.design.select("sample", study_variable("sample")).unique()
    samples = samples.join(variables, on="sample", maintain_order="left")
    samples = samples.with_row_index("column").with_columns(
        variable=pl.col("group").rank("dense") - 1
    )
    sites = notation.sites(forms["peptidoform"])
    peptides = _peptides(source, forms, sites)
    with path.open("wb") as file:
        file.write(metadata(source, samples, sites, len(groups) > 0).encode())
        _section(file, "PRH", "PRT", _protein_rows(source, samples, groups))
        if len(forms):
            _section(file, "PEH", "PEP", _peptide_rows(source, samples, peptides))
        if source.has_spectra:
            _section(file, "PSH", "PSM", _psm_rows(source, peptides))


def _writable(source: Source, forms: pl.DataFrame) -> pl.DataFrame:
    is_known = notation.is_peptide(pl.col("peptidoform"))
    if len(others := forms.filter(~is_known)["peptidoform"]):
        source.warn(
            "mzTab needs a sequence with known modifications, so these peptides get no rows, "
            f"though they count for their proteins: {listing(others)}."
        )
    return forms.filter(is_known)


def _check_names(names: Iterable[str]) -> None:
    refuse(names, r"[\t\r\n]", "mzTab has no way to write a tab or a line break")


def _section(file: BinaryIO, head: str, prefix: str, blocks: Iterator[pl.DataFrame]) -> None:
    for number, block in enumerate(blocks):
        if number == 0:
            file.write(("\n" + "\t".join([head, *block.columns]) + "\n").encode())
        prefixes = pl.repeat(prefix, len(block), eager=True)
        write_lines(file, block.insert_column(0, prefixes), "null")


def _unknown(*names: str) -> list[pl.Expr]:
    return [pl.lit(None, pl.String).alias(name) for name in names]


def _search(source: Source) -> list[pl.Expr]:
    """The columns that describe the search."""
    fasta = source.result.manifest["inputs"].get("fasta")
    name = " ".join(file_name(fasta["path"]).split()) if fasta else None
    return [
        pl.lit(name, pl.String).alias("database"),
        *_unknown("database_version"),
        pl.lit(SAGE if is_own_search(source) else None, pl.String).alias("search_engine"),
    ]


def _peptides(source: Source, forms: pl.DataFrame, sites: pl.DataFrame) -> pl.DataFrame:
    """A row for each peptidoform and accepted group; the accession is null if there is none."""
    members = memberships(source)
    accessions = members.filter("accepted").select(
        "sequence", accession=pl.col("protein_group").str.split(";").list.first()
    )
    unique = members.group_by("sequence").agg(unique=pl.all("strictly_unique").cast(pl.Int8))
    return (
        forms.select("peptidoform", "peptide_q_value", sequence=sequence(pl.col("peptidoform")))
        .join(notation.mztab_modifications(sites), on="peptidoform", how="left")
        .join(accessions, on="sequence", how="left")
        .join(unique, on="sequence", how="left")
        .sort("peptidoform", "accession")
    )


def _abundances(kind: str, cells: pl.DataFrame, rows: range, samples: pl.DataFrame) -> pl.DataFrame:
    """Each sample's intensity, then each group's mean over the samples that have one."""
    variables = samples["variable"].n_unique()
    cells = cells.join(samples, on="sample").sort("row", "column")
    intensity = pl.col("intensity")
    summary = cells.group_by("row", column="variable").agg(
        mean=intensity.mean(), stdev=intensity.std(), error=intensity.std() / pl.len().sqrt()
    )
    statistics = [matrix(summary, rows, variables, name) for name in ("mean", "stdev", "error")]
    values = matrix(cells, rows, len(samples)), np.dstack(statistics).reshape(len(rows), -1)
    table = as_columns(np.hstack(values))
    table.columns = [f"{kind}_abundance_assay[{n + 1}]" for n in range(len(samples))] + [
        f"{kind}_abundance_{statistic}study_variable[{n + 1}]"
        for n in range(variables)
        for statistic in ("", "stdev_", "std_error_")
    ]
    return table


def _protein_rows(
    source: Source, samples: pl.DataFrame, groups: pl.DataFrame
) -> Iterator[pl.DataFrame]:
    numbers = groups.select("protein_group").with_row_index("row")
    cells = (
        part.join(numbers, on="protein_group").drop("protein_group")
        for part in source.parts("proteins", "protein_group", "sample", "intensity")
    )
    accessions, names = pl.col("accessions"), named_groups(source.result)
    groups = groups.drop(PROTEIN_NAMES, strict=False)
    proteins = groups.join(names, on="protein_group", maintain_order="left").select(
        accessions.list.first().alias("accession"),
        pl.col("description").str.replace_all(r"\s", " "),
        *_unknown("taxid"),
        pl.col("organism").str.replace_all(r"\s", " ").alias("species"),
        *_search(source),
        pl.col("q_value").alias("best_search_engine_score[1]"),
        accessions.list.slice(1).list.join(",").replace("", None).alias("ambiguity_members"),
        *_unknown("modifications"),
        protein_coverage="coverage",
    )
    for rows, found in source.regroup(cells, len(groups), len(samples)):
        yield proteins[rows.start : rows.stop].hstack(_abundances("protein", found, rows, samples))


def _peptide_rows(
    source: Source, samples: pl.DataFrame, peptides: pl.DataFrame
) -> Iterator[pl.DataFrame]:
    key = ["peptidoform", "charge", "polarity"]
    ions = fold(source.parts("ions", *key), pl.DataFrame.unique)
    ions = ions.join(peptides, on="peptidoform", how="semi").sort(key).with_row_index("row")
    # Another tool may not write its fixed modifications, so its peptides' masses are not known.
    masses = ions.select(pl.col("peptidoform").unique(), mass=pl.lit(None, pl.Float64))
    if source.has_spectra:
        masses = compositions(ions["peptidoform"]).select("peptidoform", "mass")
    times = ("rt", "rt_start", "rt_end")

    def observations() -> Iterator[pl.DataFrame]:
        for run in source.design["run"]:
            run_ions = source.aligned(run, source.ions_of(run), *times)
            run_ions = run_ions.join(ions, on=key, nulls_equal=True)
            yield run_ions.select("row", "run", "intensity", *times)

    runs = measured_runs(source.design)
    design, references = runs.select("run", "sample", "fraction"), lost_fractions(runs)
    for rows, found in source.regroup(observations(), len(ions), len(design)):
        # The roll-up's own rule for replicates and fractions, with our row as the ion's name.
        named = found.join(design, on="run").with_columns(peptidoform="row", charge=0)
        cells = sample_ions(named, references=references).rename({"peptidoform": "row"})
        strongest = found.sort("intensity", "run", "rt").unique("row", keep="last")
        table = (
            ions[rows.start : rows.stop]
            .join(strongest.select("row", *times), on="row")
            .join(masses, on="peptidoform")
            .join(peptides, on="peptidoform")
            .sort("row", "accession")
        )
        described = table.select(
            "sequence",
            "accession",
            "unique",
            *_search(source),
            pl.col("peptide_q_value").alias("best_search_engine_score[1]"),
            "modifications",
            retention_time="rt",
            retention_time_window=pl.format("{}|{}", "rt_start", "rt_end"),
            charge=SIGNED_CHARGE,
            mass_to_charge=mz(pl.col("mass")),
            # Optional here, as is protein_coverage, but OpenMS cannot read a file without them.
            spectra_ref=None,
        )
        abundances = _abundances("peptide", cells, rows, samples)[table["row"] - rows.start]
        yield described.hstack(abundances).hstack([table["peptidoform"].alias(_PROFORMA)])


def _psm_rows(source: Source, peptides: pl.DataFrame) -> Iterator[pl.DataFrame]:
    first = 1
    for number, run in source.runs.select("number", "run").iter_rows():
        psms = source.of_run("psms", run).filter(ACCEPTED_TARGET).with_row_index("PSM_ID", first)
        first += len(psms)
        texts = pl.concat([psms["spectrum"], psms["score_name"].unique()])
        _check_names(texts)
        refuse(psms["spectrum"], r"\|", "mzTab separates spectra by bars")
        yield psms.join(peptides, on="peptidoform", maintain_order="left_right").select(
            "sequence",
            "PSM_ID",
            "accession",
            "unique",
            *_search(source),
            pl.col("q_value").alias("search_engine_score[1]"),
            "modifications",
            pl.col("rt").alias("retention_time"),
            SIGNED_CHARGE.alias("charge"),
            pl.col("precursor_mz").alias("exp_mass_to_charge"),
            pl.col("mz").alias("calc_mass_to_charge"),
            (f"ms_run[{number + 1}]:" + pl.col("spectrum")).alias("spectra_ref"),
            *_unknown("pre", "post", "start", "end"),
            pl.col("peptidoform").alias(_PROFORMA),
            opt_global_search_score="score",
            opt_global_search_score_name=pl.col("score_name").replace("", None),
            opt_global_posterior_error_probability="pep",
        )
