"""Files of search results: read once, and paired with the runs that they belong to."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.labels import label_counts
from mzloom.chemistry.modifications import is_regulated
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.identify.pairing import pair_results
from mzloom.io.paths import Paths, as_paths, find_run
from mzloom.io.psms import read_pieces, result_files

MULTI_RUN_ROW_GROUP = 2048
"""Rows. In a file of several runs, small groups let each run read its PSMs alone."""


@frozen
class SearchResults:
    pieces: list[StoredTable]
    psm_counts: dict[str, int]
    """By source, which is the file's name for a run."""
    label_counts: dict[str, int]


@frozen
class RunResults:
    """One run's part of a file."""

    file: InputFile
    pieces: list[StoredTable]
    source: str

    def read(self) -> pl.DataFrame:
        return pl.concat(piece.read_rows(pl.col("source") == self.source) for piece in self.pieces)


@frozen
class Searches:
    files: dict[Path, InputFile]
    results: dict[Path, SearchResults]
    pairings: pl.DataFrame

    def has_sites(self) -> bool:
        pieces = (piece for read in self.results.values() for piece in read.pieces)
        found = is_regulated(pl.col("peptidoform")).any()
        return any(piece.read("peptidoform").select(found).item() for piece in pieces)

    def by_run(self, runs: Sequence[str]) -> dict[str, list[RunResults]]:
        parts: dict[str, list[RunResults]] = {run: [] for run in runs}
        for file, source, run, _ in self.pairings.iter_rows():
            if run in parts:
                path = Path(file)
                parts[run].append(
                    RunResults(self.files[path], self.results[path].pieces, source or "")
                )
        return parts


def list_results(
    ids: Paths | Mapping[str, Paths], runs: list[str], inform: Callable[[str], None]
) -> dict[Path, list[str]]:
    """Each file of search results, with the runs that it is given for."""
    if not isinstance(ids, Mapping):
        for folder in (ids := as_paths(ids)):
            if (folder / "shifts.parquet").exists() and not (
                folder / "localizations.parquet"
            ).exists():
                raise InputError(
                    f"{folder}: its shifts have no sites. Repeat `mzloom shifts` with --spectra."
                )
        return {file: [] for file in result_files(ids, inform=inform)}
    files: dict[Path, list[str]] = {}
    for name, paths in ids.items():
        for file in result_files(paths, inform=inform):
            files.setdefault(file, []).append(find_run(name, runs, "ids"))
    return dict(sorted(files.items()))


def read_searches(
    runner: Runner,
    files: Mapping[Path, InputFile],
    given_for: Mapping[Path, Sequence[str]],
    runs: Sequence[str],
    has_list: bool = False,
) -> Searches:
    """`given_for` has the runs that the user named for each file, if any."""
    results = runner.map(read_search_results, each(files))
    sources = {file: list(read.psm_counts) for file, read in results.items()}
    pairings = pair_results(sources, runs, given_for)
    if len(unused := pairings.filter(pl.col("run").is_null())["source"].unique().sort()):
        runner.warn(f"Results for runs that were not given are left out: {listing(unused)}.")
    if not has_list and (bare := sorted(set(runs) - set(pairings["run"]))):
        runner.warn(
            f"These runs have no search results, and get only transfers: {listing(bare)}. "
            "A transfer is a match between runs (MBR)."
        )
    if empty := [file for file, read in results.items() if not any(read.psm_counts.values())]:
        runner.warn(f"These files hold no PSMs: {listing(empty)}.")
    return Searches(dict(files), results, pairings)


@stage("Reading search results")
def read_search_results(file: InputFile) -> SearchResults:
    pieces, counts, labels = [], Counter[str](), Counter[str]()
    for number, piece in enumerate(read_pieces(file.path)):
        psms = piece.psms.sort("source", maintain_order=True)
        keep = (
            partial(store, row_group=MULTI_RUN_ROW_GROUP)
            if len(piece.sources) > 1
            else store_interim
        )
        pieces.append(keep(psms, f"psms-{number}"))
        counts.update(
            dict.fromkeys(piece.sources, 0) | dict(psms["source"].value_counts().iter_rows())
        )
        labels.update(label_counts(psms["peptidoform"]))
    return SearchResults(pieces, dict(sorted(counts.items())), dict(labels))
