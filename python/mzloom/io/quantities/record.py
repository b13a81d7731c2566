"""What the readers are given, and what they return."""

from dataclasses import dataclass, field

import polars as pl

from mzloom._frozen import frozen
from mzloom.io.quantities.spill import Spill

VALUES = {
    "ion": pl.UInt32,
    "intensity": pl.Float64,
    "rt": pl.Float32,
    "q_value": pl.Float64,
    "is_transfer": pl.Boolean,
}


@frozen
class Limits:
    precursor_fdr: float
    """For the q-value of a precursor in one run."""
    peptide_fdr: float
    """For the q-value of a precursor or peptide over all runs."""
    protein_fdr: float
    decoy_pattern: str
    """A regular expression for the part of an accession that marks a decoy."""


@dataclass(frozen=True, eq=False)
class Quantities:
    tool: str
    column: str
    """The quantity column that was used, as the tool writes it."""
    is_normalized: bool
    """Whether the tool has, or by default would have, scaled the runs already."""
    ions: pl.DataFrame
    """peptidoform, charge, proteins, contaminant and site_probability. A row is an ion."""
    names: pl.DataFrame
    """accession, gene, description and organism, where the file leaves no doubt."""
    runs: pl.DataFrame
    """run, sample, group, subject and fraction. With labels, a row is one `label` of a `file`."""
    dropped: dict[str, int]
    """How many values were left out, by reason."""
    _spill: Spill = field(repr=False)
    _run_numbers: dict[str, int] = field(repr=False)

    def values(self, run: str) -> pl.DataFrame:
        """A run's ion, intensity, rt, q_value and is_transfer, sorted by ion."""
        rows = self._spill.read([self._run_numbers[run]])
        unknown = [pl.lit(None).alias(name) for name in VALUES if name not in rows.columns]
        return rows.with_columns(unknown).select(
            pl.col(name).cast(kind) for name, kind in VALUES.items()
        )
