"""The commands around a cohort: run, target, demo, report, info and config."""

import json as jsonlib
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from mzloom.cli.app import Assignments, Files, Out, app, limit_threads, settings_from, warn
from mzloom.compat.status import DONE, INCOMPLETE


@app.command
def run(
    *spectra: Path,
    out: Out,
    ids: Files = None,
    design: Path | None = None,
    fasta: Path | None = None,
    search: bool = False,
    features: bool = False,
    library: Files = None,
    quantities: Path | None = None,
    config: Path | None = None,
    assignments: Assignments = None,
    threads: int | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    no_report: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> int:
    """Quantify proteins in LC-MS runs with --search or --ids, or else peaks and features.

    Parameters
    ----------
    spectra
        mzML, mzXML or Thermo .raw files, or folders of them. Not needed if --design lists them.
    out
        The result folder. Steps that were already finished there are reused.
    ids
        Search results, or folders of them, for quantifying peptides and proteins.
        They may be mzIdentML, pepXML, idXML, or the tables or output folder of a common engine.
        Identifications are transferred to other runs by match between runs (MBR).
    fasta
        The protein database: the one to search, or the one that gave the search results.
    search
        Identify the peptides by searching the spectra against --fasta, in place of --ids.
    features
        With --search or --ids, find and match all peaks and features too.
    library
        For small molecules: lists of compounds, or MSP or MGF spectral libraries, to annotate with.
    quantities
        Another tool's table of ion or peptide quantities, in place of the spectra.
        It may be from DIA-NN, Spectronaut, alphaDIA, FragPipe, MaxQuant, Sage or Skyline,
        MSstats input, or a table with the columns run, peptide, charge, proteins and intensity.
    design
        The experimental design: a table with the columns file, sample and group.
        An OpenMS design or an SDRF file is accepted too.
    config
        A TOML file of settings; `mzloom config` prints one.
    assignments
        Change one setting, written as section.key=value. This option may be repeated.
    threads
        Threads to use; all cores by default.
    memory
        The memory budget, such as 8GB. The default is 60% of the free memory.
    scheduler
        The address of a Dask scheduler, to run on a cluster.
        Its workers must be able to read and write the same folders as this computer.
    no_report
        Do not write report.html.
    overwrite
        Replace this folder's result even if that loses runs, the design or comparisons.
    verbose
        Show every stage, every run and the size of every table.
    """
    inputs = spectra, ids or (), design, fasta, search, library or (), quantities, features
    machine = threads, memory, scheduler, not no_report
    return _cohort("run", inputs, out, config, assignments, machine, overwrite, verbose)


@app.command
def target(
    *spectra: Path,
    out: Out,
    ids: Files = None,
    design: Path | None = None,
    fasta: Path | None = None,
    search: bool = False,
    features: bool = False,
    library: Files = None,
    config: Path | None = None,
    assignments: Assignments = None,
    threads: int | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    no_report: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> int:
    """Quantify identified or listed peptides, with SILAC ratios, or listed compounds.

    Parameters
    ----------
    spectra
        mzML, mzXML or Thermo .raw files, or folders of them. Not needed if --design lists them.
    out
        The result folder. Steps that were already finished there are reused.
    ids
        Search results in any format that `run` takes, or lists of peptides.
    fasta
        The protein database.
        It gives the sequence coverage, and the proteins of peptides that are listed without any.
    search
        Identify the peptides by searching the spectra against --fasta, in place of --ids.
    features
        With --search or --ids, find and match all peaks and features too.
    library
        For small molecules: a list of the compounds to measure, which may mark internal standards.
        A column named concentration in the design then gives calibration curves.
    design
        The experimental design: a table with the columns file, sample and group.
        An OpenMS design or an SDRF file is accepted too.
    config
        A TOML file of settings; see the section target.
    assignments
        Change one setting, such as target.lysine=8. This option may be repeated.
    threads
        Threads to use; all cores by default.
    memory
        The memory budget, such as 8GB. The default is 60% of the free memory.
    scheduler
        The address of a Dask scheduler, to run on a cluster.
        Its workers must be able to read and write the same folders as this computer.
    no_report
        Do not write report.html.
    overwrite
        Replace this folder's result even if that loses runs, the design or comparisons.
    verbose
        Show every stage, every run and the size of every table.
    """
    inputs = spectra, ids or (), design, fasta, search, library or (), None, features
    machine = threads, memory, scheduler, not no_report
    return _cohort("target", inputs, out, config, assignments, machine, overwrite, verbose)


def _cohort(
    command: Literal["run", "target"],
    inputs: tuple[
        Sequence[Path],
        Sequence[Path],
        Path | None,
        Path | None,
        bool,
        Sequence[Path],
        Path | None,
        bool,
    ],
    out: Path,
    config: Path | None,
    assignments: Assignments,
    machine: tuple[int | None, str | None, str | None, bool],
    overwrite: bool,
    verbose: bool,
) -> int:
    started, settings = time.perf_counter(), settings_from(config, assignments)
    limit_threads(machine[0])
    # First, since it takes twice as long from deep within other imports, where Python's frame stack
    # crosses the edge of a block with each call.
    import numpy  # noqa: F401

    from mzloom.engine.progress import progress_bars
    from mzloom.settings.parse import named_settings
    from mzloom.workflows.cohort import Inputs, Machine, run_observed

    given = Inputs(*inputs, command, named_settings(config, assignments or ()))
    work: Callable[..., Any] = run_observed
    if given.quantities is not None:
        from mzloom.workflows.quantities import run_quantities

        work = run_quantities
    with progress_bars(verbose) as observer:
        result = work(given, out, settings, Machine(*machine), observer, overwrite)
    from mzloom.cli.summary import print_summary

    complete = print_summary(result, time.perf_counter() - started, verbose)
    return DONE if complete else INCOMPLETE


@app.command
def demo(*, out: Out | None = None, metabolomics: bool = False) -> int:
    """Simulate a small cohort and run the pipeline on it.

    Parameters
    ----------
    out
        The result folder, mzloom-demo by default. The simulated files go in it too.
    metabolomics
        Simulate small molecules with blanks and QC runs, by default in mzloom-metabolites.
    """
    from mzloom.demo import write_demo, write_metabolomics_demo
    from mzloom.search.sage import is_installed

    out = out or Path("mzloom-metabolites" if metabolomics else "mzloom-demo")
    folder = (write_metabolomics_demo if metabolomics else write_demo)(out / "simulated")
    print(f"Simulated a cohort in {folder}", file=sys.stderr)
    if metabolomics:
        library = [folder / "compounds.tsv", folder / "spectra.msp"]
        return run(folder, out=out, design=folder / "design.tsv", library=library)
    design, fasta = folder / "design.tsv", folder / "proteins.fasta"
    if is_installed():
        return run(folder, out=out, search=True, design=design, fasta=fasta, features=True)
    print(
        "Using simulated search results, since the search engine Sage is not installed.",
        file=sys.stderr,
    )
    return run(folder, out=out, ids=[folder], design=design, fasta=fasta, features=True)


@app.command
def report(
    out: Path,
    /,
    *,
    figures: Path | None = None,
    format: Literal["png", "svg", "pdf"] = "png",
    per_run: bool = False,
    overwrite: bool = False,
    config: Path | None = None,
    assignments: Assignments = None,
) -> int:
    """Draw a result's report again, or save its figures.

    Parameters
    ----------
    out
        The result folder.
    figures
        Save each figure as a file in this folder.
    format
        The figures' format; png by default.
    per_run
        With --figures, save separate figures for each run.
    overwrite
        With --figures, replace files that are no unedited figures of this result.
    config
        A TOML file of settings. Only its section [report] is used.
    assignments
        Change one setting, written as report.key=value. This option may be repeated.
    """
    from mzloom.engine.executor import Observer
    from mzloom.report.save import save_figures
    from mzloom.result import Result
    from mzloom.workflows.reporting import report_again

    result = Result(out)
    style = settings_from(config or {"report": result.manifest["settings"]["report"]}, assignments)
    if figures is None:
        print(report_again(out, style.report, Observer(warn)))
    else:
        paths = save_figures(
            result, figures, format, per_run=per_run, settings=style, overwrite=overwrite
        )
        print(*paths, sep="\n")
    return DONE


@app.command
def info(file: Path, /, *, json: bool = False) -> int:
    """Say what is in a spectra, identification, design or FASTA file.

    Parameters
    ----------
    file
        The file to read.
    json
        Print JSON.
    """
    from mzloom.cli.info import as_text, describe

    facts = describe(file)
    print(jsonlib.dumps(facts, indent=1) if json else as_text(facts))
    return DONE


@app.command
def config() -> int:
    """Print every setting, with its default and meaning, as TOML."""
    from mzloom.settings import as_toml

    print(as_toml(), end="")
    return DONE
