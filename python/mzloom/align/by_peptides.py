"""The runs of each fraction aligned by their identified peptides alone."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.align.anchors import meets
from mzloom.align.consensus import RunAnchors, align_by_anchors, residuals
from mzloom.align.fit import Fitted, knots_of
from mzloom.align.warp import Warp
from mzloom.chemistry.labels import Labels
from mzloom.detect.stages import RunSignal
from mzloom.detect.status import fractions
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, warn
from mzloom.engine.stored import StoredTable
from mzloom.identify.placement import IdentifiedRun
from mzloom.io.trafo import Trafo
from mzloom.settings import Settings
from mzloom.settings.alignment import Anchors, RtModel

FEW_ANCHORS = 30
"""Shared peptides. Fewer cannot trace a curved drift, unless the reference has no more either."""
ANCHORS_PER_RUN = 2000
"""The most widely shared peptides of a run that are used, so that memory stays small."""


@frozen
class _Run:
    signal: RunSignal
    psms: StoredTable
    apexes: StoredTable


def align_by_peptides(
    runner: Runner,
    runs: pl.DataFrame,
    signals: Mapping[str, RunSignal],
    identified: Mapping[str, IdentifiedRun],
    settings: Settings,
    labels: Labels,
) -> tuple[dict[str, str], dict[str, Warp], list[str]]:
    """Each run's reference and warp, and the runs that share too few peptides. The reference sets
    the m/z scale even where the time axis is a consensus."""
    members = [
        {
            run: _Run(signals[run], identified[run].psms, identified[run].apexes)
            for run in fraction["run"]
        }
        for fraction in fractions(runs)
    ]
    named = [fraction.filter("reference")["run"].to_list() for fraction in fractions(runs)]
    model = replace(settings.rt_model, increasing=True)
    aligned = runner.map(
        _align_fraction, each(members), each(named), settings.anchors, model, labels
    )
    references = {run: reference for reference, warps, _ in aligned.values() for run in warps}
    warps = {run: warp for _, fraction, _ in aligned.values() for run, warp in fraction.items()}
    lacking = [run for *_, names in aligned.values() for run in names]
    return references, {run: warps[run] for run in signals}, lacking


@stage("Aligning")
def _align_fraction(
    runs: dict[str, _Run],
    named: list[str],
    settings: Anchors,
    model: RtModel,
    labels: Labels,
) -> tuple[str, dict[str, Warp], list[str]]:
    anchors, counts = _widely_shared(runs, settings, labels)
    reference = max(named or runs, key=counts.__getitem__)
    spans = {name: run.signal.span for name, run in runs.items()}
    fitted = align_by_anchors(anchors, spans, reference if named else None, settings, model)
    if not fitted[reference].aligned:
        fitted[reference] = Fitted(Trafo())
    left = residuals(anchors, fitted)
    least, warps = min(FEW_ANCHORS, len(anchors[reference]) / 2), {}
    lacking = [name for name in runs if name != reference and left[name].anchors < least]
    for name, fit in fitted.items():
        if fit.warning and fit.aligned and name not in lacking:
            warn(f"Run {name}: {fit.warning}")
        warps[name] = Warp(*knots_of(fit.trafo, spans[name]), fit.aligned)
    return reference, warps, lacking


def _anchors(run: _Run, settings: Anchors, labels: Labels) -> pl.DataFrame:
    psms = run.psms.read().filter("trusted")
    if settings.min_score is not None:
        psms = psms.filter(meets(settings.min_score))
    apexes = run.apexes.read().join(psms, on="peptidoform", how="semi")
    if settings.times == "feature":
        psms = apexes.select("peptidoform", rt=pl.col("apex").cast(pl.Float64))
    elif not settings.unassigned:
        psms = psms.join(apexes, on="peptidoform", how="semi")
    return psms.group_by(anchor=labels.light(pl.col("peptidoform"))).agg(pl.median("rt"))


def _widely_shared(
    runs: Mapping[str, _Run], settings: Anchors, labels: Labels
) -> tuple[RunAnchors, dict[str, int]]:
    """Each run's anchors, and how many it had before they were cut down."""
    occurrences = reduce_in_batches(
        (_anchors(run, settings, labels).select("anchor", runs=1) for run in runs.values()),
        lambda seen: seen.group_by("anchor").sum(),
    )
    anchors, counts = {}, {}
    for name, run in runs.items():
        ranked = _anchors(run, settings, labels).join(occurrences, on="anchor")
        ranked = ranked.sort("runs", pl.col("anchor").str.reverse(), descending=True)
        anchors[name], counts[name] = ranked.head(ANCHORS_PER_RUN).drop("runs"), len(ranked)
    return anchors, counts
