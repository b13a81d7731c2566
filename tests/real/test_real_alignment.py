import hashlib
import re
import shutil
import subprocess

import mzloom
import numpy as np
import pyopenms
import pytest
from lxml import etree
from mzloom.cli import execute
from mzloom.io.psms import read_results

TIME = re.compile(r'(?:\s(?:RT|rt|x|from|to)="|<h?position dim="0">)([^"<]+)')
MODELS = ["linear", "b_spline", "lowess", "interpolated"]


def times(path):
    return np.sort(np.array(TIME.findall(path.read_text("latin-1")), float))


def align(*arguments):
    return execute(["compat", "MapAlignerIdentification", *map(str, arguments)])


def assert_valid(data, path, schema):
    etree.XMLSchema(file=str(data / "openms/schemas" / schema)).assertValid(etree.parse(path))


@pytest.mark.parametrize(
    "command",
    [
        "-in 1_input1.f 1_input2.f -out 1_output1.f 1_output2.f",
        "-in 1_input1.f -out 2_output1.f -reference:file 1_input2.f",
        "-in 1_input2.f 1_input1.f -out 3_output1.f 2_output1.f -reference:index 1",
        "-in 1_input1.f 1_input2.f -out 2_output1.f 3_output1.f -reference:index 2",
        "-in 5_input1.c 5_input2.c -out 5_output1.c 5_output2.c",
        "-in 1_input1.f -trafo_out 6_output1.t -reference:file 1_input2.f",
    ],
)
def test_openms_test_cases(data, tmp_path, command):
    folder, kinds = (
        data / "openms/MapAlignerIdentification",
        {"f": "feature", "c": "consensus", "t": "trafo"},
    )
    arguments = [
        (tmp_path if "output" in word else folder)
        / f"MapAlignerIdentification_{word[:-1]}{kinds[word[-1]]}XML"
        if "put" in word
        else word
        for word in command.split()
    ]
    assert (
        align("-test", "-ini", folder / "MapAlignerIdentification_parameters.ini", *arguments) == 0
    )
    written = list(tmp_path.iterdir())
    assert len(written) == command.count("output")
    for path in written:
        assert len(times(path)) > 10
        assert times(path) == pytest.approx(times(folder / path.name), abs=0.01)


def test_runs_without_common_peptides_keep_their_times(data, tmp_path):
    moving, reference = sorted((data / "openms/MapAlignerIdentification").glob("*_7_input*"))
    arguments = ["-in", moving, "-reference:file", reference, "-out", tmp_path / "a.idXML"]
    assert align(*arguments) == 3
    assert align(*arguments, "-trafo_out", tmp_path / "a.trafoXML", "-force") == 0
    written = (tmp_path / "a.idXML").read_text()
    assert written.splitlines()[1:] == moving.read_text().splitlines()[1:]
    assert 'name="identity"' in (tmp_path / "a.trafoXML").read_text()


@pytest.mark.skipif(not shutil.which("MapAlignerIdentification"), reason="needs OpenMS's tools")
@pytest.mark.parametrize(
    ("pattern", "flags"),
    [
        *(("bsa/*.idXML", f"-model:type {model}") for model in MODELS),
        ("bsa/*.idXML", "-model:type linear -algorithm:max_rt_shift 60 -algorithm:min_run_occur 3"),
        ("bsa_fractions/*F1_id*", "-model:type linear -algorithm:use_feature_rt"),
        ("bsa_fractions/*F1_id*", "-model:type lowess -algorithm:use_unassigned_peptides false"),
    ],
)
def test_bsa_agrees_with_openms(data, tmp_path, pattern, flags):
    files = sorted(data.glob(pattern))
    ours, theirs = ([tmp_path / f"{who}{file.name}" for file in files] for who in "ab")
    arguments = ["-in", *files, *flags.split(), "-out"]
    subprocess.run(
        ["MapAlignerIdentification", *arguments, *theirs], check=True, capture_output=True
    )
    assert align(*arguments, *ours) == 0
    for our_file, their_file in zip(ours, theirs, strict=True):
        assert times(our_file) == pytest.approx(times(their_file), abs=0.001)


def test_the_drop_in_never_runs_backwards_by_default(data, tmp_path):
    files = sorted(data.glob("bsa/*.idXML"))
    assert align("-in", *files, "-out", *(tmp_path / file.name for file in files)) == 0
    old, new = (read_results(file).psms["rt"] for file in (files[0], tmp_path / files[0].name))
    assert new[old.arg_sort()].is_sorted()


