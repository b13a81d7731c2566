"""Time and memory of a search as large as a human one, beside the rest of the pipeline.

python benches/search.py COHORT [SETTING=VALUE ...]

COHORT has runs and proteins.fasta. Its targets are topped up with random proteins to the size of
the human proteome. With search.specificity=semi, the database is searched in parts.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from mzloom.engine.executor import Observer
from mzloom.identify.decoys import decoy_pattern
from mzloom.io.fasta import read_fasta
from mzloom.settings import resolve
from mzloom.workflows.cohort import Inputs, Machine, run_observed

PROTEINS, RESIDUES = 20_000, 11_400_000
SEARCH_STAGES = ("Searching", "Checking matches", "Learning to score", "Scoring matches")


class Timer(Observer):
    def __init__(self) -> None:
        super().__init__(print)
        self.starts: list[tuple[str, float]] = []

    def stage(self, name: str, tasks: int) -> None:
        self.starts.append((name, time.perf_counter()))

    def inform(self, message: str) -> None:
        print(message)


def write_database(given: Path, path: Path) -> None:
    proteins = read_fasta(given).filter(~pl.col("accession").str.contains(decoy_pattern("", None)))
    letters = np.frombuffer("".join(proteins["sequence"]).encode(), "S1")
    added = np.random.default_rng(0).choice(letters, RESIDUES - len(letters))
    with path.open("w") as fasta:
        for header, sequence in proteins.select("header", "sequence").iter_rows():
            fasta.write(f"{header}\n{sequence}\n")
        for number, part in enumerate(np.array_split(added, PROTEINS - len(proteins))):
            fasta.write(f">added_{number}\nM{part.tobytes().decode()}\n")


def main(cohort: Path, assignments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_database(cohort / "proteins.fasta", fasta := Path(scratch, "proteins.fasta"))
        inputs, timer = Inputs(cohort, fasta=fasta, search=True), Timer()
        result = run_observed(
            inputs, Path(scratch, "out"), resolve(None, assignments), Machine(), timer
        )
        timer.stage("", 0)
        print(result["runs"].select("run", "msn_spectra", "n_psms").collect())
    names, starts = zip(*timer.starts, strict=True)
    seconds = list(zip(names, np.diff(starts), strict=False))
    for prefix in SEARCH_STAGES:
        print(f"{prefix}: {sum(took for name, took in seconds if name.startswith(prefix)):.1f} s")
    rest = sum(took for name, took in seconds if not name.startswith(SEARCH_STAGES))
    print(f"The rest: {rest:.1f} s")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
