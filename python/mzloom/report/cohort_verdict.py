"""Problems of the cohort as a whole, which a comparison of each run with the others would miss."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.detect.status import UNDECIDED, represents_group
from mzloom.errors import listing
from mzloom.identify.placement import MAX_LANDMARKS
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.report.data import Cohort, cvs

MAX_TECHNICAL_CV = 0.3
"""The usual limit for the median CV of repeated injections of one sample, as a fraction."""
MAX_BIOLOGICAL_CV = 0.5
"""The same for the samples of one group, which differ more, though seldom by so much."""
MIN_COMPARED = 20
"""With fewer quantities, their median CV says little."""
MIN_PAIRED_SHARE = 0.1
"""The share of a run's features paired with the reference's. Related real runs pair 30% or more."""


def cohort_findings(cohort: Cohort) -> list[str]:
    """One message for each fault. Fractions are judged one by one."""
    found = list(_undecided(cohort.runs))
    for runs, matrix in cohort.matrices:
        where = f"In fraction {runs['fraction'][0]}: " if len(cohort.matrices) > 1 else ""
        is_ok = runs.select(represents_group()).to_series().to_numpy()
        messages = [
            *_little_in_common(runs),
            *_scattered_times(runs),
            *_disagreement(runs.filter(is_ok), matrix[is_ok], cohort.unit),
        ]
        found += [where + message for message in messages]
    return found


def _undecided(runs: pl.DataFrame) -> Iterator[str]:
    waiting = runs.filter(pl.col("normalized_by").str.starts_with(UNDECIDED))
    if len(groups := waiting["group"].unique().sort()):
        yield (
            f"The normalisation of {listing(groups)} is undecided, since two scalings fit the "
            "data. Such a group keeps its measured level, and is not compared until you choose "
            "one. The warning says how."
        )


def _little_in_common(runs: pl.DataFrame) -> Iterator[str]:
    landmarks = pl.coalesce(pl.col("n_identified").replace(0, None), "n_features")
    paired = pl.col("alignment_pairs") / landmarks.clip(1, MAX_LANDMARKS)
    share = pl.when(status="unaligned").then(0).otherwise(paired)
    others = runs.filter(pl.col("run") != pl.col("reference"), pl.col("status") != "blank")
    usual = others.select(share.quantile(0.5, "higher")).item()
    if usual is not None and usual < MIN_PAIRED_SHARE:
        yield (
            f"The runs share almost nothing: most have under {MIN_PAIRED_SHARE:.0%} of their ions "
            f"in common with the reference run, {runs['reference'][0]}. If they are fractions, "
            "give the design a column named fraction. Runs that were acquired with different "
            "methods must be processed separately."
        )


def _scattered_times(runs: pl.DataFrame) -> Iterator[str]:
    scatter, width = runs.filter(status="ok").select(pl.median("rt_scatter", "fwhm_rt")).row(0)
    if scatter is not None and scatter > width:
        yield (
            f"Retention times still scatter by {scatter:.1f} s after alignment, and a peak is only "
            f"{width:.1f} s wide. Compounds of the same mass may be mixed up between runs, so "
            "check the extracted ion chromatograms (XICs) of those that matter to you."
        )


def _disagreement(runs: pl.DataFrame, matrix: NDArray[np.float64], unit: str) -> Iterator[str]:
    repeated = _median_cvs(runs["sample"], matrix)
    if poor := {name: cv for name, cv in repeated.items() if cv > MAX_TECHNICAL_CV}:
        yield f"Repeated injections disagree: {_worst(poor, 'sample', unit)}. Check the instrument."
        return
    groups = _median_cvs(runs["group"], matrix)
    if set(groups) == {DEFAULT_GROUP}:
        if (cv := groups[DEFAULT_GROUP]) > MAX_TECHNICAL_CV:
            yield (
                f"The runs disagree: their {unit}s have a median coefficient of variation (CV) of "
                f"{cv:.0%}. That is too much for replicates. If they are different samples, give "
                "their groups in an experimental design (--design)."
            )
    elif poor := {name: cv for name, cv in groups.items() if cv > MAX_BIOLOGICAL_CV}:
        yield (
            f"Replicates disagree: {_worst(poor, 'group', unit)}. Check the design and the "
            "sample preparation; only large changes can be found in such data."
        )


def _worst(poor: dict[str, float], what: str, unit: str) -> str:
    name = max(poor, key=poor.__getitem__)
    others, more = len(poor) - 1, ""
    if others:
        more = f", and {others:,} more {what}{'s' if others > 1 else ''} vary too much"
    return (
        f"in the {what} {name}, the {unit}s have a median coefficient of variation (CV) of "
        f"{poor[name]:.0%}{more}"
    )


def _median_cvs(labels: pl.Series, matrix: NDArray[np.float64]) -> dict[str, float]:
    """The median CV of each sample or group with several runs, corrected for their loading."""
    shared = labels.filter(labels.is_duplicated()).unique().sort()
    found = {label: cvs(matrix[(labels == label).to_numpy()]) for label in shared}
    return {label: float(np.median(cv)) for label, cv in found.items() if len(cv) >= MIN_COMPARED}
