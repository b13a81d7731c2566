"""A fraction's clusters corrected for drift and batches, run by run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import evenly
from mzloom._frozen import frozen
from mzloom.detect.status import is_sample, is_usable_qc
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.match.cohort import MatchedFraction
from mzloom.match.metamatch import Kind
from mzloom.normalize.bare_batch import end_offsets
from mzloom.normalize.drift import MIN_QC_VALUES, Floats, Injections, fit_drift, row_variances

Factors = tuple[float, float]
"""What a run's positive and its negative ions are multiplied by."""
DRIFT_ROWS = 10_000
"""Clusters whose curves are fitted at once."""
FALTERING_SHARE = 0.1
"""A QC run has failed in part if more of its values are outliers. Sound runs have about 1%."""
COMPARED_SAMPLES = 120
"""The most samples of each side by which a batch without QC runs is corrected."""


@frozen
class Between:
    """The numbers of the two columns of offsets that a run lies between, and its share of the
    way."""

    before: int
    after: int
    share: float


@frozen
class Curves:
    clusters: StoredTable
    offsets: StoredTable
    """A row for each cluster, and a column for each QC run."""
    outlier_shares: list[float]
    """Of each QC run's values."""


@frozen
class Samples:
    quant: list[StoredTable]
    groups: list[str]


def correct_fraction(
    runner: Runner,
    runs: pl.DataFrame,
    kinds: Mapping[Kind, MatchedFraction],
    factors: Mapping[str, Factors],
    corrects_drift: bool,
) -> dict[Kind, MatchedFraction]:
    """`runs` are in their order of acquisition."""
    qc = runs.filter(is_usable_qc())
    if corrects_drift and 0 < len(qc) < MIN_QC_VALUES:
        runner.observer.inform(f"Drift is not corrected, since that needs {MIN_QC_VALUES} QC runs.")
    places = _places(runs, qc) if corrects_drift and len(qc) >= MIN_QC_VALUES else {}
    bare = _bare_batches(runs, places, runner) if places else []
    corrected = {}
    for kind, fraction in kinds.items():
        scales, sequence = [factors[run] for run in qc["run"]], qc.select("order", "batch")
        curves = runner.call(
            fit_curves, fraction.clusters, fraction.of(qc), scales, sequence, bool(places)
        )
        between = {run: places.get(run) for run in fraction.quant}
        quant = runner.map(
            correct_run,
            each(fraction.quant),
            each(factors),
            each(between),
            curves.clusters,
            curves.offsets,
        )
        for batch, own, others in bare:
            one, other = (
                Samples([quant[run] for run in it["run"]], it["group"].to_list())
                for it in (own, others)
            )
            offsets = runner.call(
                _fit_bare_batch, curves.clusters, one, other, own["place"].to_list()
            )
            along = {
                run: Between(0, 1, place) for run, place in batch.select("run", "place").rows()
            }
            raw = {run: fraction.quant[run] for run in along}
            quant |= runner.map(
                correct_run, each(raw), each(factors), each(along), curves.clusters, offsets
            )
        corrected[kind] = replace(fraction, clusters=curves.clusters, quant=quant)
        for run, share in zip(qc["run"], curves.outlier_shares, strict=True):
            if kind == "peak" and share > FALTERING_SHARE:
                runner.warn(
                    f"In the QC run {run}, {share:.0%} of the peaks are far from those of the "
                    "other QC runs, as with a faltering spray. These values take no part in the "
                    "correction or in qc_cv_corrected."
                )
    return corrected


def _places(runs: pl.DataFrame, qc: pl.DataFrame) -> dict[str, Between]:
    """Of the runs in batches that have QC runs."""
    places = {}
    for batch in runs.partition_by("batch"):
        anchors = qc.with_row_index().filter(pl.col("batch").eq_missing(batch["batch"][0]))
        if anchors.is_empty():
            continue
        positions = np.interp(
            batch["order"].to_numpy(), anchors["order"].to_numpy(), np.arange(len(anchors))
        )
        for run, position in zip(batch["run"], positions.tolist(), strict=True):
            before, after = (anchors["index"][int(end(position))] for end in (np.floor, np.ceil))
            places[run] = Between(before, after, position % 1)
    return places


