"""Lists of peptides to look for: read, and checked against what was found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.labels import Labels
from mzloom.engine.runner import Runner
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError, listing
from mzloom.identify.pairing import run_named_by
from mzloom.io.peptide_list import is_peptide_list, read_peptide_list
from mzloom.io.typed import told
from mzloom.ions.candidates import RunIons, is_accepted
from mzloom.settings import Settings

_KEY = ["peptidoform", "charge", "rt"]


def peptide_lists(given_for: Mapping[Path, Sequence[str]], runs: Sequence[str]) -> list[Path]:
    """Which of the files are lists. A table that is named after a run is that run's results."""
    return [
        file
        for file, named_runs in given_for.items()
        if is_peptide_list(file) and not named_runs and not run_named_by(file, runs)
    ]


def read_lists(
    paths: Sequence[Path], warn: Callable[[str], None], inform: Callable[[str], None]
) -> pl.DataFrame:
    """Columns peptidoform, charge, rt and proteins."""
    tables = []
    for path in paths:
        rows = read_peptide_list(path, told(path, inform))
        for (fault,), skipped in rows.drop_nulls("fault").group_by("fault", maintain_order=True):
            warn(f"{path}: skipped because {fault}: {listing(skipped['peptide'].unique().sort())}.")
        tables.append(rows.filter(pl.col("fault").is_null()))
    if (listed := pl.concat(tables)).is_empty():
        raise InputError(f"{listing(paths)}: no peptide can be used. See the warnings above.")
    proteins = pl.col("proteins").explode().drop_nulls().unique().sort()
    return listed.group_by(_KEY).agg(proteins).sort(_KEY)


def share_list(runner: Runner, listed: pl.DataFrame, labels: Labels) -> StoredTable:
    """The list in both labelled forms."""
    return runner.share(labels.with_partners(listed, _KEY))


def for_lists_alone(settings: Settings, inform: Callable[[str], None]) -> Settings:
    """Without search results, a protein is no surer than the best peak of its listed peptides."""
    if settings.proteins.fdr >= (limit := settings.target.list_fdr):
        return settings
    inform(f"With lists alone, proteins.fdr is target.list_fdr, {limit:g}.")
    return replace(settings, proteins=replace(settings.proteins, fdr=limit))


def warn_of_list(
    listed: StoredTable,
    runs: Mapping[str, RunIons],
    settings: Settings,
    warn: Callable[[str], None],
) -> None:
    missing = listed.read()["peptidoform"].unique()
    n_listed, worst_q_value = len(missing), 0.0
    if settings.target.merge_isomers:
        missing = missing.to_frame().select(merged_isomers(missing)).to_series()
    for run in runs.values():
        ions = run.candidates.read().filter(is_accepted())
        missing = missing.filter(~missing.is_in(ions["peptidoform"].implode()))
        worst_q_value = max(worst_q_value, ions.select(pl.max("q_value")).item() or 0)
    advice = (
        "It helps to list each peptide's charge, and its retention time in seconds. "
        "The setting target.list_fdr limits the share of wrong peaks."
    )
    if len(missing):
        warn(
            f"{len(missing):,} of {n_listed:,} listed peptides were not found in any run: "
            f"{listing(missing.sort(), 3)}. {advice}"
        )
    if worst_q_value > settings.quantify.transfer_fdr:
        warn(
            f"Listed peptides are recognised by MS1 alone, and about {worst_q_value:.0%} of their "
            f"peaks may belong to other ions. See ions.q_value. {advice}"
        )
