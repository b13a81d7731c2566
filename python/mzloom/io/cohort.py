"""The runs of a cohort: spectra files joined with the design."""

import os
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import polars as pl

from mzloom._text import legacy_lines
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.design import COVARIATES, read_design, with_own_replicates
from mzloom.io.groups import DEFAULT_GROUP, role_of
from mzloom.io.paths import (
    SPECTRA,
    Paths,
    as_paths,
    is_thermo,
    led_by_folders,
    listed,
    one_form_each,
    passed_over,
    run_name,
    spectra_files,
)
from mzloom.io.typed import told

Say = Callable[[str], None]


def list_runs(
    spectra: Paths,
    design: Path | None,
    warn: Say,
    inform: Say = lambda _: None,
    has_formula: bool = False,
) -> pl.DataFrame:
    """Columns run, path, label, sample, group, fraction, replicate, subject, role, reference,
    covariates and design_row. With labels, a run has a row for each."""
    files = spectra_files(spectra := as_paths(spectra))
    for message in passed_over(spectra, files):
        warn(message)
    if design is None:
        if not files:
            raise InputError(
                "No spectra were given. Name mzML, mzXML or .raw files, a folder or a design."
            )
        return _without_design(pl.DataFrame({"run": list(files), "path": map(str, files.values())}))

    rows = _design_rows(design, warn, inform, [*files.values()], has_formula)
    files = _as_in_design(files, rows) if files else _find_spectra(design, rows)
    listed_as = _listed_as(files, rows)
    if unlisted := [run for run, name in listed_as.items() if name is None]:
        raise _unlisted(
            design, unlisted, listed_as, rows, "Add the rows, or leave those files out."
        )
    if absent := sorted(set(rows["run"]) - set(listed_as.values())):
        warn(f"{design} lists runs that were not given, which are left out: {listing(absent)}.")
    return _joined(listed_as, map(str, files.values()), rows)


def list_quantified_runs(
    stated: pl.DataFrame,
    design: Path | None,
    warn: Say,
    inform: Say = lambda _: None,
    has_formula: bool = False,
) -> pl.DataFrame:
    """Like `list_runs`, for the runs of another tool's table. Without a design, what that table
    has `stated` of their sample, group, subject and fraction is used."""
    if design is None:
        return _without_design(stated.with_columns(path="run"))
    rows = _design_rows(design, warn, inform, [*map(Path, stated["run"])], has_formula)
    if not rows["label"].count() and not any(_listed_as(stated["run"], rows).values()):
        # Some tools name their columns after the samples, and have added up the fractions.
        samples = rows.sort("design_row").unique("sample", keep="first")
        samples = samples.with_columns(run="sample", fraction=pl.lit(1, pl.Int32))
        rows = samples if any(_listed_as(stated["run"], samples).values()) else rows
    listed_as = _listed_as(stated["run"], rows)
    unlisted = [run for run, name in listed_as.items() if name is None]
    absent = sorted(set(rows["run"]) - set(listed_as.values()))
    if unlisted and absent:
        advice = f"The quantities have no {listing(absent)}. Name the runs as they do."
        raise _unlisted(design, unlisted, listed_as, rows, advice)
    if unlisted:
        warn(f"{design} has no row for these runs, which are left out: {listing(unlisted)}.")
    if absent:
        warn(f"{design} lists runs that the quantities lack: {listing(absent)}.")
    return _joined(listed_as, listed_as, rows)


