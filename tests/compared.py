"""Result folders made of planted quantities, for the comparison of groups."""

import itertools
import json
import re
import shutil
import subprocess

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom import schema
from mzloom.io.design import read_design

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def limma(folder, logs, script):
    pl.DataFrame(logs, orient="row").fill_nan(None).write_csv(folder / "logs.csv", null_value="NA")
    done = subprocess.run(
        ["Rscript", "-"], input=script, text=True, cwd=folder, capture_output=True
    )
    if re.search("no package called|package required but", done.stderr):
        pytest.skip("R lacks limma or statmod")
    assert done.returncode == 0, done.stderr
    return pl.read_csv(folder / "limma.csv")


def planted_result(folder, design, logs):
    """`design` has a row for each run. `logs` has a row for each protein and a column for each
    distinct sample, with NaN for missing."""
    folder.mkdir(exist_ok=True)
    design.write_csv(folder / "design.tsv", separator="\t")
    runs = read_design(folder / "design.tsv").with_columns(status=pl.lit("ok"))
    samples = design["sample"].unique(maintain_order=True).to_list()
    proteins = pl.DataFrame(2**logs, samples, orient="row").fill_nan(None)
    proteins = proteins.with_columns(
        protein_group=pl.Series(f"P{at:04d}" for at in range(len(logs)))
    )
    tables = {
        "runs": pl.concat([schema.RUNS.empty(), runs.drop("covariates")], how="diagonal_relaxed"),
        "covariates": runs.select("run", "covariates").explode("covariates").unnest("covariates"),
        "proteins": proteins.unpivot(
            index="protein_group", variable_name="sample", value_name="intensity"
        ).drop_nulls(),
    }
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet")
    files = {f"{name}.parquet": len(table) for name, table in tables.items()}
    manifest = {"package": "mzloom", "format_version": 1, "command": "run", "settings": {}}
    (folder / "manifest.json").write_text(json.dumps(manifest | {"files": [*files], "rows": files}))
    return mzloom.open(folder)


def design_of(groups, **columns):
    names = [f"s{at:02d}" for at in range(len(groups))]
    table = {"file": [f"{name}.mzML" for name in names], "sample": names, "group": list(groups)}
    return pl.DataFrame(table | columns)


def noise(rng, proteins, samples, missing=0.0):
    """Each protein has its own spread."""
    spread = 0.3 * np.sqrt(5 / rng.chisquare(5, (proteins, 1)))
    logs = rng.normal(22, 2, (proteins, 1)) + spread * rng.normal(size=(proteins, samples))
    return np.where(rng.random(logs.shape) < missing, np.nan, logs)


def ion_table(design, logs, sizes):
    """The plain table of quantities. `logs` has a row for each ion and a column for each run, and
    `sizes` has each protein's number of ions."""
    proteins = np.repeat(np.arange(len(sizes)), sizes)
    wide = pl.DataFrame(2**logs, design["file"].to_list(), orient="row").with_columns(
        peptide=pl.Series(peptide_name(at) for at in range(len(logs))),
        proteins=pl.Series(f"P{at:04d}" for at in proteins),
    )
    long = wide.unpivot(index=["peptide", "proteins"], variable_name="run", value_name="intensity")
    return long.filter(pl.col("intensity").is_not_nan())


def peptide_name(number):
    return "".join("ADEFGHNQST"[int(digit)] for digit in f"{number:07d}") + "K"


def quantified(folder, design, logs, sizes, **settings):
    """A result from such ions. Settings are named as section__key."""
    folder.mkdir(exist_ok=True)
    design.write_csv(folder / "design.tsv", separator="\t")
    return mzloom.run(
        quantities=ion_table(design, logs, sizes),
        out=folder / "out",
        design=folder / "design.tsv",
        settings={name.replace("__", "."): value for name, value in settings.items()},
        report=False,
    )


def ions_of(rng, proteins, sizes, noise=0.1):
    """Each protein's log2 profile, once for each of its ions, at the ion's own level."""
    logs = np.repeat(proteins + rng.normal(22, 1.5, (len(sizes), 1)), sizes, axis=0)
    return logs + rng.normal(0, 1.2, (len(logs), 1)) + rng.normal(0, noise, logs.shape)


def crossed(replicates, **factors):
    """A design without groups that has each combination of the factors so many times."""
    rows = [row for row in itertools.product(*factors.values()) for _ in range(replicates)]
    columns = dict(zip(factors, map(list, zip(*rows, strict=True)), strict=True))
    return design_of(["all"] * len(rows), **columns).drop("group")


def studied(folder, rng, design, changes, shared=0.0, **settings):
    """A result of proteins with these true log2 `changes`, by protein and run. They vary between
    replicates, and by `shared` in addition. Their ions have a bias in each condition, and the faint
    ones go missing."""
    count, width = changes.shape
    spread = 0.25 * rng.lognormal(0, 0.4, (count, 1))
    sizes = np.minimum(rng.geometric(0.25, count), 15)
    logs = ions_of(rng, changes + shared + spread * rng.normal(size=changes.shape), sizes, 0.15)
    factors = design.drop("file", "sample", "subject", strict=False)
    conditions = factors.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy()
    logs += 0.04 * rng.standard_t(5, (len(logs), width + 1))[:, conditions]
    logs[logs + rng.logistic(0, 0.6, logs.shape) < 19.5] = np.nan
    return quantified(folder, design, logs, sizes, **settings)


def protein_numbers(table):
    return table["protein_group"].str.slice(1).cast(int).to_numpy()


def write_sets(path, sets):
    lines = (f"{name}\t\t" + "\t".join(f"P{at:04d}" for at in own) for name, own in sets.items())
    path.write_text("\n".join(lines) + "\n")
    return path
