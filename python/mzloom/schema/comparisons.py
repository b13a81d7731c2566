"""The table of differences between groups."""

import polars as pl

from mzloom.schema.table import Table


def other_comparisons(level: str) -> str:
    """The table that has a level's comparisons while `comparisons` has another's."""
    return f"{level.removesuffix('s')}_comparisons"


KEYS = ("protein_group", "peptidoform", "site", "cluster_id", "compound_id")
COMPARISONS = Table(
    "Each row compares one protein group, peptidoform, site, cluster or compound between two "
    "groups of the design. The table has only the key columns that apply. Other kinds of rows "
    "are kept beside it, in tables such as `protein_comparisons` and `site_comparisons`.",
    {
        "contrast": (pl.String, "The two groups, as in `treated vs control`."),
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
            "tell the difference. So are the next five columns, but a protein that one group lacks "
            "may have one end of its interval, a p-value and a q-value.",
        ),
        "ci_low": (pl.Float64, "The lower end of its 95% confidence interval."),
        "ci_high": (pl.Float64, "The upper end of that interval."),
        "t": (
            pl.Float64,
            "The moderated t statistic. For a protein that is compared by its ions, it is the "
            "z-score with the same p-value.",
        ),
        "p_value": (pl.Float64, "The two-sided p-value."),
        "q_value": (pl.Float64, "The Benjamini-Hochberg FDR, within the contrast."),
        "n_first": (pl.Int32, "The biological replicates of the first group that have a value."),
        "n_second": (pl.Int32, "Those of the second group."),
        "only_in": (
            pl.String,
            "The group that has values, if the other has none and that is unlikely to be chance, "
            "at the limit `compare.fdr`.",
        ),
    },
)
