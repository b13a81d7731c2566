"""ProteoBench's table, AnnData, TSV and CSV."""

import sys

import anndata
import numpy as np
import polars as pl
import pytest
from exports import (
    ODD,
    accepted_psms,
    bare,
    intensities,
    rows,
)
from mzloom.errors import InputError
from mzloom.export import export_result, source
from polars.testing import assert_frame_equal


def test_proteobench_has_a_column_for_each_run(identified, tmp_path):
    found = rows(export_result(identified, "proteobench", tmp_path / "a.tsv"))
    runs = ["a1", "a2", "b1", "b2"]
    assert list(found[0]) == ["Sequence", "Proteins", "Charge", "Modified sequence", *runs]
    assert {
        (run, row["Modified sequence"], int(row["Charge"])): float(row[run])
        for row in found
        for run in runs
        if row[run]
    } == intensities(identified.ions, "run", "peptidoform", "charge")
    searched = dict(accepted_psms(identified)["peptidoform", "proteins"].rows())
    for row in found:
        assert row["Sequence"] == bare(row["Modified sequence"])
        assert row["Proteins"].split(";") == sorted(searched[row["Modified sequence"]])


@pytest.mark.parametrize("table", ["proteins", "peptides", "ions", "feature_quant"])
def test_anndata_and_csv_have_the_wide_table(featured, table, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "ROWS", 300)
    expected = featured.wide(table)
    found = anndata.read_h5ad(export_result(featured, "anndata", tmp_path / "a", table=table))
    assert list(found.obs["group"]) == ["a", "a", "b", "b"]
    assert list(found.var[expected.columns[0]]) == expected[:, 0].to_list()
    assert found.var_names.is_unique
    np.testing.assert_array_equal(found.X.T, expected[list(found.obs_names)].to_numpy())
    path = export_result(featured, "csv", tmp_path / "a.csv", table=table)
    written = pl.read_csv(path, schema_overrides=expected.schema)
    assert_frame_equal(written[expected.columns], expected)
    assert {"mz", "q_value", "protein_groups"} & set(written.columns)


def test_without_anndata_the_message_names_the_extra(identified, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(InputError, match=r"mzloom\[anndata\]"):
        export_result(identified, "anndata", tmp_path / "a.h5ad")


def test_text_does_not_become_a_formula(odd, tmp_path):
    found = rows(export_result(odd, "csv", tmp_path / "a.csv"), ",")
    assert list(found[0]) == [
        "protein_group",
        "n_peptides",
        "q_value",
        "'" + ODD,
        "-1.5",
        "b1",
        "b2",
    ]
    assert found[0]["protein_group"] == '\'+P1 "<&>";P2'
    found = rows(export_result(odd, "tsv", tmp_path / "a.tsv", table="runs"))
    assert (found[0]["group"], found[1]["sample"]) == ("'@" + ODD, "-1.5")
    found = rows(export_result(odd, "tsv", tmp_path / "a.tsv", table="calibration"))
    assert [float(row["ppm"]) for row in found] == odd.calibration.collect()["ppm"].to_list()


def test_lists_are_joined(result, tmp_path):
    found = rows(export_result(result, "tsv", tmp_path / "a.tsv", table="features"))
    peaks = [[int(peak) for peak in row["peak_ids"].split(";")] for row in found]
    assert peaks == result.features.collect()["peak_ids"].to_list()
