"""NIST's masses and abundances of the elements' isotopes, from the copy that pyteomics ships."""

import importlib.util
import runpy
from functools import cache
from pathlib import Path

PYTEOMICS_FILE = "auxiliary/constants.py"
Isotopes = dict[int, tuple[float, float]]
"""The mass and the abundance by mass number. Number 0 is the monoisotopic one."""


@cache
def nist_masses() -> dict[str, Isotopes]:
    """By element. Only the table's own file is run, since importing pyteomics takes half a second
    and 90 MB."""
    package = importlib.util.find_spec("pyteomics")
    folders = (package and package.submodule_search_locations) or ()
    for path in (Path(folder, PYTEOMICS_FILE) for folder in folders):
        if path.is_file() and (table := runpy.run_path(str(path)).get("_nist_mass")):
            return dict(table)
    from pyteomics.mass import nist_mass

    return dict(nist_mass)
