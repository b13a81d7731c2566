"""The isotope impurities of a lot of isobaric reagents, from its data sheet."""

import re
from pathlib import Path

import numpy as np

from mzloom.chemistry.masses import CARBON_13
from mzloom.chemistry.reporters import NITROGEN_15, Kit, parse_label, reporters_of
from mzloom.errors import InputError, listing
from mzloom.io.numbers import MISSING
from mzloom.io.tables import Layout, layouts
from mzloom.io.typed import read_sheet

SAME_REPORTER = 0.002
"""In Th: under the distance of N from C."""
MIN_IMPURITY, MAX_IMPURITY = 0.5, 30
"""In percent. Natural carbon alone gives more than the first, and no neighbour has the second."""
_ATOM = re.compile(r"([+-]?)(?:(\d)[x*]?)??(13c|15n)")
_MAIN = re.compile(r"0|m\+?|mono(isotopic)?(peak)?|main(peak)?|reporter(ion)?(peak)?%")
_CELL = re.compile(r"(\d+(?:[.,]\d*)?|[.,]\d+) *%? *(?:\((.*)\))?")
_EXPECTED = (
    "a row for each channel, and columns such as -2, -1, +1 and +2, or -13C and +15N, with the "
    "percentages of the lot's data sheet"
)


def _shift(header: str) -> float | None:
    """The mass by which a column's impurity differs from its reagent. A bare step is carbon."""
    text = re.sub(r"\s", "", header.lower()).replace("\u2212", "-").replace("\u2013", "-")
    if _MAIN.fullmatch(text):
        return 0.0
    if step := re.fullmatch(r"(?:%of)?m?([+-]?[12])(?:[.,]0+)?(?:da|\(?%\)?)?", text):
        return int(step[1]) * CARBON_13
    atoms = _ATOM.findall(text)
    if not atoms or _ATOM.sub("", text).strip("(%)"):
        return None
    masses = {"13c": CARBON_13, "15n": NITROGEN_15}
    return sum(int(f"{sign}{count or 1}") * masses[atom] for sign, count, atom in atoms)


def _find_header(text: str) -> Layout | None:
    return next((it for it in layouts(text) if sum(map(bool, map(_shift, it.headers))) > 1), None)


def read_impurities(path: Path, kit: Kit) -> list[list[float]]:
    """The share of each reagent, by column, that is measured in each channel, by row."""
    (_, header), *rows = read_sheet(path, _find_header, _EXPECTED).rows
    shifts = {at: shift for at, name in enumerate(header) if (shift := _shift(name)) is not None}
    for at, name in enumerate(header):
        numbers = [_CELL.fullmatch(cells[at]) for _, cells in rows if at < len(cells)]
        is_small = any(it and float(it[1].replace(",", ".")) <= MAX_IMPURITY for it in numbers)
        if at not in shifts and is_small and (not name or re.search(r"\d", name)):
            raise InputError(
                f'{path}: the header "{name}" of column {at + 1} names no isotope. The file needs '
                f"{_EXPECTED}."
            )
    channels, places = [*kit.channels], reporters_of(kit.tags[0])
    matrix, seen = np.zeros((len(channels),) * 2), set[str]()
    for line, cells in rows:
        others = (cell for at, cell in enumerate(cells) if at not in shifts)
        reagent = next(filter(None, map(parse_label, others)), None)
        if reagent not in channels:
            continue
        if reagent in seen:
            raise InputError(f"{path}, line {line}: {reagent} has a second row. Keep one lot.")
        seen.add(reagent)
        main, total, column = None, 0.0, matrix[:, channels.index(reagent)]
        for at, shift in shifts.items():
            percent, named = _percent(cells[at] if at < len(cells) else "", f"{path}, line {line}")
            if not shift:
                main = percent or None
                continue
            if percent > MAX_IMPURITY:
                raise InputError(
                    f'{path}, line {line}: {percent:g}% in the column "{header[at]}" is too much '
                    "for an impurity. Check that the columns are not shifted."
                )
            total += percent
            reach = SAME_REPORTER if kit.has_pairs else 0.5
            near = [it for it in channels if abs(places[it] - places[reagent] - shift) < reach]
            for target in [named] if named in channels else near[:1]:
                column[channels.index(target)] += percent
        main = main or 100 - total
        column[channels.index(reagent)] += main
        column /= main + total
    if missing := [kit.channels[channel] for channel in channels if channel not in seen]:
        raise InputError(
            f"{path}: it has no row for {listing(missing)} of the {kit.name}. Add the rows, with "
            "zeros for a reagent that was not used."
        )
    if 0 < (1 - matrix.diagonal()).max() < MIN_IMPURITY / 100:
        raise InputError(
            f"{path}: no reagent has even {MIN_IMPURITY:g}% of impurities, so the numbers seem to "
            "be fractions. Write them in percent, such as 7.4."
        )
    shares: list[list[float]] = matrix.tolist()
    return shares


def _percent(cell: str, place: str) -> tuple[float, str | None]:
    """With the channel that the cell names, as in 7.4% (127C)."""
    if cell.lower() in (*MISSING, "-"):
        return 0.0, None
    if not (found := _CELL.fullmatch(cell)):
        raise InputError(f'{place}: "{cell}" is no percentage. Write a number such as 7.4.')
    return float(found[1].replace(",", ".")), parse_label(found[2] or "")
