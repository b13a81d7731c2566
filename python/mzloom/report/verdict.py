"""Which runs look wrong, and why."""

import re
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.detect.status import represents_group
from mzloom.report.cohort_verdict import cohort_findings
from mzloom.report.data import SHIFT_POINTS, Cohort, centred
from mzloom.stats.robust import nan_median

# Most rules have two limits. A run must differ from the others, and by enough to matter.
MIN_COUNT_RATIO = 0.5
"""Peaks, PSMs or ions, relative to the median run's. Losing half is more than injections vary."""
MIN_MAJORITY = 3
"""Runs needed for a median to say which of them is the odd one."""
MAX_DRIFT_RATIO = 3
"""Retention time drift, relative to the typical run's, beyond which a run is an outlier."""
MAX_DRIFT_WIDTHS = 2
"""The same in peak widths (FWHM). Below this, peaks of different runs still touch."""
TYPICAL_DRIFT_QUANTILE = 0.6
"""Above the median: the median run has no drift, which in a small cohort would be too low."""
DRIFT_START, DRIFT_END = 0.1, 0.9
"""The part of a run in which drift is measured; its ends have few peaks to align by."""
MAX_SCATTER_RATIO = 3
"""Scatter of times after alignment, relative to the median run's, that makes an outlier."""
MAX_SCATTER_WIDTHS = 0.5
"""The same in peak widths (FWHM). Below this, the expected time is still near the apex."""
MAX_MASS_OFFSET_PPM = 10
"""A run's m/z offset from the median run's. It is a usual search tolerance, so more matters."""
MAX_MASS_OFFSET_RATIO = 8
"""The same relative to the median offset, so that a low-resolution cohort is not all flagged."""
MAX_TRANSFER_SHARE = 0.75
"""The share of a run's ions found by MBR, above which few rest on its MS/MS spectra."""
MAX_TRANSFER_EXCESS = 0.15
"""The same above the median run's share, since in a large cohort every run has many."""
NEARER_GROUP_RATIO = 1.5
"""How many times nearer to another group a run must be, so that similar groups raise no alarm."""
MAX_GROUP_DISTANCE_RATIO = 3
"""A run's distance from its group, relative to the median run's, that makes an outlier."""
MAX_LEAVE_ONE_OUT_RUNS = 12
"""With more other runs in its group, a run barely moves the median, which is then reused."""
MAX_LOG2_DIFFERENCE = 2
"""The most that one quantity adds to a distance, so that a few wrong matches cannot decide."""
MIN_SHARED_QUANTITIES = 30
"""Quantities that a run and a group must share; with fewer, their distance is mostly noise."""


@frozen
class Verdict:
    headline: str
    of_cohort: list[str]
    of_runs: dict[str, list[str]]


@lru_cache(maxsize=1)  # The report and the printed summary share it.
def judge(cohort: Cohort) -> Verdict:
    of_cohort, of_runs = cohort_findings(cohort), findings(cohort)
    suspects = [(len(of_runs), len(cohort.all_runs), "runs")]
    if channels := cohort.channels:
        of_cohort += map(about_channels, cohort_findings(channels))
        of_channels = findings(channels)
        of_runs |= {name: [*map(about_channels, why)] for name, why in of_channels.items()}
        suspects.append((len(of_channels), len(channels.all_runs), "channels"))
    sentences = ["The cohort as a whole needs a look."] if of_cohort else []
    sentences += [
        f"{count:,} of {among:,} {noun} {'needs' if count == 1 else 'need'} a look."
        for count, among, noun in suspects
        if count
    ]
    total, noun = suspects[-1][1:]
    all_clear = (
        f"None of the {total:,} {noun} stands out."
        if total >= MIN_MAJORITY
        else "No problem was found, but with so few runs there is little to compare."
    )
    return Verdict(" ".join(sentences) or all_clear, of_cohort, of_runs)


