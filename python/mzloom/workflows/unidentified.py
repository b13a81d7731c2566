"""From spectra alone to matched peaks and features, and for small molecules to compounds."""

from collections import Counter
from dataclasses import replace
from typing import Any

from mzloom.align.cohort import align_detected
from mzloom.compounds.stages import Sources, find_compounds, has_small_molecules, read_libraries
from mzloom.compounds.standards import listed_compounds, with_concentrations
from mzloom.detect.blanks import flag_blanks
from mzloom.detect.stages import detect_runs, read_runs
from mzloom.engine.engine import Engine
from mzloom.engine.executor import import_in_background
from mzloom.labels.recognise import isobaric_tag
from mzloom.labels.reporters import measure_reporters
from mzloom.match.cohort import match_cohort, write_matched
from mzloom.normalize.clusters import correct_cohort
from mzloom.normalize.sequence import check_sequence
from mzloom.settings import Settings
from mzloom.workflows.experiment import Experiment, Finished


def unidentified_stages(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    # First, so that a fault in them shows at once.
    runs, files, inform = experiment.runs, experiment.spectra, engine.observer.inform
    libraries, listed = read_libraries(engine, experiment.libraries), None
    if experiment.is_targeted:
        listed = listed_compounds(libraries, engine.warn)
        runs, listed = with_concentrations(runs, listed, experiment.design, inform)
        if settings.quantify.normalize == "auto":  # Scaled samples would not fit the standards.
            settings = replace(settings, quantify=replace(settings.quantify, normalize="none"))
    check_sequence(runs)
    is_open = settings.features.molecules == "auto"
    if libraries and is_open:
        settings = replace(
            settings, features=replace(settings.features, molecules="small_molecules")
        )
    import_in_background(*experiment.later_modules)
    runs, signals = read_runs(engine, runs, files, settings)
    if tag := isobaric_tag(signals, Counter(), experiment.labelled, settings):
        read = {name: files[name] for name in signals}
        measure_reporters(engine, read, tag, experiment.labelled, settings.read)
    if tag or experiment.labelled is not None:
        engine.warn(
            "Each run holds several samples, and its peaks and features are their sum. To quantify "
            "the samples, add --search or --ids."
        )
    runs, detected = detect_runs(engine, runs, signals, settings)
    engine.observer.step("Aligning the runs")
    # A run with reporter ions needs no MS1 peaks.
    runs = runs if tag else flag_blanks(runs)
    runs, knots = align_detected(engine, runs, detected, settings.align)
    engine.observer.step("Quantifying")
    matched = match_cohort(engine, runs, detected, knots, {}, settings)
    runs, matched = correct_cohort(engine, runs, matched, settings)
    details: dict[str, Any] = {}
    if (
        libraries
        or "small_molecules" in runs["molecules"]
        or (is_open and has_small_molecules(matched))
    ):
        engine.observer.step("Finding compounds")
        sources = Sources(files, detected, knots, libraries, listed)
        matched, details = find_compounds(engine, runs, matched, sources, settings.compounds)
    return Finished(runs, detected, settings, details | write_matched(engine, matched, detected))
