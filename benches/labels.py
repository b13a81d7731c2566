"""A simulated TMT 10-plex: its reporter ions against IsobaricAnalyzer, and the whole analysis
against that of the same file as a label-free run.

python benches/labels.py FOLDER [PROTEINS]
"""

import shutil
import sys
from pathlib import Path
from statistics import median

from measure import measure, mzloom

sys.path.append(str(Path(__file__).parents[1] / "tests"))
ROUNDS = 3


def simulate(spectra, proteins):
    import labelled

    labelled.SECONDS = proteins
    levels = labelled.levels_of(["control", "treated"] * 5, proteins)
    how = labelled.Tagging(crowding=(0, 0.5))
    labelled.write_plex(spectra, labelled.proteome(proteins), levels, how=how)


def main(folder, proteins=4000):
    spectra, out = Path(folder, "plex.mzML"), Path(folder, "out")
    if not spectra.exists():
        spectra.parent.mkdir(exist_ok=True)
        simulate(spectra, int(proteins))
    run = "run", spectra, "-o", out, "--threads", 2, "--no-report"
    ids = "--ids", spectra.with_suffix(".psms.csv")
    openms = "IsobaricAnalyzer", "-in", spectra, "-out", Path(folder, "out.consensusXML")
    openms += "-type", "tmt10plex", "-extraction:select_activation", "", "-threads", 2
    sides = {
        "IsobaricAnalyzer": lambda: measure(*openms),
        "reporter ions": lambda: mzloom(*run),
        "proteins by channel": lambda: mzloom(*run, *ids),
        "proteins, label-free": lambda: mzloom(*run, *ids, "--set", "labels.tag=none"),
    }
    costs = {name: [] for name in sides}
    for name in [*sides] * ROUNDS:
        costs[name].append(sides[name]())
        shutil.rmtree(out, ignore_errors=True)
    print(f"{spectra.stat().st_size / 1e6:.0f} MB")
    for name, rounds in costs.items():
        wall, memory = (median(getattr(it, key) for it in rounds) for key in ("wall", "megabytes"))
        print(f"{name:<22}{wall:5.1f} s {memory:5.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
