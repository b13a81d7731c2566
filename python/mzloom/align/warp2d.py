"""Each run warped onto the reference of its fraction (Suits et al., Anal Chem 80:3095, 2008)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mzloom._frozen import frozen
from mzloom.align.reference import choose_reference
from mzloom.align.warp import Landmarks, Span, Warp, align_run, make_landmarks
from mzloom.detect.stages import DetectedRun
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.settings.alignment import Align


@frozen
class RunLandmarks:
    table: StoredTable
    span: Span
    anchors: StoredTable | None = None
    """Columns peptidoform and apex, if the run has identifications."""

    def load(self) -> Landmarks:
        return Landmarks(self.table.read(), self.span)


@frozen
class Fraction:
    """Runs that share a reference."""

    runs: list[str]
    sound: list[str]
    """Those that are worth comparing when the reference is chosen."""
    named: list[str]
    """Those of them that the user named as the reference."""


def choose_references(
    runner: Runner, fractions: Sequence[Fraction], runs: Mapping[str, RunLandmarks], settings: Align
) -> dict[str, str]:
    """Each run's. Anchors have no say in it."""
    candidates = [
        {run: replace(runs[run], anchors=None) for run in fraction.sound} for fraction in fractions
    ]
    named, settings = [fraction.named for fraction in fractions], _without_reference(settings)
    chosen = runner.map(_choose_reference, each(candidates), each(named), settings)
    return {run: chosen[at] for at, fraction in enumerate(fractions) for run in fraction.runs}


def warp_runs(
    runner: Runner, references: Mapping[str, str], runs: Mapping[str, RunLandmarks], settings: Align
) -> dict[str, Warp]:
    targets = {
        run: None if references[run] == run else runs[references[run]]
        for run in runs
        if run in references
    }
    moving = {run: runs[run] for run in targets}
    return runner.map(warp_run, each(moving), each(targets), _without_reference(settings))


def _without_reference(settings: Align) -> Align:
    """The chosen reference stands in for this setting, so that naming it redoes nothing."""
    return replace(settings, reference=())


@stage("Finding landmarks")
def find_landmarks(run: DetectedRun) -> RunLandmarks:
    return RunLandmarks(
        store_interim(make_landmarks(run.peaks.scan(), run.features.scan()), "table"), run.span
    )


@stage("Choosing a reference")
def _choose_reference(runs: dict[str, RunLandmarks], named: list[str], settings: Align) -> str:
    return choose_reference(list(runs), named, lambda run: runs[run].load(), settings)


@stage("Aligning")
def warp_run(run: RunLandmarks, reference: RunLandmarks | None, settings: Align) -> Warp:
    anchors = []
    if reference and run.anchors and reference.anchors:
        shared = run.anchors.read().join(reference.anchors.read(), on="peptidoform")
        anchors = shared.sort("peptidoform").drop("peptidoform").rows()
    return align_run(run.load(), reference.load() if reference else None, settings, anchors)
