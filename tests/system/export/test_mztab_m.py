"""mzTab-M, against the rules of its reference parser, jmzTab-m, and known charges."""

import json
import re
import shutil

import mzloom
import polars as pl
import pytest
from exports import edited

pytestmark = pytest.mark.slow


def exported(result, folder):
    """The metadata, and the tables of compounds, features and evidence as text."""
    path = mzloom.export_result(result, "mztab-m", folder / "a.mzTab")
    lines = [line.split("\t") for line in path.read_text("utf-8").splitlines() if line]

    def section(prefix):
        return [line[1:] for line in lines if line[0] == prefix]

    heads = {"SML": "SMH", "SMF": "SFH", "SME": "SEH"}
    tables = (
        pl.DataFrame(section(rows), section(head)[0], orient="row") for rows, head in heads.items()
    )
    return dict(section("MTD")), *tables


def changed(result, folder, **tables):
    """A copy in which each named table has gone through a function."""
    copy = edited(result, folder / "copy")
    for name, change in tables.items():
        path = copy.path / f"{name}.parquet"
        table = change(copy[name].collect())
        if path.is_dir():
            shutil.rmtree(path)
        table.write_parquet(path)
        copy.manifest["rows"][path.name] = len(table)
    (copy.path / "manifest.json").write_text(json.dumps(copy.manifest))
    return copy


def test_the_parsers_rules_are_kept(metabolomics, tmp_path):
    def ties_without_masses(names):
        is_bare = (pl.col("compound_id") % 2 == 0) | (pl.col("rank") == 1)
        bare = pl.when(~is_bare).then(pl.col("neutral_mass", "formula"))
        return names.with_columns(bare, rank=pl.lit(1, pl.Int32))

    copy = changed(metabolomics, tmp_path, compound_annotations=ties_without_masses)
    metadata, compounds, features, evidence = exported(copy, tmp_path)
    assert compounds["database_identifier"].str.contains(r"\|").any()
    for row in compounds.iter_rows(named=True):
        assert not any(re.fullmatch(r"null(\|null)+", cell) for cell in row.values())
        assert not re.search(r"null\||\|null", row["theoretical_neutral_mass"])
        for name in ("chemical_formula", "chemical_name", "theoretical_neutral_mass"):
            assert row[name] == "null" or row[name].count("|") == row["chemical_name"].count("|")
    assert evidence["ms_level"].n_unique() == 2
    assert evidence["spectra_ref"].str.contains(r"^ms_run\[\d+\]:.+").all()
    for table in (features, evidence):
        assert table["charge"].cast(int).min() == 1
        assert table["adduct_ion"].str.contains(r"^(null|\[\d*M([+-]\w+)*\]\d*[+-])$").all()
    for kind in ("small_molecule", "small_molecule_feature"):
        assert metadata[f"{kind}-quantification_unit"].startswith("[PRIDE, PRIDE:0000330,")
    used = {label for value in metadata.values() for label in re.findall(r"^\[(\w+),", value)}
    assert used == {value for key, value in metadata.items() if key.endswith("]-label")}


@pytest.mark.parametrize(
    ("ion", "isotope_step", "feature_charge", "expected"),
    [
        ("[M+2H]2+", None, None, ("2", "0")),
        ("[M+?]+", 0.5017, None, ("2", "0")),
        ("[M+?]+", 1.0034, None, ("1", "0")),
        ("[M+?]+", None, 3, ("3", "0")),
        ("[M+?]+", None, None, ("1", "1")),
        ("[M+H]+ or [M+Na]+", None, None, ("1", "0")),
        ("[M+2H]2+ or [M+H]+", None, 2, ("2", "0")),
    ],
)
def test_the_charge_is_the_adducts_or_the_isotopes(
    metabolomics, tmp_path, ion, isotope_step, feature_charge, expected
):
    def one_ion(compounds):
        rows = [(0, 400.0, None), (1, 400 + (isotope_step or 0), "13C")][: 2 if isotope_step else 1]
        peaks = pl.DataFrame(rows, compounds["cluster_id", "mz", "isotope"].schema, orient="row")
        return compounds.head(len(rows)).with_columns(*peaks, ion=pl.lit(ion), compound_id=0)

    def one_feature(features):
        return features.head(1).with_columns(
            peak_cluster_id=pl.lit(0, pl.Int64),
            charge=pl.lit(feature_charge or 1, pl.Int8),
            charge_assumed=feature_charge is None,
        )

    def one_name(names):
        return names.head(1).with_columns(cluster_id=pl.lit(0, pl.Int64), ion=pl.lit(None, str))

    tables = {"compounds": one_ion, "feature_clusters": one_feature}
    copy = changed(metabolomics, tmp_path, **tables, compound_annotations=one_name)
    *_, features, evidence = exported(copy, tmp_path)
    assert set(features["charge", "opt_global_charge_assumed"].rows()) == {expected}
    assert evidence["charge"].item() == expected[0]
