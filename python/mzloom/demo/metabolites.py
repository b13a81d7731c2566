"""A simulated metabolomics study: compounds with their adducts, background, blanks, QC runs and
drift."""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.adducts import formula_mass, parse_adduct
from mzloom.chemistry.masses import CARBON_13
from mzloom.demo.simulate import DETECTION_LIMIT, Array, Method, measured
from mzloom.schema import FWHM_PER_SIGMA

METHOD = Method(seconds=120, cycle=0.8, fwhm_rt=5.0, drift=1.0)
FOLD_CHANGE, BIOLOGICAL_SD = 4.0, 0.25
"""Treated over control for every fifth compound, and the scatter of a log amount between
samples."""
DRIFT_SD, BATCH_SD = 0.35, 0.25
"""Of a compound's log response: its change along a batch, and that from one batch to the next."""
BACKGROUND_IONS, CONTAMINANT_SHARE = 40, 0.1
"""Ions that are there all the time, and the share of the compounds that come with the solvent."""
NAMED = {
    "tryptophan": "C11H12N2O2", "phenylalanine": "C9H11NO2", "leucine": "C6H13NO2",
    "isoleucine": "C6H13NO2", "tyrosine": "C9H11NO3", "arginine": "C6H14N4O2",
    "caffeine": "C8H10N4O2", "adenosine": "C10H13N5O4", "carnitine": "C7H15NO3",
    "creatinine": "C4H7N3O", "hippuric acid": "C9H9NO3", "riboflavin": "C17H20N4O6",
    "cortisol": "C21H30O5", "pantothenic acid": "C9H17NO5", "kynurenine": "C10H12N2O3",
    "inosine": "C10H12N4O5",
}  # fmt: skip
"""Real formulas, with simulated times and spectra. The other compounds have random formulas."""
_CHANCES = {
    "[M+H]+": 1.0, "[M+Na]+": 0.6, "[M+K]+": 0.2, "[M+NH4]+": 0.2, "[M+H-H2O]+": 0.3,
    "[M+H-NH3]+": 0.15, "[2M+H]+": 0.15, "[2M+Na]+": 0.1, "[M-H]-": 0.7, "[M+Cl]-": 0.2,
}  # fmt: skip
_BATCH = (
    "blank",
    "qc",
    "control",
    "treated",
    "qc",
    "treated",
    "control",
    "qc",
    "control",
    "treated",
    "qc",
)


@frozen
class Injection:
    run: str
    kind: str
    """blank, qc, control or treated."""
    batch: int
    ions: pl.DataFrame
    """The study's, with this run's `rt` and `height`."""
    scans: list[tuple[float, Array, Array, str]]
    """Each with its polarity."""


