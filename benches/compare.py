"""mzloom and its peers side by side on simulated data: time, memory and accuracy.

    python benches/compare.py YARDSTICK DATA [TASK...] [--env PEER=FOLDER]...

YARDSTICK holds the generators, the scorer and the peers' launcher. DATA gets the simulated
cohorts, and keeps them for the next time. A peer that is not installed is skipped.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl
from measure import measure, mzloom, score

HERE = Path(__file__).parent
COHORTS = {
    "C": ["make_cohort.py"],
    "R": ["make_cohort.py", "--rough"],
    "P": ["make_cohort.py", "--profile"],
    "S": ["make_open_search.py"],
}
NEEDS = {
    "pastaq": "pastaq",
    "flashlfq": "pymzlib",
    "biosaur2": "biosaur2",
    "aa_stat": "AA_stat",
    "mzdata": "pymzdata",
    "pyopenms": "pyopenms",
}
"""The module that shows each Python peer to be installed."""
MIN_COMPARED_PEPTIDES = 1000
"""Peptides that a shift needs for its residue frequencies to be steady enough to compare."""
SAME_SHIFT_DA = 0.002
"""Two tools' shifts are taken for the same one within this, as their fitted centres differ."""


class Bench:
    def __init__(self, yardstick, data, environments, scratch):
        self.yardstick, self.data, self.scratch = yardstick, data, scratch
        self.environments = environments

    def cohort(self, name):
        if not (folder := self.data / name).exists():
            script, *options = COHORTS[name]
            measure(sys.executable, self.yardstick / script, folder, *options)
        return folder

    def python(self, peer):
        """The interpreter that has this peer, or None."""
        python = sys.executable
        if peer in self.environments:
            python = str(folder := Path(self.environments[peer], "bin")) + "/python"
            os.environ["PATH"] += f"{os.pathsep}{folder}"
        check = f"import importlib.util as u; exit(not u.find_spec({NEEDS.get(peer)!r}))"
        if (
            subprocess.call([python, "-c", check]) == 0
            if peer in NEEDS
            else shutil.which("ProteomicsLFQ")
        ):
            return python
        print(f"{peer}: not installed")
        return None

    def ours(self, *arguments):
        """The median of three cold runs, and the last one's folder."""
        out, costs = self.scratch / "mzloom", []
        for _ in range(3):
            shutil.rmtree(out, ignore_errors=True)
            costs.append(mzloom(*arguments, "-o", out))
        costs.sort(key=lambda cost: cost.wall)
        print(f"mzloom {arguments[0]}: {costs[1]}; {costs[0].wall:.1f} to {costs[2].wall:.1f} s")
        return costs[1], out

    def against(self, peers, name, identified, command="run"):
        cohort = self.cohort(name)
        ids = ["--ids", *sorted(cohort.glob("*.idXML")), "--fasta", cohort / "proteins.fasta"]
        options = ["--design", cohort / "design.tsv", "--threads", 2, *(ids if identified else [])]
        our_cost, out = self.ours(command, cohort, *options)
        score(self.yardstick, cohort, out)
        for peer in peers:
            if python := self.python(peer):
                out = self.scratch / peer
                cost = measure(python, self.yardstick / "run_peer.py", peer, cohort, out)
                print(f"{peer}: {cost}; {cost.wall / our_cost.wall:.1f} times mzloom's time")
                score(self.yardstick, cohort, out, peer)

    def search(self):
        cohort = self.cohort("R")
        options = ["--design", cohort / "design.tsv", "--fasta", cohort / "proteins.fasta"]
        _, out = self.ours("run", cohort, "--search", *options, "--threads", 2)
        score(self.yardstick, cohort, out)

    def shifts(self):
        search = self.cohort("S")
        our_cost, out = self.ours("shifts", search, "--spectra", search, "--threads", 2)
        truth = pl.read_csv(search / "truth.tsv", separator="\t")
        found = pl.read_parquet(out / "shifts.parquet")["shift"]
        worst = max(
            (found - shift).abs().min() for shift in truth.filter("correct")["shift"].unique()
        )
        sites = (
            pl.read_parquet(out / "localizations.parquet")
            .drop_nulls("site")
            .join(truth, on="spectrum")
        )
        right = (sites["site"] == sites["site_right"]).sum()
        print(f"    {len(found) - 1} shifts, the worst {worst:.5f} Da off")
        print(
            f"    {right} of {truth['site'].count()} sites right, {len(sites) - right} wrong",
            flush=True,
        )
        if not (python := self.python("aa_stat")):
            return
        (theirs := self.scratch / "aa_stat").mkdir()
        files = [
            word
            for kind in ("csv", "mgf")
            for word in (f"--{kind}", *sorted(search.glob(f"*.{kind}")))
        ]
        cost = measure(Path(python).with_name("AA_stat"), *files, "--dir", theirs, "-n", 2)
        print(f"aa_stat: {cost}; {cost.wall / our_cost.wall:.1f} times mzloom's time")
        table = pl.read_csv(theirs / "aa_statistics_table.csv").filter(
            pl.col("# peptides in bin") > MIN_COMPARED_PEPTIDES
        )
        ours = pl.read_parquet(out / "shift_frequencies.parquet").rows(named=True)
        gaps = [
            abs(our_row["frequency"] - their_row[our_row["residue"]])
            for their_row in table.rows(named=True)
            for our_row in ours
            if abs(our_row["shift"] - their_row["mass shift"]) < SAME_SHIFT_DA
        ]
        print(f"    frequencies differ by {max(gaps):.3f} at most\n", flush=True)

    def reading(self):
        readers = {"mzloom": sys.executable} | {
            peer: self.python(peer) for peer in ("mzdata", "pyopenms")
        }
        for file in (self.cohort(name) / "A_001.mzML" for name in "CP"):
            for reader, python in readers.items():
                if python:
                    subprocess.run([python, HERE / "reading.py", reader, file], check=True)

    def stages(self):
        for threads in (1, 2):
            command = [
                HERE / "stages.py",
                self.cohort("C"),
                self.scratch / f"{threads}",
                str(threads),
            ]
            subprocess.run([sys.executable, *command], check=True)

    def start(self):
        for arguments in (["-c", "import mzloom"], ["-m", "mzloom", "--help"]):
            best = min(measure(sys.executable, *arguments).wall for _ in range(5))
            print(f"python {' '.join(arguments)}: {best:.2f} s", flush=True)


TASKS = {
    "start": Bench.start,
    "reading": Bench.reading,
    "stages": Bench.stages,
    "rough": lambda bench: bench.against(["flashlfq"], "R", True),
    "search": Bench.search,
    "flashlfq": lambda bench: bench.against(["flashlfq"], "C", True),
    "target": lambda bench: bench.against([], "C", True, "target"),
    "profile": lambda bench: bench.against([], "P", True),
    "aa_stat": Bench.shifts,
    "biosaur2": lambda bench: bench.against(["biosaur2"], "C", False),
    "proteomicslfq": lambda bench: bench.against(["proteomicslfq"], "C", True),
    "pastaq": lambda bench: bench.against(["pastaq"], "P", False),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("yardstick", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; all by default")
    parser.add_argument("--env", action="append", default=[], help="a peer's virtual environment")
    args = parser.parse_args()
    environments = dict(assignment.split("=", 1) for assignment in args.env)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args.yardstick, args.data, environments, Path(scratch))
        for task in args.tasks or TASKS:
            print(f"== {task}", flush=True)
            TASKS[task](bench)


if __name__ == "__main__":
    main()
