"""PASTAQ's list of input files, as runs, a design and search results."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.errors import InputError, suggestion
from mzloom.io.paths import as_file_name, refuse_vendor_file, run_name

MISSPELLING_SIMILARITY = 0.7
"""An unknown key this similar (0 to 1) to a known one is taken for a typing error, and refused."""

_KEYS = ("raw_path", "ident_path", "group", "reference", "stem")
_KEY_COLUMNS = ("cluster_id", "protein_group_id", "consensus_sequence", "psm_sequence")


@frozen
class InputFile:
    run: str
    stem: str
    """The run's name in PASTAQ's files and columns."""
    spectra: Path
    ids: Path | None
    group: str
    reference: bool


def read_inputs(
    entries: Iterable[Mapping[str, Any]], warn: Callable[[str], None]
) -> list[InputFile]:
    files = [_entry(entry, f"input_files[{index}]", warn) for index, entry in enumerate(entries)]
    if not files:
        raise InputError("input_files is empty. Add an entry for each run, with its raw_path.")
    # Folded, since the stems name files and some file systems ignore case.
    for what, advice in (("run", "Rename one of the files"), ("stem", "Give one another stem")):
        seen: dict[str, InputFile] = {}
        for file in files:
            name = getattr(file, what)
            if (first := seen.setdefault(name.casefold(), file)) is not file:
                raise InputError(
                    f'input_files: {first.spectra} and {file.spectra} are both the {what} "{name}".'
                    f" {advice}, or leave one out."
                )
    return files


def _entry(entry: Mapping[str, Any], place: str, warn: Callable[[str], None]) -> InputFile:
    if not isinstance(entry, Mapping):
        raise InputError(f"{place} must be a dictionary, such as {{'raw_path': 'a.mzML'}}.")
    for key in entry:
        if key not in _KEYS:
            if hint := suggestion(str(key).lower(), _KEYS, cutoff=MISSPELLING_SIMILARITY):
                raise InputError(f"{place}: there is no key {key}.{hint}")
            warn(f"input_files: the key {key} is not used. The keys are {', '.join(_KEYS)}.")
    spectra = _file(entry, "raw_path", place)
    identified = entry.get("ident_path") not in (None, "", "none")
    stem = str(entry.get("stem") or run_name(spectra))
    if stem in _KEY_COLUMNS or as_file_name(stem) != stem:
        raise InputError(
            f'{place}: the stem "{stem}" cannot be used as the name of a file and of a column. '
            "Give another stem."
        )
    group = entry.get("group")
    return InputFile(
        run=run_name(spectra),
        stem=stem,
        spectra=spectra,
        ids=_file(entry, "ident_path", place) if identified else None,
        group="none" if group in (None, "") else str(group),
        reference=bool(entry.get("reference")),
    )


def _file(entry: Mapping[str, Any], key: str, place: str) -> Path:
    if not isinstance(path := entry.get(key), str | os.PathLike):
        raise InputError(f"{place} needs a {key} that is the path of a file, not {path!r}.")
    refuse_vendor_file(Path(path))
    if not Path(path).is_file():
        raise InputError(f"{place}: its {key}, {path}, is not a file. Check the path.")
    return Path(path).absolute()


def write_design(files: Sequence[InputFile], path: Path) -> None:
    rows = [(str(file.spectra), file.group, file.reference) for file in files]
    design = pl.DataFrame(rows, ["file", "group", "reference"], orient="row")
    design.write_csv(path, separator="\t")
