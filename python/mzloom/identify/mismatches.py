"""Signs that the FASTA is not the one that was searched."""

from collections.abc import Callable

import polars as pl

from mzloom.identify.database import holders

MAX_UNKNOWN_SHARE = 0.2
"""Of the peptides. Some may be of contaminants that the search engine added by itself."""
SOUGHT_PEPTIDES = 1000
"""Looked up in the FASTA: enough to tell another database from other names."""


def warn_of_other_fasta(
    peptides: pl.DataFrame, fasta: pl.DataFrame, warn: Callable[[str], None]
) -> None:
    """`peptides` have `sequence`, `decoy` and `proteins`."""
    named = peptides.filter(~pl.col("decoy"), pl.col("proteins").list.len() > 0)
    known = named.explode("proteins").join(
        fasta, left_on="proteins", right_on="accession", how="semi"
    )
    unknown = named.join(known, on="sequence", how="anti").sort("sequence")
    if len(unknown) <= MAX_UNKNOWN_SHARE * len(named):
        return
    sought = unknown["sequence"].gather_every(-(-len(unknown) // SOUGHT_PEPTIDES))
    cause = (
        f"It has their sequences under other names, such as {fasta['accession'][0]}."
        if 2 * len(holders(sought, fasta)) > len(sought)
        else "It seems to be another database."
    )
    warn(
        f"The FASTA lacks the proteins of {len(unknown):,} of {len(named):,} peptides, such as "
        f"{unknown['proteins'][0][0]}. {cause} Those proteins get no coverage or iBAQ. Give the "
        "FASTA that was searched."
    )
