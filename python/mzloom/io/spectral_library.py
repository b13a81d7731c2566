"""Spectral libraries in MSP or MGF."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mzloom._text import read_chunks
from mzloom.chemistry.adducts import formula_mass, parse_adduct
from mzloom.errors import InputError
from mzloom.io.tables import key

_NAME = ("name", "compound name", "compound", "metabolite", "title")
_FORMULA = ("formula", "molecular formula", "chemical formula")
_ADDUCT = ("adduct", "precursor type", "precursortype", "ion")
_PRECURSOR = ("precursormz", "precursor mz", "pepmass")
_FIELD = re.compile(r"([A-Za-z][^:=]*)[:=](.*)")
_NUMBER = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_PEAK = re.compile(rf"[\s(]*({_NUMBER})[\s:]+(-?{_NUMBER})(?:[\s)][^;]*)?(?:;|$)")


def read_spectral_library(path: Path, warn: Callable[[str], None]) -> list[dict[str, object]]:
    if not (rows := list(_spectra(path, warn))):
        raise InputError(f"{path}: it has no usable compound.")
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


@dataclass
class _Entry:
    line: int
    fields: dict[str, str] = field(default_factory=dict)
    peaks: list[tuple[str, str]] = field(default_factory=list)


def _entries(path: Path) -> Iterator[_Entry]:
    """An entry ends with END IONS, or in MSP with the first field after its peaks."""
    entry, is_open = _Entry(1), False
    lines = (
        line.strip() for chunk in read_chunks(path) for line in chunk.removesuffix("\n").split("\n")
    )
    for number, line in enumerate(lines, 1):
        word = line.upper()
        if not line or line[0] in "#;!/":
            continue
        if word in ("BEGIN IONS", "END IONS"):
            if word == "END IONS":
                yield entry
            elif is_open:
                raise InputError(f"{path}, line {entry.line}: this entry has no END IONS. Add it.")
            entry, is_open = _Entry(number), word == "BEGIN IONS"
        elif peaks := _PEAK.match(line) and _PEAK.findall(re.sub(r'"[^"]*"', "", line)):
            entry.peaks += peaks
        elif found := _FIELD.fullmatch(line):
            if not is_open and (entry.peaks or entry.fields.get("num peaks") == "0"):
                yield entry
                entry = _Entry(number)
            entry.fields.setdefault(
                key(found[1]).replace("numpeaks", "num peaks"), found[2].strip()
            )
        else:
            raise InputError(
                f'{path}, line {number}: "{line[:40]}" is neither a field nor a peak. Correct it.'
            )
    if is_open:
        raise InputError(
            f"{path}, line {entry.line}: the file ends within this entry. Copy it again."
        )
    if entry.peaks:
        yield entry


def _spectra(path: Path, warn: Callable[[str], None]) -> Iterator[dict[str, object]]:
    unusable = []
    for entry in _entries(path):
        fields = entry.fields
        if (stated := _number(fields.get("num peaks", ""))) is not None and stated != len(
            entry.peaks
        ):
            raise InputError(
                f"{path}, line {entry.line}: this entry has {len(entry.peaks)} peaks, and states "
                f"{stated:g}. Correct it, or copy the file again."
            )
        precursor = _number(next(iter(_first(fields, _PRECURSOR).split()), ""))
        if fields.get("mslevel") == "1":
            continue
        if not precursor or not entry.peaks:
            unusable.append(entry.line)
            continue
        ion, formula = parse_adduct(_first(fields, _ADDUCT)), _first(fields, _FORMULA)
        mode = _first(fields, ("ionmode", "ion mode"))[:1].lower()
        # GNPS writes a charge without its sign, so only a minus can be trusted.
        sign = (
            ion.charge if ion else {"p": 1, "n": -1}.get(mode, -("-" in fields.get("charge", "")))
        )
        mz, intensity = (
            [float(text.replace(",", ".")) for text in column]
            for column in zip(*entry.peaks, strict=True)
        )
        by_precursor = ion and (precursor * abs(ion.charge) - ion.added) / ion.molecules
        yield {
            "name": _first(fields, _NAME) or f"the entry in line {entry.line}",
            "formula": formula or None,
            "mass": formula_mass(formula.rstrip("+-")) or by_precursor,
            "adduct": ion and ion.name,
            "precursor_mz": precursor,
            "polarity": ("positive" if sign > 0 else "negative") if sign else None,
            "mz": mz,
            "intensity": intensity,
        }
    if unusable:
        warn(
            f"{path}: {len(unusable):,} entries have no precursor m/z or no peaks, and are left "
            f"out. The first is in line {unusable[0]}."
        )
