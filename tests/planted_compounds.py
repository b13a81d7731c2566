"""Runs of small molecules with known amounts. Their isotope patterns are molmass's."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import polars as pl
from molmass import Formula
from mzloom.demo.simulate import DETECTION_LIMIT, Method, measured
from writers import Scan, mzml

TOF = Method(analyzer="tof", resolution=30_000, seconds=150, cycle=0.7)
PROTON, SIGMA = 1.007276, 2.0
SETTINGS = {"instrument": {"analyzer": "tof", "resolution": 30_000}}


@cache
def isotopes(formula):
    """The masses, and the heights over the monoisotopic one."""
    peaks = np.array([(it.mass, it.fraction) for it in Formula(formula).spectrum().values()])
    peaks = peaks[peaks[:, 1] > 2e-4]
    return peaks[:, 0], peaks[:, 1] / peaks[0, 1]


@dataclass(frozen=True)
class Compound:
    name: str
    formula: str
    rt: float
    height: float = 5e5
    charges: dict = field(default_factory=lambda: {1: 1.0})
    """Each with its share of the height."""

    @property
    def mz(self):
        charge = next(iter(self.charges))
        return (isotopes(self.formula)[0][0] + charge * PROTON) / abs(charge)

    @property
    def area(self):
        return self.height * SIGMA * np.sqrt(2 * np.pi)


def bystanders(count, seed=0, charge=1):
    """Compounds with distinct formulas, spread over the gradient."""
    rng = np.random.default_rng(seed)
    carbons, oxygens = np.divmod(rng.permutation(20 * 6)[:count], 6)
    return [
        Compound(
            f"m{charge}_{at}",
            f"C{6 + c}H{2 * (4 + c)}N2O{1 + o}",
            rng.uniform(15, 135),
            10 ** rng.uniform(5, 6),
            {charge: 1.0},
        )
        for at, (c, o) in enumerate(zip(carbons, oxygens, strict=True))
    ]


def write_run(path, compounds, seed, ppm=lambda time: 0, limit=np.inf):
    """The detector levels off at `limit`. Polarities alternate if both occur."""
    rng, rows = np.random.default_rng(seed), []
    for compound in compounds:
        masses, shares = isotopes(compound.formula)
        for charge, share in compound.charges.items():
            mz, heights = (masses + charge * PROTON) / abs(charge), compound.height * share * shares
            rows += [
                (*peak, compound.rt, np.sign(charge)) for peak in zip(mz, heights, strict=True)
            ]
    mz, heights, rt, signs = np.array(rows).T
    polarities, scans = np.unique(signs), []
    for number, time in enumerate(np.arange(0.5, TOF.seconds, TOF.cycle / len(polarities))):
        sign = polarities[number % len(polarities)]
        signal = heights * np.exp(-0.5 * ((time - rt) / SIGMA) ** 2) * (signs == sign)
        seen = signal > DETECTION_LIMIT
        places = np.r_[mz[seen], rng.uniform(80, 900, 20)]
        x, y = measured(places, np.r_[signal[seen], np.full(20, DETECTION_LIMIT)], TOF, rng)
        y /= (1 + (y / limit) ** 4) ** 0.25
        scans.append(Scan(time, x * (1 + 1e-6 * ppm(time)), y, polarity="+" if sign > 0 else "-"))
    path.write_text(mzml(scans))


def write_table(path, rows):
    pl.DataFrame(rows, infer_schema_length=None).write_csv(path)
    return path


def rows_at(table, compound, seconds=2.5, ppm=30):
    return table.filter(
        (pl.col("mz") / compound.mz - 1).abs() < 1e-6 * ppm,
        (pl.col("rt_aligned") - compound.rt).abs() < seconds,
    )
