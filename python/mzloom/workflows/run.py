"""`mzloom run`: from spectra, and search results if there are any, to every table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from mzloom.align.cohort import Prepared, align_detected, prepare_alignment
from mzloom.chemistry.labels import NO_LABELS
from mzloom.compounds.stages import find_compounds, read_libraries
from mzloom.detect.stages import count_peaks, detect_runs
from mzloom.engine.engine import Engine
from mzloom.engine.executor import import_in_background
from mzloom.engine.runner import each
from mzloom.identify.acceptance import AcceptedRun, accept_runs
from mzloom.identify.decoys import decoy_pattern
from mzloom.identify.on_features import identify_runs
from mzloom.identify.peptide_fdr import ErrorRates, estimate_error_rates
from mzloom.identify.protein_groups import infer_proteins
from mzloom.identify.protein_names import protein_names
from mzloom.identify.search_results import Searches, read_searches
from mzloom.identify.usable import PsmRules
from mzloom.io.paths import PathLike, Paths
from mzloom.match.cohort import match_cohort, write_matched
from mzloom.normalize.clusters import correct_cohort
from mzloom.normalize.sequence import check_sequence
from mzloom.quantify.cohort import quantify_cohort, with_ion_counts
from mzloom.quantify.match_between_runs import match_fractions
from mzloom.quantify.psm_fits import fit_psms
from mzloom.quantify.runs import by_fraction
from mzloom.rescore.stages import rescore_runs
from mzloom.result import Result
from mzloom.search.stages import search_runs
from mzloom.settings import Settings, SettingsLike
from mzloom.workflows.cohort import (
    Experiment,
    Finished,
    Inputs,
    Machine,
    Workflow,
    run_observed,
    start,
)
from mzloom.workflows.quantities import run_quantities


def run(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    ids: Paths | Mapping[str, Paths] = (),
    design: PathLike | None = None,
    fasta: PathLike | None = None,
    search: bool = False,
    library: Paths = (),
    quantities: PathLike | pl.DataFrame | pl.LazyFrame | None = None,
    settings: SettingsLike = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run the pipeline on mzML or mzXML files, or folders of them, and write the folder `out`.

    `search=True` searches the spectra against `fasta`, which adds ions, peptides and proteins.
    So do search results in `ids`; a mapping from run names says whose they are. With a design and
    no spectra, the files are found from the design. `memory` is a budget such as "8GB".
    `scheduler` is a Dask scheduler's address or a `distributed.Client`.
    `report=False` skips report.html.

    `library` are lists of small molecules or spectral libraries, which annotate the compounds.

    `quantities` takes the place of the spectra. It is another tool's table of ions or peptides, as
    a file or a polars table, and gives proteins and comparisons.

    Work that an earlier call left in `out` is used again. A call that would lose runs, the design
    or comparisons of that result is refused, unless `overwrite=True`.

    A run that cannot be read, is blank or cannot be aligned is marked in `result.runs` and raises
    a warning; other bad input raises `InputError`.
    """
    machine = Machine(threads, memory, scheduler, report)
    inputs = Inputs(spectra, ids, design, fasta, search, library, quantities)
    command = partial(run_observed, RUN) if quantities is None else run_quantities
    return start(command, inputs, out, settings, machine, progress, overwrite)


def _stages(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    if experiment.results or experiment.search:
        return _with_identifications(engine, experiment, settings)
    # First, so that a fault in them shows at once.
    check_sequence(experiment.runs)
    libraries = read_libraries(engine, experiment.libraries)
    if libraries and settings.features.molecules == "auto":
        settings = replace(
            settings, features=replace(settings.features, molecules="small_molecules")
        )
    files = experiment.spectra
    runs, detected = detect_runs(engine, experiment.runs, files, settings)
    if has_compounds := bool(libraries) or "small_molecules" in runs["molecules"]:
        import_in_background("scipy.sparse.csgraph")
    engine.observer.step("Aligning the runs")
    prepared = prepare_alignment(engine, runs, detected, settings.align)
    runs, knots = align_detected(engine, runs, prepared, detected, {}, {}, settings)
    engine.observer.step("Quantifying")
    matched = match_cohort(engine, runs, detected, knots, {}, settings)
    runs, matched = correct_cohort(engine, runs, matched, settings)
    if has_compounds:
        engine.observer.step("Finding compounds")
        matched = find_compounds(
            engine, runs, files, detected, knots, matched, libraries, settings.compounds
        )
    write_matched(engine, matched, detected)
    return Finished(runs, detected, settings)


def _with_identifications(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    fasta, files, searched = experiment.proteins, experiment.spectra, None
    if experiment.search and fasta is not None:
        searched = search_runs(engine, files, fasta, settings, experiment.index_room)
        settings = searched.settings
        runs, detected = detect_runs(engine, experiment.runs, files, settings)
        engine.observer.step("Identifying peptides")
        searches = rescore_runs(
            engine, runs, files, searched.runs, detected, settings.quantify.elution
        )
    else:

        def read(beside: Engine) -> Searches:
            return read_searches(beside, experiment.results, experiment.given_for, [*files])

        # From the start, so that a fault in them shows at once.
        with engine.beside(read, goes_first=True) as reading:
            runs, detected = detect_runs(engine, experiment.runs, files, settings)
        searches = reading.result()
        engine.observer.step("Identifying peptides")

    decoys = decoy_pattern(settings.identify.decoy_tag, fasta)
    rules = PsmRules.of(settings.identify, decoys, NO_LABELS)

    def prepare(beside: Engine) -> Prepared:
        return prepare_alignment(beside, runs, detected, settings.align)

    with engine.beside(prepare) as preparing:
        identified = identify_runs(engine, searches, detected, rules, settings.link)
    prepared = preparing.result()

    def accept(beside: Engine) -> tuple[ErrorRates, dict[str, AcceptedRun]]:
        limits = settings.identify
        fdrs = limits.psm_fdr, limits.peptide_fdr
        rates = beside.call(estimate_error_rates, identified, *fdrs, limits.assume_filtered)
        return rates, accept_runs(beside, identified, rates, limits, settings.link)

    with engine.beside(accept) as accepting:
        fits = engine.map(fit_psms, each(identified), each(detected), settings.quantify.elution)
        apexes = {name: run.apexes for name, run in fits.items()}
        engine.observer.step("Aligning the runs")
        runs, knots = align_detected(engine, runs, prepared, detected, identified, apexes, settings)
    engine.observer.step("Quantifying")
    aligned, (rates, accepted) = runs, accepting.result()
    engine.write_parts("annotations", (run.annotations for run in accepted.values()))

    def match(beside: Engine) -> None:
        write_matched(
            beside, match_cohort(beside, aligned, detected, knots, accepted, settings), detected
        )

    with engine.beside(match, rows=count_peaks(detected)):
        fractions = by_fraction(runs, detected, identified, fits, accepted, knots, NO_LABELS)
        ions = match_fractions(engine, fractions, rates, settings)
        names = protein_names(engine, fasta, experiment.results)
        groups = infer_proteins(engine, rates, accepted, fasta, names, decoys, settings.proteins)
        if searched:
            searched.check(engine, accepted, len(groups.accepted))
        runs = quantify_cohort(engine, runs, ions, groups, fasta, NO_LABELS, settings)
    return Finished(with_ion_counts(runs, identified, accepted, ions), detected, settings)


RUN = Workflow("run", _stages, needs_ids=False)
