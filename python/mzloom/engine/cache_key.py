"""The cache key of a stage: a hash of its name, its arguments and the package's version."""

import json
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xxhash

from mzloom import _core
from mzloom.engine.stored import InputFile, StoredFile

REVISION = 28
"""Raise this when a stage's results change within one package version."""


def cache_key(stage: Callable[..., Any], arguments: Sequence[object]) -> str:
    name = f"{stage.__module__}.{stage.__qualname__}"
    return f"{stage.__name__.strip('_')}-{versioned_key(name, arguments)}"


def versioned_key(*values: object) -> str:
    return key_of(_core.VERSION, REVISION, values)


def key_of(*values: object) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(values, default=_describe).encode())


def _describe(value: object) -> object:
    """What counts of a value that JSON has no form for."""
    if isinstance(value, StoredFile):
        return value.content
    if isinstance(value, InputFile):
        return value.path.name, value.checksum
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value) if field.compare]
    if isinstance(value, pl.DataFrame):
        return str(value.schema), xxhash.xxh3_128_hexdigest(value.hash_rows().to_numpy().data)
    if isinstance(value, pl.Series):
        return value.to_frame()
    if isinstance(value, np.generic):
        return value.item()
    advice = ": its contents may change, so pass an InputFile" if isinstance(value, Path) else ""
    raise TypeError(f"A stage cannot take a {type(value).__name__}{advice}.")
