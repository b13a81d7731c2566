"""What the commands share. Each imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, Parameter

from mzloom import __version__
from mzloom._allocators import share_arenas

if TYPE_CHECKING:
    from mzloom.settings import Settings, SettingsLike


app = App(
    name="mzloom",
    help="Turn LC-MS runs into Parquet tables of peaks, features, peptides and proteins.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
)
Out = Annotated[Path, Parameter(name=["--out", "-o"])]
Assignments = Annotated[list[str] | None, Parameter(name="--set", json_list=False)]
Files = Annotated[list[Path] | None, Parameter(consume_multiple=1, json_list=False)]


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def settings_from(config: "SettingsLike", assignments: list[str] | None) -> "Settings":
    from mzloom.settings import resolve

    return resolve(config, assignments or ())


def limit_threads(threads: int | None) -> None:
    """Call this before polars or NumPy is imported."""
    share_arenas(threads or os.cpu_count() or 1)
    if threads is not None and threads > 0:
        os.environ["POLARS_MAX_THREADS"] = str(threads)
    # No matrix here is large enough to share out, and idle BLAS threads spin on our cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrays here are short-lived, so clearing a huge page for each costs more than it saves.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
