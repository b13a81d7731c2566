import shutil
from pathlib import Path

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.io.fasta import read_fasta
from pyteomics import mgf


@pytest.mark.parametrize(
    "name", ["really_small", "searchgui_tinyspectra1", "small", "withEmptySpectra"]
)
def test_mgf_reads_as_in_pyteomics(name, data):
    path = data / "formats" / "mgf" / f"{name}.mgf"
    with path.open(encoding="utf-8-sig") as file:
        theirs = list(mgf.read(file, use_index=False))
    ours = mzloom.read_spectra(path)
    assert ours.headers["spectrum"].to_list() == [
        spectrum["params"]["title"] for spectrum in theirs
    ]
    assert ours.headers["precursor_mz"].to_list() == [
        spectrum["params"]["pepmass"][0] for spectrum in theirs
    ]
    assert np.array_equal(
        ours.mz, np.concatenate([np.sort(spectrum["m/z array"]) for spectrum in theirs])
    )
    assert ours.intensity.sum() == pytest.approx(
        sum(spectrum["intensity array"].sum() for spectrum in theirs), rel=1e-5
    )


def test_48_queries_give_no_shift_and_a_warning(data, tmp_path):
    with pytest.warns() as caught:
        result = mzloom.find_shifts(data / "open_search", tmp_path, report=False)
    assert any("The evidence is thin" in str(warning.message) for warning in caught)
    assert result.shifts.collect()["name"].to_list() == ["unmodified"]
    assert result.recommendations.collect()["name"].to_list() == ["Carbamidomethyl"]


@pytest.mark.skipif(not shutil.which("comet-ms"), reason="Comet is not installed")
@pytest.mark.slow
def test_comet_on_albumin_shows_alkylated_cysteine(data, tmp_path):
    proteins = read_fasta(Path(data, "bsa", "proteins.fasta"))
    few = proteins.filter(~pl.col("accession").str.contains("SORC5"))["header", "sequence"]
    (fasta := tmp_path / "few.fasta").write_text(
        "".join("{}\n{}\n".format(*row) for row in few.rows())
    )
    with pytest.warns() as caught:
        result = mzloom.open_search(data / "bsa", tmp_path / "out", fasta=fasta, report=False)
    assert any("The evidence is thin" in str(warning.message) for warning in caught)
    shift = result.shifts.filter(name="Carbamidomethyl").collect().row(0, named=True)
    assert shift["shift"] == pytest.approx(57.0215, abs=0.001) and shift["sites"] == ["C"]
    assert result.shift_calibration.collect()["fragment_tolerance"].min() > 0.2
