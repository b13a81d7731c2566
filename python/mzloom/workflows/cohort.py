"""What `run` and `target` share: checking the inputs, and committing the result and its report."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import polars as pl

from mzloom import schema
from mzloom._core import start_time
from mzloom._frozen import frozen
from mzloom.align.reference import with_named_references
from mzloom.detect.needs import estimate_needs
from mzloom.detect.status import write_runs
from mzloom.differential.plan import check_settings
from mzloom.engine import losses
from mzloom.engine.cache_key import versioned_key
from mzloom.engine.engine import Engine, start_engine
from mzloom.engine.executor import Observer, thread_count
from mzloom.engine.folder import Folder, locked
from mzloom.engine.memory import Budget, parse_memory
from mzloom.engine.stored import InputFile
from mzloom.errors import InputError, listing
from mzloom.identify.search_results import list_results
from mzloom.io.cohort import compared_rows, list_runs, split_labels
from mzloom.io.fasta import read_fasta
from mzloom.io.libraries import NAMES as LIBRARY_NAMES
from mzloom.io.libraries import check_lists
from mzloom.io.paths import PathLike, Paths, expand
from mzloom.ions.lists import peptide_lists
from mzloom.report import page
from mzloom.report.script import prepare_script
from mzloom.result import Result, as_runs
from mzloom.schema.identified import IDENTIFIED_TABLES
from mzloom.schema.sites import SITE_TABLES
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.settings.parse import named_settings
from mzloom.settings.sections import FEATURE_SECTIONS
from mzloom.workflows.comparing import Comparing
from mzloom.workflows.experiment import Experiment, Finished
from mzloom.workflows.reporting import complete_report, remove_report


@frozen
class Inputs:
    """As the user gave them."""

    spectra: Paths
    ids: Paths | Mapping[str, Paths] = ()
    design: PathLike | None = None
    fasta: PathLike | None = None
    search: bool = False
    library: Paths = ()
    quantities: PathLike | pl.DataFrame | pl.LazyFrame | None = None
    features: bool = False
    command: Literal["run", "target"] = "run"
    named_settings: frozenset[str] = frozenset()

    def design_and_fasta(self) -> list[Path | None]:
        return [
            None if path is None else Path(path).absolute() for path in (self.design, self.fasta)
        ]


@frozen
class Machine:
    """How the work is done. No table depends on it."""

    threads: int | None = None
    memory: str | int | None = None
    scheduler: Any = None
    report: bool = True


def start(
    command: Callable[[Inputs, Path, Settings, Machine, Observer, bool], Result],
    inputs: Inputs,
    out: Path,
    settings: SettingsLike,
    machine: Machine,
    progress: bool,
    overwrite: bool,
) -> Result:
    resolved = resolve(settings)
    request = replace(inputs, named_settings=named_settings(settings)), out, resolved, machine
    if not progress:
        return command(*request, Observer(), overwrite)
    from mzloom.engine.progress import progress_bars

    with progress_bars() as observer:
        return command(*request, observer, overwrite)


def run_observed(
    inputs: Inputs,
    out: Path,
    settings: Settings,
    machine: Machine,
    observer: Observer,
    overwrite: bool = True,
) -> Result:
    """`overwrite` is on for other tools' command lines, as those tools replace their output."""
    threads, memory = thread_count(machine.threads), parse_memory(machine.memory)
    design, fasta = inputs.design_and_fasta()
    design_warnings: list[str] = []
    rows = list_runs(
        inputs.spectra,
        design,
        design_warnings.append,
        observer.inform,
        bool(settings.compare.formula),
    )
    runs, labelled = split_labels(rows)
    runs, compared = with_named_references(runs, settings.align), compared_rows(runs, labelled)
    sheet = Path(settings.labels.impurities).absolute() if settings.labels.impurities else None
    paths = dict(zip(runs["run"], map(Path, runs["path"]), strict=True))
    given_for = list_results(inputs.ids, list(paths), observer.inform)
    if inputs.search:
        _check_search(bool(given_for), fasta is not None, settings)
    has_ids = bool(given_for) or inputs.search
    libraries = expand(inputs.library, LIBRARY_NAMES, "libraries")
    if libraries and has_ids:
        raise InputError("--library is for small molecules, and cannot go with --search or --ids.")
    if inputs.command == "target" and not has_ids and not libraries:
        raise InputError(
            "There is nothing to look for. Add --search, give results or a list of peptides with "
            "--ids, or give a list of compounds with --library."
        )
    _check(has_ids, fasta is not None, settings, observer)

    if has_ids and not inputs.features:
        _check_without_features(settings, observer)
    check_settings(compared, settings.compare)
    check_lists(libraries, observer.inform)

    with result_folder(inputs.command, out, settings, machine, overwrite) as folder:
        if not has_ids:
            identified = [f"{name}.parquet" for name in IDENTIFIED_TABLES | SITE_TABLES]
            folder.check_dropping(
                identified, "a run without search results", "Add --search or --ids"
            )
        elif not inputs.features:
            detected = [f"{name}.parquet" for name in schema.FEATURE_TABLES]
            folder.check_dropping(detected, "a run without features", "Add --features")
        if not libraries and folder.has_rows("compound_annotations"):
            folder.check_dropping(
                ["compound_annotations.parquet"], "a run without a library", "Add --library"
            )
        if not sheet and (lot := folder.earlier.get("inputs", {}).get("impurities")):
            folder.refuse_loss(
                "this command would drop the earlier result's correction for isotope impurities",
                f"Add --set labels.impurities={lot['path']}",
            )
        observer.step("Checking the files")
        files = folder.cache.input_files(
            [*paths.values(), *given_for, *libraries, *filter(None, [fasta, sheet])],
            threads,
            observer,
        )
        spectra = {run: files[path] for run, path in paths.items()}
        losses.check_sources(folder, spectra, start_time)
        losses.check_design(folder, design)
        comparing = Comparing.of(folder, settings.compare, inputs.named_settings)
        has_features = inputs.features or not has_ids
        comparing = comparing.fitted_to(folder, compared, observer, has_features)
        settings = replace(settings, compare=comparing.settings)
        recorded = {
            "spectra": [{"run": run, **file_record(files[path])} for run, path in paths.items()],
            "ids": [
                {**file_record(files[path]), "runs": named} for path, named in given_for.items()
            ],
            "design": design and str(design),
            "fasta": fasta and file_record(files[fasta]),
            **({"impurities": file_record(files[sheet])} if sheet else {}),
            "search": inputs.search,
            "features": has_features,
            "library": [file_record(files[path]) for path in libraries],
        }
        request = versioned_key(
            settings, recorded, runs, labelled, design_warnings, comparing.checksum()
        )
        if not is_up_to_date(folder, request, observer):
            if machine.report:
                prepare_script()
            is_targeted = inputs.command == "target"
            lists = peptide_lists(given_for, list(paths)) if is_targeted else []
            results = {path: files[path] for path in given_for if path not in lists}
            proteins = None if fasta is None else read_fasta(fasta)
            needs = estimate_needs(list(paths.values()), libraries)
            index_room = 0.0
            if inputs.search and fasta and proteins is not None:
                from mzloom.search.stages import index_memory

                index, index_room = index_memory(
                    fasta, proteins, settings, memory - needs.run_memory, machine.scheduler is None
                )
                needs = replace(needs, index_memory=index)
            budget = Budget(threads, memory, needs)
            with start_engine(folder, budget, observer, machine.scheduler) as engine:
                for message in design_warnings:
                    engine.warn(message)
                budget.announce(folder.path, observer)
                experiment = Experiment(
                    runs,
                    labelled,
                    design,
                    spectra,
                    results,
                    given_for,
                    lists,
                    proteins,
                    inputs.search,
                    [files[path] for path in libraries],
                    index_room,
                    inputs.features,
                    is_targeted,
                    files[sheet] if sheet else None,
                    later_modules(comparing.is_due(compared), machine.report),
                )
                finished = _stages(has_ids)(engine, experiment, settings)
            # A run that could not be read is tried again the next time.
            is_whole = len(finished.signals) == len(spectra)
            key = request if is_whole else ""
            commit_cohort(engine, finished, comparing, spectra, {"inputs": recorded}, key, machine)
        return with_report(out, settings, machine, observer)


