"""Calling stages: once, or for each run side by side, and through the cache if there is one."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event, Semaphore
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

import polars as pl

from mzloom._frozen import frozen
from mzloom._native import available_threads
from mzloom.engine.cache import Cache, Outcome
from mzloom.engine.executor import Executor, Observer, Stopped, Threads
from mzloom.engine.memory import MAX_ROWS
from mzloom.engine.stage import TITLES, TRANSIENT, stage, store, warn, workspace
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Value = TypeVar("Value")


@frozen
class _Each:
    items: Mapping[Hashable, object]


def each(items: Mapping[Any, Item] | Sequence[Item]) -> Item:
    """Marks an argument of `Runner.map` of which each task gets one item."""
    return cast(Item, _Each(items if isinstance(items, Mapping) else dict(enumerate(items))))


@dataclass(kw_only=True)
class Runner:
    observer: Observer = field(default_factory=Observer)
    workers: Executor = field(default_factory=lambda: Threads(available_threads(), 1))
    cache: Cache | None = None
    rows: int = MAX_ROWS
    """How many table rows one cohort task may hold. No table depends on it."""
    used: set[str] = field(default_factory=set)
    """The cache entries that the result rests on."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.observer.warn(message)

    def call(
        self, stage: Callable[Arguments, Value], *arguments: Arguments.args, **_: Arguments.kwargs
    ) -> Value:
        return cast(Value, self._run(stage, {0: arguments}, keep_going=False)[0])

    def map(
        self, stage: Callable[Arguments, Value], *arguments: Arguments.args, **_: Arguments.kwargs
    ) -> dict[Any, Value]:
        """One task for each key, or position, of the first `each` argument."""
        return cast(dict[Any, Value], self._run(stage, _tasks(arguments), keep_going=False))

    def try_map(
        self, stage: Callable[Arguments, Value], *arguments: Arguments.args, **_: Arguments.kwargs
    ) -> dict[Any, Value | InputError]:
        """Like `map`, but a task with bad input gives its error, and the others go on."""
        return self._run(stage, _tasks(arguments), keep_going=True)

    def cached(
        self, stage: Callable[Arguments, Value], *arguments: Arguments.args, **_: Arguments.kwargs
    ) -> Value | None:
        """The stage's result if it is in the cache already."""
        outcome = self.cache.find(stage, arguments) if self.cache else None
        return self._accept(outcome) if outcome else None

    def call_group(
        self,
        stages: Callable[Concatenate["Runner", Arguments], Value],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Value:
        """Cache a function that runs several stages, and delete their intermediate results."""
        if self.cache is None:
            return stages(self, *arguments, **keywords)
        # Its warnings become the group's, so that they too come back from the cache.
        inner = replace(self, used=set(), warnings=[], observer=self.observer.with_warnings(warn))
        outcome = self.cache.outcome(stages, arguments, inner)
        self.cache.drop(inner.used - outcome.entries)
        return self._accept(outcome)

    @contextmanager
    def beside(
        self, work: Callable[[Self], Value], rows: int = 0, goes_first: bool = False
    ) -> Iterator[Future[Value]]:
        """Do `work` during the block, half as many tasks at a time until the block ends, so that it
        takes up the idle cores. If either fails, the other starts no further task.

        With one core, or too many `rows` to hold beside the block's, the two take turns. Their
        warnings are kept in that order either way.
        """
        workers, ready = self.workers, Future[Value]()
        if rows > self.rows or not isinstance(workers, Threads) or workers.in_flight < 2:
            if goes_first:
                ready.set_result(work(self))
            yield ready
            if not goes_first:
                ready.set_result(work(self))
            return
        stop, earlier = Event(), len(self.warnings)
        places = Semaphore(workers.in_flight // 2)
        fewer = workers.with_tasks(workers.in_flight, stop, places)
        other = replace(self, observer=self.observer.without_progress(), workers=fewer, warnings=[])
        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(work, other)
            pending.add_done_callback(lambda done: stop.set() if done.exception() else None)
            self.workers = workers.with_tasks(workers.in_flight, stop)
            try:
                with suppress(Stopped):  # Then the next line raises the reason.
                    yield pending
                places.release(workers.in_flight)
                pending.result()
            except InputError:
                if goes_first:
                    pending.result()  # Its fault is the one that a single core would report.
                raise
            finally:
                stop.set()
                self.workers = workers
        place = earlier if goes_first else len(self.warnings)
        self.warnings[place:place] = other.warnings

    def at_most(self, tasks: int) -> Self:
        """A runner that shares this process's threads among no more tasks than this."""
        if not isinstance(self.workers, Threads):
            return self
        return replace(self, workers=self.workers.with_tasks(min(tasks, self.workers.in_flight)))

    def input_files(self, paths: Sequence[Path]) -> dict[Path, InputFile]:
        """The user's files in the form that stages take."""
        if self.cache is None:
            return {path: InputFile(path, "") for path in paths}
        threads = self.workers.threads if isinstance(self.workers, Threads) else 1
        return self.cache.input_files(paths, threads, self.observer)

    def share(self, table: pl.DataFrame) -> StoredTable:
        """Put a table where every worker can read it."""
        return self._accept(_attempt(self.cache, _shared_table, (table,)))

    def _run(
        self,
        stage: Callable[..., Value],
        tasks: Mapping[Hashable, tuple[object, ...]],
        keep_going: bool,
    ) -> dict[Any, Value | InputError]:
        calls, done = list(tasks.values()), lambda: None
        if calls and (title := TITLES[stage]):
            named = inspect.signature(stage).bind(*calls[0]).arguments
            self.observer.stage(title.format(**named), len(calls))
            done = self.observer.advance
        work = partial(_attempt_or_error if keep_going else _attempt, self.cache, stage)
        outcomes, is_kept = self.workers.map(work, calls, done), stage not in TRANSIENT
        return {
            key: outcome if isinstance(outcome, InputError) else self._accept(outcome, is_kept)
            for key, outcome in zip(tasks, outcomes, strict=True)
        }

    def _accept(self, outcome: Outcome[Value], is_kept: bool = True) -> Value:
        if is_kept:
            self.used.update(outcome.entries)
        for message in outcome.warnings:
            self.warn(message)
        return outcome.value


def _tasks(arguments: Sequence[object]) -> dict[Hashable, tuple[object, ...]]:
    first = next(argument for argument in arguments if isinstance(argument, _Each))
    return {
        key: tuple(value.items[key] if isinstance(value, _Each) else value for value in arguments)
        for key in first.items
    }


def _attempt(
    cache: Cache | None, stage: Callable[..., Value], arguments: Sequence[object]
) -> Outcome[Value]:
    if cache:
        return cache.outcome(stage, arguments)
    with workspace(None) as used:
        return Outcome(stage(*arguments), used.warnings, set())


def _attempt_or_error(
    cache: Cache | None, stage: Callable[..., Value], arguments: Sequence[object]
) -> Outcome[Value] | InputError:
    try:
        return _attempt(cache, stage, arguments)
    except InputError as error:
        return InputError(str(error))  # Without the traceback, which holds the task's memory.


@stage()
def _shared_table(table: pl.DataFrame) -> StoredTable:
    return store(table, "table")
