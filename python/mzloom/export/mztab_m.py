"""mzTab-M 2.0: compounds (SML), their peak clusters (SMF) and their annotations (SME)."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from mzloom import __version__
from mzloom.chemistry.masses import CARBON_13
from mzloom.export.features import ION
from mzloom.export.mztab_metadata import study_variable
from mzloom.export.source import Source, fold
from mzloom.export.text import file_uri, write_lines
from mzloom.export.wide import Matrix, as_columns, pivot, runs_as_columns
from mzloom.result import in_design_order

_NULL = pl.lit(None, pl.String)
_SOFTWARE = f"[MS, MS:1000799, custom unreleased software tool, mzloom {__version__}]"
_SIMILARITY = "[MS, MS:1002890, fragmentation score, entropy similarity]"
_POLARITIES = {
    "positive": "[MS, MS:1000130, positive scan, ]",
    "negative": "[MS, MS:1000129, negative scan, ]",
}
_UNIT = "[PRIDE, PRIDE:0000330, Arbitrary quantification unit, ]"
_VOCABULARIES = (
    ("MS", "PSI-MS controlled vocabulary", "4.1", "https://purl.obolibrary.org/obo/ms.obo"),
    (
        "PRIDE",
        "PRIDE controlled vocabulary",
        "Unknown",
        "https://www.ebi.ac.uk/ols/ontologies/pride",
    ),
)
_ADDUCT = r"^\[\d*M([+-][A-Za-z0-9]+)*\]\d*[+-]$"
"""The standard's pattern, which an unknown adduct or one with several readings does not fit."""
_BOUNDS = ("rt_start", "rt_end")
_NO_DATABASE = '[,, "no database", null]'


def write(source: Source, path: Path) -> None:
    source.require("compounds")
    runs = runs_as_columns(source.runs).with_columns(
        study_variable("run"), number=pl.int_range(1, pl.len() + 1)
    )
    clusters = source.read("peak_clusters").select("cluster_id", "polarity")
    ions = _with_charges(source, source.read("compounds")).join(clusters, on="cluster_id")
    ions = ions.join(_strongest_values(source, runs), on="cluster_id").sort("cluster_id")
    ions = ions.with_columns(SMF_ID=pl.col("cluster_id") + 1, adduct=_adduct(pl.col("ion")))
    names = (
        source.read("compound_annotations")
        .drop_nulls("rank")
        .with_columns(_plain("name", "formula"))
        .with_row_index("SME_ID", 1)
    )
    libraries = names["source"].unique().sort().to_list()
    prefixes = {name: f"library{number}" for number, name in enumerate(libraries, 1)}
    names = names.with_columns(
        identifier=pl.format("{}:{}", pl.col("source").replace(prefixes), "name")
    )
    with path.open("wb") as file:
        metadata = pl.DataFrame(
            list(_metadata(source, runs, ions, prefixes)), ["key", "value"], orient="row"
        )
        write_lines(
            file,
            metadata.select(pl.lit("MTD"), "key", pl.col("value").str.replace_all(r"\s", " ")),
            "null",
        )
        _write_summaries(file, source, runs, ions, names)
        _write_features(file, source, runs, ions, names)
        if len(names):
            evidence = _evidence(source, runs, ions, names)
            _write_section(file, "SEH", "SME", evidence.columns, iter([evidence]))


def _with_charges(source: Source, ions: pl.DataFrame) -> pl.DataFrame:
    """The `charge` of each peak, from its adduct or else its isotopes. It is null without both."""
    features = source.read("feature_clusters").filter(~pl.col("charge_assumed"))
    features = features.group_by(cluster_id="peak_cluster_id").agg(
        feature_charge=pl.col("charge").sort_by("n_runs", "cluster_id").last()
    )
    mz, isotope = pl.col("mz"), pl.col("isotope")
    step = mz.filter(isotope == "13C").min() - mz.filter(isotope.is_null()).min()
    charge = pl.coalesce(
        _adduct_charge(pl.col("ion")),
        (CARBON_13 / step).round().over(ION),
        pl.col("feature_charge").filter(isotope.is_null()).max().over(ION),
        # The other isotopes are sought only for single charges.
        pl.when(isotope.is_not_null().any().over(ION)).then(1),
    )
    ions = ions.join(features, on="cluster_id", how="left")
    return ions.with_columns(charge=charge.cast(pl.Int32))


