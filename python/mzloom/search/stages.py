"""Each run is read and searched in one go. Its candidates stay on disk until they are rescored."""

import math
import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom._allocators import release_free_memory
from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.detect.run import ReadSettings, read_with_fragments
from mzloom.detect.stages import RunSignal, stored_signal, summarised
from mzloom.engine.engine import Engine
from mzloom.engine.memory import BASE_BYTES, total_memory
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.decoy_database import DEFAULT_TAG
from mzloom.identify.decoys import decoy_pattern
from mzloom.io.fasta import first_word
from mzloom.search.chance import chance_scores
from mzloom.search.cysteines import Cysteines, check_cysteines, with_reagents
from mzloom.search.database import SearchSpace, has_sound_decoys, target_proteins
from mzloom.search.failure import likely_cause
from mzloom.search.first_pass import MIN_CONFIDENT, first_pass, first_pass_index, with_any_charge
from mzloom.search.index import Index
from mzloom.search.sage import Tolerance
from mzloom.search.scores import with_fragment_scores
from mzloom.search.size import Room, in_parts, index_bytes
from mzloom.search.spectra import FragmentSpectra
from mzloom.search.tags import by_reporters, chosen_tag, labelling_efficiency, with_tag
from mzloom.settings import Settings
from mzloom.settings.search import Search

MAX_CANDIDATES, MAX_SCORE_DEFICIT = 3, 12
"""A spectrum keeps three candidates, if they are within 12 of its best fragment score. No
other evidence makes up for more."""
SPECTRA_IN_MEMORY = 10_000
"""Spectra whose candidates are held at once, beside the index."""
MAX_MEMORY_SHARE = 0.6
"""Of all that the process can have, whatever the budget. Sage aborts if it gets no memory, and it
reserves more than it uses."""
MAX_NUCLEOTIDE_SHARE = 0.9
"""Of a FASTA's letters. In proteins, A, C, G, T, U and N make up about a quarter."""
_OPEN_SEARCH = ("precursor_tolerance", "max_steps", "java", "java_arguments")
"""Settings that no closed search depends on."""
_indexes: dict[tuple[str, SearchSpace], Index] = {}
_searching = threading.Lock()


@frozen
class SearchedRun:
    candidates: StoredTable
    n_spectra: int
    precursor: Tolerance
    fragment: Tolerance
    is_measured: bool
    """Whether the first pass found enough to measure the tolerances."""
    cysteines: Cysteines
    labelling_efficiency: float | None
    chance: list[float] | None
    """For a run of very few spectra, its `chance_scores`."""


ReadAndSearched = tuple[RunSignal, SearchedRun | None]


@frozen
class SearchedRuns:
    runs: dict[str, SearchedRun]
    """Those that have fragment spectra."""
    settings: Settings
    """With the modifications that were searched for."""
    files: Mapping[str, InputFile]
    proteins: StoredTable
    room: Room

    def check(self, engine: Engine, accepted: Mapping[str, AcceptedRun], n_proteins: int) -> None:
        """Fails if nothing is identified but for an odd PSM, as chance may give."""
        has_psms = any(run.n_psms for run in accepted.values())
        if has_psms and (n_proteins or any(run.is_measured for run in self.runs.values())):
            return
        largest = self.files[max(self.runs, key=lambda name: self.runs[name].n_spectra)]
        search, read = self.settings.search, self.settings.read
        cause = engine.call(likely_cause, largest, self.proteins, search, read, self.room)
        raise InputError(f"The search identified nothing in {listing(self.runs)}. {cause}")


def index_memory(
    fasta: Path, proteins: pl.DataFrame, settings: Settings, budget: float, is_local: bool
) -> tuple[float, float]:
    """The bytes that the index or one of its parts takes, and those that it may take. Refuses a
    search that has no peptides, or for which this computer has no memory."""
    targets = target_proteins(proteins, settings.identify.decoy_tag)
    letters = pl.col("sequence").str
    bases, residues = (
        targets.select(bases=letters.count_matches("[ACGTUN]"), all=letters.len_bytes())
        .sum()
        .row(0)
    )
    if bases > MAX_NUCLEOTIDE_SHARE * residues:
        raise InputError(f"{fasta}: it holds DNA or RNA. Give a FASTA of protein sequences.")
    if not (whole := index_bytes(targets, SearchSpace.of(settings.search))):
        raise InputError(
            f"{fasta}: it gives no peptide to search for. Check that it holds protein sequences, "
            "and check search.enzyme, search.min_length and identify.decoy_tag."
        )
    available = total_memory() if is_local else math.inf
    room = min(budget - BASE_BYTES, MAX_MEMORY_SHARE * (available - BASE_BYTES))
    size = Room(room).part_bytes(whole)
    if BASE_BYTES + size > available:
        raise InputError(
            f"A search needs at least {(BASE_BYTES + size) / 1e6:,.0f} MB of memory, and only "
            f"{available / 1e6:,.0f} MB are left to mzloom. Raise the limit of the job or "
            "container, or that of ulimit."
        )
    return size, room


