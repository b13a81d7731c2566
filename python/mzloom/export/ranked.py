"""A contrast's genes from the most clearly raised to the most clearly lowered, as GSEA reads
them."""

from pathlib import Path

import polars as pl

from mzloom.errors import listing, suggestion
from mzloom.export.formulas import names_as_text
from mzloom.export.source import Source
from mzloom.io.protein_names import bare_accession
from mzloom.result import comparisons_of
from mzloom.schema.comparisons import direction

MIN_P_VALUE = 1e-300
"""Zero would have no logarithm."""


def write(source: Source, path: Path) -> None:
    if (found := comparisons_of(source.result, "proteins")) is None:
        raise source.error("its proteins are not compared. Run `mzloom compare` on them first.")
    rows, change = found.collect(), pl.col("log2_fold_change")
    names = rows.filter(change.is_not_null())["contrast"].unique(maintain_order=True).to_list()
    if (name := source.contrast or (names[0] if len(names) == 1 else "")) not in names:
        raise source.error(
            f"name one contrast that has fold changes with --contrast.{suggestion(name, names)} "
            f"Choose from {listing(names, 20) or 'none'}."
        )
    groups = source.read("protein_groups").filter(
        ~pl.col("decoy"), pl.col("contaminant").ne_missing(True)
    )
    first = pl.coalesce("gene", "protein_group").str.split(";").list.first()
    score = -direction() * pl.col("p_value").clip(MIN_P_VALUE).log10() + 0.0
    rows = (
        rows.filter(contrast=name)
        .drop_nulls("p_value")
        .join(groups.drop("q_value", "score"), on="protein_group")
    )
    # Not the most significant of a gene's groups, which would favour the genes that have many.
    rows = rows.with_columns(name=bare_accession(first), score=score).sort(
        -pl.col("n_peptides").cast(pl.Int64), "protein_group"
    )
    rows = rows.unique("name", keep="first").sort("score", change, "name", descending=True)
    names_as_text(rows.select("name", "score"), "name", warn=source.warn).write_csv(
        path, separator="\t", include_header=False
    )
