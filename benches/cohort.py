"""Time mzloom, and a peer if one is named, on a simulated cohort, and score both against its truth.

The yardstick folder holds the cohort generator, the scorer and the peers' launcher.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import measure, mzloom


def score(yardstick, cohort, out, tool):
    command = [sys.executable, yardstick / "score.py", cohort, out, "--tool", tool]
    figures = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    for name, value in figures.items():
        print(f"  {name:<32}{value}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", type=Path)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--peer", help="pastaq, flashlfq, proteomicslfq or biosaur2")
    parser.add_argument("--peer-python", default=sys.executable, help="where the peer is installed")
    parser.add_argument("--ids", action="store_true", help="go on to proteins")
    parser.add_argument("--threads", default=2)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "mzloom")
        options = ["--design", args.cohort / "design.tsv", "--threads", args.threads]
        if args.ids:
            options += [
                "--ids",
                *sorted(args.cohort.glob("*.idXML")),
                "--fasta",
                args.cohort / "proteins.fasta",
            ]
        own = mzloom("run", args.cohort, "-o", out, *options)
        print(f"mzloom: {own}", flush=True)
        score(args.yardstick, args.cohort, out, "mzloom")
        if args.peer:
            out = Path(scratch, args.peer)
            launcher = args.yardstick / "run_peer.py"
            peer = measure(args.peer_python, launcher, args.peer, args.cohort, out)
            print(f"{args.peer}: {peer}; {peer.wall / own.wall:.1f} times mzloom's time")
            score(args.yardstick, args.cohort, out, args.peer)


if __name__ == "__main__":
    main()
