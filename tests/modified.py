"""Simulated phosphopeptides whose spectra are as poor as real ones, with masses from pyteomics."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from labelled import SECONDS, surveys, write
from mzloom import _core
from mzloom._native import pool
from mzloom.chemistry.proforma import to_proforma
from mzloom.sites.candidates import candidates
from mzloom.sites.localize import by_kind_of_spectrum, localize
from pyteomics import mass
from searched import PROTON, peptides
from writers import Scan

PHOSPHATE, WATER, AMMONIA = 79.966331, 18.010565, 17.026549
RICH = "AAADEEFGGHLLNPQSSSSSTTVY"
ACTIVATIONS = {"HCD": (1000422,), "CID": (1000133,), "ETD": (1000598,), "EThcD": (1000598, 1002678)}


@dataclass
class Fragmenting:
    activation: str = "HCD"
    bonds: tuple = (0.3, 0.8)
    """The range of the share of a peptide's bonds that break."""
    noise: int = 120
    error: float = 0.002
    """In Th. An ion trap has about 0.1."""


def fragments(rng, text, sites, how, charge=2):
    """Ions come with isotopes and losses, among internal fragments and noise as high as many."""
    residues = np.array([mass.std_aa_mass[r] for r in text])
    is_site = np.isin(np.arange(len(text)), sites)
    residues, is_labile = residues + PHOSPHATE * is_site, is_site & (np.array([*text]) != "Y")
    first, labile = residues.cumsum()[:-1], is_labile.cumsum()[:-1]
    last, other = residues.sum() + WATER - first, is_labile.sum() - labile
    series = [(first, labile, 0.5), (last, other, 0.9)] * (how.activation != "ETD")
    if "ET" in how.activation:
        series += [(first + AMMONIA, None, 0.7), (last - 16.018724, None, 0.8)]
    breaks = rng.random(len(first)) < rng.uniform(*how.bonds)
    strength, peaks = rng.lognormal(0, 0.9, len(first)), []
    for ions, count, share in series:
        for at in np.flatnonzero(breaks & (rng.random(len(first)) < share)):
            forms = [(0, 1)]
            if count is not None:
                forms = [(0, 0.6 if count[at] else 1), (WATER, 0.2), (AMMONIA, 0.15)]
                forms += [(PHOSPHATE + WATER, 0.6)] * bool(count[at])
            for loss, chance in forms:
                for z in range(1, charge):
                    if rng.random() < chance / z**2:
                        height = strength[at] * rng.lognormal(0, 0.6)
                        mz = (ions[at] - loss) / z + PROTON
                        peaks += [(mz, height), (mz + 1.00335 / z, height * ions[at] / 1800)]
    for start in rng.integers(1, len(text) - 3, 6):
        peaks.append((residues[start : start + rng.integers(2, 5)].sum() + PROTON, 0.5))
    # Other peptides' fragments lie at the same mass defects as its own.
    noise = rng.integers(150, 1500, how.noise) * 1.0005 + rng.normal(0, 0.03, how.noise)
    peaks += zip(noise, rng.lognormal(-1, 0.7, how.noise), strict=True)
    mz, heights = np.array(peaks).T
    mz = mz + rng.normal(0, how.error, len(mz))
    return np.sort(mz), 1e4 * heights[mz.argsort()]


def spelt(text, sites):
    return "".join(r + "[Phospho]" * (at in sites) for at, r in enumerate(text))


def places(text):
    return [at for at, residue in enumerate(text) if residue in "STY"]


def phosphopeptides(count, seed=0):
    """Dictionaries with one to three sites, among at least one more. Each is its own protein."""
    rng = np.random.default_rng(seed)
    texts = [text for text in peptides(2 * count, seed, RICH) if len(places(text)) > 1][:count]
    return [
        {
            "text": text,
            "sites": sorted(rng.permutation(places(text))[:-1][: rng.choice([1, 1, 1, 2, 3])]),
            "protein": f"P{at}",
            "rt": rng.uniform(20, SECONDS - 20),
            "height": 10 ** rng.normal(6.3, 0.3),
        }
        for at, text in enumerate(texts)
    ]


def write_run(path, ions, seed=0, how=None, charge=2, has_surveys=True):
    """The PSMs name any of the possible sites, unless an ion has its `stated` ones."""
    rng, scans, psms, how = np.random.default_rng(seed), [], {}, how or Fragmenting()
    for ion in ions:
        text, sites, own = ion["text"], ion["sites"], ion.get("how", how)
        mz = (mass.fast_mass(text) + PHOSPHATE * len(sites)) / charge + PROTON
        peaks, time = fragments(rng, text, sites, own, charge), ion["rt"] + rng.normal(0, 0.7)
        scans.append(
            Scan(time, *peaks, 2, precursor=(mz, charge), activation=ACTIVATIONS[own.activation])
        )
        stated = ion.get("stated", rng.permutation(places(text))[: len(sites)])
        psms[id(scans[-1])] = spelt(text, stated), ion["protein"]
    shown = [(it["text"], [PHOSPHATE] * len(it["sites"]), it["rt"], it["height"]) for it in ions]
    table = write(path, [*(surveys(shown, rng) if has_surveys else ()), *scans], psms)
    return table.with_columns(charge=pl.lit(charge))


def localized(path, psms, ions):
    """Each possible site's probability and whether it `is_true`, from the spectra alone."""
    forms = to_proforma(psms["peptide"])
    psms = psms.join(forms, on="peptide").with_columns(
        psm_id="scan", spectrum=pl.format("scan={}", "scan"), confidence=0
    )
    possible = candidates(psms["peptidoform"], {"[UNIMOD:21]": "STY"})
    possible = psms.select("psm_id", "peptidoform", "proteins").join(
        possible, on="peptidoform", maintain_order="left_right"
    )
    spectra = _core.Fragments(pool(), path)
    found = (localize(spectra, it, possible, 50)[0] for it in by_kind_of_spectrum(psms, spectra))
    true = [f"{ion['protein']} {at + 1}" for ion in ions for at in ion["sites"]]
    rows = possible.join(pl.concat(found), on=["psm_id", "position"]).filter(~pl.col("is_decoy"))
    return rows.with_columns(is_true=pl.format("{} {}", "proteins", "position").is_in(true))
