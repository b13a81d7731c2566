"""mzIdentML, checked against its schema and read back by three readers."""

import gzip
import json
import re
import subprocess
import sys
from functools import cache
from importlib.resources import files
from pathlib import Path

import mzloom
import polars as pl
import pyopenms
import pytest
from exports import MODIFIED, ODD, as_searched, bare, edited
from lxml import etree
from mzloom.chemistry.enzymes import ENZYMES
from mzloom.cli import execute
from mzloom.errors import InputError
from mzloom.export import export_result, mzidentml_writer, spectra_files
from mzloom.io.psms import read_results
from polars.testing import assert_frame_equal
from pyteomics import mzid

RELEASES = sorted((Path(__file__).parents[2] / "released").iterdir())
SMALL = RELEASES[0] / "run"


@cache
def schema():
    return etree.XMLSchema(file=str(files("psims") / "validation/xsd/mzIdentML1.2.0.xsd"))


def exported(result, folder):
    path = export_result(result, "mzidentml", folder / "a.mzid")
    schema().assertValid(etree.parse(path))
    return path


def attributes(path, tag):
    return [dict(element.attrib) for element in etree.parse(path).iterfind(f".//{{*}}{tag}")]


def terms(path, parent):
    return [term["accession"] for term in attributes(path, f"{parent}/{{*}}cvParam")]


def read_openms(path):
    proteins, spectra = [], pyopenms.PeptideIdentificationList()
    pyopenms.MzIdentMLFile().load(str(path), proteins, spectra)
    return [hit for spectrum in spectra for hit in spectrum.getHits()]


def with_psms(folder, **columns):
    """A small result in which these columns of its PSMs are replaced."""
    copy = edited(mzloom.open(SMALL), folder / "copy")
    for part in (copy.path / "psms.parquet").iterdir():
        psms = pl.read_parquet(part)
        psms.with_columns(**columns).cast(psms.schema).write_parquet(part)
    return copy


def assert_round_trip(result, path):
    same = ["peptidoform", "charge", "proteins", "rt", "precursor_mz", "score"]
    found = read_results(path).psms.select(
        *same, pl.col("decoy").fill_null(False), q_value="stated_q", accepted="passes"
    )
    expected = result.psms.select(found.columns).collect()
    assert_frame_equal(found.sort(pl.all()), expected.sort(pl.all()), check_exact=True)


def test_mzloom_reads_back_what_it_wrote(odd, tmp_path):
    path = exported(odd, tmp_path)
    assert_round_trip(odd, path)
    assert set(read_results(path).psms["peptidoform"]) > set(MODIFIED)


def test_pyteomics_reads_every_value(tmp_path):
    identified = edited(mzloom.open(SMALL), tmp_path / "copy")
    path = exported(identified, tmp_path)
    vocabulary = mzidentml_writer._vocabulary()
    with mzid.MzIdentML(str(path), retrieve_refs=False, cv=vocabulary) as reader:
        spectra = list(reader)
    runs = {run["id"]: run["name"] for run in attributes(path, "SpectraData")}
    names = ["rank", "passThreshold", "chargeState", "experimentalMassToCharge"]
    names += ["calculatedMassToCharge", "score", "PSM-level q-value", "PSM-level local FDR"]
    found = [
        (
            runs[one["spectraData_ref"]],
            one["spectrumID"],
            one["scan start time"],
            *tuple(hit[name] for name in names),
        )
        for one in spectra
        for hit in one["SpectrumIdentificationItem"]
    ]
    columns = ["rank", "accepted", "charge", "precursor_mz", "mz", "score", "q_value", "pep"]
    expected = identified.psms.select("run", "spectrum", "rt", *columns).collect()
    assert sorted(found) == sorted(expected.rows())
    assert spectra[0]["scan start time"].unit_info == "second"
    assert set(terms(path, "SpectrumIDFormat")) == {"MS:1000776"}


def test_openms_reads_peptides_decoys_and_q_values(tmp_path):
    form = "[UNIMOD:1]-AM[UNIMOD:35]ET[+3.2100]K-[UNIMOD:2]"
    first = (
        pl.when(pl.col("decoy").is_first_distinct(), decoy=False)
        .then(pl.lit(form))
        .otherwise("peptidoform")
    )
    result = with_psms(tmp_path, peptidoform=first)
    hits = read_openms(exported(result, tmp_path))
    found = [
        (
            hit.getSequence().toUnmodifiedString(),
            hit.getScore(),
            hit.getMetaValue("target_decoy") == "decoy",
        )
        for hit in hits
    ]
    psms = result.psms.select("peptidoform", "q_value", "decoy").collect()
    assert sorted(found) == sorted((bare(form), *rest) for form, *rest in psms.rows())
    (modified, *_) = (hit.getSequence() for hit in hits if hit.getSequence().isModified())
    added = modified.getMonoWeight()
    added -= pyopenms.AASequence.fromString("AMETK").getMonoWeight()
    assert added == pytest.approx(MODIFIED[next(iter(MODIFIED))][2] + 3.21, abs=1e-4)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_results(release, tmp_path):
    result = edited(mzloom.open(release / "run"), tmp_path / "copy")
    assert_round_trip(result, exported(result, tmp_path))
    with pytest.raises(InputError, match="cannot be exported as mzidentml"):
        export_result(release / "shifts", "mzidentml", tmp_path / "b.mzid")


