"""The built-in search on real runs, against Sage's own program, Comet and entrapment proteins."""

import random

import mzloom
import polars as pl
import pytest
from mzloom.io.fasta import read_fasta

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def search(folder, out, fasta=None):
    fasta = fasta or folder / "proteins.fasta"
    result = mzloom.target(folder, out, fasta=fasta, search=True, report=False)
    return result, result.psms.filter("accepted", decoy=False).collect()


def only_in(psms, word):
    return psms.filter(pl.col("proteins").list.eval(pl.element().str.contains(word)).list.all())


def test_hek293_gives_more_than_sage_alone(data, tmp_path):
    _, psms = search(data / "hek293", tmp_path)
    assert len(psms) >= 475 and psms["peptidoform"].n_unique() >= 280


@pytest.mark.slow
def test_entrapment_proteins_confirm_the_error_rate(data, tmp_path):
    proteins, rng = read_fasta(data / "hek293/proteins.fasta"), random.Random(0)
    (fasta := tmp_path / "both.fasta").write_text(
        "".join(
            f">{name}\n{text}\n>ENTRAP_{name}\n{''.join(rng.sample(text, len(text)))}\n"
            for name, _, text in proteins.iter_rows()
        )
    )
    peptides = search(data / "hek293", tmp_path / "out", fasta)[1].unique("peptidoform")
    assert len(peptides) > 270 and 2 * len(only_in(peptides, "ENTRAP")) <= 0.02 * len(peptides)


@pytest.mark.slow
def test_albumin_from_ion_trap_fragments(data, tmp_path):
    result, psms = search(data / "bsa", tmp_path)
    assert set(result.searches.collect()["fragment_unit"]) == {"Da"}
    # Nearly all of this database is a bacterium that is not in the sample.
    assert len(psms) >= 81 and len(only_in(psms, "SORC5")) <= 0.02 * len(psms)
    assert "ALBU_BOVIN" in result.proteins.sort("intensity").collect()["protein_group"][-1]
