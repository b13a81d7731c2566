import bz2
import gzip
import re

import mzloom
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from writers import Scan, mzml, mzxml

SCANS = [
    Scan(30.0, [100.5, 200.25, 300.125], [1.0, 2.0, 3.0]),
    Scan(31.5, [50.5], [7.0], level=2, precursor=(200.25, 2)),
    Scan(33.0, [], []),
    Scan(36.0, [150.0, 250.0], [4.0, 5.0], polarity="-"),
]
points = st.lists(
    st.tuples(st.floats(1, 4096, width=32), st.floats(0, 2**40, width=32)), max_size=30
)


def read(tmp_path, content, settings=None):
    path = tmp_path / "run.mzML"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mzloom.read_spectra(path, settings)


def assert_reads_as(spectra, scans):
    assert spectra.headers["ms_level"].to_list() == [scan.level for scan in scans]
    assert spectra.headers["rt"].to_list() == pytest.approx([scan.rt for scan in scans])
    for row, scan in enumerate(scans):
        assert [list(values) for values in spectra[row]] == [list(scan.mz), list(scan.intensity)]


@given(
    st.lists(st.tuples(points, st.sampled_from([1, 2])), max_size=150),
    st.sampled_from([32, 64]),
    st.tuples(*[st.booleans()] * 5),
    st.sampled_from([bytes, gzip.compress, bz2.compress]),
)
def test_every_encoding_gives_back_the_points(tmp_path_factory, rows, bits, flags, archive):
    scans = [
        Scan(1.5 * index, [p[0] for p in sorted(points)], [p[1] for p in sorted(points)], level)
        for index, (points, level) in enumerate(rows)
    ]
    for text in (mzml(scans, bits, *flags[:4]), mzxml(scans, bits, flags[0], flags[4])):
        assert_reads_as(read(tmp_path_factory.getbasetemp(), archive(text.encode())), scans)


@pytest.mark.parametrize("text", [mzml(SCANS), mzxml(SCANS, nested=True)], ids=["mzML", "mzXML"])
def test_headers_have_precursors_and_polarity(tmp_path, text):
    headers = read(tmp_path, text).headers
    assert headers["spectrum"].to_list() == ["scan=1", "scan=2", "scan=3", "scan=4"]
    assert headers["precursor_mz"].to_list() == [None, 200.25, None, None]
    assert headers["precursor_charge"].to_list() == [None, 2, None, None]
    assert headers["polarity"].to_list() == ["positive"] * 3 + ["negative"]


def test_filters_limit_time_polarity_and_ms1_range(tmp_path):
    limits = {"read": {"min_mz": 150, "max_mz": 260, "max_rt": 32}}
    assert_reads_as(read(tmp_path, mzml(SCANS), limits), [Scan(30, [200.25], [2]), SCANS[1]])
    assert_reads_as(read(tmp_path, mzml(SCANS), {"read.polarity": "negative"}), SCANS[3:])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("utf-8", "utf-16").encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: (
            text.replace("utf-8", "ISO-8859-1").replace('name=""', 'name="µ"').encode("latin-1")
        ),
        lambda text: re.sub(r"<(/?)(?=\w)", r"<\1ms:", text),
        lambda text: re.sub(r"(<binary>[\w+/]{8})", "\\1\r\n  <!-- wrapped -->&#10;", text),
        lambda text: text.replace('"', "'").replace("value=", "value = "),
        lambda text: text.replace('name=""', "name=\"a/>b &amp; accession='MS:1'\""),
        lambda text: re.sub(r'defaultArrayLength="[1-9]"', 'defaultArrayLength="1"', text),
    ],
    ids=["utf16", "bom", "latin1", "prefix", "wrapped", "quotes", "markup", "length"],
)
def test_equivalent_xml_reads_the_same(tmp_path, change):
    assert_reads_as(read(tmp_path, change(mzml(SCANS, compress=True))), SCANS)


def test_points_are_sorted_and_nan_is_dropped(tmp_path):
    spectra = read(tmp_path, mzml([Scan(1, [300, 100, 200, np.nan], [3, 1, np.nan, 4])]))
    assert_reads_as(spectra, [Scan(1, [100, 300], [1, 3])])


def test_arrays_are_views_of_the_cores_memory(tmp_path):
    spectra = read(tmp_path, mzml(SCANS))
    assert not spectra.mz.flags.owndata
    assert np.shares_memory(spectra[0][0], spectra.mz)
    assert np.shares_memory(spectra.points()["mz"].to_numpy(), spectra.mz)


@pytest.mark.parametrize("text", [mzml(SCANS, indexed=True), mzxml(SCANS)], ids=["mzML", "mzXML"])
@pytest.mark.parametrize("archive", [bytes, gzip.compress, bz2.compress])
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, text, archive):
    whole = archive(text.encode())
    for length in [*range(4, len(whole), 13), len(whole) - 1]:
        with pytest.raises(mzloom.InputError, match=r"run\.mzML.*truncated"):
            read(tmp_path, whole[:length])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (">sp|P1\nPEPTIDE\n", "not an mzML, mzXML or Thermo .raw file"),
        ("<IdXML/>", "root element is <IdXML>"),
        (mzml(SCANS).replace("<binary>", "<binary>!", 1), 'spectrum "scan=1".*base64'),
        (mzml(SCANS).replace("MS:1000576", "MS:1000574"), "zlib data is corrupt"),
        (mzml(SCANS).replace("MS:1000576", "MS:1003780"), "not supported.*msconvert"),
        (mzml(SCANS).replace('value="30.0"', 'value="30,0"'), 'scan start time is "30,0"'),
        (mzml(SCANS).replace(' unitAccession="UO:0000010"', ""), "unit of the scan start time"),
        (mzml([Scan(1, [1, 2], [1])]), "2 m/z values but 1 intensities"),
        (mzml(SCANS, groups=True).replace('id="arrays"', 'id="x"'), 'group "arrays" is missing'),
        (mzml(SCANS).replace("</scan>", "</scam>"), "malformed"),
        ("<mzML>" + "<a>" * 300, "nesting"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause):
    with pytest.raises(mzloom.InputError, match=r"run\.mzML.*" + cause):
        read(tmp_path, content)
