"""The design's biological replicates: which runs are one, and which are paired."""

from collections.abc import Callable

import numpy as np
import polars as pl

from mzloom import schema
from mzloom.detect.status import is_sample
from mzloom.errors import InputError
from mzloom.settings.sections import Compare
from mzloom.stats.linear import Floats

MIN_PAIRED_SHARE = 0.5
"""Of the replicates. Pairing leaves out the subjects that are in only one group."""
NUMBERED_REPLICATES = (
    "Each group numbers its biological replicates from the start, so they are compared as "
    "independent ones. If one number is one subject in all groups, set compare.paired = true. If "
    "not, compare.paired = false ends this warning."
)


def compared_runs(runs: pl.DataFrame) -> pl.DataFrame:
    """The samples. Runs of one subject in one group are one biological replicate."""
    runs = schema.RUNS.completed(runs)
    # A run that only looks blank is compared if it was scaled like a sample.
    is_scaled = pl.col("normalized_by").is_not_null()
    status = pl.col("status")  # Null until the runs are read.
    is_usable = status.ne_missing("failed") & (status.ne_missing("blank") | is_scaled)
    return with_units(runs.filter(is_sample(), is_usable))


def with_units(runs: pl.DataFrame, *more: str) -> pl.DataFrame:
    unit = pl.struct("group", *more, "subject").rank("dense").cast(pl.Int64) - 1
    return runs.with_columns(unit=unit)


def has_replicates(runs: pl.DataFrame) -> bool:
    """Technical ones count, so that the user learns why they give no comparison."""
    runs = compared_runs(runs)
    return runs.n_unique(["subject", "sample", "replicate"]) > runs["group"].n_unique() > 1


def is_bridged(runs: pl.DataFrame) -> bool:
    if "plex" not in runs:
        return False
    return runs.filter(role="bridge", status="ok")["plex"].n_unique() == runs["plex"].n_unique()


def plex_columns(runs: pl.DataFrame) -> Floats:
    """A plex is a batch: its samples share the errors of its reference and of its spectra."""
    if "plex" not in runs or runs["plex"].n_unique() < 2:
        return np.empty((runs["unit"].n_unique(), 0))
    shares = runs.select("plex").to_dummies().cast(pl.Float64).group_by(runs["unit"]).mean()
    return shares.sort("unit").drop("unit").to_numpy()


def with_pairs(
    runs: pl.DataFrame, covariates: pl.DataFrame, settings: Compare, warn: Callable[[str], None]
) -> pl.DataFrame:
    """Replicates that each group numbers for itself make pairs only if the user says so."""
    if runs.unique("unit")["subject"].is_duplicated().any():
        return runs
    if settings.paired == "auto" and "bioreplicate" in covariates["name"]:
        warn(NUMBERED_REPLICATES)
    numbered = runs.with_columns(subject=replicate_numbers(runs, covariates))
    # The numbers of technical replicates do not go one to one with a group's subjects.
    counts = {
        numbered.n_unique(keys) for keys in (["group", "subject"], ["unit", "subject"], "unit")
    }
    return numbered if settings.paired == "true" and len(counts) == 1 else runs


def replicate_numbers(runs: pl.DataFrame, covariates: pl.DataFrame) -> pl.Series:
    """Or the subject, for a run that has none."""
    name = "bioreplicate" if "bioreplicate" in covariates["name"] else "replicate"
    numbered = runs.join(covariates.filter(name=name), on="run", how="left", maintain_order="left")
    return numbered.select(pl.coalesce("value", "subject")).to_series()


def is_paired(subjects: pl.Series, settings: Compare) -> bool:
    """`subjects` has each replicate's."""
    share = subjects.is_duplicated().sum() / len(subjects)
    return {"true": share > 0, "false": False}.get(settings.paired, share >= MIN_PAIRED_SHARE)


def check_pairs(subjects: pl.Series, settings: Compare, warn: Callable[[str], None]) -> None:
    if is_paired(subjects, settings):
        return
    if settings.paired == "true":
        raise InputError(
            "compare.paired is true, but no subject is in two groups. Give the design a column "
            "named subject."
        )
    if settings.paired == "auto" and subjects.is_duplicated().any():
        warn(
            "A few subjects are in several groups, and their samples are compared as independent "
            "ones. To compare only those pairs, set compare.paired = true."
        )
