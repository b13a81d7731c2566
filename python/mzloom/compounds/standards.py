"""What a list and a design say of standards: internal ones, and runs of known concentration."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl

from mzloom.chemistry.adducts import formula_mass
from mzloom.compounds.matches import is_list
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.headers import letters
from mzloom.io.numbers import MISSING, as_floats, decimal_mark

MIN_LABEL_DA = 0.9
"""One heavy atom adds about 1 Da."""
MISSPELT_SIMILARITY = 0.85
"""A column this like a listed name is meant for it. Leucine and isoleucine reach 0.82."""
_CONCENTRATION = re.compile(
    r"((known|nominal|standard|expected|theoretical|true) )?(concentration|conc\b\.?)"
)
_HEADER_UNIT = re.compile(
    r"[(\[][^()\[\]]*[)\]]\s*$|\b([fpnuµμm]?(m|(g|mol)[/ ][uµμmd]?l)|pp[mb])$"
)
_KEY = pl.col("name").str.to_lowercase().alias("folded")


def listed_compounds(pieces: Iterable[StoredTable], warn: Callable[[str], None]) -> pl.DataFrame:
    """One row for each name in the lists, with the `unlabelled_mass` of a labelled one."""
    if not (lists := list(filter(is_list, (piece.read() for piece in pieces)))):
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
    for name, standard, source in (
        listed.select("name", "internal_standard", "source").drop_nulls().rows()
    ):
        if standard.lower() not in listed["folded"]:
            raise InputError(
                f'{source}: the internal standard of {name}, "{standard}", is not in the list.'
                f"{suggestion(standard, listed['name'])} Give it a row of its own."
            )
    named = pl.col("internal_standard").str.to_lowercase()
    times = entries.group_by("folded", "adduct", maintain_order=True).agg(
        pl.first("name"), pl.col("rt").drop_nulls().n_unique()
    )
    if len(repeated := times.filter(pl.col("rt") > 1)["name"].unique(maintain_order=True)):
        warn(
            f"These names are listed at several times, and each gets only its best peak: "
            f"{listing(repeated)}. To measure every peak, give each a name of its own."
        )
    plain = pl.Series(
        [formula_mass(formula or "", has_labels=False) for formula in listed["formula"]],
        dtype=pl.Float64,
    )
    return listed.with_columns(
        pl.col("is_internal_standard") | pl.col("folded").is_in(named.implode()),
        is_assigned=named.is_not_null(),
        unlabelled_mass=pl.when(pl.col("mass") - plain > MIN_LABEL_DA).then(plain),
    )


def with_concentrations(
    runs: pl.DataFrame, listed: pl.DataFrame, design: Path | None, inform: Callable[[str], None]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`runs` with `known`, a list of the concentrations of the `listed` compounds, and these with
    their `unit`. A run that has any concentration and no role becomes a standard."""
    cells = runs.select("run", "covariates").explode("covariates").drop_nulls().unnest("covariates")
    cells = cells.filter(~pl.col("value").str.to_lowercase().is_in([*MISSING, "-"]))
    rows = {letters(name): row for row, name in enumerate(listed["name"])}
    columns: dict[int | None, pl.Series] = {}
    headers: dict[int | None, str] = {}
    others = {}
    for (header,), column in sorted(cells.partition_by("name", as_dict=True).items()):
        rest, is_concentration = _CONCENTRATION.subn("", header)
        names = [letters(rest), letters(_HEADER_UNIT.sub("", rest.strip()))]
        row = next((rows[name] for name in names if name in rows), None)
        if row is None and (not is_concentration or names[1]):
            others[header] = names[1]
            continue
        if row in columns:
            raise InputError(
                f'{design}: the column "{header}" repeats another one. Remove one of them.'
            )
        headers[row] = header
        columns[row] = runs.select("run").join(
            _parsed(column, header, design), on="run", how="left", maintain_order="left"
        )["value"]
    lacking = [name for name, row in rows.items() if row not in columns]
    for header, name in others.items():
        if near := suggestion(name, lacking, MISSPELT_SIMILARITY):
            raise InputError(
                f'{design}: the column "{header}" names no listed compound.{near} Correct its '
                "name, or remove it."
            )
        if _CONCENTRATION.search(header):
            inform(f'The design\'s column "{header}" names no listed compound, and is not used.')
    if own := [listed["name"][row] for row in headers if row is not None]:
        inform(f"Compounds with concentrations of their own: {listing(own)}.")
    sources = [
        -1 if is_standard else row if row in columns else None
        for row, is_standard in enumerate(listed["is_internal_standard"])
    ]
    known = [columns.get(row, pl.Series([None] * len(runs), dtype=pl.Float64)) for row in sources]
    units = pl.Series([_unit(headers.get(row, "")) for row in sources], dtype=pl.String)
    runs = runs.with_columns(known=pl.concat_list(known))
    has_any = pl.col("known").list.max() > 0
    runs = runs.with_columns(role=pl.coalesce("role", pl.when(has_any).then(pl.lit("standard"))))
    if len(standards := runs.filter(has_any, role="standard")["run"]):
        inform(f"Standards of known concentration: {listing(standards)}.")
    elif "standard" in runs["role"]:
        raise InputError(
            f"{design}: the standards have no concentrations. Add a column named concentration."
        )
    return runs, listed.with_columns(unit=units)


def _unit(header: str) -> str | None:
    """The design's headers are in lower case, so molar and litre get their capitals back."""
    if not (found := _HEADER_UNIT.search(header)):
        return None
    return re.sub(
        r"^[fpnuµμm]?m$|/[uµμmd]?l$",
        lambda it: it[0][:-1] + it[0][-1].upper(),
        found[0].strip("()[] "),
    )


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
