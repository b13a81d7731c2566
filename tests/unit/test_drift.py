"""The correction of drift and batches, and calibration curves, against known truth."""

import numpy as np
import pytest
from mzloom.compounds.calibration import fit_curve
from mzloom.normalize.bare_batch import end_offsets
from mzloom.normalize.drift import Injections, fit_drift, row_variances


def test_drift_is_corrected_only_where_there_is_any():
    rng, order, batches = np.random.default_rng(0), np.arange(20.0), np.arange(20) // 10
    truth = np.repeat([np.zeros(20), 0.6 * batches, np.sin(order / 3)], 200, axis=0)
    logs = truth + rng.normal(0, 0.05, truth.shape)
    logs[rng.random(logs.shape) < 0.1] = np.nan
    drift = fit_drift(logs, Injections(order, batches))
    steady, stepped, drifting = drift.names.reshape(3, 200)
    assert (steady == "none").mean() > 0.85 and (stepped == "batch").mean() > 0.8
    assert set(drifting) == {"drift"}
    assert np.median((truth - drift.offsets).std(axis=1)[400:]) < 0.1
    # A held-out error is not below the noise, as that of the fit itself would be.
    assert 0.048 < np.sqrt(row_variances(drift.held_out)[200:400].mean()) < 0.06


@pytest.mark.parametrize("failed", [0, 2, 9])
def test_a_faltering_qc_run_does_not_turn_the_correction_off(failed):
    rng, order, batches = np.random.default_rng(0), np.arange(10.0), np.arange(10) // 5
    truth = rng.normal(0, 0.3, (300, 1)) * batches + rng.normal(0, 0.1, (300, 1)) * (order % 5)
    logs = truth + rng.normal(0, 0.03, truth.shape)
    logs[:100, failed] -= 2
    drift = fit_drift(logs, Injections(order, batches))
    assert drift.is_outlier[:100, failed].all() and drift.is_outlier[100:].mean() < 0.01
    assert np.median((truth - drift.offsets).std(axis=1)[:100]) < 0.04


@pytest.mark.parametrize(("count", "slope"), [(5, 0), (5, 0.05), (8, 0.03), (16, 0.02)])
def test_the_stated_error_is_that_of_runs_which_took_no_part(count, slope):
    rng, order = np.random.default_rng(count), np.arange(2 * count - 1.0)
    logs = rng.normal(0, slope, (2000, 1)) * order + rng.normal(0, 0.2, (2000, len(order)))
    drift = fit_drift(logs[:, ::2], Injections(order[::2], np.zeros(count, int)))
    between = logs[:, 1::2] - (drift.offsets[:, 1:] + drift.offsets[:, :-1]) / 2
    stated, true = (np.sqrt(np.mean(row_variances(it))) for it in (drift.held_out, between))
    assert stated == pytest.approx(true, rel=0.2)


def test_a_batch_without_qc_runs_keeps_the_difference_between_its_groups():
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 10)
    groups, other_groups = np.array(["a"] * 2 + ["b"] * 8), np.array(["a", "b"] * 8)
    change, level, slope = rng.normal(0, [[[1]], [[0.4]], [[0.4]]], (3, 500, 1))
    logs = change * (groups == "b") + level + slope * places + rng.normal(0, 0.1, (500, 10))
    others = change * (other_groups == "b") + rng.normal(0, 0.1, (500, 16))
    offsets = end_offsets(logs, groups, places, others, other_groups)
    assert (offsets - np.hstack([level, level + slope])).std() < 0.09


@pytest.mark.parametrize(
    ("response", "limits"),
    [
        (lambda x: 5 * x + 2, (1, 1000)),
        (lambda x: 5 * np.minimum(x, 400), (1, 300)),
        (lambda x: 5 * np.maximum(x, 6), (10, 1000)),
        (lambda x: np.where(x == 30, 50, 5 * x), (1, 1000)),
        (lambda x: 100 + 0 * x, None),
    ],
    ids=["intercept", "saturation", "background", "outlier", "flat"],
)
def test_a_curve_holds_only_where_its_standards_are_recovered(response, limits):
    known = np.array([0, 1, 3, 10, 30, 100, 300, 1000.0])
    curve = fit_curve(known, response(known))
    assert (curve and (curve.loq, curve.upper_limit)) == limits
    assert curve is None or curve.slope == pytest.approx(5)


def test_three_levels_with_a_little_noise_give_a_curve():
    curve = fit_curve(np.array([0.1, 1, 10]), np.array([0.1, 1.05, 9.6]))
    assert (curve.loq, curve.upper_limit) == (0.1, 10)
