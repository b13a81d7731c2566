"""From another tool's quantities to the calls: on real mixtures, and on large simulated tables.

python benches/quantities.py mixtures YARDSTICK MIXTURES [--directlfq VENV]
python benches/quantities.py scale FOLDER [SAMPLES...]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
from measure import measure, mzloom

ROUNDS = 3
IONS, IONS_PER_PROTEIN, CHANGED_SHARE = 50_000, 8, 0.1
DIRECTLFQ = """
import sys
from directlfq.lfq_manager import run_lfq
if __name__ == "__main__":
    run_lfq(sys.argv[1], num_cores=2)
"""


def analyse(ions, design, out):
    shutil.rmtree(out, ignore_errors=True)
    return mzloom("run", "--quantities", ions, "--design", design, "-o", out, "--threads", 2)


def mixtures(yardstick, folder, directlfq):
    for mixture in sorted(path.parent for path in folder.glob("*/truth.tsv")):
        with tempfile.TemporaryDirectory() as scratch:
            ions, out = mixture / "ions.tsv.gz", Path(scratch, "out")
            theirs = for_directlfq(ions, Path(scratch))
            ours, others = [], []
            for _ in range(ROUNDS):
                ours.append(analyse(ions, mixture / "design.tsv", out))
                if directlfq:
                    others.append(measure(directlfq / "bin/python", *theirs))
            for tool, costs in ("mzloom", ours), ("directLFQ", others):
                if costs:
                    wall = median(cost.wall for cost in costs)
                    print(mixture.name, tool, f"{wall:.1f} s, {costs[-1].megabytes:.0f} MB")
            for method in ("auto", "limma"):
                mzloom("compare", out, "--set", f"compare.method={method}")
                command = [sys.executable, yardstick / "score_ratios.py", mixture, out]
                figures = subprocess.run(command, check=True, capture_output=True).stdout
                print(mixture.name, method, json.loads(figures), flush=True)


def for_directlfq(ions, folder):
    """Its script, and the ions as the matrix that it reads without any conversion."""
    rows = pl.read_csv(ions, separator="\t", infer_schema=False)
    rows = rows.with_columns(ion=pl.concat_str("peptide", "charge", ignore_nulls=True))
    wide = rows.rename({"proteins": "protein"}).pivot(
        "run", index=["protein", "ion"], values="intensity"
    )
    wide.write_csv(table := folder / "ions.aq_reformat.tsv", separator="\t")
    (script := folder / "run.py").write_text(DIRECTLFQ)
    return script, table


def write_table(path, samples):
    """Every ion in every run, in two groups. The first proteins are twice as high in one."""
    rng, protein = np.random.default_rng(0), np.arange(IONS) // IONS_PER_PROTEIN
    letters = rng.choice(list("ADEFGHNQSTVY"), (IONS, 12))
    ions = pl.DataFrame({"peptide": ["".join(row) + "K" for row in letters], "charge": 2})
    ions = ions.with_columns(proteins=pl.Series(f"P{number:05d}" for number in protein))
    levels = rng.normal(20, 1.5, IONS)[protein] + rng.normal(0, 1.2, IONS)
    with path.open("wb") as file:
        for run in range(samples):
            change = run % 2 * (np.arange(IONS) < CHANGED_SHARE * IONS)
            logs = levels + change + rng.normal(0, 0.3, IONS)[protein] + rng.normal(0, 0.2, IONS)
            intensity = np.round(2 ** (logs + rng.normal(0, 0.3)))
            rows = ions.with_columns(run=pl.lit(f"s{run:04d}"), intensity=intensity)
            rows.write_csv(file, separator="\t", include_header=run == 0)


def scale(folder, counts):
    folder.mkdir(exist_ok=True)
    for samples in counts:
        if not (ions := folder / f"ions-{samples}.tsv").exists():
            write_table(ions, samples)
        rows = "".join(f"s{run:04d}\t{'ab'[run % 2]}\n" for run in range(samples))
        (design := folder / "design.tsv").write_text("file\tgroup\n" + rows)
        cost = analyse(ions, design, out := folder / "out")
        called = pl.read_parquet(out / "comparisons.parquet").filter(pl.col("q_value") <= 0.05)
        first = called["protein_group"].str.slice(1).cast(int) * IONS_PER_PROTEIN
        false = (first >= CHANGED_SHARE * IONS).sum()
        print(f"{samples} samples: {cost}; {len(called)} calls, {false} of them false", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = parser.add_subparsers(dest="task", required=True)
    real, simulated = tasks.add_parser("mixtures"), tasks.add_parser("scale")
    real.add_argument("yardstick", type=Path)
    real.add_argument("folder", type=Path)
    real.add_argument("--directlfq", type=Path, help="an environment that has it")
    simulated.add_argument("folder", type=Path)
    simulated.add_argument("samples", type=int, nargs="*", default=[100, 300, 1000])
    if (args := parser.parse_args()).task == "mixtures":
        mixtures(args.yardstick, args.folder, args.directlfq)
    else:
        scale(args.folder, args.samples)


if __name__ == "__main__":
    main()
