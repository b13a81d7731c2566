"""Real labelled runs and mixtures, against OpenMS and the amounts that were mixed."""

import shutil
import subprocess
from xml.etree import ElementTree

import mzloom
import numpy as np
import polars as pl
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LABELS = ["126", "127N", "127C", "128N", "128C", "129N", "129C", "130N", "130C", "131"]


def assert_as_openms(spectra, consensus, out):
    """OpenMS gives 0 for no peak, and the spectrum's time. It writes six digits."""
    ours = mzloom.run(spectra, out, report=False).reporters.collect()
    ours = ours.join(mzloom.read_spectra(spectra).headers.select("spectrum", "rt"), on="spectrum")
    labels = [
        *dict.fromkeys(
            ours.sort(pl.len().over("spectrum"), descending=True, maintain_order=True)["label"]
        )
    ]
    rows = [
        (float(element.get("rt")), labels[int(element.get("map"))], float(element.get("it")))
        for element in ElementTree.parse(consensus).iter("element")
    ]
    theirs = pl.DataFrame(rows, ["rt", "label", "theirs"], orient="row").filter(
        pl.col("theirs") > 0
    )
    both = theirs.sort("rt").join_asof(
        ours.sort("rt"), on="rt", by="label", strategy="nearest", check_sortedness=False
    )
    assert len(both) >= 0.97 * len(ours)
    assert both["intensity_raw"].to_numpy() == pytest.approx(both["theirs"].to_numpy(), rel=1e-4)


@pytest.mark.skipif(not shutil.which("IsobaricAnalyzer"), reason="needs OpenMS")
@pytest.mark.parametrize(
    ("name", "kit"),
    [
        ("IsobaricAnalyzer_input_1", "itraq4plex"),
        ("TMTTenPlexMethod_test", "tmt10plex"),
        ("few_spectra", "tmt10plex"),
        ("MS3_TMT11_Mouse_snip", "tmt11plex"),
    ],
)
def test_reporters_equal_those_of_isobaricanalyzer(data, tmp_path, name, kit):
    spectra, out = data / f"isobaric/{name}.mzML", tmp_path / "out.consensusXML"
    command = ["IsobaricAnalyzer", "-in", spectra, "-out", out, "-type", kit]
    command += ["-extraction:select_activation", "", "-quantification:isotope_correction", "false"]
    subprocess.run(command, check=True, capture_output=True)
    assert_as_openms(spectra, out, tmp_path / "out")


@pytest.mark.parametrize(
    ("spectra", "fasta", "channels", "genes"),
    [
        ("MS3_TMT11_Mouse_snip", "MUS_snip", 11, {"Rai14", "Hspd1", "Phc2"}),
        ("few_spectra", "ens99_small", 10, {"UBA2"}),
    ],
)
@pytest.mark.slow
def test_a_few_tagged_spectra_give_proteins(data, tmp_path, spectra, fasta, channels, genes):
    folder = data / "isobaric"
    result = mzloom.run(
        folder / f"{spectra}.mzML",
        tmp_path,
        fasta=folder / f"{fasta}.fasta",
        search=True,
        report=False,
    )
    wide = result.wide("proteins", describe=True)
    assert set(wide["gene"]) == genes and wide.select(f"^{spectra}.*$").width == channels


def test_the_heavy_partner_of_a_lone_psm_gives_a_ratio(data, tmp_path):
    """The raw sums of the first five isotopes have the ratio 0.44, and each alone 0.40 to 0.65."""
    psm = {"run": "SilacTest", "peptide": "RDILSSNNQHGILPLSWNIPELVNM[Oxidation]GQWK", "charge": 4}
    psm |= {"rt": 5923.2, "proteins": "P01027", "q_value": 0.001}
    pl.DataFrame(psm).write_csv(ids := tmp_path / "psms.csv")
    spectra, settings = data / "silac/SilacTest.mzML", {"target.lysine": 8}
    result = mzloom.run(spectra, tmp_path / "out", ids=ids, settings=settings, report=False)
    assert result.protein_ratios.collect()["ratio"].item() == pytest.approx(0.44, abs=0.1)


def table_of(path):
    """With a made-up peptide for each row, and a protein for each five unless it names them."""
    wide = pl.read_csv(path, infer_schema_length=None).with_row_index()
    wide = wide.rename(dict(zip(wide.columns[-10:], LABELS, strict=True)))
    digits = (
        pl.col("index").cast(pl.String).str.replace_many(list("0123456789"), list("ADEFGHLNQS"))
    )
    protein = pl.col("Accession") if "Accession" in wide else pl.format("P{}", pl.col("index") // 5)
    wide = wide.select(*LABELS, peptide="TT" + digits + "K", proteins=protein, run=pl.lit("plex"))
    return wide.unpivot(
        LABELS, index=["run", "peptide", "proteins"], variable_name="label", value_name="intensity"
    )


def test_a_dilution_is_evened_out_and_its_empty_channels_are_left(data, tmp_path):
    table = table_of(data / "known_ratios/tmt_dilution.csv.gz")
    design = pl.DataFrame({"file": "plex", "label": LABELS, "sample": LABELS})
    design.write_csv(tmp_path / "design.csv")
    result = mzloom.run(
        quantities=table, design=tmp_path / "design.csv", out=tmp_path / "out", report=False
    )
    wide, empty = result.wide("proteins"), ["127C", "128N", "129C", "130N"]
    ratios = wide.select(pl.col(LABELS) / pl.col("126")).median()
    loaded = ratios.drop(empty).row(0)
    assert max(loaded) / min(loaded) < 1.05
    assert result.channels.filter(status="blank").collect()["label"].to_list() == empty
    assert result.channels.filter(status="blank").collect()["normalization"].to_list() == [1] * 4


@pytest.mark.slow
def test_constant_proteins_are_not_called(data, tmp_path):
    table, shares = table_of(data / "known_ratios/tmt_ecoli_ms3.csv.gz"), []
    for seed in range(3):
        groups = np.random.default_rng(seed).permutation(["a", "b"] * 5)
        design = pl.DataFrame({"file": "plex", "label": LABELS, "group": groups})
        design.write_csv(tmp_path / "design.csv")
        result = mzloom.run(
            quantities=table, design=tmp_path / "design.csv", out=tmp_path / "out", report=False
        )
        shares.append((result.comparisons.collect()["q_value"] <= 0.05).mean())
    assert np.median(shares) <= 0.01
