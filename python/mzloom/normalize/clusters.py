"""Each cluster's quality figures, and each run's corrected intensities. The raw ones stay."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from mzloom.detect.status import is_sample
from mzloom.engine.runner import Runner
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.match.cohort import Matched, MatchedFraction
from mzloom.match.metamatch import Kind
from mzloom.normalize.correction import Factors, correct_fraction, log_matrix
from mzloom.normalize.drift import Floats
from mzloom.normalize.pairs import MIN_SHARED, Profile
from mzloom.normalize.runs import Signals, normalize
from mzloom.normalize.scales import IonOwners
from mzloom.normalize.sequence import with_sequence
from mzloom.settings import Settings
from mzloom.settings.sections import Quantify

MIN_SAMPLE_TO_BLANK = 3
"""A cluster with less is mostly background, which does not follow the sample's dilution."""


def correct_cohort(
    runner: Runner, runs: pl.DataFrame, matched: Matched, settings: Settings
) -> tuple[pl.DataFrame, Matched]:
    """`runs` with its order, batch and normalization, and the tables with their new columns."""
    runs, is_blank = with_sequence(runs, runner.warn), pl.col("status") == "blank"
    members = [
        runs.filter(pl.col("run").is_in(list(peaks.quant))).sort("order")
        for peaks in matched["peak"]
    ]

    def with_blank_ratios(fraction: MatchedFraction, its_runs: pl.DataFrame) -> MatchedFraction:
        samples, blanks = its_runs.filter(is_sample(), ~is_blank), its_runs.filter(is_blank)
        quant = fraction.of(samples), fraction.of(blanks)
        return replace(
            fraction, clusters=runner.call(_with_blank_ratios, fraction.clusters, *quant)
        )

    rated = {kind: list(map(with_blank_ratios, found, members)) for kind, found in matched.items()}
    runs, factors = _normalized(runner, runs, rated["peak"], settings.quantify)
    corrected: dict[Kind, list[MatchedFraction]] = {kind: [] for kind in matched}
    for number, its_runs in enumerate(members):
        kinds = {kind: fractions[number] for kind, fractions in rated.items()}
        corrects = settings.compounds.correct_drift
        for kind, fraction in correct_fraction(runner, its_runs, kinds, factors, corrects).items():
            corrected[kind].append(fraction)
    return runs, corrected


def _normalized(
    runner: Runner, runs: pl.DataFrame, peaks: list[MatchedFraction], settings: Quantify
) -> tuple[pl.DataFrame, dict[str, Factors]]:
    """By the peak clusters, which are numbered through all fractions. Each polarity has a response
    of its own, and `runs` shows the factors of the one with more clusters."""
    clusters = pl.concat(
        part.clusters.read("cluster_id", "mz", "polarity", "sample_to_blank") for part in peaks
    )
    is_own = clusters["sample_to_blank"].fill_null(np.inf) >= MIN_SAMPLE_TO_BLANK
    quant = {run: table for part in peaks for run, table in part.quant.items()}
    is_negative = clusters["polarity"] == "negative"
    sides = [is_own & ~is_negative, is_own & is_negative]
    if min(side.sum() for side in sides) < MIN_SHARED:
        sides = [is_own]
    found = [_scaled(runner, runs, clusters["mz"], side, quant, settings) for side in sides]
    shown, usual = found[-1 if sides[-1].sum() > sides[0].sum() else 0]
    positive, negative = (usual | found[at][1] for at in (0, -1))
    return shown, {run: (positive.get(run, 1.0), negative.get(run, 1.0)) for run in runs["run"]}


def _scaled(
    runner: Runner,
    runs: pl.DataFrame,
    mz: pl.Series,
    is_used: pl.Series,
    quant: Mapping[str, StoredTable],
    settings: Quantify,
) -> tuple[pl.DataFrame, dict[str, float]]:
    def load(run: str) -> Profile:
        rows = quant[run].read("cluster_id", "intensity").filter(pl.col("intensity") > 0)
        rows = rows.filter(is_used.gather(rows["cluster_id"])).sort("cluster_id")
        numbers, logs = rows["cluster_id"].cast(pl.UInt32), rows["intensity"].cast(pl.Float64).log()
        return Profile.of(numbers.to_numpy(), logs.to_numpy(), np.zeros(len(rows), np.float32))

    names = pl.select(pl.format("m/z {}", pl.lit(mz).round(4))).to_series()
    owners = IonOwners(np.arange(len(mz)), are_loads_raw=False)
    # An unaligned run may share nothing, and has its own warning.
    unaligned = runs.filter(status="unaligned")["run"]
    matched = [run for run in unaligned if len(load(run).ions) >= MIN_SHARED]
    is_scalable = (pl.col("status") == "ok") | pl.col("run").is_in(matched)
    # Standards differ in their amounts on purpose.
    is_scalable &= pl.col("role").ne_missing("standard")
    scalable = runs.filter(is_scalable, bool(is_used.sum() >= MIN_SHARED))
    signals = Signals(load, owners, names, "peaks")
    runs, scalings = normalize(runs, scalable, signals, settings, runner.warn)
    # The median ratio of clusters is known as their probabilistic quotient.
    method = pl.col("normalized_by").replace(["median", "mode"], "quotient")
    return runs.with_columns(method), {run: scaling.factor for run, scaling in scalings.items()}


@stage()
def _with_blank_ratios(
    clusters: StoredTable, samples: list[StoredTable], blanks: list[StoredTable]
) -> StoredTable:
    if not samples or not blanks:
        return clusters
    table = clusters.read()

    def totals(quant: list[StoredTable]) -> tuple[Floats, Floats]:
        sums, counts = np.zeros(len(table)), np.zeros(len(table))
        for run in quant:
            values = np.nan_to_num(
                np.exp(log_matrix(table["cluster_id"], [run])[:, 0].astype(float))
            )
            sums, counts = sums + values, counts + (values > 0)
        return sums, counts

    in_samples, found = totals(samples)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = in_samples / np.maximum(found, 1) / (totals(blanks)[0] / len(blanks))
    return store(
        table.with_columns(sample_to_blank=pl.Series(ratios, dtype=pl.Float32).fill_nan(None)),
        "clusters",
    )
