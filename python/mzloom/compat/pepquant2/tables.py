"""A targeted result as PepQuant2's text tables. As there, 0 stands for no value."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from mzloom._frames import pivoted
from mzloom.chemistry.isotopes import isotope_patterns
from mzloom.chemistry.labels import Labels
from mzloom.chemistry.masses import sequence
from mzloom.identify.database import holders
from mzloom.identify.locate import scan_number
from mzloom.io.fasta import read_fasta
from mzloom.io.paths import file_name
from mzloom.result import Result

_MODIFICATIONS = {
    "[UNIMOD:4]": "",
    "[UNIMOD:35]": "(ox)",
    "[UNIMOD:21]": "(ph)",
    "[UNIMOD:1]": "(ac)",
}


def write_tables(result: Result, fasta_path: Path, folder: Path) -> None:
    def write(name: str, lines: Iterable[str]) -> None:
        with (folder / f"{name}.txt").open("w", encoding="utf-8", newline="\n") as file:
            file.writelines(line + "\n" for line in lines)

    runs = (
        result["runs"].filter(pl.col("status") != "failed").sort("run", descending=True).collect()
    )
    files = dict(zip(runs["run"], map(file_name, runs["path"]), strict=True))
    fasta, times = read_fasta(fasta_path), result["peptide_times"].collect()
    peptides = _peptides(times["peptidoform"], Labels(**result.manifest["labels"]), fasta)
    sums = (
        result["ions"]
        .group_by("run", "peptidoform")
        .agg(intensity=pl.sum("intensity_raw"))
        .collect()
    )
    cells = times.join(sums, on=["run", "peptidoform"], how="left").join(peptides, on="peptidoform")
    cells = cells.with_columns(pl.col("intensity").fill_null(0))

    for name, value in (("ms1rt", "ms1_rt"), ("ms2rt", "ms2_rt"), ("rt", "rt")):
        write(name, _matrix(cells, value, files))
    for name, value in (("quant", "intensity"), ("pepSpectra", "n_psms")):
        write(
            name,
            _matrix(cells, value, files, dict(peptides.select("name", "proteins").iter_rows())),
        )
    heavy, light = (pl.col("intensity").filter(label=form).sum() for form in ("heavy", "light"))
    proteins = (
        cells.drop_nulls("header")
        .group_by("run", name="header")
        .agg(
            protQuant=pl.sum("intensity"),
            protHQuant=heavy,
            protLQuant=light,
            protHLratio=pl.when(light > 0).then(heavy / light).otherwise(float("nan")),
            protSpectra=pl.sum("n_psms"),
        )
    )
    for name in proteins.columns[2:]:
        write(name, _matrix(proteins, name, files))

    medians = cells.group_by("name").agg(pl.median("ms1_rt", "ms2_rt")).fill_null(0).sort("name")
    write("median", (f"{name}\t{ms1:8.4f}\t{ms2:8.4f}" for name, ms1, ms2 in medians.iter_rows()))
    for (table,), lines in (
        result["time_lines"].collect().sort("run", descending=True).group_by("table")
    ):
        # Its line is a - b x.
        rows = lines.select("run", "intercept", -pl.col("slope")).iter_rows()
        write(f"{table}params", (f"{files[run]}\t{a:.4e}\t{b:.4e}" for run, a, b in rows))
    settings = result.manifest["settings"]["target"]
    write("peptides", _patterns(peptides, settings["isotopes"]))
    write("coverage", _coverage(peptides, fasta))
    write("searchResults", _scans(peptides, _hits(result, settings["max_charge"]), files))
    psms = result["psms"].filter("accepted", ~pl.col("decoy")).collect()
    psms = psms.select(
        "peptidoform", "run", "rt", scan=scan_number(pl.col("spectrum")), text=pl.lit("")
    )
    write("searchResultsMS2", _scans(peptides, psms, files))


def _peptides(forms: pl.Series, labels: Labels, fasta: pl.DataFrame) -> pl.DataFrame:
    """Each peptide's name, label and protein headers; `header` is set if it has one protein."""
    form = pl.col("peptidoform")
    table = forms.unique().to_frame().join(labels.forms(forms), on="peptidoform", how="left")
    heavy = pl.col("label").eq_missing("heavy")
    text = pl.when(heavy).then("light").otherwise(form).str.replace_many(_MODIFICATIONS)
    text = text.str.replace_many({"[": "(", "]": ")", ")-": ")"})
    name = pl.when(heavy).then(pl.lit("*")).otherwise(pl.lit("_")) + text + "_"
    table = table.with_columns(name=name, sequence=sequence(form))
    # With and without carbamidomethyl, a peptide would have one name.
    table = table.with_columns(
        name=pl.when(pl.len().over("name") == 1).then("name").otherwise(form)
    )
    found = holders(table["sequence"], fasta.with_columns(accession="header"))
    several = pl.col("found").list.len() > 1
    return (
        table.join(found, on="sequence", how="left")
        .with_columns(
            proteins=(
                pl.col("found").list.join(";")
                + pl.when(several).then(pl.lit(";")).otherwise(pl.lit(""))
            ).fill_null(""),
            header=pl.when(~several).then(pl.col("found").list.first()),
        )
        .sort("name")
    )


