"""mzTab, read back by pyteomics."""

import json
import math
import statistics
from collections import defaultdict

import polars as pl
import pyopenms
import pytest
from exports import (
    MODIFIED,
    ODD,
    accepted_psms,
    as_searched,
    bare,
    edited,
    intensities,
    read_mztab,
)
from mzloom.export import export_result
from pyteomics import mass


def test_mztab_has_the_tables_values(identified, tmp_path):
    found = read_mztab(export_result(identified, "mztab", tmp_path / "a.mzTab"))
    assert (found.version, found.mode, found.type) == ("1.0.0", "Summary", "Quantification")
    samples = {n: found.metadata[f"sample[{n}]-description"] for n in (1, 2, 3, 4)}
    assert found.metadata["study_variable[2]-assay_refs"] == "assay[3],assay[4]"

    proteins, peptides = {}, defaultdict(float)
    for row in found.protein_table["rows"]:
        group = ";".join(filter(None, [row["accession"], row["ambiguity_members"]]))
        values = {name: row[f"protein_abundance_assay[{n}]"] for n, name in samples.items()}
        proteins |= {(group, name): value for name, value in values.items() if value is not None}
        if None not in (treated := [values["b1"], values["b2"]]):
            stdev = statistics.stdev(treated)
            assert [
                row[f"protein_abundance_{kind}study_variable[2]"]
                for kind in ("", "stdev_", "std_error_")
            ] == pytest.approx([statistics.mean(treated), stdev, stdev / math.sqrt(2)])
    assert proteins == intensities(identified.proteins, "protein_group", "sample")

    form = "opt_global_cv_MS:1003169_proforma_peptidoform_sequence"
    for row in {(row[form], row["charge"]): row for row in found.peptide_table["rows"]}.values():
        for n, name in samples.items():
            if (value := row[f"peptide_abundance_assay[{n}]"]) is not None:
                peptides[row[form], name] += value
    assert peptides == pytest.approx(intensities(identified.peptides, "peptidoform", "sample"))

    psms = {row["PSM_ID"]: row for row in found.spectrum_match_table["rows"]}.values()
    numbers = {"a1": 1, "a2": 2, "b1": 3, "b2": 4}
    assert [(row["spectra_ref"], row["retention_time"], row[form]) for row in psms] == [
        (f"ms_run[{numbers[run]}]:{spectrum}", rt, peptidoform)
        for run, spectrum, rt, peptidoform in accepted_psms(identified)[
            "run", "spectrum", "rt", "peptidoform"
        ].rows()
    ]


def test_mztab_has_the_database_and_coverage(identified, tmp_path):
    copy = edited(identified, tmp_path / "copy")
    manifest = copy.manifest | {"inputs": {"fasta": {"path": "/x/human 2024.fasta"}}}
    (copy.path / "manifest.json").write_text(json.dumps(manifest))
    path = copy.path / "protein_groups.parquet"
    groups = pl.read_parquet(path).with_columns(coverage=pl.col("n_peptides") / 64)
    groups.write_parquet(path)
    found = read_mztab(export_result(copy.path, "mztab", tmp_path / "a.mzTab"))
    tables = found.protein_table, found.peptide_table, found.spectrum_match_table
    assert {row["database"] for table in tables for row in table["rows"]} == {"human 2024.fasta"}
    assert {row["accession"]: row["protein_coverage"] for row in tables[0]["rows"]} == {
        row["protein_group"].split(";")[0]: row["coverage"]
        for row in groups.filter("accepted", decoy=False).to_dicts()
    }


def metadata(result, folder):
    path = export_result(result, "mztab", folder / "a.mzTab", overwrite=True)
    lines = (line.split("\t") for line in path.read_text("utf-8").splitlines())
    return {line[1]: line[2] for line in lines if line[0] == "MTD"}


def declared(found, kind):
    keys = (key for key in found if key.startswith(f"{kind}_mod") and key.endswith("]"))
    return {(found[key], found.get(f"{key}-site"), found.get(f"{key}-position")) for key in keys}


