"""What the FASTA adds: one name for each protein, missing proteins of peptides, and digests."""

import polars as pl

from mzloom.chemistry.enzymes import ENZYMES
from mzloom.io.fasta import first_word

ISOBARIC = pl.col("sequence").str.replace_all("I", "L", literal=True)


def with_database_proteins(peptides: pl.DataFrame, fasta: pl.DataFrame) -> pl.DataFrame:
    """Expand short accessions to the FASTA's, and look up the peptides that have no protein."""
    names = fasta.select(
        "accession", short=pl.col("accession").str.extract(r"^(?:sp|tr)\|([^|]+)\|")
    )
    names = names.drop_nulls().unique("short", keep="none")
    names = names.filter(~pl.col("short").is_in(fasta["accession"].implode()))
    renamed = pl.element().replace(names["short"], names["accession"]).unique().sort()
    peptides = peptides.with_columns(pl.col("proteins").list.eval(renamed))
    peptides = _with_namesakes(peptides, fasta)

    unassigned = pl.col("proteins").list.len() == 0
    if (wanted := peptides.filter(unassigned)["sequence"]).is_empty():
        return peptides
    joined = peptides.join(holders(wanted, fasta), on="sequence", how="left", maintain_order="left")
    proteins = (
        pl.when(unassigned, pl.col("found").is_not_null()).then("found").otherwise("proteins")
    )
    return joined.with_columns(proteins=proteins).drop("found")


def _with_namesakes(peptides: pl.DataFrame, fasta: pl.DataFrame) -> pl.DataFrame:
    """An engine gives one name to all entries that share a first word. The sequence tells which
    of them a peptide is from."""
    word = first_word(pl.col("accession"))
    namesakes = fasta.filter(word.is_duplicated())
    if namesakes.is_empty():
        return peptides
    words = namesakes.select(word.unique()).to_series().implode()
    named = peptides.with_row_index("row").select("row", "sequence", "proteins").explode("proteins")
    shared = named.filter(pl.col("proteins").is_in(words))
    if shared.is_empty():
        return peptides
    found = holders(shared["sequence"], namesakes).explode("found")
    found = found.with_columns(proteins=first_word(pl.col("found")))
    lists = (
        named.join(found, on=["sequence", "proteins"], how="left")
        .group_by("row")
        .agg(proteins=pl.coalesce("found", "proteins").drop_nulls().unique().sort())
    )
    listed = peptides.select(row=pl.int_range(pl.len(), dtype=pl.UInt32))
    listed = listed.join(lists, on="row", how="left", maintain_order="left")
    return peptides.with_columns(pl.coalesce(listed["proteins"], "proteins"))


def holders(sequences: pl.Series, fasta: pl.DataFrame) -> pl.DataFrame:
    """Each sequence that the FASTA has, with the accessions it is `found` in. I and L are alike."""
    wanted = sequences.unique().to_frame("sequence").with_columns(key=ISOBARIC)
    keys = wanted["key"].unique().to_list()
    found = fasta.select("accession", key=ISOBARIC.str.extract_many(keys, overlapping=True))
    found = found.explode("key").group_by("key").agg(found=pl.col("accession").unique().sort())
    return wanted.join(found, on="key").drop("key")


def leading_proteins(members: pl.DataFrame, fasta: pl.DataFrame) -> pl.DataFrame:
    """Each protein_group's first `accession` that is in the FASTA, and that `protein`."""
    return (
        members.select("protein_group", accession=pl.col("protein_group").str.split(";"))
        .unique("protein_group")
        .explode("accession")
        .join(fasta.select("accession", protein="sequence"), on="accession", maintain_order="left")
        .unique("protein_group", keep="first")
    )


def coverage(members: pl.DataFrame, fasta: pl.DataFrame) -> pl.DataFrame:
    """The share of each protein_group's leading protein that its sequences cover."""
    proteins = leading_proteins(members, fasta.with_columns(ISOBARIC))
    protein = pl.col("protein")
    pairs = members.join(proteins, on="protein_group").with_columns(ISOBARIC)
    pairs = pairs.with_columns(start=protein.str.find(pl.col("sequence"), literal=True))
    # Finding every place takes far longer, and few peptides have a second one.
    repeats = protein.str.slice(pl.col("start") + 1).str.contains(pl.col("sequence"), literal=True)
    starts = protein.str.find_many(pl.concat_list("sequence"), overlapping=True)
    repeated = pairs.filter(repeats).with_columns(start=starts).explode("start")
    found = pl.concat([pairs, repeated]).select(
        "protein_group", "sequence", "start", length=protein.str.len_bytes()
    )
    end = pl.col("start") + pl.col("sequence").str.len_bytes()
    residues = found.with_columns(position=pl.int_ranges("start", end))
    shares = residues.explode("position").drop_nulls("position").group_by("protein_group")
    return shares.agg(coverage=pl.n_unique("position") / pl.first("length"))


def observable_peptides(fasta: pl.DataFrame, enzyme: str, lengths: tuple[int, int]) -> pl.DataFrame:
    """For each accession, the fully cleaved peptides of a length that a search would find."""
    peptides = ENZYMES[enzyme].digest(pl.col("sequence"))
    fitting = peptides.list.eval(pl.element().str.len_bytes().is_between(*lengths))
    return fasta.select("accession", observable=fitting.list.sum())
