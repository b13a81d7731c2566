"""What quantification knows of each run once it is identified and aligned."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mzloom._frozen import frozen
from mzloom.align.warp import Knots
from mzloom.chemistry.labels import Labels
from mzloom.detect.stages import RunSignal
from mzloom.detect.status import fractions
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.calibrate import Calibration
from mzloom.identify.placement import IdentifiedRun


@frozen
class AlignedRun:
    """Nothing here depends on the run's group, or on FDR limits under the library's."""

    signal: RunSignal
    identified: IdentifiedRun
    knots: Knots
    rt_scatter: float
    """Of one run's times around the cohort's, as the alignment saw it."""


@frozen
class Fraction:
    runs: dict[str, AlignedRun]
    accepted: dict[str, AcceptedRun]
    groups: dict[str, str]
    labels: Labels


def by_fraction(
    runs: pl.DataFrame,
    signals: Mapping[str, RunSignal],
    identified: Mapping[str, IdentifiedRun],
    accepted: Mapping[str, AcceptedRun],
    knots: Mapping[str, Knots],
    labels: Labels,
) -> list[Fraction]:
    # The alignment's scatter is that of a difference of two runs; the reference has none.
    scatter = pl.col("rt_scatter").fill_null(pl.median("rt_scatter")).fill_null(0) / 2**0.5
    return [
        Fraction(
            {
                run: AlignedRun(signals[run], identified[run], knots[run], rt_scatter)
                for run, rt_scatter in fraction.select("run", scatter).iter_rows()
            },
            {run: accepted[run] for run in fraction["run"]},
            dict(fraction.select("run", "group").iter_rows()),
            labels,
        )
        for fraction in fractions(runs)
    ]


def calibrated_by_alignment(
    runs: pl.DataFrame, identified: Mapping[str, IdentifiedRun]
) -> dict[str, IdentifiedRun]:
    """A run with too few identified ions gets the reference's m/z error and its own shift."""
    calibrated = dict(identified)
    shifts = runs.select("run", "reference", "mz_shift_ppm", "rt_start").drop_nulls()
    for name, reference, shift, start in shifts.iter_rows():
        run, error = identified[name], identified[reference].mz_error_ppm
        if run.tolerances.calibration.scatter is None and error is not None:
            calibration = Calibration({"rt": ([start], [error + shift])})
            tolerances = replace(run.tolerances, calibration=calibration)
            calibrated[name] = replace(run, tolerances=tolerances)
    return calibrated