def _bare_batches(
    runs: pl.DataFrame, places: Mapping[str, Between], runner: Runner
) -> list[tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]]:
    """For each batch without QC runs: its runs with their `place` in it, its samples whose groups
    are in the other batches too, and the samples of those groups there."""
    is_placed, is_sound = (
        pl.col("run").is_in(list(places)),
        is_sample() & (pl.col("status") == "ok"),
    )
    others, found = runs.filter(is_placed, is_sound), []
    for batch in runs.filter(~is_placed).partition_by("batch"):
        name, order = batch["batch"][0], pl.col("order")
        batch = batch.with_columns(
            place=(order - order.min()) / (order.max() - order.min()).clip(1)
        )
        own = evenly(
            batch.filter(is_sound).join(others, on="group", how="semi", maintain_order="left"),
            COMPARED_SAMPLES,
        )
        alike = evenly(
            others.join(own, on="group", how="semi", maintain_order="left"), COMPARED_SAMPLES
        )
        if len(alike) > own["group"].n_unique() > 0:
            found.append((batch, own, alike))
            runner.warn(
                f"The batch {name} has no QC run. It is corrected by its samples, against those of "
                "the same groups in the other batches, which is less exact."
            )
        else:
            runner.warn(
                f"The batch {name} has no QC run, and too few samples of its groups are in other "
                "batches, so it is not corrected."
            )
    return found


def log_matrix(
    ids: pl.Series, quant: Sequence[StoredTable], column: str = "intensity"
) -> NDArray[np.float32]:
    """A row for each of the ascending cluster `ids`, a column for each run, and NaN for missing."""
    logs = np.full((len(ids), len(quant)), np.nan, np.float32)
    for at, table in enumerate(quant):
        rows = table.read("cluster_id", column).filter(pl.col(column) > 0)
        logs[ids.search_sorted(rows["cluster_id"]).to_numpy(), at] = rows[column].log().to_numpy()
    return logs


def cv_of_logs(logs: Floats) -> pl.Series:
    """Of each row."""
    return pl.Series(np.sqrt(np.expm1(row_variances(logs))), dtype=pl.Float32).fill_nan(None)


@stage()
def fit_curves(
    clusters: StoredTable,
    qc: list[StoredTable],
    factors: list[Factors],
    sequence: pl.DataFrame,
    corrects: bool,
) -> Curves:
    if len(qc) < 2 or (table := clusters.read()).is_empty():
        return Curves(clusters, store(pl.DataFrame(), "offsets"), [0.0] * len(qc))
    raw, runs = log_matrix(table["cluster_id"], qc), Injections.of(sequence)
    logs = raw + np.log(factors).T[(table["polarity"] == "negative").to_numpy().astype(int)]
    parts = [
        fit_drift(part, runs, corrects)
        for part in np.array_split(logs, len(logs) // DRIFT_ROWS + 1)
    ]
    offsets, held_out, is_outlier, names = (
        np.concatenate(field)
        for field in zip(*(vars(part).values() for part in parts), strict=True)
    )
    shares = is_outlier.sum(axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1)
    # Any sample may have an outlier as a sound QC run does, so those count in the CV.
    held_out[is_outlier & (shares > FALTERING_SHARE)] = np.nan
    values = pl.concat_list(pl.all()).list
    figures = (
        pl.DataFrame(np.exp(raw.astype(float)), orient="row")
        .fill_nan(None)
        .select(
            qc_cv=(values.std() / values.mean()).cast(pl.Float32),
            qc_cv_corrected=cv_of_logs(held_out),
            correction=pl.Series(names),
        )
    )
    return Curves(
        store(table.with_columns(figures), "clusters"),
        store(pl.DataFrame(offsets.astype(np.float32), orient="row"), "offsets"),
        shares.tolist(),
    )


@stage()
def _fit_bare_batch(
    clusters: StoredTable, own: Samples, others: Samples, places: list[float]
) -> StoredTable:
    ids = clusters.read("cluster_id")["cluster_id"]
    logs, other_logs = (
        log_matrix(ids, it.quant, "intensity_corrected").astype(float) for it in (own, others)
    )
    offsets = end_offsets(
        logs, np.array(own.groups), np.array(places), other_logs, np.array(others.groups)
    )
    return store(pl.DataFrame(offsets.astype(np.float32), orient="row"), "offsets")


@stage("Correcting intensities")
def correct_run(
    quant: StoredTable,
    factors: Factors,
    place: Between | None,
    clusters: StoredTable,
    offsets: StoredTable,
) -> StoredTable:
    rows, table = quant.read(), clusters.shared()
    at = table["cluster_id"].search_sorted(rows["cluster_id"])
    corrected = (
        rows["intensity"]
        * pl.Series(factors)[(table["polarity"] == "negative").cast(pl.UInt32)[at]]
    )
    if place and len(rows):
        ends = offsets.scan().select(pl.nth(sorted({place.before, place.after}))).collect()
        offset = ends[:, 0] * (1 - place.share) + ends[:, -1] * place.share
        corrected /= offset.gather(at).cast(pl.Float64).exp()
    return store(rows.with_columns(intensity_corrected=corrected), "quant")
