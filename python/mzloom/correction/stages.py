"""Each cluster's quality figures, and each run's corrected intensities. The raw ones stay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.correction.drift import MIN_QC_VALUES, Floats, fit_drift
from mzloom.correction.sequence import with_sequence
from mzloom.detect.status import is_sample
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.match.cohort import Matched, MatchedFraction
from mzloom.settings import Settings
from mzloom.stats.robust import nan_median

REFERENCE_RUNS = 40
"""Whose medians make the reference for the quotients. More would not move them."""
MIN_QUOTIENTS = 10
"""Clusters that a run must share with the reference to be normalised."""
STEADY_SHARE = 0.6
"""Of the clusters. If many change in one direction, the median of all would follow them."""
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
    runs, factors = with_sequence(runs, runner.warn), dict[str, float]()
    corrected: dict[str, list[MatchedFraction]] = {kind: [] for kind in matched}
    for number, peaks in enumerate(matched["peak"]):
        members = runs.filter(pl.col("run").is_in(list(peaks.quant))).sort("order")
        is_blank = pl.col("status") == "blank"
        blanks, samples, qc = (
            members.filter(condition)
            for condition in (
                is_blank,
                is_sample() & ~is_blank,
                (pl.col("role") == "qc") & ~is_blank,
            )
        )
        places = _places(members, qc, runner) if settings.compounds.correct_drift else {}
        for kind, fractions in matched.items():
            fraction = fractions[number]
            clusters = runner.call(
                _with_blank_ratios, fraction.clusters, fraction.of(samples), fraction.of(blanks)
            )
            if kind == "peak" and settings.quantify.normalize != "none":
                scaled = members.filter(pl.col("role").ne_missing("blank"), ~is_blank)
                factors |= _factors(runner, clusters, fraction, scaled, settings)
            sequence = qc.select("order", "batch")
            scales = {run: factors.get(run, 1.0) for run in fraction.quant}
            curves = runner.call(
                fit_curves,
                clusters,
                fraction.of(qc),
                [scales[run] for run in qc["run"]],
                sequence,
                bool(places),
            )
            between = {run: places.get(run) for run in fraction.quant}
            quant = runner.map(
                correct_run, each(fraction.quant), each(scales), each(between), curves
            )
            corrected[kind].append(replace(fraction, clusters=curves.clusters, quant=quant))
    factor = pl.col("run").replace_strict(factors, default=None, return_dtype=pl.Float64)
    normalized_by = pl.when(factor.is_not_null()).then(pl.lit("quotient"))
    return runs.with_columns(normalization=factor, normalized_by=normalized_by), corrected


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


def _factors(
    runner: Runner,
    clusters: StoredTable,
    peaks: MatchedFraction,
    runs: pl.DataFrame,
    settings: Settings,
) -> dict[str, float]:
    """By the probabilistic quotient (Dieterle et al., Anal Chem 78:4281, 2006)."""
    factors: dict[str, float] = {}
    scope = "group" if settings.quantify.normalize_within == "group" else "fraction"
    for part in runs.partition_by(scope):
        if len(part) < 2:
            continue
        usual = part.filter(is_sample()) if part.select(is_sample().any()).item() else part
        spread = usual.gather_every(len(usual) // REFERENCE_RUNS + 1)
        reference = runner.call(_reference, clusters, peaks.of(spread))
        found = runner.map(
            _quotient, each({run: peaks.quant[run] for run in part["run"]}), reference
        )
        factors |= {run: factor for run, factor in found.items() if factor}
        # An unaligned run has its own warning.
        bare = [run for run in part.filter(status="ok")["run"] if not found[run]]
        if bare and any(found.values()):
            runner.warn(
                f"These runs share too few peaks with the others, and are not normalised: "
                f"{listing(bare)}."
            )
    return factors


@stage()
def _reference(clusters: StoredTable, quant: list[StoredTable]) -> StoredTable:
    """The median log intensity of the steadier clusters that most of these runs have."""
    table = clusters.read()
    logs = log_matrix(table["cluster_id"], quant)
    is_own = table["sample_to_blank"].fill_null(np.inf).to_numpy() >= MIN_SAMPLE_TO_BLANK
    used = is_own & (2 * (~np.isnan(logs)).sum(axis=1) > len(quant))
    table, logs = table.filter(used), logs[used]
    if len(table) < MIN_QUOTIENTS:
        return store(table.select("cluster_id", usual=0.0).clear(), "reference")
    medians = nan_median(logs, 1)
    quotients = (logs - medians[:, None])[:, ~np.isnan(logs).all(axis=0)]
    scatter = np.nanstd(quotients - nan_median(quotients, 0), axis=1)
    limit = np.sort(scatter)[max(int(STEADY_SHARE * len(table)), MIN_QUOTIENTS) - 1]
    return store(table.select("cluster_id", usual=medians).filter(scatter <= limit), "reference")


@stage()
def _quotient(quant: StoredTable, reference: StoredTable) -> float | None:
    shared = quant.read().filter(pl.col("intensity") > 0).join(reference.shared(), on="cluster_id")
    quotient = (pl.col("usual") - pl.col("intensity").log()).median().exp()
    return float(shared.select(quotient).item()) if len(shared) >= MIN_QUOTIENTS else None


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
