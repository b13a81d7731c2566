"""Simulated runs that hold several samples, with masses from pyteomics and the reagents' sheets."""

from dataclasses import dataclass
from functools import cache

import mzloom
import numpy as np
import polars as pl
from pyteomics import mass
from scipy.signal import lfilter
from searched import PROTON, peptides
from writers import Scan, mzml

TMT = {
    **{"126": 126.127726, "127N": 127.124761, "127C": 127.131081, "128N": 128.128116},
    **{"128C": 128.134436, "129N": 129.131471, "129C": 129.137790, "130N": 130.134825},
    **{"130C": 130.141145, "131": 131.138180},
}
TMT_TAG = 229.162932
NATURAL_CARBONS = {8.014: -6, 10.008: -6, 6.02: -6, 28.031: 2, 32.056: 2}
SECONDS, SIGMA, PEPTIDES_PER_PROTEIN = 200, 3.0, 5
PROLINE_LETTERS = "AADDEEFGGHILLNQSSTTVVYPP"


def proteome(count, seed=0):
    """peptide, protein number, rt and height. Every fifth peptide has a missed cleavage."""
    rng = np.random.default_rng(seed)
    texts = peptides(count * PEPTIDES_PER_PROTEIN, seed, PROLINE_LETTERS)
    texts = [
        f"A{text[1:4]}KA{text[5:]}" if at % 5 == 4 else f"A{text[1:]}"
        for at, text in enumerate(texts)
    ]
    return pl.DataFrame(
        {
            "peptide": texts,
            "protein": np.arange(len(texts)) // PEPTIDES_PER_PROTEIN,
            "rt": rng.uniform(20, SECONDS - 20, len(texts)),
            "height": 10 ** rng.normal(6.3, 0.3, len(texts)),
        }
    )


def surveys(ions, rng):
    """`ions` are the peptide, its labels' masses, rt and height of doubly charged ions."""
    rows = [
        (mz + sum(added) / 2, rt, height * share)
        for text, added, rt, height in ions
        for mz, share in _pattern(text, tuple(added))
    ]
    mz, rt, height = np.array(sorted(rows)).T
    for time in np.arange(0.5, SECONDS):
        signal = (
            height * np.exp(-0.5 * ((time - rt) / SIGMA) ** 2) * rng.lognormal(0, 0.02, len(mz))
        )
        x, y = mz[signal > 1e3], signal[signal > 1e3]
        if len(x):  # The analyzer does not part peaks within 15 ppm.
            first = np.flatnonzero(np.diff(x, prepend=0) > 15e-6 * x)
            x, y = (
                np.add.reduceat(x * y, first) / np.add.reduceat(y, first),
                np.add.reduceat(y, first),
            )
        yield Scan(float(time), x * (1 + rng.normal(0, 1e-6, len(x))), y)


@cache
def _pattern(text, labels):
    """A label's carbons that are heavy anyway do not add to the later isotopes."""
    mz, shares = mzloom.isotope_pattern(text, 2).select("mz", "abundance").head(6).to_numpy().T
    carbons = sum(NATURAL_CARBONS.get(round(added, 3), 0) for added in labels)
    for _ in range(abs(carbons)):
        carbon = [0.9893, 0.0107]
        shares = lfilter(carbon, 1, shares) if carbons > 0 else lfilter([1], carbon, shares)
    return list(zip(mz, shares, strict=True))


def write(path, scans, psms):
    """`psms` has a peptide and a protein for some of the scans, by `id`. Returns their table."""
    scans = sorted(scans, key=lambda scan: scan.rt)
    path.write_text(mzml(scans))
    rows = [
        (path.stem, number, *psms[id(scan)], 2, 0.001)
        for number, scan in enumerate(scans, 1)
        if id(scan) in psms
    ]
    names = ["run", "scan", "peptide", "proteins", "charge", "q_value"]
    table = pl.DataFrame(rows, names, orient="row")
    table.write_csv(path.with_suffix(".psms.csv"))
    return table


@dataclass
class Tagging:
    """How a plex is acquired."""

    reporters: tuple = tuple(TMT.values())
    tag: float = TMT_TAG
    crowding: tuple = (0, 0)
    """The range of a co-isolated ion's height, relative to the peptide's."""
    ms3: bool = False
    ms1: bool = True
    offset: float = 0
    scatter: float = 2e-4
    untagged: float = 0
    """The share of the peptides whose N-terminus has no tag."""


