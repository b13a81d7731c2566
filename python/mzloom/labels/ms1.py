"""SILAC and dimethyl runs: from their ions to their channels' amounts, and back to `ions`."""

from collections.abc import Mapping

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.labels import Labels
from mzloom.chemistry.masses import sequence
from mzloom.detect.status import readable
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.ions.candidates import RunIons
from mzloom.ions.cohort import ion_tables
from mzloom.labels.channels import assign_channels, ms1_names
from mzloom.labels.cohort import RunScaling, completed_runs, quantify_channels
from mzloom.labels.metabolism import as_fully_labelled, converts, proline_conversion, prolines
from mzloom.settings import Settings

MIN_NOTED_CONVERSION, MIN_INCORPORATION = 0.05, 0.95
"""Labs accept a culture within these."""


@frozen
class _Run:
    amounts: StoredTable
    conversion: dict[str, float | None]
    """By label."""


def quantify_ms1_labels(
    engine: Engine,
    runs: pl.DataFrame,
    labelled: pl.DataFrame | None,
    ions: Mapping[str, RunIons],
    labels: Labels,
    groups: ProteinGroups,
    fasta: pl.DataFrame | None,
    settings: Settings,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Write ions, channels, peptides, proteins and the ratios. Returns `runs` and the channels."""
    owners = groups.peptides.filter("razor", "unique").select("sequence", protein="protein_group")
    parted = engine.map(_by_channel, each(ions), labels, engine.share(owners.sort("sequence")))
    measured = pl.DataFrame(
        [
            (run, label, share, ions[run].incorporation if label == "heavy" else None)
            for run in parted
            for label, share in parted[run].conversion.items()
        ],
        {
            **dict.fromkeys(("run", "label"), pl.String),
            **dict.fromkeys(("proline_conversion", "labelling_efficiency"), pl.Float64),
        },
        orient="row",
    )
    _tell(engine, measured)
    channels = assign_channels(readable(runs), labelled, ms1_names(labels.names), engine.warn)
    channels = channels.join(measured, on=["run", "label"], how="left", maintain_order="left")
    amounts = {run: parted[run].amounts for run in parted}
    quantified = quantify_channels(engine, channels, amounts, groups, fasta, settings)
    ordered = {run: ions[run] for run in sorted(ions)}
    tables = engine.map(_ion_tables, each(ordered), each(quantified.scalings), labels).values()
    engine.write_parts("ions", (accepted for accepted, _ in tables))
    engine.write_parts("rejected_ions", (rejected for _, rejected in tables))
    return completed_runs(runs, quantified), quantified.channels


@stage("Parting labelled forms")
def _by_channel(ions: RunIons, labels: Labels, owners: StoredTable) -> _Run:
    amounts = ions.amounts.read()
    amounts = amounts.join(
        labels.forms(amounts["peptidoform"]).drop_nulls(), on="peptidoform", maintain_order="left"
    )
    n_labels = pl.col("peptidoform").str.count_matches(r"\[") - pl.col("light").str.count_matches(
        r"\["
    )
    amounts = amounts.with_columns(n_labels=n_labels.cast(pl.Int32))
    amounts = amounts.with_columns(peptidoform="light", sequence=sequence(pl.col("light")))
    amounts = as_fully_labelled(amounts, ions.incorporation).drop("n_labels")
    owned = amounts.join(owners.shared(), on="sequence")
    conversion = {
        label: proline_conversion(owned, label) if converts(labels, label) else None
        for label in labels.names
    }
    lost = pl.col("label").replace_strict(conversion, return_dtype=pl.Float64).fill_null(0)
    amounts = amounts.with_columns(pl.col("intensity_raw") / (1 - lost) ** prolines())
    return _Run(store_interim(amounts.drop("light", "sequence"), "amounts"), conversion)


def _tell(engine: Engine, measured: pl.DataFrame) -> None:
    if len(converted := measured.filter(pl.col("proline_conversion") >= MIN_NOTED_CONVERSION)):
        engine.observer.inform(
            f"Up to {converted.select(pl.max('proline_conversion')).item():.0%} of the proline is "
            "made from labelled arginine. The peptides with proline are corrected for that."
        )
    if len(low := measured.filter(pl.col("labelling_efficiency") < MIN_INCORPORATION)):
        rows = low.select("run", "labelling_efficiency").iter_rows()
        engine.warn(
            "The heavy cells are not fully labelled: "
            f"{listing(f'{run} ({share:.0%})' for run, share in rows)}. The ratios are corrected "
            "for that from 50% on, but high ones are less certain."
        )


@stage("Writing ions")
def _ion_tables(
    ions: RunIons, scaling: RunScaling, labels: Labels
) -> tuple[StoredTable, StoredTable]:
    candidates = ions.candidates.read()
    forms = labels.forms(candidates["peptidoform"]).rename({"light": "light_form"})
    values = scaling.intensities().rename({"peptidoform": "light_form"})
    candidates = candidates.join(forms, on="peptidoform", how="left", maintain_order="left").join(
        values,
        on=["light_form", "charge", "faims_cv", "label"],
        how="left",
        nulls_equal=True,
        maintain_order="left",
    )
    accepted = pl.when(pl.col("rejected").is_null()).then("intensity")
    return ion_tables(scaling.run, candidates.with_columns(intensity=accepted))
