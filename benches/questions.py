"""False calls of the default method for each kind of question, on simulated ion quantities.

python benches/questions.py [SEEDS]

A protein that does not change in what is asked may well change in the design's other terms.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from compared import crossed, protein_numbers, studied, write_sets

PROTEINS, CHANGED, SETS = 1200, 0.12, 300


def effects(rng):
    sizes = rng.uniform(0.5, 2, PROTEINS) * rng.choice([-1, 1], PROTEINS)
    return (sizes * (rng.random(PROTEINS) < CHANGED))[:, None]


def centred(design, column, value):
    return (design[column] == value).to_numpy() - (design[column] == value).mean()


def factorial(folder, rng, repeated=False):
    design = crossed(4 if repeated else 3, genotype=["WT", "KO"], time=["early", "late"])
    shared = 0.0
    if repeated:
        mice = np.arange(16) // 8 * 4 + np.arange(16) % 4
        design = design.with_columns(subject=pl.Series(f"mouse{at}" for at in mice))
        shared = rng.normal(0, 0.4, (PROTEINS, 8))[:, mice]
    knockout, late = centred(design, "genotype", "KO"), centred(design, "time", "late")
    truth = {name: effects(rng) for name in ("KO vs WT", "late vs early", "genotype:time")}
    shapes = knockout, late, knockout * late
    changes = sum(it * shape for it, shape in zip(truth.values(), shapes, strict=True))
    return studied(folder, rng, design, changes, shared, compare__formula="genotype * time"), truth


def repeated_measures(folder, rng):
    return factorial(folder, rng, repeated=True)


def time_course(folder, rng):
    times = ["0h", "2h", "6h", "24h"]
    design = crossed(3, genotype=["WT", "KO"], time=times)
    truth = {"any difference in time": effects(rng), "genotype:time": effects(rng)}
    peaks = np.array([centred(design, "time", time) for time in times])
    by_time, by_both = (it * peaks[rng.integers(4, size=PROTEINS)] for it in truth.values())
    changes = by_time + (by_both + effects(rng)) * centred(design, "genotype", "KO")
    asked = {"compare__formula": "genotype * time", "compare__contrasts": [*truth]}
    return studied(folder, rng, design, changes, **asked), truth


def dose_series(folder, rng):
    design, truth = crossed(2, dose=[0, 1, 2, 4, 8]), {"trend in dose": effects(rng)}
    changes = truth["trend in dose"] * (design["dose"].to_numpy() / 8 - 0.4)
    return studied(folder, rng, design, changes, compare__formula="dose"), truth


def gene_sets(folder, rng, moved=8, replicates=4):
    """The proteins of 30 of the sets vary together among replicates, as a complex does."""
    design = crossed(replicates, treatment=["control", "drug"])
    sets = {f"set{at}": rng.choice(PROTEINS, rng.integers(6, 80), False) for at in range(SETS)}
    blocks = np.array_split(rng.permutation(PROTEINS)[:900], 30 + moved)
    shared, changes = np.zeros((PROTEINS, len(design))), effects(rng)
    for at, block in enumerate(blocks):
        sets[f"set{at}"] = block
        shared[block] = rng.normal(0, rng.uniform(0.05, 0.35), len(design)) * (at >= moved / 2)
        changes[block] += 0.7 * (-1) ** at * (at < moved)
    folder.mkdir()
    asked = {"compare__gene_sets": write_sets(folder / "sets.gmt", sets)}
    changes = changes * centred(design, "treatment", "drug")
    called = studied(folder, rng, design, changes, shared, **asked)["gene_sets"].collect()
    called = called.filter(pl.col("q_value") <= 0.05)["gene_set"].str.slice(3).cast(int)
    return (called < moved).sum(), (called >= moved).sum(), moved


def main(seeds):
    warnings.simplefilter("ignore")
    counts = defaultdict(list)
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as scratch:
            rng = np.random.default_rng(seed)
            for study in (factorial, repeated_measures, time_course, dose_series):
                result, truth = study(Path(scratch, study.__name__), rng)
                called = result["comparisons"].filter(pl.col("q_value") <= 0.05).collect()
                for name, sizes in truth.items():
                    is_true = sizes[protein_numbers(called.filter(contrast=name))] != 0
                    found = is_true.sum(), (~is_true).sum(), np.count_nonzero(sizes)
                    counts[f"{study.__name__}, {name}"].append(found)
            for moved, replicates in (8, 3), (8, 6), (0, 3), (0, 6):
                name = f"{moved} moved gene sets, {replicates} replicates"
                counts[name].append(gene_sets(Path(scratch, name), rng, moved, replicates))
    for name, rows in counts.items():
        true, false, changed = np.array(rows).T
        print(
            f"{name}: {true.sum()} true calls of {changed.sum()}, and {false.sum()} false; "
            f"mean share of false calls {np.mean(false / np.maximum(true + false, 1)):.1%}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
