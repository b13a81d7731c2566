"""What the steps of one pipeline run share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import polars as pl

from mzloom import schema
from mzloom.pipeline.executor import Executor, Task
from mzloom.settings import Settings
from mzloom.store.cache import Entry
from mzloom.store.folder import Folder


@dataclass
class Job:
    settings: Settings
    folder: Folder
    executor: Executor
    used: set[str] = field(default_factory=set)
    """The cache entries that this result rests on."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.executor.observer.warn(message)

    def write(self, name: str, table: pl.DataFrame) -> None:
        self.folder.write(name, schema.TABLES[name].conform(table))

    def entries(
        self, stage: str, work: Callable[[Task], Entry], tasks: Sequence[Task]
    ) -> list[Entry]:
        entries = self.executor.map(stage, work, tasks)
        self.used.update(entry.key for entry in entries)
        return entries
