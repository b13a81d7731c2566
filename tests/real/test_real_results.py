import gzip
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import mzloom
import polars as pl
import pytest
from mzloom.chemistry.masses import compositions, sequence
from mzloom.chemistry.proforma import to_proforma
from mzloom.cli.info import describe
from mzloom.identify.database import observable_peptides
from mzloom.io.psms import read_results
from mzloom.proteins.rollup import protein_quantities
from mzloom.proteins.samples import sample_ions
from mzloom.settings.sections import Proteins
from psims.controlled_vocabulary import OBOCache
from pyteomics import mzid, pepxml
from pyteomics.openms import idxml

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REFUSED = {
    "percolatorOut_alloptions.xml": "Percolator's XML",
    "sage.pin": "Percolator's input",
    "target_ds2_withperco.mzid": 'the peptide "Pep362" is missing',
    "test_id.mzid": "the peptide .* is missing",
}


@pytest.mark.slow
def test_every_result_and_design_file_is_read_or_refused_for_its_reason(data):
    kinds = ("design", "fragpipe", "idxml", "maxquant", "mzid", "pepxml", "percolator", "sage")
    files = [file for kind in kinds for file in (data / "formats" / kind).iterdir()]
    files += [
        *data.glob("**/*.idXML"),
        *data.glob("**/*design*.tsv"),
        *data.glob("open_search/*.gz"),
    ]
    assert len(files) > 60
    for file in files:
        if file.name in REFUSED:
            with pytest.raises(mzloom.InputError, match=REFUSED[file.name]):
                describe(file)
        else:
            expected = (
                "design" if re.search("design", str(file.relative_to(data))) else "identifications"
            )
            assert describe(file)["kind"] == {"lfq.tsv": "quantities"}.get(file.name, expected), (
                file
            )


def stream(file):
    content = file.read_bytes()
    return io.BytesIO(gzip.decompress(content) if file.suffix == ".gz" else content)


def hits_of_pyteomics(file, vocabulary):
    """Each hit's bare sequence and charge."""
    if ".mzid" in file.name.lower():
        # Left to follow references itself, pyteomics takes many minutes on one of these files.
        def elements(name):
            return mzid.MzIdentML(
                stream(file), cv=vocabulary, retrieve_refs=False, use_index=False
            ).iterfind(name)

        peptides = {element["id"]: element["PeptideSequence"] for element in elements("Peptide")}
        return [
            (peptides[hit["peptide_ref"]], hit["chargeState"])
            for hit in elements("SpectrumIdentificationItem")
        ]
    if file.suffix == ".idXML":
        hits = [
            hit
            for identification in idxml.IDXML(stream(file))
            for hit in identification.get("PeptideHit", [])
        ]
        return [(re.sub(r"\([^)]*\)|\.", "", hit["sequence"]), hit["charge"]) for hit in hits]
    queries = pepxml.PepXML(stream(file), use_index=False)
    return [
        (hit["peptide"], query["assumed_charge"])
        for query in queries
        for hit in query.get("search_hit", [])
    ]


def test_xml_results_agree_with_pyteomics(data):
    vocabulary = OBOCache(enabled=False, use_remote=False).load(
        "http://purl.obolibrary.org/obo/ms/psi-ms.obo"
    )
    files = [
        file for kind in ("mzid", "pepxml", "idxml") for file in (data / "formats" / kind).iterdir()
    ]
    files += [*data.glob("bsa/BSA1*XML"), data / "bsa/BSA1.pep.xml", *data.glob("single*/*/*.mzID")]
    files = [file for file in files if file.name not in REFUSED]
    assert len(files) > 17
    for file in files:
        expected = hits_of_pyteomics(file, vocabulary)
        parsed = read_results(file).psms.select(sequence(pl.col("peptidoform")), "charge")
        assert sorted(parsed.rows()) == sorted(expected), file


def test_peptidoforms_have_the_mass_that_the_engine_computed(data):
    files = [
        file for kind in ("pepxml", "fragpipe") for file in (data / "formats" / kind).iterdir()
    ]
    files += [
        *data.glob("formats/sage/*sage*"),
        *data.glob("formats/mzid/[2F]*"),
        *data.glob("formats/maxquant/*msms.txt"),
    ]
    for file in files:
        psms = read_results(file).psms
        masses = psms.join(compositions(psms["peptidoform"]), on="peptidoform")
        assert (
            len(masses) == len(psms) and (masses["mass"] - masses["stated_mass"]).abs().max() < 0.02
        ), file


