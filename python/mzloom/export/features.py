"""Small molecules' features for other programs: MGF, GNPS, SIRIUS and MetaboAnalyst."""

import unicodedata
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import polars as pl

from mzloom._text import create_text
from mzloom.export.delimited import write_blocks
from mzloom.export.source import Source
from mzloom.export.wide import Matrix, as_columns, pivot, runs_as_columns
from mzloom.io.paths import file_name

ID = (pl.col("cluster_id") + 1).alias("id")
"""GNPS numbers spectra from 1."""
ION = ("compound_id", "ion", "monoisotopic_id")
"""What the isotopes of one ion share. Older results lack the last."""
_GREEK = {
    chr(code): unicodedata.name(chr(code)).split()[-1].lower() for code in range(0x3B1, 0x3CA)
}
"""Small letters, spelled out, since they tell isomers apart."""


def settled_ion(ion: pl.Expr) -> pl.Expr:
    """Null if the ion is unknown, or has several readings."""
    return pl.when(~ion.str.contains(r"\?| or ")).then(ion)


def described_features(source: Source) -> pl.DataFrame:
    """The feature clusters, each with what the compounds table says of its monoisotopic peak."""
    source.require("feature_clusters")
    compounds = (
        source.read("compounds").drop("mz", "rt_aligned").rename({"cluster_id": "peak_cluster_id"})
    )
    features = source.read("feature_clusters").join(compounds, on="peak_cluster_id", how="left")
    sign = pl.when(polarity="negative").then(pl.lit("-")).otherwise(pl.lit("+"))
    return features.with_columns(ID, adduct=settled_ion(pl.col("ion")), sign=sign).sort("id")


def _with_spectra(source: Source) -> pl.DataFrame:
    spectra = source.read("fragment_spectra").select(
        peak_cluster_id="cluster_id", peaks="mz", heights="intensity"
    )
    features = described_features(source).join(spectra, on="peak_cluster_id", maintain_order="left")
    if features.is_empty():
        raise source.error(
            "no feature has an MS/MS spectrum. This format needs runs that have them."
        )
    return features


def _write_entry(
    file: TextIO, feature: dict[str, Any], level: int, peaks: Iterable[tuple[float, float]]
) -> None:
    fields = {
        "FEATURE_ID": feature["id"],
        "PEPMASS": f"{feature['mz']:.5f}",
        "SCANS": feature["id"],
        "RTINSECONDS": f"{feature['rt_aligned']:.2f}",
        "CHARGE": f"{feature['charge']}{feature['sign']}",
        "MSLEVEL": level,
        "IONMODE": feature["polarity"],
        "ADDUCT": feature["adduct"],
        "NAME": feature["name"] and " ".join(feature["name"].split()),
        "NAME_EVIDENCE": feature["name_evidence"],
    }
    file.write("BEGIN IONS\n")
    file.writelines(f"{name}={value}\n" for name, value in fields.items() if value is not None)
    file.writelines(f"{mz:.5f} {height:.7g}\n" for mz, height in peaks)
    file.write("END IONS\n\n")


def write_mgf(source: Source, path: Path) -> None:
    with create_text(path) as file:
        for feature in _with_spectra(source).iter_rows(named=True):
            _write_entry(file, feature, 2, zip(feature["peaks"], feature["heights"], strict=True))


def write_sirius(source: Source, path: Path) -> None:
    """An MGF file in which each spectrum follows its isotope pattern, as measured in its own
    run."""
    features = _with_spectra(source)
    ions = source.read("compounds").select(*ION, "isotope", "cluster_id", peak="mz")
    members = features.filter(pl.col("isotope").is_null()).select("id", *ION, "peak_cluster_id")
    members = members.join(ions, on=ION, nulls_equal=True).join(
        source.read("fragment_spectra").select("run", peak_cluster_id="cluster_id"),
        on="peak_cluster_id",
    )
    heights = pl.concat(
        part.join(members, on=["cluster_id", "run"])
        for part in source.parts("peak_quant", "cluster_id", "run", "intensity")
    )
    patterns = heights.sort("id", "peak").select("id", "peak", "intensity").rows_by_key("id")
    with create_text(path) as file:
        for feature in features.iter_rows(named=True):
            _write_entry(file, feature, 1, patterns.get(feature["id"], [(feature["mz"], 1.0)]))
            _write_entry(file, feature, 2, zip(feature["peaks"], feature["heights"], strict=True))


