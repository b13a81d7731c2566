"""Joining plexes: each peptide's values are divided by its reference in their own injection.

Within an injection the channels of a peptide are measured together, but how high they all are
depends on when it was fragmented, or on that run's spray. The reference is the bridge, or else the
mean of the groups that all plexes share. It is replaced by its mean over the injections.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from mzloom._frames import ordered_sum
from mzloom.detect.status import is_sample
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.labels.loads import loads_of
from mzloom.proteins.ion_index import IonIndex

PLACE = ["run", "charge", "faims_cv"]
"""What sets apart the measurements of one peptide in an injection."""


@dataclass(frozen=True)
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
        ordered_sum(pl.col("intensity_raw").drop_nulls()),
        pl.first("n_psms"),
        pl.max("identified", "truncated"),
    )


def choose_references(
    channels: pl.DataFrame, is_isobaric: bool, warn: Callable[[str], None]
) -> dict[str, dict[str, str]] | None:
    """For each injection, the labels of its reference with their groups. None if the values are
    on one scale as they are: MS1 peaks can be compared between runs."""
    usable = channels.filter(pl.col("sample").is_not_null(), status="ok")
    if usable["injection"].n_unique() < 2:
        return None
    plexes = usable["plex"].n_unique()
    chosen = usable.filter(role="bridge")
    if plexes == 1 or chosen["plex"].n_unique() < plexes:
        if len(chosen) and plexes > 1:
            lacking = sorted(set(usable["plex"]) - set(chosen["plex"]))
            warn(
                f"These plexes have no bridge channel with signal: {listing(lacking)}. So no "
                "bridge is used, and groups are compared only within plexes."
            )
        if not is_isobaric:
            return None
        is_shared = is_sample() & (pl.col("plex").n_unique().over("group") == plexes)
        chosen = usable.filter(is_shared | ~is_shared.any())
    references: dict[str, dict[str, str]] = {name: {} for name in channels["injection"]}
    for injection, label, group in chosen.select("injection", "label", "group").iter_rows():
        references[injection][label] = group
    return references


@stage("Joining plexes")
def reference_levels(injection: Injection, groups: Mapping[str, str]) -> StoredTable:
    """Each ion's log `reference`. The loads are taken off, so that it does not matter which of the
    channels have the ion."""
    loads = {label: np.log(load) for label in groups if (load := injection.loads[label])}
    middle = np.mean([np.log(load) for load in injection.loads.values() if load] or [0])
    rows = _sums(injection.rows.read().filter(pl.col("label").is_in([*loads])))
    label = pl.col("label")
    rows = rows.drop_nulls("intensity_raw").select(
        "ion",
        group=label.replace_strict(dict(groups), return_dtype=pl.String),
        reference=pl.col("intensity_raw").log()
        - label.replace_strict(loads, return_dtype=pl.Float64)
        + middle,
    )
    mean = ordered_sum(pl.col("reference")) / pl.len()
    by_group = rows.group_by("ion", "group", maintain_order=True).agg(mean)
    return store_interim(by_group.group_by("ion", maintain_order=True).agg(mean), "references")


def usual_levels(references: Mapping[str, StoredTable], ion_count: int) -> pl.DataFrame:
    """The geometric mean of each ion's references, by its number."""
    sums, counts = np.zeros((2, ion_count))
    for table in references.values():
        ions, logs = (column.to_numpy() for column in table.read().iter_columns())
        sums[ions] += logs
        counts[ions] += 1
    return pl.DataFrame({"intensity_level": np.exp(sums / np.maximum(counts, 1))})


@dataclass(frozen=True)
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
