"""From each labelled run's amounts to the cohort's channels, peptides and proteins."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.chemistry.reporters import MS1_LABELS
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.labels import plexes
from mzloom.labels.channels import with_status
from mzloom.labels.loads import empty_channels
from mzloom.labels.ratios import write_ratios
from mzloom.proteins.cohort import quantify_proteins
from mzloom.proteins.ion_index import IonIndex, number_ions, usable_ions
from mzloom.proteins.rollup import evidence
from mzloom.result import as_runs
from mzloom.settings import Settings


@frozen
class RunScaling:
    """What gives the normalised intensities of one run's ions."""

    run: str
    joined: plexes.Joined
    factors: dict[str, float]
    """By label, for the channels that have a sample."""
    index: IonIndex

    def intensities(self) -> pl.DataFrame:
        """The light peptidoform, charge, faims_cv, label and intensity."""
        rows = self.joined.with_factors(self.joined.injection.rows.read().filter(run=self.run))
        factor = pl.col("label").replace_strict(self.factors, default=None, return_dtype=pl.Float64)
        return rows.select(
            *plexes.PLACE[1:],
            "label",
            peptidoform=self.index.table.shared()["peptidoform"].gather(rows["ion"]),
            intensity=pl.col("intensity_raw") * pl.col("plex_factor") * factor,
        )


@frozen
class Quantified:
    channels: pl.DataFrame
    scalings: dict[str, RunScaling]


def quantify_channels(
    engine: Engine,
    channels: pl.DataFrame,
    amounts: Mapping[str, StoredTable],
    groups: ProteinGroups,
    fasta: pl.DataFrame | None,
    settings: Settings,
    has_psms: bool = True,
) -> Quantified:
    """Write channels, peptides and proteins, and for MS1 labels the ratios.

    `channels` are those of `assign_channels`. `amounts` have a row for each ion of the light form
    and each label, with intensity_raw, n_psms, identified and truncated.
    """
    labels = channels["label"].unique(maintain_order=True).to_list()
    is_isobaric = labels[0] not in MS1_LABELS
    if is_isobaric and settings.proteins.method == "spectral_count":
        raise InputError(
            "proteins.method = spectral_count cannot tell a plex's samples apart, since they share "
            "their spectra. Choose another method."
        )
    forms = (table.read("peptidoform") for table in amounts.values())
    # A peptide's charges and voltages are added up like fractions, since plexes differ in them.
    peptides = reduce_in_batches(forms, pl.DataFrame.unique).with_columns(
        charge=pl.lit(None, pl.Int8), polarity=pl.lit("positive"), faims_cv=pl.lit(None, pl.Float32)
    )
    index = IonIndex(engine.share(number_ions(peptides, groups)), has_psms, has_plexes=True)
    members = {
        str(name): {run: amounts[run] for run in rows["run"]}
        for (name,), rows in channels.group_by("injection", maintain_order=True)
    }
    injections = engine.map(plexes.collect_injection, each(members), labels, index)
    channels = with_status(_with_loads(channels, injections), engine.warn)

    joined = {name: plexes.Joined(injection) for name, injection in injections.items()}
    if chosen := plexes.choose_references(channels, is_isobaric, engine.warn):
        joined = plexes.join_injections(engine, injections, chosen, len(peptides))
    parted = engine.map(plexes.channel_amounts, each(joined), labels)
    measured = as_runs(channels)
    if measured.is_empty():
        raise InputError(
            "No channel has a quantity. The tables psms and dropped_psms of a run with "
            "labels.tag = none say whether any peptide was identified."
        )
    by_channel = {
        name: parted[injection][label]
        for name, injection, label in measured.select("run", "injection", "label").iter_rows()
    }
    # No empty channel is scaled, however many of its ions were identified.
    measured = measured.with_columns(
        role=pl.when(status="blank").then(pl.lit("blank")).otherwise("role"),
        fwhm_rt=pl.lit(None, pl.Float64),
        message=pl.lit(None, pl.String),
    )
    measured, _ = quantify_proteins(engine, measured, index, by_channel, groups, fasta, settings)
    scaled = measured.select("normalization", "normalized_by", channel="run")
    channels = channels.join(scaled, on="channel", how="left", maintain_order="left")

    scalings = {}
    for (run, injection), rows in channels.group_by("run", "injection", maintain_order=True):
        factors = dict(rows.select("label", "normalization").drop_nulls().iter_rows())
        scalings[run] = RunScaling(run, joined[injection], factors, index)
    if not is_isobaric:
        usable = usable_ions(groups, index.table.shared(), None, settings, engine.warn)
        write_ratios(engine, channels, injections, index, usable, settings.proteins)
    table = schema.TABLES["channels"]
    engine.write("channels", table.completed(channels))
    return Quantified(channels, scalings)


def _with_loads(channels: pl.DataFrame, injections: Mapping[str, plexes.Injection]) -> pl.DataFrame:
    """Reporter ions show the loads in all the spectra, and come with them. Otherwise the peptides
    have to."""
    loads = {name: injection.loads for name, injection in injections.items()}
    if "load" in channels:
        means = channels.group_by("injection", "label", maintain_order=True).agg(pl.median("load"))
        for name, label, load in means.iter_rows():
            loads[name] = loads[name] | {label: load or 0}
    rows = [
        (name, label, load, label in empty)
        for name, by_label in loads.items()
        for empty in [empty_channels(by_label)]
        for label, load in by_label.items()
    ]
    table = pl.DataFrame(rows, ["injection", "label", "load", "is_empty"], orient="row")
    return channels.drop("load", strict=False).join(
        table, on=["injection", "label"], maintain_order="left"
    )


def write_channel_ions(
    engine: Engine, amounts: Mapping[str, StoredTable], quantified: Quantified
) -> None:
    """The table ions, where it holds nothing but the amounts."""
    parts = engine.map(_ion_table, each(amounts), each(quantified.scalings))
    engine.write_parts("ions", (parts[run] for run in sorted(parts)))


@stage("Writing ions")
def _ion_table(amounts: StoredTable, scaling: RunScaling) -> StoredTable:
    key, table = ["peptidoform", *plexes.PLACE[1:], "label"], schema.TABLES["ions"]
    rows = amounts.read().filter(pl.col("label").is_in([*scaling.factors]))
    rows = rows.join(scaling.intensities(), key, "left", nulls_equal=True, maintain_order="left")
    rows = rows.with_columns(run=pl.lit(scaling.run), evidence=evidence(pl.col("identified")))
    return store(table.conform(table.completed(rows)), "ions")


def completed_runs(runs: pl.DataFrame, quantified: Quantified) -> pl.DataFrame:
    """A run's sample is its plex."""
    plex = quantified.channels.select("run", "plex").unique("run")
    runs = runs.join(plex, on="run", how="left", maintain_order="left")
    return runs.with_columns(sample=pl.coalesce("plex", "sample")).drop("plex")
