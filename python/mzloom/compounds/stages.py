"""The tables of compounds, from the accepted and corrected peak clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from mzloom import schema
from mzloom.align.warp import Knots
from mzloom.compounds.annotate import annotate
from mzloom.compounds.evidence import TracedRun, behave_alike
from mzloom.compounds.grouping import MAX_APEX_DISTANCE, find_isotopes, find_readings
from mzloom.compounds.ions import SAME_MASS_DA, UNKNOWN_ION
from mzloom.compounds.neighbours import Widths, near
from mzloom.compounds.spectra import representative_spectra
from mzloom.detect.stages import RunSignal
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim, warn
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.io.libraries import library_pieces
from mzloom.match.cohort import Matched
from mzloom.normalize.correction import log_matrix
from mzloom.settings.compounds import Compounds

CORRELATED_RUNS, TRACED_RUNS = 120, 12
"""Spread over the cohort: those whose intensities are compared, and those whose traces are read."""


@dataclass(frozen=True)
class Grouped:
    clusters: StoredTable
    """Each peak cluster with its compound_id from 0, its isotope, its `root` and its log
    `level`."""
    readings: StoredTable
    count: int


def read_libraries(runner: Runner, files: Sequence[InputFile]) -> list[StoredTable]:
    """The pieces of all the libraries."""
    return [piece for pieces in runner.map(_read_library, each(files)).values() for piece in pieces]


@stage("Reading libraries")
def _read_library(file: InputFile) -> list[StoredTable]:
    return [
        store_interim(piece.with_columns(source=pl.lit(file.path.name)), f"library_{number}")
        for number, piece in enumerate(library_pieces(file.path, warn))
    ]


def find_compounds(
    engine: Engine,
    runs: pl.DataFrame,
    files: Mapping[str, InputFile],
    signals: Mapping[str, RunSignal],
    knots: Mapping[str, Knots],
    matched: Matched,
    libraries: list[StoredTable],
    settings: Compounds,
) -> Matched:
    """Writes the tables of compounds. The feature clusters come back with their peak clusters."""
    tables: dict[str, list[StoredTable]] = {
        "compounds": [],
        "compound_annotations": [],
        "fragment_spectra": [],
    }
    quant, features, first_id = dict[str, StoredTable](), [], 0
    for peaks, of_features in zip(matched["peak"], matched["feature"], strict=True):
        members = runs.filter(pl.col("run").is_in(list(peaks.quant))).sort("group", "run")
        sound = members.filter((pl.col("status") == "ok") | (pl.col("status") != "ok").all())
        widths = Widths.of([signals[run] for run in sound["run"]])
        traced = [
            TracedRun(signals[run], knots[run], shift or 0)
            for run, shift in _spread(sound, TRACED_RUNS).select("run", "mz_shift_ppm").iter_rows()
        ]
        grouped = engine.call(
            group_clusters,
            peaks.clusters,
            peaks.of(_spread(sound, CORRELATED_RUNS)),
            traced,
            widths,
        )
        spectra = engine.share(representative_spectra(engine, peaks, signals, files, widths))
        compounds, names = engine.call(
            name_compounds, grouped, first_id, spectra, libraries, widths, settings
        )
        for parts, part in zip(tables.values(), (compounds, names, spectra), strict=True):
            parts.append(part)
        quant |= engine.map(_main_ions, each(peaks.quant), compounds)
        linked = engine.call(_with_peak_clusters, of_features.clusters, peaks.clusters, widths)
        features.append(replace(of_features, clusters=linked))
        first_id += grouped.count
    for name, parts in tables.items():
        engine.write_parts(name, parts)
    engine.write_parts("compound_quant", (quant[run] for run in signals))
    if libraries and not any(len(part.read()) for part in tables["compound_annotations"]):
        engine.warn(
            "No compound matches the library. Check its polarity, that its times are in seconds, "
            "and the settings compounds.ppm and compounds.seconds. A spectral library needs runs "
            "with MS/MS spectra."
        )
    return {**matched, "feature": features}


def _spread(runs: pl.DataFrame, count: int) -> pl.DataFrame:
    return runs[np.unique(np.linspace(0, len(runs) - 1, count).round().astype(int))]


@stage("Grouping ions into compounds")
def group_clusters(
    peaks: StoredTable, quant: list[StoredTable], traced: list[TracedRun], widths: Widths
) -> Grouped:
    clusters = peaks.read().with_columns(rt="rt_aligned").with_row_index("row")
    logs = log_matrix(clusters["cluster_id"], quant, "intensity_corrected")
    level = np.log1p(np.nansum(np.exp(logs, dtype=float), axis=1))
    judge = partial(behave_alike, clusters=clusters, logs=logs, runs=traced)
    clusters = clusters.with_columns(level=level).join(
        find_isotopes(clusters, widths, judge), on="row", maintain_order="left"
    )
    readings = find_readings(clusters.filter(pl.col("row") == pl.col("root")), widths, judge)

    groups = readings.filter(reading=0).select("group", root="row")
    clusters = clusters.join(groups, on="root", how="left", maintain_order="left")
    leader = pl.when(pl.col("group").is_null()).then("root").otherwise(pl.min("root").over("group"))
    clusters = clusters.with_columns(compound_id=leader.rank("dense").cast(pl.Int64) - 1)
    readings = readings.join(
        clusters.select("row", "cluster_id", "compound_id", "level"),
        on="row",
        maintain_order="left",
    )
    return Grouped(
        store(clusters, "clusters"), store(readings, "readings"), clusters["compound_id"].n_unique()
    )


@stage("Annotating compounds")
def name_compounds(
    grouped: Grouped,
    first_id: int,
    spectra: StoredTable,
    libraries: list[StoredTable],
    widths: Widths,
    settings: Compounds,
) -> tuple[StoredTable, StoredTable]:
    """The fraction's parts of compounds and compound_annotations."""
    clusters, readings = (
        table.read().with_columns(pl.col("compound_id") + first_id)
        for table in (grouped.clusters, grouped.readings)
    )
    names = schema.TABLES["compound_annotations"].empty()
    if libraries:
        ions = clusters.filter(pl.col("row") == pl.col("root"))
        pieces = (table.read() for table in libraries)
        names = schema.TABLES["compound_annotations"].conform(
            annotate(ions, readings, spectra.read(), pieces, widths, settings)
        )
    return store(
        schema.TABLES["compounds"].conform(_compounds(clusters, readings, names)), "compounds"
    ), store(names, "names")


