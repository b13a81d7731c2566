"""Decode every array of a file with mzloom and with mzdata (`pip install pymzdata`); best of five.

python benches/reading.py FILE...
"""

import sys
import timeit
from pathlib import Path

from mzloom._native import threads
from mzloom.io.spectra import summarize_spectra
from pymzdata import MZReader


def with_mzloom(path, count):
    with threads(count):
        summary = summarize_spectra(path)
    return summary["ms1_points"] + summary["msn_points"]


def with_mzdata(path):
    points = 0
    for spectrum in MZReader(str(path)):
        points += len(spectrum.mz_array())
        spectrum.intensity_array()
    return points


def main():
    for path in map(Path, sys.argv[1:]):
        readers = {
            "mzdata": lambda path=path: with_mzdata(path),
            "mzloom, 1 thread": lambda path=path: with_mzloom(path, 1),
            "mzloom, 2 threads": lambda path=path: with_mzloom(path, 2),
        }
        if len({read() for read in readers.values()}) != 1:
            sys.exit(f"{path}: the readers disagree on the number of points")
        seconds = {name: min(timeit.repeat(read, number=1)) for name, read in readers.items()}
        for name, own in seconds.items():
            speed = path.stat().st_size / 1e6 / own
            print(f"{path}  {name:<18}{speed:6.0f} MB/s  {seconds['mzdata'] / own:.2f}x")


if __name__ == "__main__":
    main()
