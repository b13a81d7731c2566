"""Copies of spectra and search results in which only the retention times differ."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._native import pool
from mzloom._text import create_text, read_chunks, read_head
from mzloom.errors import InputError
from mzloom.io.numbers import numbers
from mzloom.io.parquet import is_parquet
from mzloom.io.paths import is_thermo
from mzloom.io.psms import is_xml, read_results
from mzloom.io.psms.engines import TIME_COLUMNS, find_engine
from mzloom.io.psms.percolator import PROTEIN_COLUMNS
from mzloom.io.spectra import read_spectra
from mzloom.io.tables import Layout, read_table

TIME_DECIMALS = 9
"""Of a time written to a table: finer than any scan, without floating-point noise."""

Times = NDArray[np.float64]
TimeMap = Callable[[Times], Times]
Maps = Mapping[str | None, TimeMap]
"""By the spectra file that the results name; one under None serves the whole file."""


def time_span(path: Path) -> tuple[float, float]:
    """An XML or .raw file's first and last time."""
    times = _scan_times(path).to_numpy() if is_thermo(path) else _core.read_times(path)["rt"]
    if not len(times):
        raise InputError(f"{path}: it has no retention times, so there is nothing to align.")
    return float(times.min()), float(times.max())


def _scan_times(path: Path) -> pl.Series:
    # The limit spares the memory of the MS1 points.
    return read_spectra(path, {"read.max_mz": 1}, msn=False).headers["rt"]


def copy_name(name: str) -> str:
    """Thermo's format cannot be written, so the aligned copy of a .raw file is mzML."""
    return re.sub(r"\.raw$", ".mzML", name, flags=re.IGNORECASE)


def write_aligned(path: Path, target: Path, maps: Maps, originals: bool) -> None:
    """With `originals`, each spectrum, feature and PSM also keeps its time as it was."""
    if is_thermo(path):
        moved = maps[None](_scan_times(path).to_numpy())
        return _core.write_mzml(pool(), path, target, moved, originals)
    if not is_xml(path):
        return _write_table(path, target, maps, originals)
    times = pl.DataFrame(_core.read_times(path))
    sources = pl.Series([""] * len(times))
    if None not in maps:
        sources = pl.Series(["", *_core.read_psms(path)["queries"]["source"]])[times["queries"]]
    return _core.write_times(path, target, _moved(times["rt"], sources, maps), originals)


def _moved(times: pl.Series, sources: pl.Series, maps: Maps) -> Times:
    moved = times.to_numpy(writable=True)
    for source, function in maps.items():
        # Some writers put -1 for an unknown time.
        selected = (
            np.isfinite(moved)
            & (moved != -1)
            & (source is None or sources.eq_missing(source).to_numpy())
        )
        moved[selected] = function(moved[selected])
    return moved


def _write_table(path: Path, target: Path, maps: Maps, originals: bool) -> None:
    if is_parquet(path):
        raise InputError(
            f"{path}: aligned times cannot be written into Parquet. Give Sage's results.sage.tsv."
        )
    psms = read_results(path, extra=("file line",)).psms
    engine, layout = find_engine(read_head(path)) or ("", Layout("", 0, []))
    units = {name: unit for name, unit in TIME_COLUMNS[engine].items() if name in layout.keys}
    first, ragged = 1, PROTEIN_COLUMNS.get(engine, "")
    with create_text(target) as file:
        for text, cells in zip(read_chunks(path), read_table(path, layout, ragged), strict=True):
            lines = pl.DataFrame({"line": text.split("\n")}).with_row_index("file line", first)
            lines = lines.join(cells, on="file line", how="left", maintain_order="left").join(
                psms.select("file line", psm_source="source", psm_rt="rt"),
                on="file line",
                how="left",
                maintain_order="left",
            )
            for name, unit in units.items():
                moved = _moved(numbers(path, lines, name) * unit, lines["psm_source"], maps)
                lines = _with_cell(path, lines, layout, name, pl.Series(moved / unit))
            if originals and "original rt" not in layout.keys:
                lines = _with_original(lines, layout)
            file.write("\n".join(lines["line"]))
            first += text.count("\n")


def _with_cell(
    path: Path, lines: pl.DataFrame, layout: Layout, name: str, values: pl.Series
) -> pl.DataFrame:
    separator = re.escape(layout.separator).replace("\\\t", "\\t")
    cell = rf'(?: *"(?:[^"]|"")*"|[^{separator}]*)'
    at = layout.keys.index(name)
    # After Percolator's proteins, the cells can only be counted from the end.
    leading = "+" if "proteinids" in layout.keys[:at] else f"{{{at}}}"
    pattern = rf"^((?:{cell}{separator}){leading})({cell})((?:{separator}.*)?)$"
    before, old, after = lines["line"].str.extract_groups(pattern).struct.unnest()
    timed = values.is_finite()
    if len(lost := lines.filter(timed & old.str.strip_chars(' "').ne_missing(lines[name]))):
        raise InputError(
            f"{path}, line {lost['file line'][0]}: the time cannot be replaced safely, since a "
            "cell has a line break or a stray quote. Remove that character from the row."
        )
    new = values.round(TIME_DECIMALS).cast(pl.String)
    if old.filter(timed).str.contains(",").any():
        new = new.str.replace(".", ",", literal=True)
    quote = old.str.extract('(")').fill_null("")
    line = pl.when(timed).then(before + quote + new + quote + after).otherwise("line")
    return lines.with_columns(line=line)


def _with_original(lines: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Add original_RT, in seconds. It comes first, since rows may be shorter than the header."""
    cell = pl.coalesce(
        pl.when(pl.col("file line") == layout.line + 1).then(pl.lit("original_RT")),
        pl.when(pl.col("psm_source").is_not_null()).then(
            pl.col("psm_rt").cast(pl.String).fill_null("")
        ),
    )
    return lines.with_columns(line=pl.coalesce(cell + layout.separator + pl.col("line"), "line"))
