"""`mzloom shifts` and `mzloom open-search`."""

from pathlib import Path

from mzloom.cli.app import Assignments, Files, Out, app, limit_threads, settings_from
from mzloom.compat.status import DONE


@app.command
def shifts(
    *results: Path,
    out: Out,
    spectra: Files = None,
    config: Path | None = None,
    assignments: Assignments = None,
    threads: int | None = None,
    no_report: bool = False,
    overwrite: bool = False,
) -> int:
    """Find, explain and localise the mass shifts of an open search.

    Parameters
    ----------
    results
        pepXML, tables from FragPipe, MSFragger or Sage, or CSV; or folders of them.
    out
        The result folder.
        If you gave --spectra, pass this folder to `mzloom run --ids` to quantify what was found.
    spectra
        The MGF, mzML, mzXML or Thermo .raw files that were searched, or folders of them.
        With them, each mass shift is localised to a residue.
    config
        A TOML file of settings; see the sections shifts, localize, recommend and columns.
    assignments
        Change one setting, written as section.key=value. This option may be repeated.
    threads
        Threads to use; all cores by default.
    no_report
        Do not write report.html.
    overwrite
        Replace this folder's result even if that loses runs or their localised sites.
    """
    settings = settings_from(config, assignments)
    limit_threads(threads)
    from mzloom.cli.summary import print_shifts
    from mzloom.engine.progress import progress_bars
    from mzloom.workflows.shifts import shifts_observed

    with progress_bars() as observer:
        result = shifts_observed(
            results, out, spectra or (), settings, threads, not no_report, observer, overwrite
        )
    print_shifts(result)
    return DONE


@app.command
def open_search(
    *spectra: Path,
    out: Out,
    fasta: Path,
    engine: str | None = None,
    params: Path | None = None,
    skip: int = 0,
    config: Path | None = None,
    assignments: Assignments = None,
    threads: int | None = None,
    no_report: bool = False,
    overwrite: bool = False,
) -> int:
    """Run an open search, and repeat it with the fixed modifications found.

    Parameters
    ----------
    spectra
        MGF, mzML, mzXML or Thermo .raw files, or folders of them.
    out
        The result folder. Searches that were already finished there are reused.
    fasta
        The protein database. Decoys are added if it has none.
    engine
        sage, the Comet executable or the MSFragger .jar file.
        The default is Comet if it is on the PATH, and else Sage.
    params
        A Comet or MSFragger parameter file to use for the first search.
    skip
        The number of searches to skip. The results already in their step folders are used.
    config
        A TOML file of settings; see the section search, and those of `shifts`.
    assignments
        Change one setting, written as section.key=value. This option may be repeated.
    threads
        Threads to use; all cores by default.
    no_report
        Do not write the reports.
    overwrite
        Replace this folder's result even if that loses runs.
    """
    settings = settings_from(config, assignments)
    limit_threads(threads)
    from mzloom.cli.summary import print_shifts
    from mzloom.engine.progress import progress_bars
    from mzloom.workflows.open_search import Request, search_observed

    request = Request(
        spectra, fasta, engine, params, skip, threads, not no_report, overwrite=overwrite
    )
    with progress_bars() as observer:
        result = search_observed(request, out, settings, observer)
    print_shifts(result)
    return DONE