def _matrix(
    cells: pl.DataFrame, value: str, files: dict[str, str], proteins: dict[str, str] | None = None
) -> Iterator[str]:
    yield "\t".join(["", *files.values(), *(["Proteins"] if proteins is not None else [])])
    wide = pivoted(cells, ["name"], "run", list(files), value)
    for name, *values in wide.sort("name", descending=value.startswith("prot")).iter_rows():
        last = [] if proteins is None else [proteins[name]]
        yield "\t".join([name, *(f"{amount or 0:.6e}" for amount in values), *last])


def _patterns(peptides: pl.DataFrame, count: int) -> Iterator[str]:
    patterns = (
        isotope_patterns(peptides["peptidoform"], count)
        .group_by("peptidoform")
        .agg("mass", "abundance")
    )
    rows = peptides.join(patterns, on="peptidoform", maintain_order="left").select(
        "name", "mass", "abundance"
    )
    for name, masses, shares in rows.iter_rows():
        peaks = zip(masses, shares, strict=True)
        yield "".join(f"[{mass:8.3f}, {share:.4f}]" for mass, share in peaks) + f" {name}"


def _coverage(peptides: pl.DataFrame, fasta: pl.DataFrame) -> Iterator[str]:
    members = peptides.drop_nulls("header").group_by("header").agg(peptides="sequence")
    proteins = fasta.join(members, on="header", maintain_order="left")
    for header, residues, sequences in proteins.select(
        "header", "sequence", "peptides"
    ).iter_rows():
        depth, isobaric = np.zeros(len(residues), int), residues.replace("I", "L")
        for peptide in sequences:
            start = isobaric.find(peptide.replace("I", "L"))
            depth[start : start + len(peptide)] += 1
        yield f"{header} ({np.count_nonzero(depth)} of {len(residues)})"
        yield from ("".join(f"{cell}\t" for cell in row) for row in (residues, depth))


def _hits(result: Result, max_charge: int) -> pl.DataFrame:
    """One row a scan, with a cell for each charge from the highest down."""
    hits = result["hits"].collect()
    pairs = hits.select("correlation", "intensity").iter_rows()
    texts = [f"|{correlation:.2f} - {intensity:.2e}|\t" for correlation, intensity in pairs]
    cell = pl.Series(texts, dtype=pl.String)
    by_charge = (
        pl.col("cell").filter(charge=charge).first().fill_null("|0.00 - 0.00e+00|\t")
        for charge in range(max_charge, 0, -1)
    )
    scans = hits.with_columns(cell=cell).group_by("peptidoform", "run", "rt", "scan")
    return scans.agg(text=pl.concat_str(pl.lit("\t"), *by_charge))


def _scans(peptides: pl.DataFrame, scans: pl.DataFrame, files: dict[str, str]) -> Iterator[str]:
    ordered = scans.sort("run", "rt", descending=[True, False])
    by_peptide = ordered.group_by("peptidoform").agg("run", "scan", "rt", "text")
    rows = peptides.select("peptidoform", "name").join(
        by_peptide, on="peptidoform", how="left", maintain_order="left"
    )
    for _, name, *columns in rows.iter_rows():
        yield f"sequence: {name}"
        last = None
        for run, scan, rt, text in zip(*(column or () for column in columns), strict=True):
            if run != last:
                yield f"\t{files[last := run]}"
            yield f"\t\t{scan or 0}\t{rt:.4e}{text}"