@pytest.mark.filterwarnings("ignore:.*(listed peptides were not found|belong to no protein)")
def test_peptides_found_from_a_list(cohort, identified, tmp_path):
    listed = tmp_path / "peptides.txt"
    listed.write_text("\n".join(identified.ions.collect()["peptidoform"].unique().sort()))
    result = mzloom.target(cohort.files("a1"), tmp_path / "out", ids=listed, report=False)
    path = exported(result, tmp_path)
    assert_round_trip(result, path)
    assert len(read_openms(path)) == len(result.psms.collect()) > 0
    assert terms(path, "SearchType") == ["MS:1001081"]


def test_psms_with_next_to_nothing(tmp_path):
    lacking = ["spectrum", "score", "score_name", "q_value", "pep", "precursor_mz"]
    result = with_psms(tmp_path, **dict.fromkeys(lacking), proteins=pl.col("proteins").list.head(0))
    groups = result.path / "protein_groups.parquet"
    pl.read_parquet(groups).clear().write_parquet(groups)
    result.manifest["rows"][groups.name] = 0
    (result.path / "manifest.json").write_text(json.dumps(result.manifest))
    path, psms = exported(result, tmp_path), result.psms.collect()
    found = read_results(path).psms
    assert found["decoy"].fill_null(False).to_list() == psms["decoy"].to_list()
    assert found["spectrum"].to_list() == [f"psm_id={number}" for number in psms["psm_id"]]
    assert found["precursor_mz"].count() == found["stated_q"].count() == 0
    assert [one["accession"] for one in attributes(path, "DBSequence")] == ["DECOY_unknown"]
    assert terms(path, "Threshold") == ["MS:1001494"]
    assert len(read_openms(path)) == len(psms)


def test_hits_share_their_spectrum_and_proteins_keep_their_kind(tmp_path):
    pair = pl.col("psm_id") // 2
    result = with_psms(
        tmp_path,
        spectrum=pl.format("controllerType=0 controllerNumber=1 scan={}", pair),
        rt=pair,
        rank=2 - pl.col("psm_id") % 2,
        polarity=pl.lit("negative"),
        decoy=False,
        proteins=pl.lit([ODD, "rev_P1"]),
        score_name=pl.lit("Comet:xcorr"),
    )
    path = exported(result, tmp_path)
    spectra = result.psms.select("run", "spectrum").unique().collect()
    assert len(attributes(path, "SpectrumIdentificationResult")) == len(spectra)
    hits = attributes(path, "SpectrumIdentificationItem")
    assert [hit["rank"] for hit in hits[:4]] == ["1", "2", "1", "2"]
    assert all(int(hit["chargeState"]) < 0 for hit in hits)
    proteins = {one["id"]: one["accession"] for one in attributes(path, "DBSequence")}
    links = attributes(path, "PeptideEvidence")
    kinds = {(proteins[link["dBSequence_ref"]], link["isDecoy"]) for link in links}
    assert kinds == {(ODD, "false"), ("rev_P1", "true")}
    assert set(terms(path, "SpectrumIDFormat")) == {"MS:1000768"}
    scores = {"MS:1002252", "MS:1002354", "MS:1002351"}
    assert set(terms(path, "SpectrumIdentificationItem")) == scores


def test_another_engines_search_is_not_described(tmp_path):
    path = exported(with_psms(tmp_path), tmp_path)
    assert terms(path, "SoftwareName") == ["MS:1000799"]
    assert not any(
        attributes(path, tag) for tag in ("Enzyme", "ParentTolerance", "ModificationParams")
    )


