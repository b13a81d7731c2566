"""`mzloom compare`: test a finished result for differences between its groups."""

from dataclasses import asdict, replace

import polars as pl

from mzloom.differential.table import compare_groups, stored_comparisons
from mzloom.engine.executor import Observer
from mzloom.engine.folder import locked
from mzloom.errors import InputError
from mzloom.io.paths import PathLike
from mzloom.report import page
from mzloom.result import Result, as_result
from mzloom.schema.comparisons import other_comparisons
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.settings.parse import as_assignments, changed_values
from mzloom.workflows.comparing import with_whole_paths
from mzloom.workflows.reporting import draw_report, has_report, remove_report


def compare(result: Result | PathLike, *, settings: SettingsLike = None) -> pl.DataFrame:
    """Test each protein, peptide, site or cluster for differences between the design's groups.

    The table is returned, and replaces the result's `comparisons`. If those are of another kind of
    rows, they are kept beside it. A report that the result has is drawn again.
    Only the settings of the section `compare` are used; a later `run` keeps them.
    """
    return compare_observed(as_result(result), resolve(settings), Observer())


def compare_observed(result: Result, settings: Settings, observer: Observer) -> pl.DataFrame:
    if "runs" not in result.tables:
        raise InputError(
            f"{result.path}: it is a result of `mzloom {result.manifest['command']}`, which has no "
            "quantities to compare. Give the folder of `mzloom run` or `mzloom target`."
        )
    if settings.compare.table == "none":
        settings = replace(settings, compare=replace(settings.compare, table="auto"))
    settings = replace(settings, compare=with_whole_paths(settings.compare))
    with locked(result.path, None) as folder:
        earlier, is_reported = folder.earlier, has_report(result.path)
        recorded = resolve({name: earlier["settings"][name] for name in ("proteins", "report")})
        folder.check_free(["comparisons.parquet", "gene_sets.parquet"])
        if is_reported:
            page.check(result.path, recorded.report)
        warnings = [earlier["remarks"]["compare"]] if "compare" in earlier["remarks"] else []
        used = replace(settings, proteins=recorded.proteins)
        try:
            found = compare_groups(result.path, result.path, used, warnings.append)
        except InputError as error:
            raise InputError(f"{result.path}: {error}") from None
        if found is None:
            raise InputError(f"{result.path}: {' '.join(warnings)}")
        if settings.compare.protein_change and found.details["level"] != "sites":
            raise InputError("compare.protein_change is for sites. Add --set compare.table=sites.")
        if settings.compare.gene_sets and found.gene_sets is None:
            raise InputError(warnings[-1])
        chosen = changed_values(settings.compare)
        details = {
            "settings": {**earlier["settings"], "compare": asdict(settings.compare)},
            "compare_settings": chosen,
            "comparisons": {**found.details, "warnings": warnings},
        }
        level, last = found.details["level"], earlier.get("comparisons", found.details)
        tables, others = {"comparisons": found.table}, dict(earlier.get("other_comparisons", {}))
        others.pop(other_comparisons(level), None)
        if last["level"] != level and "comparisons" in result.tables:
            name = other_comparisons(last["level"])
            folder.check_free([f"{name}.parquet"])
            tables[name], others[name] = stored_comparisons(result), last
        details |= {"other_comparisons": others} if "other_comparisons" in earlier or others else {}
        remove_report(folder, is_reported, observer)
        sets = {} if found.gene_sets is None else {"gene_sets": found.gene_sets}
        folder.amend(tables | sets, {other_comparisons(level), "gene_sets"} - sets.keys(), details)
        result.manifest = Result(result.path).manifest
        if is_reported:
            draw_report(Result(result.path), recorded.report, observer)
    for message in warnings:
        observer.warn(message)
    if gone := {key: old for key, old in earlier["compare_settings"].items() if key not in chosen}:
        observer.inform(f"No longer used: {as_assignments('compare', gone)}.")
    for name in tables.keys() - {"comparisons"}:
        observer.inform(f"The earlier comparisons are kept, in the table {name}.")
    return found.table
