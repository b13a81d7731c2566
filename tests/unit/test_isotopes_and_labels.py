import numpy as np
import polars as pl
import pyopenms
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mzloom import InputError, isotope_pattern
from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.labels import Labels
from mzloom.chemistry.unimod import unimod

MODIFIED = ["M[UNIMOD:35]", "C[UNIMOD:4]", "S[UNIMOD:21]", "K[UNIMOD:259]", "R[UNIMOD:267]"]


def assert_like_openms(pattern, formula):
    theirs = formula.getIsotopeDistribution(pyopenms.CoarseIsotopePatternGenerator(40))
    masses, shares = np.array(
        [(peak.getMZ(), peak.getIntensity()) for peak in theirs.getContainer()]
    ).T
    ours = np.zeros(len(masses))
    ours[np.abs(pattern["mass"].to_numpy()[:, None] - masses).argmin(axis=1)] = pattern["abundance"]
    assert ours == pytest.approx(shares, abs=0.001)
    mono = pattern.filter(isotope=0)["mass"].item()
    assert mono == pytest.approx(formula.getMonoWeight(), abs=0.03)


@given(st.lists(st.sampled_from([*"ACDEFGHIKLMNPQRSTVWYU", *MODIFIED]), min_size=1, max_size=50))
@example(["R"] * 50)
@example(["M"] * 50)
@example(["W"] * 50)
def test_patterns_agree_with_pyopenms(residues):
    peptide = "".join(residues)
    theirs = pyopenms.AASequence.fromString(peptide.replace("[UNIMOD", "(UniMod").replace("]", ")"))
    assert_like_openms(isotope_pattern(peptide), theirs.getFormula())


@pytest.mark.parametrize("element", ["Cl", "Br", "Se", "Fe", "Cu", "Hg", "B", "Si"])
def test_modifications_with_other_elements_agree_too(element):
    modification = next(
        entry for entry in unimod().by_accession.values() if entry.atoms.get(element, 0) > 0
    )
    added = "".join(f"{symbol}{count}" for symbol, count in modification.atoms.items())
    formula = pyopenms.AASequence.fromString("PEPTIDEMCK").getFormula()
    pattern = isotope_pattern(f"PEPTIDEMC[UNIMOD:{modification.accession}]K")
    assert_like_openms(pattern, formula + pyopenms.EmpiricalFormula(added))


def test_molybdenum_has_its_present_abundances():
    """IUPAC revised them in 2009, and OpenMS has the earlier ones."""
    molybdenum = [0.1453, 0, 0.0915, 0.1584, 0.1667, 0.096, 0.2439, 0, 0.0982]
    modification = next(entry for entry in unimod().by_accession.values() if "Mo" in entry.atoms)
    added = "".join(f"{name}{count}" for name, count in modification.atoms.items() if name != "Mo")
    rest = pyopenms.AASequence.fromString("PEPTIDEMCK").getFormula()
    rest += pyopenms.EmpiricalFormula(added)
    peaks = rest.getIsotopeDistribution(pyopenms.CoarseIsotopePatternGenerator(40)).getContainer()
    expected = np.convolve([peak.getIntensity() for peak in peaks], molybdenum)
    found = isotope_pattern(f"PEPTIDEMC[UNIMOD:{modification.accession}]K")["abundance"]
    assert found[:12].to_numpy() == pytest.approx(expected[:12], abs=0.001)


def test_an_unknown_residue_has_no_pattern():
    with pytest.raises(InputError, match=r"PEPXK: a residue"):
        isotope_pattern("PEPXK")


def test_a_partly_labelled_form_has_no_label_and_two_partners():
    heavy = "AK[UNIMOD:1][UNIMOD:259]K[UNIMOD:259][UNIMOD:34]R[UNIMOD:267]"
    light = "AK[UNIMOD:1]K[UNIMOD:34]R"
    given = [light, heavy, "AK[UNIMOD:259]R", "AK[UNIMOD:481]", "AAA"]
    labels = Labels(8, 10)
    forms = dict(labels.forms(pl.Series(given)).select("peptidoform", "label").iter_rows())
    assert [forms[form] for form in given] == ["light", "heavy", None, None, None]
    assert set(labels.partners(pl.Series(given)).rows()) == {
        *((light, heavy), (heavy, light)),
        *((given[2], "AKR"), (given[2], "AK[UNIMOD:259]R[UNIMOD:267]")),
    }


def test_a_label_is_parted_from_a_modification_that_it_was_merged_with():
    given = ["AK[UNIMOD:864]R", "AK[+50.0248]K[UNIMOD:259]", "AK[UNIMOD:121]R", "AK[+333.3000]"]
    assert Labels(8, 10).separated(pl.Series(given)).to_list() == [
        "AK[UNIMOD:121][UNIMOD:259]R",
        "AK[UNIMOD:1][UNIMOD:259]K[UNIMOD:259]",
        *given[2:],
    ]


@pytest.mark.parametrize(
    ("form", "merged"),
    [
        ("ASYT[UNIMOD:21]K", "AS[UNIMOD:21]YTK"),
        ("AYSY[UNIMOD:21]MM[UNIMOD:35]", "AY[UNIMOD:21]SYM[UNIMOD:35]M"),
        ("[UNIMOD:1]-MM[UNIMOD:35]K-[UNIMOD:2]", "[UNIMOD:1]-M[UNIMOD:35]MK-[UNIMOD:2]"),
        ("K[UNIMOD:259]K[UNIMOD:1][UNIMOD:259]", "K[UNIMOD:1][UNIMOD:259]K[UNIMOD:259]"),
    ],
)
def test_site_isomers_get_one_name(form, merged):
    table = pl.DataFrame({"peptidoform": [form]})
    assert table.select(merged_isomers(table["peptidoform"])).item() == merged
