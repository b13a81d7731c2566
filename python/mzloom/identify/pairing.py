"""Which run each search result belongs to."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from urllib.parse import unquote

import polars as pl

from mzloom import schema
from mzloom.errors import InputError, listing
from mzloom.io.paths import distinct_names, led_by_folders, run_name, same_run

_RESULT_ENDING = re.compile(
    r"(\.(gz|bz2|(id|feature|consensus|pep)?xml|mzid|mzidentml|pep|pout|pin|psmtsv|psms?|[tc]sv|txt|parquet))+$",
    re.I,
)
_ADDED_BY_TOOLS = re.compile(r"^interact[-_]|[-_](un)?calib(rated)?$|_rank\d+$", re.I)


def result_name(text: str) -> str:
    """A file's name without the extensions of results or spectra."""
    return run_name(_RESULT_ENDING.sub("", text.strip()))


def run_named_by(file: Path, runs: Sequence[str]) -> str | None:
    return _Names(runs).by_file_name(file)


def pair_results(
    sources: Mapping[Path, Sequence[str]],
    runs: Sequence[str],
    given: Mapping[Path, Sequence[str]] = MappingProxyType({}),
    only_run: bool = True,
) -> pl.DataFrame:
    """The `pairings` table. `run` is null for results of a run that was not given.

    `sources` has the names of the spectra files that each file of results mentions. `given` has
    the runs that the user named for a file; they are used unless it has several runs' PSMs.
    With `only_run`, a single run takes results that name no run of the cohort.
    """
    names = _Names(runs)
    inside = {
        (file, source): names.exactly(source, file) for file in sources for source in sources[file]
    }
    already_paired = set(inside.values())
    left_out = _of_other_runs(sources, runs, given, inside, names)
    rows: list[tuple[str, str | None, str | None, str | None]] = []
    for file, file_sources in sources.items():
        if given.get(file) and len(file_sources) <= 1:
            rows.append(_as_given(file, next(iter(file_sources), ""), given[file], names))
            continue
        if file in left_out:
            rows.append((str(file), left_out[file], None, None))
            continue
        for source in file_sources or [""]:
            run, by = inside.get((file, source)), "name inside the file"
            if run is None and len(file_sources) <= 1:
                run, by = names.by_file_name(file), "file name"
                # Results that name another run must not be paired through a similar file name.
                if source and (
                    run in already_paired or result_name(source) == result_name(file.name)
                ):
                    run = None
                if (
                    run is None
                    and only_run
                    and len(runs) == 1
                    and (len(sources) == 1 or not source)
                ):
                    run, by = runs[0], "only run"
            if run is None and not source:
                raise InputError(
                    f"{file}: its PSMs do not say which run they are from, and the file's name "
                    f"matches none of {listing(runs)}. Name the file after its run, "
                    "or leave it out."
                )
            rows.append((str(file), source or None, run, by if run else None))
    pairings = pl.DataFrame(rows, schema.PAIRINGS.empty().schema, orient="row")
    if sources and not pairings["run"].count():
        named = listing(pairings["source"].unique().sort())
        raise InputError(
            f"{listing(sources)}: the results are for {named}, "
            f"but the runs are {listing(runs)}. Give the spectra files that were searched."
        )
    return pairings


class _Names:
    def __init__(self, runs: Sequence[str]) -> None:
        self._runs = set(runs)
        self._by_normalized_name: dict[str, list[str]] = {}
        for run in runs:
            self._by_normalized_name.setdefault(_normalized(run), []).append(run)

    def exactly(self, text: str, file: Path) -> str | None:
        stem = result_name(text)
        # Runs of one name are told apart by the folder of the spectra, or else of the results.
        namesakes = [*led_by_folders(unquote(text), stem), *led_by_folders(file, stem)]
        for name in (run_name(text), stem, unquote(stem), *namesakes):
            if name in self._runs:
                return name
        return _single(self._by_normalized_name.get(_normalized(unquote(stem)), []), text, file)

    def by_file_name(self, file: Path) -> str | None:
        """The name itself, a run's name as a whole word in it, or the folder's name."""
        if run := self.exactly(file.name, file):
            return run
        stem = file.name.casefold()
        inside = [
            run
            for run in sorted(self._runs)
            if run.casefold() in stem
            and re.search(rf"(?<![^\W_]){re.escape(run.casefold())}(?![^\W_])", stem)
        ]
        longest = [
            run for run in inside if not any(run != other and run in other for other in inside)
        ]
        return _single(longest, file.name, file) or self.exactly(file.parent.name, file)


def _of_other_runs(
    sources: Mapping[Path, Sequence[str]],
    runs: Sequence[str],
    given: Mapping[Path, Sequence[str]],
    inside: Mapping[tuple[Path, str], str | None],
    names: _Names,
) -> dict[Path, str]:
    """The files that name no run inside, and are named after one that was not given: its name.

    This lets a folder of results serve any choice of its runs. A file that may just be misnamed,
    since some run has no results, is not among them.
    """
    nameless = [file for file in sources if not any(sources[file]) and not given.get(file)]
    # Spectra of a file's very name outweigh a run whose name is only a part of it.
    beside_other_spectra = {
        file
        for file in nameless
        if not names.exactly(file.name, file) and same_run(file.parent / result_name(file.name))
    }
    paired = {(file, run) for (file, _), run in inside.items() if run}
    paired |= {(file, run) for file in given for run in given[file]}
    paired |= {
        (file, run)
        for file in nameless
        if file not in beside_other_spectra and (run := names.by_file_name(file))
    }
    files, served = {file for file, _ in paired}, {run for _, run in paired}
    endings = {_ending(file) for file in files}

    def is_of_another_run(file: Path) -> bool:
        if file in beside_other_spectra:
            return bool(served) and names.by_file_name(file) in (None, *served)
        # The only run may have a second search, whose file would be of another kind.
        return served >= set(runs) and (len(runs) > 1 or _ending(file) in endings)

    labels = distinct_names(nameless, lambda file: result_name(file.name))
    return {
        file: label
        for file, label in zip(nameless, labels, strict=True)
        if file not in files and is_of_another_run(file)
    }


def _ending(file: Path) -> str:
    return file.name[len(result_name(file.name)) :].lower()


def _as_given(
    file: Path, source: str, runs: Sequence[str], names: _Names
) -> tuple[str, str | None, str, str]:
    if len(runs) > 1:
        raise InputError(
            f"{file}: it holds the results of one run, but is given for {listing(runs)}. "
            "Give each run its own results."
        )
    if (named := names.exactly(source, file)) not in (None, runs[0]):
        raise InputError(
            f"{file}: it is given for the run {runs[0]}, but says that it is from {named}. "
            "Check the order of the files."
        )
    return str(file), source or None, runs[0], "given"


def _normalized(name: str) -> str:
    return _ADDED_BY_TOOLS.sub("", name).casefold()


def _single(runs: list[str], name: str, file: Path) -> str | None:
    if len(runs) > 1:
        raise InputError(
            f'{file}: "{name}" could mean any of the runs {listing(runs)}. '
            "Rename the files so that one name fits."
        )
    return runs[0] if runs else None
