"""Progress on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Lock

from mzloom.engine.executor import Observer

LOG_SECONDS = 30
"""Between progress lines in a log, which would otherwise get one for every run."""


class _Lines(Observer):
    """A line for each step, or without steps for each stage, and the time left now and then."""

    def __init__(self, verbose: bool) -> None:
        self._verbose, self._step, self._stage = verbose, "", ""
        self._tasks = self._done = 0
        self._next_line = self._stage_start = 0.0
        self._counting = Lock()

    def step(self, name: str) -> None:
        if not self._verbose:
            self._step = name
            self.inform(name)

    def stage(self, name: str, tasks: int) -> None:
        self._stage = f"{self._step}, {name.lower()}" if self._step else name
        self._tasks, self._done, self._stage_start = tasks, 0, time.monotonic()
        if not self._step:
            self.inform(f"{name} ({tasks})")

    def advance(self) -> None:
        with self._counting:
            self._done += 1
            if time.monotonic() > self._next_line and self._done < self._tasks:
                left = (time.monotonic() - self._stage_start) * (self._tasks / self._done - 1)
                done = f"{self._done} of {self._tasks}"
                self.inform(f"{self._stage}: {done}, {timedelta(seconds=round(left))} left")

    def inform(self, message: str) -> None:
        self._next_line = time.monotonic() + LOG_SECONDS
        sys.stderr.write(f"{message}\n")

    def warn(self, message: str) -> None:
        self.inform(f"Warning: {message}")


@contextmanager
def progress_bars(verbose: bool = False) -> Iterator[Observer]:
    """Bars in a terminal or notebook, and lines in a log. `verbose` shows every stage."""
    if not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        yield _Lines(verbose)
        return
    from mzloom.engine.bars import bars  # Its library is slow to import.

    with bars(verbose) as observer:
        yield observer