def about_channels(text: str) -> str:
    """A sentence about runs, for the channels that stand for them."""
    return re.sub(
        r"\b([rR])un(s?)\b", lambda it: f"{'c' if it[1] == 'r' else 'C'}hannel{it[2]}", text
    )


def findings(cohort: Cohort) -> dict[str, list[str]]:
    """The reasons against each suspect run, by name. A run is compared within its fraction."""
    found: dict[str, list[str]] = {}
    states = {
        "failed": "It could not be read.",
        "blank": "It looks like a blank.",
        "unaligned": "It could not be aligned.",
    }
    is_empty = (pl.col("n_peaks") == 0) & ("reporters" not in cohort.result.tables)
    is_faulty = is_empty | pl.col("normalized_by").str.ends_with("+time")
    is_named_blank = (pl.col("status") == "blank") & pl.col("role").eq_missing("blank")
    noted = cohort.all_runs.filter((pl.col("status") != "ok") | is_faulty, ~is_named_blank)
    for run, status, message in noted.select("run", "status", "message").iter_rows():
        found[run] = [message if status == "ok" else f"{states[status]} {message}"]
    usable_runs = cohort.runs.filter(status="ok").join(_drift(cohort), on="run", how="left")
    reasons = pl.concat_list(pl.when(condition).then(reason) for condition, reason in _rules())
    for run, texts in usable_runs.select("run", why=reasons.list.drop_nulls()).iter_rows():
        if texts:
            found.setdefault(run, []).extend(texts)
    for runs, matrix in cohort.matrices:
        # Standards differ on purpose.
        is_alike = represents_group() & pl.col("role").ne_missing("standard")
        usable = runs.select(is_alike).to_series().to_numpy()
        for run, text in _unlike_their_group(runs.filter(usable), centred(matrix[usable])).items():
            found.setdefault(run, []).append(text)
    return dict(sorted(found.items()))


def _drift(cohort: Cohort) -> pl.DataFrame:
    """Each run's root mean square distance from the median run's times, away from its ends."""
    shifts = cohort.shifts.join(cohort.runs.filter(status="ok").select("run", "fraction"), on="run")
    first, last = DRIFT_START * SHIFT_POINTS, DRIFT_END * SHIFT_POINTS
    shifts = shifts.filter(pl.col("point").is_between(first, last))
    excess = pl.col("shift") - pl.median("shift").over("fraction", "point")
    return (
        shifts.with_columns(excess=excess)
        .group_by("run")
        .agg(drift=(pl.col("excess") ** 2).mean().sqrt())
    )