def test_mztab_describes_the_built_in_search(identified, tmp_path):
    copy = as_searched(
        identified,
        tmp_path / "copy",
        [(2.0, 10.0, "ppm", 0.0, 0.4, "Da")],
        enzyme="asp-n",
        fixed=["Carbamidomethyl@C"],
        variable=["Gln->pyro-Glu@N-term Q", "Acetyl@Protein N-term", "123.4567@C-term"],
    )
    found = metadata(copy, tmp_path)
    assert declared(found, "fixed") == {("[UNIMOD, UNIMOD:4, Carbamidomethyl, ]", "C", "Anywhere")}
    assert declared(found, "variable") == {
        ("[UNIMOD, UNIMOD:28, Gln->pyro-Glu, ]", "Q", "Any N-term"),
        ("[UNIMOD, UNIMOD:1, Acetyl, ]", "N-term", "Protein N-term"),
        ("[CHEMMOD, CHEMMOD:+123.4567, unknown modification, ]", "C-term", "Any C-term"),
    }
    assert found["software[2]"] == "[MS, MS:1004007, Sage, ]"
    assert {
        "search.enzyme = asp-n",
        "precursor tolerance = -8 to +12 ppm",
        "fragment tolerance = -0.4 to +0.4 Da",
    } < set(found.values())
    assert found["ms_run[1]-id_format"] == "[MS, MS:1000776, scan number only nativeID format, ]"
    row = read_mztab(tmp_path / "a.mzTab").spectrum_match_table["rows"][0]
    assert (row["database"], row["search_engine"]) == ("human.fasta", "Sage")
    pyopenms.MzTabFile().load(str(tmp_path / "a.mzTab"))

    found = metadata(as_searched(identified, tmp_path / "unmodified"), tmp_path)
    assert "MS:1002453" in found["fixed_mod[1]"] and "MS:1002454" in found["variable_mod[1]"]


def test_mztab_claims_nothing_of_another_engines_search(identified, tmp_path):
    found = metadata(identified, tmp_path)
    assert not any("searched" in value for value in found.values())
    assert found["fixed_mod[1]"] == "[, , fixed modifications not known, ]"
    pyopenms.MzTabFile().load(str(tmp_path / "a.mzTab"))

    forms = accepted_psms(identified)["peptidoform"].unique().sort()
    labelled = {form: form.replace("K", "K[UNIMOD:36]") for form in forms}
    once = next(form for form in forms if "S" in form)
    labelled[once] = labelled[once].replace("S", "S[UNIMOD:21]", 1)
    found = metadata(edited(identified, tmp_path / "copy", peptidoform=labelled), tmp_path)
    assert declared(found, "fixed") == {("[UNIMOD, UNIMOD:36, Dimethyl, ]", "K", "Anywhere")}
    assert declared(found, "variable") == {("[UNIMOD, UNIMOD:21, Phospho, ]", "S", "Anywhere")}


def test_mztab_keeps_a_blank_out_of_its_groups_mean(identified, tmp_path):
    path = edited(identified, tmp_path / "copy").path / "runs.parquet"
    role = pl.when(run="a2").then(pl.lit("blank"))
    pl.read_parquet(path).with_columns(role=role).write_parquet(path)
    found = metadata(path.parent, tmp_path)
    members = {
        found[f"study_variable[{n}]-description"]: found[f"study_variable[{n}]-assay_refs"]
        for n in (1, 2, 3)
    }
    assert members.pop("blank") == "assay[2]"
    assert sorted(members.values()) == ["assay[1]", "assay[3],assay[4]"]


def test_mztab_keeps_to_its_layout_and_notation(odd, tmp_path):
    path = export_result(odd, "mztab", tmp_path / "a.mzTab")
    lines = [line.split("\t") for line in path.read_text("utf-8").splitlines() if line]
    assert " ".join(dict.fromkeys(line[0] for line in lines)) == "MTD COM PRH PRT PEH PEP PSH PSM"
    assert all(all(line) for line in lines)
    for pair in (("PRH", "PRT"), ("PEH", "PEP"), ("PSH", "PSM"), ("MTD",)):
        assert len({len(line) for line in lines if line[0] in pair}) == 1
    metadata = {line[1]: line[2] for line in lines if line[0] == "MTD"}
    assert metadata["sample[1]-description"] == ODD
    assert metadata["ms_run[1]-location"] == "file:///x%2C%20y/%3Ca1%3E%26.mzML"
    assert "[UNIMOD, UNIMOD:2, Amidated, ]" in metadata.values()
    assert ["PRT", '+P1 "<&>"', "P2"] in [[*line[:2], line[9]] for line in lines if len(line) > 9]

    found = read_mztab(path)
    peptides = {row["sequence"]: row for row in found.peptide_table["rows"]}
    psms = {row["sequence"]: row for row in found.spectrum_match_table["rows"]}
    for form, (expected, _, added) in MODIFIED.items():
        row = peptides[bare(form)]
        assert row["modifications"] == psms[bare(form)]["modifications"] == expected
        mz = mass.fast_mass(bare(form), charge=row["charge"]) + added / row["charge"]
        assert row["mass_to_charge"] == pytest.approx(mz, abs=1e-4)