def _compounds(clusters: pl.DataFrame, readings: pl.DataFrame, names: pl.DataFrame) -> pl.DataFrame:
    """An annotation settles the mass of a lone ion, and chooses among a group's close readings."""
    best = names.filter(rank=1)
    agree = pl.max("neutral_mass") - pl.min("neutral_mass") < SAME_MASS_DA
    named = best.group_by("compound_id").agg(
        name=pl.col("name").str.join(" | "),
        named_mass=pl.when(agree).then(pl.col("neutral_mass").drop_nulls().first()),
        named_ion=pl.when(agree).then(pl.col("ion").drop_nulls().first()),
    )
    # The strongest ion is the one whose m/z is measured best.
    strongest = pl.col("mass").sort_by("level").last().over("compound_id", "reading")
    readings = readings.with_columns(mass=strongest).join(
        named, on="compound_id", how="left", maintain_order="left"
    )
    is_named = ((pl.col("mass") - pl.col("named_mass")).abs() < SAME_MASS_DA).fill_null(False)
    readings = readings.with_columns(was_settled=pl.max("reading").over("compound_id") == 0)
    read = (
        readings.filter(is_named | ~is_named.any().over("compound_id"))
        .group_by(root="row")
        .agg(pl.first("was_settled"), ion=pl.col("ion").str.join(" or "), possible_masses="mass")
    )
    table = clusters.join(read, on="root", how="left").join(named, on="compound_id", how="left")
    masses, is_lone = pl.col("possible_masses"), pl.col("ion").is_null()
    is_settled_by_name = is_lone & pl.col("named_ion").is_not_null()
    mass = (
        pl.when(masses.list.len() == 1)
        .then(masses.list.first())
        .when(is_settled_by_name)
        .then("named_mass")
    )
    is_root = pl.col("row") == pl.col("root")
    return table.with_columns(
        ion=pl.coalesce("ion", "named_ion", pl.col("polarity").replace(UNKNOWN_ION)),
        neutral_mass=mass,
        possible_masses=pl.when(masses.list.len() > 1).then(masses),
        mass_from=pl.when("was_settled")
        .then(pl.lit("ions"))
        .when(mass.is_not_null())
        .then(pl.lit("annotation")),
        is_main=pl.col("row")
        == pl.col("row").sort_by(is_root, "level", "row").last().over("compound_id"),
    ).sort("compound_id", "mz")


@stage()
def _main_ions(quant: StoredTable, compounds: StoredTable) -> StoredTable:
    main = compounds.shared().filter("is_main").select("cluster_id", "compound_id")
    rows = quant.read().join(main, on="cluster_id").sort("compound_id")
    return store(schema.TABLES["compound_quant"].conform(rows), "quant")


@stage()
def _with_peak_clusters(features: StoredTable, peaks: StoredTable, widths: Widths) -> StoredTable:
    table = features.read()
    own, others = (
        rows.select("cluster_id", "polarity", "faims_cv", value="mz", rt="rt_aligned")
        for rows in (table, peaks.read())
    )
    pairs = near(
        own.with_columns(tolerance=widths.tolerance(own["value"], is_absolute=True)),
        others,
        2 * MAX_APEX_DISTANCE * widths.seconds,
    )
    pairs = pairs.filter(
        pl.col("polarity") == pl.col("other_polarity"),
        pl.col("faims_cv").eq_missing(pl.col("other_faims_cv")),
    )
    distance = ((pl.col("rt") - pl.col("other_rt")) / widths.seconds) ** 2 + (
        (pl.col("value") - pl.col("other_value")) / pl.col("tolerance")
    ) ** 2
    nearest = pairs.sort(distance, "other_cluster_id").unique("cluster_id", keep="first")
    linked = table.drop("peak_cluster_id").join(
        nearest.select("cluster_id", peak_cluster_id="other_cluster_id"),
        on="cluster_id",
        how="left",
        maintain_order="left",
    )
    return store(linked, "clusters")