@pytest.mark.skipif(not shutil.which("comet-ms"), reason="Comet is not installed")
def test_comets_table_and_pepxml_agree(data, tmp_path):
    folder = data / "single_run_with_ids/yeast_many_engines"
    subprocess.run(["comet-ms", "-p"], cwd=tmp_path, capture_output=True, check=False)
    text = (tmp_path / "comet.params.new").read_text()
    changes = {"database_name": folder / "smalldb.fasta", "output_txtfile": 1, "num_threads": 1}
    changes |= {"peptide_mass_tolerance": 5000, "add_Cterm_peptide": 14.01565}
    changes |= {"variable_mod02": "42.010565 n 0 1 -1 0 0 0.0"}
    for name, value in changes.items():
        text = re.sub(f"(?m)^{name} =.*", f"{name} = {value}", text)
    (tmp_path / "comet.params").write_text(text)
    search = ["comet-ms", "-Nfound", next(folder.glob("*.mzML"))]
    subprocess.run(search, cwd=tmp_path, capture_output=True, check=True)
    table, xml = (read_results(tmp_path / name).psms for name in ("found.txt", "found.pep.xml"))
    same = ["scan", "charge", "rank", "peptidoform", "fault"]
    assert table[same].rows() == xml[same].rows()
    assert all(
        table["peptidoform"].str.contains(f":{accession}]").any() for accession in (1, 4, 34, 35)
    )
    masses = table.join(compositions(table["peptidoform"]), on="peptidoform")
    assert (masses["mass"] - masses["stated_mass"]).abs().max() < 0.001


@pytest.mark.slow
def test_five_engines_give_one_key_and_one_quantity(data, tmp_path):
    folder = data / "single_run_with_ids/yeast_many_engines"
    names = (
        "AllPSMs.psmtsv",
        "AllPSMs.tsv",
        "Fragger_v4p3_psm.tsv",
        "SmallCalibratible_Yeast.mzID",
        "msms.txt",
    )
    first, *others = (
        mzloom.run(folder, tmp_path, ids=folder / name, report=False).ions.collect()
        for name in names
    )
    for other in others:
        both = first.join(other, on=["peptidoform", "charge"])
        assert len(both) >= 0.6 * len(other) > 15
        assert (both["intensity"] / both["intensity_right"]).log().abs().median() < 0.03
    assert mzloom.run(
        folder, tmp_path, ids=folder, fasta=folder / "smalldb.fasta"
    ).ions.collect().height >= len(first)


@pytest.fixture(scope="module")
def albumin_out(tmp_path_factory):
    """One result folder for both searches, so that the runs' peaks are detected once."""
    return tmp_path_factory.mktemp("albumin")


@pytest.mark.parametrize("results", ["*_OMSSA.idXML", "*.pep.xml"])
def test_albumin_is_on_top(data, albumin_out, results):
    folder = data / "bsa"
    result = mzloom.run(
        out=albumin_out,
        ids=folder.glob(results),
        design=folder / "experimental_design.tsv",
        fasta=folder / "proteins.fasta",
    )
    top = result.proteins.sort("intensity").group_by("sample").last().collect()
    assert (
        top["protein_group"].to_list() == ["P02769|ALBU_BOVIN"] * 3
        and top["n_peptides"].min() >= 12
    )
    # In BSA1 these two elute as the run ends or after it, and have faint look-alikes earlier.
    late = result.ions.filter(
        pl.col("peptidoform").is_in(["HLVDEPQNLIK", "KVPQVSTPTLVEVSR"]), run="BSA1"
    ).collect()
    assert (late["rt"] > 2450).all() and late["truncated"].all()


def test_fractions_agree_with_proteomicslfq(data, bsa_fractions):
    theirs = pl.read_csv(data / "openms/ProteomicsLFQ/ProteomicsLFQ_1_out.csv").rename(
        {"PeptideSequence": "peptide"}
    )
    theirs = theirs.join(to_proforma(theirs["peptide"]), on="peptide")
    theirs = theirs.with_columns(
        run=pl.col("Reference").str.strip_suffix(".mzML"),
        charge=pl.col("PrecursorCharge").cast(pl.Int8),
    )
    both = theirs.join(bsa_fractions.ions.collect(), on=["run", "peptidoform", "charge"])
    assert len(both) >= 0.9 * len(theirs)
    assert both.select(pl.corr(pl.col("Intensity").log(), pl.col("intensity").log())).item() >= 0.9


