"""The search engines that an open search drives: their parameter files and command lines."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar, Protocol

from mzloom._frozen import frozen
from mzloom._text import read_text
from mzloom.chemistry.unimod import C_TERM, N_TERM
from mzloom.errors import InputError
from mzloom.io.paths import run_name
from mzloom.search import sage
from mzloom.search.open import open_index, search_openly
from mzloom.search.spectra import (
    HIGH_RESOLUTION_TOLERANCE_DA,
    LOW_RESOLUTION_TOLERANCE_DA,
    usual_fragment_tolerance,
)
from mzloom.settings.search import Search
from mzloom.shifts.psms import Fixed

COMET_PRECURSOR_TOLERANCE_DA = 250
"""Covers most modifications. Comet has no fragment index, so a wider window costs it time."""
MSFRAGGER_PRECURSOR_TOLERANCE_DA = 500
"""Wider than Comet's, since MSFragger's fragment index makes that cheap."""
SAGE_FRAGMENT_TOLERANCES = {
    True: sage.Tolerance(0, 20, "ppm"),
    False: sage.Tolerance(0, LOW_RESOLUTION_TOLERANCE_DA, "Da"),
}
"""By whether the fragments are resolved. 20 ppm is 0.02 Da at m/z 1,000."""
COMET_LOW_RESOLUTION_BIN_DA = 1.0005
"""Comet bins ion-trap fragments at the spacing at which peptide masses cluster."""
COMET_LOW_RESOLUTION_BIN_OFFSET = 0.4
"""As a fraction of a bin; it puts the bins' edges between those clusters."""
MISSED_CLEAVAGES = 1
"""Each further one multiplies the candidates, of which an open search has many already."""
MIN_PEPTIDE_LENGTH, MAX_PEPTIDE_LENGTH = 7, 50
"""In residues. Shorter peptides match by chance too easily, and longer ones are seldom seen."""
LOG_TAIL_BYTES = 2000
"""How much of a failed search's log is read; ample for the quotation, once spaces are collapsed."""
QUOTED_LOG_CHARACTERS = 300
"""How much of the log's end an error quotes: a few lines, where an engine states its reason."""

LOG, SAGE_ENDING = "search.log", ".psms.tsv"
_RESIDUE_NAMES = (
    "G_glycine A_alanine S_serine P_proline V_valine T_threonine C_cysteine L_leucine I_isoleucine "
    "N_asparagine D_aspartic_acid Q_glutamine K_lysine E_glutamic_acid M_methionine H_histidine "
    "F_phenylalanine R_arginine Y_tyrosine W_tryptophan"
)
FIXED_KEYS = {name[0]: f"add_{name}" for name in _RESIDUE_NAMES.split()} | {
    N_TERM: "add_Nterm_peptide",
    C_TERM: "add_Cterm_peptide",
}
"""The parameter for a fixed modification on each site; both engines use the same names."""


def with_values(parameters: str, values: Mapping[str, object], add: bool = True) -> str:
    """A parameter file with these values. Without `add`, only the keys that it has are set."""
    for key, value in values.items():
        line, pattern = f"{key} = {value}", re.compile(rf"^[ \t]*{key}[ \t]*=.*$", re.MULTILINE)
        if pattern.search(parameters):
            parameters = pattern.sub(line.replace("\\", "\\\\"), parameters)
        elif add:
            # Comet reads no key below its table of enzymes.
            head, mark, tail = parameters.partition("[COMET_ENZYME_INFO]")
            parameters = f"{head.rstrip()}\n{line}\n{mark}{tail}"
    return parameters


def value_in(parameters: str, key: str) -> str:
    found = re.search(rf"^[ \t]*{key}[ \t]*=([^#\n]*)", parameters, re.MULTILINE)
    return found[1].strip() if found else ""


def fixed_in(parameters: str) -> Fixed:
    texts = {site: value_in(parameters, key) for site, key in FIXED_KEYS.items()}
    numbers = {site: re.match(r"[-+]?\d*\.?\d+", text) for site, text in texts.items()}
    return {
        site: float(number[0]) for site, number in numbers.items() if number and float(number[0])
    }


def with_fixed(parameters: str, fixed: Fixed) -> str:
    return with_values(parameters, {key: fixed.get(site, 0.0) for site, key in FIXED_KEYS.items()})


class SearchEngine(Protocol):
    needs_index: ClassVar[bool]
    """Whether it finds no spectra in an mzML or mzXML file without an index."""

    @property
    def required(self) -> Mapping[str, object]:
        """The values that are set in every parameter file, the user's included."""

    def parameters(self, folder: Path, resolved: bool) -> str:
        """For an open search without modifications. `resolved` means high-resolution MS2."""

    def search(self, folder: Path, parameters: str, spectra: Sequence[str]) -> None:
        """Search these files of `folder`, and leave a file of results beside each."""


@frozen
class Comet:
    program: str
    settings: Search
    needs_index: ClassVar[bool] = True

    @property
    def required(self) -> Mapping[str, object]:
        return {"output_pepxmlfile": 1, "output_suffix": ""}

    def parameters(self, folder: Path, resolved: bool) -> str:
        # Comet takes only a file of its own version.
        _execute([self.program, "-p"], folder)
        text = read_text(defaults := folder / "comet.params.new")
        defaults.unlink()
        tolerance = self.settings.precursor_tolerance or COMET_PRECURSOR_TOLERANCE_DA
        values = {
            "peptide_mass_tolerance": tolerance,
            "peptide_mass_tolerance_upper": tolerance,
            "peptide_mass_tolerance_lower": -tolerance,
            "peptide_mass_units": 0,
            "precursor_tolerance_type": 0,
            "isotope_error": 0,
            "allowed_missed_cleavage": MISSED_CLEAVAGES,
            "peptide_length_range": f"{MIN_PEPTIDE_LENGTH} {MAX_PEPTIDE_LENGTH}",
            "variable_mod01": "0.0 X 0 3 -1 0 0 0.0",
            "fragment_bin_tol": (
                HIGH_RESOLUTION_TOLERANCE_DA if resolved else COMET_LOW_RESOLUTION_BIN_DA
            ),
            "fragment_bin_offset": 0.0 if resolved else COMET_LOW_RESOLUTION_BIN_OFFSET,
            "theoretical_fragment_ions": int(not resolved),
            "num_output_lines": 1,
        }
        return with_fixed(with_values(text, values, add=False), {})

    def search(self, folder: Path, parameters: str, spectra: Sequence[str]) -> None:
        _execute([self.program, f"-P{parameters}", *spectra], folder)


