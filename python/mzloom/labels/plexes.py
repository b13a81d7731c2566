"""Joining plexes: each peptide's values are divided by its reference in their own injection.

Within an injection the channels of a peptide are measured together, but how high they all are
depends on when it was fragmented, or on that run's spray. The reference is the bridge, or else the
mean of the groups that all plexes share. It is replaced by its mean over the injections.
"""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import ordered_sum
from mzloom._frozen import frozen
from mzloom.detect.status import is_sample
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.labels.loads import loads_of
from mzloom.proteins.ion_index import IonIndex
from mzloom.proteins.samples import exact_sum

PLACE = ["run", "charge", "faims_cv"]
"""What sets apart the measurements of one peptide in an injection."""
EFFECT_ROUNDS = 30
"""Of fitting plexes and groups in turns. A chain of several plexes has settled by then."""
_MEAN = ordered_sum(pl.col("reference")) / pl.len()


@frozen
class Injection:
    rows: StoredTable
    """A row for each `ion`, which here is a peptide, each `PLACE` and each label."""
    loads: dict[str, float]


@stage("Adding up fractions")
def collect_injection(
    runs: Mapping[str, StoredTable], labels: list[str], index: IonIndex
) -> Injection:
    """Only the places that have most of a peptide's channels count, so that all its sums are over
    the same places."""
    kept = "peptidoform", *PLACE[1:], "label", "intensity_raw", "n_psms", "identified", "truncated"
    rows = pl.concat(table.read(*kept).with_columns(run=pl.lit(run)) for run, table in runs.items())
    rows = rows.join(index.table.shared().select("peptidoform", "ion"), on="peptidoform")
    rows = rows.with_columns(
        pl.sum("n_psms").over("ion", "label"), count=pl.count("intensity_raw").over("ion", *PLACE)
    )
    if not index.has_psms:
        rows = rows.with_columns(n_psms=pl.lit(None, pl.UInt32))
    rows = rows.filter(pl.col("count") == pl.max("count").over("ion")).drop("peptidoform", "count")
    rows = rows.sort("ion", "label", *PLACE)
    sums = _sums(rows).lazy().pivot("label", labels, index="ion", values="intensity_raw")
    values = sums.select(labels).fill_null(0).collect().to_numpy().reshape(-1, len(labels))
    return Injection(
        store_interim(rows, "rows"), dict(zip(labels, loads_of(values).tolist(), strict=True))
    )