def write_plex(path, sample, levels, seed=0, how=None):
    """`levels` has a row for each protein number and a column for each channel, loads included."""
    rng, how = np.random.default_rng(seed), how or Tagging()
    ions, scans, psms, background = [], [], {}, np.median(levels, axis=0)
    for text, protein, rt, height in sample.rows():
        residues = np.array([mass.std_aa_mass[r] + how.tag * (r == "K") for r in text])
        is_tagged = rng.random() >= how.untagged
        residues[0] += how.tag * is_tagged
        total = residues.sum() + 18.010565
        added, other = total - mass.fast_mass(text), rng.uniform(*how.crowding)
        ions += [(text, [added], rt, height), (text, [added - 0.46], rt, other * height)]
        own = levels[protein] / levels[protein].sum() + other * background / background.sum()
        counts = own * 10 ** rng.normal(6, 0.3)
        counts = counts + rng.normal(size=len(own)) * np.sqrt(30 * counts)
        places = np.array(how.reporters) + how.offset + rng.normal(0, how.scatter, len(own))
        reporters = places[counts > 500], counts[counts > 500]
        series = np.r_[residues.cumsum()[:-1], total - residues.cumsum()[:-1]] + PROTON
        peaks = (
            np.r_[series, rng.uniform(150, 1400, 20)],
            np.r_[rng.lognormal(10, 0.5, len(series)), rng.lognormal(7, 0.3, 20)],
        )
        time, precursor = rt + rng.normal(0, 1), (total / 2 + PROTON, 2, 0.7)
        both = (np.r_[a, b] for a, b in zip(reporters, peaks, strict=True))
        scans.append(Scan(time, *(peaks if how.ms3 else both), 2, precursor=precursor))
        written = f"[+{how.tag:.4f}]-" * is_tagged + text.replace("K", f"K[+{how.tag:.4f}]")
        psms[id(scans[-1])] = written, f"P{protein:03d}"
        if how.ms3:
            # Every tenth peptide's SPS ions are another's.
            sps = rng.choice(series, 5, replace=False) + 7.3 * (len(psms) % 10 == 0)
            scans.append(Scan(time + 1e-4, *reporters, 3, sps=tuple(sps)))
    return write(path, [*(surveys(ions, rng) if how.ms1 else ()), *scans], psms)


SILAC = {"light": {}, "heavy": {"K": 8.014199, "R": 10.008269}}
TRIPLE = {"light": {}, "medium": {"K": 4.025107, "R": 6.020129}, "heavy": SILAC["heavy"]}
DIMETHYL = {
    name: {"K": added, "N-term": added}
    for name, added in (("light", 28.0313), ("medium", 32.056407), ("heavy", 36.07567))
}


def write_mixture(path, sample, levels, seed=0, channels=SILAC, conversion=0.0, incorporation=1.0):
    """`levels` are as for `write_plex`. One form of each peptide is identified."""
    rng, ions, scans, psms = np.random.default_rng(seed), [], [], {}
    for text, protein, rt, height in sample.rows():
        height, picked = height * rng.lognormal(0, 0.2), rng.choice(list(channels))
        for (name, tags), level in zip(channels.items(), levels[protein], strict=True):
            sites = [tags[site] for site in ("N-term", *text) if site in tags]
            kept = (1 - conversion) ** text.count("P") if name != "light" else 1
            ions.append((text, sites, rt, height * level * kept * incorporation ** len(sites)))
            for at in range(len(sites)) if incorporation < 1 else ():
                share = incorporation ** (len(sites) - 1) * (1 - incorporation)
                ions.append((text, sites[:at] + sites[at + 1 :], rt, height * level * kept * share))
            if name == picked:
                mz = (mass.fast_mass(text) + sum(sites)) / 2 + PROTON
                scans.append(Scan(rt + rng.normal(0, 1), [], [], 2, precursor=(mz, 2)))
                written = "".join(r + (f"[+{tags[r]:.4f}]" if r in tags else "") for r in text)
                start = f"[+{tags['N-term']:.4f}]-" if "N-term" in tags else ""
                psms[id(scans[-1])] = start + written, f"P{protein:03d}"
    return write(path, [*surveys(ions, rng), *scans], psms)


def levels_of(groups, count=40, fold=4, changed=8, seed=0, loads=0.25):
    """The first proteins are higher in the group treated. A pool is the mean of both groups."""
    rng, gain = np.random.default_rng(seed), np.where(np.arange(count) < changed, fold, 1)
    means = {"control": np.ones(count), "treated": gain, "pool": (1 + gain) / 2, "": 0 * gain}
    columns = [means[name] * rng.lognormal(0, 0.08 * (name != "pool"), count) for name in groups]
    return np.array(columns).T * rng.lognormal(0, loads, len(groups))


def outcome(result, changed=8):
    """The median log2 change of the changed proteins, how many are called, and how many others."""
    rows = result.comparisons.collect()
    rose = rows["protein_group"].str.slice(1).cast(int) < changed
    called = rows["q_value"] <= 0.05
    change = rows["log2_fold_change"].filter(rose).median()
    return change, (called & rose).sum(), (called & ~rose).sum()
