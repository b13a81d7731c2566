"""What a finished run prints."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from mzloom.cli.compounds import cluster_findings, compound_findings
from mzloom.differential.levels import LEVELS
from mzloom.errors import counted, listing
from mzloom.export import spreadsheet
from mzloom.io.paths import file_name
from mzloom.report import file as report_file
from mzloom.report.answers import allowances, called, counts_by_contrast, set_sentence, significance
from mzloom.report.data import Cohort, cohort_of, run_cells
from mzloom.report.names import first_name
from mzloom.report.site_figures import site_sentences
from mzloom.report.verdict import judge
from mzloom.result import Result, in_design_order

MAX_RUNS = 24
"""Lines in each list of runs, so that it fits a terminal; the tables have the rest."""
NAMED_ROWS, LISTED_GROUPS = 5, 8
"""As many names as fit on a line."""
LISTED_SHIFTS = 20
"""The shifts with the most PSMs that are printed; the report lists all."""
PIPE_WIDTH = 200
"""Characters a line when the output is not a terminal, so that a log's table does not wrap."""
_COLUMNS = {
    "run": ("run", "{}"),
    "role": ("role", "{}"),
    "status": ("status", "{}"),
    "analyzer": ("analyzer", "{}"),
    "profile": ("MS1", "{}"),
    "resolution": ("resolution", "{:,.0f}"),
    "fwhm_rt": ("FWHM", "{:.1f} s"),
    "n_peaks": ("peaks", "{:,}"),
    "n_features": ("features", "{:,}"),
    "n_psms": ("PSMs", "{:,}"),
    "n_ions": ("ions", "{:,}"),
    "n_identified": ("ions by MS/MS", "{:,}"),
    "n_transferred": ("by MBR", "{:,}"),
}


def print_summary(result: Result, seconds: float, verbose: bool) -> bool:
    """Print the verdict, what was found and where to look. False if a run could not be read."""
    cohort = cohort_of(result)
    if verbose:
        _print_details(cohort)
    _print_verdict(cohort)
    print()
    for line in _findings(cohort):
        print(line)
    print_comparisons(result)
    failed = cohort.all_runs.filter(status="failed")["run"]
    without = f" without {listing(failed, len(failed))}" if len(failed) else ""
    print(f"\nDone{without} in {seconds:.1f} s: {result.path}")
    for title, name in (
        ("Report", report_file.NAME),
        *(("Spreadsheet", it) for it in spreadsheet.NAMES),
    ):
        if (result.path / name).exists():
            print(f"{title}: {result.path / name}")
    if cohort.has_spectra:
        print(f"Chromatograms: mzloom view {_quoted(result.path)}")
    return failed.is_empty()


def _quoted(path: Path) -> str:
    return f'"{path}"' if os.name == "nt" else shlex.quote(str(path))


def _findings(cohort: Cohort) -> Iterator[str]:
    runs, result = cohort.samples.runs, cohort.result
    samples_of = (
        runs.sort("design_row").group_by("group").agg(pl.col("sample").unique(maintain_order=True))
    )
    members, is_small = dict(samples_of.iter_rows()), runs["sample"].n_unique() <= LISTED_GROUPS
    groups = [
        f"{group} ({', '.join(members[group]) if is_small else len(members[group])})"
        for group in in_design_order(runs, "group")
    ]
    grouped = f" in {len(groups):,} groups: {listing(groups, LISTED_GROUPS)}" * (len(groups) > 1)
    samples = counted(runs["sample"].n_unique(), "sample")
    yield f"{counted(len(cohort.runs), 'run')} of {samples}{grouped}."
    if "reporters" in result.tables and not cohort.identified:
        ions = counted(result.manifest["rows"]["reporters.parquet"], "reporter ion")
        yield f"The table reporters has {ions}."
    if cohort.has_features:
        yield from cluster_findings(result)
    if not cohort.identified:
        yield from compound_findings(result)
        return
    proteins = cohort.rows(LEVELS["proteins"]).table
    peptides = cohort.rows(LEVELS["peptides"]).count
    psms = (
        f", from {counted(int(cohort.runs['n_psms'].sum()), 'PSM')}" if cohort.has_spectra else ""
    )
    contaminants = (
        f" ({counted(count, 'contaminant')})"
        if (count := int(proteins["contaminant"].sum()))
        else ""
    )
    yield (
        f"{counted(len(proteins), 'protein group')}{contaminants} and "
        f"{counted(peptides, 'peptide')} are quantified{psms}."
    )
    if len(proteins):
        strongest = (
            proteins.sort(-pl.col("mean"), "name")
            .head(NAMED_ROWS)
            .select(first_name(pl.col("name")))
            .to_series()
        )
        yield f"Most intense: {', '.join(strongest)}."
    yield from site_sentences(result)


