"""Simulated digests and their LC-MS signal: drifting, tailing and noisy."""

import math
import re
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pyteomics import mass

from mzloom._frozen import frozen
from mzloom.schema import FWHM_PER_SIGMA

Array = NDArray[Any]
FOLD_CHANGE = 4.0
"""Treated over control, for every fifth protein: large enough to see with two runs a group."""
DETECTION_LIMIT = 500.0
"""The intensity below which a point is not recorded, so that faint isotopes go missing."""
ISOTOPE_STEP = 1.0031
"""In Da between simulated isotope peaks."""
_WIDTH_EXPONENTS = {"quad": 0.0, "tof": 1.0, "orbitrap": 1.5, "fticr": 2.0}
"""A peak's width in m/z grows with this power of its m/z."""


@frozen
class Method:
    analyzer: str = "orbitrap"
    resolution: float = 70_000
    """At m/z 200."""
    profile: bool = False
    seconds: float = 300
    cycle: float = 1.0
    fwhm_rt: float = 7.0
    drift: float = 12.0

    def fwhm(self, mz: Array) -> Array:
        widths: Array = 200 / self.resolution * (mz / 200) ** _WIDTH_EXPONENTS[self.analyzer]
        return widths

    def centroids(self, mz: Array, intensity: Array) -> tuple[Array, Array]:
        """Ions that the analyzer cannot tell apart give one centroid."""
        group = np.cumsum(np.diff(mz, prepend=0) > self.fwhm(mz)) - 1
        total = np.bincount(group, intensity)
        return np.bincount(group, mz * intensity) / total, total


@frozen
class SimulatedRun:
    ions: pl.DataFrame
    """The sample's ions, with this run's `rt` and `height`."""
    scans: list[tuple[float, Array, Array]]
    psms: pl.DataFrame
    """Unfiltered, decoys included: rt, peptide, charge, mz, protein, score and `correct`."""


def simulate_sample(method: Method, proteins: int, seed: int) -> pl.DataFrame:
    """One row an ion. Each protein is a chain of eight random tryptic peptides."""
    rng = np.random.default_rng([seed, 0])
    rows = []
    for protein in range(proteins):
        abundance = 10 ** rng.uniform(4.3, 6.3)
        for _ in range(8):
            body = rng.choice(list("AADDEEFGGHILLLNPQSSTTVVWY"), rng.integers(7, 19))
            peptide = "A" + "".join(body[1:]) + rng.choice(["K", "R"])
            time = method.seconds * rng.uniform(0.12, 0.88)
            height = abundance * rng.lognormal(0, 0.8)
            for charge, share in ((2, 1.0), (3, 0.4))[: 1 + (len(peptide) > 13)]:
                mz = mass.fast_mass(peptide, charge=charge)
                rows.append(
                    (f"P{protein:03d}", protein % 5 == 0, peptide, charge, mz, time, height * share)
                )
    names = ["protein", "regulated", "peptide", "charge", "mz", "true_rt", "true_height"]
    return pl.DataFrame(rows, names, orient="row")


def simulate_run(sample: pl.DataFrame, method: Method, treated: bool, seed: int) -> SimulatedRun:
    rng = np.random.default_rng([seed, 1])
    true_rt, charge = sample["true_rt"].to_numpy(), sample["charge"].to_numpy()[:, None]
    bend = np.sin(true_rt / method.seconds * 4 + rng.uniform(0, 6))
    rt = true_rt + method.drift * (rng.uniform(-1, 1) + 0.5 * bend)
    change = np.where(sample["regulated"].to_numpy() & treated, FOLD_CHANGE, 1)
    height = sample["true_height"].to_numpy() * change * rng.lognormal(0, 0.1)

    # A Poisson law with one heavy atom in 1,800 Da is close to a peptide's envelope.
    isotope, mono = np.arange(6), sample["mz"].to_numpy()[:, None]
    heavy = mono * charge / 1800
    shares = np.exp(-heavy) * heavy**isotope / [math.factorial(k) for k in isotope]
    places = (mono + isotope * ISOTOPE_STEP / charge) * (1 + 1e-6 * rng.normal(0, 1.5))

    scans = []
    for time in np.cumsum(method.cycle * rng.uniform(0.7, 1.3, int(method.seconds / method.cycle))):
        # The back of a peak is a third wider than its front.
        sigma = method.fwhm_rt / FWHM_PER_SIGMA * np.where(time > rt, 8 / 7, 6 / 7)
        signal = (height * np.exp(-0.5 * ((time - rt) / sigma) ** 2))[:, None] * shares
        seen = signal > DETECTION_LIMIT
        mz = np.concatenate([places[seen], rng.uniform(350, 1200, 60)])
        intensity = np.concatenate([signal[seen], DETECTION_LIMIT * rng.uniform(1, 2, 60)])
        scans.append((float(time), *measured(mz, intensity, method, rng)))
    ions = sample.with_columns(rt=rt, height=height)
    return SimulatedRun(ions, scans, _search(ions, method, rng))


