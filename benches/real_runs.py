"""Results of real runs, judged by their raw data and by identifications that are hidden in turn.

    python benches/real_runs.py YARDSTICK RUNS

YARDSTICK holds the two checks, which need pyopenms and `mzloom` on the path. RUNS is the folder
of real files that the tests read.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from measure import mzloom

REPLICATES = {
    "replicates_tof/*.mzML": [],
    "multirun/mzmine_qc_2runs/*.mzML": ["--ppm", "10", "--fwhm", "3"],
    "bsa/BSA2.mzML": ["--ppm", "10", "--fwhm", "9"],
}
"""With the tolerance and the peak width, in seconds, that the audit takes for the instrument."""
SEARCHED = {"hek293": "results.sage.tsv", "bsa": "*_OMSSA.idXML"}


def judge(name, arguments, script, *options):
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory() as out:
        mzloom("run", *arguments, "-o", out)
        subprocess.run([sys.executable, script, out, *options], check=True)


def main(yardstick, runs):
    for pattern, options in REPLICATES.items():
        files = sorted(runs.glob(pattern))
        judge(pattern, files, yardstick / "audit_replicates.py", *files, *options)
    for name, pattern in SEARCHED.items():
        folder = runs / name
        ids = ["--ids", *sorted(folder.glob(pattern)), "--fasta", folder / "proteins.fasta"]
        judge(name, [folder, *ids], yardstick / "hide_and_find.py")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