def _adduct_charge(ion: pl.Expr) -> pl.Expr:
    """Null if the adduct is unknown, or its readings differ in charge."""
    stated = pl.element().str.extract(r"\](\d+)[+-]$").cast(pl.Int32).fill_null(1)
    charges = ion.str.split(" or ").list.eval(stated).list.unique()
    is_known = (charges.list.len() == 1) & ~ion.str.contains("?", literal=True)
    return pl.when(is_known).then(charges.list.first())


def _strongest_values(source: Source, runs: pl.DataFrame) -> pl.DataFrame:
    """Each peak cluster's `strongest_run` by its number, and its aligned bounds there."""
    strongest = fold(
        source.parts("peak_quant", "cluster_id", "run", "intensity", "rt_start", "rt_end"),
        lambda rows: rows.sort("intensity", "run").unique("cluster_id", keep="last"),
    ).join(runs.select("run", strongest_run="number"), on="run")
    parts = (
        source.aligned(part["run"][0], part, *_BOUNDS) for part in strongest.partition_by("run")
    )
    return pl.concat(list(parts) or [strongest]).select("cluster_id", "strongest_run", *_BOUNDS)


def _plain(*columns: str) -> pl.Expr:
    """A bar parts alternatives, and a tab columns."""
    return pl.col(columns).str.replace_all(r"[\s|]+", " ")


def _adduct(ion: pl.Expr) -> pl.Expr:
    return pl.when(ion.str.contains(_ADDUCT)).then(ion.str.replace(r"\]([+-])$", "]1$1"))


def _metadata(
    source: Source, runs: pl.DataFrame, ions: pl.DataFrame, prefixes: dict[str, str]
) -> Iterator[tuple[str, str]]:
    quantity = "heights" if source.settings["match"]["peak_quantity"] == "height" else "areas"
    yield "mzTab-version", "2.0.0-M"
    yield "mzTab-ID", source.result.path.resolve().name
    yield (
        "description",
        f"Abundances are peak {quantity}: normalised and corrected for compounds, and raw for "
        "features.",
    )
    yield "software[1]", _SOFTWARE
    yield "quantification_method", "[MS, MS:1001834, LC-MS label-free quantitation analysis, ]"
    samples = {name: number for number, name in enumerate(in_design_order(runs, "sample"), 1)}
    for name, number in samples.items():
        yield f"sample[{number}]", name
    measured = (
        part.join(ions.select("cluster_id", "polarity"), on="cluster_id").drop("cluster_id")
        for part in source.parts("peak_quant", "cluster_id", "run")
    )
    found = fold(measured, pl.DataFrame.unique)
    for number, run, path in runs.select("number", "run", "path").iter_rows():
        yield f"ms_run[{number}]-location", file_uri(path)
        # A polarity is required, so a run without any peak gets those of the others.
        polarities = set(found.filter(run=run)["polarity"]) or set(found["polarity"])
        for place, polarity in enumerate(sorted(polarities, reverse=True), 1):
            yield f"ms_run[{number}]-scan_polarity[{place}]", _POLARITIES[polarity]
    for number, run, sample in runs.select("number", "run", "sample").iter_rows():
        yield f"assay[{number}]", run
        yield f"assay[{number}]-sample_ref", f"sample[{samples[sample]}]"
        yield f"assay[{number}]-ms_run_ref", f"ms_run[{number}]"
    for number, group in enumerate(runs.partition_by("group"), 1):
        name = group["group"][0]
        yield f"study_variable[{number}]", "undefined" if set(runs["group"]) == {"all"} else name
        yield (
            f"study_variable[{number}]-assay_refs",
            "|".join(f"assay[{one}]" for one in group["number"]),
        )
        yield f"study_variable[{number}]-average_function", "[MS, MS:1002962, mean, ]"
        yield (
            f"study_variable[{number}]-variation_function",
            "[MS, MS:1002963, variation coefficient, ]",
        )
        yield f"study_variable[{number}]-description", name
    for number, vocabulary in enumerate(_VOCABULARIES, 1):
        for key, value in zip(("label", "full_name", "version", "uri"), vocabulary, strict=True):
            yield f"cv[{number}]-{key}", value
    paths = {
        Path(entry["path"]).name: entry["path"]
        for entry in source.result.manifest["inputs"]["library"]
    }
    databases = [
        (f'[,, "{name.replace(chr(34), "")}", ]', prefix, file_uri(paths.get(name, name)))
        for name, prefix in prefixes.items()
    ]
    for number, (database, prefix, uri) in enumerate(
        databases or [(_NO_DATABASE, "null", "null")], 1
    ):
        yield f"database[{number}]", database
        yield f"database[{number}]-prefix", prefix
        yield f"database[{number}]-version", "Unknown"
        yield f"database[{number}]-uri", uri
    yield "small_molecule-quantification_unit", _UNIT
    yield "small_molecule_feature-quantification_unit", _UNIT
    yield (
        "small_molecule-identification_reliability",
        "[MS, MS:1002896, compound identification confidence level, ]",
    )
    yield "id_confidence_measure[1]", _SIMILARITY