def measured(
    mz: Array, intensity: Array, method: Method, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A scan of these ions as the instrument records it, with more noise on the faint ones."""
    relative_noise = np.sqrt(DETECTION_LIMIT / intensity)
    intensity = intensity * rng.lognormal(0, 0.04 + 0.15 * relative_noise)
    mz = mz + method.fwhm(mz) * rng.normal(0, 0.015 + 0.08 * relative_noise)
    points = mz[order := mz.argsort()], intensity[order]
    return _profile(*points, method) if method.profile else method.centroids(*points)


def _search(ions: pl.DataFrame, method: Method, rng: np.random.Generator) -> pl.DataFrame:
    """Stronger ions are identified more often. Wrong matches and decoys are alike."""
    picked = ions.filter(rng.random(len(ions)) < 0.85 / (1 + 1e5 / ions["height"].to_numpy()))
    right = picked.select("peptide", "charge", "mz", "protein").with_columns(
        rt=picked["rt"] + method.fwhm_rt * rng.uniform(-0.6, 0.4, len(picked)),
        score=rng.normal(45, 10, len(picked)),
        correct=True,
    )
    count = len(ions) // 5
    decoy = pl.Series(np.arange(count) % 2 == 0)
    reverse = pl.col("peptide").str.head(-1).str.reverse() + pl.col("peptide").str.tail(1)
    wrong = ions[rng.integers(len(ions), size=count)].select(
        pl.when(decoy).then(reverse).otherwise("peptide").alias("peptide"),
        "charge",
        "mz",
        protein=pl.when(decoy).then("rev_" + pl.col("protein")).otherwise("protein"),
        rt=rng.uniform(0.05, 0.9, count) * method.seconds,
        score=rng.normal(15, 4, count),
        correct=False,
    )
    return pl.concat([right, wrong]).sort("rt")


def simulate_fragments(
    peptide: str, is_correct: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Most of a peptide's b and y ions among noise. A wrong match has only a few, by chance."""
    letters = re.sub(r"\[.*?\]|-", "", peptide)
    bonds = range(1, len(letters))
    ions = np.array(
        [mass.fast_mass(letters[bond:], "y", 1) for bond in bonds]
        + [mass.fast_mass(letters[:bond], "b", 1) for bond in bonds]
    )
    seen = rng.permutation(ions)[: round(0.75 * len(ions)) if is_correct else rng.integers(3, 6)]
    mz = np.concatenate(
        [seen * (1 + 1e-6 * rng.normal(0, 3, len(seen))), rng.uniform(150, 1400, 30)]
    )
    heights = rng.lognormal(8, 0.6, len(mz))
    heights[: len(seen)] *= 4 if is_correct else 1
    return np.sort(mz), heights[mz.argsort()]


def _profile(mz: Array, intensity: Array, method: Method) -> tuple[Array, Array]:
    """Four samples a width, recorded only around the peaks."""
    coarse = np.linspace(300, 1400, 2000)
    sample_number = np.cumsum(4 * np.gradient(coarse) / method.fwhm(coarse))
    centre = np.interp(mz, coarse, sample_number)[:, None]
    numbers = np.round(centre) + np.arange(-6, 7)
    values = intensity[:, None] * np.exp(-0.5 * ((numbers - centre) / 4 * FWHM_PER_SIGMA) ** 2)
    recorded, where = np.unique(numbers.ravel(), return_inverse=True)
    return np.interp(recorded, sample_number, coarse), np.bincount(where, values.ravel())
