"""The user's lists of compounds."""

import re
from collections.abc import Callable
from pathlib import Path

from mzloom._frozen import frozen
from mzloom.chemistry.adducts import Adduct, formula_mass, parse_adduct, split_charge
from mzloom.errors import InputError, listing
from mzloom.io.headers import TIMES, Names
from mzloom.io.tables import FALSE, TRUE, Layout
from mzloom.io.typed import TypedTable, find_typed_header, read_sheet

MAX_MASS_DIFFERENCE_DA = 0.02
"""Between a formula's mass and a stated one: above rounding, and below an average mass's excess."""
MAX_MASS_DA = 20_000
"""No small molecule is heavier, so such a mass has lost its decimal mark."""
MAX_SKIPPED_SHARE = 0.5
"""Of the rows. If more are unusable, the fault is in a column and not in a few cells."""
_DA = "(da|u|amu|g mol)?"
_NAMES = Names(
    name=(
        "name",
        "(compound|metabolite|molecule|analyte|substance|standard|lipid|chemical|common) name",
        "compound",
        "metabolite|molecule|analyte|substance",
        "standard|lipid",
        "title",
    ),
    formula=("formula", "(molecular|molecule|chemical|empirical|sum|neutral|mol|chem) formula|mf"),
    mass=(
        f"(neutral)? mono (isotopic)? (neutral|molecular)? (mass|weight|mw) {_DA}",
        f"(neutral)? (exact|accurate) (neutral)? mass {_DA}",
        f"neutral mass {_DA}",
        f"mass {_DA}",
    ),
    mz=(
        "(theo|theoretical|exact|calc|calculated) mz",
        "(mass)? mz",
        "(precursor|expected|target) mz",
    ),
    adduct=(
        "(precursor)? adduct (type|ion)?",
        "precursor type",
        "ion(i[sz]ation)? form|ion type",
        "ion",
    ),
    charge=("(precursor)? charge (state)?", "z"),
    polarity=("polarity", "(ion|ioni[sz]ation|esi) mode", "mode"),
    rt=TIMES,
    standard=("(is)? internal (standard|std)|istd|is",),
    kind=("(compound|analyte)? (role|type)",),
)
_MARKED = re.compile(r"(?i)internal[ _-]?(standard|std)|istd|is")
_EXPECTED = (
    "a column named name, and one named formula or mass, or two named m/z and adduct; MSP and MGF "
    "files are read too"
)
_OTHER_IONS = ("[M+H]+", "[M-H]-", "[M+2H]2+", "[M-2H]2-", "[M+Na]+", "[M+NH4]+", "[M+K]+")
"""Tried for an m/z that the stated adduct does not give."""
_ODD_VALENCE = re.compile(r"(?:Cl|Br|Na|Li|As|Al|Co|[HDNPFIKB])(?![a-z])\]?(\d*)")


@frozen
class _Listed:
    name: str
    formula: str
    mass: float | None
    mz: float | None
    adduct: str
    charge: int | None
    polarity: str
    rt: float | None
    standard: str
    """The name of its internal standard, or a word that says whether it is one."""


class _UnusableError(Exception):
    """Says why, in words that fit other rows too, and then what this row has."""


def read_compound_list(
    path: Path,
    warn: Callable[[str], None] = lambda message: None,
    inform: Callable[[str], None] = lambda sentence: None,
) -> list[dict[str, object]]:
    """The rows of a library: `name`, `formula`, the neutral `mass`, `adduct`, `rt` and the two
    columns on internal standards. `inform` is told how the file was understood, a sentence
    at a time."""
    table = TypedTable(read_sheet(path, find_compound_header, _EXPECTED), _NAMES)
    if not table.lines:
        raise InputError(f"{path}: it has no usable compound. It needs {_EXPECTED}.")
    cells = (
        *map(table.text, ("name", "formula")),
        *map(table.numbers, ("mass", "mz")),
        table.text("adduct"),
        map(_charge, table.text("charge")),
        table.text("polarity"),
        table.seconds(),
        _standards(table),
    )
    rows, skipped = [], dict[str, list[tuple[int, object]]]()
    for line, values in zip(table.lines, zip(*cells, strict=True), strict=True):
        try:
            rows += _entries(_Listed(*values))
        except _UnusableError as fault:
            skipped.setdefault(fault.args[0], []).append((line, fault.args[1]))
    for why, places in sorted(skipped.items(), key=lambda item: -len(item[1])):
        share = f"{len(places):,} of {len(table.lines):,} rows"
        if sum(map(len, skipped.values())) > MAX_SKIPPED_SHARE * len(table.lines):
            line, has = places[0]
            raise InputError(f"{path}, line {line}: {why} ({has}). Correct that in {share}.")
        lines = (f"line {line} ({has})" for line, has in places)
        warn(f"{path}: skipped {share}, as {why}: {listing(lines, 3)}.")
    for sentence in table.description():
        inform(sentence)
    return rows


def find_compound_header(text: str) -> Layout | None:
    def is_enough(meanings: set[str]) -> bool:
        has_mass = meanings & {"formula", "mass"} or meanings >= {"mz", "adduct"}
        return "name" in meanings and bool(has_mass)

    return find_typed_header(text, _NAMES, is_enough)


