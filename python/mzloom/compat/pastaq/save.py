"""PASTAQ's folders `quant` and `quality`."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from mzloom.align.warp import knots_by_run
from mzloom.compat.pastaq.annotations import sequence_proteins
from mzloom.compat.pastaq.cohort_tables import Cohort, cluster_tables, members, similarity
from mzloom.compat.pastaq.inputs import InputFile
from mzloom.compat.pastaq.parameters import FEATURE_QUANTITIES, Translation
from mzloom.compat.pastaq.run_tables import run_tables
from mzloom.engine.files import scan, scratch_in
from mzloom.engine.table_files import write_table
from mzloom.result import Result

_KINDS = ("peak", "feature")
_FIGURES = {
    "tic_before": "xic_unaligned",
    "tic_after": "xic_aligned",
    "bpc_before": "bpc_unaligned",
    "bpc_after": "bpc_aligned",
    "time_shift": "peak_rt_vs_rt_delta",
    "mz_width": "peak_mz_vs_sigma_mz",
}
_OPTIONAL = [
    *(f"{kind}_clusters_annotations" for kind in _KINDS),
    *(f"peak_clusters_{size}" for size in ("height", "volume")),
    *(f"feature_clusters_{quantity}" for quantity in FEATURE_QUANTITIES),
    *("peptides_data", "peptides_metadata", "protein_groups", "protein_groups_metadata"),
]
"""The tables that only some parameters produce."""


def save_tables(
    result: Result, files: Sequence[InputFile], translation: Translation, out: Path
) -> None:
    searched = any(file.ids for file in files)
    cohort = Cohort(result, files, translation, sequence_proteins(result) if searched else None)
    quant = out / "quant"
    with scratch_in(result.path) as staged:
        # All tables are made before any is replaced, so that a failure leaves no mixture.
        links = _save_runs(cohort, staged)
        for kind in _KINDS:
            members(cohort, kind).sink_parquet(member_file := staged / f"{kind}s.parquet")
            for name, table in cluster_tables(cohort, kind, scan(member_file), links[kind]):
                table.sink_csv(staged / f"{name}.csv")
        # Those of earlier parameters would be read with the new cluster numbers.
        for name in _OPTIONAL:
            (quant / f"{name}.csv").unlink(missing_ok=True)
        for path in staged.glob("*.csv"):
            path.replace(quant / path.name)
    for name, column in (("peaks", "similarity_before"), ("warped_peaks", "similarity_after")):
        text = similarity(cohort, column).write_csv().removeprefix('""')
        (out / "quality" / f"similarity_{name}.csv").write_text(text, "utf-8", newline="\n")


def _save_runs(cohort: Cohort, folder: Path) -> dict[str, pl.LazyFrame]:
    """Returns all runs' annotations of each kind, which wait on disk for the cohort's tables."""
    knots = knots_by_run(cohort.result["alignment"].collect())
    parts: dict[str, list[pl.LazyFrame]] = {kind: [] for kind in _KINDS}
    for number, file in enumerate(file for file in cohort.files if file.run in knots):
        tables = run_tables(cohort.result, file, knots[file.run], cohort.translation.settings)
        for name, table in vars(tables).items():
            table.write_csv(folder / f"{file.stem}_{name}.csv")
        for kind in _KINDS:
            path = folder / f"{number}-{kind}.parquet"
            write_table(getattr(tables, f"{kind}_annotations"), path)
            parts[kind].append(scan(path).with_columns(file_id=pl.lit(file.stem)))
    return {kind: pl.concat(frames, how="diagonal") for kind, frames in parts.items()}


def save_plots(
    result: Result, files: Sequence[InputFile], translation: Translation, out: Path
) -> None:
    """mzloom's figures. Those that PASTAQ draws too get its names."""
    from mzloom.report.save import save_figures

    values = translation.values
    per_run = values["qc_plot_per_file"]
    prefixes = {f"{file.run}_": f"{file.stem}_" for file in files if per_run}
    with scratch_in(result.path) as work:
        paths = save_figures(
            result,
            work,
            values["qc_plot_extension"],
            per_run=per_run,
            settings=translation.settings,
        )
        for path in paths:
            prefix = max(filter(path.stem.startswith, prefixes), key=len, default="")
            figure = path.stem.removeprefix(prefix)
            name = prefixes.get(prefix, "") + _FIGURES.get(figure, figure)
            path.replace(out / "quality" / f"{name}{path.suffix}")
