"""Each cluster's quality figures, and each run's corrected intensities. The raw ones stay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.detect.status import is_sample
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.match.cohort import Matched, MatchedFraction
from mzloom.match.metamatch import Kind
from mzloom.normalize.drift import MIN_QC_VALUES, Floats, fit_drift
from mzloom.normalize.pairs import MIN_SHARED, Profile
from mzloom.normalize.runs import Signals, normalize
from mzloom.normalize.scales import IonOwners
from mzloom.normalize.sequence import with_sequence
from mzloom.settings import Settings
from mzloom.settings.sections import Quantify

MIN_SAMPLE_TO_BLANK = 3
"""A cluster with less is mostly background, which does not follow the sample's dilution."""
DRIFT_ROWS = 10_000
"""Clusters whose curves are fitted at once."""


@dataclass(frozen=True)
class Between:
    """The numbers of the two QC runs of its batch that a run lies between, and its share of the
    way."""

    before: int
    after: int
    share: float


@dataclass(frozen=True)
class Curves:
    clusters: StoredTable
    offsets: StoredTable
    """A row for each cluster, and a column for each QC run."""


def correct_cohort(
    runner: Runner, runs: pl.DataFrame, matched: Matched, settings: Settings
) -> tuple[pl.DataFrame, Matched]:
    """`runs` with its order, batch and normalization, and the tables with their new columns."""
    runs = with_sequence(runs, runner.warn)
    is_blank, is_qc = pl.col("status") == "blank", pl.col("role") == "qc"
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
        qc = its_runs.filter(is_qc, ~is_blank)
        places = _places(its_runs, qc, runner) if settings.compounds.correct_drift else {}
        scales = {run: factors.get(run, 1.0) for run in its_runs["run"]}
        between = {run: places.get(run) for run in its_runs["run"]}
        for kind, fractions in rated.items():
            fraction = fractions[number]
            curves = runner.call(
                fit_curves,
                fraction.clusters,
                fraction.of(qc),
                [scales[run] for run in qc["run"]],
                qc.select("order", "batch"),
                bool(places),
            )
            quant = runner.map(
                correct_run, each(fraction.quant), each(scales), each(between), curves
            )
            corrected[kind].append(replace(fraction, clusters=curves.clusters, quant=quant))
    return runs, corrected


def _normalized(
    runner: Runner, runs: pl.DataFrame, peaks: list[MatchedFraction], settings: Quantify
) -> tuple[pl.DataFrame, dict[str, float]]:
    """By the peak clusters, which are numbered through all fractions."""
    clusters = pl.concat(
        part.clusters.read("cluster_id", "mz", "sample_to_blank") for part in peaks
    )
    is_own = clusters["sample_to_blank"].fill_null(np.inf).to_numpy() >= MIN_SAMPLE_TO_BLANK
    quant = {run: table for part in peaks for run, table in part.quant.items()}

    def load(run: str) -> Profile:
        rows = quant[run].read("cluster_id", "intensity").filter(pl.col("intensity") > 0)
        rows = rows.filter(is_own[rows["cluster_id"].to_numpy()]).sort("cluster_id")
        numbers, logs = rows["cluster_id"].cast(pl.UInt32), rows["intensity"].cast(pl.Float64).log()
        return Profile.of(numbers.to_numpy(), logs.to_numpy(), np.zeros(len(rows), np.float32))

    names = clusters.select(pl.format("m/z {}", pl.col("mz").round(4))).to_series()
    owners = IonOwners(np.arange(len(clusters)), are_loads_raw=False)
    # An unaligned run may share nothing, and has its own warning.
    unaligned = runs.filter(status="unaligned")["run"]
    matched = [run for run in unaligned if len(load(run).ions) >= MIN_SHARED]
    is_scalable = (pl.col("status") == "ok") | pl.col("run").is_in(matched)
    scalable = runs.filter(is_scalable, bool(is_own.sum() >= MIN_SHARED))
    signals = Signals(load, owners, names, "peaks")
    runs, scalings = normalize(runs, scalable, signals, settings, runner.warn)
    # The median ratio of clusters is known as their probabilistic quotient.
    method = pl.col("normalized_by").replace(["median", "mode"], "quotient")
    return runs.with_columns(method), {run: scaling.factor for run, scaling in scalings.items()}


