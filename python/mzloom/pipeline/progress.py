"""Progress bars on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from mzloom.pipeline.executor import Observer


class _Bars(Observer):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._task = TaskID(0)

    def stage(self, name: str, tasks: int) -> None:
        self._task = self._progress.add_task(name, total=tasks)
        if not self._progress.console.is_interactive:
            self._say(f"{name} ({tasks})")

    def advance(self) -> None:
        self._progress.advance(self._task)

    def warn(self, message: str) -> None:
        self._say(f"Warning: {message}", "yellow")

    def _say(self, text: str, style: str | None = None) -> None:
        self._progress.console.print(text, style=style, markup=False, soft_wrap=True)


@contextmanager
def progress_bars() -> Iterator[Observer]:
    """Bars in a terminal or notebook; one line a stage in a log."""
    console = Console(stderr=True, highlight=False, emoji=False)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    live = console.is_interactive or console.is_jupyter
    with Progress("{task.description}", *columns, console=console, disable=not live) as progress:
        yield _Bars(progress)
