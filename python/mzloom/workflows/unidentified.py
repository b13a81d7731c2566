"""From spectra alone to matched peaks and features, and for small molecules to compounds."""

from dataclasses import replace

from mzloom.align.cohort import align_detected
from mzloom.compounds.stages import find_compounds, read_libraries
from mzloom.detect.blanks import flag_blanks
from mzloom.detect.stages import detect_runs, read_runs
from mzloom.engine.engine import Engine
from mzloom.match.cohort import match_cohort, write_matched
from mzloom.normalize.clusters import correct_cohort
from mzloom.normalize.sequence import check_sequence
from mzloom.settings import Settings
from mzloom.workflows.experiment import Experiment, Finished


def unidentified_stages(engine: Engine, experiment: Experiment, settings: Settings) -> Finished:
    # First, so that a fault in them shows at once.
    check_sequence(experiment.runs)
    libraries = read_libraries(engine, experiment.libraries)
    if libraries and settings.features.molecules == "auto":
        settings = replace(
            settings, features=replace(settings.features, molecules="small_molecules")
        )
    files = experiment.spectra
    runs, signals = read_runs(engine, experiment.runs, files, settings)
    runs, detected = detect_runs(engine, runs, signals, settings)
    engine.observer.step("Aligning the runs")
    runs, knots = align_detected(engine, flag_blanks(runs), detected, settings.align)
    engine.observer.step("Quantifying")
    matched = match_cohort(engine, runs, detected, knots, {}, settings)
    runs, matched = correct_cohort(engine, runs, matched, settings)
    if libraries or "small_molecules" in runs["molecules"]:
        engine.observer.step("Finding compounds")
        matched = find_compounds(
            engine, runs, files, detected, knots, matched, libraries, settings.compounds
        )
    return Finished(runs, detected, settings, write_matched(engine, matched, detected))
