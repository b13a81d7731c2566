"""Targeted quantities by PepQuant2's rules: the sum of each ion's hits around its expected time."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.labels import Labels
from mzloom.detect.hits import Rules, as_ions, find_hits
from mzloom.detect.stages import RunSignal
from mzloom.engine.engine import Engine
from mzloom.engine.files import scan
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.identify.locate import scan_number
from mzloom.ions import windows
from mzloom.ions.candidates import RunIons, store_ions
from mzloom.ions.runs import Fraction
from mzloom.schema.keys import ION
from mzloom.settings.target import Target

TIMES_ROW_GROUP = 2048
"""Rows. The medians are taken for a short stretch of every run's peptides at a time."""


@frozen
class _Hits:
    run: str
    hits: StoredTable
    times: StoredTable


@frozen
class _Sums:
    ions: RunIons
    peptide_times: StoredTable
    hits: StoredTable
    lines: dict[str, tuple[float, float]]


def quantify_by_hits(
    engine: Engine, fractions: Sequence[Fraction], settings: Target
) -> dict[str, RunIons]:
    """Also writes peptide_times, hits and time_lines."""
    sums = {
        run: summed for part in fractions for run, summed in _sums(engine, part, settings).items()
    }
    runs = sorted(sums)
    engine.write_parts("peptide_times", (sums[run].peptide_times for run in runs))
    engine.write_parts("hits", (sums[run].hits for run in runs))
    lines = [(run, level, *line) for run in runs for level, line in sums[run].lines.items()]
    columns = list(schema.TABLES["time_lines"].columns)
    engine.write("time_lines", pl.DataFrame(lines, columns, orient="row"))
    return {run: summed.ions for run, summed in sums.items()}


def _sums(runner: Runner, fraction: Fraction, settings: Target) -> dict[str, _Sums]:
    signals = {name: run.signal for name, run in fraction.runs.items()}
    psms = {name: run.accepted for name, run in fraction.accepted.items()}
    peptides = runner.call(_list_peptides, psms, fraction.labels, settings.merge_isomers)
    # The search does not depend on these two, so changing them does not repeat it.
    rules = replace(settings, window=0, agreement=0)
    hits = runner.map(_search_ms1, each(signals), each(psms), peptides, fraction.labels, rules)
    medians = runner.call(_median_times, [run.times for run in hits.values()], runner.rows)
    return runner.map(_sum_hits, each(hits), each(psms), medians, settings)


def _target_psms(accepted: StoredTable, merge_isomers: bool) -> pl.DataFrame:
    psms = accepted.read().filter(~pl.col("decoy"))
    return psms.with_columns(merged_isomers(psms["peptidoform"])) if merge_isomers else psms


@stage("Listing peptides")
def _list_peptides(
    psms: dict[str, StoredTable], labels: Labels, merge_isomers: bool
) -> StoredTable:
    forms = (_target_psms(table, merge_isomers).select("peptidoform") for table in psms.values())
    both = labels.with_partners(reduce_in_batches(forms, pl.DataFrame.unique), ["peptidoform"])
    return store(both.sort("peptidoform").with_row_index("peptide"), "peptides")


@stage("Searching MS1")
def _search_ms1(
    run: RunSignal, accepted: StoredTable, peptides: StoredTable, labels: Labels, settings: Target
) -> _Hits:
    centroids, listed = run.centroids(), peptides.shared()
    ions = as_ions(listed, centroids, settings.max_charge)
    rules = Rules(settings.ppm, settings.isotopes, settings.min_correlation, settings.min_intensity)
    found = find_hits(centroids, ions, rules)
    scans = run.headers.read().filter(ms_level=1).unique("rt", keep="first")
    scans = scans.select("rt", scan=scan_number(pl.col("spectrum")).fill_null(pl.col("index") + 1))
    hits = ions.select(*ION, "mz")[found["target"]].hstack(found).join(scans, on="rt", how="left")

    # A spectrum of either form times both.
    psms = _target_psms(accepted, settings.merge_isomers)
    light = labels.light(pl.col("peptidoform"))
    shared = windows.ms2_times(psms.with_columns(light)).select("ms2_rt", light="peptidoform")
    times = (
        listed.with_columns(light=light)
        .join(shared, on="light", how="left")
        .join(windows.ms2_times(psms).drop("ms2_rt"), on="peptidoform", how="left")
        .join(windows.ms1_times(hits, settings), on="peptidoform", how="left")
    )
    return _Hits(
        run.name,
        store(hits.sort(*ION, "rt"), "hits"),
        store(times.drop("light").sort("peptide"), "times", TIMES_ROW_GROUP),
    )


@stage("Taking median times")
def _median_times(runs: list[StoredTable], rows: int) -> StoredTable:
    """`rows` bounds the memory, and does not change the result."""
    times, step = scan([table.path for table in runs]), max(rows // len(runs), 1)
    medians = [
        times.filter(pl.col("peptide").is_between(first, first + step - 1))
        .group_by("peptide")
        .agg(pl.median(f"{level}_rt").alias(f"{level}_median") for level in windows.LEVELS)
        .collect()
        for first in range(0, len(runs[0].read()) + 1, step)
    ]
    return store(pl.concat(medians).sort("peptide"), "medians")


@stage("Summing hits")
def _sum_hits(run: _Hits, accepted: StoredTable, medians: StoredTable, settings: Target) -> _Sums:
    times = run.times.read().join(medians.shared(), on="peptide", maintain_order="left")
    lines, hits = windows.fit_lines(times, settings), run.hits.read()
    times = windows.window_centres(times, lines, settings)
    psms = _target_psms(accepted, settings.merge_isomers)
    named = psms.filter(~pl.col("listed")).group_by(ION)
    ions = windows.window_sums(hits, times, settings).join(
        named.agg(pl.min("q_value"), evidence=pl.lit("msms")),
        on=ION,
        how="left",
        nulls_equal=True,
        maintain_order="left",
    )
    unmeasured = dict.fromkeys(("score", "ppm", "area_error"), pl.lit(None, pl.Float64))
    unflagged = dict.fromkeys(("truncated", "saturated"), pl.lit(None, pl.Boolean))
    ions = ions.with_columns(
        pl.col("evidence").fill_null("transfer"),
        rejected=pl.lit(None, pl.String),
        **unmeasured,
        **unflagged,
    )

    def part(name: str, table: pl.DataFrame) -> StoredTable:
        return store(schema.TABLES[name].conform(table.with_columns(run=pl.lit(run.run))), name)

    times = times.with_columns(pl.col("n_psms").fill_null(0))
    return _Sums(store_ions(ions, psms), part("peptide_times", times), part("hits", hits), lines)
