"""`mzloom compare`: test a finished result for differences between its groups."""

from dataclasses import asdict, replace

import polars as pl

from mzloom.differential.table import compare_groups
from mzloom.engine.executor import Observer
from mzloom.engine.folder import locked
from mzloom.errors import InputError
from mzloom.io.paths import PathLike
from mzloom.report import page
from mzloom.result import Result, as_result
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.workflows.reporting import draw_report, remove_report


def compare(result: Result | PathLike, *, settings: SettingsLike = None) -> pl.DataFrame:
    """Test each protein, peptide or cluster for differences between the design's groups.

    The table is returned, and replaces the result's `comparisons`. A report that the result has is
    drawn again. Only the settings of the section `compare` are used.
    """
    return compare_observed(as_result(result), resolve(settings), Observer())


def compare_observed(result: Result, settings: Settings, observer: Observer) -> pl.DataFrame:
    if "runs" not in result.tables:
        raise InputError(
            f"{result.path}: it is a result of `mzloom {result.manifest['command']}`, which has no "
            "quantities to compare. Give the folder of `mzloom run` or `mzloom target`."
        )
    warnings: list[str] = []
    if "design_row" not in result["runs"].collect_schema():
        warnings.append(
            "This result is from an earlier release, which did not keep the design's other columns "
            "or normalise clusters. If you have batches or compare clusters, repeat the run first."
        )
    proteins = resolve({"proteins": result.manifest["settings"].get("proteins", {})}).proteins
    used = replace(settings, proteins=proteins)
    with locked(result.path, None) as folder:
        folder.check_free(["comparisons.parquet"])
        try:
            found = compare_groups(result.path, result.path, used, warnings.append)
        except InputError as error:
            raise InputError(f"{result.path}: {error}") from None
        if found is None:
            raise InputError(f"{result.path}: {' '.join(warnings)}")
        had_report, earlier = page.exists(result.path), Result(result.path).manifest
        remove_report(result.path)
        details = {
            "settings": {**earlier["settings"], "compare": asdict(settings.compare)},
            "comparisons": {**found.details, "warnings": warnings},
        }
        result.manifest = folder.amend("comparisons", found.table, details)
        if had_report:
            style = resolve({"report": earlier["settings"]["report"]}).report
            draw_report(Result(result.path), replace(settings, report=style), observer)
    for message in warnings:
        observer.warn(message)
    return found.table
