"""What the FASTA adds: one name for each protein, proteins for bare peptides, and digests."""

import polars as pl

_ENZYMES = {
    "trypsin": ("KR", "P"),
    "trypsin/p": ("KR", ""),
    "lys-c": ("K", ""),
    "arg-c": ("R", "P"),
    "glu-c": ("E", "P"),
    "chymotrypsin": ("FWYL", "P"),
}


def with_database_proteins(peptides: pl.DataFrame, fasta: pl.DataFrame) -> pl.DataFrame:
    """Short accessions become the FASTA's; a sequence without any gets those that hold it."""
    names = fasta.select(
        "accession", short=pl.col("accession").str.extract(r"^(?:sp|tr)\|([^|]+)\|")
    )
    names = names.drop_nulls().unique("short", keep="none")
    names = names.filter(~pl.col("short").is_in(fasta["accession"].implode()))
    renamed = pl.element().replace(names["short"], names["accession"]).unique().sort()
    peptides = peptides.with_columns(pl.col("proteins").list.eval(renamed))

    bare = pl.col("proteins").list.len() == 0
    isobaric = pl.col("sequence").str.replace_all("I", "L", literal=True)
    if (wanted := peptides.filter(bare).select(isobaric.unique()).to_series()).is_empty():
        return peptides
    found = fasta.select(
        "accession", key=isobaric.str.extract_many(wanted.to_list(), overlapping=True)
    )
    found = (
        found.explode("key")
        .drop_nulls()
        .group_by("key")
        .agg(found=pl.col("accession").unique().sort())
    )
    joined = peptides.with_columns(key=isobaric).join(
        found, on="key", how="left", maintain_order="left"
    )
    proteins = pl.when(bare, pl.col("found").is_not_null()).then("found").otherwise("proteins")
    return joined.with_columns(proteins=proteins).drop("key", "found")


def observable_peptides(fasta: pl.DataFrame, enzyme: str, lengths: tuple[int, int]) -> pl.DataFrame:
    """For each accession, the fully cleaved peptides of a length that a search would find."""
    after, not_before = _ENZYMES[enzyme]
    cut = pl.col("sequence").str.replace_all(f"([{after}])", "$1 ")
    if not_before:
        cut = cut.str.replace_all(f" {not_before}", not_before, literal=True)
    fitting = cut.str.split(" ").list.eval(pl.element().str.len_bytes().is_between(*lengths))
    return fasta.select("accession", observable=fitting.list.sum())
