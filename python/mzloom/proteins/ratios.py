"""Heavy over light, for peptides and proteins. Only forms measured side by side are compared."""

import polars as pl

from mzloom._frames import ordered_sum
from mzloom.proteins.rollup import peptide_quantities
from mzloom.proteins.samples import sample_ions
from mzloom.settings.sections import Proteins

_FORMS = ("heavy", "light")


def peptide_ratios(ions: pl.DataFrame) -> pl.DataFrame:
    """Columns sample, peptidoform (the light one), heavy, light, ratio and n_pairs.

    `ions` are those of `sample_ions`, with their label, `light` form and `pair` number. A peptide
    that has pairs is summed over those alone.
    """
    key = ["sample", "light"]
    ions = ions.drop_nulls("label").with_columns(paired=pl.len().over("run", "pair") == 2)
    ions = ions.filter(pl.col("paired") == pl.col("paired").any().over(key))
    sums = peptide_quantities(sample_ions(ions)).join(
        ions.select("peptidoform", "light", "label").unique(), on="peptidoform"
    )
    forms = sums.group_by("sample", peptidoform="light").agg(
        pl.col("intensity").filter(label=form).first().alias(form) for form in _FORMS
    )
    pairs = ions.group_by("sample", peptidoform="light").agg(n_pairs=pl.sum("paired") // 2)
    ratio = pl.when(pl.col("n_pairs") > 0).then(pl.col("heavy") / pl.col("light"))
    return forms.join(pairs, on=["sample", "peptidoform"]).with_columns(ratio=ratio)


def protein_ratios(peptides: pl.DataFrame, settings: Proteins) -> pl.DataFrame:
    """From `peptide_ratios` with protein_group: the median ratio, and the total split by it."""
    key = ["protein_group", "sample"]
    paired = pl.col("ratio").is_not_null()
    used = peptides.filter(paired == paired.any().over(key)).sort(*key, "peptidoform")
    proteins = used.group_by(key, maintain_order=True).agg(
        *(ordered_sum(pl.col(form).drop_nulls()) for form in _FORMS),
        ratio=pl.col("ratio").log().median().exp(),
        n_peptides=pl.count("ratio"),
    )
    ratio, total = pl.col("ratio"), pl.col("heavy") + pl.col("light")
    return proteins.with_columns(
        pl.when(pl.col("n_peptides") >= settings.min_peptides).then(ratio),
        heavy=pl.coalesce(total * ratio / (1 + ratio), "heavy"),
        light=pl.coalesce(total / (1 + ratio), "light"),
    )
