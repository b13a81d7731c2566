import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mzloom.chemistry.masses import ELEMENTS, compositions
from mzloom.chemistry.proforma import to_proforma
from pyteomics import mass

SPELLINGS = {
    "[UNIMOD:1]-AM[UNIMOD:35]C[UNIMOD:4]K": [
        "[+42.0106]-AM[+15.9949]C[+57.0215]K",
        ".(Acetyl)AM(Oxidation)C(Carbamidomethyl)K",
        "_(Acetyl (Protein N-term))AM(Oxidation (M))C(Carbamidomethyl (C))K_",
        "_(ac)AM(ox)C(cam)K_",
        "n[43]AM[147]C[160]K",
        "R.n[42.0106]AM[15.99]C[57.02]K.-",
        "A[+42.011]M[147.0354]C(UniMod:4)K",
        "[Common Biological:Acetylation on X]A"
        "M[Common Variable:Oxidation on M]C[U:Carbamidomethyl]K/2",
        "[+42.010559|UNIMOD:52|UNIMOD:1]-AM+15.995C+57.021K",
    ],
    "Q[UNIMOD:28]AK": ["[-17.0265]-QAK", "Q[-17.027]AK", ".(Gln->pyro-Glu)QAK", "_(gl)QAK_"],
    "C[UNIMOD:26]AK": ["[-17.0265]-C[+57.0215]AK", "C[+39.9949]AK", "C[57.02147][-17.02655]AK"],
    "K[UNIMOD:1]S[UNIMOD:21]N[UNIMOD:7]K[UNIMOD:259]": [
        "K[+42.0106]S[79.97]N[+0.984]K(Label:13C(6)15N(2))"
    ],
    "AY[+137.3140]K-[UNIMOD:2]": ["AY[+137.314]K-[-0.984]", "AY[137.3140]K.(Amidated)"],
    "ANK": ["K.ANK.L", "_ANK_", "n[1]ANKc[17]"],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_one_peptide_from_any_engine_is_one_key(expected):
    found = to_proforma(pl.Series([expected, *SPELLINGS[expected]]))
    assert dict(found.select("peptide", "peptidoform").rows()) == dict.fromkeys(
        found["peptide"], expected
    )


@pytest.mark.parametrize(
    ("text", "reason"),
    [("AM[Oxydashun]K", "not in Unimod"), ("AM*K", "not understood"), ("AW[+777]K", "too coarse")],
)
def test_what_cannot_be_placed_is_not_guessed(text, reason):
    ((_, peptidoform, fault),) = to_proforma(pl.Series([text])).rows()
    assert peptidoform is None and reason in fault


@given(st.text("ACDEFGHIKLMNPQRSTVWY", min_size=1, max_size=40))
def test_masses_and_atoms_agree_with_pyteomics(sequence):
    (own,) = compositions(pl.Series([f"[UNIMOD:1]-{sequence}M[UNIMOD:35]"])).to_dicts()
    expected = mass.Composition(sequence=sequence + "M") + mass.Composition(formula="C2H2O2")
    assert own["mass"] == pytest.approx(expected.mass(), abs=1e-4)
    assert {symbol: own[name] for name, symbol in ELEMENTS.items()} == dict(expected)


def test_an_ambiguous_residue_has_no_mass():
    assert compositions(pl.Series(["AXK"]))["mass"].to_list() == [None]
