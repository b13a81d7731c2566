"""The runs' names, and what a table says of their design."""

import re
from collections import Counter
from pathlib import Path

import polars as pl

from mzloom.chemistry.reporters import parse_label
from mzloom.errors import InputError
from mzloom.io.paths import file_name, run_names
from mzloom.io.quantities.source import LINE, Source

_DESIGN = ("sample", "group", "subject", "replicate", "fraction")
_UNSET = r"(?i)^(?:na|nan|#?n/a|not defined)$"
_CONVERTED = re.compile(r"(?<=.)\.(?:dia|htrms)$")
"""DIA-NN's and Spectronaut's own copies of a run, which a design names by the original."""


def name_runs(source: Source, found: pl.DataFrame) -> tuple[pl.DataFrame, list[list[int]]]:
    """The table of runs, and for each of its rows the rows of `found` that it stands for."""
    found = found.with_columns(pl.col("alias", *_DESIGN).str.replace(_UNSET, "").replace("", None))
    # A .wiff file can hold several runs.
    is_shared = (pl.col("alias").drop_nulls().n_unique().over("run") > 1).any()
    run = (
        pl.when(is_shared).then(pl.coalesce("alias", "run")).otherwise(pl.coalesce("run", "alias"))
    )
    found = found.with_columns(run=run)
    if len(unnamed := found.filter(pl.col("run").is_null())):
        raise InputError(f"{source.place(unnamed[LINE][0])}: the row names no run. Fill it in.")
    files = found["run"].unique().sort().to_list()
    runs = (
        found.with_columns(
            _labels(source, found), file=pl.col("run").replace_strict(files, _names(files))
        )
        .with_columns(run=pl.concat_str("file", "label", separator=" ", ignore_nulls=True))
        .with_row_index("numbers")
        .group_by("run", "file", "label")
        .agg("numbers", *map(if_unanimous, _DESIGN))
        .with_columns(
            pl.col("fraction").cast(pl.Float64, strict=False).cast(pl.Int32, strict=False)
        )
        .sort("run")
    )
    # Fractions belong together if all else is equal, unless that puts one twice into a sample.
    joined = pl.concat_str("group", "subject", "replicate", separator="_", ignore_nulls=True)
    is_clear = (pl.col("fraction").n_unique() > 1) & pl.struct(joined, "fraction").is_unique().all()
    sample = pl.coalesce("sample", pl.when(is_clear).then(joined.replace("", None)))
    named = runs.select("run", sample, "group", "subject", "fraction", "file", "label")
    return named, runs["numbers"].to_list()


def _labels(source: Source, found: pl.DataFrame) -> pl.Series:
    """Null unless the column names channels. Label-free tools call every value light."""
    labels = pl.Series("label", [parse_label(cell or "") for cell in found["label"]], pl.String)
    if set(labels) <= {None, "light"}:
        return labels.clear(len(labels))
    if len(odd := found.filter(labels.is_null())):
        raise InputError(
            f'{source.place(odd[LINE][0])}: the label is "{odd["label"][0] or ""}". Write a '
            "channel of TMT or iTRAQ, such as 127N or 114, or light, medium or heavy."
        )
    return labels


def if_unanimous(name: str) -> pl.Expr:
    """A group's one value, or null if it has several."""
    values = pl.col(name).drop_nulls()
    return pl.when(values.n_unique() == 1).then(values.first())


def _names(files: list[str]) -> list[str]:
    """As for spectra files. Where that would give two files one name, they keep more of theirs."""
    names = run_names([Path(_CONVERTED.sub("", file).replace("\\", "/")) for file in files])
    for longer in (file_name, str):
        counts = Counter(names)
        names = [
            name if name and counts[name] == 1 else longer(file)
            for file, name in zip(files, names, strict=True)
        ]
    return names
