"""The table of isotopes, against the copy of NIST's that pyteomics has."""

import subprocess
import sys

import pytest
from mzloom.chemistry.adducts import formula_mass
from mzloom.chemistry.elements import nist_masses
from pyteomics.mass import calculate_mass, nist_mass


@pytest.mark.parametrize("element", [*"HBCNOFPSKI", "Na", "Si", "Cl", "Fe", "Cu", "Se", "Br", "Hg"])
def test_masses_and_abundances_are_nists(element):
    found, expected = nist_masses()[element], nist_mass[element]
    assert found[0][0] == pytest.approx(expected[0][0], abs=2e-6)
    for number, (mass, abundance) in expected.items():
        if number and abundance:
            assert found[number] == (pytest.approx(mass, abs=2e-6), abundance)


def test_radioactive_labels_have_masses():
    expected = calculate_mass(formula="C[14]1C5H[3]2H10O6")
    assert formula_mass("[14C]C5[3H]2H10O6") == pytest.approx(expected, abs=1e-7)


def test_the_mass_of_a_formula_does_not_import_pyteomics():
    program = (
        "import sys; from mzloom.chemistry.adducts import formula_mass; "
        "print(round(formula_mass('C6H12O6'), 4), 'pyteomics' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["180.0634", "False"]