def write_gnps(source: Source, folder: Path) -> None:
    """For feature-based molecular networking, as if from mzmine. It writes a missing value as 0."""
    folder.mkdir()
    features = _with_spectra(source)
    write_mgf(source, folder / "spectra.mgf")
    runs = runs_as_columns(source.runs)
    files = [file_name(path) for path in runs["path"]]
    if len(set(files)) < len(files):
        raise source.error(
            "GNPS tells runs by their file names, and some are the same. Rename them."
        )
    pieces = source.parts("feature_quant", "cluster_id", "run", "intensity")
    wide = pivot(source, pieces, features.select("cluster_id"), "run")
    keys = features.select("id", pl.col("mz").round(5), (pl.col("rt_aligned") / 60).round(4))
    header = ["row ID", "row m/z", "row retention time", *(f"{name} Peak area" for name in files)]
    blocks = (
        keys[rows.start : rows.stop].hstack(as_columns(np.nan_to_num(values)))
        for rows, values in wide.blocks
    )
    write_blocks(folder / "quantification.csv", header, blocks, ",")
    design = runs.select(
        filename=pl.Series(files), ATTRIBUTE_sample="sample", ATTRIBUTE_group="group"
    )
    write_blocks(folder / "metadata.tsv", design.columns, [design], "\t")


def write_metaboanalyst(source: Source, path: Path) -> None:
    """A peak intensity table with the samples in columns, of the compounds' corrected
    intensities. Technical replicates are averaged, as they would be taken for independent."""
    key, rows = "compound_id", source.read("compounds").filter("is_main")
    source.require(source.table)
    polarities = source.read("peak_clusters").select("cluster_id", "polarity")
    labels = _labels(rows.join(polarities, on="cluster_id", maintain_order="left"))
    runs = source.runs.filter(pl.col("status") != "blank")
    pieces = (
        part.rename({"intensity_corrected": "intensity"})
        for part in source.parts(source.table, key, "run", "intensity_corrected")
    )
    wide = pivot(source, pieces, rows.select(key), "run", runs)
    samples = _biological_replicates(runs_as_columns(runs))
    members = samples["columns"].to_list()

    def averaged(values: Matrix) -> Matrix:
        """The mean of the logs, as in mzloom's own comparisons."""
        means = (
            values[:, columns[0]]
            if len(columns) == 1
            else np.exp(np.ma.log(np.nan_to_num(values[:, columns])).mean(axis=1).filled(np.nan))
            for columns in members
        )
        return np.column_stack(list(means))

    blocks = (
        labels[span.start : span.stop].hstack(as_columns(averaged(values)))
        for span, values in wide.blocks
    )
    first = pl.DataFrame([["Label", *samples["label"]]], orient="row")
    write_blocks(path, ["Sample", *samples["name"]], chain([first], blocks), ",")


def _biological_replicates(runs: pl.DataFrame) -> pl.DataFrame:
    """Each one's `name`, `label` and `columns` among the runs. Each QC run is one."""
    is_qc = pl.col("role").eq_missing("qc")
    name = (
        pl.when(pl.len() == 1)
        .then(pl.first("run"))
        .when(pl.n_unique("sample") == 1)
        .then(pl.first("sample"))
        .otherwise(pl.format("{}_{}", pl.first("subject"), pl.first("group")))
    )
    return (
        runs.with_row_index("columns")
        .group_by(
            label=pl.when(is_qc).then(pl.lit("QC")).otherwise("group"),
            unit=pl.when(is_qc).then("run").otherwise("subject"),
            maintain_order=True,
        )
        .agg("columns", name=name)
    )


def _labels(compounds: pl.DataFrame) -> pl.DataFrame:
    """MetaboAnalyst's names must be unique, and plain. It has no other place for their evidence."""
    place = pl.format("{}__{}", pl.col("mz").round(4), pl.col("rt_aligned").round(1))
    if compounds["polarity"].n_unique() > 1:
        place = pl.format("{}__{}", place, pl.col("polarity").str.head(3))
    name = pl.col("name").str.replace_many(_GREEK).str.replace_all(r"[^A-Za-z0-9]+", "_")
    name = pl.concat_str(name, pl.col("name_evidence").str.replace_all(" ", "_"), separator="__")
    label = (
        pl.when(name.is_unique() & name.is_not_null())
        .then(name)
        .otherwise(pl.concat_str(name, place, separator="_", ignore_nulls=True))
    )
    numbered = pl.format("{}_{}", label, "compound_id")
    return compounds.select(label=pl.when(label.is_unique()).then(label).otherwise(numbered))