def search_runs(
    engine: Engine,
    runs: pl.DataFrame,
    files: Mapping[str, InputFile],
    fasta: pl.DataFrame,
    settings: Settings,
    index_room: float,
) -> tuple[pl.DataFrame, dict[str, RunSignal], SearchedRuns]:
    """Like `read_runs`, and writes the table `searches` too."""
    engine.observer.step("Searching the spectra")
    targets, room = target_proteins(fasta, settings.identify.decoy_tag), Room(index_room)
    _tell_of_database(engine, fasta, targets, SearchSpace.of(settings.search), room)
    proteins = engine.share(targets)

    names, reading = {name: name for name in files}, ReadSettings.of(settings)
    tag: str = settings.labels.tag

    def search_with(search: Search) -> dict[str, ReadAndSearched | InputError]:
        options = replace(search, **{name: getattr(Search, name) for name in _OPEN_SEARCH})
        try:
            # One run is read while another is searched.
            return engine.at_most(2).try_map(
                search_run, each(names), each(files), reading, proteins, options, tag, room
            )
        finally:
            engine.workers.everywhere(forget_index)

    def searched_of(outcomes: Mapping[str, ReadAndSearched | InputError]) -> dict[str, SearchedRun]:
        read = {name: run for name, run in outcomes.items() if not isinstance(run, InputError)}
        return {name: run[1] for name, run in read.items() if run[1]}

    outcomes = search_with(search := settings.search)
    if search.fixed is None:
        seen = [run.cysteines for run in searched_of(outcomes).values()]
        search = with_reagents(search, seen)
        if others := sorted({run.other.name or "no reagent" for run in seen if run.other}):
            fixed, variable = (
                ", ".join(kind or ["none"]) for kind in (search.fixed, search.variable)
            )
            engine.warn(
                f"Cysteines carry {listing(others)} instead of Carbamidomethyl, so the search has "
                f"these modifications. Fixed: {fixed}. Variable: {variable}."
            )
            outcomes = search_with(search)
    read = {name: run if isinstance(run, InputError) else run[0] for name, run in outcomes.items()}
    runs, signals = summarised(engine, runs, read)
    if not (searched := searched_of(outcomes)):
        raise InputError(
            f"There are no fragment (MS2) spectra to search in {listing(signals)}. Convert the "
            "raw files again with all MS levels, or leave out --search."
        )
    if bare := [name for name in signals if name not in searched]:
        engine.warn(
            f"These runs have no fragment (MS2) spectra, and get only transfers: {listing(bare)}. "
            "A transfer is a match between runs (MBR)."
        )
    _warn_of_first_pass(engine, searched)
    engine.write("searches", _searches_table(searched))
    tags = Counter(filter(None, (chosen_tag(tag, run.tag) for run in signals.values())))
    settings = replace(
        settings, search=with_tag(search, max(tags, key=tags.__getitem__, default=None))
    )
    if targets["accession"].str.contains(decoy_pattern(settings.identify.decoy_tag, fasta)).any():
        # A target such as REV_HV1H2 must not be taken for a decoy later.
        decoys = settings.identify.decoy_tag or DEFAULT_TAG
        settings = replace(settings, identify=replace(settings.identify, decoy_tag=decoys))
    return runs, signals, SearchedRuns(searched, settings, files, proteins, room)


@stage("Searching spectra")
def search_run(
    name: str,
    file: InputFile,
    reading: ReadSettings,
    proteins: StoredTable,
    settings: Search,
    tag: str,
    room: Room,
) -> ReadAndSearched:
    run, fragments = read_with_fragments(file.path, reading, wanted=True)
    signal, spectra = stored_signal(name, run), FragmentSpectra.of(fragments)
    del run  # Its centroids make room for the index.
    release_free_memory()
    if spectra.queries.is_empty():
        return signal, None
    # Sage holds the GIL, so two searches in one process would only take turns.
    with _searching:
        index = _index(
            proteins, SearchSpace.of(with_tag(settings, chosen_tag(tag, signal.tag))), room
        )
        return signal, search_spectra(index, spectra, settings)


