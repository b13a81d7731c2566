"""`mzloom target`: identified or listed peptides measured directly in MS1."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from mzloom.align.cohort import align_identified
from mzloom.detect.stages import read_runs
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.identify.acceptance import accept_runs
from mzloom.identify.decoys import decoy_pattern
from mzloom.identify.peptide_fdr import estimate_error_rates
from mzloom.identify.protein_groups import infer_proteins
from mzloom.identify.protein_names import protein_names
from mzloom.identify.search_results import read_searches
from mzloom.identify.usable import PsmRules
from mzloom.io.paths import PathLike, Paths
from mzloom.quantify.cohort import quantify_cohort, with_ion_counts
from mzloom.quantify.psm_fits import fit_psms
from mzloom.quantify.runs import by_fraction
from mzloom.rescore.stages import rescore_runs
from mzloom.result import Result
from mzloom.search.stages import search_runs
from mzloom.settings import Settings, SettingsLike
from mzloom.targeted.by_fits import quantify_by_fits
from mzloom.targeted.by_hits import quantify_by_hits
from mzloom.targeted.lists import (
    for_lists_alone,
    peptide_lists,
    read_lists,
    share_list,
    warn_of_list,
)
from mzloom.targeted.on_xics import identify_targets
from mzloom.targeted.silac import detect_labels
from mzloom.workflows.cohort import (
    Experiment,
    Finished,
    Inputs,
    Machine,
    Workflow,
    run_observed,
    start,
)


def target(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    ids: Paths | Mapping[str, Paths] = (),
    design: PathLike | None = None,
    fasta: PathLike | None = None,
    search: bool = False,
    settings: SettingsLike = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
    overwrite: bool = False,
) -> Result:
    """Quantify identified or listed peptides directly in MS1, and their SILAC ratios.

    The arguments are those of `run`; `ids` may also be lists of peptides. No peaks or features are
    detected.
    """
    machine = Machine(threads, memory, scheduler, report)
    inputs = Inputs(spectra, ids, design, fasta, search)
    return start(partial(run_observed, TARGET), inputs, out, settings, machine, progress, overwrite)


def _stages(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    names, fasta = [*experiment.spectra], experiment.proteins
    decoys = decoy_pattern(settings.identify.decoy_tag, fasta)
    lists = peptide_lists(experiment.given_for, names)
    results = {path: file for path, file in experiment.results.items() if path not in lists}
    files, signals, searched = experiment.spectra, None, None
    if experiment.search and fasta is not None:
        searched = search_runs(engine, files, fasta, settings, experiment.index_room)
        settings = searched.settings
        runs, signals = read_runs(engine, experiment.runs, files, settings)
        engine.observer.step("Identifying peptides")
        searches = rescore_runs(
            engine, runs, files, searched.runs, signals, settings.quantify.elution
        )
    else:
        searches = read_searches(engine, results, experiment.given_for, names, bool(lists))
    peptides = read_lists(lists, engine.warn, engine.observer.inform) if lists else None
    if labels := detect_labels(searches, peptides, settings.target):
        engine.observer.inform(f"Labels: lysine +{labels.lysine}, arginine +{labels.arginine}.")
    listed = None if peptides is None else share_list(engine, peptides, labels)
    if lists and not results:
        settings = for_lists_alone(settings, engine.observer.inform)

    if signals is None:
        runs, signals = read_runs(engine, experiment.runs, files, settings)
        engine.observer.step("Identifying peptides")
    rules = PsmRules.of(settings.identify, decoys, labels)
    identified = identify_targets(engine, searches, listed, signals, rules, settings)
    fits = engine.map(fit_psms, each(identified), each(signals), settings.quantify.elution)
    apexes = {name: run.apexes for name, run in fits.items()}
    engine.observer.step("Aligning the runs")
    runs, knots = align_identified(engine, runs, signals, identified, apexes, settings, labels)

    engine.observer.step("Quantifying")
    rates = engine.call(
        estimate_error_rates,
        identified,
        settings.identify.psm_fdr,
        settings.identify.peptide_fdr,
        settings.identify.assume_filtered,
    )
    accepted = accept_runs(engine, identified, rates, settings.identify, settings.link)
    fractions = by_fraction(runs, signals, identified, fits, accepted, knots, labels)
    if settings.target.method == "hits":
        ions = quantify_by_hits(engine, fractions, settings.target)
    else:
        ions = quantify_by_fits(engine, fractions, rates, settings)
    if listed:
        warn_of_list(listed, ions, settings, engine.warn)

    described = protein_names(engine, fasta, results)
    groups = infer_proteins(engine, rates, accepted, fasta, described, decoys, settings.proteins)
    if searched:
        searched.check(engine, accepted, len(groups.accepted))
    runs = quantify_cohort(engine, runs, ions, groups, fasta, labels, settings)
    return Finished(with_ion_counts(runs, identified, accepted, ions), signals, settings, labels)


TARGET = Workflow("target", _stages, needs_ids=True)
