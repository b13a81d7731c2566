import random

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mzloom.chemistry.masses import ELEMENTS, compositions
from mzloom.chemistry.proforma import NotationError, _convert, _token_by_token, to_proforma
from pyteomics import mass, proforma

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
    "[UNIMOD:1]-AM[UNIMOD:35]S[UNIMOD:21]K": ["n[42]AM[16]S[80]K"],
    "ANK": ["K.ANK.L", "_ANK_", "n[1]ANKc[17]"],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_one_peptide_from_any_engine_is_one_key(expected):
    found = to_proforma(pl.Series([expected, *SPELLINGS[expected]]))
    assert dict(found.select("peptide", "peptidoform").rows()) == dict.fromkeys(
        found["peptide"], expected
    )


OXIDISED, PHOSPHO = "GM[UNIMOD:35]TSK", "GMTS[UNIMOD:21]K"
STANDARD = {
    "GM[U:Oxidation]TSK": OXIDISED,
    "GM[u: oxidation]TSK": OXIDISED,
    "gm[Oxidation]tsk": OXIDISED,
    "GM[U:+15.995]TSK": OXIDISED,
    "GM[Obs:+15.995]TSK": OXIDISED,
    "GM[Formula:O]TSK": OXIDISED,
    "GM[MOD:00719|UNIMOD:35]TSK": OXIDISED,
    "GM[INFO:seen twice|Oxidation]TSK": OXIDISED,
    "GM[Oxidation|INFO:sample #2]TSK": OXIDISED,
    "<[Oxidation]@M>GMTSK": OXIDISED,
    "GM[Oxidation]TSK/2": OXIDISED,
    "GM[Oxidation]TSK/-2": OXIDISED,
    "GM[INFO:Oxidation]TSK": "GMTSK",
    "gmtsk": "GMTSK",
    "GMTS[Obs:+79.978|Phospho]K": PHOSPHO,
    "GMTS[Phospho|+79.966331]K": PHOSPHO,
    "GMT[#g1]S[Phospho#g1]K": PHOSPHO,
    "GMT[#g1(0.1)]S[+79.9663#g1(0.9)]K": PHOSPHO,
    "GMTS[Formula:H P O3]K": PHOSPHO,
    "GK[Formula:[13C6]C-6[15N2]N-2]": "GK[UNIMOD:259]",
    "GA[Formula:C12H20O2]K": "GA[+196.1463]K",
    "GN[Glycan:HexNAc]K": "GN[UNIMOD:43]K",
    "GA[Glycan:HexNAc2Hex3dHex]K": "GA[+1038.3751]K",
    "GE[Cation:Mg[II]]K": "GE[UNIMOD:956]K",
    "<[TMT6plex]@K,N-term>GKK": "[UNIMOD:737]-GK[UNIMOD:737]K[UNIMOD:737]",
    "<[Gln->pyro-Glu]@N-term:Q><[Amidated]@C-term:G>QQK": "Q[UNIMOD:28]QK",
    "<[Amidated]@C-term>GM[Oxidation]K/2": "GM[UNIMOD:35]K-[UNIMOD:2]",
}
REFUSED = {
    "AM[Oxydashun]K": "not in Unimod",
    "AM[Unsure:Oxidation]K": "not in Unimod",
    "AM*K": "not understood",
    "AmK": "not understood",
    "nAMK": "not understood",
    "AMKc": "not understood",
    "AW[+777]K": "too coarse",
    "AW[+" + 400 * "9" + ".00]K": "heavier",
    "AM[MOD:00719]K": "another vocabulary",
    "AM[M:Oxidation]K": "another vocabulary",
    "AM[RESID:AA0581]K": "another vocabulary",
    "AN[GNO:G59626AS]K": "another vocabulary",
    "AK[X:DSS]R": "another vocabulary",
    "AE[Formula:Zn:z+2]K": "charged",
    "AE[Formula:Qq2]K": "not understood",
    "AN[Glycan:Hex2Kdn]K": "sugar",
    "{Glycan:Hex}ANK": "no site",
    "[Phospho]?ASTK": "no site",
    "[Phospho]^2?[Acetyl]-ASTK": "no site",
    "AN(DE)[+14.0157]K": "no site",
    "A(SM[Oxidation]T)[Phospho]K": "no site",
    "(?DQ)ANK": "order",
    "<13C>ANK": "isotope",
    "<[Oxidation]@Met>AMK": "site is not understood",
    "AC[Dehydro#XL1]GC[#XL1]K": "crosslinked",
    "AK[+138.068#XL1]R//GK[#XL1]R": "crosslinked",
    "AD[-18.011#BRANCH]K": "crosslinked",
    "ANK/2[+2Na+]": "adduct",
    "ANK/[Na:z+1]": "adduct",
    "ANK/2+GMK/3": "several peptides",
    "AIK|ALK": "several peptides",
}


