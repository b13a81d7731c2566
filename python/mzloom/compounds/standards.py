"""What a list and a design say of standards: internal ones, and runs of known concentration."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import polars as pl

from mzloom.chemistry.adducts import formula_mass
from mzloom.compounds.matches import is_list
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.headers import letters
from mzloom.io.numbers import MISSING, as_floats, decimal_mark

SAME_FORMULA_DA = 1e-4
"""Masses that are calculated from one formula agree within this."""
_CONCENTRATION = re.compile(
    r"((known|nominal|standard|expected|theoretical|true) )?(concentration|conc\b\.?)"
)
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$|\b([fpnuµμm]?(m|(g|mol)[/ ][uµμmd]?l)|pp[mb])$")
_KEY = pl.col("name").str.to_lowercase().alias("folded")


def listed_compounds(pieces: Iterable[pl.DataFrame], inform: Callable[[str], None]) -> pl.DataFrame:
    """One row for each name in the lists, with `standard_row`: that of its internal standard."""
    if not (lists := list(filter(is_list, pieces))):
        raise InputError(
            "target needs a list of compounds in --library, and a spectral library is none. "
            "Add a list, or use `mzloom run`."
        )
    entries = pl.concat(lists).with_columns(_KEY)
    listed = entries.group_by("folded", maintain_order=True).agg(
        pl.first("name", "formula", "mass", "source"),
        pl.col("rt", "internal_standard").drop_nulls().first(),
        pl.any("is_internal_standard"),
        adducts="adduct",
    )
    rows = {name: row for row, name in enumerate(listed["folded"])}
    for name, standard, source in (
        listed.select("name", "internal_standard", "source").drop_nulls().rows()
    ):
        if standard.lower() not in rows:
            raise InputError(
                f'{source}: the internal standard of {name}, "{standard}", is not in the list.'
                f"{suggestion(standard, listed['name'])} Give it a row of its own."
            )
    named = pl.col("internal_standard").str.to_lowercase()
    listed = listed.with_columns(
        pl.col("is_internal_standard") | pl.col("folded").is_in(named.implode())
    )
    standards = [
        None if entry["is_internal_standard"] else _standard_of(entry, listed, rows)
        for entry in listed.iter_rows(named=True)
    ]
    listed = listed.with_columns(standard_row=pl.Series(standards, dtype=pl.UInt32))
    listed = listed.with_columns(internal_standard=pl.col("name").gather("standard_row"))
    if listed["is_internal_standard"].any():
        analytes = listed.filter(~pl.col("is_internal_standard"))
        lacking = analytes.filter(pl.col("standard_row").is_null())["name"]
        without = f" These have none: {listing(lacking)}." if len(lacking) else ""
        inform(f"Compounds with an internal standard: {len(analytes) - len(lacking):,}.{without}")
    return listed


def _standard_of(entry: dict[str, Any], listed: pl.DataFrame, rows: dict[str, int]) -> int | None:
    """The one that it names, or else its own labelled form. If the list assigns none, it is the one
    that elutes nearest."""
    if isinstance(named := entry["internal_standard"], str):
        return rows[named.lower()]
    standards = listed.with_row_index().filter("is_internal_standard")
    if standards.is_empty():
        return None
    plain = pl.Series(
        [formula_mass(formula or "", has_labels=False) for formula in standards["formula"]],
        dtype=pl.Float64,
    )
    own = standards.filter(
        ((plain - entry["mass"]).abs() < SAME_FORMULA_DA) & (plain != standards["mass"])
    )
    if own.is_empty() and listed["internal_standard"].count():
        return None
    options = standards if own.is_empty() else own
    nearest = options.with_columns(delay=(pl.col("rt") - entry["rt"]).abs()).sort(
        "delay", "index", nulls_last=True
    )
    return int(nearest["index"][0]) if len(options) == 1 or nearest["delay"].count() else None


def with_concentrations(
    runs: pl.DataFrame, listed: pl.DataFrame, design: Path | None, inform: Callable[[str], None]
) -> pl.DataFrame:
    """`runs` with `known`: a list of the concentrations of the `listed` compounds. A run that has
    any and no role becomes a standard."""
    cells = runs.select("run", "covariates").explode("covariates").drop_nulls().unnest("covariates")
    cells = cells.filter(~pl.col("value").str.to_lowercase().is_in([*MISSING, "-"]))
    rows = {letters(name): row for row, name in enumerate(listed["name"])}
    columns: dict[int | None, pl.Series] = {}
    for (header,), column in sorted(cells.partition_by("name", as_dict=True).items()):
        rest, is_concentration = _CONCENTRATION.subn("", header)
        names = [letters(rest), letters(_UNIT.sub("", rest.strip()))]
        row = next((rows[name] for name in names if name in rows), None)
        if row is None and (not is_concentration or names[1]):
            if is_concentration:
                inform(
                    f'The design\'s column "{header}" names no listed compound, and is not used.'
                )
            continue
        if row in columns:
            raise InputError(
                f'{design}: the column "{header}" repeats another one. Remove one of them.'
            )
        columns[row] = runs.select("run").join(
            _parsed(column, header, design), on="run", how="left", maintain_order="left"
        )["value"]
    empty = pl.Series([None] * len(runs), dtype=pl.Float64)
    known = [
        empty if is_standard else columns.get(row, columns.get(None, empty))
        for row, is_standard in enumerate(listed["is_internal_standard"])
    ]
    runs = runs.with_columns(known=pl.concat_list(known))
    has_any = pl.col("known").list.max() > 0
    runs = runs.with_columns(role=pl.coalesce("role", pl.when(has_any).then(pl.lit("standard"))))
    if len(standards := runs.filter(has_any, role="standard")["run"]):
        inform(f"Standards of known concentration: {listing(standards)}.")
    elif "standard" in runs["role"]:
        raise InputError(
            f"{design}: the standards have no concentrations. Add a column named concentration."
        )
    return runs


def _parsed(column: pl.DataFrame, header: str, design: Path | None) -> pl.DataFrame:
    text = column["value"]
    if (mark := decimal_mark(text, text.to_frame(), ";")) is None:
        raise InputError(
            f'{design}: the numbers in the column "{header}" may have decimal marks or thousands '
            "separators. Write 1000 or 1.0, without a mark before exactly three digits."
        )
    values = as_floats(text, mark)
    if len(bad := column.filter(~(values.is_finite() & (values >= 0)).fill_null(False))):
        raise InputError(
            f'{design}: "{bad["value"][0]}" in the column "{header}" of the run {bad["run"][0]} is '
            "no concentration. Give a number, and put its unit in the header."
        )
    return column.select("run", value=values)
