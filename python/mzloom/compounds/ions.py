"""The adducts, multimers and in-source losses that one compound may show."""

from functools import cache

import polars as pl

from mzloom.chemistry.adducts import parse_adduct

MAX_CHARGE = 4
"""Ions with more are seldom small molecules."""
_MULTIPLY_CHARGED = {
    f"[M{sign}{charge}H]{charge}{sign}": 1 / charge
    for charge in range(2, MAX_CHARGE + 1)
    for sign in "+-"
}
USUAL_IONS = ("[M+H]+", "[M+Na]+", "[M+NH4]+", "[M-H]-", "[M+Cl]-", "[M+HCOO]-", *_MULTIPLY_CHARGED)
"""What an ion by itself is tried as, against a compound that is listed without an adduct."""
SAME_MASS_DA = 0.5
"""Readings of one compound differ by whole daltons, and two names of one mass by far less."""
_INTACT = {
    "[M+H]+": 1.0, "[M+Na]+": 0.8, "[M+NH4]+": 0.6, "[M+K]+": 0.6,
    "[M-H]-": 1.0, "[M+Cl]-": 0.6, "[M+HCOO]-": 0.6, "[M+CH3COO]-": 0.4,
    **_MULTIPLY_CHARGED,
}  # fmt: skip
_DERIVED = {
    "[M+H-H2O]+": 0.6, "[M+H-NH3]+": 0.5, "[M+H-HCOOH]+": 0.35, "[M+H-2H2O]+": 0.3,
    "[M+H-CO2]+": 0.2, "[M+2Na-H]+": 0.3, "[M+H+CH3CN]+": 0.3, "[M+H+Na]2+": 0.3,
    # These mirror the losses above, as an ammonium adduct and a loss of ammonia look alike.
    "[M+H-NH3-H2O]+": 0.6, "[M+H-NH3-HCOOH]+": 0.35, "[M+H-NH3-2H2O]+": 0.3, "[M+H-NH3-CO2]+": 0.2,
    "[2M+H]+": 0.5, "[2M+Na]+": 0.45, "[2M+NH4]+": 0.25, "[2M+K]+": 0.2, "[3M+H]+": 0.15,
    "[M-H-H2O]-": 0.5, "[M-H-CO2]-": 0.5, "[M-H-NH3]-": 0.2, "[M+Na-2H]-": 0.4,
    "[2M-H]-": 0.5, "[2M+Na-2H]-": 0.3, "[3M-H]-": 0.15,
}  # fmt: skip
"""Each with a weight for how often electrospray gives it. A compound needs an intact one."""


def adduct_table(names: list[str]) -> pl.DataFrame:
    """Columns ion, molecules, added, charge and polarity."""
    adducts = [adduct for name in names if (adduct := parse_adduct(name))]
    rows = [
        (
            one.name,
            one.molecules,
            one.added,
            abs(one.charge),
            "positive" if one.charge > 0 else "negative",
        )
        for one in adducts
    ]
    schema = {
        "ion": pl.String,
        "molecules": pl.Int8,
        "added": pl.Float64,
        "charge": pl.Int8,
        "polarity": pl.String,
    }
    return pl.DataFrame(rows, schema, orient="row")


@cache
def known_ions() -> pl.DataFrame:
    """An `adduct_table` with `weight` and `is_intact`."""
    weights = _INTACT | _DERIVED
    return adduct_table(list(weights)).with_columns(
        weight=pl.Series(weights.values()), is_intact=pl.col("ion").is_in(list(_INTACT))
    )


def neutral_mass(mz: pl.Expr) -> pl.Expr:
    return (mz * pl.col("charge") - pl.col("added")) / pl.col("molecules")


def ion_mz(mass: pl.Expr) -> pl.Expr:
    return (mass * pl.col("molecules") + pl.col("added")) / pl.col("charge")