def later_modules(is_compared: bool, has_report: bool) -> list[str]:
    """What the last steps need, for `import_in_background`."""
    comparing = ["scipy.special", "mzloom.differential.table"] * is_compared
    return [*comparing, "mzloom.export.spreadsheet", *["mzloom.report.html"] * has_report]


def _stages(has_ids: bool) -> Callable[[Engine, Experiment, Settings], Finished]:
    """Each is slow to import."""
    if has_ids:
        from mzloom.workflows.identified import identified_stages

        return identified_stages
    from mzloom.workflows.unidentified import unidentified_stages

    return unidentified_stages


@contextmanager
def result_folder(
    command: str, out: Path, settings: Settings, machine: Machine, overwrite: bool
) -> Iterator[Folder]:
    with locked(out.absolute(), command, overwrite) as folder:
        folder.check_free([f"{name}.parquet" for name in schema.TABLES])
        if machine.report:
            page.check(folder.path, settings.report)
        yield folder


def is_up_to_date(folder: Folder, request: str, observer: Observer) -> bool:
    """If so, the result's warnings are given again."""
    if (manifest := folder.finished(request)) is None:
        return False
    observer.inform("Nothing has changed since this result was made.")
    for message in manifest["warnings"]:
        observer.warn(message)
    return True


def commit_cohort(
    engine: Engine,
    finished: Finished,
    comparing: Comparing,
    spectra: Mapping[str, InputFile],
    details: dict[str, Any],
    request: str,
    machine: Machine,
) -> None:
    """Write `runs`, compare the groups, and replace the folder's result."""
    design = finished.runs if finished.channels is None else as_runs(finished.channels)
    write_runs(engine, finished.runs, design)
    losses.check_none_failed(engine.folder, finished.runs)
    details = {
        "settings": asdict(finished.settings),
        **details,
        **finished.details,
        "sources": losses.source_records(spectra),
        "centroids": {name: run.centroid_file.entry for name, run in finished.signals.items()},
        "labels": asdict(finished.labels),
        **comparing.write(engine, design, finished.settings),
    }
    engine.folder.check_staged()
    remove_report(engine.folder, machine.report, engine.observer)
    engine.commit(details, request)


