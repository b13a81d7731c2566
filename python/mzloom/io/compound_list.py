"""The user's lists of compounds."""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from mzloom.chemistry.adducts import formula_mass, parse_adduct
from mzloom.errors import InputError
from mzloom.io.tables import key, read_rows

MAX_MASS_DIFFERENCE_DA = 0.02
"""Between a formula's mass and a stated one: above rounding, and below an average mass's excess."""
_NAME = ("name", "compound name", "compound", "metabolite", "title")
_FORMULA = ("formula", "molecular formula", "chemical formula")
_MASS = ("mass", "neutral mass", "monoisotopic mass", "exact mass", "exactmass")
_ADDUCT = ("adduct", "precursor type", "precursortype", "ion")
_SECONDS = ("rt", "time", "retention time", "rt seconds", "rt (s)")
_MINUTES = ("rt minutes", "rt min", "rt (min)", "retention time (min)")
_EXPECTED = "a column named name, and one named formula or mass; MSP and MGF files are read too"
_NUMBER = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d+)?"


def read_compound_list(path: Path) -> list[dict[str, object]]:
    """The rows of a library: `name`, `formula`, the neutral `mass`, `adduct` and `rt`."""
    if not (rows := list(_listed(path))):
        raise InputError(f"{path}: it has no usable compound. It needs {_EXPECTED}.")
    return rows


def _first(cells: dict[str, str], names: tuple[str, ...]) -> str:
    texts = (cells.get(name, "") for name in names)
    return next(
        (text for text in texts if text.lower() not in ("", "na", "n/a", "null", "nan")), ""
    )


def _number(text: str) -> float | None:
    is_number = re.fullmatch(_NUMBER, text) and math.isfinite(
        number := float(text.replace(",", "."))
    )
    return number if is_number else None


def _listed(path: Path) -> Iterator[dict[str, object]]:
    def is_header(keys: Collection[str]) -> bool:
        return all(any(name in keys for name in names) for names in (_NAME, _FORMULA + _MASS))

    (_, header), *rows = read_rows(path, is_header, _EXPECTED)
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: the row has more cells than the header. Put a name that "
                "has a comma in quotes."
            )
        yield _compound(f"{path}, line {line}", dict(zip(map(key, header), cells, strict=False)))


def _compound(place: str, cells: dict[str, str]) -> dict[str, object]:
    def number(names: tuple[str, ...], what: str) -> float | None:
        if (text := _first(cells, names)) and _number(text) is None:
            raise InputError(f'{place}: the {what} "{text}" is no positive number. Correct it.')
        return _number(text)

    name, formula, adduct = (_first(cells, names) for names in (_NAME, _FORMULA, _ADDUCT))
    stated = number(_MASS, "mass")
    # A formula with a sign is an ion already, as that of choline is.
    bare = formula.rstrip("+-").strip()
    adduct = adduct or (f"[M]{formula[len(bare) :].strip()}" if bare != formula else "")
    mass = formula_mass(bare) if formula else stated
    if not name or not (formula or stated):
        raise InputError(f"{place}: a compound needs a name, and a formula or a mass. Add them.")
    if not mass:
        raise InputError(
            f'{place}: the formula "{formula}" is not understood. Write it like C6H12O6.'
        )
    if stated and abs(stated - mass) > MAX_MASS_DIFFERENCE_DA:
        raise InputError(
            f"{place}: {formula} has a monoisotopic mass of {mass:.4f}, not {stated:g}. "
            "Correct one of them, or leave the mass out."
        )
    ion = parse_adduct(adduct) if adduct else None
    if adduct and not ion:
        raise InputError(f'{place}: the adduct "{adduct}" is not understood. Write it like [M+H]+.')
    seconds, minutes = number(_SECONDS, "time"), number(_MINUTES, "time")
    rt = seconds if minutes is None else 60 * minutes
    return {
        "name": name,
        "formula": formula or None,
        "mass": mass,
        "adduct": ion and ion.name,
        "rt": rt,
    }
