"""One open search by any engine, and the fixed modifications for the next one."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Self

import polars as pl

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom._text import read_text
from mzloom.engine.files import link, remove
from mzloom.engine.folder import WORK
from mzloom.engine.runner import Runner
from mzloom.engine.stage import stage, store_file
from mzloom.engine.stored import InputFile, StoredFile
from mzloom.errors import InputError, listing
from mzloom.identify.pairing import result_name
from mzloom.io.paths import PathLike, listed
from mzloom.settings.search import Search
from mzloom.shifts.analysis import Analysis
from mzloom.shifts.engine_files import DATABASE, escape_folder, provide, provide_spectra
from mzloom.shifts.engines import (
    FIXED_KEYS,
    LOG,
    Sage,
    SearchEngine,
    failure,
    find_engine,
    with_values,
)
from mzloom.shifts.psms import Fixed
from mzloom.shifts.recommend import STATED_MASS_TOLERANCE_DA

PARAMETERS = "os.params"
_RESULTS = re.compile(r"(\.pep\.?xml|(?<!^localized)\.psms\.tsv)$", re.IGNORECASE)


@frozen
class OpenSearch:
    """All that a search's results depend on."""

    program: str
    settings: Search
    parameters: str
    database: InputFile
    spectra: dict[str, InputFile]
    folder: str
    """Where the user finds its parameters, results and log."""


@frozen
class Step:
    """A row of search_steps."""

    fixed: Fixed
    psms: int
    unmodified: int
    shifts: int
    next_fixed: Fixed

    @classmethod
    def of(cls, fixed: Fixed, analysis: Analysis) -> Self:
        shifts = analysis.tables["shifts"]
        unmodified = shifts.filter(shift=0)
        counts = (
            int(shifts["psms"].sum()),
            int(unmodified["psms"].sum()),
            len(shifts) - len(unmodified),
        )
        return cls(fixed, *counts, _next_fixed(fixed, analysis))


def steps_table(steps: Sequence[Step]) -> pl.DataFrame:
    rows = [
        (
            number,
            as_texts(step.fixed),
            step.psms,
            step.unmodified,
            step.shifts,
            as_texts(step.next_fixed),
        )
        for number, step in enumerate(steps, 1)
    ]
    return pl.DataFrame(rows, schema.TABLES["search_steps"].empty().schema, orient="row")


def as_texts(fixed: Fixed) -> list[str]:
    return [f"{mass:.4f}@{site}" for site, mass in sorted(fixed.items())]


def is_same(first: Fixed, second: Fixed) -> bool:
    return first.keys() == second.keys() and all(
        abs(first[site] - second[site]) < STATED_MASS_TOLERANCE_DA for site in first
    )


def _next_fixed(fixed: Fixed, analysis: Analysis) -> Fixed:
    """Those recommended, and those on residues about which this search had nothing to say."""
    seen = "".join(analysis.tables["shift_psms"].filter("accepted")["sequence"].unique())
    unseen = {
        site: mass
        for site, mass in fixed.items()
        if not seen or (len(site) == 1 and site not in seen)
    }
    advised = analysis.tables["recommendations"]
    possible = advised.filter(pl.col("site").is_in(FIXED_KEYS.keys()), kind="fixed")
    return unseen | dict(possible.select("site", "mass").iter_rows())


def first_parameters(
    given: PathLike | None, program: SearchEngine, spectra: Path, scratch: Path, settings: Search
) -> str:
    if given is not None and isinstance(program, Sage):
        raise InputError(
            f"{given}: a parameter file is for Comet or MSFragger, so name that with --engine. "
            "Sage takes the settings of the section search."
        )
    if given is not None:
        return read_text(Path(given))
    if settings.fragments == "auto":
        return program.parameters(scratch, _core.Fragments(pool(), spectra).resolved())
    return program.parameters(scratch, settings.fragments == "high")


def search_results(
    runner: Runner, search: OpenSearch, title: str, keep_existing: bool
) -> dict[Path, list[str]]:
    """The results in the search's folder, each with its run. The search is run if need be."""
    folder = Path(search.folder)
    existing = _result_files(folder, search.spectra)
    if keep_existing and len(existing) == len(search.spectra):
        runner.cached(run_search, search)  # Keeps it in the cache.
        return existing
    if (files := runner.cached(run_search, search)) is None:
        runner.observer.stage(title, 1)
        files = runner.call(run_search, search)
        runner.observer.advance()
    for file in existing:
        file.unlink()
    for stored in files:
        (folder / stored.path.name).unlink(missing_ok=True)
        link(stored.path, folder / stored.path.name)
    return _result_files(folder, search.spectra)


@stage()
def run_search(search: OpenSearch) -> list[StoredFile]:
    """Engines write beside the spectra, so they are given links in a folder of ours."""
    remove(scratch := Path(search.folder, WORK, "search"))
    scratch.mkdir()
    remove(parameters := Path(search.folder, PARAMETERS))
    parameters.write_text(with_values(search.parameters, {"num_threads": pool().threads}), "utf-8")
    engine = find_engine(search.program, search.settings)
    provide(search.database.path, scratch / DATABASE)
    runs = {
        provide_spectra(file.path, run, scratch, engine): run
        for run, file in search.spectra.items()
    }
    engine.search(scratch, str(parameters), list(runs))
    by_stem = {Path(name).stem: run for name, run in runs.items()}
    results = {stem: file for file, (stem,) in _result_files(scratch, by_stem).items()}
    if missing := [run for stem, run in by_stem.items() if stem not in results]:
        raise failure(scratch, f"the search wrote no pepXML for {listing(sorted(missing))}")
    stored = [store_file(file.replace, file.name) for file in (scratch / LOG, parameters)]
    for stem, file in results.items():
        escape_folder(file)
        stored.append(store_file(file.replace, by_stem[stem] + file.name[len(stem) :]))
    remove(scratch)
    return stored


def _result_files(folder: Path, runs: Collection[str]) -> dict[Path, list[str]]:
    found = {result_name(file.name): file for file in listed(folder, _RESULTS)}
    return {found[run]: [run] for run in runs if run in found}
