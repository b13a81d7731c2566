"""The input tables of MSstats and Triqler."""

import json
import re

import numpy as np
import polars as pl
import pytest
from exports import (
    MODIFIED,
    ODD,
    accepted_psms,
    edited,
    first_group,
    intensities,
    parse,
    rows,
)
from mzloom.export import export_result
from mzloom.export.triqler import _with_link_peps
from polars.testing import assert_frame_equal
from triqler.parsers import parseTriqlerInputFile


def pyopenms_form(text, known=()):
    if text in known:
        return known[text]
    return re.sub(r"\(UniMod(:\d+)\)", r"[UNIMOD\1]", parse(text).toUniModString())


def test_msstats_has_each_usable_ion(odd, tmp_path):
    found = rows(export_result(odd, "msstats", tmp_path / "a.csv"), ",")
    assert "Fraction" not in found[0]
    names = {msstats: form for form, (_, msstats, _) in MODIFIED.items()}
    assert names.keys() <= {row["PeptideSequence"] for row in found}
    assert {(row["Run"], row["Condition"], row["BioReplicate"]) for row in found} == {
        ("1", "'@" + ODD, "'" + ODD),
        ("2", "'@" + ODD, "a2"),
        ("3", "b", "b1"),
        ("4", "b", "b2"),
    }
    ions = intensities(odd.ions, "run", "peptidoform", "charge")
    groups = set(odd.proteins.collect()["protein_group"])
    assert {row["ProteinName"] for row in found} == {
        "'" + group if group[0] == "+" else group for group in groups
    }
    assert len(found) > 0.9 * len(ions)
    for row in found:
        form = pyopenms_form(row["PeptideSequence"], names)
        run = ["a1", "a2", "b1", "b2"][int(row["Run"]) - 1]
        assert float(row["Intensity"]) == ions.pop((run, form, int(row["PrecursorCharge"])))


def test_triqler_gets_decoys_on_the_terms_of_targets(identified, tmp_path):
    """Marking one protein's peptides as decoys must change nothing but its name."""
    group = first_group(identified)
    members = identified.protein_peptides.filter("unique", protein_group=group).collect()
    marked = pl.col("peptidoform").str.replace_all(r"\[.*?\]", "").is_in(list(members["sequence"]))
    copy = edited(identified, tmp_path / "copy", protein_group={group: "rev_" + group})
    manifest = json.loads((copy.path / "manifest.json").read_text())
    for path in (copy.path / "ions.parquet").iterdir():
        ions, other = pl.read_parquet(path), copy.path / "rejected_ions.parquet" / path.name
        rejected = pl.concat([pl.read_parquet(other), ions.filter(marked)], how="diagonal")
        decoy = marked & pl.col("rejected").fill_null("q-value").eq("q-value")
        rejected.with_columns(
            rejected=pl.when(decoy).then(pl.lit("decoy peptide")).otherwise("rejected")
        ).write_parquet(other)
        ions.filter(~marked).write_parquet(path)
        manifest["rows"]["ions.parquet"] -= len(ions.filter(marked))
        manifest["rows"]["rejected_ions.parquet"] += len(ions.filter(marked))
        psms = copy.path / "psms.parquet" / path.name
        pl.read_parquet(psms).with_columns(decoy=pl.col("decoy") | marked).write_parquet(psms)
    (copy.path / "manifest.json").write_text(json.dumps(manifest))

    def read(result):
        path = export_result(result.path, "triqler", tmp_path / "triqler.tsv", overwrite=True)
        found = pl.DataFrame(rows(path)).drop("featureClusterId")
        return found.cast({"linkPEP": pl.Float64}).sort("run", "peptide", "charge")

    before, after = read(identified), read(copy)
    assert (before["proteins"] == group).sum() >= 4
    expected = before.with_columns(pl.col("proteins").replace(group, "decoy_" + group))
    assert_frame_equal(after, expected, abs_tol=0.01)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_triqler_reads_every_ion(odd, tmp_path, caplog):
    path = export_result(odd, "triqler", tmp_path / "a.tsv")
    found = list(parseTriqlerInputFile(str(path), "\t"))
    assert "too few for Triqler's error rates" in caplog.text
    assert {row.condition for row in found} == {"'@" + ODD, "b"}
    assert ['\'+P1 "<&>";P2'] in [row.proteins for row in found]
    names = {msstats: form for form, (_, msstats, _) in MODIFIED.items()}
    found = {(row.run, pyopenms_form(row.peptide, names), row.charge): row for row in found}
    peps = {
        row[:3]: row[3]
        for row in accepted_psms(odd)
        .group_by("run", "peptidoform", "charge")
        .agg(pl.min("pep"))
        .rows()
    }
    for ion in odd.ions.collect().iter_rows(named=True):
        row = found[key := (ion["run"], ion["peptidoform"], ion["charge"])]
        assert row.intensity == ion["intensity"]
        if ion["evidence"] == "msms":
            assert (row.linkPEP, 10**-row.searchScore) == (0, pytest.approx(peps[key]))
        else:
            assert ion["q_value"] <= row.linkPEP <= 1


def test_a_transfers_error_probability_is_recovered_from_q_values():
    truth = np.linspace(0, 1, 20_000) ** 4
    q_values = truth.cumsum() / np.arange(1, len(truth) + 1)
    found = _with_link_peps(pl.DataFrame({"q_value": q_values, "decoy": False})).sort("q_value")
    uncertain = truth > 0.05
    assert found["link_pep"].to_numpy()[uncertain] == pytest.approx(truth[uncertain], rel=0.3)


def test_triqler_adds_up_the_fractions_of_an_injection(identified, tmp_path):
    copy = edited(identified, tmp_path / "copy", sample={"a2": "a1", "b2": "b1"})
    found = rows(export_result(copy, "triqler", tmp_path / "a.tsv"))
    found = {
        (row["run"], pyopenms_form(row["peptide"]), int(row["charge"])): float(row["intensity"])
        for row in found
    }
    ions = identified.ions.group_by(pl.col("run").str.head(1) + "1", "peptidoform", "charge")
    expected = intensities(ions.agg(pl.sum("intensity")), "run", "peptidoform", "charge")
    assert {key: found[key] for key in expected} == pytest.approx(expected)
