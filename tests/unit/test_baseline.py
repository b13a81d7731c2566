"""Single chromatograms with known baselines, noise and faults."""

import math

import mzloom
import numpy as np
import polars as pl
import pytest
from writers import Scan, mzml

TIMES = np.arange(0, 300, 0.8)
SIGMA = 3
SETTINGS = {"instrument": {"analyzer": "orbitrap", "resolution": 70_000, "fwhm_rt": 7}}
TRACES = 40
LIMIT = 100


def bell(height, rt=150, sigma=SIGMA):
    return height * np.exp(-0.5 * ((TIMES - rt) / sigma) ** 2)


def find(tmp_path, trace, noise=0.08, offsets=lambda rng: 0):
    """The peaks of many traces of one shape, each with its own noise."""
    rng = np.random.default_rng(0)
    signal = np.array([trace(rng) for _ in range(TRACES)]).T
    signal = signal * rng.lognormal(0, noise, signal.shape)
    scans = []
    for time, heights in zip(TIMES, signal, strict=True):
        mz = np.append(300 + 7.3 * np.arange(TRACES) + offsets(rng), rng.uniform(300, 600, 80))
        heights = np.append(heights, LIMIT * rng.uniform(1, 1.5, 80))
        order = [at for at in mz.argsort() if heights[at] >= LIMIT]
        scans.append(Scan(float(time), mz[order], heights[order]))
    (tmp_path / "run.mzML").write_text(mzml(scans))
    return mzloom.find_peaks(mzloom.read_run(tmp_path / "run.mzML", SETTINGS), SETTINGS)


BACKGROUNDS = {
    "steady": lambda rng: np.full(len(TIMES), 1e5),
    "drifting": lambda rng: 1e5 * np.exp((TIMES - 150) / 200),
    "stepped": lambda rng: np.where(TIMES > 80, 1e5, 1e3),
    "suppressed": lambda rng: 1e5 - bell(9e4, 125) - bell(9e4, 175),
    "spiky": lambda rng: 1e5 * np.where((np.arange(len(TIMES)) + rng.integers(9)) % 61, 1, 30),
    "flickering": lambda rng: LIMIT * rng.lognormal(0, 0.4, len(TIMES)),
    "intermittent": lambda rng: 1e5 * (rng.random(len(TIMES)) < 0.5),
}


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_background_alone_makes_no_clear_peak(tmp_path, kind):
    peaks = find(tmp_path, BACKGROUNDS[kind])
    assert len(peaks.filter(pl.col("signal_to_noise") > 5)) == 0
    assert len(peaks) < TRACES / 2


@pytest.mark.parametrize("kind", ["steady", "drifting", "stepped", "suppressed"])
def test_a_peak_is_measured_above_its_baseline(tmp_path, kind):
    peaks = find(tmp_path, lambda rng: BACKGROUNDS[kind](rng) + bell(2e5), noise=0.04)
    peaks = peaks.filter(pl.col("signal_to_noise") > 8)
    assert peaks["rt"].to_list() == pytest.approx([150] * TRACES, abs=0.5)
    assert peaks["baseline"].median() == pytest.approx(1e5, rel=0.05)
    assert peaks["height"].median() == pytest.approx(2e5, rel=0.05)
    assert peaks["volume"].median() == pytest.approx(2e5 * SIGMA * math.sqrt(math.tau), rel=0.06)


def test_the_signal_to_noise_ratio_follows_the_trace_and_not_the_intensity(tmp_path):
    def ratio(scale, noise):
        peaks = find(tmp_path, lambda rng: scale * (1 + bell(2)), noise)
        return peaks.filter((pl.col("rt") - 150).abs() < 3)["signal_to_noise"].median()

    assert ratio(1e7, 0.08) == pytest.approx(ratio(1e4, 0.08), rel=0.1)
    assert ratio(1e4, 0.04) == pytest.approx(2 * ratio(1e4, 0.08), rel=0.15)


def test_a_faint_peak_on_an_empty_trace_is_a_candidate(tmp_path):
    assert len(find(tmp_path, lambda rng: bell(1.6 * LIMIT))) == TRACES


def test_a_peak_six_times_the_usual_width_is_no_baseline(tmp_path):
    peaks = find(tmp_path, lambda rng: 2e3 + bell(1e5, sigma=6 * SIGMA), noise=0.03)
    peaks = peaks.filter(pl.col("signal_to_noise") > 8)
    assert len(peaks) == TRACES
    assert peaks["volume"].median() == pytest.approx(6e5 * SIGMA * math.sqrt(math.tau), rel=0.05)


def test_a_dropout_does_not_split_a_peak(tmp_path):
    peaks = find(tmp_path, lambda rng: bell(1e5) * (np.abs(TIMES - 150.8) > 0.5), noise=0.03)
    assert len(peaks) == TRACES
    assert peaks["volume"].median() == pytest.approx(1e5 * SIGMA * math.sqrt(math.tau), rel=0.03)


def test_centroids_that_jump_between_the_samples_of_a_grid_stay_one_peak(tmp_path):
    def jumps(rng):
        return 0.003 * rng.choice([-1, 0, 0, 0, 1], TRACES)

    peaks = find(tmp_path, lambda rng: bell(1e5), noise=0.03, offsets=jumps)
    peaks = peaks.filter(pl.col("signal_to_noise") > 8)
    area = 1e5 * SIGMA * math.sqrt(math.tau)
    assert peaks["volume"].to_list() == pytest.approx([area] * TRACES, rel=0.06)
