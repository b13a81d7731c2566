"""One command of mzloom, timed in turns with another release or with one thread.

python benches/side_by_side.py [--release VENV] [--one-thread] [--rounds N] -- run ARGUMENT...

The command gets its output folder and two threads. Taking turns spreads a machine's slow spells
over all sides, and a first analysis is not counted, since it brings the files into memory.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

from measure import disk_megabytes, measure


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--release", type=Path, help="an environment with another mzloom")
    parser.add_argument("--one-thread", action="store_true")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("command", nargs="+")
    args = parser.parse_args()
    sides = {"this": (sys.executable, 2)}
    if args.release:
        sides["release"] = args.release / "bin/python", 2
    if args.one_thread:
        sides |= {f"{side}, one thread": (python, 1) for side, (python, _) in sides.items()}
    costs, disk = {side: [] for side in sides}, {}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        for side in ["this", *list(sides) * args.rounds]:
            python, threads = sides[side]
            options = "--threads", threads, "-o", out
            costs[side].append(measure(python, "-m", "mzloom", *args.command, *options))
            disk[side] = disk_megabytes(out)
            shutil.rmtree(out)
    del costs["this"][0]
    for side, rounds in costs.items():
        walls = [cost.wall for cost in rounds]
        ratios = [wall / ours.wall for wall, ours in zip(walls, costs["this"], strict=True)]
        print(
            f"{side}: {median(walls):.1f} s ({min(walls):.1f} to {max(walls):.1f}), "
            f"{median(cost.cpu for cost in rounds):.1f} s CPU, "
            f"{median(cost.megabytes for cost in rounds):.0f} MB, {disk[side]:.0f} MB on disk; "
            f"{median(ratios):.2f} times as long ({min(ratios):.2f} to {max(ratios):.2f})"
        )


if __name__ == "__main__":
    main()
