"""NIST's masses and abundances of the elements' isotopes."""

from functools import cache

from molmass import ELEMENTS

Isotopes = dict[int, tuple[float, float]]
"""The mass and the abundance by mass number. Number 0 is the monoisotopic one."""
_TRACERS: dict[str, Isotopes] = {"H": {3: (3.0160492777, 0)}, "C": {14: (14.003241989, 0)}}
"""The radioactive labels of drug studies. molmass has only the isotopes that occur naturally."""


@cache
def nist_masses() -> dict[str, Isotopes]:
    """By element."""
    table = {}
    for element in ELEMENTS:
        natural = {number: (one.mass, one.abundance) for number, one in element.isotopes.items()}
        most_abundant = max(natural.values(), key=lambda isotope: isotope[1])
        table[element.symbol] = {0: most_abundant, **natural, **_TRACERS.get(element.symbol, {})}
    return table
