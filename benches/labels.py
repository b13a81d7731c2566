"""A simulated TMT 10-plex: its reporter ions against IsobaricAnalyzer, and the whole analysis of
one and of three copies against that of the same files as label-free runs.

python benches/labels.py FOLDER [PROTEINS]
"""

import shutil
import sys
from pathlib import Path
from statistics import median

from measure import measure, mzloom

sys.path.append(str(Path(__file__).parents[1] / "tests"))
ROUNDS = 3
EXTRACT = """
import pathlib, sys
from mzloom.engine.stored import InputFile
from mzloom.labels.reporters import read_reporters
from mzloom.settings import Settings
read_reporters(InputFile(pathlib.Path(sys.argv[1]), ""), "TMT6plex", None, Settings().read)
"""


def simulate(spectra, proteins):
    import labelled

    labelled.SECONDS = proteins
    levels = labelled.levels_of(["control", "treated"] * 5, proteins)
    how = labelled.Tagging(crowding=(0, 0.5))
    labelled.write_plex(spectra, labelled.proteome(proteins), levels, how=how)
    as_valid_mzml(spectra)


def as_valid_mzml(path):
    """OpenMS needs more of the schema than the tests' files have."""
    from mzloom import _core, read_spectra
    from mzloom._native import pool

    times = read_spectra(path).headers["rt"].to_numpy()
    _core.write_mzml(pool(), path, valid := path.with_suffix(".valid"), times, False)
    valid.replace(path)


def main(folder, proteins=4000):
    spectra, out = Path(folder, "plex.mzML"), Path(folder, "out")
    if not spectra.exists():
        spectra.parent.mkdir(exist_ok=True)
        simulate(spectra, int(proteins))
    copies = [spectra.with_stem(f"copy{number}") for number in range(3)]
    psms = spectra.with_suffix(".psms.csv").read_text()
    for copy in copies:
        shutil.copyfile(spectra, copy)
        copy.with_suffix(".psms.csv").write_text(psms.replace("plex,", f"{copy.stem},"))

    def run(files, *options):
        return mzloom("run", *files, "-o", out, "--threads", 2, "--no-report", *options)

    def proteins_of(files, tag):
        ids = [file.with_suffix(".psms.csv") for file in files]
        return lambda: run(files, "--ids", *ids, "--set", f"labels.tag={tag}")

    openms = "IsobaricAnalyzer", "-in", spectra, "-out", Path(folder, "out.consensusXML")
    openms += "-type", "tmt10plex", "-extraction:select_activation", "", "-threads", 2
    sides = {
        "IsobaricAnalyzer": lambda: measure(*openms),
        "reporters alone": lambda: measure(sys.executable, "-c", EXTRACT, spectra),
        "with peaks, features": lambda: run([spectra]),
        "one plex": proteins_of([spectra], "auto"),
        "one label-free run": proteins_of([spectra], "none"),
        "three plexes": proteins_of(copies, "auto"),
        "three label-free runs": proteins_of(copies, "none"),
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
