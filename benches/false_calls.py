"""False calls of `comparisons`, from spectra to q-values, on simulated cohorts.

python benches/false_calls.py [SEEDS]

Each seed gives one cohort in which a fifth of the proteins change, and one in which none does.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import mzloom
import numpy as np
import polars as pl
from mzloom.demo.simulate import Method, simulate_sample

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from simulated import write_run

METHOD, PROTEINS, REPLICATES = Method(seconds=400), 200, 4
TYPICAL_SPREAD, SPREAD_OF_SPREADS = 0.3, 0.4
"""A protein's standard deviation between samples, as log2, and how much that varies."""
CHANGES = (0.5, 2)
"""The range of the true changes, as log2, up or down."""


def calls(folder, seed, changed_share):
    """The numbers of true calls, false calls and changed proteins."""
    rng = np.random.default_rng([seed, round(100 * changed_share)])
    sample = simulate_sample(METHOD, PROTEINS, seed)
    protein = sample["protein"].rank("dense").to_numpy() - 1
    spread = TYPICAL_SPREAD * rng.lognormal(0, SPREAD_OF_SPREADS, PROTEINS)
    change = rng.uniform(*CHANGES, PROTEINS) * rng.choice([-1, 1], PROTEINS)
    change *= rng.random(PROTEINS) < changed_share
    runs = [f"{group}{number}" for group in "ab" for number in range(REPLICATES)]
    for run in runs:
        level = 2 ** (rng.normal(0, spread) + change * (run[0] == "b"))
        individual = sample.with_columns(pl.col("true_height") * level[protein])
        write_run(folder / f"{run}.mzML", METHOD, seed=int(rng.integers(2**31)), sample=individual)
    design = folder / "design.tsv"
    design.write_text("file\tgroup\n" + "".join(f"{run}.mzML\t{run[0]}\n" for run in runs))
    ids = sorted(folder.glob("*.psms.csv"))
    result = mzloom.run(folder, folder / "out", ids=ids, design=design, report=False)
    called = result["comparisons"].filter(pl.col("q_value") <= 0.05).collect()
    truth = change[called["protein_group"].str.slice(1).cast(int).to_numpy()]
    side = called["only_in"].replace_strict({"a": -1, "b": 1}, default=None)
    is_true = truth * called["log2_fold_change"].fill_null(side).to_numpy() > 0
    return is_true.sum(), (~is_true).sum(), np.count_nonzero(change)


def main(seeds):
    warnings.simplefilter("ignore")
    for changed_share in (0.2, 0):
        counts = []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as scratch:
                counts.append(calls(Path(scratch), seed, changed_share))
        true, false, changed = np.array(counts).T
        print(
            f"{changed.sum()} changed proteins in {seeds} cohorts: {true.sum()} true calls, "
            f"{false.sum()} false calls, {np.count_nonzero(false)} cohorts with a false call",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
