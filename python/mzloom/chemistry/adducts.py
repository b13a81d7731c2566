"""Formulas of small molecules, and the ions that they form."""

import re
from functools import cache

from mzloom._frozen import frozen
from mzloom.chemistry.elements import nist_masses
from mzloom.chemistry.masses import CARBON_13

ELECTRON = 0.00054858
"""In Da."""
MAX_FORMULA_LENGTH = 2000
"""In characters, with its brackets multiplied out."""
_CHARGES = {
    **dict.fromkeys(("H", "Li", "Na", "K", "Cs", "Ag", "NH4"), 1),
    **dict.fromkeys(("Mg", "Ca"), 2),
    **dict.fromkeys(("Cl", "Br", "OH", "NO3", "e"), -1),
}
_ACIDS = {"HCOOH": "FA HFA CH2O2", "CH3COOH": "Ac HAc AcOH HOAc AA C2H4O2", "CF3COOH": "TFA"}
_ANIONS = {"HCOO": "formate Fo HCO2 CHO2", "CH3COO": "acetate OAc AcO CH3CO2 C2H3O2", "CF3COO": ""}
_NEUTRALS = {
    "CH3CN": "ACN MeCN",
    "CH3OH": "MeOH",
    "C2H5OH": "EtOH",
    "C3H7OH": "IsoProp IPA",
    "C2H6OS": "DMSO",
    "HCOONa": "NaFA",
    "CH3COONa": "NaAc NaOAc",
    "H2O": "H20",  # With a zero, as people type it.
}
_PARTS = {
    name.lower(): part
    for part, names in (dict.fromkeys(_CHARGES, "") | _ACIDS | _ANIONS | _NEUTRALS).items()
    for name in (part, *names.split())
} | {"h1": "H"}
"""What an adduct adds or loses, by its names in lower case."""
_ADDUCT = re.compile(
    r"[\[(]?(?P<molecules>\d?)(?P<base>M|Cat|An)(?P<parts>(?:[+-]\d*[A-Z][A-Z0-9]*)*)[\])]?"
    r"[.*•·]?(?P<charge>\d?[+-]|[+-]\d|\+{2,3}|-{2,3})?[.*•·]?",
    re.IGNORECASE,
)
_UNBRACKETED_CHARGE = re.compile(rf"(.*[+-]\d*(?:{'|'.join(_CHARGES)}))([2-9][+-])")
"""In M+2H2+, the last 2 is the charge."""
_PLAIN = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻\u2212\u2013", "01234567890123456789+---")
_ELEMENT = r"([A-Z][a-z]?)"
_PART = re.compile(rf"(?:\[(\d+){_ELEMENT}\]|{_ELEMENT})(\d{{0,4}})")
_LABELS = (
    (re.compile(rf"([⁰¹²³⁴⁵⁶⁷⁸⁹]+){_ELEMENT}"), r"[\1\2]"),
    (re.compile(rf"(?<!\S)(\d+){_ELEMENT}"), r"[\1\2]"),
    (re.compile(rf"\((\d+){_ELEMENT}\)"), r"[\1\2]"),
    (re.compile(rf"\[(\d+)\]{_ELEMENT}"), r"[\1\2]"),
    (re.compile(rf"\[(\d+){_ELEMENT}(\d+)\]"), r"[\1\2]\3"),
    (re.compile(rf"{_ELEMENT}\((\d+)\)"), r"[\2\1]"),
)
"""Other ways to write [13C]2: ¹³C2, 13C2 after a space, (13C)2, [13]C2, [13C2] and C(13)2."""
_ION_FORMULA = re.compile(r"\[(.*)\](\d?[+-]|[+-]\d)|(.*?)([+-]\d|\++|-+)")


@frozen
class Adduct:
    name: str
    molecules: int
    added: float
    """In Da, electrons included."""
    charge: int
    """With its sign."""


@cache
def formula_mass(formula: str, has_labels: bool = True) -> float | None:
    """Monoisotopic. None unless it is like C6H12O6, Ca(OH)2 or [13C]2C4H7D5O6. Unless it
    `has_labels`, its heavy atoms count as ordinary ones."""
    text = formula
    if not (text.isascii() and text.isalnum()):
        for pattern, label in _LABELS:
            text = pattern.sub(label, text)
        text = text.translate(_PLAIN).replace(" ", "")
    while found := re.search(r"\(([A-Z\[][^()]*)\)(\d?\d?)", text):
        text = text.replace(found[0], found[1] * int(found[2] or 1), 1)
        if len(text) > MAX_FORMULA_LENGTH:
            return None
    if not text or _PART.sub("", text):
        return None
    total, nist_mass = 0.0, nist_masses()
    for isotope, labelled, plain, count in _PART.findall(text):
        element, number = ("H", 2) if plain == "D" else (labelled or plain, int(isotope or 0))
        # Ac stands for acetyl, acetate or acetic acid, and never for actinium.
        if element == "Ac" or number not in nist_mass.get(element, ()):
            return None
        total += nist_mass[element][number if has_labels else 0][0] * int(count or 1)
    return total


@cache
def split_charge(formula: str) -> tuple[str, int]:
    """The atoms and the charge of C5H14NO+, [C5H14NO]+ or C6H5O7-3. A molecule's charge is 0."""
    if not (found := _ION_FORMULA.fullmatch(formula.strip())):
        return formula, 0
    return (found[1] or found[3] or "").strip(), _charge(found[2] or found[4])


def _charge(text: str) -> int:
    return int(text.strip("+-") or len(text)) * (-1 if "-" in text else 1)


@cache
def parse_adduct(text: str, sign: int = 0) -> Adduct | None:
    """From the likes of [M+H]+, M-H, [2M+Na]+, [M+FA-H]- or NIST's [Cat]+.

    If it states no charge, its parts give it, or else the `sign` of a known polarity does.
    """
    text = text.replace(" ", "").translate(_PLAIN)
    if found := _UNBRACKETED_CHARGE.fullmatch(text):
        text = f"{found[1]}]{found[2]}"
    if not (found := _ADDUCT.fullmatch(text)) or found["molecules"] == "0":
        return None
    added, carried, acids, anions = 0.0, 0, 0, 0
    for step, count, written in re.findall(r"([+-])(\d*)(\w+)", found["parts"]):
        times, part = int(f"{step}{count or 1}"), _PARTS.get(written.lower(), written)
        # The electrons are counted by the charge, and NIST's i is a step to the next isotope.
        if (mass := {"e": 0.0, "i": CARBON_13}.get(part, formula_mass(part))) is None:
            return None
        added, carried = added + times * mass, carried + times * _CHARGES.get(part, 0)
        acids += max(times, 0) if part in _ACIDS else 0
        anions += times if part in _ANIONS else 0
    if found["charge"]:
        charge = _charge(found["charge"])
    else:
        carried += {"cat": 1, "an": -1}.get(found["base"].lower(), 0)
        charge = carried if carried < 0 else (carried - anions or -acids or sign)
    if not charge:
        return None
    # Writers name an acid and its anion alike: [M+FA]-, [M+FA-H]- and [M+HCOO-H]- all are formate
    # adducts. The charge says which is meant.
    if charge < 0:
        protons = min(max(charge - carried + anions, -acids), max(anions, 0))
        added += protons * nist_masses()["H"][0][0]
    ending = f"{abs(charge) if abs(charge) > 1 else ''}{'+' if charge > 0 else '-'}"
    name = f"[{found['molecules']}M{found['parts']}]{ending}"
    return Adduct(name, int(found["molecules"] or 1), added - charge * ELECTRON, charge)
