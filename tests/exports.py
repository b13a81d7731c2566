"""Reading exported files back, and results with awkward names to export."""

import csv
import json
import re
import shutil

import mzloom
import polars as pl
import pyopenms
from pyteomics import mztab

MODIFIED = {
    # ProForma: mzTab's notation, MSstats's, and the mass that the modifications add.
    "[UNIMOD:1]-AM[UNIMOD:35]EK-[UNIMOD:2]": (
        "0-UNIMOD:1,2-UNIMOD:35,5-UNIMOD:2",
        ".(Acetyl)AM(Oxidation)EK.(Amidated)",
        57.021464,
    ),
    "[+12.3456]-GT[+3.2100]K-[+7.7777]": (
        "0-CHEMMOD:+12.3456,2-CHEMMOD:+3.2100,4-CHEMMOD:+7.7777",
        ".[+12.3456]GT[+3.2100]K.[+7.7777]",
        23.3333,
    ),
    "AK[UNIMOD:1][UNIMOD:259]R": (
        "2-UNIMOD:1,2-UNIMOD:259",
        "AK(Acetyl)(Label:13C(6)15N(2))R",
        50.024764,
    ),
    "Q[UNIMOD:28]GR": ("1-UNIMOD:28", ".(Gln->pyro-Glu)QGR", -17.026549),
    "WG[UNIMOD:21]R": ("2-UNIMOD:21", "WG(Phospho)R", 79.966331),
    "WS[-3.2100]R": ("2-CHEMMOD:-3.2100", "WS[-3.2100]R", -3.21),
}


ODD = '=a,"b" <&> é'


def bare(peptidoform):
    return re.sub(r"\[.*?\]|-", "", peptidoform)


def edited(result, folder, **changes):
    """A copy of a result in which each named column has some values replaced, in every table."""
    shutil.copytree(result.path, folder, ignore=shutil.ignore_patterns("mzloom-cache"))
    for path in folder.rglob("*.parquet"):
        if path.is_file() and (names := changes.keys() & pl.read_parquet_schema(path).keys()):
            table = pl.read_parquet(path)
            table.with_columns(pl.col(n).replace(changes[n]) for n in names).write_parquet(path)
    return mzloom.open(folder)


def as_searched(result, folder, tolerances=None, **settings):
    """A copy of a result, as if from mzloom's own search. `tolerances` are rows of `searches`."""
    copy = edited(result, folder)
    columns = [
        f"{kind}_{name}"
        for kind in ("precursor", "fragment")
        for name in ("offset", "tolerance", "unit")
    ]
    searches = pl.DataFrame(tolerances or [(0.0, 10.0, "ppm") * 2], columns, orient="row")
    searches = searches.with_columns(run=pl.lit("a"), spectra=pl.lit(1, pl.Int64))
    searches.write_parquet(folder / "searches.parquet")
    manifest = copy.manifest
    manifest["files"] = [*manifest["files"], "searches.parquet"]
    manifest["rows"]["searches.parquet"] = len(searches)
    manifest["inputs"] |= {"search": True, "fasta": {"path": "C:\\my data\\human.fasta"}}
    manifest["settings"]["search"] = {
        "enzyme": "trypsin",
        "specificity": "full",
        "missed_cleavages": 2,
        "min_length": 7,
        "max_length": 30,
        "fixed": [],
        "variable": [],
        "max_variable": 2,
    } | settings
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return mzloom.open(folder)


def rows(path, delimiter="\t"):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def read_mztab(path):
    with path.open(encoding="utf-8") as file:
        return mztab.MzTab(file, table_format="dict")


def read_consensus(path):
    found = pyopenms.ConsensusMap()
    pyopenms.ConsensusXMLFile().load(str(path), found)
    return found


def intensities(table, *keys):
    return {row[:-1]: row[-1] for row in table.select(*keys, "intensity").collect().rows()}


def accepted_psms(result):
    return result.psms.filter("accepted", ~pl.col("decoy")).collect()


def first_group(result):
    return result.proteins.collect()["protein_group"].min()


def parse(text):
    return pyopenms.AASequence.fromString(text)