def _write_section(
    file: BinaryIO, head: str, prefix: str, header: list[str], blocks: Iterator[pl.DataFrame]
) -> None:
    file.write(("\n" + "\t".join([head, *header]) + "\n").encode())
    for block in blocks:
        write_lines(file, block.select(pl.lit(prefix).alias("prefix"), pl.all()), "null")


def _listed(column: str | pl.Expr) -> pl.Expr:
    values = pl.col(column) if isinstance(column, str) else column
    return values.cast(pl.String).fill_null("null").str.join("|")


def _write_summaries(
    file: BinaryIO, source: Source, runs: pl.DataFrame, ions: pl.DataFrame, names: pl.DataFrame
) -> None:
    compounds = ions.group_by("compound_id").agg(
        refs=_listed("SMF_ID"),
        adducts=_listed(pl.col("adduct").drop_nulls().unique(maintain_order=True)),
    )
    best = (
        names.filter(rank=1)
        .group_by("compound_id")
        .agg(
            *map(_listed, ("identifier", "name")),
            pl.when(pl.count("formula") > 0).then(_listed("formula")),
            # jmzTab-m reads no list of numbers that has a null in it.
            pl.when(pl.col("neutral_mass").null_count() == 0).then(_listed("neutral_mass")),
            pl.max("similarity"),
            pl.first("evidence"),
            pl.min("q_value"),
            is_unambiguous=(pl.len() == 1) & (pl.count("similarity") == 1),
        )
    )
    compounds = compounds.join(best, on="compound_id", how="left").sort("compound_id")
    # Level 2 is one structure by its spectrum, 3 a tentative name, and 4 an unknown.
    level = pl.when(pl.col("name").is_null()).then(4).when("is_unambiguous").then(2).otherwise(3)
    table = compounds.select(
        SML_ID=pl.col("compound_id") + 1,
        SMF_ID_REFS="refs",
        database_identifier="identifier",
        chemical_formula="formula",
        smiles=_NULL,
        inchi=_NULL,
        chemical_name="name",
        uri=_NULL,
        theoretical_neutral_mass="neutral_mass",
        adduct_ions=pl.col("adducts").replace("", None),
        reliability=level,
        best_id_confidence_measure=pl.when(pl.col("similarity").is_not_null()).then(
            pl.lit(_SIMILARITY)
        ),
        best_id_confidence_value="similarity",
    )
    pieces = (
        part.rename({"intensity_corrected": "intensity"})
        for part in source.parts("compound_quant", "compound_id", "run", "intensity_corrected")
    )
    wide = pivot(source, pieces, compounds.select("compound_id"), "run")
    groups = [group["number"].to_numpy() - 1 for group in runs.partition_by("group")]

    def with_groups(values: Matrix) -> Matrix:
        members = [np.ma.masked_invalid(values[:, columns]) for columns in groups]
        means = [group.mean(axis=1) for group in members]
        cvs = [group.std(axis=1, ddof=1) / mean for group, mean in zip(members, means, strict=True)]
        return np.column_stack([values, *(column.filled(np.nan) for column in (*means, *cvs))])

    header = [*table.columns, *_numbered("abundance_assay", len(runs))]
    header += [
        *_numbered("abundance_study_variable", len(groups)),
        *_numbered("abundance_variation_study_variable", len(groups)),
    ]
    support = compounds.select(
        opt_global_name_evidence="evidence", opt_global_name_q_value="q_value"
    )
    header += support.columns
    blocks = (
        table[rows.start : rows.stop]
        .hstack(as_columns(with_groups(values)))
        .hstack(support[rows.start : rows.stop])
        for rows, values in wide.blocks
    )
    _write_section(file, "SMH", "SML", header, blocks)


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}[{number}]" for number in range(1, count + 1)]


