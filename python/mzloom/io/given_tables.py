"""Tables that are given in Python in place of files. They are saved, and then read like any
file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl
import xxhash

from mzloom.errors import InputError
from mzloom.io.paths import PathLike, Paths

Table: TypeAlias = pl.DataFrame | pl.LazyFrame
TableOrPath: TypeAlias = Table | PathLike
TablesOrPaths: TypeAlias = Table | Paths | list[TableOrPath]


def saved(given: Any, folder: Path, name: str) -> Any:
    """`given` with a file in `folder` for each table that it is or holds. A file's name follows its
    content, so that a repeated call finds its work done and an earlier result keeps its input."""
    if isinstance(given, Mapping):
        return {key: saved(value, folder, name) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return [saved(value, folder, name) for value in given]
    if not isinstance(given, pl.LazyFrame) and not hasattr(given, "columns"):
        return given
    table = given.collect() if isinstance(given, pl.LazyFrame) else pl.DataFrame(given)
    try:
        lists = pl.selectors.list().cast(pl.List(pl.String)).list.join(";")
        text = table.with_columns(lists).write_csv().encode()
    except pl.exceptions.PolarsError:
        raise InputError(f"The table `{name}` has a nested column. Leave that out.") from None
    path = folder / f"{name}-{xxhash.xxh3_64_hexdigest(text)}.csv"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists() or path.stat().st_size != len(text):
            path.write_bytes(text)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another `out`."
        ) from None
    return path
