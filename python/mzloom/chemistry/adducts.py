"""Formulas of small molecules, and the ions that they form."""

import re
from dataclasses import dataclass
from functools import cache

from mzloom.chemistry.elements import nist_masses

ELECTRON = 0.00054858
"""In Da."""
MAX_FORMULA_LENGTH = 2000
"""In characters, with its brackets multiplied out."""
_CHARGES = {
    "H": 1,
    "Li": 1,
    "Na": 1,
    "K": 1,
    "NH4": 1,
    "Cl": -1,
    "Br": -1,
    "HCOO": -1,
    "CH3COO": -1,
    "OAc": -1,
}
_ALIASES = {
    "ACN": "CH3CN",
    "FA": "HCOOH",
    "HAc": "CH3COOH",
    "Hac": "CH3COOH",
    "AcOH": "CH3COOH",
    "OAc": "CH3COO",
    "MeOH": "CH3OH",
    "TFA": "CF3COOH",
}
_ADDUCT = re.compile(r"\[?(\d?)M((?:[+-]\d*[A-Z][A-Za-z0-9]*)*)\]?(\d?)([+-]{0,3})[.*]?")
_PART = re.compile(r"(?:\[(\d+)([A-Z][a-z]?)\]|([A-Z][a-z]?))(\d{0,4})")


@dataclass(frozen=True)
class Adduct:
    name: str
    molecules: int
    added: float
    """In Da, electrons included."""
    charge: int
    """With its sign."""


@cache
def formula_mass(formula: str) -> float | None:
    """Monoisotopic. None unless it is like C6H12O6, Ca(OH)2 or [13C]2C4H7D5O6."""
    nist_mass = nist_masses()
    text = formula.replace(" ", "")
    while found := re.search(r"\(([^()]*)\)(\d?\d?)", text):
        text = text.replace(found[0], found[1] * int(found[2] or 1), 1)
        if len(text) > MAX_FORMULA_LENGTH:
            return None
    if not text or _PART.sub("", text):
        return None
    total = 0.0
    for isotope, labelled, plain, count in _PART.findall(text):
        element, number = ("H", 2) if plain == "D" else (labelled or plain, int(isotope or 0))
        if number not in nist_mass.get(element, ()):
            return None
        total += nist_mass[element][number][0] * int(count or 1)
    return total


@cache
def parse_adduct(text: str) -> Adduct | None:
    """From the likes of [M+H]+, M-H, [2M+Na]+ or [M+H-H2O]1+. Without a sign, its parts give it."""
    if not (found := _ADDUCT.fullmatch(text.replace(" ", "").replace("\u2212", "-"))):
        return None
    added, implied = 0.0, 0
    for sign, count, part in re.findall(r"([+-])(\d*)([A-Za-z0-9]+)", found[2]):
        times = int(f"{sign}{count or 1}")
        if (mass := formula_mass(_ALIASES.get(part, part))) is None:
            return None
        added, implied = added + times * mass, implied + times * _CHARGES.get(part, 0)
    signs = found[4]
    charge = int(found[3] or len(signs)) * (1 if signs[0] == "+" else -1) if signs else implied
    if not charge or found[1] == "0":
        return None
    ending = f"{abs(charge) if abs(charge) > 1 else ''}{'+' if charge > 0 else '-'}"
    name = f"[{found[1]}M{found[2]}]{ending}"
    return Adduct(name, int(found[1] or 1), added - charge * ELECTRON, charge)
