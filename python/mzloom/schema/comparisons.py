"""The table of differences between groups."""

import polars as pl

from mzloom.schema.table import Table


def direction() -> pl.Expr:
    """The sign of a row's change, also where one group has no value."""
    by_presence = pl.when(pl.col("n_first") > 0).then(1).otherwise(-1)
    return pl.coalesce(pl.col("log2_fold_change").sign(), by_presence)


def other_comparisons(level: str) -> str:
    """The table that has a level's comparisons while `comparisons` has another's."""
    return f"{level.removesuffix('s')}_comparisons"


KEYS = ("protein_group", "peptidoform", "site", "cluster_id", "compound_id")
COMPARISONS = Table(
    "Each row tests one protein group, peptidoform, site, cluster or compound in one contrast, "
    "such as two groups of the design. The table has only the key columns that apply. Other kinds "
    "of rows are kept beside it, in tables such as `protein_comparisons` and `site_comparisons`.",
    {
        "contrast": (pl.String, "The question, as in `treated vs control` or `trend in dose`."),
        "protein_group": (pl.String, "The protein group, if proteins are compared."),
        "peptidoform": (pl.String, "The peptidoform, if peptides are compared."),
        "site": (pl.String, "The site, if sites are compared."),
        "cluster_id": (
            pl.Int64,
            "The cluster, if features or peaks are compared. For a compound, it is the "
            "feature cluster of its main ion, if there is one.",
        ),
        "compound_id": (pl.Int64, "The compound, if compounds are compared."),
        "log2_fold_change": (
            pl.Float64,
            "The first group over the second. It is null if the values that are present cannot "
            "tell the difference. A protein that one group lacks may still have one end of its "
            "interval, a p-value and a q-value. A test of several differences has only the last "
            "two.",
        ),
        "ci_low": (pl.Float64, "The lower end of its 95% confidence interval."),
        "ci_high": (pl.Float64, "The upper end of that interval."),
        "t": (
            pl.Float64,
            "The moderated t statistic. For a protein that is compared by its ions, it is the "
            "z-score with the same p-value.",
        ),
        "f": (pl.Float64, "limma's moderated F statistic, for a test of several differences."),
        "p_value": (pl.Float64, "The two-sided p-value."),
        "q_value": (pl.Float64, "The Benjamini-Hochberg FDR, within the contrast."),
        "n_first": (
            pl.Int32,
            "The biological replicates of the first group that have a value. If the contrast is "
            "not of two groups, all that have one.",
        ),
        "n_second": (pl.Int32, "Those of the second group."),
        "only_in": (
            pl.String,
            "The group that has values, if the other has none and that is unlikely to be chance, "
            "at the limit `compare.fdr`.",
        ),
    },
)
GENE_SETS = Table(
    "Each row tests whether the proteins of one set of `compare.gene_sets` change more than the "
    "others in one contrast.",
    {
        "contrast": (pl.String, "As in `comparisons`."),
        "gene_set": (pl.String, "The set's name."),
        "n_proteins": (pl.Int32, "Its protein groups that were tested."),
        "log2_fold_change": (pl.Float64, "The median of their changes."),
        "correlation": (pl.Float64, "Their mean correlation among replicates, as allowed for."),
        "t": (pl.Float64, "The test statistic. It is positive if the set rises against the rest."),
        "p_value": (pl.Float64, "The two-sided p-value."),
        "q_value": (pl.Float64, "The Benjamini-Hochberg FDR, within the contrast."),
        "leading": (pl.String, "The ten proteins that move most clearly with the set."),
    },
)
