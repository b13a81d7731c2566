"""Libraries of compounds: a list or a spectral library, as one kind of table."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import polars as pl

from mzloom.io.compound_list import read_compound_list
from mzloom.io.spectral_library import is_spectral_library, read_spectral_library
from mzloom.io.typed import told

NAMES = re.compile(r"\.(msp|mgf|[tc]sv|txt)(\.gz|\.bz2)?$", re.IGNORECASE)
SCHEMA = pl.Schema(
    {
        "name": pl.String(),
        "formula": pl.String(),
        "mass": pl.Float64(),
        "adduct": pl.String(),
        "rt": pl.Float64(),
        "internal_standard": pl.String(),
        "is_internal_standard": pl.Boolean(),
        "precursor_mz": pl.Float64(),
        "polarity": pl.String(),
        "mz": pl.List(pl.Float32),
        "intensity": pl.List(pl.Float32),
    }
)
"""`mass` is neutral. An entry of a spectral library has `precursor_mz` and its peaks."""
LISTED_PER_PIECE = 10_000
"""Compounds of a list that are matched at a time, each of them as some thirty ions."""


def library_pieces(path: Path, warn: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """In pieces, so that memory does not grow with a library."""
    if is_spectral_library(path):
        for entries in read_spectral_library(path, warn):
            yield (
                entries.with_columns(rt=None, internal_standard=None, is_internal_standard=None)
                .select(SCHEMA.names())
                .cast(SCHEMA)
            )
    else:
        yield from pl.DataFrame(read_compound_list(path, warn), SCHEMA).iter_slices(
            LISTED_PER_PIECE
        )


def check_lists(paths: Sequence[Path], inform: Callable[[str], None]) -> None:
    """Say how each list of compounds is understood, or refuse it, before any work is done."""
    for path in paths:
        if not is_spectral_library(path):
            read_compound_list(path, inform=told(path, inform))


def read_library(path: Path, warn: Callable[[str], None]) -> pl.DataFrame:
    return pl.concat(library_pieces(path, warn))