@pytest.mark.parametrize("text", STANDARD)
def test_the_standard_is_read(text):
    assert to_proforma(pl.Series([text])).row(0) == (text, STANDARD[text], None)


@pytest.mark.parametrize(
    "text",
    [
        "[+42.0106]-GM[+15.9949]TSK-[-0.9840]",
        "GA[Formula:C12H20O2]K",
        "GK[Formula:[13C6]C-6[15N2]N-2]",
        "GA[Glycan:HexNAc2Hex3NeuAc1NeuGc1Pen1]K",
        "<[+57.0215]@C,M>GCMCK",
        "GMT[#g1]S[+79.9663#g1]K",
    ],
)
def test_the_standards_masses_agree_with_pyteomics(text):
    # No names here: pyteomics would look them up on the network. It rounds its sugars' masses.
    parsed_mass = compositions(to_proforma(pl.Series([text]))["peptidoform"])["mass"].item()
    assert parsed_mass == pytest.approx(proforma.ProForma.parse(text).mass, abs=1e-3)


def test_the_fast_path_agrees_and_what_is_written_is_standard():
    draw = random.Random(1)
    tags = ["+15.9949", "+42.0106", "-17.0265", "+57.0215", "-18.011", "147", "43", "160.03", "+0"]
    tags += ["UNIMOD:1", "UNIMOD:385", "Oxidation", "gl", "+12.3456", "+777", "Unknown", ""]
    tags += ["INFO:a)", "#g1", "Phospho#g1", "#XL1", "Formula:O", "Obs:+1.234|Methyl", "+1.5|ac"]

    def some(share):
        count = draw.choice((1, 1, 2)) * (draw.random() < share)
        return "".join(f"[{tag}]" for tag in draw.choices(tags, k=count))

    def slowly(text):
        try:
            return _convert(text)
        except NotationError:
            return None

    bodies = (draw.choices("ACEKMQSX", k=draw.randint(1, 5)) for _ in range(3000))
    texts = [
        f"{some(0.3)}-{''.join(residue + some(0.3) for residue in body)}".lstrip("-")
        for body in bodies
    ]
    quick = _token_by_token(pl.Series(texts))
    assert quick.to_list() == [slowly(text) for text in texts]
    assert 1500 < quick.count() < 2900
    tag = r"\[(UNIMOD:\d+|[+-]\d+\.\d{4})\]"
    assert quick.drop_nulls().str.contains(f"^(({tag})+-)?([A-Z]({tag})*)+$").all()


def test_names_in_parentheses_are_converted_within_polars_but_ranges_are_not():
    texts = pl.Series(["AM(Oxidation)C(Carbamidomethyl)K", "M(Acetyl)K", "A(HPG)[+1.5000]K"])
    expected = ["AM[UNIMOD:35]C[UNIMOD:4]K", "[UNIMOD:1]-MK", None]
    assert _token_by_token(texts).to_list() == expected


@pytest.mark.parametrize(("text", "reason"), REFUSED.items(), ids=lambda text: text[:30])
def test_what_cannot_be_placed_is_not_guessed(text, reason):
    ((_, peptidoform, fault),) = to_proforma(pl.Series([text])).rows()
    assert peptidoform is None and reason in fault


@given(st.text("ACDEFGHIKLMNPQRSTVWY", min_size=1, max_size=40))
def test_masses_and_atoms_agree_with_pyteomics(sequence):
    (composition,) = compositions(pl.Series([f"[UNIMOD:1]-{sequence}M[UNIMOD:35]"])).to_dicts()
    expected = mass.Composition(sequence=sequence + "M") + mass.Composition(formula="C2H2O2")
    assert composition["mass"] == pytest.approx(expected.mass(), abs=1e-4)
    assert {symbol: composition[name] for name, symbol in ELEMENTS.items()} == dict(expected)


def test_an_ambiguous_residue_has_no_mass():
    assert compositions(pl.Series(["AXK"]))["mass"].to_list() == [None]


def test_only_the_first_residue_closes_a_ring():
    found = to_proforma(pl.Series(["E[-18.0106]AE[-18.0106]K"]))["peptidoform"].item()
    assert found == "E[UNIMOD:27]AE[-18.0106]K"
