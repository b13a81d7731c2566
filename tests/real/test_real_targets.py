import shutil
import subprocess

import mzloom
import polars as pl
import pytest

ION = ["run", "peptidoform", "charge"]


def target(data, spectra, out, **settings):
    bsa = data / "bsa"
    arguments = {"ids": bsa / "*.idXML", "fasta": bsa / "proteins.fasta", "report": False}
    return mzloom.target(spectra, out, settings={"identify.psm_fdr": 0.05, **settings}, **arguments)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not shutil.which("msconvert"), reason="needs ProteoWizard")
@pytest.mark.slow
def test_mzxml_gives_the_quantities_of_mzml(data, tmp_path):
    spectra = sorted(data.glob("bsa/*.mzML"))
    subprocess.run(
        ["msconvert", *spectra, "--mzXML", "-o", tmp_path], check=True, capture_output=True
    )
    for method in ("fit", "hits"):
        first, second = (
            target(
                data,
                files,
                tmp_path / name,
                **{"target.method": method, "target.min_intensity": 1e4},
            )
            .ions.sort(ION)
            .collect()
            for name, files in (("a", spectra), ("b", tmp_path))
        )
        assert len(first) > 60 and first.select(ION).equals(second.select(ION))
        assert first["intensity"].to_numpy() == pytest.approx(second["intensity"], rel=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_list_of_albumin_peptides_finds_the_identified_peaks(data, tmp_path):
    known = (
        target(data, data / "bsa", tmp_path / "a")
        .ions.filter(run="BSA1", evidence="msms")
        .collect()
    )
    known.select(peptide=pl.col("peptidoform").unique()).write_csv(tmp_path / "list.csv")
    listed = mzloom.target(data / "bsa/BSA1.mzML", tmp_path / "b", ids=tmp_path / "list.csv")
    both = known.join(listed.ions.collect(), on=ION)
    assert len(both) > 0.8 * len(known)
    assert ((both["rt"] - both["rt_right"]).abs() < 10).mean() >= 1 - listed.manifest["settings"][
        "target"
    ]["list_fdr"]
