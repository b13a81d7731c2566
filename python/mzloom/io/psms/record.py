"""What a format's reader hands on."""

from dataclasses import field

import polars as pl

from mzloom._frozen import frozen

MAX_CHARGE = 60
"""Above the charge of any peptide ion, so a larger number is not a charge."""


@frozen
class Hits:
    format: str
    table: pl.DataFrame
    """`peptide` in the engine's notation, and whichever other columns the format has."""
    scores: pl.DataFrame
    """Every numeric score under its own name, row for row."""
    main_scores: dict[str, bool] = field(default_factory=dict)
    """The scores that the file ranks by, and whether higher is better."""
    sources: list[str] = field(default_factory=list)