def split_labels(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """A row for each run, and the rows themselves if they have labels. The design's samples and
    groups are then no longer those of the runs."""
    if not rows["label"].count():
        return rows.drop("label"), None
    runs = rows.group_by("run", maintain_order=True).agg(
        pl.first("path", "fraction", "design_row"), pl.any("reference")
    )
    plain = _without_design(runs).drop("label")
    return plain.with_columns(runs.select("reference", "design_row")), rows


def compared_rows(runs: pl.DataFrame, labelled: pl.DataFrame | None) -> pl.DataFrame:
    """What the design gives a sample and a group: the runs, or each of their labels."""
    if labelled is None:
        return runs
    return labelled.with_columns(run=pl.concat_str("run", "label", separator=" "))


def _without_design(runs: pl.DataFrame) -> pl.DataFrame:
    def stated(name: str, default: pl.Expr) -> pl.Expr:
        return (pl.coalesce(name, default) if name in runs.columns else default).alias(name)

    runs = runs.with_columns(
        stated("sample", pl.col("run")),
        stated("fraction", pl.lit(1, pl.Int32)),
        stated("group", pl.lit(DEFAULT_GROUP)),
        stated("subject", pl.lit(None, pl.String)),
    )
    runs = runs.with_columns(
        replicate=pl.col("run").rank("ordinal").over("sample", "fraction").cast(pl.Int32),
        role=pl.Series([role_of(group) for group in runs["group"]], dtype=pl.String),
        label=pl.lit(None, pl.String),
        reference=False,
        covariates=pl.lit([], COVARIATES),
        design_row=pl.col("run").rank("ordinal").cast(pl.Int32),
    )
    return with_own_replicates(runs).with_columns(subject=pl.coalesce("subject", "sample"))


def _design_rows(
    design: Path, warn: Say, inform: Say, spectra: list[Path], has_formula: bool
) -> pl.DataFrame:
    rows = read_design(design, warn, told(design, inform), spectra, has_formula)
    for number, line in legacy_lines(design)[:1]:
        warn(f'{design} is not UTF-8, and is read as Windows-1252. Check line {number}: "{line}".')
    return rows


def _listed_as(runs: Iterable[str], rows: pl.DataFrame) -> dict[str, str | None]:
    exact, folded = set(rows["run"]), {run.casefold(): run for run in rows["run"]}
    return {run: run if run in exact else folded.get(run.casefold()) for run in runs}


def _unlisted(
    design: Path,
    runs: list[str],
    listed_as: dict[str, str | None],
    rows: pl.DataFrame,
    advice: str,
) -> InputError:
    unused = sorted(set(rows["run"]) - set(listed_as.values()))
    hint = suggestion(runs[0], unused)
    return InputError(f"{design}: the design has no row for {listing(runs)}.{hint} {advice}")


def _joined(
    listed_as: dict[str, str | None], paths: Iterable[str], rows: pl.DataFrame
) -> pl.DataFrame:
    given = {"run": list(listed_as), "path": list(paths), "name": listed_as.values()}
    joined = pl.DataFrame(given).join(rows.rename({"run": "name"}), on="name")
    return joined.drop("name", "file").sort("run", "design_row")


def _as_in_design(files: dict[str, Path], rows: pl.DataFrame) -> dict[str, Path]:
    """Match files of the same name to the design, which may tell them apart by more folders."""
    known, named = set(rows["run"]), dict[str, Path]()
    for run, path in files.items():
        names = [run, *led_by_folders(path, run_name(path))]
        name = next(
            (candidate for candidate in names if candidate in known and candidate not in named), run
        )
        named[name] = path
    return named


def _find_spectra(design: Path, rows: pl.DataFrame) -> dict[str, Path]:
    """Look where the design says, then beside it, for the file or its mzML or mzXML conversion."""

    @cache
    def runs_in(folder: Path) -> dict[str, Path]:
        files = one_form_each(listed(folder, SPECTRA)) if folder.is_dir() else []
        return {run_name(file).casefold(): file for file in reversed(files)}

    found, missing = dict[str, Path](), []
    for run, file in (
        rows.select("run", "file").unique("run", keep="first", maintain_order=True).iter_rows()
    ):
        stated = [base / file for base in (design.parent, Path())]
        exact = [
            path
            for path in stated
            if SPECTRA.search(path.name) and path.is_file() and not is_thermo(path)
        ]
        # A path from another machine may still end in the right folder.
        folders = [
            stated[0].parent,
            design.parent / stated[1].parent.name,
            design.parent,
            stated[1].parent,
            # MaxQuant writes its template to the folder combined, which is beside the spectra.
            *(folder.parent for folder in design.parents[:2] if folder.name == "combined"),
        ]
        converted = (runs_in(folder).get(run_name(file).casefold()) for folder in folders)
        if path := next(iter(exact), None) or next(filter(None, converted), None):
            found[run] = Path(os.path.abspath(path))  # noqa: PTH100
        else:
            missing.append(file)
    if missing:
        raise InputError(
            f"{design}: no mzML, mzXML or Thermo .raw file was found for {listing(missing)}. "
            "Put the files beside the design, or name them or their folder on the command line."
        )
    if len(set(found.values())) < len(found):
        shared = [run for run, path in found.items() if list(found.values()).count(path) > 1]
        raise InputError(
            f"{design}: {listing(shared)} would all be {found[shared[0]]}. "
            "Correct their paths, or name the files on the command line."
        )
    return found
