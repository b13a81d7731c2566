"""Proteins' genes, descriptions and organisms, from FASTA headers and from search results."""

import html
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from mzloom._text import read_chunks, read_head
from mzloom.io.parquet import is_parquet
from mzloom.io.psms import is_xml
from mzloom.io.psms.cells import Table
from mzloom.io.psms.engines import find_engine
from mzloom.io.tables import read_table

NAMES = ("gene", "description", "organism")
NO_NAMES = pl.DataFrame(schema=dict.fromkeys(("accession", *NAMES), pl.String))
_UNIPROT_KEY = r"\s(?:OS|OX|GN|PE|SV)="
_XML_ENTRIES = {
    "MS:1001088": r'<DBSequence\s[^>]*?\baccession="([^"]*)"(?:[^>]*[^/])?>'
    r'(?:\s*<Seq>[^<]*</Seq>|\s*<Seq\s*/>)?\s*<cvParam\s[^>]*?MS:1001088[^>]*?\bvalue="([^"]*)"',
    '"Description"': r'<ProteinHit\s[^>]*?\baccession="([^"]*)"(?:[^>]*[^/])?>'
    r'(?:\s*<UserParam[^>]*>)*?\s*<UserParam\s[^>]*?name="Description"[^>]*?\bvalue="([^"]*)"',
    "protein_descr": r'\sprotein="([^"]*)"[^>]*?\sprotein_descr="([^"]*)"',
}
"""An accession and the rest of its header, in mzIdentML, idXML and pepXML. Each pattern stands
under a text that it needs, which is far quicker to look for."""
_ACCESSION = ("protein", "proteins", "protein accession", "accession", "master protein accessions")
_GENE = ("gene", "gene names", "gene name")
_DESCRIPTION = (
    "protein description",
    "protein names",
    "protein name",
    "master protein descriptions",
)


def from_headers(accessions: pl.Series, headers: pl.Series) -> pl.DataFrame:
    """`headers` are what follows the accessions in a FASTA from UniProt, Ensembl, GENCODE or
    NCBI."""
    text = pl.col("text")

    def first(*patterns: str) -> pl.Expr:
        return pl.coalesce(text.str.extract(pattern) for pattern in patterns)

    gencode = pl.col("accession").str.extract(r"^ENS\w*P[\d.]+\|ENS(?:[^|]*\|){5}([^|]+)\|\d+$")
    is_ensembl = text.str.contains(r"^ pep\b.* gene:")
    ncbi_organism = r"\s\[((?:[^\[\]=]|\[[^\]]*\])+)\]$"
    plain = (
        text.str.replace(ncbi_organism, "")
        .str.replace(f"{_UNIPROT_KEY}.*", "")
        .str.replace_all(
            r"\s(?:\[\w+=[^\]]*\]|(?:Tax_Id|Gene_Symbol)=\S*|(?:SWISS-PROT|TREMBL):\S*)", ""
        )
    )
    described = text.str.extract(r"\sdescription:(.*?)(?:\s\[Source:.*)?$")
    table = pl.DataFrame({"accession": accessions, "text": " " + headers.str.strip_chars()})
    return table.select(
        "accession",
        gene=pl.coalesce(
            first(
                r"\sGN=(\S+)", r"\sgene_symbol:(\S+)", r"\sGene_Symbol=(\w\S*)", r"\[gene=([^\]]+)"
            ),
            gencode,
        ),
        description=pl.when(is_ensembl)
        .then(described)
        .otherwise(pl.coalesce(first(r"\[protein=([^\]]+)"), plain)),
        organism=pl.coalesce(
            first(f"\\sOS=(.*?)(?:{_UNIPROT_KEY}|$)", r"\[organism=([^\]]+)"),
            pl.when(~is_ensembl).then(first(ncbi_organism)),
        ),
    ).with_columns(pl.col(*NAMES).str.strip_chars().replace("", None))


def from_fasta(fasta: pl.DataFrame) -> pl.DataFrame:
    return from_headers(fasta["accession"], fasta["header"].str.replace(r"^>\s*\S*", ""))


def from_results(path: Path) -> pl.DataFrame:
    """What a file of search results says of its proteins, which may be nothing."""
    if is_parquet(path):
        return NO_NAMES
    return first_of_each(pl.concat([NO_NAMES, *(_in_xml if is_xml(path) else _in_table)(path)]))


def first_of_each(names: pl.DataFrame) -> pl.DataFrame:
    named = names.filter(pl.any_horizontal(pl.col(*NAMES).is_not_null())).drop_nulls("accession")
    return named.group_by("accession", maintain_order=True).agg(pl.col(*NAMES).drop_nulls().first())


def _in_xml(path: Path) -> Iterator[pl.DataFrame]:
    unfinished = ""
    for chunk in read_chunks(path):
        text = pl.Series([unfinished + chunk])
        # An entry that the chunk's end cuts is found with the next one.
        start = max(chunk.rfind("<DBSequence"), chunk.rfind("<ProteinHit"))
        unfinished = chunk[start:] if start >= 0 else ""
        for needed, pattern in _XML_ENTRIES.items():
            if not text.str.contains(needed, literal=True).item():
                continue
            entries = (
                text.str.extract_all(pattern).explode().drop_nulls().unique(maintain_order=True)
            )
            if len(entries):
                found = entries.str.extract_groups(pattern).struct.unnest()
                accessions, headers = (pl.Series(map(html.unescape, column)) for column in found)
                yield from_headers(accessions.str.extract(r"(\S+)"), headers)


def _in_table(path: Path) -> Iterator[pl.DataFrame]:
    found = find_engine(read_head(path))
    if found is None or not {*_GENE, *_DESCRIPTION} & set(found[1].keys):
        return
    for cells in read_table(path, found[1]):
        table = Table(path, cells)
        rows = cells.select(
            accession=table.text(*_ACCESSION),
            gene=table.text(*_GENE).str.extract(r"^(?:primary:)?([^,]+)"),
            text=table.text(*_DESCRIPTION),
            organism=table.text("organism name"),
        ).unique(maintain_order=True)
        # Of several proteins in one cell, engines do not list the names in step.
        rows = rows.filter(~pl.col("accession").str.contains(r";|^[^|]+\|[^|]+$"))
        parsed = from_headers(rows["accession"].str.extract(r"(\S+)"), rows["text"])
        yield parsed.with_columns(
            pl.coalesce(rows[name], name).alias(name) for name in ("gene", "organism")
        )


def bare_accession(name: pl.Expr) -> pl.Expr:
    """P12345 of sp|P12345|NAME_HUMAN. Other names stay as they are."""
    return name.str.replace(r"^(?:sp|tr)\|([^|]+)\|.*", "$1")