def search_spectra(index: Index, spectra: FragmentSpectra, settings: Search) -> SearchedRun:
    likeliest = first_pass_index(index, spectra)
    first = first_pass(likeliest, spectra, settings)
    if not settings.fragment_tolerance:
        first = by_reporters(first, index.space, spectra)
    cysteines = check_cysteines(likeliest, spectra, first)
    efficiency = labelling_efficiency(likeliest, spectra, first)
    del likeliest

    def candidates_of(queries: pl.DataFrame) -> pl.DataFrame:
        if first.has_wrong_charges:
            queries = with_any_charge(queries)
        found = index.search(
            spectra, queries, first.precursor, first.fragment, first.isotope_errors
        )
        return _leading(with_fragment_scores(found, spectra, first.fragment))

    if cysteines.other and settings.fixed is None:
        candidates = first.confident  # The run will be searched again, for that reagent.
    else:
        # Neighbours in mass share their pages of the index, and many of their candidates.
        by_mass = spectra.queries.sort(
            pl.col("precursor_mz") * pl.col("precursor_charge"), "spectrum_row"
        )
        # Each slice would have all the parts built again.
        size = SPECTRA_IN_MEMORY if len(index.parts) == 1 else len(by_mass)
        candidates = pl.concat(map(candidates_of, by_mass.iter_slices(size)))
    return SearchedRun(
        store(candidates.drop("scan").sort("spectrum_row", maintain_order=True), "candidates"),
        len(spectra.queries),
        first.precursor,
        first.fragment,
        len(first.confident) >= MIN_CONFIDENT,
        cysteines,
        efficiency,
        chance_scores(index, spectra, first),
    )


def _leading(candidates: pl.DataFrame) -> pl.DataFrame:
    """The candidates that may still win, each with its `lead` over the best other sequence."""
    score, letters = pl.col("fragment_score"), sequence(pl.col("peptidoform"))
    place, best = pl.int_range(pl.len()).over("spectrum_row"), score.max().over("spectrum_row")
    # Two placements of one modification are no rivals for the peptide's identity.
    is_rival = pl.col("letters") != pl.col("letters").first().over("spectrum_row")
    rival = (
        pl.when(is_rival)
        .then(best)
        .otherwise(pl.when("is_rival").then(score).max().over("spectrum_row"))
    )
    return (
        candidates.with_columns(letters=letters)
        .with_columns(is_rival=is_rival)
        .with_columns(lead=score - rival.fill_null(0).clip(0))
        .filter(place < MAX_CANDIDATES, score >= best - MAX_SCORE_DEFICIT)
        .drop("letters", "is_rival", "rank")
    )


def _index(proteins: StoredTable, space: SearchSpace, room: Room) -> Index:
    """Built once a process, and only when a run is not in the cache."""
    if (key := (proteins.checksum, space)) not in _indexes:
        _indexes.clear()
        _indexes[key] = Index(proteins.read(), space, room)
    return _indexes[key]


def forget_index() -> None:
    _indexes.clear()


def _tell_of_database(
    engine: Engine, fasta: pl.DataFrame, targets: pl.DataFrame, space: SearchSpace, room: Room
) -> None:
    given = len(fasta.filter(pl.col("sequence") != "")) - len(targets)
    if given and not has_sound_decoys(targets, space):
        engine.observer.inform(
            f"The FASTA's {given:,} decoys do not rearrange each target peptide, so the search "
            "makes its own."
        )
    if len(renamed := targets.filter(first_word(pl.col("accession")) != pl.col("accession"))):
        engine.warn(
            "Different proteins in the FASTA share the first word of their headers. The later "
            f"ones are numbered: {listing(renamed['accession'])}."
        )
    if (count := len(in_parts(targets, space, room))) > 1:
        engine.observer.inform(
            f"To fit the memory budget, the database is searched in {count:,} parts."
        )


def _warn_of_first_pass(engine: Engine, runs: Mapping[str, SearchedRun]) -> None:
    if unmeasured := [name for name, run in runs.items() if not run.is_measured]:
        engine.warn(
            f"A first search identified almost nothing in {listing(unmeasured)}, so wide mass "
            "tolerances are used there. Unless these runs are blanks, check that the FASTA, "
            "search.enzyme and search.fixed suit the samples."
        )
    found = {name: run.cysteines.other for name, run in runs.items() if run.cysteines.other}
    for other in sorted({seen.name for seen in found.values()}):
        names = listing(name for name, seen in found.items() if seen.name == other)
        advice = f"put {other}@C in" if other else "take the modification of C out of"
        engine.warn(
            f"The cysteines in {names} carry {other or 'no modification'}, which the search does "
            f"not expect, so their peptides are lost. To find them, {advice} search.fixed."
        )


def _searches_table(runs: Mapping[str, SearchedRun]) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "run": name,
            "spectra": run.n_spectra,
            **{
                f"{kind}_{column}": value
                for kind, tolerance in (("precursor", run.precursor), ("fragment", run.fragment))
                for column, value in (
                    ("offset", float(tolerance.centre)),
                    ("tolerance", float(tolerance.width)),
                    ("unit", tolerance.unit),
                )
            },
        }
        for name, run in runs.items()
    )
