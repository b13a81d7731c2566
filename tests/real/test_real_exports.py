import numpy as np
import polars as pl
import pyopenms
import pytest
from exports import read_mztab
from lxml import etree
from mzloom.export import export_result

OPENMS = "openms/ProteomicsLFQ/ProteomicsLFQ_1_out"


def test_the_xml_is_valid(bsa_fractions, result, data, tmp_path):
    consensus, features = (
        etree.XMLSchema(file=str(data / "openms/schemas" / name))
        for name in ("ConsensusXML_1_7.xsd", "FeatureXML_1_9.xsd")
    )
    for exported, table in (
        (bsa_fractions, "ions"),
        (bsa_fractions, "feature_quant"),
        (result, "feature_quant"),
    ):
        path = tmp_path / "a.consensusXML"
        export_result(exported, "consensusxml", path, table=table, overwrite=True)
        assert consensus.validate(etree.parse(path)), consensus.error_log
    for exported in (bsa_fractions, result):
        export_result(exported, "featurexml", tmp_path / "features")
    paths = list((tmp_path / "features").iterdir())
    assert len(paths) == 10
    for path in paths:
        assert features.validate(etree.parse(path)), features.error_log


def test_msstats_means_what_openms_means(bsa_fractions, data, tmp_path):
    ours = pl.read_csv(export_result(bsa_fractions, "msstats", tmp_path / "a.csv"))
    theirs = pl.read_csv(data / f"{OPENMS}.csv")
    assert ours.schema == theirs.schema
    ion = ["ProteinName", "PeptideSequence", "PrecursorCharge"]
    design = [name for name in ours.columns if name not in (*ion, "Intensity")]
    assert set(ours[design].rows()) == set(theirs[design].rows())
    both = ours.join(theirs, on=[*ion, *design])
    assert len(both) > 0.8 * len(theirs)
    logs = np.log(both["Intensity", "Intensity_right"].to_numpy().T)
    assert np.corrcoef(logs)[0, 1] > 0.9


def test_openms_makes_the_same_msstats_table_from_our_consensusxml(bsa_fractions, data, tmp_path):
    found = pyopenms.ConsensusMap()
    path = export_result(bsa_fractions, "consensusxml", tmp_path / "a.consensusXML")
    pyopenms.ConsensusXMLFile().load(str(path), found)
    design = pyopenms.ExperimentalDesignFile.load(str(data / "bsa_fractions/BSA_design.tsv"), False)
    factors = "MSstats_BioReplicate", "MSstats_Condition"
    pyopenms.MSstatsFile().storeLFQ(
        str(tmp_path / "theirs.csv"), found, design, [], False, *factors, "max"
    )
    ours = pl.read_csv(export_result(bsa_fractions, "msstats", tmp_path / "ours.csv"))
    theirs = pl.read_csv(tmp_path / "theirs.csv")
    both = ours.join(theirs, on=[name for name in ours.columns if name != "Intensity"])
    assert len(both) == len(ours) == len(theirs.filter(pl.col("ProteinName").is_not_null()))
    np.testing.assert_allclose(both["Intensity"], both["Intensity_right"], rtol=1e-5)


def test_the_mztab_survives_openms_and_adds_up_fractions(bsa_fractions, tmp_path):
    path = export_result(bsa_fractions, "mztab", tmp_path / "ours.mzTab")
    pyopenms.MzTabFile().store(str(tmp_path / "again.mzTab"), pyopenms.MzTabFile().load(str(path)))
    found = read_mztab(tmp_path / "again.mzTab")
    proteins = {
        (row["accession"], str(n)): value
        for row in found.protein_table["rows"]
        for n in (1, 2, 3)
        if (value := row[f"protein_abundance_assay[{n}]"])
    }
    expected = (
        bsa_fractions.proteins.select("protein_group", "sample", "intensity").collect().rows()
    )
    assert proteins == pytest.approx({row[:2]: row[2] for row in expected})
    for n in (1, 2, 3):
        total = sum(
            row[f"peptide_abundance_assay[{n}]"] or 0 for row in found.peptide_table["rows"]
        )
        assert total == pytest.approx(
            bsa_fractions.peptides.filter(sample=str(n)).collect()["intensity"].sum()
        )


def test_the_mztab_has_the_psms_of_openms(bsa_fractions, data, tmp_path):
    def psms(found):
        table = {}
        for row in found.spectrum_match_table["rows"]:
            run, _, spectrum = row["spectra_ref"].partition(":")
            file = found.metadata[f"{run}-location"].rpartition("/")[2]
            table[file, spectrum] = row
        return table

    ours = psms(read_mztab(export_result(bsa_fractions, "mztab", tmp_path / "a.mzTab")))
    theirs = psms(read_mztab(data / f"{OPENMS}.mzTab"))
    shared = ours.keys() & theirs.keys()
    assert len(shared) > 0.8 * len(ours)
    for key in shared:
        for name in ("sequence", "modifications", "charge"):
            assert ours[key][name] == theirs[key][name]
        for name in ("exp_mass_to_charge", "calc_mass_to_charge"):
            assert ours[key][name] == pytest.approx(theirs[key][name], abs=1e-3)
