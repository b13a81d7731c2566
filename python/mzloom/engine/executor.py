"""Running a stage's tasks side by side, and telling the user how far they are."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from copy import copy
from functools import partial
from itertools import accumulate
from threading import Event, Lock, Semaphore, Thread
from typing import Protocol, Self, TypeVar

from mzloom import _core, _native
from mzloom.errors import InputError

Task = TypeVar("Task")
Value = TypeVar("Value")
MAX_THREADS = 1024
"""More is surely a mistyped number."""
_IMPORTING = Lock()
"""Packages that import each other's modules at the same time can find them half made."""


class Observer:
    """Hears of progress. This one is silent, but for warnings."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._warn = warn or partial(warnings.warn, stacklevel=2)

    def step(self, name: str) -> None:
        """One of the few parts of a workflow that a user would name. Its stages follow."""

    def stage(self, name: str, tasks: int) -> None:
        pass

    def advance(self) -> None:
        pass

    def inform(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        self._warn(message)

    def with_warnings(self, warn: Callable[[str], None]) -> "Observer":
        """One that shows the same progress, and passes warnings to `warn` instead."""
        return _Redirected(self, warn)

    def without_progress(self) -> "Observer":
        """One that passes on only messages."""
        return _Messages(self, self.warn)


class _Messages(Observer):
    def __init__(self, observer: Observer, warn: Callable[[str], None]) -> None:
        super().__init__(warn)
        self._observer = observer

    def inform(self, message: str) -> None:
        self._observer.inform(message)


class _Redirected(_Messages):
    def stage(self, name: str, tasks: int) -> None:
        self._observer.stage(name, tasks)

    def advance(self) -> None:
        self._observer.advance()


def thread_count(asked: int | None) -> int:
    threads = _native.available_threads() if asked is None else asked
    if not 1 <= threads <= MAX_THREADS:
        raise InputError(
            f"The number of threads must be at least 1 and at most {MAX_THREADS}, not {threads}."
        )
    return threads


class Executor(Protocol):
    def map(
        self, work: Callable[[Task], Value], tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Value]:
        """Results in the order of the tasks. `done` is called as each one ends."""

    def everywhere(self, work: Callable[[], None]) -> None:
        """Call `work` once in each process that runs tasks."""


class Stopped(Exception):
    """The work was given up, since other work beside it has failed."""


class Threads:
    """This process's own threads. The tasks share them inside Rust, so one that waits for a table
    or has ended leaves its core to the others."""

    def __init__(self, threads: int, in_flight: int) -> None:
        self.threads, self.in_flight = threads, in_flight
        self._shared, self._stop = _core.Pool(threads), Event()
        self._places: Semaphore | None = None

    def with_tasks(
        self, in_flight: int, stop: Event | None = None, places: Semaphore | None = None
    ) -> Self:
        """On the same threads. Once `stop` is set, a task raises `Stopped` instead of starting.
        Each task also needs one of the `places`, if there are any."""
        other = copy(self)
        other.in_flight, other._stop = in_flight, stop or self._stop
        other._places = places or self._places
        return other

    def map(
        self, work: Callable[[Task], Value], tasks: Sequence[Task], done: Callable[[], None]
    ) -> list[Value]:
        def one(task: Task) -> Value:
            with self._places or nullcontext(), _native.on_pool(self._shared):
                if self._stop.is_set():
                    raise Stopped
                value = work(task)
            done()
            return value

        if len(tasks) < 2:
            return [*map(one, tasks)]
        pool = ThreadPoolExecutor(self.in_flight)
        try:
            return list(pool.map(one, tasks))
        finally:
            pool.shutdown(cancel_futures=True)

    def everywhere(self, work: Callable[[], None]) -> None:
        work()


def side_by_side(work: Callable[[Task], Value], tasks: Sequence[Task], threads: int) -> list[Value]:
    """For small pieces of work that are not worth a stage of their own."""
    return Threads(threads, threads).map(work, tasks, lambda: None)


def import_in_background(*modules: str) -> None:
    """For those that a later step would wait for with the cores idle."""

    def load() -> None:
        with _IMPORTING:
            # Parents first, or its lock could deadlock with a thread that is importing a parent.
            for module in modules:
                for name in accumulate(module.split("."), "{}.{}".format):
                    importlib.import_module(name)

    Thread(target=load).start()
