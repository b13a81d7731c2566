"""Timing a command in a process of its own, and scoring its result. Linux and macOS only."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    megabytes: float

    def __str__(self):
        return f"{self.wall:.1f} s ({self.cpu:.1f} s CPU), {self.megabytes:.0f} MB"


def measure(*command):
    started = time.perf_counter()
    process = subprocess.Popen(
        [str(part) for part in command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    with process.stderr:
        errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command[0]} failed:\n{errors.decode()[-2000:]}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes)


def mzloom(*arguments):
    return measure(sys.executable, "-m", "mzloom", *arguments)


def disk_megabytes(folder):
    """Files that share their bytes count once."""
    statuses = (path.stat() for path in folder.rglob("*") if path.is_file())
    return sum({status.st_ino: status.st_size for status in statuses}.values()) / 1e6


def score(yardstick, cohort, out, tool="mzloom"):
    """Print the accuracy of a tool's result on a simulated cohort."""
    command = [sys.executable, yardstick / "score.py", cohort, out, "--tool", tool]
    figures = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    print("".join(f"    {name:<32}{value}\n" for name, value in figures.items()), flush=True)
