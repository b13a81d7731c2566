"""The report's figures by section."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from mzloom.report import calibration_figures as calibration
from mzloom.report import label_figures as labels
from mzloom.report import peptide_figures as peptides
from mzloom.report import qc_figures as qc
from mzloom.report import quantity_figures as quantity
from mzloom.report import results
from mzloom.report import sample_figures as samples
from mzloom.report import signal_figures as signal
from mzloom.report import site_figures as sites
from mzloom.report import target_figures as target
from mzloom.report.canvas import Canvas
from mzloom.report.data import Cohort
from mzloom.report.names import with_labels
from mzloom.report.shift_figures import ShiftFigures
from mzloom.report.vega import Figure
from mzloom.report.verdict import about_channels, findings
from mzloom.result import Result, is_isobaric
from mzloom.settings.sections import Report

MAX_CURVES = 30
"""Runs drawn in one chart; more would hide each other and make the page large."""
MAX_SUSPECT_CURVES = 6
"""Suspect runs among them: few, so that most curves still show what is typical."""
Maker = Callable[[Cohort, Canvas], Iterator[Figure]]
RESULTS = "Results"
SECTIONS: dict[str, list[Maker]] = {
    RESULTS: [results.per_sample, results.volcanoes, samples.heatmap, results.gene_sets],
    "Calibration curves": [calibration.curves],
    "Labels": [labels.loads, labels.labelling, labels.purity, target.ratios],
    "Modification sites": [sites.probabilities, sites.specificity],
    "QC runs and blanks": [qc.qc_variation, qc.blanks, qc.drift],
    "Quantities": [
        samples.components,
        samples.correlations,
        quantity.variation,
        quantity.intensities,
        quantity.missing,
    ],
    "Identifications": [
        quantity.evidence,
        peptides.identification_rate,
        target.found,
        quantity.transfer_scores,
        quantity.mass_errors,
        target.coverage,
    ],
    "Sample preparation": [
        peptides.missed_cleavages,
        peptides.charges,
        peptides.contaminants,
        peptides.fractions,
    ],
    "Chromatography and alignment": [signal.chromatograms, signal.time_shifts, signal.similarity],
    "Peak widths": [signal.widths],
    "Trends": [signal.trends],
}
PER_RUN: list[Maker] = [
    signal.chromatograms,
    signal.time_shifts,
    signal.widths,
    quantity.mass_errors,
    quantity.transfer_scores,
]
_OF_SPECTRA = {*PER_RUN, signal.similarity, signal.trends}
_OF_MS1_PEAKS = {
    *(signal.time_shifts, signal.similarity, signal.widths),
    *(quantity.evidence, quantity.transfer_scores, quantity.mass_errors),
}
"""Runs with reporter ions have none of these."""
_OF_SAMPLES = {results.per_sample, samples.heatmap, *SECTIONS["Quantities"]}


def sections_of(cohort: Cohort) -> dict[str, list[Maker]]:
    """`SECTIONS`, without the figures of what the result lacks."""
    lacking = set() if cohort.has_spectra else _OF_SPECTRA
    lacking = lacking | (_OF_MS1_PEAKS if is_isobaric(cohort.result) else set())
    return {
        title: [
            partial(_of_channels, make) if cohort.channels and make in _OF_SAMPLES else make
            for make in makers
            if make not in lacking
        ]
        for title, makers in SECTIONS.items()
    }


def charted_figures(
    result: Result, style: Report, shows_unchanged: bool = False
) -> Iterator[Figure]:
    """Those of the result's report that are no sentences."""
    if "shifts" in result.tables:
        yield from ShiftFigures(result, style).all()
        return
    cohort = Cohort(result)
    canvas = replace(make_canvas(cohort, findings(cohort), style), shows_unchanged=shows_unchanged)
    for make in (make for makers in sections_of(cohort).values() for make in makers):
        yield from (figure for figure in make(cohort, canvas) if figure.chart)


def _of_channels(make: Maker, cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    channels = cohort.samples
    canvas = make_canvas(channels, findings(channels), canvas.style)
    for figure in make(channels, replace(canvas, order_title="Channel, in the design's order")):
        yield replace(figure, caption=about_channels(figure.caption))


def make_canvas(cohort: Cohort, suspects: Collection[str], style: Report) -> Canvas:
    runs = cohort.runs.select("run", "group", "order", suspect=pl.col("run").is_in(list(suspects)))
    drawn = cohort.sample(
        MAX_CURVES, runs.filter("suspect")["run"].head(MAX_SUSPECT_CURVES).to_list()
    )
    return Canvas(
        style,
        with_labels(runs, "run"),
        drawn,
        "Run, in acquisition order" if cohort.dated else "Run, by name",
    )
