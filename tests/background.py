"""Chemical background as in real runs: far more signal than the compounds, and no peak in it."""

import numpy as np
from mzloom.demo.simulate import DETECTION_LIMIT

KINDS = ("steady", "drifting", "stepped", "flickering", "intermittent")
SIDE_LOBE_WIDTHS, SIDE_LOBE_SHARE = 3.4, 0.006


def background_ions(count):
    """The m/z, level and kind of each ion. They are the same in every run, as solvent ions are."""
    rng = np.random.default_rng(7)
    kinds = np.resize(KINDS, count)
    level = DETECTION_LIMIT * 10 ** rng.uniform(0.6, 3.5, count)
    level[kinds == "flickering"] = DETECTION_LIMIT * rng.uniform(
        0.5, 1.3, (kinds == "flickering").sum()
    )
    return rng.uniform(350, 1200, count), level, kinds


def with_background(scans, method, count, seed):
    """Centroided (time, mz, intensity) scans with `count` background ions, each with two isotopes.

    Drifts, steps and dips from ion suppression recur in every run; noise and spikes do not. Strong
    signals get side lobes.
    """
    times = np.array([scan[0] for scan in scans])[:, None]
    shared, rng = np.random.default_rng(8), np.random.default_rng([seed, 9])
    mz, level, kinds = background_ions(count)
    progress = times / method.seconds
    drift = np.exp(shared.uniform(-1.5, 1.5, count) * progress)
    step = np.where(progress > shared.uniform(0.2, 0.8, count), shared.choice([0.2, 4], count), 1)
    dips = shared.uniform(0, method.seconds, 4)
    suppression = 1 - 0.7 * np.exp(-2.77 * ((times - dips) / method.fwhm_rt) ** 2)
    spray = rng.lognormal(0, 0.06, times.shape)
    signal = level * spray * suppression.prod(axis=1, keepdims=True)
    signal *= np.where(kinds == "drifting", drift, 1) * np.where(kinds == "stepped", step, 1)
    signal *= np.where(rng.random(signal.shape) < 0.004, rng.uniform(3, 20, signal.shape), 1)
    signal *= (kinds != "intermittent") | (rng.random(signal.shape) < 0.5)

    mz, signal = np.concatenate([mz, mz + 1.00335]), np.hstack([signal, 0.3 * signal])
    faintness = np.sqrt(DETECTION_LIMIT / np.maximum(signal, DETECTION_LIMIT))
    signal *= rng.lognormal(0, 0.05 + 0.3 * faintness)
    places = mz + method.fwhm(mz) * rng.normal(0, 0.015 + 0.08 * faintness)
    mixed = []
    for (time, ions, heights), more_ions, more_heights in zip(scans, places, signal, strict=True):
        ions, heights = np.concatenate([ions, more_ions]), np.concatenate([heights, more_heights])
        distance = SIDE_LOBE_WIDTHS * method.fwhm(ions)
        ions = np.concatenate([ions, ions - distance, ions + distance])
        heights = np.concatenate([heights, *[SIDE_LOBE_SHARE * heights] * 2])
        order = np.flatnonzero(heights > DETECTION_LIMIT)
        order = order[ions[order].argsort()]
        mixed.append((time, *method.centroids(ions[order], heights[order])))
    return mixed