def _write_features(
    file: BinaryIO, source: Source, runs: pl.DataFrame, ions: pl.DataFrame, names: pl.DataFrame
) -> None:
    evidence = names.group_by("cluster_id").agg(
        refs=_listed("SME_ID"), n_rows=pl.len(), n_names=pl.n_unique("name")
    )
    # 1 is for several names, 2 for several kinds of evidence for one name, and 3 for both.
    ambiguity = (pl.col("n_names") > 1) + 2 * (pl.col("n_rows") > pl.col("n_names"))
    table = ions.join(evidence, on="cluster_id", how="left", maintain_order="left").select(
        "SMF_ID",
        SME_ID_REFS="refs",
        SME_ID_REF_ambiguity_code=pl.when(ambiguity > 0).then(ambiguity),
        adduct_ion="adduct",
        isotopomer=pl.format('[MS, MS:1002957, isotopomer MS peak, "{}"]', "isotope"),
        exp_mass_to_charge="mz",
        # The standard allows no null here, so a further column marks where 1 is assumed.
        charge=pl.col("charge").fill_null(1),
        retention_time_in_seconds="rt_aligned",
        retention_time_in_seconds_start="rt_start",
        retention_time_in_seconds_end="rt_end",
    )
    pieces = source.parts("peak_quant", "cluster_id", "run", "intensity")
    wide = pivot(source, pieces, ions.select("cluster_id"), "run")
    assumed = ions.select(opt_global_charge_assumed=pl.col("charge").is_null().cast(pl.Int8))
    blocks = (
        table[rows.start : rows.stop]
        .hstack(as_columns(values))
        .hstack(assumed[rows.start : rows.stop])
        for rows, values in wide.blocks
    )
    header = [*table.columns, *_numbered("abundance_assay", len(runs)), *assumed.columns]
    _write_section(file, "SFH", "SMF", header, blocks)


def _evidence(
    source: Source, runs: pl.DataFrame, ions: pl.DataFrame, names: pl.DataFrame
) -> pl.DataFrame:
    spectra = (
        source.read("fragment_spectra")
        .select("cluster_id", "spectrum", "run")
        .join(runs.select("run", "number"), on="run")
    )
    places = ions.select("cluster_id", "mz", "rt_aligned", "charge", "strongest_run")
    names = (
        names.join(places, on="cluster_id")
        .join(spectra, on="cluster_id", how="left")
        .sort("SME_ID")
    )
    by_spectrum = pl.col("similarity").is_not_null()
    # jmzTab-m refuses a run by itself, though the standard allows it where no spectrum was used.
    peak = pl.format(
        "ms_run[{}]:mass={};rt={}",
        "strongest_run",
        pl.col("mz").round(5),
        pl.col("rt_aligned").round(2),
    )
    return names.select(
        "SME_ID",
        evidence_input_id=pl.format("cluster_{}", "cluster_id"),
        database_identifier="identifier",
        chemical_formula="formula",
        smiles=_NULL,
        inchi=_NULL,
        chemical_name="name",
        uri=_NULL,
        derivatized_form=_NULL,
        adduct_ion=_adduct(pl.col("ion")),
        exp_mass_to_charge="mz",
        charge=pl.coalesce(_adduct_charge(pl.col("ion")), "charge", 1),
        theoretical_mass_to_charge=pl.col("mz") / (1 + 1e-6 * pl.col("mz_error_ppm")),
        spectra_ref=pl.when(by_spectrum)
        .then(pl.format("ms_run[{}]:{}", "number", _plain("spectrum")))
        .otherwise(peak),
        identification_method=pl.format("[,, {}, ]", "evidence"),
        ms_level=pl.format("[MS, MS:1000511, ms level, {}]", 1 + by_spectrum.cast(pl.Int32)),
        **{"id_confidence_measure[1]": "similarity"},
        rank="rank",
    )
