"""Each run's PSMs placed in its MS1 signal, which calibrates its m/z. No FDR applies yet."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import polars as pl

from mzloom import _core, schema
from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom.chemistry.masses import with_compositions
from mzloom.detect.hits import find_hits, lenient_rules
from mzloom.detect.stages import RunSignal
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.identify.fitting import Elution, Placed, Tolerances, fitter, place
from mzloom.identify.locate import UNKNOWN_RESIDUE
from mzloom.identify.psm_fdr import tally
from mzloom.identify.search_results import RunResults, Searches
from mzloom.identify.usable import EXPECTED_LOSSES, PsmRules, usable_psms
from mzloom.io.psms import empty_psms

MAX_LANDMARKS = 30_000
"""Of a run. More would slow the alignment and not refine it."""
MAX_LOST_SHARE = 0.01
"""Of the PSMs, for one reason. More may be a whole kind of peptide, so the user is told."""
MAX_UNKNOWN_NAMED = 100
"""Peptides with an unknown residue that each run keeps for the warning."""
_TIMES = ("apex", "rt_start", "rt_end")
_SIZES = ("sigma", "area", "signal")
_ROUGH = ("tail", "area_error", "ppm", "misfit", "points")
_FLAGS = ("truncated", "saturated", "is_convincing")


@frozen
class Losses:
    counts: list[tuple[int, str, int]]
    """The number of the run's file, the reason, and the PSMs lost for it."""
    unknown: list[str]
    """Peptides that have a residue without a definite mass."""


@frozen
class IdentifiedRun:
    name: str
    psms: StoredTable
    n_psms: int
    tally: StoredTable
    peaks: StoredTable
    """Row for row with the PSMs."""
    landmarks: StoredTable
    n_peaks: int
    """The convincing peaks of trusted PSMs, by which runs are aligned, and their number."""
    apexes: StoredTable
    """Each peptidoform's among those."""
    tolerances: Tolerances
    mz_error_ppm: float | None
    """The median before calibration."""
    losses: Losses

    def with_peaks(self, psms: pl.DataFrame) -> pl.DataFrame:
        return psms.hstack(self.peaks.read()[psms["psm_id"]])


def place_runs(
    engine: Engine,
    searches: Searches,
    runs: Mapping[str, RunSignal],
    listed: Mapping[str, StoredTable | None],
    rules: PsmRules,
    elution: Elution,
) -> dict[str, IdentifiedRun]:
    """Also writes pairings and dropped_psms. `listed` are further rows that stand for PSMs."""
    results = searches.by_run(list(runs))
    identified = engine.map(place_psms, each(runs), each(results), each(listed), rules, elution)
    _write_losses(engine, searches, identified)
    return identified


@stage("Placing identifications")
def place_psms(
    run: RunSignal,
    results: list[RunResults],
    listed: StoredTable | None,
    rules: PsmRules,
    elution: Elution,
) -> IdentifiedRun:
    core = fitter(run, elution)
    tables = [(str(part.file.path), part.read()) for part in results] or [("", empty_psms())]
    seen_in_ms1 = partial(_share_with_peak, core.centroids, run.fwhm_rt)
    psms, dropped = usable_psms(tables, run.name, run.headers.read(), seen_in_ms1, rules)
    unknown = dropped.filter(fault=UNKNOWN_RESIDUE)["peptidoform"].unique().sort()
    counts = dropped.group_by("file", "fault").len().sort("file", "fault").rows()
    if listed:
        psms = pl.concat([psms, listed.read()], how="diagonal_relaxed")
        psms = psms.sort("rt", maintain_order=True)
        psms = psms.with_columns(psm_id=pl.int_range(pl.len(), dtype=pl.Int32))
    placed = place(core, psms, rules.recalibrate, fits_neighbours=True)
    peaks = shortened(shortened(placed.fits, *_SIZES), *_ROUGH, kept_bytes=2)
    landmarks = _landmarks(psms, placed)
    apexes = landmarks.unique("peptidoform", keep="first").select("peptidoform", apex="rt")
    return IdentifiedRun(
        run.name,
        store_interim(psms, "psms"),
        len(psms),
        store_interim(tally(psms).sort("score_name", "rounded"), "tally"),
        store_interim(peaks[*_TIMES, *_SIZES, *_ROUGH, *_FLAGS], "peaks"),
        store_interim(landmarks.drop("peptidoform").head(MAX_LANDMARKS), "landmarks"),
        len(landmarks),
        store_interim(apexes.sort("peptidoform"), "apexes"),
        placed.tolerances,
        placed.mz_error_ppm,
        Losses(counts, unknown.head(MAX_UNKNOWN_NAMED).to_list()),
    )


