"""The memory budget, which sets how many tasks run at once and how large they are."""

import re
import shutil
import sys
from pathlib import Path

import psutil

from mzloom import _cgroups
from mzloom._frozen import frozen
from mzloom.engine.executor import Observer
from mzloom.errors import InputError

FREE_SHARE = 0.6
"""Of the free memory, as the default budget. The rest is left to the user's other programs."""
BASE_BYTES = 300e6
"""The interpreter, the libraries and the experiment-wide tables of a moderate cohort."""
BYTES_PER_ROW = 350
"""What a row of a cohort task takes, with the copies that sorting and joining make."""
MIN_ROWS, MAX_ROWS = 20_000, 1_000_000
"""Of a cohort task. Fewer make overhead dominate, and more are no faster."""
MIN_BUDGET_BYTES = 1e7
"""A smaller number is one whose unit was forgotten."""
_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def parse_memory(memory: str | float | None) -> float:
    """Bytes from "8GB", "500M" or a number of bytes; by default a share of what is free."""
    if memory is None:
        return FREE_SHARE * min(float(psutil.virtual_memory().available), _allowed_memory())
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)(i?)b?", str(memory).strip().lower())
    unit = (
        _UNITS.get(match[2], 1) * 1.024 ** (len(match[3]) * " kmgt".index(match[2] or " "))
        if match
        else 0
    )
    if not match or float(match[1]) * unit < MIN_BUDGET_BYTES:
        raise InputError(
            f'The memory budget "{memory}" is not understood. Write it as 8GB or 500MB.'
        )
    return float(match[1]) * unit


def total_memory() -> float:
    return min(float(psutil.virtual_memory().total), _allowed_memory())


def _allowed_memory() -> float:
    """What may still be taken under the limits of a control group, ulimit -v and ulimit -d."""
    free = [_cgroups.free_memory()]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(max(limit - taken, 0))
    return min(free)


@frozen
class Needs:
    """Rough upper figures, in bytes."""

    run_memory: float
    disk: float
    index_memory: float = 0
    """Of a search, which is over before anything else starts."""
    library_memory: float = 0
    """Of reading one library of compounds, or searching it. No run is worked on meanwhile."""


@frozen
class Budget:
    threads: int
    memory: float
    needs: Needs

    @property
    def tasks_in_flight(self) -> int:
        return int(max(1, min(self.threads, (self.memory - BASE_BYTES) // self.needs.run_memory)))

    @property
    def rows(self) -> int:
        """How many table rows one cohort task may hold."""
        share = (self.memory - BASE_BYTES) / self.tasks_in_flight
        return int(min(max(share / BYTES_PER_ROW, MIN_ROWS), MAX_ROWS))

    def announce(self, out: Path, observer: Observer) -> None:
        """Tell the user the plan, with a warning if it may not fit."""
        task_memory = max(self.needs.run_memory, self.rows * BYTES_PER_ROW)
        alone = max(self.needs.index_memory + self.needs.run_memory, self.needs.library_memory)
        memory = BASE_BYTES + max(self.tasks_in_flight * task_memory, alone)
        free = shutil.disk_usage(out).free
        observer.inform(
            f"Up to about {_size(memory)} of memory (budget {_size(self.memory)}, "
            f"{self.tasks_in_flight} at a time) and {_size(self.needs.disk)} of disk "
            f"({_size(free)} free)."
        )
        if (needed := BASE_BYTES + self.needs.run_memory) > self.memory:
            observer.warn(f"One run may take {_size(needed)} of memory, which is over the budget.")
        if (
            self.needs.index_memory
            and (needed := BASE_BYTES + self.needs.index_memory) > self.memory
        ):
            observer.warn(
                f"The search may take {_size(needed)} of memory, which is over the budget. Fewer "
                "missed cleavages or variable modifications would take less."
            )
        if (
            self.needs.library_memory
            and (needed := BASE_BYTES + self.needs.library_memory) > self.memory
        ):
            observer.warn(
                f"A library may take {_size(needed)} of memory, which is over the budget."
            )
        if self.needs.disk > free:
            observer.warn("The disk may fill up. If it does, make room and repeat the command.")


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
