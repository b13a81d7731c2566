"""Site probabilities on simulated poor spectra: how often they are wrong, and the time beside
pyOpenMS's AScore.

python benches/sites.py [SEEDS] [SPECTRA]
"""

import sys
import tempfile
import time
from pathlib import Path

import mzloom
import polars as pl

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from modified import Fragmenting, localized, phosphopeptides, write_run

KINDS = {
    "HCD": (Fragmenting(), 2),
    "HCD, charge 3": (Fragmenting(), 3),
    "ion trap": (Fragmenting("CID", error=0.1), 2),
    "ion trap, charge 3": (Fragmenting("CID", error=0.1), 3),
    "ETD in the ion trap": (Fragmenting("ETD", error=0.1), 3),
    "EThcD": (Fragmenting("EThcD"), 3),
}


def ascore_seconds(path, psms):
    """Without reading the file."""
    import pyopenms

    spectra, hits, scorer = mzloom.read_spectra(path), [], pyopenms.AScore()
    for scan, text, charge in psms.select("scan", "peptide", "charge").iter_rows():
        sequence = pyopenms.AASequence.fromString(text.replace("[", "(").replace("]", ")"))
        (spectrum := pyopenms.MSSpectrum()).set_peaks(spectra[scan - 1])
        hits.append((pyopenms.PeptideHit(1.0, 1, charge, sequence), spectrum))
    started = time.perf_counter()
    for hit in hits:
        scorer.compute(*hit)
    return time.perf_counter() - started


def main(seeds=3, count=2000):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.mzML")
        for name, (how, charge) in KINDS.items():
            parts = []
            for seed in range(int(seeds)):
                ions = phosphopeptides(int(count), seed)
                psms = write_run(path, ions, seed, how, charge, has_surveys=False)
                started = time.perf_counter()
                parts.append(localized(path, psms, ions))
                seconds = time.perf_counter() - started
            rows, chance = pl.concat(parts), pl.col("probability")
            print(f"{name}: {seconds:.2f} s, AScore {ascore_seconds(path, psms):.2f} s")
            for limit in (0.75, 0.9, 0.99):
                wrong, stated, found = (
                    rows.filter(chance >= limit)
                    .select(
                        wrong=(~pl.col("is_true")).mean(),
                        stated=(1 - chance).mean(),
                        found=pl.sum("is_true") / rows["is_true"].sum(),
                    )
                    .row(0)
                )
                print(f"  from {limit}: {wrong:.2%} wrong, {stated:.2%} stated, {found:.0%} found")


if __name__ == "__main__":
    main(*sys.argv[1:])
