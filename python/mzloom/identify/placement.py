"""Each run's PSMs placed in its MS1 signal, which calibrates its m/z. No FDR applies yet."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import polars as pl

from mzloom.engine.engine import Engine
from mzloom.engine.stage import store_interim
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.identify.calibrate import Calibration, calibrate, mass_errors
from mzloom.identify.locate import UNKNOWN_RESIDUE
from mzloom.identify.psm_fdr import tally
from mzloom.identify.search_results import RunResults, Searches
from mzloom.identify.usable import EXPECTED_LOSSES, PsmRules, usable_psms
from mzloom.io.psms import empty_psms

ENVELOPE_ISOTOPES = 3
"""The first isotopes of strong ions, which show how closely the run follows theory."""
MAX_LOST_SHARE = 0.01
"""Of the PSMs, for one reason. More may be a whole kind of peptide, so the user is told."""
MAX_UNKNOWN_NAMED = 100
"""Peptides with an unknown residue that each run keeps for the warning."""


@dataclass(frozen=True)
class Placed:
    psms: pl.DataFrame
    """With feature_mz and feature_rt, where they have a feature."""
    envelopes: pl.DataFrame
    """Strong ions: peptidoform, charge, mz, and mz_N and height_N of the first three isotopes."""
    sigma_ppm: float
    """Of a peak in m/z."""
    annotations: pl.DataFrame


class Ms1Evidence(Protocol):
    """A run's MS1 signal, as identification sees it: by its features, or by its XICs."""

    @property
    def headers(self) -> pl.DataFrame: ...

    def share_with_peak(self, psms: pl.DataFrame) -> float: ...

    def mass_errors(self, psms: pl.DataFrame) -> pl.DataFrame:
        """Columns mz, rt and ppm, one row an ion."""

    def place(self, psms: pl.DataFrame, calibration: Calibration) -> Placed: ...


@dataclass(frozen=True)
class Losses:
    counts: list[tuple[int, str, int]]
    """The number of the run's file, the reason, and the PSMs lost for it."""
    unknown: list[str]
    """Peptides that have a residue without a definite mass."""


@dataclass(frozen=True)
class IdentifiedRun:
    name: str
    psms: StoredTable
    n_psms: int
    tally: StoredTable
    annotations: StoredTable
    envelopes: StoredTable
    sigma_ppm: float
    calibration: Calibration
    mz_error_ppm: float | None
    """The median before calibration."""
    losses: Losses


def read_usable(
    run: str, results: Sequence[RunResults], evidence: Ms1Evidence, rules: PsmRules
) -> tuple[pl.DataFrame, Losses]:
    tables = [(str(part.file.path), part.read()) for part in results] or [("", empty_psms())]
    psms, dropped = usable_psms(tables, run, evidence.headers, evidence.share_with_peak, rules)
    unknown = dropped.filter(fault=UNKNOWN_RESIDUE)["peptidoform"].unique().sort()
    counts = dropped.group_by("file", "fault").len().sort("file", "fault").rows()
    return psms, Losses(counts, unknown.head(MAX_UNKNOWN_NAMED).to_list())


def calibrate_and_place(
    run: str, psms: pl.DataFrame, losses: Losses, evidence: Ms1Evidence, rules: PsmRules
) -> IdentifiedRun:
    errors = mass_errors(psms.filter("trusted"), evidence.mass_errors)
    calibration = calibrate(errors, rules.recalibrate)
    placed = evidence.place(psms, calibration)
    envelopes = placed.envelopes.select("peptidoform", "charge", "mz", r"^(mz|height)_\d$")
    return IdentifiedRun(
        run,
        store_interim(placed.psms, "psms"),
        len(psms),
        store_interim(tally(psms).sort("score_name", "rounded"), "tally"),
        store_interim(placed.annotations, "annotations"),
        store_interim(envelopes, "envelopes"),
        placed.sigma_ppm,
        calibration,
        errors.select(pl.median("ppm")).item(),
        losses,
    )


def write_placement(engine: Engine, searches: Searches, runs: Mapping[str, IdentifiedRun]) -> None:
    """Write pairings, dropped_psms and calibration, and warn of the PSMs that were lost."""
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
    curves = (run.calibration.table().with_columns(run=pl.lit(name)) for name, run in runs.items())
    engine.write("calibration", pl.concat(curves))

    if unknown := sorted({peptide for run in runs.values() for peptide in run.losses.unknown}):
        engine.warn(f"These peptides are skipped because {UNKNOWN_RESIDUE}: {listing(unknown)}.")
    total = lost.total() + sum(run.n_psms for run in runs.values())
    for kind, count in sorted(lost.items()):
        if count > MAX_LOST_SHARE * total:
            engine.warn(
                f"{count:,} of {total:,} PSMs cannot be used, each because {examples[kind]}. "
                "See the table dropped_psms."
            )
