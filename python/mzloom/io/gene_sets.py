"""Gene sets in the GMT format: a line has a name, a description and the members, between tabs."""

from pathlib import Path

import polars as pl

from mzloom._text import read_typed
from mzloom.errors import InputError

MIN_PROTEINS = 5
"""A smaller set says no more than its proteins do."""


def read_gene_sets(path: str | Path) -> pl.DataFrame:
    """Columns gene_set and member, which is in upper case."""
    lines = pl.DataFrame({"text": read_typed(Path(path)).split("\n")}).with_row_index("line", 1)
    lines = lines.filter(pl.col("text").str.contains(r'^[\s"]*[^#\s"]'))
    cells = pl.col("text").str.split("\t").list.eval(pl.element().str.strip_chars(' "'))
    second = cells.list.get(1, null_on_oob=True)
    # Lists that were typed by hand have a gene where the description should be.
    lacks_description = (second.n_unique() > 1) & second.str.contains(r"^[\w.-]+$").all()
    # Enrichr writes a weight after each gene.
    members = cells.list.slice(2 - lines.select(lacks_description).item()).list.eval(
        pl.element().str.replace(r",[\d.]+$", "")
    )
    sets = lines.select("line", gene_set=cells.list.first(), count=cells.list.len(), member=members)
    if sets.is_empty() or (sets["count"] < 3).all() or (sets["count"] < 2).any():
        place = "".join(f", line {at}" for at in sets.filter(pl.col("count") < 3)["line"].head(1))
        raise InputError(
            f"{path}{place}: this is no gene set. A GMT file has on each line a name, a "
            "description and the genes, separated by tabs."
        )
    sets = sets.unique(["gene_set", "member"], keep="first", maintain_order=True)
    if len(again := sets.filter(~pl.col("gene_set").is_first_distinct())):
        raise InputError(
            f'{path}, line {again["line"][0]}: an earlier set is called "{again["gene_set"][0]}" '
            "too. Give them different names."
        )
    rows = sets.select("gene_set", "member").explode("member").filter(pl.col("member") != "")
    return rows.with_columns(pl.col("member").str.to_uppercase()).unique(maintain_order=True)
