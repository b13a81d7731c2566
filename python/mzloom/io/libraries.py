"""Libraries of compounds: a list or a spectral library, as one kind of table."""

import re
from collections.abc import Callable
from pathlib import Path

import polars as pl

from mzloom._text import read_head
from mzloom.io.compound_list import read_compound_list
from mzloom.io.spectral_library import read_spectral_library

NAMES = re.compile(r"\.(msp|mgf|[tc]sv|txt)(\.gz|\.bz2)?$", re.IGNORECASE)
SCHEMA = pl.Schema(
    {
        "name": pl.String(),
        "formula": pl.String(),
        "mass": pl.Float64(),
        "adduct": pl.String(),
        "rt": pl.Float64(),
        "precursor_mz": pl.Float64(),
        "polarity": pl.String(),
        "mz": pl.List(pl.Float32),
        "intensity": pl.List(pl.Float32),
    }
)
"""`mass` is neutral. An entry of a spectral library has `precursor_mz` and its peaks."""


def read_library(path: Path, warn: Callable[[str], None]) -> pl.DataFrame:
    is_spectral = re.search(r"(?im)^\s*(begin ions|num ?peaks\s*:)", read_head(path))
    rows = read_spectral_library(path, warn) if is_spectral else read_compound_list(path)
    return pl.DataFrame(rows, SCHEMA)
