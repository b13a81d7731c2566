"""From spectra and their identifications to ions and proteins, for `run` and for `target`.

What only some analyses need is imported where it is used, so that the others start sooner.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.align.cohort import leave_unaligned
from mzloom.align.identified import align_identified, detect_sparse_runs
from mzloom.chemistry.labels import NO_LABELS
from mzloom.detect.stages import RunSignal, detect_runs, read_runs
from mzloom.engine.engine import Engine
from mzloom.engine.executor import import_in_background
from mzloom.engine.runner import each
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import accept_runs
from mzloom.identify.decoys import decoy_pattern
from mzloom.identify.peptide_fdr import ErrorRates, estimate_error_rates
from mzloom.identify.placement import place_runs, write_calibration
from mzloom.identify.protein_groups import ProteinGroups, infer_proteins
from mzloom.identify.protein_names import protein_names
from mzloom.identify.search_results import Searches, read_searches
from mzloom.identify.usable import PsmRules
from mzloom.ions import lists
from mzloom.ions.candidates import RunIons
from mzloom.ions.list_search import find_listed
from mzloom.ions.match_between_runs import match_between_runs
from mzloom.ions.runs import Fraction, by_fraction, calibrated_by_alignment
from mzloom.labels.recognise import check_labels, count_labels, isobaric_tag, ms1_labels
from mzloom.settings import Settings
from mzloom.sites.evidence import site_evidence
from mzloom.sites.localize import localize_runs
from mzloom.sites.naming import choose_sites
from mzloom.workflows.experiment import Experiment, Finished

if TYPE_CHECKING:
    from mzloom.search.stages import SearchedRuns


@frozen
class _Read:
    runs: pl.DataFrame
    signals: dict[str, RunSignal]
    searches: Searches
    searched: "SearchedRuns | None"


def identified_stages(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    fasta = experiment.proteins
    peptides = None
    if experiment.lists:
        peptides = lists.read_lists(experiment.lists, engine.warn, engine.observer.inform)
        if not experiment.results:
            settings = lists.for_lists_alone(settings, engine.observer.inform)
    read = _read(engine, experiment, settings)
    settings, signals = read.searched.settings if read.searched else settings, read.signals

    counts = count_labels(read.searches, peptides)
    tag = isobaric_tag(signals, counts, experiment.labelled, settings)
    labels = NO_LABELS if tag else ms1_labels(counts, settings)
    check_labels(experiment.labelled, tag, labels, settings)
    if labels:
        engine.observer.inform(f"Labels: {labels.describe()}.")
    listed = None if peptides is None else lists.share_list(engine, peptides, labels)
    decoys, limits = decoy_pattern(settings.identify.decoy_tag, fasta), settings.identify
    files = {name: experiment.spectra[name] for name in signals}
    listed_peaks = _listed_peaks(engine, signals, listed, settings)
    rules, elution = PsmRules.of(limits, decoys, labels, tag), settings.quantify.elution
    aligned = {} if tag or listed else signals
    with engine.beside(lambda it: detect_sparse_runs(it, aligned, read.searches, settings)):
        identified = place_runs(engine, read.searches, signals, listed_peaks, rules, elution)

    if not tag:
        engine.observer.step("Aligning the runs")
    placed = identified, signals, files, labels, settings.read
    with engine.beside(lambda it: localize_runs(it, *placed)) as localizing:
        if tag and not experiment.features:
            runs, knots = leave_unaligned(engine, read.runs, signals)
        else:
            runs, knots = align_identified(engine, read.runs, signals, identified, settings, labels)
    engine.observer.step("Quantifying")
    identified, chances = choose_sites(engine, runs, identified, localizing.result(), knots)
    fdrs = limits.psm_fdr, limits.peptide_fdr, limits.assume_filtered
    rates = engine.call(estimate_error_rates, identified, *fdrs)
    accepted = accept_runs(engine, identified, rates, limits)
    if read.searched and not any(run.n_psms for run in accepted.values()):
        read.searched.check(engine, accepted, 0)
    if limits.recalibrate:
        identified = calibrated_by_alignment(runs, identified)
    write_calibration(engine, identified)

    def group(beside: Engine) -> ProteinGroups:
        names = protein_names(beside, fasta, experiment.results)
        groups = infer_proteins(beside, rates, accepted, fasta, names, decoys, settings.proteins)
        # By now the ions are being extracted, which leaves Python free.
        import_in_background("mzloom.ions.cohort", "numpy.ma", *experiment.later_modules)
        return replace(groups, sites=site_evidence(beside, identified, chances, accepted, labels))

    ions, channels, reporters = {}, None, None
    with engine.beside(group) as grouping:
        if tag:
            from mzloom.labels.isobaric import quantify_plexes, quantify_runs
            from mzloom.labels.reporters import measure_reporters

            reporters = measure_reporters(engine, files, tag, experiment.labelled, settings.read)
            sheet = experiment.impurities
            tagged = quantify_runs(
                engine, signals, identified, accepted, reporters, sheet, settings
            )
        else:
            fractions = by_fraction(runs, signals, identified, accepted, knots, labels)
            ions = _ions(engine, fractions, rates, settings, experiment.is_targeted)
            if listed:
                lists.warn_of_list(listed, ions, settings, engine.warn)
    from mzloom.ions.cohort import quantify_cohort, with_ion_counts

    groups, design = grouping.result(), experiment.labelled
    if read.searched:
        read.searched.check(engine, accepted, len(groups.accepted))
    if reporters:
        searched = read.searched.runs if read.searched else {}
        shares = {name: run.labelling_efficiency for name, run in searched.items()}
        runs, channels = quantify_plexes(
            engine, runs, design, tagged, shares, reporters, groups, fasta, settings
        )
    elif labels:
        from mzloom.labels.ms1 import quantify_ms1_labels

        runs, channels = quantify_ms1_labels(
            engine, runs, design, ions, labels, groups, fasta, settings
        )
    else:
        runs = quantify_cohort(engine, runs, ions, groups, fasta, settings)
    runs = with_ion_counts(runs, identified, accepted, ions)

    details: dict[str, Any] = {}
    if read.searched:
        from mzloom.search.sage import ENGINE

        details["search_engine"] = ENGINE
    if fasta is not None:
        details["fasta_entries"] = len(fasta)
    if experiment.features:
        from mzloom.identify.annotations import annotate_runs
        from mzloom.match.cohort import match_cohort, write_matched

        runs, detected = detect_runs(engine, runs, signals, settings)
        annotated = annotate_runs(engine, detected, identified, accepted, settings)
        matched = match_cohort(engine, runs, detected, knots, annotated, settings)
        details |= write_matched(engine, matched, detected)
    if reporters:
        details["kit"] = reporters.kit.name
    return Finished(runs, signals, settings, details, labels, channels)


def _read(engine: Engine, experiment: Experiment, settings: Settings) -> _Read:
    runs, files = experiment.runs, experiment.spectra
    if experiment.search and experiment.proteins is not None:
        from mzloom.search.rescoring import rescore_runs
        from mzloom.search.stages import search_runs

        runs, signals, searched = search_runs(
            engine, runs, files, experiment.proteins, settings, experiment.index_room
        )
        engine.observer.step("Identifying peptides")
        elution = settings.quantify.elution
        searches = rescore_runs(engine, runs, files, searched.runs, signals, elution)
        return _Read(runs, signals, searches, searched)

    def read_results(beside: Engine) -> Searches:
        results, has_list = experiment.results, bool(experiment.lists)
        return read_searches(beside, results, experiment.given_for, [*files], has_list)

    # From the start, so that a fault in them shows at once.
    with engine.beside(read_results, goes_first=True) as reading:
        runs, signals = read_runs(
            engine, runs, files, settings, lambda: reading.result().has_sites()
        )
    engine.observer.step("Identifying peptides")
    return _Read(runs, signals, reading.result(), None)


def _listed_peaks(
    engine: Engine, runs: Mapping[str, RunSignal], listed: StoredTable | None, settings: Settings
) -> Mapping[str, StoredTable | None]:
    if not listed:
        return dict.fromkeys(runs)
    target, fitting = settings.target, (settings.quantify.elution, settings.identify.recalibrate)
    rules = target.window, target.max_charge, target.list_fdr
    return engine.map(find_listed, each(runs), listed, *rules, *fitting)


def _ions(
    engine: Engine,
    fractions: list[Fraction],
    rates: ErrorRates,
    settings: Settings,
    is_targeted: bool,
) -> dict[str, RunIons]:
    if is_targeted and settings.target.method == "hits":
        from mzloom.ions.by_hits import quantify_by_hits

        return quantify_by_hits(engine, fractions, settings.target)
    matched = [match_between_runs(engine, part, rates, settings.quantify) for part in fractions]
    if is_targeted or fractions[0].labels:
        from mzloom.ions.with_companions import with_companions

        return with_companions(engine, fractions, matched, settings)
    return {run: ions for fraction in matched for run, ions in fraction.ions.items()}