ENZYME_TERMS = {
    # The PSI-MS term, and where it cuts.
    "trypsin": ("MS:1001251", "AK|ADKPR|AEPEEAFPLA"),
    "trypsin/p": ("MS:1001313", "AK|ADK|PR|AEPEEAFPLA"),
    "lys-c": ("MS:1001310", "AK|ADK|PRAEPEEAFPLA"),
    "lys-n": ("MS:1003093", "A|KAD|KPRAEPEEAFPLA"),
    "arg-c": ("MS:1001303", "AKADKPR|AEPEEAFPLA"),
    "asp-n": ("MS:1001304", "AKA|DKPRAEPEEAFPLA"),
    "glu-c": ("MS:1001917", "AKADKPRAEPE|E|AFPLA"),
    "chymotrypsin": ("MS:1001306", "AKADKPRAEPEEAFPL|A"),
}


@pytest.mark.parametrize(
    ("enzyme", "specificity"), [*((name, "full") for name in ENZYMES), ("asp-n", "semi")]
)
def test_every_enzyme_has_its_term_and_rule(enzyme, specificity, tmp_path):
    copy = as_searched(mzloom.open(SMALL), tmp_path / "a", enzyme=enzyme, specificity=specificity)
    path, (term, cuts) = exported(copy, tmp_path), ENZYME_TERMS[enzyme]
    assert terms(path, "EnzymeName") == [term]
    rule = etree.parse(path).findtext(".//{*}SiteRegexp")
    assert re.sub(rule, "|", cuts.replace("|", "")) == cuts
    (rules,) = attributes(path, "Enzyme")
    semi = "true" if specificity == "semi" else "false"
    assert (rules["semiSpecific"], rules["missedCleavages"]) == (semi, "2")


def test_the_built_in_search_is_described(tmp_path):
    copy = as_searched(
        mzloom.open(SMALL),
        tmp_path / "copy",
        [(3.0, 10.0, "ppm", 0.0, 20.0, "ppm"), (-1.0, 11.0, "ppm", 0.1, 0.4, "Da")],
        enzyme="lys-n",
        specificity="none",
        fixed=["Carbamidomethyl@C", "TMT6plex@N-term"],
        variable=[
            "Gln->pyro-Glu@N-term Q",
            "Amidated@Protein C-term",
            "123.4567@ST",
            "Ammonia-loss@N-term C",
        ],
    )
    path = exported(copy, tmp_path)
    assert terms(path, "SoftwareName") == ["MS:1000799", "MS:1004007"]
    assert attributes(path, "SpectrumIdentificationProtocol")[0]["analysisSoftware_ref"] == "Sage"
    assert terms(path, "EnzymeName") == ["MS:1001956"]
    assert attributes(path, "Enzyme") == [{"id": "enzyme"}]
    assert attributes(path, "SearchDatabase")[0]["location"] == "file:///C:/my%20data/human.fasta"
    windows = [
        (term["accession"], float(term["value"]), term["unitName"])
        for tag in ("ParentTolerance", "FragmentTolerance")
        for term in attributes(path, f"{tag}/{{*}}cvParam")
    ]
    assert windows == [
        ("MS:1001412", 13, "parts per million"),
        ("MS:1001413", 12, "parts per million"),
        ("MS:1001412", 0.5, "dalton"),
        ("MS:1001413", 0.3, "dalton"),
    ]
    searched = {
        (
            *(one.get(name) for name in ("fixedMod", "massDelta", "residues")),
            *(term.get("accession") for term in one.iterfind(".//{*}cvParam")),
        )
        for one in etree.parse(path).iterfind(".//{*}SearchModification")
    }
    assert searched == {
        ("true", "57.021464", "C", "UNIMOD:4"),
        ("true", "229.162932", ".", "MS:1001189", "UNIMOD:737"),
        ("false", "-17.026549", "Q", "MS:1001189", "UNIMOD:28"),
        ("false", "39.994915", "C", "MS:1001189", "UNIMOD:26"),
        ("false", "-0.984016", ".", "MS:1002058", "UNIMOD:2"),
        ("false", "123.456700", "S", "MS:1001460"),
        ("false", "123.456700", "T", "MS:1001460"),
    }
    assert len(read_openms(path)) == len(copy.psms.collect())


def read_groups(path):
    """By name: whether the group passes, its q-value, and its PSMs' sequences and ids."""
    tree = etree.parse(path)
    by_id = {element.get("id"): element for element in tree.iterfind(".//*[@id]")}
    groups = {}
    for group in tree.iterfind(".//{*}ProteinAmbiguityGroup"):
        names, psms = [], set()
        for protein in group.iterfind("{*}ProteinDetectionHypothesis"):
            roles = [term.get("name") for term in protein.iterfind("{*}cvParam")]
            assert roles == ["leading protein", "group representative"][: 1 if names else 2]
            names.append(by_id[protein.get("dBSequence_ref")].get("accession"))
            for reference in protein.iterfind(".//{*}SpectrumIdentificationItemRef"):
                evidence = by_id[reference.getparent().get("peptideEvidence_ref")]
                psm = by_id[reference.get("spectrumIdentificationItem_ref")]
                assert evidence.get("dBSequence_ref") == protein.get("dBSequence_ref")
                assert evidence.get("id") in psm.xpath("*/@peptideEvidence_ref")
                letters = by_id[psm.get("peptide_ref")].findtext("{*}PeptideSequence")
                psms.add((letters, psm.get("id")))
        passes, q_value = (term.get("value") for term in group.iterfind("{*}cvParam"))
        groups[";".join(names)] = passes == "true", float(q_value), sorted(psms)
    return groups


