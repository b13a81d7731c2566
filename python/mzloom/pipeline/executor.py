"""Running a stage's tasks side by side, and telling the user how far they are."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mzloom import _native

Task = TypeVar("Task")
Value = TypeVar("Value")


class Observer:
    """Hears of progress. This one is silent, but for warnings."""

    def stage(self, name: str, tasks: int) -> None:
        pass

    def advance(self) -> None:
        pass

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)


class Executor:
    def __init__(self, threads: int, observer: Observer) -> None:
        self.threads = threads
        self.observer = observer

    def map(self, stage: str, work: Callable[[Task], Value], tasks: Sequence[Task]) -> list[Value]:
        """Results in the order of the tasks. Threads that no task needs help the others."""
        self.observer.stage(stage, len(tasks))

        def one(index: int) -> Value:
            last_round = len(tasks) % self.threads
            sharing = last_round if index >= len(tasks) - last_round else self.threads
            with _native.threads(self.threads // sharing):
                value = work(tasks[index])
            self.observer.advance()
            return value

        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(one, range(len(tasks))))
        finally:
            pool.shutdown(cancel_futures=True)
