"""What the steps of one pipeline run share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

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

    def entries(
        self, stage: str, work: Callable[[Task], Entry], tasks: Sequence[Task]
    ) -> list[Entry]:
        entries = self.executor.map(stage, work, tasks)
        self.used.update(entry.key for entry in entries)
        return entries
