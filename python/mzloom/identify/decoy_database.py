"""Decoy making: the FASTA that a search engine is given."""

from collections.abc import Callable
from pathlib import Path

import polars as pl

from mzloom.identify.decoys import decoy_pattern, doubling_tag
from mzloom.io.fasta import read_fasta

DEFAULT_TAG = "rev_"
MIN_DECOYS_PER_TARGET = 0.9
"""With fewer, the decoys would count too few of the false matches."""


def write_with_decoys(fasta: Path, target: Path, tag: str, inform: Callable[[str], None]) -> str:
    """A plain copy, with reversed proteins unless it has enough decoys. Returns their tag if
    unusual."""
    proteins = read_fasta(fasta).select("accession", "header", "sequence")

    def decoys_by(tag: str) -> pl.Series:
        return proteins["accession"].str.contains(decoy_pattern(tag, None))

    if not tag and not decoys_by("").any():
        tag = doubling_tag(proteins["accession"])
    if (given := decoys_by(tag)).sum() < MIN_DECOYS_PER_TARGET * int((~given).sum()):
        amount = "too few" if given.any() else "no"
        inform(f"{fasta} has {amount} decoys; reversed proteins are searched with it.")
        proteins = proteins.filter(~given)
        header = pl.format(f">{tag or DEFAULT_TAG}{{}}", "accession")
        decoys = proteins.with_columns(pl.col("sequence").str.reverse(), header=header)
        proteins = pl.concat([proteins, decoys])
    text = proteins.select(pl.format("{}\n{}\n", "header", "sequence").str.join("")).item().encode()
    if not target.exists() or target.read_bytes() != text:
        target.write_bytes(text)
    return tag
