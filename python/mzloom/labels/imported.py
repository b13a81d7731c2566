"""Another tool's quantities of labelled runs."""

import polars as pl

from mzloom.chemistry.labels import DIMETHYL, TAGS
from mzloom.chemistry.reporters import MS1_LABELS, kit_for
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError, listing
from mzloom.labels.channels import assign_channels, ms1_names
from mzloom.labels.cohort import completed_runs, quantify_channels, write_channel_ions
from mzloom.proteins.imported import Imported, as_read, imported_groups
from mzloom.settings import Settings

_AS_LIGHT = {tag: "" for tags in TAGS.values() for tag in tags.values()} | dict.fromkeys(
    DIMETHYL.values(), DIMETHYL[min(DIMETHYL)]
)
"""A table may write each form's label into its peptide."""


def quantify_imported_channels(
    engine: Engine,
    runs: pl.DataFrame,
    labelled: pl.DataFrame | None,
    imported: Imported,
    fasta: pl.DataFrame | None,
    decoy_pattern: str,
    settings: Settings,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Write ions, channels, peptides and proteins. Returns `runs` and the channels."""
    stated = imported.runs.read().join(runs.select(file="run"), on="file")
    if (found := set(stated["label"])) <= set(MS1_LABELS):
        names = ms1_names(MS1_LABELS if len(found) > 2 else MS1_LABELS[::2])
    elif kit := kit_for(found):
        names = kit.channels
    else:
        raise InputError(
            f"The quantities have the labels {listing(sorted(found))}, which no kit has together. "
            "Give a table for each kind of label."
        )
    ions = imported.ions.read()
    if "light" in names:
        ions = ions.with_columns(pl.col("peptidoform").str.replace_many(_AS_LIGHT))
    groups = imported_groups(engine, ions, imported.names.read(), fasta, decoy_pattern, settings)
    by_run: dict[str, dict[str, StoredTable]] = {}
    for key, run, label in stated.select("run", "file", "label").sort("run").iter_rows():
        by_run.setdefault(run, {})[names[label]] = imported.values[key]
    amounts = engine.map(_amounts, each(by_run), engine.share(ions.select("peptidoform", "charge")))
    channels = assign_channels(runs, labelled, names, engine.warn)
    quantified = quantify_channels(engine, channels, amounts, groups, fasta, settings, False)
    write_channel_ions(engine, amounts, quantified)
    counts = [amounts[run].read("peptidoform", "charge").n_unique() for run in runs["run"]]
    runs = as_read(completed_runs(runs, quantified)).with_columns(n_identified=pl.Series(counts))
    return runs, quantified.channels


@stage("Numbering ions")
def _amounts(values: dict[str, StoredTable], ions: StoredTable) -> StoredTable:
    rows = pl.concat(
        table.read().with_columns(label=pl.lit(name)) for name, table in values.items()
    )
    rows = rows.hstack(ions.shared()[rows["ion"]]).select(
        "peptidoform",
        "charge",
        "label",
        "rt",
        "q_value",
        polarity=pl.lit("positive"),
        faims_cv=pl.lit(None, pl.Float32),
        intensity_raw="intensity",
        n_psms=pl.lit(None, pl.UInt32),
        identified=~pl.col("is_transfer"),
        truncated=pl.lit(None, pl.Boolean),
    )
    return store_interim(
        rows.unique(rows.columns[:3], keep="first", maintain_order=True), "amounts"
    )