def _rules() -> list[tuple[pl.Expr, pl.Expr]]:
    def typical(value: pl.Expr) -> pl.Expr:
        return value.median().over("fraction")

    def typical_of_role(value: pl.Expr) -> pl.Expr:
        """A library run holds far more than a single cell."""
        return value.median().over("fraction", pl.col("role").fill_null("sample"))

    def rounded(value: pl.Expr) -> pl.Expr:
        return value.round().cast(pl.Int64)

    def few(count: str, what: str) -> tuple[pl.Expr, pl.Expr]:
        in_run = pl.col(count)
        # A whole group may truly hold less than the others.
        is_low = (in_run < MIN_COUNT_RATIO * typical_of_role(in_run)) & (
            (in_run < MIN_COUNT_RATIO * in_run.median().over("fraction", "group"))
            | (pl.len().over("fraction", "group") < MIN_MAJORITY)
        )
        return is_low, pl.format(
            f"It has few {what}: {{}}, while a typical run has {{}}.",
            in_run,
            rounded(typical_of_role(in_run)),
        )

    drift, scatter, width = pl.col("drift"), pl.col("rt_scatter"), typical(pl.col("fwhm_rt"))
    typical_drift = drift.quantile(TYPICAL_DRIFT_QUANTILE, "higher").over("fraction")
    # A result of `target` from version 0.1 has only each run's own error.
    shift = pl.col("mz_shift_ppm")
    offset = pl.when(shift.count() == 0).then("mz_error_ppm").otherwise(shift.fill_null(0))
    ppm = offset - typical(offset)
    share = pl.col("n_transferred") / (pl.col("n_transferred") + pl.col("n_identified")).replace(
        0, None
    )
    return [
        few("n_peaks", "peaks"),
        few("n_psms", "identifications"),
        few("n_ions", "ions"),
        (
            (drift > MAX_DRIFT_RATIO * typical_drift) & (drift > MAX_DRIFT_WIDTHS * width),
            pl.format(
                "Its retention times have drifted: they are {} s away from those of the other "
                "runs, while {} s is typical.",
                rounded(drift),
                rounded(typical_drift),
            ),
        ),
        (
            (scatter > MAX_SCATTER_RATIO * typical(scatter))
            & (scatter > MAX_SCATTER_WIDTHS * width),
            pl.format(
                "It aligns poorly: after alignment, its retention times still scatter by {} s, "
                "while {} s is typical.",
                scatter.round(1),
                typical(scatter).round(1),
            ),
        ),
        (
            (ppm.abs() > MAX_MASS_OFFSET_PPM)
            & (ppm.abs() > MAX_MASS_OFFSET_RATIO * typical(ppm.abs())),
            pl.format(
                "Its masses have drifted: they differ by {} ppm from those of the other runs. "
                "Check the instrument's calibration.",
                ppm.round(1),
            ),
        ),
        (
            (share > MAX_TRANSFER_SHARE) & (share > typical_of_role(share) + MAX_TRANSFER_EXCESS),
            pl.format(
                "It is mostly transfers: {}% of its ions come from match between runs (MBR) "
                "instead of its MS/MS spectra, while {}% is typical.",
                rounded(100 * share),
                rounded(100 * typical_of_role(share)),
            ),
        ),
    ]


def _unlike_their_group(runs: pl.DataFrame, matrix: NDArray[np.float64]) -> dict[str, str]:
    """Runs whose quantities are nearer to another group's median, or far from their group's.

    A run is left out of the median of the group that it belongs to.
    """
    names, groups = runs["run"].to_list(), runs["group"].to_numpy()
    centres = {group: nan_median(matrix[groups == group], 0) for group in sorted(set(groups))}
    within_group = np.full(len(names), np.nan)
    for row, group in enumerate(groups):
        others = (groups == group) & (np.arange(len(names)) != row)
        is_large = others.sum() > MAX_LEAVE_ONE_OUT_RUNS
        centre = centres[group] if is_large else nan_median(matrix[others], 0)
        within_group[row] = _distances(matrix[row : row + 1], centre)[0]
    to_group = {group: _distances(matrix, centre) for group, centre in centres.items()}
    typical = nan_median(within_group[None], 1)[0]

    found = {}
    for row, group in enumerate(groups):
        nearer = [
            (distances[row], other)
            for other, distances in to_group.items()
            if other != group and NEARER_GROUP_RATIO * distances[row] < within_group[row]
        ]
        if nearer:
            found[names[row]] = (
                f"Its quantities are like those of the group {min(nearer)[1]}, "
                f"not those of the group {group}, in which the design puts it. "
                "Check whether samples were swapped or mislabelled."
            )
        elif (
            within_group[row] > MAX_GROUP_DISTANCE_RATIO * typical
            and len(centres) > 1
            and (groups == group).sum() >= MIN_MAJORITY
        ):
            found[names[row]] = (
                f"Its quantities are unlike those of the rest of its group, {group}."
            )
    return found


def _distances(rows: NDArray[np.float64], centre: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row's root mean square log2 difference from `centre`; NaN if they share too little."""
    squares = np.minimum((rows - centre) ** 2, MAX_LOG2_DIFFERENCE**2)
    shared = (~np.isnan(squares)).sum(axis=1)
    return np.where(
        shared >= MIN_SHARED_QUANTITIES,
        np.sqrt(np.nansum(squares, axis=1) / np.maximum(shared, 1)),
        np.nan,
    )