def with_report(out: Path, settings: Settings, machine: Machine, observer: Observer) -> Result:
    result = Result(out)
    if machine.report:
        complete_report(result, settings.report, observer)
    return result


def file_record(file: InputFile) -> dict[str, str]:
    return {"path": str(file.path), "checksum": file.checksum}


def _check(has_ids: bool, has_fasta: bool, settings: Settings, observer: Observer) -> None:
    if has_ids and not has_fasta and settings.proteins.method == "ibaq":
        raise InputError("proteins.method = ibaq needs the protein sequences. Add --fasta.")
    if settings.align.method == "identifications" and not has_ids:
        raise InputError(
            "align.method = identifications needs search results. Add --search or --ids."
        )
    if settings.align.method == "warp2d" and (unused := _changed(settings, "anchors", "rt_model")):
        observer.warn(
            f"These settings are not used: {listing(unused)}. "
            "They need align.method = identifications."
        )
    if has_fasta and not has_ids:
        observer.warn(
            "The FASTA is not used. Add --search to search the spectra, or results with --ids."
        )


def _check_without_features(settings: Settings, observer: Observer) -> None:
    if settings.compare.table in ("features", "peaks"):
        raise InputError(
            f"compare.table = {settings.compare.table} needs peaks and features. Add --features."
        )
    if changed := _changed(settings, *FEATURE_SECTIONS):
        observer.warn(
            f"These settings are for peaks and features, which this result will not have: "
            f"{listing(changed)}. To get them, add --features."
        )


def _changed(settings: Settings, *sections: str) -> list[str]:
    return [
        f"{name}.{key}"
        for name in sections
        for key, value in vars(getattr(settings, name)).items()
        if value != getattr(getattr(Settings, name), key)
    ]


def _check_search(has_ids: bool, has_fasta: bool, settings: Settings) -> None:
    from mzloom.search.database import SearchSpace
    from mzloom.search.sage import check_installed

    if has_ids:
        raise InputError("--search and --ids are two sources of the same PSMs. Give only one.")
    if not has_fasta:
        raise InputError("--search needs the protein sequences. Add --fasta.")
    if settings.search.fragment_tolerance and settings.search.fragments == "auto":
        raise InputError(
            "search.fragment_tolerance has no unit until search.fragments is set too: "
            "high for ppm, or low for Da."
        )
    SearchSpace.of(settings.search)
    check_installed()