@pytest.mark.parametrize("psms_name_proteins", [True, False])
def test_protein_groups_have_their_psms(psms_name_proteins, tmp_path):
    small = mzloom.open(SMALL)
    first, second = small.proteins.collect()["protein_group"].unique().sort()[:2]
    result = edited(small, tmp_path / "copy", protein_group={first: f"{first};twin"})
    proteins = pl.col("proteins")
    named = pl.when(proteins.list.contains(first)).then(proteins.list.concat(pl.lit("twin")))
    for part in (result.path / "psms.parquet").iterdir():
        column = named.otherwise(proteins) if psms_name_proteins else proteins.list.head(0)
        pl.read_parquet(part).with_columns(column).write_parquet(part)
    table = pl.read_parquet(result.path / "protein_groups.parquet")
    table = table.with_columns(pl.col("accepted") & (pl.col("protein_group") != second))
    table.write_parquet(result.path / "protein_groups.parquet")

    found = read_groups(path := exported(result, tmp_path))
    targets = table.filter(kind="reported", decoy=False)
    expected = targets.select("protein_group", "accepted", "q_value").rows_by_key("protein_group")
    assert {name: [group[:2]] for name, group in found.items()} == expected
    assert f"{first};twin" in found and not found[second][0]
    members = result.protein_peptides.collect().select("protein_group", "sequence")
    accepted = result.psms.filter("accepted", decoy=False).collect()["peptidoform"]
    for name, (*_, psms) in found.items():
        own = set(members.filter(protein_group=name)["sequence"])
        assert [one for one, _ in psms] == sorted(one for one in map(bare, accepted) if one in own)
    (count,) = attributes(path, "ProteinDetectionList/{*}cvParam")
    assert (count["accession"], int(count["value"])) == ("MS:1002404", targets["accepted"].sum())
    assert terms(path, "ProteinDetectionProtocol/{*}Threshold") == ["MS:1001447"]


def test_the_terms_for_spectra_files_are_psi_ms_terms():
    for term in (*spectra_files._FILE_FORMATS.values(), *spectra_files._ID_FORMATS.values()):
        assert mzidentml_writer._vocabulary()[term.accession].name == term.name


@pytest.mark.slow
def test_a_new_process_without_sockets_writes_the_same_file(tmp_path):
    """psims keeps vocabularies once loaded and hides a failed download, so attempts end the run."""
    script = (
        "import os, sys\n"
        "sys.addaudithook(lambda event, _: event.startswith(('socket.', 'urllib.'))"
        " and event != 'socket.gethostname' and os._exit(9))\n"
        "from mzloom.cli import execute\n"
        "sys.exit(execute(sys.argv[1:]))"
    )
    result = with_psms(tmp_path, peptidoform=pl.col("peptidoform") + "M[UNIMOD:35]")
    packed = tmp_path / "a.mzid.gz"
    arguments = ["export", result.path, "--format", "mzidentml", "-o", packed]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert gzip.decompress(packed.read_bytes()) == exported(result, tmp_path).read_bytes()
    again = export_result(result, "mzidentml", tmp_path / "b.mzid.GZ")
    assert again.read_bytes() == packed.read_bytes()


def test_a_result_without_psms_is_refused(result, tmp_path, capsys):
    path = tmp_path / "a.mzid"
    assert execute(["export", str(result.path), "--format", "mzidentml", "-o", str(path)]) == 2
    assert "search results in --ids" in capsys.readouterr().err
    empty = with_psms(tmp_path)
    empty.manifest["rows"]["psms.parquet"] = 0
    with pytest.raises(InputError, match="the table psms is empty"):
        export_result(empty, "mzidentml", path)
    assert not path.exists()


@pytest.mark.parametrize(
    "change", [{"spectrum": pl.lit("bell\a")}, {"proteins": pl.lit(["bell\a"])}]
)
def test_a_control_character_is_refused(change, tmp_path):
    with pytest.raises(InputError, match="control character"):
        export_result(with_psms(tmp_path, **change), "mzidentml", tmp_path / "out" / "a.mzid.gz")
    assert not list((tmp_path / "out").iterdir())
