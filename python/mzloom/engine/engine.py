"""A runner that also writes a result folder."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from mzloom import schema
from mzloom.engine.dask_cluster import connected
from mzloom.engine.executor import Observer, Threads
from mzloom.engine.files import remove_if_free
from mzloom.engine.folder import GIVEN, WORK, Folder
from mzloom.engine.memory import Budget
from mzloom.engine.runner import Runner
from mzloom.engine.stored import StoredTable, forget_shared

COMPACT_FROM_BYTES = 300e6
"""Of the disk that a result is expected to take. A smaller one is not worth the 50 MB of memory
and the time that writing compactly costs."""


@dataclass(kw_only=True)
class Engine(Runner):
    folder: Folder

    def write(self, name: str, table: pl.DataFrame) -> None:
        self.folder.write(name, schema.TABLES[name].conform(table))

    def write_parts(self, name: str, parts: Iterable[StoredTable]) -> None:
        """The parts must have the table's columns already, since their files are shared."""
        for number, part in enumerate(parts):
            self.folder.write_part(name, number, part.path)

    def commit(self, details: dict[str, Any], request: str = "") -> None:
        """Replace the folder's result by what was written. `details` go into the manifest."""
        self.folder.commit(request, {**details, "warnings": self.warnings})
        self.folder.cache.keep_only(self.used)
        recorded = str(details)
        for path in (self.folder.path / GIVEN).glob("*"):
            if path.name not in recorded:
                remove_if_free(path)


@contextmanager
def start_engine(
    folder: Folder, budget: Budget, observer: Observer, scheduler: Any = None
) -> Iterator[Engine]:
    """On this process's threads, or on the Dask cluster that `scheduler` names."""
    with connected(scheduler, folder.path / WORK, observer) as cluster:
        folder.begin()
        try:
            yield Engine(
                observer=observer,
                workers=cluster or Threads(budget.threads, budget.tasks_in_flight),
                cache=replace(folder.cache, is_compact=budget.needs.disk >= COMPACT_FROM_BYTES),
                rows=budget.rows,
                folder=folder,
            )
        finally:
            forget_shared()