def _standards(table: TypedTable) -> list[str]:
    """A column of kinds is used only if it marks an internal standard."""
    cells = table.text("standard")
    for at in table.candidates.get("kind", ()):
        if any(marks := [bool(_MARKED.fullmatch(cell)) for cell in table.columns[at]]):
            table.used[at] = "the mark of internal standards"
            cells = [
                "is" if is_marked else cell for cell, is_marked in zip(cells, marks, strict=True)
            ]
    table.used |= {
        at: "internal standard" for at, meaning in table.used.items() if meaning == "standard"
    }
    return cells


def _charge(text: str) -> int | None:
    """From 1, +1, 1+ or 2-. A list of several charges is none."""
    found = re.fullmatch(r"([+-]?)(\d)(?:[.,]0+)?([+-]?)", text.replace("\u2212", "-"))
    return int((found[1] or found[3]) + found[2]) if found else None


def _entries(listed: _Listed) -> list[dict[str, object]]:
    if not listed.name:
        raise _UnusableError("the name is missing", listed.formula or listed.mass or listed.mz)
    formula, charge = split_charge(listed.formula)
    formula = formula if formula_mass(formula) else ""
    ions = _stated_ions(listed, formula, charge)
    mass = _mass(listed, formula, ions)
    if listed.mz and ions:
        ions = [_ion_at(listed, mass, formula, ions)]
    word = listed.standard.lower()
    is_standard = word in (*TRUE, listed.name.lower()) or bool(_MARKED.fullmatch(word))
    entry = {
        "is_internal_standard": is_standard,
        "internal_standard": None
        if is_standard or word in (*FALSE, "", "-", "none")
        else listed.standard,
        "name": listed.name,
        "formula": listed.formula if formula else None,
        "mass": mass,
        "rt": listed.rt,
    }
    return [{**entry, "adduct": ion.name} for ion in ions] or [{**entry, "adduct": None}]


def _is_ion(formula: str) -> bool:
    """No neutral molecule has such a formula, as that of choline, unless it is a radical."""
    atoms = re.sub(r"\(\d+\)", "", formula.translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")))
    return "(" not in atoms and sum(int(n or 1) for n in _ODD_VALENCE.findall(atoms)) % 2 == 1


def _stated_ions(listed: _Listed, formula: str, charge: int) -> list[Adduct]:
    """Empty if any usual ion may be tried. `charge` is the one that the formula states."""
    if charge:
        signs = "+" if charge > 0 else "-"
    elif re.match(r"(?i)neg|-", listed.polarity) or (listed.charge or 0) < 0:
        signs = "-"
    else:
        signs = "+" if re.match(r"(?i)pos|\+", listed.polarity) or listed.charge else "+-"
    if listed.adduct:
        signed = (parse_adduct(listed.adduct + each) for each in signs)
        ions = [ion] if (ion := parse_adduct(listed.adduct)) else list(filter(None, signed))
        if not ions:
            raise _UnusableError("the adduct is not understood", listed.adduct)
        return ions
    texts = [f"{abs(charge or 1)}{sign}" for sign in signs] if charge or _is_ion(formula) else []
    return list(filter(None, (parse_adduct(f"[M]{text}") for text in texts)))


def _mass(listed: _Listed, formula: str, ions: list[Adduct]) -> float:
    """Zero stands for a mass that is not stated, as in the lists of OpenMS."""
    mass = formula_mass(formula) if formula else listed.mass
    if not mass and listed.mz and len(ions) == 1:
        mass = (listed.mz * abs(ions[0].charge) - ions[0].added) / ions[0].molecules
    if not mass and listed.formula:
        raise _UnusableError("the formula is not like C6H12O6", listed.formula)
    if not mass:
        raise _UnusableError("there is no formula and no mass", listed.name)
    if not 0 < mass < MAX_MASS_DA:
        raise _UnusableError("the mass is that of no small molecule", f"{mass:g}")
    if listed.mass and abs(listed.mass - mass) > MAX_MASS_DIFFERENCE_DA:
        has = f"{formula} has a monoisotopic mass of {mass:.4f}, not {listed.mass:g}"
        raise _UnusableError("the formula and the mass disagree", has)
    return mass


def _ion_at(listed: _Listed, mass: float, formula: str, stated: list[Adduct]) -> Adduct:
    """The ion that has the listed m/z. Lists often give an ion's formula beside its adduct."""
    mz = listed.mz or 0
    last_digit = 10.0 ** -len(f"{mz:.4f}".rstrip("0").partition(".")[2])
    others = map(parse_adduct, ("[M]+", "[M]-") if _is_ion(formula) else _OTHER_IONS)
    signs = {ion.name[-1] for ion in stated}
    # The adduct may imply another charge than the column does, as [M-2H] of a cation does.
    charged = parse_adduct(f"{listed.adduct}{abs(listed.charge or 1)}{min(signs)}")
    for ion in (*stated, *(ion for ion in (charged, *others) if ion and ion.name[-1] in signs)):
        expected = (ion.molecules * mass + ion.added) / abs(ion.charge)
        if abs(expected - mz) <= max(MAX_MASS_DIFFERENCE_DA, last_digit):
            return ion
    has = f"{formula or mass} as {stated[0].name} is not at {mz:g}"
    raise _UnusableError("the m/z disagrees with the formula and adduct", has)
