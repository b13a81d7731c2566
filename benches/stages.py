"""The time of each stage of a cold run, beside the floor: just decoding the files' arrays.

python benches/stages.py COHORT OUT THREADS
"""

import sys
import time
from itertools import pairwise
from pathlib import Path

from mzloom.cli.app import limit_threads


def main():
    cohort, out, count = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    marks = [("Importing", time.perf_counter())]
    limit_threads(count)
    from mzloom._native import threads
    from mzloom.engine.executor import Observer
    from mzloom.io.spectra import summarize_spectra
    from mzloom.settings import resolve
    from mzloom.workflows.cohort import Inputs, Machine, run_observed

    class Clock(Observer):
        def stage(self, name, tasks):
            marks.append((name, time.perf_counter()))

    ids = sorted(cohort.glob("*.idXML"))
    inputs = Inputs(cohort, ids, cohort / "design.tsv", cohort / "proteins.fasta")
    run_observed(inputs, out, resolve(), Machine(count), Clock())
    marks.append(("", end := time.perf_counter()))
    with threads(count):
        for file in cohort.glob("*.mzML"):
            summarize_spectra(file)
    floor = time.perf_counter() - end
    rows = [(name, stop - start) for (name, start), (_, stop) in pairwise(marks)]
    for name, seconds in [
        *rows,
        (f"All, with --threads {count}", end - marks[0][1]),
        ("Floor", floor),
    ]:
        print(f"    {name:<32}{seconds:6.2f} s{seconds / floor:7.1f} floors")


if __name__ == "__main__":
    main()
