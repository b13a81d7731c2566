"""From the runs' ions to the samples': replicates are averaged, and fractions added up."""

from collections.abc import Iterator

import polars as pl
import polars.selectors as cs

from mzloom.detect.status import is_sample

MIN_KEPT_SHARE = 0.8
"""Of an ion's signal. If a sample's fractions hold less, because it has lost one, their sum says
too little about the whole."""
MAX_REFERENCES = 8
"""Samples of a sample's group, and again of other groups, that show what it has lost."""
OTHER_GROUP_WEIGHT = 1e-3
"""Groups may be divided differently, so another counts only for ions that the own one lacks."""
ION = ["peptidoform", "charge"]
_FIXED_POINT = 2.0**50
"""Keeps 15 decimals, and leaves a 128-bit sum room for intensities up to 1e23."""
_INTENSITIES, _FLAGS = cs.starts_with("intensity"), cs.boolean()


def exact_sum(values: pl.Expr) -> pl.Expr:
    """In fixed point, so that the order in which threads add it up does not matter."""
    return (values * _FIXED_POINT).ceil().cast(pl.Int128).sum().cast(pl.Float64) / _FIXED_POINT


def sample_ions(
    ions: pl.DataFrame, best_only: bool = False, references: pl.DataFrame | None = None
) -> pl.DataFrame:
    """One row for each sample, peptidoform and charge. A flag is set if any of its runs has it.

    `ions` also has run, fraction and intensities. FAIMS voltages are added up like fractions.
    With `best_only`, a peptidoform keeps the charge and fraction that most samples have.
    `references` are those of `lost_fractions`. A null intensity marks an ion that could not be
    measured for that reason.
    """
    by_fraction = ions.group_by("sample", "fraction", *ION).agg(
        exact_sum(_INTENSITIES) / pl.col("run").n_unique(), _FLAGS.max()
    )
    if best_only:
        seen = by_fraction.group_by("fraction", *ION).agg(
            exact_sum(pl.col("intensity")), samples=pl.len()
        )
        best = seen.sort("samples", "intensity", "fraction", "charge", descending=True).unique(
            "peptidoform", keep="first"
        )
        by_fraction = by_fraction.join(best, on=["fraction", *ION], how="semi", nulls_equal=True)
    sums = by_fraction.drop("fraction")
    if by_fraction["fraction"].n_unique() > 1:
        sums = sums.group_by("sample", *ION).agg(exact_sum(_INTENSITIES), _FLAGS.max())
    if references is None or references.is_empty():
        return sums
    shares = _kept_shares(by_fraction, references)
    sums = sums.join(shares, on=["sample", *ION], how="full", coalesce=True, nulls_equal=True)
    is_enough = (share := pl.col("share").fill_null(1)) >= MIN_KEPT_SHARE
    sums = sums.filter(pl.col("intensity").is_not_null() | ~is_enough)
    return sums.with_columns(_INTENSITIES / pl.when(is_enough).then(share)).drop("share")


def _kept_shares(by_fraction: pl.DataFrame, references: pl.DataFrame) -> pl.DataFrame:
    """How much of each ion the references have in the fractions that the sample has."""
    amount, weight = pl.col("intensity"), pl.col("weight")
    theirs = by_fraction.select("fraction", *ION, amount, reference="sample")
    shares = (
        references.join(theirs, on=["reference", "fraction"])
        .group_by("sample", "reference", "weight", *ION)
        .agg(share=exact_sum(amount * pl.col("is_kept")) / exact_sum(amount))
    )
    mean = exact_sum(weight * pl.col("share")) / exact_sum(weight)
    return shares.group_by("sample", *ION).agg(share=mean)


def measured_runs(runs: pl.DataFrame) -> pl.DataFrame:
    """Without the unreadable ones, and without empty injections of a sample's fractions."""
    is_empty = (pl.col("status") == "blank") & pl.col("normalized_by").is_null()
    runs = runs.filter(pl.col("status") != "failed")
    return runs.filter(~is_empty | is_empty.all().over("sample"))


def lost_fractions(runs: pl.DataFrame) -> pl.DataFrame:
    """For each sample that lacks a fraction, every fraction of the samples that it is held against.

    The columns are sample, reference, weight, fraction and is_kept. `runs` are `measured_runs`.
    """
    samples = runs.filter(is_sample()).group_by("sample", "group").agg(pl.col("fraction").unique())
    # Where most samples are single runs, those are whole, and the others make a library.
    if 2 * (is_single := samples["fraction"].list.len() == 1).sum() > len(samples):
        samples = samples.filter(is_single)
    kinds = {"sample": runs["sample"].dtype, "reference": runs["sample"].dtype}
    kinds |= {"weight": pl.Float64(), "fraction": pl.Int32(), "is_kept": pl.Boolean()}
    return pl.DataFrame(list(_references(samples)), kinds, orient="row")


def _references(samples: pl.DataFrame) -> Iterator[tuple[object, object, float, int, bool]]:
    members: dict[frozenset[int], list[tuple[object, str]]] = {}
    for sample, group, fractions in samples.sort("sample").iter_rows():
        members.setdefault(frozenset(fractions), []).append((sample, group))
    for kept, lacking in members.items():
        fuller = [fractions for fractions in members if fractions & kept and fractions - kept]
        most = max(map(len, fuller), default=0)
        found = [(*one, its) for its in fuller if len(its) == most for one in members[its]]
        for sample, group in lacking if found else ():
            for is_own, weight in (True, 1.0), (False, OTHER_GROUP_WEIGHT):
                chosen = [one for one in found if (one[1] == group) == is_own][:MAX_REFERENCES]
                for other, _, fractions in chosen:
                    yield from ((sample, other, weight, at, at in kept) for at in sorted(fractions))
