"""`mzloom shifts`: from an open search's results to a folder of mass shifts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mzloom import schema
from mzloom.detect.needs import estimate_needs
from mzloom.engine import losses
from mzloom.engine.engine import Engine, start_engine
from mzloom.engine.executor import Observer, thread_count
from mzloom.engine.folder import GIVEN, locked
from mzloom.engine.memory import Budget, parse_memory
from mzloom.engine.stored import InputFile
from mzloom.errors import InputError
from mzloom.io.given_tables import TablesOrPaths, saved
from mzloom.io.paths import FRAGMENTS, PathLike, Paths, distinct_names, spectra_files
from mzloom.io.psms import result_files
from mzloom.report import page
from mzloom.report.script import prepare_script
from mzloom.result import Result
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.shifts.analysis import FOR_RUN, Analysis, analyse, read_psms
from mzloom.shifts.frequencies import cleavage_rule
from mzloom.shifts.psms import column_names
from mzloom.workflows.reporting import draw_report, remove_report


def find_shifts(
    results: TablesOrPaths,
    out: PathLike,
    *,
    spectra: Paths = (),
    settings: SettingsLike = None,
    threads: int | None = None,
    report: bool = True,
    overwrite: bool = False,
) -> Result:
    """Find and explain the mass shifts in an open search's results, and write the folder `out`.

    With `spectra` (MGF, mzML, mzXML or .raw), each PSM's shift is localised, and `out` can be
    given to `run` as `ids`. `overwrite` is as in `run`.
    """
    files = saved(results, Path(out, GIVEN), "results")
    return shifts_observed(
        files, Path(out), spectra, resolve(settings), threads, report, Observer(), overwrite
    )


def shifts_observed(
    results: Paths | Mapping[Path, Sequence[str]],
    out: Path,
    spectra: Paths,
    settings: Settings,
    threads: int | None,
    report: bool,
    observer: Observer,
    overwrite: bool = True,
    decoy_prefixes: tuple[str, ...] = (),
) -> Result:
    """A mapping has the run that each file of results is given for.

    `overwrite` is on for AA_stat's command line, as AA_stat replaces its output. Of
    `decoy_prefixes`, each file takes the one that it has most often.
    """
    if not isinstance(results, Mapping):
        found = result_files(results, column_names(settings.columns))
        results = {file: [] for file in found if file.name != FOR_RUN}
    if not results:
        raise InputError("No search results were given. Name pepXML or table files, or a folder.")
    runs = spectra_files(spectra, FRAGMENTS)
    paths = [*results, *runs.values()]
    with shifts_engine(
        out, "shifts", paths, settings, threads, report, observer, overwrite
    ) as engine:
        if not runs:
            sites = ["localizations.parquet", FOR_RUN]
            engine.folder.check_dropping(sites, "an analysis without spectra", "Add --spectra")
        files = engine.input_files(paths)
        sources = checked_sources(engine, files)
        psms = read_psms(
            engine,
            {path: files[path] for path in results},
            results,
            [*runs],
            settings,
            decoy_prefixes,
        )
        analysis = analyse(engine, psms, {run: files[path] for run, path in runs.items()}, settings)
        details = describe_inputs(results, runs) | sources
        return commit(engine, analysis, details, settings, report)


@contextmanager
def shifts_engine(
    out: Path,
    command: str,
    inputs: Sequence[Path],
    settings: Settings,
    threads: int | None,
    report: bool,
    observer: Observer,
    overwrite: bool = False,
) -> Iterator[Engine]:
    """Checks what it can before any work is done."""
    budget = Budget(thread_count(threads), parse_memory(None), estimate_needs(inputs))
    with locked(out.absolute(), command, overwrite) as folder:
        cleavage_rule(settings.shifts.cleavage)
        folder.check_free([FOR_RUN, *(f"{name}.parquet" for name in schema.TABLES)])
        if report:
            page.check(folder.path, settings.report)
            prepare_script()
        with start_engine(folder, budget, observer) as engine:
            yield engine


def checked_sources(engine: Engine, files: Mapping[Path, InputFile]) -> dict[str, Any]:
    """For the manifest. The earlier result's files must be among them."""
    named = dict(zip(distinct_names([*files]), files.values(), strict=True))
    losses.check_sources(engine.folder, named)
    return {"sources": losses.source_records(named)}


def describe_inputs(results: Mapping[Path, object], runs: Mapping[str, Path]) -> dict[str, Any]:
    return {"inputs": {"results": [*map(str, results)], "spectra": [*map(str, runs.values())]}}


def commit(
    engine: Engine, analysis: Analysis, details: dict[str, Any], settings: Settings, report: bool
) -> Result:
    analysis.write(engine)
    engine.folder.check_staged()
    remove_report(engine.folder, report, engine.observer)
    engine.commit({"settings": asdict(settings), "peak_width": analysis.peak_width, **details})
    result = Result(engine.folder.path)
    if report:
        draw_report(result, settings.report, engine.observer)
    return result