def test_an_ini_file_of_openms_is_read_without_a_word(data, tmp_path, capsys):
    ini = data / "openms/MapAlignerIdentification/MapAlignerIdentification_parameters.ini"
    assert align("-ini", ini, "-write_ini", tmp_path / "ours.ini") == 0
    assert not capsys.readouterr().err
    assert (
        'value="0.0"' in re.search(r'name="max_rt_shift".*', (tmp_path / "ours.ini").read_text())[0]
    )


@pytest.fixture
def shifted(tmp_path):
    trafo = pyopenms.TransformationDescription()
    trafo.setDataPoints([(0.0, 60.0), (100.0, 160.0)])
    trafo.fitModel("linear", pyopenms.Param())
    pyopenms.TransformationXMLFile().store(str(tmp_path / "a.trafoXML"), trafo)

    def apply(path, keep_original=True):
        arguments = {"trafos": tmp_path / "a.trafoXML", "keep_original": keep_original}
        return mzloom.align_files(path, tmp_path / "out", **arguments).path / path.name

    return apply


@pytest.mark.parametrize(
    ("name", "schema"),
    [
        ("bsa/BSA1_OMSSA.idXML", "IdXML_1_5.xsd"),
        ("bsa_fractions/BSA1_F1_idmapped.featureXML", "FeatureXML_1_9.xsd"),
        (
            "openms/MapAlignerIdentification/MapAlignerIdentification_5_input1.consensusXML",
            "ConsensusXML_1_7.xsd",
        ),
        ("formats/mzid/comet_mzid12.mzid", None),
        ("formats/mzid/IDFileConverter_26_input.mzid", None),
        ("bsa/BSA1.pep.xml", None),
        ("formats/sage/results.sage.tsv", None),
        ("formats/fragpipe/fragpipe.psm.tsv", None),
        ("formats/maxquant/test_msms.txt", None),
    ],
)
@pytest.mark.slow
def test_only_the_times_of_results_change(data, shifted, name, schema):
    old, new = (read_results(path).psms for path in (data / name, shifted(data / name)))
    assert old["rt"].count() and new["rt"].to_list() == pytest.approx((old["rt"] + 60).to_list())
    assert new.drop("rt").equals(old.drop("rt"))
    if schema:
        assert_valid(data, shifted(data / name), schema)
    texts = (path.read_text("latin-1") for path in (data / name, shifted(data / name, False)))
    before, after = (re.sub(r"[\d.]+(e[-+]\d+)?", "0", text.partition("\n")[2]) for text in texts)
    assert before == after


def test_aligned_features_load_in_pyopenms_with_their_original_times(data, shifted):
    features = pyopenms.FeatureMap()
    path = shifted(data / "bsa_fractions/BSA1_F1_idmapped.featureXML")
    pyopenms.FeatureXMLFile().load(str(path), features)
    shifts = [feature.getRT() - feature.getMetaValue("original_RT") for feature in features]
    assert len(shifts) > 10 and shifts == pytest.approx([60] * len(shifts))
    assert_valid(data, path.with_name("BSA1_F1_idmapped.trafoXML"), "TrafoXML_1_1.xsd")


@pytest.mark.parametrize(
    "name", ["BrukerBafTest.mzML", "MzValues_Zlib+Numpress.mzML", "three_test_scans.mzML"]
)
def test_aligned_mzml_has_a_true_index_and_moved_chromatograms(data, shifted, name):
    old, new = pyopenms.MSExperiment(), pyopenms.MSExperiment()
    path = shifted(data / "formats/mzml" / name)
    pyopenms.MzMLFile().load(str(data / "formats/mzml" / name), old)
    pyopenms.MzMLFile().load(str(path), new)
    assert old.getChromatograms()
    for before, after in zip(old.getChromatograms(), new.getChromatograms(), strict=True):
        assert after.get_peaks()[0] == pytest.approx(before.get_peaks()[0] + 60, abs=1e-3)
        assert (after.get_peaks()[1] == before.get_peaks()[1]).all()
    text = path.read_bytes()
    offsets = re.findall(rb'<offset idRef="([^"]*)"[^>]*>(\d+)<', text)
    assert offsets
    for identifier, offset in offsets:
        tag = text[int(offset) :].partition(b">")[0]
        assert tag.startswith((b"<spectrum ", b"<chromatogram ")) and b'id="%s"' % identifier in tag
    assert text[int(re.search(rb"<indexListOffset>(\d+)", text)[1]) :].startswith(b"<indexList")
    head, mark, tail = text.partition(b"<fileChecksum>")
    assert tail.startswith(hashlib.sha1(head + mark).hexdigest().encode())
    schema = etree.XMLSchema(file=str(data / "openms/schemas/mzML_idx_1_10.xsd"))
    assert schema.validate(etree.parse(path)) == schema.validate(
        etree.parse(data / "formats/mzml" / name)
    )
