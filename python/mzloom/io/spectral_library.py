"""Spectral libraries in MSP or MGF. The core finds their entries, and here these get their ions."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mzloom import _core
from mzloom._text import read_chunks, read_head
from mzloom.chemistry.adducts import formula_mass, parse_adduct, split_charge
from mzloom.errors import InputError

PIECE_BYTES = 8 << 20
"""Of text, which is read, stored and searched at a time. Larger pieces are no faster."""
MAX_ENTRIES = 10_000_000
"""Several times the largest public library of measured spectra."""
MAX_PRECURSOR_ERROR_DA = 0.5
"""Between a formula's mass and the one that the precursor gives, which may be rounded to a unit."""
MAX_USUAL_ION_ERROR_DA = 0.01
"""For an adduct that the library does not state. It allows for a precursor with two decimals."""
_USUAL_IONS = "M+H", "M+Na", "M+NH4", "M+K", "M+", "M-H", "M+Cl", "M+HCOO", "M+CH3COO", "M-"
_POLARITIES = {"+": "positive", "1": "positive", "-": "negative", "-1": "negative"}
_MARKS = re.compile(r"(?im)^[ \t]*(begin ions|(num ?peaks|precursor_?mz)[ \t]*:)")
_NAME_AND_ION = r"^(.*?)[\s,;_]+([\[(]\d?M[^\s_]*?|\d?M[+-][^\s_]*?);?$"
"""GNPS writes "Caffeine M+H". A bare M is left alone, since it ends such names as Aflatoxin M."""


def is_spectral_library(path: Path) -> bool:
    return bool(_MARKS.search(read_head(path)))