def _share_with_peak(centroids: _core.Centroids, fwhm_rt: float, psms: pl.DataFrame) -> float:
    ions = with_compositions(psms).with_columns(
        rt_start=pl.col("rt") - fwhm_rt, rt_end=pl.col("rt") + fwhm_rt
    )
    hits = find_hits(centroids, ions, lenient_rules(centroids))
    return hits["target"].n_unique() / max(len(psms), 1)


def _landmarks(psms: pl.DataFrame, placed: Placed) -> pl.DataFrame:
    """Highest first, and with their m/z as it was recorded."""
    mz = placed.tolerances.calibration.observed_mz(psms) * (
        1 + 1e-6 * placed.fits["ppm"].cast(float)
    )
    peaks = psms.select("peptidoform", "trusted", "charge", mz=mz, channel=schema.channel_code())
    peaks = peaks.hstack(placed.fits["ion", "apex", "sigma", "height", "is_convincing"])
    peaks = peaks.filter("trusted", "is_convincing").unique("ion", keep="first")
    return peaks.sort("height", "ion", descending=True).select(
        "peptidoform",
        "mz",
        "height",
        "channel",
        pl.col("charge").cast(pl.UInt8),
        rt=pl.col("apex").cast(pl.Float64),
        sigma_mz=(1e-6 * placed.sigma_ppm * pl.col("mz")).cast(pl.Float32),
        sigma_rt="sigma",
    )


def write_calibration(engine: Engine, runs: Mapping[str, IdentifiedRun]) -> None:
    curves = (
        run.tolerances.calibration.table().with_columns(run=pl.lit(name))
        for name, run in runs.items()
    )
    engine.write("calibration", pl.concat(curves))


def _write_losses(engine: Engine, searches: Searches, runs: Mapping[str, IdentifiedRun]) -> None:
    dropped = [
        (file, run, "its run failed" if run else "its run was not given", count)
        for file, source, run, _ in searches.pairings.iter_rows()
        if run not in runs and (count := searches.results[Path(file)].psm_counts.get(source or ""))
    ]
    lost, examples = Counter[str](), dict[str, str]()
    for name, parts in searches.by_run(list(runs)).items():
        for index, reason, count in runs[name].losses.counts:
            dropped.append((str(parts[index].file.path), name, reason, count))
            # Runs give different examples of one reason.
            kind = reason.partition(", as in ")[0]
            examples.setdefault(kind, reason)
            lost[kind] += count * (reason not in EXPECTED_LOSSES)
    engine.write("pairings", searches.pairings)
    engine.write(
        "dropped_psms", pl.DataFrame(dropped, ["file", "run", "reason", "psms"], orient="row")
    )

    if unknown := sorted({peptide for run in runs.values() for peptide in run.losses.unknown}):
        engine.warn(f"These peptides are skipped because {UNKNOWN_RESIDUE}: {listing(unknown)}.")
    total = lost.total() + sum(run.n_psms for run in runs.values())
    for kind, count in sorted(lost.items()):
        if count > MAX_LOST_SHARE * total:
            engine.warn(
                f"{count:,} of {total:,} PSMs cannot be used, each because {examples[kind]}. "
                "See the table dropped_psms."
            )
