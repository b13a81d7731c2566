"""Each run's status in the `runs` table: ok, blank, unaligned or failed."""

import polars as pl

from mzloom import schema
from mzloom.engine.engine import Engine

UNDECIDED = "undecided"
"""As `normalized_by`: the run's group can be scaled in two ways, and the user must choose."""


def readable(runs: pl.DataFrame) -> pl.DataFrame:
    return runs.filter(pl.col("status") != "failed")


def fractions(runs: pl.DataFrame) -> list[pl.DataFrame]:
    """The readable runs of each fraction. Only those of one fraction are compared."""
    return readable(runs).partition_by("fraction")


def is_sample() -> pl.Expr:
    """The design gives the run no other role."""
    return pl.col("role").fill_null("sample") == "sample"


def is_usable_qc() -> pl.Expr:
    """A QC run, unless it has turned out to be empty."""
    return pl.col("role").eq_missing("qc") & (pl.col("status") != "blank")


def represents_group() -> pl.Expr:
    """A sound run, unless it is a QC or library run in a group that has samples."""
    is_ok = pl.col("status") == "ok"
    return is_ok & (is_sample() | ~(is_ok & is_sample()).any().over("group"))


def flag(runs: pl.DataFrame, condition: pl.Expr, status: str, why: pl.Expr) -> pl.DataFrame:
    """Give the sound runs that meet a condition another status, with the reason."""
    hit = (condition & (pl.col("status") == "ok")).fill_null(False)
    message = pl.concat_str(why, "message", separator=" ", ignore_nulls=True)
    return runs.with_columns(
        status=pl.when(hit).then(pl.lit(status)).otherwise("status"),
        message=pl.when(hit).then(message).otherwise("message"),
    )


def write_runs(engine: Engine, runs: pl.DataFrame, design: pl.DataFrame) -> None:
    """Write the tables runs and covariates, and warn of each run that has a message. The `design`
    is the runs too, or with labels their channels."""
    for name, status, message in runs.select("run", "status", "message").drop_nulls().iter_rows():
        state = {"ok": "", "failed": " was left out"}.get(status, f" is {status}")
        engine.warn(f"Run {name}{state}: {message}")
    covariates = design.select("run", "covariates").explode("covariates").drop_nulls()
    if len(covariates):
        engine.write("covariates", covariates.unnest("covariates"))
    engine.write("runs", schema.RUNS.completed(runs))
