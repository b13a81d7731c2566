"""Thermo .raw files, against what Thermo's own library and a converter read in them."""

import gzip
import random
import struct
import zlib

import mzloom
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
YEAST = "thermo/SmallCalibratible_Yeast.raw"
CONVERTED = "single_run_with_ids/yeast_many_engines/SmallCalibratible_Yeast.mzML"
CHECKSUM = slice(148, 152)


def saved(folder, content, name="run.raw"):
    """With a checksum that fits, as damage beyond the first 10 MB would have."""
    content = bytearray(content)
    content[CHECKSUM] = bytes(4)
    content[CHECKSUM] = struct.pack("<I", zlib.adler32(content, 0))
    (folder / name).write_bytes(content)
    return folder / name


def test_every_scan_is_as_thermo_reads_it(data):
    scans = pl.read_csv(data / "thermo/scans.tsv", separator="\t")
    assert scans["file"].n_unique() == 5
    for (name,), theirs in scans.group_by("file"):
        spectra = mzloom.read_spectra(data / "thermo" / name)
        ours = spectra.headers
        assert ours["spectrum"].str.extract(r"scan=(\d+)").cast(int).equals(theirs["scan"])
        assert np.allclose(ours["rt"], theirs["rt"], rtol=0, atol=1e-4)
        assert ours["ms_level"].equals(theirs["ms_level"])
        assert (ours["polarity"] == "positive").equals(theirs["polarity"] == "+")
        # An MS1 scan has no precursor; some instruments note its base peak in those fields.
        is_msn = theirs["ms_level"] > 1
        charges = ours["precursor_charge"], theirs["charge"].cast(int)
        assert charges[0].filter(is_msn).equals(charges[1].filter(is_msn))
        stated = is_msn & (theirs["monoisotopic_mz"] > 0)
        assert np.allclose(*(it.filter(stated) for it in (ours["precursor_mz"], theirs[:, 7])))
        assert np.array_equal(np.diff(spectra.offsets), theirs["centroids"])
        sums = [spectra[row][1].sum(dtype=float) for row in range(len(spectra))]
        assert np.allclose(sums, theirs["intensity_sum"], rtol=1e-6)


def test_a_file_equals_its_conversion(data):
    raw, converted = mzloom.read_spectra(data / YEAST), mzloom.read_spectra(data / CONVERTED)
    assert np.array_equal(raw.offsets, converted.offsets)
    assert np.allclose(raw.mz, converted.mz, rtol=1e-7)
    assert np.array_equal(raw.intensity, converted.intensity)
    unstated = ["precursor_intensity", "resolution"]
    assert_frame_equal(raw.headers.drop(unstated), converted.headers.drop(unstated))
    assert set(raw.headers["resolution"]) == {7500, 60000}


def test_a_search_finds_the_same_in_both_forms(data, tmp_path):
    fasta = (data / CONVERTED).with_name("smalldb.fasta")
    raw, converted = (
        mzloom.run(data / file, tmp_path / file[:3], fasta=fasta, search=True, report=False)
        for file in (YEAST, CONVERTED)
    )
    ions = [
        it.ions.select("peptidoform", "charge", "intensity").collect() for it in (raw, converted)
    ]
    both = ions[0].join(ions[1], on=["peptidoform", "charge"])
    assert len(both) >= 0.98 * max(map(len, ions)) > 30
    assert (both["intensity"] / both["intensity_right"] - 1).abs().median() < 0.01
    assert raw.runs.collect()["acquired"].item().startswith("2018-04-14T22:09")


def test_the_aligned_copy_is_mzml_with_the_same_spectra(data, tmp_path):
    (trafo := tmp_path / "later.trafoXML").write_text(
        '<TrafoXML version="1.0"><Transformation name="linear"><Param type="float" name="slope" '
        'value="1"/><Param type="float" name="intercept" value="10"/></Transformation></TrafoXML>'
    )
    source = data / "thermo/sliced_ethcd.raw"
    mzloom.align_files(source, tmp_path / "out", trafos=trafo)
    raw, copy = map(mzloom.read_spectra, (source, tmp_path / "out/sliced_ethcd.mzML"))
    assert_frame_equal(copy.headers, raw.headers.with_columns(pl.col("rt") + 10))
    assert np.array_equal(copy.mz, raw.mz) and np.array_equal(copy.intensity, raw.intensity)


def test_what_cannot_be_trusted_is_refused_with_the_command(data, tmp_path):
    whole = (data / YEAST).read_bytes()
    peak = struct.pack("<f", mzloom.read_spectra(data / YEAST)[0][1].max())
    for content, cause in [
        ((data / "thermo/cnl.raw").read_bytes(), "triple quadrupole"),
        (whole[: len(whole) // 2], "incomplete, damaged or still being written"),
        (whole[:36] + struct.pack("<I", 65) + whole[40:], "version, 65, is not validated"),
        (whole[:36] + struct.pack("<I", 67) + whole[40:], "version 67"),
        (whole.replace(peak, struct.pack("<f", 1e12)), 'scan=1": its peaks do not agree'),
        (whole.replace(peak, struct.pack("<f", float("nan"))), 'scan=1": its peaks do not agree'),
        (bytes(4096), "does not begin as Thermo's"),
    ]:
        with pytest.raises(mzloom.InputError, match=f'{cause}.*msconvert ".*run.raw" --mzML'):
            mzloom.read_spectra(saved(tmp_path, content))
    (tmp_path / "changed.raw").write_bytes(whole[:50_000] + b"?" + whole[50_001:])
    with pytest.raises(mzloom.InputError, match="checksum"):
        mzloom.read_spectra(tmp_path / "changed.raw")
    (tmp_path / "packed.raw.gz").write_bytes(gzip.compress(whole[:9999]))
    with pytest.raises(mzloom.InputError, match="Unpack it first"):
        mzloom.read_spectra(tmp_path / "packed.raw.gz")


def test_damaged_bytes_are_refused_or_harmless(data, tmp_path):
    whole, rng, refused = (data / "thermo/really_small.raw").read_bytes(), random.Random(0), 0
    for _ in range(150):
        content = bytearray(whole)
        for at in rng.sample(range(len(whole) - 4), 20):
            content[at : at + 4] = rng.choice([b"\xff" * 4, bytes(4), rng.randbytes(4)])
        try:
            spectra = mzloom.read_spectra(saved(tmp_path, content))
            assert len(spectra) == 101 and spectra.intensity.max() < 1e9
        except mzloom.InputError:
            refused += 1
    assert refused > 20
