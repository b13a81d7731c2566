"""Many runs: time a run, memory and accuracy; then growing a result, and repeating its command.

python benches/scale.py YARDSTICK COHORT [OUT]

The cohort needs over 110 runs. Its first 100 give the time that the whole is compared with.
OUT keeps the whole result.
"""

import sys
import tempfile
from pathlib import Path

from measure import disk_megabytes, mzloom, score


def run(cohort, count, out):
    spectra = sorted(cohort.glob("*.mzML"), key=lambda file: (int(file.stem[2:]), file.stem))[
        :count
    ]
    ids = [file.with_suffix(".idXML") for file in spectra]
    options = [
        "--design",
        cohort / "design.tsv",
        "--fasta",
        cohort / "proteins.fasta",
        "--threads",
        2,
    ]
    return mzloom("run", *spectra, "--ids", *ids, *options, "-o", out)


def main():
    yardstick, cohort, *kept = map(Path, sys.argv[1:])
    total = len(list(cohort.glob("*.mzML")))
    with tempfile.TemporaryDirectory() as scratch:
        hundred = run(cohort, 100, Path(scratch, "grown"))
        print(f"100 runs: {hundred}", flush=True)
        grown, fresh = (run(cohort, 110, Path(scratch, name)) for name in ("grown", "fresh"))
        print(
            f"10 more: {grown}; 110 afresh: {fresh}; ratio {grown.wall / fresh.wall:.2f}",
            flush=True,
        )
        out = kept[0] if kept else Path(scratch, "whole")
        whole = run(cohort, total, out)
        ratio = whole.wall / total / (hundred.wall / 100)
        disk = disk_megabytes(out)
        print(f"{total} runs: {whole}, {disk / 1e3:.1f} GB; time a run {ratio:.2f} times")
        print(f"the same command again: {run(cohort, total, out)}", flush=True)
        score(yardstick, cohort, out, "mzloom")


if __name__ == "__main__":
    main()
