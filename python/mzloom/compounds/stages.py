"""The tables of compounds, from the accepted and corrected peak clusters."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frames import evenly
from mzloom._frozen import frozen
from mzloom.align.mz_shift import MzShift
from mzloom.align.warp import Knots
from mzloom.compounds.annotate import Learned, annotate
from mzloom.compounds.evidence import MAX_APEX_DISTANCE, TracedRun, behave_alike
from mzloom.compounds.fragments import find_fragments
from mzloom.compounds.grouping import find_readings
from mzloom.compounds.isotopes import find_isotopes
from mzloom.compounds.listed import Found, measure_listed
from mzloom.compounds.neighbours import SAME_CHANNEL, Widths, near
from mzloom.compounds.overlaps import find_overlaps, without_overlaps
from mzloom.compounds.spectra import representative_spectra
from mzloom.compounds.table import compounds_table, with_fragments_joined
from mzloom.detect.stages import RunSignal
from mzloom.detect.status import is_sample
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim, warn
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.io.libraries import library_pieces
from mzloom.match.cohort import Matched, MatchedFraction
from mzloom.normalize.correction import log_matrix
from mzloom.settings.compounds import Compounds

MIN_SINGLY_CHARGED_SHARE = 0.4
"""Of the feature clusters. Digests have fewer."""
CORRELATED_RUNS, TRACED_RUNS = 120, 12
"""Spread over the cohort: those whose intensities are compared, and those whose traces are read."""


@frozen
class Sources:
    """What compounds are found from, beside the clusters."""

    files: Mapping[str, InputFile]
    signals: Mapping[str, RunSignal]
    knots: Mapping[str, Knots]
    libraries: list[StoredTable]
    listed: pl.DataFrame | None
    """For `target`, the only compounds that are wanted."""


@frozen
class Grouped:
    clusters: StoredTable
    """Each peak cluster with its compound_id from 0, its isotope, its `root` and its log
    `level`."""
    readings: StoredTable
    fragments: StoredTable
    overlaps: StoredTable


@frozen
class Named:
    compounds: StoredTable
    names: StoredTable
    judged: StoredTable
    """The same rows, with what they were judged by."""
    count: int
    learned: Learned | None


def read_libraries(runner: Runner, files: Sequence[InputFile]) -> list[StoredTable]:
    """The pieces of all the libraries."""
    return [piece for pieces in runner.map(_read_library, each(files)).values() for piece in pieces]


@stage("Reading libraries")
def _read_library(file: InputFile) -> list[StoredTable]:
    return [
        store_interim(piece.with_columns(source=pl.lit(file.path.name)), f"library_{number}")
        for number, piece in enumerate(library_pieces(file.path, warn))
    ]


def has_small_molecules(matched: Matched) -> bool:
    """Whether runs that are taken for peptides have many singly charged ions too."""
    charges = pl.concat(part.clusters.read("charge") for part in matched["feature"])["charge"]
    return (charges == 1).sum() > MIN_SINGLY_CHARGED_SHARE * len(charges)


def find_compounds(
    engine: Engine, runs: pl.DataFrame, matched: Matched, sources: Sources, settings: Compounds
) -> tuple[Matched, dict[str, Any]]:
    """Writes the tables of compounds. The feature clusters come back with their peak clusters,
    and with them what the manifest says of the names."""
    tables: dict[str, list[StoredTable]] = defaultdict(list)
    quant, features, learned, first_id, has_names = dict[str, StoredTable](), [], [], 0, False
    for peaks, of_features in zip(matched["peak"], matched["feature"], strict=True):
        members = runs.filter(pl.col("run").is_in(list(peaks.quant))).sort("group", "run")
        sound = members.filter((pl.col("status") == "ok") | (pl.col("status") != "ok").all())
        widths = Widths.of([sources.signals[run] for run in sound["run"]])
        spectra = engine.share(
            representative_spectra(
                engine, peaks, MzShift.of_runs(members), sources.signals, sources.files, widths
            )
        )
        grouped = _group(engine, peaks, sound, sources, spectra, widths)
        named = engine.call(
            name_compounds, grouped, first_id, spectra, sources.libraries, widths, settings
        )
        if sources.listed is None:
            parts = {"compounds": named.compounds, "compound_annotations": named.names}
            quant |= engine.map(_main_ions, each(peaks.quant), named.compounds, grouped.overlaps)
            first_id += named.count
        else:
            found = Found(
                peaks.clusters, named.compounds, named.judged, grouped.overlaps, widths.seconds
            )
            parts, values = measure_listed(
                engine,
                sources.listed,
                first_id,
                found,
                peaks,
                members,
                sources.signals,
                sources.knots,
                settings,
            )
            quant |= values
            first_id += len(sources.listed)
        for name, part in (parts | {"fragment_spectra": spectra}).items():
            tables[name].append(part)
        linked = engine.call(_with_peak_clusters, of_features.clusters, peaks.clusters, widths)
        features.append(replace(of_features, clusters=linked))
        learned += [asdict(named.learned)] if named.learned else []
        has_names |= bool(named.names.read("rank")["rank"].count())
    for name, of_fractions in tables.items():
        engine.write_parts(name, of_fractions)
    engine.write_parts("compound_quant", (quant[run] for run in sources.signals))
    if sources.libraries and not has_names:
        engine.warn(
            "No compound matches the library. Check its polarity, that its times are in seconds, "
            "and the settings compounds.ppm and compounds.seconds. A spectral library needs runs "
            "with MS/MS spectra. Any near misses are in the table compound_annotations."
        )
    return {**matched, "feature": features}, {"library_errors": learned}


def _group(
    engine: Engine,
    peaks: MatchedFraction,
    runs: pl.DataFrame,
    sources: Sources,
    spectra: StoredTable,
    widths: Widths,
) -> Grouped:
    shifts, correlated = MzShift.of_runs(runs), evenly(runs, CORRELATED_RUNS)
    traced = [
        TracedRun(sources.signals[run], sources.knots[run], shifts[run])
        for run in evenly(runs, TRACED_RUNS)["run"]
    ]
    groups = correlated.select(pl.when(is_sample()).then("group")).to_series().to_list()
    return engine.call(
        group_clusters, peaks.clusters, peaks.of(correlated), groups, traced, spectra, widths
    )


@stage("Grouping ions into compounds")
def group_clusters(
    peaks: StoredTable,
    quant: list[StoredTable],
    groups: list[str | None],
    traced: list[TracedRun],
    spectra: StoredTable,
    widths: Widths,
) -> Grouped:
    clusters = peaks.read().with_columns(rt="rt_aligned", cluster_mz="mz").with_row_index("row")
    # As measured, since the ions of one compound may be corrected by different curves.
    logs = log_matrix(clusters["cluster_id"], quant)
    level = np.log1p(np.nansum(np.exp(logs, dtype=float), axis=1))
    judge = partial(behave_alike, clusters=clusters, logs=logs, runs=traced)
    isotopes, isotope_links = find_isotopes(clusters, widths, judge)
    clusters = clusters.with_columns(level=level).join(isotopes, on="row", maintain_order="left")
    clusters = find_overlaps(clusters, logs, widths)
    is_root = pl.col("row") == pl.col("root")
    readings = find_readings(clusters.filter(is_root), widths, judge)

    clusters = clusters.join(
        readings.filter(reading=0).select("group", root="row"),
        on="root",
        how="left",
        maintain_order="left",
    )
    leader = pl.when(pl.col("group").is_null()).then("root").otherwise(pl.min("root").over("group"))
    clusters = clusters.with_columns(compound_id=leader.rank("dense").cast(pl.Int64) - 1)
    readings = readings.join(
        clusters.select("row", "cluster_id", "compound_id", "level"),
        on="row",
        maintain_order="left",
    )
    ions = clusters.filter(is_root)
    fragments = find_fragments(ions, spectra.read(), logs, groups, isotope_links, widths, judge)
    overlaps = clusters.select("cluster_id", "overlap_from", "overlap_ratio").drop_nulls()
    return Grouped(
        store(clusters, "clusters"),
        store(readings, "readings"),
        store(fragments, "fragments"),
        store(overlaps, "overlaps"),
    )


@stage("Annotating compounds")
def name_compounds(
    grouped: Grouped,
    first_id: int,
    spectra: StoredTable,
    libraries: list[StoredTable],
    widths: Widths,
    settings: Compounds,
) -> Named:
    """The fraction's parts of compounds and compound_annotations."""
    clusters, readings = grouped.clusters.read(), grouped.readings.read()
    matches, learned = None, None
    if libraries:
        ions = clusters.filter(pl.col("row") == pl.col("root"))
        pieces = (table.read() for table in libraries)
        matches, learned = annotate(ions, readings, spectra.read(), pieces, widths, settings)
    clusters, readings, names = with_fragments_joined(
        clusters, readings, grouped.fragments.read(), matches, first_id
    )
    return Named(
        store(
            schema.TABLES["compounds"].conform(compounds_table(clusters, readings, names)),
            "compounds",
        ),
        store(schema.TABLES["compound_annotations"].conform(names), "names"),
        store(names, "judged"),
        clusters["compound_id"].n_unique(),
        learned,
    )


@stage()
def _main_ions(quant: StoredTable, compounds: StoredTable, overlaps: StoredTable) -> StoredTable:
    main = compounds.shared().filter("is_main").select("cluster_id", "compound_id")
    rows = without_overlaps(quant.read(), overlaps.shared()).join(main, on="cluster_id")
    return store(schema.TABLES["compound_quant"].conform(rows.sort("compound_id")), "quant")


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
    ).filter(SAME_CHANNEL)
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
