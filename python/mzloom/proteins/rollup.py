"""Ions to peptides, and peptides to proteins."""

from collections.abc import Collection

import polars as pl

from mzloom import _core
from mzloom._frames import ordered_sum
from mzloom._native import columns, pool
from mzloom.proteins.samples import exact_sum
from mzloom.settings.sections import Proteins

MIN_TRUNCATED_SHARE = 0.5
"""Of a sample's ions. With fewer cut off, the median of their ratios rests on whole peaks."""
_INTENSITY = exact_sum(pl.col("intensity"))


def evidence(is_identified: pl.Expr) -> pl.Expr:
    return pl.when(is_identified).then(pl.lit("msms")).when(~is_identified).then(pl.lit("transfer"))


def peptide_quantities(ions: pl.DataFrame) -> pl.DataFrame:
    """The sum over charges, from `sample_ions`."""
    peptides = ions.group_by("sample", "peptidoform").agg(
        exact_sum(pl.col("intensity", "intensity_raw")), pl.max("identified"), n_ions=pl.len()
    )
    return peptides.with_columns(evidence=evidence(pl.col("identified")))


def spectral_counts(ions: pl.DataFrame) -> pl.DataFrame:
    """Columns protein_group, sample, n_psms and n_peptides, from ions that have PSMs."""
    peptides = pl.n_unique("sequence")
    return ions.group_by("protein_group", "sample").agg(pl.sum("n_psms"), n_peptides=peptides)


def protein_quantities(
    ions: pl.DataFrame, samples: int, settings: Proteins, uncounted: Collection[str] = ()
) -> pl.DataFrame:
    """Columns sample, protein_group, intensity, n_peptides, evidence and truncated.

    `ions` are `sample_ions` with protein_group and sequence, and for iBAQ with `observable`.
    The modified
    forms of a sequence count as one peptide. The `uncounted` samples, such as blanks, are not
    among the number of `samples`, and have no say in which peptides are fixed.
    """
    key = ["protein_group", "sample"]
    count = settings.top_n if settings.method == "top" else 0
    if settings.fix_peptides:
        seen = _peptides(ions).filter(~pl.col("sample").is_in(list(uncounted)))
        seen = seen.group_by("protein_group", "sequence").agg(_INTENSITY, samples=pl.len())
        seen = seen.sort("samples", "intensity", "sequence", descending=True)
        fixed = (
            pl.int_range(pl.len()).over("protein_group") < count
            if count
            else pl.col("samples") == samples
        )
        ions = ions.join(seen.filter(fixed), on=["protein_group", "sequence"], how="semi")
    proteins = ions.group_by(key).agg(
        pl.max("identified"), pl.mean("truncated"), n_peptides=pl.n_unique("sequence")
    )
    proteins = proteins.filter(pl.col("n_peptides") >= settings.min_peptides).with_columns(
        pl.col("truncated") >= MIN_TRUNCATED_SHARE, evidence=evidence(pl.col("identified"))
    )
    if settings.method == "maxlfq":
        intensities = _maxlfq(ions.join(proteins, on=key, how="semi"), settings)
    else:
        aggregate = settings.aggregate if settings.method == "top" else "sum"
        peptides = _peptides(ions).sort("intensity", "sequence", descending=True)
        intensities = peptides.group_by(key).agg(intensity=_aggregated(aggregate, count))
    proteins = proteins.join(intensities, on=key)
    if settings.method == "ibaq":
        proteins = proteins.join(
            ions.select("protein_group", "observable").unique(), on="protein_group"
        )
        proteins = proteins.with_columns(
            pl.col("intensity") / pl.col("observable").replace(0, None)
        ).drop_nulls("intensity")
    return proteins.select(*key, "intensity", "n_peptides", "evidence", "truncated").sort(key)


def _peptides(ions: pl.DataFrame) -> pl.DataFrame:
    return ions.group_by("protein_group", "sample", "sequence").agg(_INTENSITY)


def _aggregated(aggregate: str, count: int) -> pl.Expr:
    """Of the first `count` intensities, or with 0 of all."""
    used = pl.col("intensity").head(count) if count else pl.col("intensity")
    total = ordered_sum(used)
    return {
        "median": used.median(),
        "mean": total / used.len(),
        "weighted_mean": ordered_sum(used * used) / total,
        "sum": total,
    }[aggregate]


def _maxlfq(ions: pl.DataFrame, settings: Proteins) -> pl.DataFrame:
    ions = ions.sort("protein_group", "peptidoform", "charge")
    groups, samples = (ions[name].unique().sort() for name in ("protein_group", "sample"))
    values = ions.select(
        "intensity",
        protein=pl.col("protein_group").rle_id(),
        ion=pl.struct("peptidoform", "charge").rle_id(),
        sample=pl.col("sample").rank("dense") - 1,
    )
    if "intensity_level" in ions:
        # Plexes are linked by their common reference, even where they share no peptide.
        levels = values.with_columns(intensity=ions["intensity_level"], sample=len(samples))
        values = pl.concat([values, levels.unique("ion")], how="vertical_relaxed")
        values = values.cast({"sample": pl.UInt32}).sort("ion", "sample")
    found = _core.maxlfq(pool(), columns(values), settings.maxlfq_anchors, settings.min_ratios)
    rows = pl.DataFrame(dict(found)).filter(pl.col("sample") < len(samples))
    return rows.select(
        "intensity", protein_group=groups[rows["protein"]], sample=samples[rows["sample"]]
    )
