"""Masses and elemental compositions of peptidoforms."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom.chemistry.unimod import Modification, unimod

PROTON = 1.0072764666
"""In Da."""
ELEMENTS = {"carbon": "C", "hydrogen": "H", "nitrogen": "N", "oxygen": "O", "sulfur": "S"}
_ELEMENT_MASSES = (12.0, 1.00782503207, 14.0030740048, 15.9949146196, 31.972071)
ISOTOPE_STEP = 1.003
"""The usual distance between a peptide's isotope peaks, in Da."""
CARBON_13 = 1.0033548
"""The mass of carbon-13 above that of carbon-12, in Da."""
_SELENIUM = 79.9165213
_AVERAGINE_PER_DALTON = (0.04447, 0.06986, 0.01223, 0.0133, 0.0)
"""Atoms of `ELEMENTS` assumed for each Da of a modification that is known only by its mass."""
_FORMULAS = {
    "A": (3, 5, 1, 1, 0), "C": (3, 5, 1, 1, 1), "D": (4, 5, 1, 3, 0), "E": (5, 7, 1, 3, 0),
    "F": (9, 9, 1, 1, 0), "G": (2, 3, 1, 1, 0), "H": (6, 7, 3, 1, 0), "I": (6, 11, 1, 1, 0),
    "J": (6, 11, 1, 1, 0), "K": (6, 12, 2, 1, 0), "L": (6, 11, 1, 1, 0), "M": (5, 9, 1, 1, 1),
    "N": (4, 6, 2, 2, 0), "O": (12, 19, 3, 2, 0), "P": (5, 7, 1, 1, 0), "Q": (5, 8, 2, 2, 0),
    "R": (6, 12, 4, 1, 0), "S": (3, 5, 1, 2, 0), "T": (4, 7, 1, 2, 0), "U": (3, 5, 1, 1, 0),
    "V": (5, 9, 1, 1, 0), "W": (11, 10, 2, 1, 0), "Y": (9, 9, 1, 2, 0),
}  # fmt: skip
_RARE = {
    "Ag",
    "B",
    "Br",
    "Ca",
    "Cl",
    "Cu",
    "Fe",
    "Hg",
    "K",
    "Li",
    "Mg",
    "Mo",
    "Ni",
    "Se",
    "Si",
    "Zn",
}
"""Other elements in Unimod that have several natural isotopes, and so change a pattern."""
TAG = r"\[[^\]]*\]"
"""A regular expression for one modification in a peptidoform, such as [UNIMOD:35] or [+1.5000]."""


def _with_mass(atoms: tuple[int, ...], extra: float = 0) -> tuple[float, ...]:
    return (extra + sum(n * mass for n, mass in zip(atoms, _ELEMENT_MASSES, strict=True)), *atoms)


RESIDUES = {
    residue: _with_mass(atoms, _SELENIUM * (residue == "U")) for residue, atoms in _FORMULAS.items()
}
"""Each residue's mass, then its atoms in the order of `ELEMENTS`."""
_WATER = _with_mass((0, 2, 0, 1, 0))


def sequence(peptidoform: pl.Expr) -> pl.Expr:
    return peptidoform.str.replace_all(f"{TAG}|-", "")


def parts(peptidoform: pl.Expr) -> pl.Expr:
    """A list of the N-terminus, each residue and the C-terminus, with their tags.

    A terminus has its hyphen even without a tag.
    """
    ends = peptidoform.str.replace("^([A-Z])", "-$1") + "-"
    return ends.str.extract_all(f"^(?:{TAG})*-|[A-Z](?:{TAG})*|-(?:{TAG})+|-").list.head(
        sequence(peptidoform).str.len_bytes() + 2
    )


def mz(mass: pl.Expr) -> pl.Expr:
    """The m/z of a neutral mass, using the columns charge and polarity."""
    proton = pl.when(pl.col("polarity") == "negative").then(-PROTON).otherwise(PROTON)
    return mass / pl.col("charge") + proton


def with_compositions(table: pl.DataFrame) -> pl.DataFrame:
    """Adds each peptidoform's monoisotopic mass, its atoms, and its `rare` ones.

    The mass is null if a residue is ambiguous, as X is.
    """
    lines, known = _as_lines(table["peptidoform"])
    totals = pl.DataFrame(_core.compositions(lines, known, _WATER), nan_to_null=True)
    form = pl.col("peptidoform")
    rare = [
        pl.lit(atoms)
        .repeat_by(
            (form if part[0] == "[" else sequence(form)).str.count_matches(part, literal=True)
        )
        .list.join("")
        for part in known
        if (atoms := _rare_atoms(part)) and re.search(f"{re.escape(part)}(?!NIMOD:)", lines)
    ]
    listed = pl.concat_str(rare).replace("", None) if rare else pl.lit(None, pl.String)
    return table.with_columns_seq(*totals, rare=listed)


def compositions(peptidoforms: pl.Series) -> pl.DataFrame:
    """`with_compositions`, for each distinct peptidoform."""
    return with_compositions(peptidoforms.drop_nulls().unique().sort().to_frame("peptidoform"))


def residue_masses(peptidoforms: pl.Series) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
    """The masses of all their residues, and where each peptidoform's end. The end residues carry
    the termini's tags."""
    found = _core.residue_masses(*_as_lines(peptidoforms))
    return found["residues"], found["ends"]


def _as_lines(peptidoforms: pl.Series) -> tuple[str, dict[str, tuple[float, ...]]]:
    """As the core takes them, with the compositions of their parts."""
    lines = peptidoforms.fill_null("").str.join("\n").item() + "\n" if len(peptidoforms) else ""
    return lines, RESIDUES | {tag: _tag_composition(tag) for tag in _core.tags(lines)}


def tags_mass(text: str) -> float:
    """The summed mass of the modifications in a peptidoform, or in a part of one."""
    return sum(_tag_composition(tag)[0] for tag in re.findall(TAG, text))


def _rare_atoms(part: str) -> str:
    """A residue's or tag's atoms of the elements in `_RARE`, each followed by a space."""
    if not part.startswith("[UNIMOD:"):
        return "Se " if part == "U" else ""
    atoms = _unimod_entry(part).atoms
    return "".join(f"{symbol} " * count for symbol, count in atoms.items() if symbol in _RARE)


def parse_tag(tag: str) -> Modification | float:
    """The Unimod entry that a tag names, or else its mass shift in Da."""
    return _unimod_entry(tag) if tag.startswith("[UNIMOD:") else float(tag[1:-1])


def _unimod_entry(tag: str) -> Modification:
    return unimod().by_accession[int(tag.removeprefix("[UNIMOD:").removesuffix("]"))]


def _tag_composition(tag: str) -> tuple[float, ...]:
    """A tag's mass, then its atoms in the order of `ELEMENTS`."""
    if isinstance(found := parse_tag(tag), Modification):
        return (found.mass, *(found.atoms.get(symbol, 0) for symbol in ELEMENTS.values()))
    return (found, *(found * atoms for atoms in _AVERAGINE_PER_DALTON))
