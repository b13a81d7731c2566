"""consensusXML and featureXML, read back by pyOpenMS."""

import statistics

import numpy as np
import polars as pl
import pyopenms
import pytest
from exports import (
    MODIFIED,
    ODD,
    accepted_psms,
    bare,
    intensities,
    parse,
    read_consensus,
)
from mzloom.chemistry.unimod import unimod
from mzloom.export import export_result
from mzloom.export.notation import openms_sequences
from pyteomics import mass


def unassigned(found):
    return list(found.getUnassignedPeptideIdentifications())


def test_openms_reads_the_ions(odd, tmp_path):
    found = read_consensus(export_result(odd, "consensusxml", tmp_path / "a.consensusXML"))
    header = found.getColumnHeaders()[0]
    assert (header.filename, header.getMetaValue("sample_name")) == ("/x, y/<a1>&.mzML", ODD)
    (proteins,) = found.getProteinIdentifications()
    assert proteins.getMetaValue("spectra_data") == odd.runs.collect()["path"].to_list()
    groups = {
        ";".join(sorted(group.accessions)) for group in proteins.getIndistinguishableProteins()
    }
    assert groups >= set(odd.proteins.collect()["protein_group"])

    ions, added, psms = {}, {}, len(found.getUnassignedPeptideIdentifications())
    for element in found:
        hits = [psm.getHits()[0] for psm in element.getPeptideIdentifications()]
        (form,) = {hit.getMetaValue("proforma") for hit in hits}
        added[form] = hits[0].getSequence().getMonoWeight() - mass.fast_mass(bare(form))
        psms += len(hits)
        for member in element.getFeatureList():
            run = ["a1", "a2", "b1", "b2"][member.getMapIndex()]
            ions[run, form, member.getCharge()] = member.getIntensity()
        times = [member.getRT() for member in element.getFeatureList()]
        assert element.getRT() == pytest.approx(statistics.mean(times))
    assert ions == pytest.approx(intensities(odd.ions, "run", "peptidoform", "charge"))
    assert psms == len(accepted_psms(odd))
    for form, (_, _, expected) in MODIFIED.items():
        assert added[form] == pytest.approx(expected, abs=1e-4)


def test_openms_gets_the_mass_of_every_unimod_entry():
    expected = {}
    for entry in unimod().by_accession.values():
        tag = f"[UNIMOD:{entry.accession}]"
        for site in entry.sites:
            forms = {"N-term": [f"{tag}-AGK"], "C-term": [f"AGK-{tag}"]}.get(
                site, [f"A{site}{tag}K", f"{site}{tag}AK", f"AK{site}{tag}"]
            )
            expected |= {form: entry.mass for form in forms if not set(bare(form)) & set("BXZ")}
    found = {
        form: parse(text).getMonoWeight() - parse(bare(form)).getMonoWeight()
        for form, text in openms_sequences(pl.Series(list(expected)), parsed=True).rows()
    }
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("which", "table"), [("result", None), ("featured", "feature_quant")])
def test_openms_reads_the_feature_clusters(which, table, request, tmp_path):
    result = request.getfixturevalue(which)
    found = read_consensus(export_result(result, "consensusxml", tmp_path / "a.xml", table=table))
    times = dict(result.feature_clusters.select("cluster_id", "rt_aligned").collect().rows())
    values, named = {}, set()
    for element in found:
        cluster, members = element.getMetaValue("mzloom_cluster_id"), element.getFeatureList()
        detected = []
        for member in members:
            run = ["a1", "a2", "b1", "b2"][member.getMapIndex()]
            is_filled = (feature := member.getUniqueId() % 2**32) >= 2**31
            values[cluster, run, None if is_filled else feature] = member.getIntensity()
            assert not is_filled or abs(member.getRT() - times[cluster]) < 4
            detected += [member.getRT()] * (not is_filled)
        assert statistics.median(detected) == pytest.approx(times[cluster], abs=0.01)
        for psm in element.getPeptideIdentifications():
            named.add((cluster, psm.getHits()[0].getMetaValue("proforma")))
    expected = intensities(result.feature_quant, "cluster_id", "run", "feature_id")
    assert values == pytest.approx(expected)
    if table:
        identities = result.feature_identities.select("cluster_id", "peptidoform").collect()
        assert named >= set(identities.rows())


@pytest.mark.parametrize("which", ["result", "featured"])
def test_openms_reads_the_features(which, request, tmp_path):
    result = request.getfixturevalue(which)
    (tmp_path / "notes.txt").write_text("kept")
    export_result(result, "featurexml", tmp_path)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a1", "a2", "b1", "b2", "notes"]
    found = pyopenms.FeatureMap()
    pyopenms.FeatureXMLFile().load(str(tmp_path / "b1.featureXML"), found)
    features = result.features.filter(run="b1").collect()
    values = [
        (
            feature.getMZ(),
            feature.getRT(),
            feature.getCharge(),
            feature.getIntensity(),
            len(feature.getConvexHulls()),
        )
        for feature in found
    ]
    expected = features.select("mz", "rt", "charge", "intensity", pl.col("peak_ids").list.len())
    np.testing.assert_allclose(values, expected.to_numpy(), rtol=1e-6)
    spectra = {psm.getMetaValue("spectrum_reference") for psm in unassigned(found)}
    for feature in found:
        for psm in feature.getPeptideIdentifications():
            spectra.add(psm.getMetaValue("spectrum_reference"))
            assert psm.getHits()[0].getCharge() == feature.getCharge()
    psms = accepted_psms(result).filter(run="b1")["spectrum"] if which == "featured" else []
    assert spectra == set(psms)
    assert len(unassigned(found)) <= 0.2 * len(psms)
