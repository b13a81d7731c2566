"""TMT and iTRAQ runs: from their PSMs and reporter ions to the cohort's tables."""

from collections.abc import Mapping

import polars as pl

from mzloom.detect.stages import RunSignal
from mzloom.detect.status import readable
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stored import InputFile
from mzloom.errors import listing
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.io.impurities import read_impurities
from mzloom.labels.channels import assign_channels
from mzloom.labels.cohort import completed_runs, quantify_channels, write_channel_ions
from mzloom.labels.reporters import Reporters
from mzloom.labels.spectra import TaggedRun, quantify_spectra
from mzloom.settings import Settings

MIN_EFFICIENCY = 0.95
"""Labs label a sample again below that."""


def quantify_runs(
    engine: Engine,
    signals: Mapping[str, RunSignal],
    identified: Mapping[str, IdentifiedRun],
    accepted: Mapping[str, AcceptedRun],
    reporters: Reporters,
    sheet: InputFile | None,
    settings: Settings,
) -> dict[str, TaggedRun]:
    """Also writes reporter_spectra."""
    impurities = read_impurities(sheet.path, reporters.kit) if sheet else None
    of_runs = each(signals), each(identified), each(accepted), each(reporters.runs)
    least = settings.labels.min_purity
    tagged = engine.map(quantify_spectra, *of_runs, reporters.kit, impurities, least)
    engine.write_parts("reporter_spectra", (run.spectra for run in tagged.values()))
    return tagged


def quantify_plexes(
    engine: Engine,
    runs: pl.DataFrame,
    labelled: pl.DataFrame | None,
    tagged: Mapping[str, TaggedRun],
    searched: Mapping[str, float | None],
    reporters: Reporters,
    groups: ProteinGroups,
    fasta: pl.DataFrame | None,
    settings: Settings,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Write ions, channels, peptides and proteins. Returns `runs` and the channels.

    `searched` has the labelling efficiency that mzloom's own search has found in each run.
    """
    efficiency = {name: searched.get(name) or run.efficiency for name, run in tagged.items()}
    if low := [f"{run} ({it:.0%})" for run, it in efficiency.items() if it and it < MIN_EFFICIENCY]:
        engine.warn(
            f"The labelling is incomplete in {listing(low)}. Peptides without the tag give no "
            "quantities, and the samples may differ in how many they have lost."
        )
    channels = assign_channels(readable(runs), labelled, reporters.kit.channels, engine.warn)
    share = pl.col("run").replace_strict(efficiency, return_dtype=pl.Float64)
    of_kit = {name: channel for channel, name in reporters.kit.channels.items()}
    loads = [
        reporters.runs[run].loads.get(of_kit[label]) if reporters.runs[run].tolerance else None
        for run, label in channels.select("run", "label").iter_rows()
    ]
    channels = channels.with_columns(
        labelling_efficiency=share, load=pl.Series(loads, dtype=pl.Float64)
    )
    amounts = {name: run.amounts for name, run in tagged.items()}
    quantified = quantify_channels(engine, channels, amounts, groups, fasta, settings)
    write_channel_ions(engine, amounts, quantified)
    counts = {
        name: table.read("peptidoform", "charge").n_unique() for name, table in amounts.items()
    }
    ions = pl.col("run").replace_strict(counts, default=None, return_dtype=pl.Int64)
    return completed_runs(runs, quantified).with_columns(n_identified=ions), quantified.channels
