"""A search engine's output folder holds its PSMs several times over. Only the final ones count."""

import re
from collections.abc import Callable
from glob import escape
from pathlib import Path

from mzloom._frozen import frozen
from mzloom.io.paths import listed

_PACKED = r"(\.gz|\.bz2)?$"


@frozen
class Output:
    engine: str
    final: str
    """A pattern for the names of the final results."""
    formats: tuple[str, ...]
    """What those files must prove to be."""
    sign: str = ""
    """A pattern for another file that the engine writes, where the final name is a common one."""
    subfolders: tuple[str, ...] = ()
    beside: str = ""
    """The ending of a file that has the same name as a final one otherwise."""


_MAXQUANT_TABLES = r"(evidence|allPeptides|peptides|proteinGroups|parameters|summary)\.txt"
_MAXQUANT_FOLDERS = ("txt", "combined/txt")
_RESCORED = ("Percolator", "mokapot", "table")
_NOT_PSMS = r"(?!.*(?<![a-z])(pep(tide)?s?|prot(ein)?s?)(?![a-z]))"
_NOT_INTERIM = r"(?!.*\.(intermediate|flashlfq|feature_names)\.)"
_OUTPUTS = (
    # A program that rescores another's PSMs comes before that one.
    # Version 4 writes PREFIX.tsv, and repeats it without charges in PREFIX.psms.tsv and others.
    Output("MS2Rescore", _NOT_INTERIM + r".*\.tsv", ("table",), beside=".peptidoforms.tsv"),
    Output("MS2Rescore", _NOT_INTERIM + r".*ms2rescore.*\.tsv", ("table",)),
    Output("FragPipe", r"psm\.tsv", ("FragPipe",), subfolders=("*",)),
    Output("mokapot", r".*mokapot(\.decoy)?\.psms\.txt", _RESCORED),
    Output("Percolator", r".*percolator\.(target|decoy)\.psms\.txt", _RESCORED),
    Output("Percolator", _NOT_PSMS + ".*", ("Percolator",)),
    Output("MaxQuant", r"msms\.txt", ("MaxQuant",), _MAXQUANT_TABLES, _MAXQUANT_FOLDERS),
    Output("MaxQuant", r"evidence\.txt", ("MaxQuant",), subfolders=_MAXQUANT_FOLDERS),
    Output("Sage", r"results\.sage\.tsv", ("Sage",)),
    Output("Sage", r"results\.sage\.parquet", ("Sage",)),
    Output("Proteome Discoverer", r".*PSMs\.txt", ("Proteome Discoverer",)),
    Output("PEAKS", r".*psms?\.csv", ("PEAKS",)),
    Output("iProphet", r".*\.ipro\.pep\.?xml", ("XML",)),
    Output("PeptideProphet", r"interact.*\.pep\.?xml", ("XML",)),
)


def _stem(file: Path) -> str:
    return re.sub(rf"\.\w+?{_PACKED}", "", file.name)


def final_results(
    folder: Path, names: re.Pattern[str], format_of: Callable[[Path], str | None]
) -> tuple[str, list[Path]] | None:
    """The engine whose output `folder` is, and its final files among those with such `names`."""
    for output in _OUTPUTS:
        inner = (path for pattern in output.subfolders for path in sorted(folder.glob(pattern)))
        places = [folder, *(path for path in inner if path.is_dir() and path.name[0] != ".")]
        final, sign = (re.compile(f"(?i)^{name}{_PACKED}") for name in (output.final, output.sign))
        files = [
            file
            for place in places
            if not output.sign or place != folder or listed(place, sign)
            for file in listed(place, final)
            if not output.beside or any(place.glob(f"{escape(_stem(file))}{output.beside}*"))
            if names.search(file.name) and format_of(file) in output.formats
        ]
        if files:
            return output.engine, files
    return None