def simulate_compounds(
    count: int, seed: int, polarities: tuple[str, ...] = ("positive",)
) -> pl.DataFrame:
    """One row for each isotope peak of each ion."""
    rng, rows = np.random.default_rng([seed, 2]), []
    for number in range(count):
        carbons = int(rng.integers(6, 28))
        hydrogens = 2 * int(rng.integers(carbons // 2 + 1, carbons + 1))
        drawn = f"C{carbons}H{hydrogens}N{2 * rng.integers(2)}O{rng.integers(2, 9)}"
        name, formula = [*NAMED.items()][number] if number < len(NAMED) else (None, drawn)
        mass, carbons = formula_mass(formula) or 0, int(formula[1 : formula.index("H")])
        common = {
            "compound": number,
            "name": name,
            "formula": formula,
            "mass": mass,
            "true_rt": METHOD.seconds * rng.uniform(0.12, 0.88),
            "is_contaminant": name is None and rng.random() < CONTAMINANT_SHARE,
        }
        amount = 10 ** rng.uniform(5.0 if name else 4.0, 6.5)
        for ion, chance in _CHANCES.items():
            adduct = parse_adduct(ion)
            assert adduct
            polarity = "positive" if adduct.charge > 0 else "negative"
            if rng.random() >= chance or polarity not in polarities:
                continue
            height = amount * (1 if chance == 1 else 10 ** rng.uniform(-1.5, -0.1))
            heavy = 0.0108 * carbons * adduct.molecules
            for isotope in range(3):
                mz = adduct.molecules * mass + adduct.added + isotope * CARBON_13
                share = heavy**isotope / math.factorial(isotope)
                peak = {"ion": ion, "isotope": isotope, "polarity": polarity, "mz": mz}
                rows.append(common | peak | {"true_height": height * share})
    return pl.DataFrame(rows, infer_schema_length=None)


def simulate_injections(ions: pl.DataFrame, seed: int) -> Iterator[Injection]:
    """Two batches, in their order."""
    rng, compound = np.random.default_rng([seed, 3]), ions["compound"].to_numpy()
    count, polarities = (
        compound.max() + 1,
        ions["polarity"].unique().sort(descending=True).to_list(),
    )
    background = rng.uniform(100, 700, BACKGROUND_IONS), 10 ** rng.uniform(3.2, 5, BACKGROUND_IONS)
    is_contaminant, seen = ions["is_contaminant"].to_numpy(), dict[str, int]()
    for batch in (1, 2):
        offsets, slopes = rng.normal(0, BATCH_SD, count), rng.normal(-DRIFT_SD, DRIFT_SD, count)
        for place, kind in enumerate(_BATCH):
            seen[kind] = seen.get(kind, 0) + 1
            is_changed = np.arange(count) % 5 == 0
            amounts = {
                "blank": np.zeros(count),
                "qc": np.where(is_changed, (1 + FOLD_CHANGE) / 2, 1),
                "control": rng.lognormal(rng.normal(0, 0.2), BIOLOGICAL_SD, count),
                "treated": rng.lognormal(rng.normal(0, 0.2), BIOLOGICAL_SD, count)
                * np.where(is_changed, FOLD_CHANGE, 1),
            }[kind]
            response = np.exp(offsets + slopes * (place / len(_BATCH) - 0.5))
            level = np.where(is_contaminant, 1, amounts[compound]) * response[compound]
            present = ions.with_columns(
                rt=pl.col("true_rt") + METHOD.drift * rng.uniform(-1, 1),
                height=pl.col("true_height") * level * rng.lognormal(0, 0.03, len(ions)),
            )
            scans = list(_scans(present, background, polarities, rng))
            yield Injection(f"{kind}_{seen[kind]}", kind, batch, present, scans)


def _scans(
    ions: pl.DataFrame,
    background: tuple[Array, Array],
    polarities: list[str],
    rng: np.random.Generator,
) -> Iterator[tuple[float, Array, Array, str]]:
    step, sigma = METHOD.cycle / len(polarities), METHOD.fwhm_rt / FWHM_PER_SIGMA
    peaks = {
        name: ions.filter(polarity=name).select("mz", "rt", "height").to_numpy().T
        for name in polarities
    }
    for number, time in enumerate(np.arange(step, METHOD.seconds, step).tolist()):
        mz, rt, height = peaks[polarity := polarities[number % len(polarities)]]
        signal = height * np.exp(
            -0.5 * ((time - rt) / (sigma * np.where(time > rt, 1.2, 0.8))) ** 2
        )
        steady = background[1] * (1 + 0.3 * np.sin(time / 30 + background[0]))
        seen = signal > DETECTION_LIMIT
        places = np.concatenate([mz[seen], background[0], rng.uniform(100, 900, 30)])
        heights = np.concatenate([signal[seen], steady, DETECTION_LIMIT * rng.uniform(1, 2, 30)])
        yield time, *measured(places, heights, METHOD, rng), polarity


def fragments_of(compound: int, precursor_mz: float) -> tuple[Array, Array]:
    """The same spectrum each time."""
    rng = np.random.default_rng([compound, 4])
    return np.sort(rng.uniform(40, precursor_mz - 15, 9)).round(4), rng.lognormal(9, 1, 9).round()
