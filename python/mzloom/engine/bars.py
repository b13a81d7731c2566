"""Progress bars, for a terminal or a notebook."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)

from mzloom.engine.executor import Observer


class _Bars(Observer):
    """A bar for each step, which its stages use in turn. Without steps, a bar for each stage."""

    def __init__(self, progress: Progress, verbose: bool) -> None:
        self._progress, self._verbose = progress, verbose
        self._task, self._step = TaskID(0), ""

    def step(self, name: str) -> None:
        if not self._verbose:
            self.finish()
            self._step = name
            self._start(name, 1)

    def stage(self, name: str, tasks: int) -> None:
        if self._step:
            self._progress.update(self._task, total=tasks, completed=0, stage=name.lower())
        else:
            self._start(name, tasks)

    def finish(self) -> None:
        if self._step:
            self._progress.update(self._task, total=1, completed=1, stage="")
            self._progress.stop_task(self._task)

    def _start(self, name: str, tasks: int) -> None:
        self._task = self._progress.add_task(name, total=tasks, stage="")

    def advance(self) -> None:
        task = self._progress.tasks[-1]
        # A step's clock must go on when one of its stages ends.
        if not self._step or task.completed + 1 < (task.total or 0):
            self._progress.advance(self._task)

    def inform(self, message: str) -> None:
        self._say(message)

    def warn(self, message: str) -> None:
        self._say(f"Warning: {message}", "yellow")

    def _say(self, text: str, style: str | None = None) -> None:
        self._progress.console.print(text, style=style, markup=False, soft_wrap=True)


@contextmanager
def bars(verbose: bool) -> Iterator[Observer]:
    console = Console(stderr=True, highlight=False, emoji=False)
    stage = TextColumn("{task.fields[stage]}", style="dim", markup=False)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), stage
    with Progress("{task.description}", *columns, console=console) as progress:
        yield (observer := _Bars(progress, verbose))
        observer.finish()