@frozen
class MSFragger:
    jar: Path
    settings: Search
    needs_index: ClassVar[bool] = False

    @property
    def required(self) -> Mapping[str, object]:
        return {"output_format": "pepXML"}

    def parameters(self, folder: Path, resolved: bool) -> str:
        tolerance = self.settings.precursor_tolerance or MSFRAGGER_PRECURSOR_TOLERANCE_DA
        values = {
            "precursor_mass_lower": -tolerance,
            "precursor_mass_upper": tolerance,
            "precursor_mass_units": 0,
            "fragment_mass_tolerance": usual_fragment_tolerance(resolved),
            "fragment_mass_units": 0,
            "calibrate_mass": 0,
            "isotope_error": 0,
            # Versions from 3.4 on number their enzymes.
            **{
                f"search_enzyme_{key}": value
                for keys, value in (
                    ("name name_1", "trypsin"),
                    ("cutafter cut_1", "KR"),
                    ("butnotafter nocut_1", "P"),
                    ("sense_1", "C"),
                )
                for key in keys.split()
            },
            "allowed_missed_cleavage": MISSED_CLEAVAGES,
            "allowed_missed_cleavage_1": MISSED_CLEAVAGES,
            "num_enzyme_termini": 2,
            "clip_nTerm_M": 1,
            "digest_min_length": MIN_PEPTIDE_LENGTH,
            "digest_max_length": MAX_PEPTIDE_LENGTH,
            "output_report_topN": 1,
        }
        return with_fixed(with_values("# An open search.\n", values), {})

    def search(self, folder: Path, parameters: str, spectra: Sequence[str]) -> None:
        try:
            arguments = shlex.split(self.settings.java_arguments.replace("\\", "\\\\"))
        except ValueError as error:
            raise InputError(
                f"The setting search.java_arguments cannot be split into arguments: {error}. "
                "Check that every quotation mark in it is closed."
            ) from None
        java = _program(self.settings.java, "Install Java, or name it with search.java.")
        _execute([java, *arguments, "-jar", str(self.jar), parameters, *spectra], folder)


@frozen
class Sage:
    """It runs inside this process. Its parameter file only records what a step was given."""

    settings: Search
    needs_index: ClassVar[bool] = False

    @property
    def required(self) -> Mapping[str, object]:
        return {}

    def parameters(self, folder: Path, resolved: bool) -> str:
        values = {"fragments": "high" if resolved else "low", "decoy_tag": ""}
        return with_fixed(with_values("# An open search with Sage.\n", values), {})

    def search(self, folder: Path, parameters: str, spectra: Sequence[str]) -> None:
        text = read_text(Path(parameters))
        fasta = folder / value_in(text, "database_name")
        index = open_index(fasta, value_in(text, "decoy_tag"), fixed_in(text), self.settings)
        window = self.settings.precursor_tolerance or COMET_PRECURSOR_TOLERANCE_DA
        is_resolved = value_in(text, "fragments") == "high"
        with (folder / LOG).open("w", encoding="utf-8") as log:
            for name in spectra:
                fragment = SAGE_FRAGMENT_TOLERANCES[is_resolved]
                hits = search_openly(index, folder / name, window, fragment)
                hits.write_csv(folder / (run_name(name) + SAGE_ENDING), separator="\t")
                log.write(f"{name}: {len(hits)} spectra have a match.\n")


def find_engine(name: str, settings: Search) -> SearchEngine:
    """Without a name, Comet if it is on the PATH, and else Sage."""
    usual = next(filter(shutil.which, ("comet-ms", "comet", "comet.exe")), None)
    if name.lower() == "sage" or not (name or usual):
        sage.check_installed()
        return Sage(settings)
    if name.lower().endswith(".jar"):
        if not Path(name).is_file():
            raise InputError(f"{name}: no such file. Give the path of MSFragger's .jar file.")
        return MSFragger(Path(name).absolute(), settings)
    advice = "Use --engine sage, install Comet, or give the path of Comet or of MSFragger's .jar."
    return Comet(_program(usual or "comet" if name in ("", "comet") else name, advice), settings)


def _program(name: str, advice: str) -> str:
    if not (found := shutil.which(name)):
        raise InputError(f"{name}: no such program was found. {advice}")
    return str(Path(found).absolute())


def _execute(command: Sequence[str], folder: Path) -> None:
    with (folder / LOG).open("wb") as log:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, check=False
        )
    if done.returncode:
        raise failure(folder, f"{Path(command[0]).name} ended with status {done.returncode}")


def failure(folder: Path, what: str) -> InputError:
    """The error for a failed search, which quotes the end of the engine's log."""
    words = (folder / LOG).read_bytes()[-LOG_TAIL_BYTES:].decode(errors="replace").split()
    ending = " ".join(words)[-QUOTED_LOG_CHARACTERS:]
    return InputError(
        f'{folder / LOG}: {what}. This log ends with: "{ending}". '
        "Fix the problem that it reports, and run the command again."
    )
