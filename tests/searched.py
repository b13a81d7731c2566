"""Fragment spectra of known peptides, for the built-in search."""

import math

import numpy as np
import polars as pl
from mzloom.io.fasta import read_fasta
from mzloom.search.database import SearchSpace, target_proteins
from mzloom.search.index import Index
from mzloom.search.size import Room
from mzloom.search.spectra import FragmentSpectra
from mzloom.search.stages import search_spectra
from mzloom.settings import resolve
from pyteomics import mass
from writers import Scan, mzml

PROTON, CARBAMIDOMETHYL = 1.00727647, 57.021464


def peptides(count, seed=0, letters="AADDEEFGGHILLNQSSTTVVWYC"):
    rng = np.random.default_rng(seed)
    bodies = ("".join(rng.choice(list(letters), rng.integers(7, 16))) for _ in range(count))
    return [body + "KR"[at % 2] for at, body in enumerate(bodies)]


def write_fasta(path, sequences):
    path.write_text("".join(f">P{at}\n{text}\n" for at, text in enumerate(sequences)))
    return path


def spectrum(rng, text, added=None, cysteine=CARBAMIDOMETHYL, precursor=(0, 2), fragment=(0, 4)):
    """`added` has masses by position. Errors are a mean and an SD, in ppm."""
    residues = np.array([mass.std_aa_mass[r] + cysteine * (r == "C") for r in text])
    for position, shift in (added or {}).items():
        residues[position] += shift
    total = residues.sum() + 18.010565
    ions = np.concatenate([residues.cumsum()[:-1], total - residues.cumsum()[:-1]]) + PROTON
    mz = np.concatenate(
        [ions * (1 + 1e-6 * rng.normal(*fragment, len(ions))), rng.uniform(150, 1400, 40)]
    )
    heights = np.concatenate([rng.lognormal(10, 0.5, len(ions)), rng.lognormal(8, 0.5, 40)])
    picked = (total / 2 + PROTON) * (1 + 1e-6 * rng.normal(*precursor))
    return np.sort(mz), heights[mz.argsort()], picked


def write_spectra(path, spectra):
    scans = (
        Scan(float(at), mz, heights, 2, precursor=(picked, 2))
        for at, (mz, heights, picked) in enumerate(spectra)
    )
    path.write_text(mzml(list(scans)))
    return path


def search(folder, proteins, spectra, room=math.inf, **settings):
    """The searched run, and each spectrum's first candidate."""
    fasta = read_fasta(write_fasta(folder / "proteins.fasta", proteins))
    options = resolve({"search": settings}).search
    index = Index(target_proteins(fasta, ""), SearchSpace.of(options), Room(room))
    read = FragmentSpectra.read(write_spectra(folder / "run.mzML", spectra))
    run = search_spectra(index, read, options)
    return run, run.candidates.read().filter(pl.col("spectrum_row").is_first_distinct())
