"""Isotope patterns from each peptidoform's own formula."""

from functools import cache
from typing import Any

import numpy as np
import polars as pl

from mzloom import _core
from mzloom._native import columns
from mzloom.chemistry.elements import nist_masses
from mzloom.chemistry.masses import ELEMENTS, PROTON, compositions
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError

FORMULA = (*ELEMENTS, "rare")
"""The columns of `compositions` that decide a pattern."""
BASE_PEAKS = 12
"""Isotope peaks computed for the shortest peptide, meant to reach past `MIN_ABUNDANCE`."""
RESIDUES_PER_PEAK = 4
"""The residues for which one more peak is computed, since a pattern widens with the mass."""
MIN_ABUNDANCE = 1e-7
"""The share of all molecules below which a peak is too faint to be worth listing."""


def formula_columns(table: pl.DataFrame) -> dict[str, Any]:
    """A table with the columns of `FORMULA`, as the core takes it."""
    if table["rare"].null_count() == len(table):
        return {**columns(table), "rare": np.zeros(len(table), np.uint32), "rare_atoms": []}
    rare = table["rare"].fill_null("")
    sets = rare.unique().sort()
    numbered = table.with_columns(rare=rare.cast(pl.Enum(sets)).to_physical().cast(pl.UInt32))
    atoms = [[_isotopes(symbol) for symbol in symbols.split()] for symbols in sets]
    return {**columns(numbered), "rare_atoms": atoms}


@cache
def _isotopes(symbol: str) -> list[tuple[float, float]]:
    nist_mass = nist_masses()
    known = nist_mass[symbol]
    return [(mass - known[0][0], share) for key, (mass, share) in known.items() if key and share]


def isotope_patterns(peptidoforms: pl.Series, count: int) -> pl.DataFrame:
    """The `count` highest peaks of each: peptidoform, isotope, mass and abundance."""
    formulas = compositions(peptidoforms).drop_nulls("mass")
    peaks = pl.DataFrame(_core.isotope_patterns(formula_columns(formulas), count))
    return peaks.hstack(formulas[peaks["row"]]).select(
        "peptidoform",
        pl.col("shift").round().cast(pl.Int32).alias("isotope"),
        pl.col("mass") + pl.col("shift"),
        "abundance",
    )


def isotope_pattern(peptide: str, charge: int | None = None) -> pl.DataFrame:
    """A peptide's isotope peaks: isotope (0 is monoisotopic), mass, abundance, and mz if charged.

    Any notation that search results may have is read. Abundances are shares of all molecules.
    """
    _, form, fault = to_proforma(pl.Series([peptide])).row(0)
    count = BASE_PEAKS + len(peptide) // RESIDUES_PER_PEAK
    pattern = isotope_patterns(pl.Series([form], dtype=pl.String), count)
    if pattern.is_empty():
        raise InputError(
            f"{peptide}: {fault or 'a residue has no definite mass'}. "
            "Check its sequence and modifications."
        )
    pattern = pattern.filter(pl.col("abundance") > MIN_ABUNDANCE).sort("mass").drop("peptidoform")
    if not charge:
        return pattern
    return pattern.with_columns(mz=(pl.col("mass") + charge * PROTON) / abs(charge))
