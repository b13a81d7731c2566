"""From an open search's results to the tables of its mass shifts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, warn
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import listing
from mzloom.settings import Settings
from mzloom.settings.shifts import Columns, Localize
from mzloom.shifts.find import Found, find, shift_table
from mzloom.shifts.fragments import Matched, match_fragments
from mzloom.shifts.localize import localize, mass_pairs, to_place, with_groups
from mzloom.shifts.psms import combine, parse_fixed, read_open_search
from mzloom.shifts.recommend import recommend, searched_modifications

FOR_RUN = "localized.psms.tsv"
"""The file of PSMs that `mzloom run` can take."""


@dataclass
class Analysis:
    peak_width: float
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    for_run: pl.DataFrame | None = None

    def write(self, engine: Engine) -> None:
        for name, table in self.tables.items():
            engine.write(name, table)
        if self.for_run is not None:
            self.for_run.write_csv(engine.folder.staged(FOR_RUN), separator="\t")


@frozen
class _MatchedRun:
    """`Matched`, as it is stored."""

    placements: StoredTable
    unshifted: list[float]
    tolerance: float
    missing: int


def read_psms(
    runner: Runner,
    files: Mapping[Path, InputFile],
    given_for: Mapping[Path, Sequence[str]],
    runs: Sequence[str],
    settings: Settings,
    decoy_prefixes: tuple[str, ...] = (),
) -> pl.DataFrame:
    """All usable PSMs, best first. `runs` are those that have spectra."""
    tag, fixed = settings.identify.decoy_tag, settings.shifts.fixed
    read = runner.map(_read_file, each(files), settings.columns, fixed, tag, decoy_prefixes)
    return combine(
        {file: table.read() for file, table in read.items()}, given_for, runs, runner.warn
    )


@stage("Reading search results")
def _read_file(
    file: InputFile,
    columns: Columns,
    fixed: tuple[str, ...],
    decoy_tag: str,
    decoy_prefixes: tuple[str, ...],
) -> StoredTable:
    return store(
        read_open_search(file.path, columns, fixed, decoy_tag, decoy_prefixes, warn), "psms"
    )


def analyse(
    runner: Runner, psms: pl.DataFrame, spectra: Mapping[str, InputFile], settings: Settings
) -> Analysis:
    """Find the shifts, localise them if there are spectra, and recommend a closed search."""
    found = find(psms, settings.shifts, runner.warn)
    analysis = Analysis(found.width)
    tables, calibration, sites = analysis.tables, found.calibration, None
    if spectra:
        psms, tolerances = _localize(runner, found, spectra, settings.localize)
        targets = psms.filter(~pl.col("decoy"), pl.col("group").is_not_null())
        tables["localizations"] = targets.sort("run", "scan", "id")
        analysis.for_run = _for_run(psms)
        calibration = calibration.with_columns(
            fragment_tolerance=pl.col("run").replace_strict(
                tolerances, default=None, return_dtype=pl.Float64
            )
        )
        sites = pl.concat(
            targets.select("before", site=f"{part}residue", mass=f"{part}mass").drop_nulls("site")
            for part in ("", "other_")
        )
    stated = parse_fixed(settings.shifts.fixed, "shifts.fixed")
    searched = searched_modifications(found.psms.filter("accepted"), stated)
    fixed = dict(searched.filter("fixed").select("site", "mass").iter_rows())
    tables["shifts"] = shift_table(found, fixed, tables.get("localizations"))
    tables["recommendations"] = (
        recommend(found.shifts, found.reference, searched, found.frequencies, sites, settings)
        if found.reference
        else schema.TABLES["recommendations"].empty()
    )
    tables["shift_frequencies"], tables["shift_fits"] = found.frequencies, found.fits
    tables["shift_psms"] = found.psms.sort("run", "scan", "id")
    tables["shift_calibration"] = calibration
    return analysis


def _localize(
    runner: Runner, found: Found, spectra: Mapping[str, InputFile], settings: Localize
) -> tuple[pl.DataFrame, dict[str, float]]:
    """Decoys are treated as targets are, so that later error rates hold."""
    psms = with_groups(found.psms.filter("passes"), found.shifts).rename({"score": "search_score"})
    usable = psms.filter("placeable", pl.col("charge").is_not_null())
    if count := psms["group"].count() - usable["group"].count():
        runner.warn(
            f"{count:,} PSMs cannot be localised: they have no charge, or a mass that is not their "
            "peptide's. Name the search's fixed modifications with shifts.fixed."
        )
    by_run = {run: rows for (run,), rows in usable.partition_by("run", as_dict=True).items()}
    if without := sorted(by_run.keys() - spectra.keys()):
        runner.warn(f"These runs have no spectra, so their PSMs get no site: {listing(without)}.")
    files = {run: spectra[run] for run in sorted(by_run.keys() & spectra.keys())}
    pairs = list(map(mass_pairs, to_place(found.shifts)))
    runs = runner.map(_match_run, each(files), each(by_run), pairs, settings)
    for name, run in runs.items():
        if run.missing:
            runner.warn(
                f"{files[name].path}: it lacks the spectra of {run.missing:,} PSMs, "
                "which get no site."
            )
    placements = pl.concat([Matched.nothing(), *(run.placements.read() for run in runs.values())])
    unshifted = pl.Series(
        [share for run in runs.values() for share in run.unshifted], dtype=pl.Float64
    )
    localized = localize(psms, placements, unshifted, found.shifts, settings, runner.warn)
    return localized, {name: run.tolerance for name, run in runs.items()}


@stage("Localising")
def _match_run(
    file: InputFile, psms: pl.DataFrame, pairs: list[list[tuple[float, float]]], settings: Localize
) -> _MatchedRun:
    matched = match_fragments(file.path, psms, pairs, settings)
    placements = store(matched.placements, "placements")
    return _MatchedRun(placements, matched.unshifted.to_list(), matched.tolerance, matched.missing)


def _for_run(psms: pl.DataFrame) -> pl.DataFrame:
    """Unshifted and localised PSMs as a plain table. Its score is comparable across engines.

    It has no q-values: those of a small shift never reach 1%, which would lose all of it.
    """
    return psms.drop_nulls("peptidoform").filter("placeable").sort("run", "scan", "id").select(
        "run", "spectrum", "scan", "rt", "peptidoform", "charge", "precursor_mz",
        pl.col("proteins").list.join(";"), "decoy", score="confidence",
    )  # fmt: skip