def openms_ions(file):
    """The quantified, uniquely annotated ions of a featureXML or consensusXML file."""
    root = ElementTree.parse(file).getroot()
    accessions = {hit.get("id"): hit.get("accession") for hit in root.iter("ProteinHit")}
    rows = []
    for feature in [*root.iter("feature"), *root.iter("consensusElement")]:
        hits = [
            identification.find("PeptideHit")
            for identification in feature.findall("PeptideIdentification")
        ]
        hits = [hit for hit in hits if hit is not None]
        if (
            len({hit.get("sequence") for hit in hits}) != 1
            or len(hits[0].get("protein_refs", "").split()) != 1
        ):
            continue
        values = [(member.get("map"), member.get("it")) for member in feature.iter("element")] or [
            ("0", feature.findtext("intensity"))
        ]
        ion = (
            accessions[hits[0].get("protein_refs")],
            to_proforma(pl.Series([hits[0].get("sequence")]))["peptidoform"].item(),
            int(hits[0].get("charge")),
        )
        rows += [(sample, *ion, float(value)) for sample, value in values]
    table = pl.DataFrame(
        rows, ["sample", "protein_group", "peptidoform", "charge", "intensity"], orient="row"
    )
    return table.with_columns(run="sample", fraction=1, identified=True, truncated=False)


SUM = {"method": "top", "aggregate": "sum"}


@pytest.mark.parametrize(
    ("case", "source", "settings"),
    [
        ("1_output1", "input.featureXML", {"method": "top", "min_peptides": 3}),
        ("2_output1", "input.featureXML", SUM | {"top_n": 2, "best_charge_and_fraction": True}),
        ("3_output1", "3_input.featureXML", {"method": "top", "top_n": 2, "aggregate": "mean"}),
        ("4_output", "input.consensusXML", SUM | {"top_n": 0}),
        ("5_output", "input.consensusXML", SUM | {"min_peptides": 3}),
        ("6_output", "input.consensusXML", SUM),
        ("7_output", "input.consensusXML", SUM | {"top_n": 0, "fix_peptides": True}),
        ("8_output", "input.consensusXML", SUM | {"min_peptides": 3, "fix_peptides": True}),
        ("9_output", "input.consensusXML", SUM | {"fix_peptides": True}),
        ("15_output", "input.consensusXML", {"method": "ibaq"}),
    ],
)
def test_protein_quantities_agree_with_proteinquantifier(data, case, source, settings):
    folder, settings = data / "openms/ProteinQuantifier", Proteins(**settings)
    ions = openms_ions(folder / f"ProteinQuantifier_{source}")
    digest = observable_peptides(
        pl.DataFrame({"accession": ["Protein"], "sequence": ["AAAKCCCKEEEKGGG"]}),
        "trypsin",
        (1, 99),
    )
    groups = ions.select(
        "peptidoform", "protein_group", observable=digest["observable"].item()
    ).unique()
    found = protein_quantities(
        sample_ions(ions, settings.best_charge_and_fraction)
        .join(groups, on="peptidoform")
        .with_columns(sequence=sequence(pl.col("peptidoform"))),
        ions["sample"].n_unique(),
        settings,
    )
    table = pl.read_csv(
        folder / f"ProteinQuantifier_{case}.txt", separator="\t", comment_prefix="#"
    )
    expected = {
        (row["protein"], str(sample)): value
        for row in table.to_dicts()
        for sample, value in enumerate(row[name] for name in row if name.startswith("abundance"))
        if value
    }
    assert {(group, sample): value for group, sample, value, *_ in found.rows()} == pytest.approx(
        expected
    )


def test_an_identified_ion_is_measured_on_its_psms_own_peak(data, tmp_path):
    folder = data / "hek293"
    result = mzloom.run(folder, tmp_path, ids=folder / "results.sage.tsv", report=False)
    ions = result.ions.collect().with_columns(pl.col("run").cast(pl.String))
    # Another ion elutes at 6584 s, 6 ppm further off.
    crowded = ions.filter(
        pl.col("run").str.contains("293_4"), peptidoform="MALNHPYFNDLDNQIK", charge=3
    )
    assert crowded["rt"].to_list() == [pytest.approx(6557, abs=10)]
    # These rise within two scans of their run's start, and are no plateaus.
    steep = ["LVQSPNSYFMDVK", "LDNVPHTPSSYIETLPK", "NGIHDLDNISFPK"]
    assert set(steep) <= set(ions.filter(pl.col("rt") < 6560, evidence="msms")["peptidoform"])
    # Run 3 has only a single scan of it, at its very end.
    runs = ions.filter(peptidoform="LLLPGELAK")["run"].str.extract(r"293_(\d)")
    assert "2" in runs and "3" not in runs


def test_a_peak_whose_top_is_one_scan_is_its_psms_own(data, tmp_path):
    folder = data / "single_run_with_ids/yeast_many_engines"
    ids = folder / "Fragger_v4p3_psm.tsv"
    result = mzloom.run(folder / "SmallCalibratible_Yeast.mzML", tmp_path, ids=ids, report=False)
    apexes = dict(result.ions.filter(evidence="msms").select("peptidoform", "rt").collect().rows())
    assert apexes["HAVSEGTR"] == pytest.approx(1451, abs=3)
    assert apexes["ALKQEGAANK"] == pytest.approx(1462.5, abs=3)
