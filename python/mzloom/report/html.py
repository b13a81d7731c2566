"""The report of a cohort."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl

from mzloom.differential.levels import LEVELS
from mzloom.report.data import Cohort, cohort_of, run_cells
from mzloom.report.explorer import explorer
from mzloom.report.figures import RESULTS, make_canvas, sections_of
from mzloom.report.layout import Page, TextTable
from mzloom.report.methods import methods_paragraph
from mzloom.report.verdict import judge
from mzloom.result import Result, regulated_modifications
from mzloom.settings.sections import Report

LISTED_FINDINGS = 12
"""Suspect runs listed in the open; the rest are folded, so that the figures stay in view."""
DRAWING_THREADS = 2
"""More would only wait for each other, since most of the work is in Python."""
_RUN_COLUMNS = {
    "run": ("Run", "{}"),
    "sample": ("Sample", "{}"),
    "group": ("Group", "{}"),
    "role": ("Role", "{}"),
    "status": ("Status", "{}"),
    "analyzer": ("Analyzer", "{}"),
    "profile": ("MS1", "{}"),
    "resolution": ("Resolution", "{:,.0f}"),
    "fwhm_rt": ("Peak width (s)", "{:.1f}"),
    "mz_error_ppm": ("Mass error (ppm)", "{:.1f}"),
    "n_features": ("Features", "{:,}"),
    "n_psms": ("PSMs", "{:,}"),
    "n_ions": ("Ions", "{:,}"),
    "normalization": ("Normalisation factor", "{:.3g}"),
    "normalized_by": ("Normalised by", "{}"),
}


def render(result: Result, style: Report) -> str:
    """The page from inside its head on."""
    cohort = cohort_of(result)
    verdict = judge(cohort)
    suspects = verdict.of_runs
    canvas = make_canvas(cohort, suspects, style)
    page = Page(result, style)
    # While one maker waits for its tables, another builds its charts.
    with ThreadPoolExecutor(min(pl.thread_pool_size(), DRAWING_THREADS)) as pool:
        figures = {
            title: [pool.submit(list, make(cohort, canvas)) for make in makers]
            for title, makers in sections_of(cohort).items()
        }
        explorer_note, rows = explorer(cohort)
        sections = {
            title: page.drawn(figure for part in parts for figure in part.result())
            for title, parts in figures.items()
        }
    notes = ["In the charts, a red ring marks each run that is listed above."] if suspects else []
    if cohort.has_spectra and len(canvas.drawn) < len(cohort.runs):
        dark = ", with the listed ones in black" if suspects else ""
        notes.append(
            f"The curves, mass errors and match-between-runs scores show {len(canvas.drawn)} "
            f"of the {len(cohort.runs):,} runs{dark}."
        )
    manifest, findings = result.manifest, list(suspects.items())
    return page.render(
        "cohort.html",
        _runs_table(cohort.all_runs.with_columns(pl.when(not cohort.channels).then("group"))),
        rows,
        verdict=verdict,
        listed=findings[:LISTED_FINDINGS],
        unlisted=findings[LISTED_FINDINGS:],
        warnings=[text for text in manifest["warnings"] if not text.startswith("Run ")],
        counts=_counts(cohort),
        results_title=RESULTS,
        results=sections.pop(RESULTS),
        comparison_warnings=manifest.get("comparisons", {}).get("warnings", []),
        explorer_note=explorer_note,
        checks=sections,
        notes=notes,
        methods=methods_paragraph(cohort),
    )


def _counts(cohort: Cohort) -> dict[str, int]:
    runs, rows = cohort.runs, cohort.result.manifest["rows"]
    counts = {
        "runs": len(cohort.all_runs),
        "samples": cohort.samples.runs["sample"].n_unique(),
    }
    if cohort.has_features:
        counts["features per run"] = round(runs.select(pl.median("n_features")).item())
        counts["matched features"] = rows["feature_clusters.parquet"]
    if "compounds" in cohort.result.tables:
        main = cohort.result["compounds"].filter("is_main").collect()
        counts |= {"compounds": len(main)} | (
            {"annotated": named} if (named := main["name"].count()) else {}
        )
    if cohort.identified:
        if cohort.has_spectra:
            counts["PSMs"] = int(runs["n_psms"].sum())
        else:
            counts["ions per run"] = round(runs.select(pl.median("n_ions")).item())
        for level in (LEVELS["peptides"], LEVELS["proteins"]):
            counts[level.noun] = cohort.rows(level).count
        for name, count in regulated_modifications(cohort.result.path)[
            "modification", "n_sites"
        ].rows():
            counts[f"{name} sites"] = count
    return counts


def _runs_table(runs: pl.DataFrame) -> TextTable:
    shown = {name: column for name, column in _RUN_COLUMNS.items() if runs[name].count()}
    return TextTable([title for title, _ in shown.values()], list(run_cells(runs, shown)))
