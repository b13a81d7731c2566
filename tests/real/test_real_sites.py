"""Real phosphopeptide spectra, against the sites that LuciPHOr2 and AScore are sure of."""

import re

import mzloom
import polars as pl
import pytest
from mzloom.io.psms import read_results

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PHOSPHO = "[UNIMOD:21]"
SURE_ASCORE = 19


def localize(spectra, results, folder, scans=None):
    """Each PSM's peptidoform and least sure site. Decoys are localised like the others, and each
    phosphate starts on the last residue that can have it."""
    psms = read_results(results).psms.sort("rank").unique("scan", keep="first")
    psms = psms.filter(pl.col("scan").is_in(scans)) if scans else psms
    forms = [moved_to_the_end(form) for form in psms["peptidoform"]]
    table = psms.select("scan", "charge", peptide=pl.Series(forms), proteins=pl.lit("P"))
    table.write_csv(folder / "psms.csv")
    result = mzloom.run(spectra, folder / "out", ids=folder / "psms.csv")
    sure = result.psm_sites.filter("is_placed").group_by("psm_id").agg(pl.min("probability"))
    return result.psms.join(sure, on="psm_id").collect()


def moved_to_the_end(form):
    bare = form.replace(PHOSPHO, "")
    for found in [*re.finditer(r"[STY](?!\[)", bare)][::-1][: form.count(PHOSPHO)]:
        bare = bare[: found.end()] + PHOSPHO + bare[found.end() :]
    return bare


def test_the_sites_of_luciphor_are_found(data, tmp_path):
    """The other five PSMs are not of their precursors' masses."""
    name, scans = f"{data}/phospho/LuciphorAdapter_1_", [4269, 10676, 14986]
    ours = localize(f"{name}input.mzML", data / f"{name}input.idXML", tmp_path, scans)
    theirs = read_results(data / f"{name}output.idXML").psms.filter(pl.col("scan").is_in(scans))
    assert ours["peptidoform"].to_list() == theirs.sort("scan")["peptidoform"].to_list()


def test_the_sites_of_ascore_are_found(data, tmp_path):
    pyopenms = pytest.importorskip("pyopenms")
    spectra = data / "phospho/test_spectra.mzML"
    ours = localize(spectra, data / "phospho/test_psms.pep.xml", tmp_path)
    pyopenms.MzMLFile().load(str(spectra), run := pyopenms.MSExperiment())
    by_name, sure = {spectrum.getNativeID(): spectrum for spectrum in run}, 0
    for row in ours.iter_rows(named=True):
        text = row["peptidoform"].replace("[UNIMOD", "(UniMod").replace("]", ")")
        sequence = pyopenms.AASequence.fromString(text)
        hit = pyopenms.PeptideHit(1.0, 1, row["charge"], sequence)
        hit = pyopenms.AScore().compute(hit, by_name[row["spectrum"]])
        hit.getKeys(keys := [])
        scores = [hit.getMetaValue(key) for key in keys if re.fullmatch(r"AScore_\d", key)]
        if min(scores, default=0) >= SURE_ASCORE:
            assert hit.getSequence() == sequence and row["probability"] >= 0.75
            sure += 1
    assert sure >= 5