def read_spectral_library(path: Path, warn: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """The MS2 spectra in pieces. Entries that cannot be used are counted in one warning."""
    reader, used = _core.LibraryReader(str(path)), 0
    skipped, places = Counter[str](), dict[str, str]()
    odd_texts = {"formula": Counter[str](), "adduct": Counter[str]()}
    for text in chain(read_chunks(path, PIECE_BYTES), [None]):
        piece = reader.read(text)
        for reason, place in piece["skipped"]:
            skipped[reason] += 1
            places.setdefault(reason, place)
        used += len(piece["entries"]["line"])
        if used + skipped.total() > MAX_ENTRIES:
            raise InputError(
                f"{path}: it has more than the limit of {MAX_ENTRIES:,} entries. Split it into "
                "several files."
            )
        if len(piece["entries"]["line"]):
            entries = _with_masses(_with_ions(_entries(piece)))
            for name, counts in odd_texts.items():
                counts.update(entries.filter(pl.col(name).is_null())[f"stated_{name}"].drop_nulls())
            # An adduct's sign goes before the ion mode.
            sign = pl.coalesce(pl.col("adduct").str.tail(1), pl.col("sign").cast(pl.String))
            yield entries.with_columns(polarity=sign.replace_strict(_POLARITIES, default=None))

    reasons = "; ".join(
        f"{count:,} {reason} (first in {places[reason]})" for reason, count in skipped.items()
    )
    if not used:
        raise InputError(
            f"{path}: it has no usable spectrum{f', only {reasons}' if reasons else ''}. A library "
            "needs MS2 spectra, each with its precursor m/z and its peaks."
        )
    if left_out := skipped.total():
        warn(f"{path}: {left_out:,} of {used + left_out:,} entries are left out: {reasons}.")
    for name, counts in odd_texts.items():
        if counts:
            warn(
                f"{path}: the {name} is not understood in {counts.total():,} of its entries, such "
                f'as "{next(iter(counts))[:40]}". Their spectra are used without it.'
            )


def _entries(piece: dict[str, Any]) -> pl.DataFrame:
    """A text that is not given is null."""
    texts = pl.DataFrame(piece["texts"]).select(pl.all().replace("", None))
    ends = piece["entries"]["end"]
    counts = np.diff(ends, prepend=0)
    peaks = pl.DataFrame(piece["peaks"]).with_columns(entry=np.arange(len(ends)).repeat(counts))
    lists = peaks.set_sorted("entry").group_by("entry", maintain_order=True).agg("mz", "intensity")
    return pl.DataFrame(piece["entries"]).hstack(texts).hstack(lists)


def _with_ions(entries: pl.DataFrame) -> pl.DataFrame:
    """The adduct is that of its own field, or else the one that ends the name."""
    mode = pl.col("mode").str.to_lowercase()
    entries = entries.with_columns(
        stated_adduct="adduct",
        bare_name=pl.col("name").str.extract(_NAME_AND_ION, 1),
        ending=pl.col("name").str.extract(_NAME_AND_ION, 2),
        # GNPS writes a charge without its sign, so only a minus can be trusted.
        sign=pl.when(mode.str.contains(r"^p$|pos|\+$"))
        .then(1)
        .when(mode.str.contains("^n$|neg|-$") | pl.col("charge").str.contains("-"))
        .then(-1)
        .otherwise(0),
    )
    # Without brackets it must show a charge, or the metabolite "Pioglitazone M-I" would be an ion.
    endings = [
        text
        for text in entries["ending"].drop_nulls().unique()
        if parse_adduct(text, 1 if text.startswith("[") else 0)
    ]
    is_ion = pl.col("ending").is_in(pl.Series(endings, dtype=pl.String).implode())
    entries = entries.with_columns(
        name=pl.coalesce(
            pl.when(is_ion).then("bare_name"), "name", pl.format("the entry in line {}", "line")
        ),
        written=pl.coalesce("adduct", pl.when(is_ion).then("ending")),
    )
    ions = pl.DataFrame(
        [
            (text, sign, ion.name, ion.molecules, ion.added, ion.charge)
            for text, sign in entries.select("written", "sign").drop_nulls().unique().iter_rows()
            if (ion := parse_adduct(text, sign))
        ],
        {
            **entries.select("written", "sign", "adduct").schema,
            "molecules": pl.Int32,
            "added": pl.Float64,
            "charge": pl.Int32,
        },
        orient="row",
    )
    entries = entries.drop("adduct", "charge").join(
        ions, on=["written", "sign"], how="left", maintain_order="left"
    )
    return entries.with_columns(sign=pl.coalesce("charge", "sign").sign())


def _with_masses(entries: pl.DataFrame) -> pl.DataFrame:
    """The formula gives the exact mass, but the precursor is what was measured. If they disagree,
    the adduct is wrong where a usual one reconciles them. Otherwise the formula is, as a salt's."""
    formulas = entries["formula"].drop_nulls().unique()
    masses = pl.Series([formula_mass(split_charge(text)[0]) for text in formulas], dtype=pl.Float64)
    by_formula = pl.col("formula").replace_strict(
        formulas, masses, default=None, return_dtype=pl.Float64
    )
    mass, precursor = pl.col("mass"), pl.col("precursor_mz")
    by_precursor = (precursor * pl.col("charge").abs() - pl.col("added")) / pl.col("molecules")
    agrees = (mass - by_precursor).abs() <= MAX_PRECURSOR_ERROR_DA
    usual = pl.coalesce(
        pl.when(
            (precursor - mass - ion.added).abs() <= MAX_USUAL_ION_ERROR_DA,
            pl.col("sign") != -ion.charge,
        ).then(pl.lit(ion.name))
        for ion in filter(None, map(parse_adduct, _USUAL_IONS))
    )
    entries = entries.with_columns(stated_formula="formula", mass=by_formula)
    return entries.with_columns(
        formula=pl.when(mass.is_not_null()).then("formula"),
        adduct=pl.when(agrees).then("adduct").otherwise(pl.coalesce(usual, "adduct")),
        mass=pl.when(agrees | usual.is_not_null())
        .then(mass)
        .otherwise(pl.coalesce(by_precursor, mass)),
    )
