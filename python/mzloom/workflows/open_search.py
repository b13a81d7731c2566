"""`mzloom open-search`: search, find the shifts, fix the modifications that they show, repeat."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from mzloom._frozen import frozen
from mzloom.engine.executor import Observer
from mzloom.engine.folder import WORK
from mzloom.errors import InputError
from mzloom.io.paths import FRAGMENTS, PathLike, Paths, spectra_files
from mzloom.result import Result
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.shifts.analysis import analyse, read_psms
from mzloom.shifts.engine_files import DATABASE, write_database
from mzloom.shifts.engines import find_engine, fixed_in, with_fixed, with_values
from mzloom.shifts.search import (
    OpenSearch,
    Step,
    as_texts,
    first_parameters,
    is_same,
    search_results,
    steps_table,
)
from mzloom.workflows.shifts import checked_sources, commit, describe_inputs, shifts_engine


def open_search(
    spectra: Paths,
    out: PathLike,
    *,
    fasta: PathLike,
    engine: PathLike | None = None,
    params: PathLike | None = None,
    skip: int = 0,
    settings: SettingsLike = None,
    threads: int | None = None,
    report: bool = True,
    overwrite: bool = False,
) -> Result:
    """Run open searches until no new fixed modification shows; the result is the last one's shifts.

    `engine` is "sage", Comet's program or MSFragger's .jar file. The default is Comet if it is on
    the PATH, and else Sage. `params` is a parameter file of Comet or MSFragger for the first
    search. The first `skip` steps take the results that their folders hold. `overwrite` is as in
    `run`.
    """
    request = Request(spectra, fasta, engine, params, skip, threads, report, overwrite=overwrite)
    return search_observed(request, Path(out), resolve(settings), Observer())


@frozen
class Request:
    spectra: Paths
    fasta: PathLike
    engine: PathLike | None
    params: PathLike | None
    skip: int
    threads: int | None
    report: bool
    step_name: str = "step_{}"
    overwrite: bool = True
    """It is on for AA_search's command line, as AA_search replaces its output."""


def search_observed(request: Request, out: Path, settings: Settings, observer: Observer) -> Result:
    if not (runs := spectra_files(request.spectra, FRAGMENTS)):
        raise InputError("No spectra were given. Name MGF, mzML, mzXML or .raw files, or a folder.")
    program_name, paths = os.fspath(request.engine or ""), list(runs.values())
    program = find_engine(program_name, settings.search)
    engine_in = partial(
        shifts_engine,
        inputs=paths,
        settings=settings,
        threads=request.threads,
        report=request.report,
        observer=observer,
    )
    with engine_in(out, "open-search", overwrite=request.overwrite) as engine:
        sources = checked_sources(engine, engine.input_files(paths))
        scratch = engine.folder.path / WORK
        fasta, database = Path(request.fasta).absolute(), scratch / DATABASE
        parameters = first_parameters(request.params, program, paths[0], scratch, settings.search)
        parameters, tag = write_database(
            fasta,
            database,
            with_values(parameters, program.required),
            settings.identify.decoy_tag,
            observer.inform,
        )
        parameters = with_values(parameters, {"decoy_tag": tag}, add=False)
        settings = replace(settings, identify=replace(settings.identify, decoy_tag=tag))
        files = engine.input_files([database, *paths])
        spectra = {run: files[path] for run, path in runs.items()}

        fixed, steps, folders = fixed_in(parameters), [], []
        for number in range(1, settings.search.max_steps + 1):
            folders.append(request.step_name.format(number))
            folder = engine.folder.path / folders[-1]
            with engine_in(folder, "shifts") as step:
                text = with_fixed(parameters, fixed)
                # The number of steps does not change a search.
                options = replace(settings.search, max_steps=1)
                search = OpenSearch(
                    program_name, options, text, files[database], spectra, str(folder)
                )
                title = f"Search {number}, fixed: {', '.join(as_texts(fixed)) or 'none'}"
                results = search_results(step, search, title, keep_existing=number <= request.skip)
                told = replace(settings, shifts=replace(settings.shifts, fixed=(*as_texts(fixed),)))
                psms = read_psms(step, step.input_files([*results]), results, [*runs], told)
                analysis = analyse(step, psms, spectra, told)
                commit(step, analysis, describe_inputs(results, runs), settings, request.report)
            steps.append(Step.of(fixed, analysis))
            fixed = steps[-1].next_fixed
            if any(is_same(fixed, earlier.fixed) for earlier in steps):
                break

        engine.warnings += step.warnings
        if not is_same(fixed, steps[-1].fixed) and settings.search.max_steps > 1:
            engine.warn(f"The fixed modifications did not settle in {len(steps)} searches.")
        analysis.tables["search_steps"] = steps_table(steps)
        details = {**describe_inputs(results, runs), **sources, "steps": folders}
        return commit(engine, analysis, details, settings, request.report)
