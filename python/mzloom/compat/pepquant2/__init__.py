"""PepQuant2's command line."""

import re
from collections.abc import Sequence
from pathlib import Path

from mzloom import __version__
from mzloom._frozen import frozen
from mzloom._text import read_text
from mzloom.compat.options import Option, Warn, as_setting, help_text
from mzloom.compat.status import BAD_INPUT, DONE, INCOMPLETE
from mzloom.errors import InputError
from mzloom.settings import resolve

FOLDER = "pepquant2.mzloom"
MIN_TOLERANCE, MAX_TOLERANCE = 1e-8, 5e-3
"""The range of -P, as a ratio (0.01 to 5,000 ppm). It catches a value that was typed in ppm."""
OPTIONS = [
    Option("F", "", "`--fasta`; join several with `+`."),
    Option("Z", "", "`--ids`: MaxQuant's msms.txt, or results in any other format."),
    Option("Y", "", "`--ids`: a folder of pepXML."),
    Option("X", "", "`--ids`: a folder of StatQuest results, and then the confidence."),
    Option("L", "", "A file that lists the spectra, one a line."),
    as_setting("A", 90.0, "target.agreement"),
    as_setting("C", 0.99, "target.min_correlation"),
    as_setting("E", 30.0, "target.neighbour"),
    as_setting("I", 1e6, "target.min_intensity"),
    as_setting("M", 4, "target.max_charge"),
    Option("P", 1e-5, "`target.ppm`, as a ratio: 1e-5 is 10 ppm."),
    as_setting("Q", 150.0, "target.window"),
    as_setting("S", 4, "target.isotopes"),
    Option("T", 1, "`--threads`"),
    as_setting("K", 0, "target.lysine"),
    as_setting("R", 0, "target.arginine"),
    as_setting("O", False, "target.merge_isomers"),
]
_AS_THE_ORIGINAL = {
    "target.method": "hits",
    "identify.psm_fdr": 1,
    "identify.peptide_fdr": 1,
    "quantify.normalize": "none",
    "proteins.fdr": 1,
    "proteins.picked": False,
    "proteins.method": "sum",
    "proteins.peptides": "strictly_unique",
}


@frozen
class _Tool:
    options: Sequence[Option]

    def main(self, arguments: Sequence[str], warn: Warn) -> int:
        if {"-v", "-V"} & set(arguments):
            print(f"PepQuant2's options in mzloom {__version__}")
            return DONE
        if not arguments or {"-h", "-H", "--help"} & set(arguments):
            print(help_text("PepQuant2", self.options))
            return DONE if arguments else BAD_INPUT
        return _work(_parse(arguments))


def _parse(arguments: Sequence[str]) -> dict[str, list[str]]:
    given, rest = {}, list(arguments)
    while rest:
        word = rest.pop(0)
        flag = word[1:].upper()
        if word[:1] != "-" or flag not in {option.name for option in OPTIONS}:
            raise InputError(f"There is no option {word}. --help lists them.")
        count = {"O": 0, "X": 2}.get(flag, 1)
        given[flag], rest = rest[:count], rest[count:]
        if len(given[flag]) < count:
            raise InputError(
                f"{word} needs {'a folder and a confidence' if count == 2 else 'a value'}."
            )
    if "F" not in given or len(given.keys() & set("XYZ")) != 1:
        raise InputError("Give the FASTA with -F, and the results with one of -Z, -Y and -X.")
    return given


def _number(given: dict[str, list[str]], option: Option) -> float:
    if option.name == "O":
        return "O" in given
    text = given.get(option.name, [str(option.default)])[0]
    try:
        return int(text) if isinstance(option.default, int) else float(text)
    except ValueError:
        kind = "a whole number" if isinstance(option.default, int) else "a number"
        raise InputError(f'-{option.name} must be {kind}, not "{text}".') from None


def _results(given: dict[str, list[str]]) -> list[Path]:
    from mzloom.io.paths import expand

    if "X" in given:
        folder, confidence = given["X"]
        if not (confidence.isdecimal() and 0 < int(confidence) < 100):
            raise InputError(f'-X needs a confidence from 1 to 99, not "{confidence}".')
        ending = f"{int(confidence):02d}.txt"
        return expand(folder, re.compile(re.escape(ending)), f"files with {ending} in their name")
    if "Y" in given:
        return expand(given["Y"], re.compile(r"\.pep\.?xml(\.gz|\.bz2)?$", re.I), "pepXML files")
    return [Path(given["Z"][0])]


def _spectra(given: dict[str, list[str]]) -> list[Path]:
    """The files listed with -L, or else those of the working folder, preferring mzXML."""
    from mzloom.io.paths import SPECTRA, expand, one_form_each, run_name

    if "L" in given:
        return [
            Path(line.strip())
            for line in read_text(Path(given["L"][0])).split("\n")
            if line.strip()
        ]
    files = one_form_each(expand(Path.cwd(), SPECTRA, "mzXML or mzML files"))
    preferred = sorted(files, key=lambda file: ".mzxml" in file.name.lower())
    return list({run_name(file): file for file in preferred}.values())


def _work(given: dict[str, list[str]]) -> int:
    numbers = {option.name: _number(given, option) for option in OPTIONS if option.default != ""}
    if not MIN_TOLERANCE <= numbers["P"] <= MAX_TOLERANCE:
        raise InputError(
            f"-P is a ratio, not a number of ppm, so {numbers['P']:g} is out of range. "
            "For 10 ppm, give 0.00001."
        )
    changes = {option.setting: numbers[option.name] for option in OPTIONS if option.setting}
    settings = resolve({**_AS_THE_ORIGINAL, **changes, "target.ppm": 1e6 * numbers["P"]})
    from mzloom.compat.pepquant2.tables import write_tables
    from mzloom.engine.progress import progress_bars
    from mzloom.workflows.cohort import Inputs, Machine, run_observed

    fasta, folder = Path(given["F"][0]), Path(FOLDER)
    spectra, results = _spectra(given), _results(given)
    if "+" in str(fasta) and not fasta.exists():
        texts = [read_text(Path(file)) for file in str(fasta).split("+")]
        folder.mkdir(exist_ok=True)
        (fasta := folder / "joined.fasta").write_text("\n".join(texts), "utf-8")
    with progress_bars() as observer:
        inputs = Inputs(spectra, results, None, fasta, command="target")
        result = run_observed(inputs, folder, settings, Machine(int(numbers["T"])), observer)
    write_tables(result, fasta, Path())
    print(f"PepQuant2's tables are in the working folder, and mzloom's in {FOLDER}.")
    return INCOMPLETE if "failed" in result["runs"].collect()["status"] else DONE


TOOL = _Tool(OPTIONS)
