"""What every call into the Rust core needs: a thread pool, and tables as NumPy columns."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import polars as pl
from numpy.typing import NDArray

from mzloom import _cgroups, _core

_pool: ContextVar[_core.Pool | None] = ContextVar("pool", default=None)
_core_quota = cache(_cgroups.cores)


def available_threads() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, _core_quota() or cores)


def pool() -> _core.Pool:
    """The pool set by `threads`, or else a new one with all cores."""
    return _pool.get() or _core.Pool(available_threads())


def threads(count: int) -> AbstractContextManager[None]:
    """Run the Rust calls of this Python thread on `count` threads."""
    return on_pool(_core.Pool(count))


@contextmanager
def on_pool(shared: _core.Pool) -> Iterator[None]:
    """Like `threads`, with a pool that other Python threads may use at the same time."""
    token = _pool.set(shared)
    try:
        yield
    finally:
        _pool.reset(token)


def columns(table: pl.DataFrame) -> dict[str, NDArray[Any]]:
    """Views of a table's numeric columns; only flags and columns in several chunks are copied."""
    wanted = (column for column in table if column.dtype.is_numeric() or column.dtype == pl.Boolean)
    return {column.name: column.to_numpy() for column in wanted}
