"""A large simulated spectral library: the time and memory to read it, and to annotate with it.

python benches/library.py FOLDER [--spectra N] [--formats msp mgf] [--other PYTHONPATH] [--run]

The libraries are written to FOLDER unless they are there already. `--other` is the folder that
holds another release's package, which is then timed too. `--run` also times `mzloom run` on the
metabolomics demo, with the demo's small library and with the large one beside it.
"""

import argparse
import random
import shutil
import sys
from pathlib import Path

from measure import measure

COMPOUNDS, PEAK_LINES = 60_000, 200_000
ADDUCTS = {"[M+H]+": 1.007276, "[M+Na]+": 22.989221, "[M-H]-": -1.007276, "[M+FA-H]-": 44.998203}
MASSES = {"C": 12, "H": 1.00782503, "N": 14.003074, "O": 15.99491462, "S": 31.972071}
READ = """import sys, pathlib
from mzloom.io.libraries import read_library
assert len(read_library(pathlib.Path(sys.argv[1]), print)) == int(sys.argv[2])"""


def simulate_compound(rng, number):
    carbons = rng.randint(4, 45)
    counts = carbons, rng.randint(carbons, 2 * carbons), *(rng.randint(0, n) for n in (6, 14, 1))
    atoms = {element: count for element, count in zip(MASSES, counts, strict=True) if count}
    formula = "".join(f"{element}{count}" for element, count in atoms.items())
    mass = sum(MASSES[element] * count for element, count in atoms.items())
    # As in real libraries, a few names are not ASCII.
    prefix = "\N{GREEK SMALL LETTER BETA}" if number % 100 == 0 else "2"
    smiles = "".join(rng.choices(["C", "C(=O)", "N", "O", "c1ccccc1"], k=carbons))
    return f"{prefix}-Hydroxy compound {number}", formula, mass, smiles


def write_library(path, count):
    """MSP as MoNA writes it, or MGF as GNPS does, with 20 to 100 peaks a spectrum."""
    rng = random.Random(0)
    compounds = [simulate_compound(rng, number) for number in range(COMPOUNDS)]
    lines = [
        f"{mz:.6f} {rng.lognormvariate(1, 2):.6f}"
        for mz in sorted(rng.uniform(40, 900) for _ in range(PEAK_LINES))
    ]
    note = ' "C7H7O+/1.2ppm"' if path.suffix == ".msp" else " 1+"
    with path.open("w", encoding="utf-8") as file:
        for number in range(count):
            name, formula, mass, smiles = rng.choice(compounds)
            adduct = rng.choice(list(ADDUCTS))
            mz, mode = mass + ADDUCTS[adduct], "Positive" if adduct[-1] == "+" else "Negative"
            below = int(PEAK_LINES * min((mz - 40) / 860, 1))
            chosen = sorted(rng.sample(range(below), rng.randint(20, 100)))
            ending = f"{note}\n" if number % 5 == 0 else "\n"
            peaks = "".join([lines[at] + ending for at in chosen])
            comment = (
                f'"SMILES={smiles}" "computed SMILES={smiles}" "accession=SIM{number:08d}" '
                '"author=A. Author, B. Author, Institute of Simulated Chemistry" "license=CC BY" '
                '"column=C18 1.7um, 2.1x100mm" "flow gradient=99/1 at 0 min, 1/99 at 14 min" '
                f'"solvent a=water with 0.1% formic acid" "exact mass={mass:.5f}" "rating=4.5"'
            )
            shared = {
                "Formula": formula,
                "SMILES": smiles,
                "InChIKey": f"{number:014X}-UHFFFAOYSA-N",
                "Instrument": "Q Exactive Orbitrap",
                "Instrument_type": "LC-ESI-QFT",
                "Collision_energy": f"{10 * (number % 7 + 1)} eV",
                "ExactMass": f"{mass:.6f}",
                "Comments": comment,
            }
            if path.suffix == ".msp":
                file.write(
                    f"Name: {name}\nSynon: $:00in-source\nDB#: SIM{number:08d}\n"
                    f"Precursor_type: {adduct}\nSpectrum_type: MS2\nPrecursorMZ: {mz:.4f}\n"
                    f"Ion_mode: {mode[0]}\n"
                    + "".join(f"{key}: {value}\n" for key, value in shared.items())
                    + f"Num Peaks: {len(chosen)}\n{peaks}\n"
                )
            else:
                file.write(
                    f"BEGIN IONS\nPEPMASS={mz:.4f}\nCHARGE=1\nMSLEVEL=2\nIONMODE={mode}\n"
                    f"NAME={name} {adduct[1:-2]}\nSPECTRUMID=SIM{number:08d}\n"
                    + "".join(f"{key.upper()}={value}\n" for key, value in shared.items())
                    + f"SCANS={number}\n{peaks}END IONS\n\n"
                )


def time_run(python, folder, *libraries):
    demo, out = folder / "demo" / "simulated", folder / "out"
    if not demo.exists():
        measure(sys.executable, "-m", "mzloom", "demo", "--metabolomics", "-o", demo.parent)
    shutil.rmtree(out, ignore_errors=True)
    options = "--design", demo / "design.tsv", "--threads", 2, "-o", out
    command = "run", demo, *options, "--library", demo / "spectra.msp", *libraries
    return measure(*python, "-m", "mzloom", *command)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--spectra", type=int, default=500_000)
    parser.add_argument("--formats", nargs="+", default=["msp", "mgf"], choices=["msp", "mgf"])
    parser.add_argument("--other")
    parser.add_argument("--run", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    releases = {"this": [sys.executable]}
    if options.other:
        releases["other"] = ["env", f"PYTHONPATH={options.other}", sys.executable]

    for ending in options.formats:
        if not (path := options.folder / f"library_{options.spectra}.{ending}").exists():
            write_library(partial := path.with_stem("partial"), options.spectra)
            partial.rename(path)
        print(f"{path.name}, {path.stat().st_size / 1e6:.0f} MB", flush=True)
        for name, python in releases.items():
            cost = measure(*python, "-c", READ, path, options.spectra)
            print(f"    {name} release, reading: {cost}", flush=True)
            if options.run:
                for label, large in (("without it", []), ("with it", [path])):
                    cost = time_run(python, options.folder, *large)
                    print(f"    {name} release, a run {label}: {cost}", flush=True)


if __name__ == "__main__":
    main()
