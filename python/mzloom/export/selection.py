"""The compounds that an export keeps, if the user has set limits on their quality."""

import polars as pl

from mzloom._frozen import frozen
from mzloom.errors import InputError
from mzloom.result import Result, described_compounds
from mzloom.schema.compounds import EVIDENCE

_BY_COMPOUND = (
    "compounds",
    "compound_quant",
    "compound_annotations",
    "listed_compounds",
    "concentrations",
)


@frozen
class Limits:
    max_qc_cv: float | None
    min_sample_to_blank: float | None
    min_evidence: str | None


def row_filters(result: Result, limits: Limits) -> tuple[dict[str, pl.Expr], str]:
    """For each table that the limits apply to, its rows that pass. Then what to tell the user."""
    if "compounds" not in result.tables:
        raise InputError(
            f"{result.path} has no compounds, which these limits are for. Leave them out."
        )
    compounds = described_compounds(result)
    kept = compounds.filter(_passes(result, compounds, limits))["compound_id"]
    if kept.is_empty():
        raise InputError(
            f"None of the {len(compounds):,} compounds is within these limits. Widen them."
        )
    is_kept = pl.col("compound_id").is_in(kept.implode())
    peaks = result["compounds"].filter(is_kept).collect()["cluster_id"].implode()
    features = result["feature_clusters"].filter(pl.col("peak_cluster_id").is_in(peaks)).collect()
    filters = {
        **dict.fromkeys(_BY_COMPOUND, is_kept),
        **dict.fromkeys(
            ("peak_clusters", "peak_quant", "fragment_spectra"), pl.col("cluster_id").is_in(peaks)
        ),
        **dict.fromkeys(
            ("feature_clusters", "feature_quant"),
            pl.col("cluster_id").is_in(features["cluster_id"].implode()),
        ),
    }
    if result.manifest.get("comparisons", {}).get("level") == "compounds":
        filters["comparisons"] = is_kept
    return (
        filters,
        f"{len(kept):,} of {len(compounds):,} compounds are within the limits.",
    )


def _passes(result: Result, compounds: pl.DataFrame, limits: Limits) -> pl.Expr:
    """A compound that the QC runs lack, such as a drug of a few samples, has no CV to fail."""
    passes = pl.lit(True)
    for limit, column, runs in (
        (limits.max_qc_cv, "qc_cv_corrected", "two QC runs"),
        (limits.min_sample_to_blank, "sample_to_blank", "a blank"),
    ):
        if limit is not None and not compounds[column].count():
            raise InputError(
                f"{result.path} has no {column}, since that needs {runs}. Leave that limit out."
            )
    if (cv := limits.max_qc_cv) is not None:
        if not 0 < cv <= 2:
            raise InputError(f"The limit of the CV is a fraction, such as 0.3 for 30%, not {cv:g}.")
        passes &= pl.col("qc_cv_corrected").fill_null(0) <= cv
    if (ratio := limits.min_sample_to_blank) is not None:
        passes &= (pl.col("sample_to_blank") >= ratio).fill_null(False)
    if (evidence := limits.min_evidence) is not None:
        if evidence not in EVIDENCE:
            choices = ", ".join(f'"{kind}"' for kind in EVIDENCE)
            raise InputError(f"There is no evidence {evidence}. Choose from {choices}.")
        passes &= (
            pl.col("name_evidence").is_in(EVIDENCE[: EVIDENCE.index(evidence) + 1]).fill_null(False)
        )
    return passes