def _sums(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("ion", "label", maintain_order=True).agg(
        pl.when(pl.count("intensity_raw") > 0).then(exact_sum(pl.col("intensity_raw"))),
        pl.first("n_psms"),
        pl.max("identified", "truncated"),
    )


@frozen
class Reference:
    """An injection's labels, each with its group."""

    groups: dict[str, str]
    spare: dict[str, str]
    """For the peptides that those lack."""


def choose_references(
    channels: pl.DataFrame, is_isobaric: bool, warn: Callable[[str], None]
) -> dict[str, Reference] | None:
    """For each injection. None if the values are on one scale as they are: MS1 peaks can be
    compared between runs."""
    usable = channels.filter(pl.col("sample").is_not_null(), status="ok")
    if usable["injection"].n_unique() < 2:
        return None
    plexes, samples = usable["plex"].n_unique(), usable.filter(is_sample())
    shared = samples.filter(pl.col("plex").n_unique().over("group") == plexes)
    # Where groups are compared within plexes, no comparison needs the bridge.
    chosen, spare = usable.filter(role="bridge"), shared.filter(len(shared) == len(samples))
    if plexes == 1 or chosen["plex"].n_unique() < plexes:
        if len(chosen) and plexes > 1:
            lacking = sorted(set(usable["plex"]) - set(chosen["plex"]))
            warn(
                f"These plexes have no bridge channel with signal: {listing(lacking)}. So no "
                "bridge is used, and groups are compared only within plexes."
            )
        if not is_isobaric:
            return None
        chosen = next(rows for rows in (shared, samples, usable) if len(rows))
        spare = samples.filter(plexes == 1)

    def groups(rows: pl.DataFrame, injection: str) -> dict[str, str]:
        own = rows.filter(injection=injection)
        name = pl.when(role="bridge").then(pl.lit("bridge")).otherwise("group")
        return dict(own.select("label", name).iter_rows())

    names = channels["injection"].unique(maintain_order=True)
    return {name: Reference(groups(chosen, name), groups(spare, name)) for name in names}


def join_injections(
    engine: Engine,
    injections: Mapping[str, Injection],
    chosen: Mapping[str, Reference],
    ion_count: int,
) -> dict[str, "Joined"]:
    effects = None
    if len({frozenset(reference.groups.values()) for reference in chosen.values()}) > 1:
        found = [_group_levels(injections[name], it.groups) for name, it in chosen.items()]
        effects = engine.share(_group_effects(found))
    references = engine.map(_reference_levels, each(injections), each(chosen), effects)
    levels = engine.share(_usual_levels(references, ion_count))
    return {name: Joined(it, references[name], levels) for name, it in injections.items()}


def _group_levels(injection: Injection, groups: Mapping[str, str]) -> pl.DataFrame:
    """Each ion's log `reference` in each group. The loads are taken off, so that it does not matter
    which of the channels have the ion."""
    loads = {label: np.log(load) for label in groups if (load := injection.loads[label])}
    middle = np.mean([np.log(load) for load in injection.loads.values() if load] or [0])
    label = pl.col("label")
    rows = _sums(injection.rows.read().filter(label.is_in([*loads])))
    rows = rows.drop_nulls("intensity_raw").select(
        "ion",
        group=label.replace_strict(dict(groups), return_dtype=pl.String),
        reference=pl.col("intensity_raw").log()
        - label.replace_strict(loads, return_dtype=pl.Float64)
        + middle,
    )
    return rows.group_by("ion", "group", maintain_order=True).agg(_MEAN)


def _group_effects(injections: list[pl.DataFrame]) -> pl.DataFrame:
    """Where plexes hold different groups, each ion's `effect` of each, by least squares."""
    rows = pl.concat(part.with_columns(number=at) for at, part in enumerate(injections))
    keys = (pl.struct("ion", name).rank("dense").alias(name) - 1 for name in ("number", "group"))
    plexes, groups = (column.to_numpy() for column in rows.select(keys))
    logs, effects = rows["reference"].to_numpy(), np.zeros(len(rows))

    def means(values: NDArray[np.float64], by: NDArray[np.uint32]) -> NDArray[np.float64]:
        return (np.bincount(by, values) / np.bincount(by))[by]

    for _ in range(EFFECT_ROUNDS):
        effects = means(logs - means(logs - effects, plexes), groups)
    return rows.select("ion", "group", effect=effects).unique(["ion", "group"], maintain_order=True)


@stage("Joining plexes")
def _reference_levels(
    injection: Injection, reference: Reference, effects: StoredTable | None
) -> StoredTable:
    rows = _group_levels(injection, reference.groups)
    if effects:
        rows = rows.join(effects.shared(), on=["ion", "group"], maintain_order="left")
        rows = rows.select("ion", "group", reference=pl.col("reference") - pl.col("effect"))
    if reference.spare:
        spare = _group_levels(injection, reference.spare)
        rows = pl.concat([rows, spare.join(rows, on="ion", how="anti", maintain_order="left")])
    return store_interim(rows.group_by("ion", maintain_order=True).agg(_MEAN), "references")


def _usual_levels(references: Mapping[str, StoredTable], ion_count: int) -> pl.DataFrame:
    """The geometric mean of each ion's references, by its number."""
    sums, counts = np.zeros((2, ion_count))
    for table in references.values():
        ions, logs = (column.to_numpy() for column in table.read().iter_columns())
        sums[ions] += logs
        counts[ions] += 1
    return pl.DataFrame({"intensity_level": np.exp(sums / np.maximum(counts, 1))})


@frozen
class Joined:
    """An injection, with what puts it on the common scale."""

    injection: Injection
    references: StoredTable | None = None
    levels: StoredTable | None = None

    def with_factors(self, rows: pl.DataFrame) -> pl.DataFrame:
        """With `plex_factor`, and without the ions that have no reference."""
        if not self.references or not self.levels:
            return rows.with_columns(plex_factor=1.0)
        rows = rows.join(self.references.read(), on="ion", maintain_order="left")
        rows = rows.hstack(self.levels.shared()[rows["ion"]])
        factor = pl.col("intensity_level") / pl.col("reference").exp()
        return rows.with_columns(plex_factor=factor).drop("reference")


@stage("Parting channels")
def channel_amounts(joined: Joined, labels: list[str]) -> dict[str, StoredTable]:
    """As a label-free run's. They have no times, since a weak spray affects all channels alike."""
    rows = joined.with_factors(_sums(joined.injection.rows.read()))
    rows = rows.with_columns(rt=pl.lit(None, pl.Float64))
    return {
        label: store_interim(rows.filter(label=label).drop("label"), f"amounts-{number}")
        for number, label in enumerate(labels)
    }
