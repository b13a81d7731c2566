"""The table of isotopes, which is read without importing pyteomics."""

import subprocess
import sys

import pytest
from mzloom.chemistry import elements
from pyteomics.mass import nist_mass


@pytest.mark.parametrize("file", [elements.PYTEOMICS_FILE, "moved.py"])
def test_the_table_is_that_of_pyteomics_wherever_its_file_lies(file, monkeypatch):
    monkeypatch.setattr(elements, "PYTEOMICS_FILE", file)
    table = elements.nist_masses.__wrapped__()
    assert {"H", "C", "Cl", "Se"} < table.keys()
    assert all(isotopes == nist_mass[element] for element, isotopes in table.items())


def test_the_mass_of_a_formula_does_not_import_pyteomics():
    program = (
        "import sys; from mzloom.chemistry.adducts import formula_mass; "
        "print(round(formula_mass('C6H12O6'), 4), 'pyteomics' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["180.0634", "False"]
