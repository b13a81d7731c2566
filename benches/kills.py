"""Stop a command at random moments, finish it each time, and compare with an undisturbed one.

python benches/kills.py [--stops N] [--ctrl-c] -- run ARGUMENT...

It is killed, unless --ctrl-c is given. The command gets its output folder.
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mzloom
from measure import measure


def stop(command, seconds, how):
    """The time from the signal to the end of the process."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet) as process:
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:
            process.send_signal(how)
        sent = time.perf_counter()
    return time.perf_counter() - sent


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--stops", type=int, default=20)
    parser.add_argument("--ctrl-c", action="store_true")
    parser.add_argument("command", nargs="+")
    args, chance = parser.parse_args(), random.Random(0)
    command = [sys.executable, "-m", "mzloom", *args.command, "-o"]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    how, waits, same = signal.SIGINT if args.ctrl_c else signal.SIGKILL, [], 0
    with tempfile.TemporaryDirectory() as scratch:
        seconds = measure(*command, Path(scratch, "whole")).wall
        expected = mzloom.open(Path(scratch, "whole"))
        for number in range(args.stops):
            out, share = Path(scratch, str(number)), (number + chance.random()) / args.stops
            waits.append(stop([*command, out], share * seconds, how))
            measure(*command, out)
            found = mzloom.open(out)
            same += all(
                found[name].collect().equals(expected[name].collect()) for name in expected.tables
            )
    print(f"{same} of {args.stops} results are identical; the longest wait was {max(waits):.1f} s")
    sys.exit(same != args.stops)


if __name__ == "__main__":
    main()