def print_comparisons(result: Result) -> None:
    if "comparisons" not in result.tables:
        return
    fdr = significance(result)
    rows = cohort_of(result).rows(LEVELS[result.manifest["comparisons"]["level"]])
    sets = result["gene_sets"].collect() if "gene_sets" in result.tables else None
    for count in counts_by_contrast(result["comparisons"], fdr).rows(named=True):
        contrast = count["contrast"]
        sentences = [f"{contrast}: {called(result, count)}"]
        found = result["comparisons"].filter(pl.col("q_value") <= fdr, contrast=contrast).collect()
        names = found.join(rows.table, on=rows.level.key, maintain_order="left")
        names = names.select(first_name(pl.col("name")).unique(maintain_order=True))
        if len(names):
            sentences.append(f"Clearest: {', '.join(names.to_series().head(NAMED_ROWS))}.")
        print(" ".join([*sentences, *allowances(result, contrast)]))
        if sets is not None and len(own := sets.filter(contrast=contrast)):
            print(f"  {set_sentence(result, own)}")


def _print_details(cohort: Cohort) -> None:
    result, runs = cohort.result, cohort.all_runs
    if not cohort.has_spectra:
        # Nothing shows that an ion which is no known transfer was identified by MS/MS.
        runs = runs.with_columns(
            pl.when(pl.col("n_transferred").is_not_null()).then("n_identified")
        )
    _print_runs(runs)
    if len(runs) > MAX_RUNS:
        print(f"... and {len(runs) - MAX_RUNS:,} more in runs.parquet")
    if cohort.has_spectra:
        references = listing(runs["reference"].drop_nulls().unique(maintain_order=True))
        reference_mz = result.manifest["settings"]["instrument"]["reference_mz"]
        print(f"Resolution is at m/z {reference_mz:g}. Reference run: {references}.")
    if runs["n_transferred"].count():
        print("MBR is match between runs: the transfer of an identification from another run.")
    if "pairings" in result.tables:
        _print_results(result)
    print()
    for name, rows in result.manifest["rows"].items():
        print(f"{rows:>12,}  {name}")


def _print_verdict(cohort: Cohort) -> None:
    verdict = judge(cohort)
    of_runs = [f"{run}: {' '.join(reasons)}" for run, reasons in verdict.of_runs.items()]
    print(f"\n{verdict.headline}")
    for line in [*verdict.of_cohort, *of_runs[:MAX_RUNS]]:
        print(f"- {line}")
    if len(of_runs) > MAX_RUNS:
        print(f"... and {len(of_runs) - MAX_RUNS:,} more in the report")


def _print_results(result: Result) -> None:
    pairings = (
        result["pairings"]
        .filter(pl.col("run").is_not_null(), "searches" not in result.tables)
        .collect()
    )
    print()
    for file, _, run, by in pairings.head(MAX_RUNS).iter_rows():
        print(f"{file_name(file)} is paired with {run} ({by})")
    if len(pairings) > MAX_RUNS:
        print(f"... and {len(pairings) - MAX_RUNS:,} more in pairings.parquet")
    dropped = result["dropped_psms"].group_by("reason").agg(pl.sum("psms")).sort("reason")
    for reason, count in dropped.collect().iter_rows():
        print(f"{count:,} PSMs were not used, each because {reason}")


def _print_runs(runs: pl.DataFrame) -> None:
    """Runs that need attention come first."""
    from rich import box  # Most summaries have no table, and need not wait for it.
    from rich.console import Console
    from rich.table import Column, Table

    shown_columns = {name: column for name, column in _COLUMNS.items() if runs[name].count()}
    headers = (
        Column(title, justify="left" if form == "{}" else "right", overflow="fold")
        for title, form in shown_columns.values()
    )
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    shown = runs.sort(pl.col("status") == "ok", "run").head(MAX_RUNS)
    for cells in run_cells(shown, shown_columns):
        table.add_row(*cells)
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    console.print(table)


def print_shifts(result: Result) -> None:
    from rich.console import Console
    from rich.table import Table

    shifts = result["shifts"].collect().sort("psms", descending=True, maintain_order=True)
    table = Table(box=None, pad_edge=False)
    for title in ("Shift", "PSMs", "Peptides", "Localised"):
        table.add_column(title, justify="right")
    table.add_column("Sites")
    table.add_column("Explanation")
    for shift in shifts.head(LISTED_SHIFTS).iter_rows(named=True):
        counts = (
            "" if shift[name] is None else f"{shift[name]:,}"
            for name in ("psms", "peptides", "localized")
        )
        table.add_row(f"{shift['shift']:+.4f}", *counts, ", ".join(shift["sites"]), shift["name"])
    if len(shifts):
        Console(markup=False, highlight=False, emoji=False, soft_wrap=True).print(table)
    if len(shifts) > LISTED_SHIFTS:
        print(f"and {len(shifts) - LISTED_SHIFTS:,} more shifts.")
    from mzloom.shifts.recommend import advice

    for kind, text in advice(result["recommendations"].collect()).items():
        print(f"{kind}: {text}")
    report = result.path / report_file.NAME
    print(f"Report: {report}" if report_file.exists(result.path) else f"Tables: {result.path}")
