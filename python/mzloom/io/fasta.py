"""Protein databases."""

from pathlib import Path

import polars as pl

from mzloom._text import read_text
from mzloom.errors import InputError

REPEAT_MARK = "#"
"""Before the number of an entry whose accession an earlier, different entry has."""


def read_fasta(path: Path) -> pl.DataFrame:
    """Columns accession, header and sequence, in which * is a stop codon.

    The accession is the header's first word. Different sequences that share it are told apart as
    NAME, NAME#2, NAME#3, in their headers too. An entry that repeats both is dropped.
    """
    lines = pl.Series("line", read_text(path).split("\n")).str.strip_chars().to_frame()
    line = pl.col("line")
    lines = lines.with_row_index("number", 1).filter(line != "", ~line.str.contains("^[;#]"))
    header = line.str.starts_with(">")
    if lines.is_empty():
        raise InputError(f"{path}: the file is empty. Give the FASTA file that was searched.")
    stray = ~header & ((header.cum_sum() == 0) | line.str.contains(r"[^A-Za-z*\-\s]"))
    if len(bad := lines.filter(stray)):
        raise InputError(
            f'{path}, line {bad["number"][0]}: "{bad["line"][0][:40]}" is neither a header '
            "starting with > nor a sequence under one. Check that this is a FASTA file."
        )
    proteins = lines.group_by(header.cum_sum().alias("entry"), maintain_order=True).agg(
        accession=line.first().str.extract(r"^>\s*(\S*)"),
        header=line.first(),
        sequence=line.slice(1).str.join("").str.replace_all("[^A-Za-z*]", "").str.to_uppercase(),
    )
    proteins = proteins.drop("entry").with_columns(pl.col("sequence").str.strip_chars("*"))
    proteins = proteins.unique(["accession", "sequence"], keep="first", maintain_order=True)
    number = pl.int_range(1, pl.len() + 1).over("accession")
    name = pl.format(f"{{}}{REPEAT_MARK}{{}}", "accession", number)
    header = pl.format(">{}{}", name, pl.col("header").str.replace(r"^>\s*\S*", ""))
    return proteins.with_columns(
        accession=pl.when(number > 1).then(name).otherwise("accession"),
        header=pl.when(number > 1).then(header).otherwise("header"),
    )


def first_word(accession: pl.Expr) -> pl.Expr:
    """The accession as the file has it, and as other programs give it."""
    return accession.str.replace(rf"{REPEAT_MARK}\d+$", "")
