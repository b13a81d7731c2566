"""AnnData: runs or samples as observations, and what was quantified as variables."""

from pathlib import Path
from typing import Any

import polars as pl

from mzloom import __version__
from mzloom.errors import InputError
from mzloom.export.source import ROWS, Source
from mzloom.export.wide import described, pivot_table
from mzloom.result import columns_of

_DESIGN = ("run", "sample", "group", "subject", "fraction", "replicate", "status")


def write(source: Source, path: Path) -> None:
    try:
        import anndata
        import h5py  # type: ignore[import-untyped]
    except ImportError:
        raise InputError(
            "The format anndata needs the package anndata. "
            'Install it with: pip install "mzloom[anndata]"'
        ) from None
    wide = pivot_table(source)
    on = wide.names.name
    design: tuple[str, ...] = _DESIGN if on == "run" else ("sample", "group", "subject")
    runs = columns_of(source.result, source.table)
    design = tuple(filter(runs.columns.__contains__, (*design, "label", "plex")))
    if runs["role"].count():
        design = (*design, "role")
    observations = (
        wide.names.to_frame()
        .join(runs.select(design).unique(on, keep="first"), on=on, maintain_order="left")
        .select(design)
    )
    label = pl.concat_str(wide.keys.columns, separator="/", ignore_nulls=True)
    data = anndata.AnnData(
        obs=_columns(observations),
        var=_columns(described(source, wide.keys)),
        uns={"mzloom": {"version": __version__, "table": source.table}},
    )
    data.obs_names = wide.names.to_list()
    data.var_names = wide.keys.select(label).to_series().to_list()
    data.write_h5ad(path)
    # anndata writes only a matrix that it holds whole.
    with h5py.File(path, "a") as file:
        shape = len(wide.names), len(wide.keys)
        chunks = shape[0], min(shape[1], max(1, ROWS // shape[0]))
        values = file.create_dataset("X", shape, "float64", chunks=chunks)
        values.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        for rows, block in wide.blocks:
            values[:, rows.start : rows.stop] = block.T


def _columns(table: pl.DataFrame) -> dict[str, Any]:
    table = table.with_columns(pl.col(pl.String).fill_null(""))
    return {column.name: column.to_numpy(writable=True) for column in table}
