"""The sites' probabilities that a search engine has stated."""

import polars as pl

_IN_SEQUENCE = r"[A-Z](?:\([\d.,eE+-]+\))?"
"""As MaxQuant, FragPipe and PTMProphet write them: AS(0.98)T(0.02)K."""
_LISTED = r"([A-Z])\(?(\d+)\)?(?:\([^:]*\))?: *([\d.,]+)"
"""As ptmRS does, in percent: S(2): 98.0; T(3): 2.0, or S2(Phospho): 98."""


def with_stated(candidates: pl.DataFrame, psms: pl.DataFrame) -> pl.DataFrame:
    """Adds `stated` to PSMs' candidates. A PSM's stated_sites have a text for each modification,
    which is known by the residues that it names. What those leave over goes to the others."""
    if not psms["stated_sites"].str.len_bytes().sum():
        return candidates.with_columns(stated=pl.lit(None, pl.Float64))
    text, item, kind = pl.col("text"), pl.col("item"), ["psm_id", "tag"]
    texts = psms.select("psm_id", text=pl.col("stated_sites").str.split("|")).explode("text")
    texts = texts.drop_nulls().with_row_index("number")
    is_listed = text.str.contains(":")
    inline = texts.filter(~is_listed).with_columns(item=text.str.extract_all(_IN_SEQUENCE))
    inline = inline.explode("item").with_columns(
        residue=item.str.head(1),
        position=pl.int_range(1, pl.len() + 1, dtype=pl.UInt16).over("number"),
        stated=_number(item.str.slice(1).str.strip_chars("()")),
    )
    groups = item.str.extract_groups(_LISTED).struct
    listed = texts.filter(is_listed).with_columns(item=text.str.extract_all(_LISTED))
    listed = listed.explode("item").with_columns(
        residue=groups[0],
        position=groups[1].cast(pl.UInt16, strict=False),
        stated=_number(groups[2]) / 100,
    )
    place = ["psm_id", "position", "residue"]
    found = pl.concat([inline, listed]).filter(pl.col("stated").is_between(0, 1))
    count = pl.sum("is_placed").over(kind)
    found = found.join(candidates.filter(~pl.col("is_decoy")).with_columns(count=count), on=place)
    misfit = (pl.sum("stated") - pl.first("count")).abs().round(1)
    fits = found.group_by(*kind, "number").agg(
        misfit=misfit, placed=(pl.col("stated") * pl.col("is_placed")).sum()
    )
    best = fits.sort("misfit", -pl.col("placed"), "number").unique(kind, keep="first")
    found = found.join(best, on=[*kind, "number"]).select(*kind, "position", "stated")
    rows = candidates.join(
        found.unique([*kind, "position"]), [*kind, "position"], "left", maintain_order="left"
    )
    is_left = pl.col("stated").is_null() & ~pl.col("is_decoy")
    rest = (pl.sum("is_placed") - pl.sum("stated")).clip(0) / is_left.sum()
    rest = pl.when(is_left, pl.count("stated") > 0).then(rest.clip(0, 1)).over(kind)
    return rows.with_columns(pl.col("stated").fill_null(rest))


def _number(text: pl.Expr) -> pl.Expr:
    return text.str.replace(",", ".").cast(pl.Float64, strict=False)