def _places(runs: pl.DataFrame, qc: pl.DataFrame, runner: Runner) -> dict[str, Between]:
    if len(qc) < MIN_QC_VALUES:
        if len(qc):
            runner.observer.inform(
                f"Drift is not corrected, since that needs {MIN_QC_VALUES} QC runs."
            )
        return {}
    places = {}
    for batch in runs.partition_by("batch"):
        anchors = qc.with_row_index().filter(pl.col("batch").eq_missing(batch["batch"][0]))
        if anchors.is_empty():
            runner.warn(f"The batch {batch['batch'][0]} has no QC run, so it is not corrected.")
            continue
        positions = np.interp(
            batch["order"].to_numpy(), anchors["order"].to_numpy(), np.arange(len(anchors))
        )
        for run, position in zip(batch["run"], positions.tolist(), strict=True):
            before, after = (anchors["index"][int(end(position))] for end in (np.floor, np.ceil))
            places[run] = Between(before, after, position % 1)
    return places


def log_matrix(
    ids: pl.Series, quant: Sequence[StoredTable], column: str = "intensity"
) -> NDArray[np.float32]:
    """A row for each of the ascending cluster `ids`, a column for each run, and NaN for missing."""
    logs = np.full((len(ids), len(quant)), np.nan, np.float32)
    for at, table in enumerate(quant):
        rows = table.read().filter(pl.col(column) > 0)
        logs[ids.search_sorted(rows["cluster_id"]).to_numpy(), at] = rows[column].log().to_numpy()
    return logs


@stage()
def _with_blank_ratios(
    clusters: StoredTable, samples: list[StoredTable], blanks: list[StoredTable]
) -> StoredTable:
    table = clusters.read()
    if not samples or not blanks:
        return clusters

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


@stage()
def fit_curves(
    clusters: StoredTable,
    qc: list[StoredTable],
    factors: list[float],
    sequence: pl.DataFrame,
    corrects: bool,
) -> Curves:
    table = clusters.read()
    if len(qc) < 2 or table.is_empty():
        return Curves(clusters, store(pl.DataFrame(), "offsets"))
    order = sequence["order"].to_numpy().astype(float)
    batches = sequence["batch"].rank("dense").fill_null(0).to_numpy().astype(np.int64)
    figures, offsets = [], []
    for logs in np.array_split(log_matrix(table["cluster_id"], qc), len(table) // DRIFT_ROWS + 1):
        drift = fit_drift(logs.astype(float) + np.log(factors), order, batches, corrects)
        raw = pl.DataFrame(np.exp(logs.astype(float)), orient="row").fill_nan(None)
        values = pl.concat_list(pl.all()).list
        figures.append(
            raw.select(
                qc_cv=(values.std() / values.mean()).cast(pl.Float32),
                qc_cv_corrected=pl.Series(
                    np.sqrt(np.expm1(drift.variances)), dtype=pl.Float32
                ).fill_nan(None),
                correction=pl.Series(drift.names),
            )
        )
        offsets.append(pl.DataFrame(drift.offsets.astype(np.float32), orient="row"))
    return Curves(
        store(table.with_columns(pl.concat(figures)), "clusters"),
        store(pl.concat(offsets), "offsets"),
    )


@stage("Correcting intensities")
def correct_run(
    quant: StoredTable, factor: float, place: Between | None, curves: Curves
) -> StoredTable:
    rows = quant.read()
    corrected = rows["intensity"] * factor
    if place and len(rows):
        ids = curves.clusters.shared()["cluster_id"]
        offsets = (
            curves.offsets.scan().select(pl.nth(sorted({place.before, place.after}))).collect()
        )
        offset = offsets[:, 0] * (1 - place.share) + offsets[:, -1] * place.share
        corrected /= offset.gather(ids.search_sorted(rows["cluster_id"])).cast(pl.Float64).exp()
    return store(rows.with_columns(intensity_corrected=corrected), "quant")
