"""The table `comparisons`."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.differential.gene_sets import compare_gene_sets, set_members
from mzloom.differential.ion_matrices import ion_matrices
from mzloom.differential.levels import choose_level, levels_in, matrices
from mzloom.differential.methods import by_ions, by_rows
from mzloom.differential.models import Question
from mzloom.differential.plan import make_plan
from mzloom.differential.protein_change import relative_sites
from mzloom.differential.results import benjamini_hochberg
from mzloom.engine.files import scan
from mzloom.engine.migrations import current_table
from mzloom.errors import InputError
from mzloom.result import Result, design_of, regulated_modifications
from mzloom.schema.comparisons import COMPARISONS, KEYS, other_comparisons
from mzloom.settings import Settings


@frozen
class Comparisons:
    table: pl.DataFrame
    details: dict[str, Any]
    """What was done, for the manifest."""
    gene_sets: pl.DataFrame | None


def compare_groups(
    folder: Path, work: Path, settings: Settings, warn: Callable[[str], None]
) -> Comparisons | None:
    """Of the tables in `folder`, for the result `work`. None, after a warning, if no contrast can
    be tested."""
    compare, path = settings.compare, folder / "covariates.parquet"
    level, least = choose_level(folder, compare.table), float(np.log2(compare.min_fold_change))
    covariates = scan(path).collect() if path.exists() else schema.TABLES["covariates"].empty()
    has_ions = level.name == "proteins" and settings.proteins.method != "spectral_count"
    method = {"auto": "ions" if has_ions else "limma_trend"}.get(compare.method, compare.method)
    runs = design_of(folder)
    if "plex" in runs and level.by == "run":
        raise InputError(
            f"The {level.noun} are those of whole runs, which hold several samples. Compare the "
            "proteins or the peptides."
        )
    if "plex" not in runs and (folder / "peptide_ratios.parquet").exists():
        raise InputError(
            "This SILAC result is from an earlier release, whose proteins mix the two forms. "
            "Repeat the run."
        )
    plan = make_plan(runs, covariates, compare, warn, pools_groups=method != "ions")
    if not plan.models:
        return None

    columns = plan.runs.rename({"unit": "column"})
    if method == "ions":
        found = list(by_ions(ion_matrices(folder, work, plan.runs, settings.proteins), plan, least))
    else:
        rows = matrices(folder, level, columns)
        if level.name == "sites" and compare.protein_change:
            rows = relative_sites(folder, compare.protein_change, columns, warn)
        found = list(by_rows(rows, plan, least, has_trend=method == "limma_trend"))
    if not found:
        raise InputError("No protein has a quantity in these groups.")

    tables, contrasts = [], []
    planned = [(model, question) for model in plan.models for question in model.questions]
    for (model, question), compared in zip(planned, found, strict=True):
        rows_found = COMPARISONS.completed(compared.rows).drop(set(KEYS) - {level.key})
        if not question.is_joint:
            rows_found = _with_only_in(
                _unless_in_other_forms(rows_found, folder), question, compare.fdr
            )
        tables.append(
            rows_found.sort("p_value", level.key, nulls_last=True).with_columns(
                contrast=pl.lit(question.name), q_value=benjamini_hochberg("p_value")
            )
        )
        described = {"name": question.name, "groups": [*question.groups], "paired": model.is_paired}
        described |= {"by_plex": model.by_plex} | compared.details
        if plan.formula:
            described |= {"meaning": question.meaning, "joint": question.is_joint}
            described |= {"by_subject": model.subjects is not None}
        contrasts.append(described)
    table = pl.concat(tables, how="diagonal_relaxed")
    if level.name == "compounds":
        table = table.join(_main_features(folder), on=level.key, how="left", maintain_order="left")
    other_keys = dict.fromkeys(set(KEYS) - set(table.columns))
    table = COMPARISONS.conform(table.with_columns(**other_keys)).drop(other_keys)
    details: dict[str, Any] = {"level": level.name, "method": method, "contrasts": contrasts}
    if level.name == "sites":
        details["protein_change"] = compare.protein_change
    if plan.formula:
        details |= {"formula": plan.formula, "factors": [*plan.factors]}
    sets = None
    if compare.gene_sets and level.name != "proteins":
        warn("Gene sets are tested on proteins. Add --set compare.table=proteins.")
    elif compare.gene_sets:
        try:
            members = set_members(folder, compare.gene_sets)
            values = partial(matrices, folder, level, columns)
            sets = compare_gene_sets(members, table, planned, values)
        except InputError as error:  # The proteins' comparisons are worth keeping without them.
            warn(str(error))
    return Comparisons(table, details | {"covariates": plan.covariates}, sets)


def compare_others(
    folder: Path, work: Path, settings: Settings, done: str, kept: Collection[str]
) -> dict[str, Comparisons]:
    """By table, the levels that go beside the one that is `done`: those of the earlier tables
    `kept`, and both proteins and sites where modifications are regulated."""
    usual = ("proteins", "sites") if len(regulated_modifications(folder)) else ()
    others = {}
    for level in levels_in(folder):
        if level.name != done and (level.name in usual or other_comparisons(level.name) in kept):
            own = replace(settings, compare=replace(settings.compare, table=cast(Any, level.name)))
            # An enriched sample may have no protein to compare.
            with suppress(InputError):
                if found := compare_groups(folder, work, own, lambda _: None):
                    others[other_comparisons(level.name)] = found
    return others


def stored_comparisons(result: Result) -> pl.DataFrame:
    return result["comparisons"].collect()


def _unless_in_other_forms(rows: pl.DataFrame, folder: Path) -> pl.DataFrame:
    """A site is not absent from a group in which its peptide may have gained a second one."""
    if "site" not in rows:
        return rows
    sites = current_table(folder, "sites").filter(n_other_forms=0).collect()["site"]
    return rows.with_columns(pl.when(pl.col("site").is_in(sites.implode())).then("absence"))


def _main_features(folder: Path) -> pl.DataFrame:
    """Each compound_id with the cluster_id of its main ion's feature, if that has one."""
    main = (
        current_table(folder, "compounds")
        .filter("is_main")
        .select("compound_id", peak_cluster_id="cluster_id")
    )
    features = current_table(folder, "feature_clusters").join(main, on="peak_cluster_id")
    return (
        features.group_by("compound_id")
        .agg(pl.col("cluster_id").sort_by("n_runs", "cluster_id").last())
        .collect()
    )


def _with_only_in(rows: pl.DataFrame, question: Question, fdr: float) -> pl.DataFrame:
    """limma tests no row that a group lacks, so such rows are held against its tests without
    changing their q-values."""
    if not question.groups:
        return rows
    either, (first, second) = pl.coalesce("p_value", "absence"), map(pl.lit, question.groups)
    is_absent = pl.col("absence").is_not_null() & (benjamini_hochberg(either) <= fdr)
    group = pl.when(pl.col("n_first") > 0).then(first).otherwise(second)
    return rows.sort(either, nulls_last=True).with_columns(only_in=pl.when(is_absent).then(group))
