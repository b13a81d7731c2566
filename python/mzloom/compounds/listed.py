"""`target --library`: each listed compound's value in each run, or the reason that it has none."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.align.warp import Knots, moved
from mzloom.compounds.calibration import MAX_ERROR, Curve, drift_of_standards, fit_curve
from mzloom.compounds.internal_standards import assign_standards, scaled_by_standards
from mzloom.compounds.listed_peaks import choose_peaks
from mzloom.compounds.overlaps import without_overlaps
from mzloom.detect.stages import RunSignal
from mzloom.detect.status import is_usable_qc
from mzloom.engine.runner import Runner
from mzloom.engine.stage import stage, store, warn
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.match.cohort import MatchedFraction
from mzloom.normalize.drift import MIN_QC_VALUES, Injections
from mzloom.settings.compounds import Compounds

Tables = dict[str, StoredTable]
_CURVE = tuple(Curve.__annotations__)


@frozen
class Found:
    """What the search for all compounds has left."""

    clusters: StoredTable
    compounds: StoredTable
    names: StoredTable
    overlaps: StoredTable
    peak_width: float


def measure_listed(
    runner: Runner,
    listed: pl.DataFrame,
    first_id: int,
    found: Found,
    peaks: MatchedFraction,
    runs: pl.DataFrame,
    signals: Mapping[str, RunSignal],
    knots: Mapping[str, Knots],
    settings: Compounds,
) -> tuple[Tables, Tables]:
    """The fraction's parts of the tables by their names, and each run's part of compound_quant."""
    runs = runs.sort("order").select("run", "role", "status", "order", "batch", "known")
    spans = [moved(pl.Series(signals[run].span), *knots[run]).to_list() for run in runs["run"]]
    polarities = [
        signals[run].chromatograms.read("polarity")["polarity"].unique().sort().to_list()
        for run in runs["run"]
    ]
    runs = runs.with_columns(span=pl.Series(spans), polarities=pl.Series(polarities))
    return runner.call(
        _measure, listed, first_id, found, peaks.of(runs), runs, settings.correct_drift
    )


@stage("Measuring the listed compounds")
def _measure(
    listed: pl.DataFrame,
    first_id: int,
    found: Found,
    quant: list[StoredTable],
    runs: pl.DataFrame,
    corrects_drift: bool,
) -> tuple[Tables, Tables]:
    listed = listed.with_columns(compound_id=pl.int_range(pl.len()) + first_id)
    listed, compounds, names = choose_peaks(
        listed,
        found.clusters.read(),
        found.compounds.read(),
        found.names.read(),
        runs,
        found.peak_width,
    )
    overlaps, keys = found.overlaps.read(), listed.select("compound_id", "cluster_id")
    measured = [
        keys.join(
            without_overlaps(table.read(), overlaps),
            on="cluster_id",
            how="left",
            maintain_order="left",
        )
        for table in quant
    ]
    raw, corrected = (
        np.column_stack([rows[name].to_numpy() for rows in measured])
        for name in ("intensity", "intensity_corrected")
    )
    known, is_standard = (
        np.array(runs["known"].to_list(), float).T,
        runs["role"].eq_missing("standard").to_numpy(),
    )
    is_qc = runs.select(is_usable_qc()).to_series().to_numpy()
    if corrects_drift and is_qc.sum() < MIN_QC_VALUES:
        corrected /= np.exp(drift_of_standards(known, corrected, Injections.of(runs), is_standard))
    is_blank = runs["role"].eq_missing("blank") | (runs["status"] == "blank")
    listed = assign_standards(listed, raw[:, ~is_blank.to_numpy()], found.peak_width)
    listed, corrected = scaled_by_standards(listed, raw, corrected, is_qc)
    listed = _without_unscaled(listed)

    values = pl.concat(
        rows.select("compound_id", "intensity", "saturated", run=pl.lit(run))
        for rows, run in zip(measured, runs["run"], strict=True)
    )
    values = values.with_columns(
        pl.Series(name, matrix.T.ravel(), nan_to_null=True)
        for name, matrix in (("intensity_corrected", corrected), ("known", known))
    )
    values = _with_reasons(values, listed, runs)
    tables = {"compounds": compounds, "compound_annotations": names}
    if is_standard.any():
        curves = [
            fit_curve(levels[is_standard], row[is_standard])
            for levels, row in zip(known, corrected, strict=True)
        ]
        rows = [asdict(curve) if curve else {} for curve in curves]
        listed = listed.hstack(
            pl.DataFrame(
                rows, {name: schema.TABLES["listed_compounds"].columns[name][0] for name in _CURVE}
            )
        )
        tables["concentrations"] = _concentrations(values, listed)
        lacking = listed.filter(
            pl.Series(np.count_nonzero(known[:, is_standard] > 0, axis=1)) > 0,
            pl.col("slope").is_null(),
            pl.col("reason").is_null(),
        )
        if len(lacking):
            warn(
                f"These compounds get no concentrations, since their standards fit no line within "
                f"{MAX_ERROR:.0%} at three levels or more: {_names(lacking)}. The report "
                "plots them. Look for swapped levels, or for the compound in the solvent."
            )
    if len(missing := listed.drop_nulls("reason")):
        warn(
            f"{len(missing):,} of {len(listed):,} listed compounds have no value in any run: "
            f"{_names(missing)}. The table listed_compounds says why."
        )
    tables["listed_compounds"] = listed
    by_run = enumerate(values.partition_by("run"))
    return (
        {name: store(schema.TABLES[name].conform(table), name) for name, table in tables.items()},
        {
            rows["run"][0]: store(schema.TABLES["compound_quant"].conform(rows), f"quant-{at}")
            for at, rows in by_run
        },
    )


def _names(listed: pl.DataFrame) -> str:
    """In quotes, since chemical names have commas."""
    return listing(f'"{name}"' for name in listed["name"])


def _without_unscaled(listed: pl.DataFrame) -> pl.DataFrame:
    """Gives a reason to the compounds whose named standard is in no run, and tells of the rest."""
    is_lost = pl.col("reason").gather("standard_row").is_not_null()
    lost = pl.format("its internal standard, {}, has no value", "internal_standard")
    listed = listed.with_columns(reason=pl.coalesce("reason", pl.when(is_lost).then(lost)))
    unscaled = listed.filter(
        ~pl.col("is_internal_standard"), pl.coalesce("internal_standard", "reason").is_null()
    )
    if len(unscaled) and listed["is_internal_standard"].any() and not listed["is_assigned"].any():
        warn(
            f"No internal standard fits these compounds, so none scales them: "
            f"{_names(unscaled)}. The table listed_compounds shows which were found."
        )
    return listed


def _with_reasons(values: pl.DataFrame, listed: pl.DataFrame, runs: pl.DataFrame) -> pl.DataFrame:
    about = listed.select("compound_id", "reason", "rt_aligned", "polarity", "internal_standard")
    values = values.join(about, on="compound_id", maintain_order="left")
    values = values.join(runs.select("run", "span", "polarities"), on="run", maintain_order="left")
    is_recorded = pl.col("rt_aligned").is_between(
        pl.col("span").list.first(), pl.col("span").list.last()
    )
    reason = (
        pl.when(pl.col("intensity_corrected").is_not_null())
        .then(None)
        .when(pl.col("reason").is_not_null())
        .then("reason")
        .when(pl.col("intensity").is_not_null())
        .then(pl.format("its internal standard, {}, has no value", "internal_standard"))
        .when(~pl.col("polarities").list.contains(pl.col("polarity")))
        .then(pl.lit("its polarity was not recorded"))
        .when(~is_recorded)
        .then(pl.lit("its time was not recorded"))
        .otherwise(pl.lit("no peak rises above the noise in this run"))
    )
    return values.with_columns(reason=reason)


def _concentrations(values: pl.DataFrame, listed: pl.DataFrame) -> pl.DataFrame:
    analytes = listed.filter(~pl.col("is_internal_standard")).select(
        "compound_id", "name", "unit", *_CURVE
    )
    values = values.join(analytes, on="compound_id", maintain_order="left")
    concentration = (pl.col("intensity_corrected") - pl.col("intercept")) / pl.col("slope")
    reason = (
        pl.when(pl.col("reason").is_not_null())
        .then("reason")
        .when(pl.col("slope").is_null())
        .then(pl.lit("it has no calibration curve"))
        .when(concentration < (1 - MAX_ERROR) * pl.col("loq"))
        .then(pl.lit("below the limit of quantification"))
        .when(concentration > (1 + MAX_ERROR) * pl.col("upper_limit"))
        .then(pl.lit("above the calibrated range"))
    )
    return values.with_columns(
        concentration=pl.when(reason.is_null()).then(concentration), reason=reason
    )
