"""Why a search has identified nothing. Quick searches with other settings tell the likely cause."""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

from mzloom.engine.stage import stage
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.search.database import SearchSpace
from mzloom.search.first_pass import MIN_CONFIDENT, first_pass, rough_search
from mzloom.search.index import Index
from mzloom.search.sage import Tolerance
from mzloom.search.scores import confident
from mzloom.search.size import Room
from mzloom.search.spectra import FragmentSpectra
from mzloom.settings.search import EnzymeName, Search
from mzloom.settings.sections import Read

MIN_SPECTRA = 50
"""Fewer seldom hold enough peptides to tell from chance."""
MIN_EXPLAINING = 2 * MIN_CONFIDENT
"""PSMs with other settings. Many are tried, so chance has more room than in one search."""
LABELS = ("TMT6plex", "TMTpro", "iTRAQ4plex", "iTRAQ8plex", "Dimethyl")
"""The common ones that every peptide carries, on its N-terminus and on lysine."""


@stage("Looking for the cause")
def likely_cause(
    file: InputFile, proteins: StoredTable, settings: Search, read: Read, room: Room
) -> str:
    spectra, targets = FragmentSpectra.read(file.path, read), proteins.read()
    if (count := len(spectra.queries)) < MIN_SPECTRA:
        return (
            f"No run has more than {count} fragment (MS2) spectra that can be searched. Check the "
            "conversion of the raw files, and the read settings."
        )

    def index(settings: Search) -> Index:
        plain = replace(settings, specificity="full", missed_cleavages=0, variable=())
        return Index(targets, SearchSpace.of(plain), room)

    if (usual := index(settings)).parts:
        first = first_pass(usual, spectra, Search())
        if len(first.confident) >= MIN_EXPLAINING:
            return _with_measured_tolerances(settings, first.precursor, first.fragment)
    del usual
    counts = {
        advice: len(confident(rough_search(other, spectra)))
        for advice, changed in _other_settings(settings)
        if (other := index(changed)).parts
    }
    if counts and counts[best := max(counts, key=counts.__getitem__)] >= MIN_EXPLAINING:
        return f"The spectra fit other settings. Search with {best}."
    return (
        "Other enzymes, labels and mass tolerances do no better, so the FASTA is probably not of "
        "the sample's organism. Or else the runs are blanks, hold no peptides, or have ETD spectra."
    )


def _with_measured_tolerances(settings: Search, precursor: Tolerance, fragment: Tolerance) -> str:
    names = ("precursor_ppm", "fragments", "fragment_tolerance")
    if given := [
        f"search.{name}" for name in names if getattr(settings, name) != getattr(Search, name)
    ]:
        return (
            f"The precursors are off by {precursor.centre:g} {precursor.unit} and the fragments by "
            f"{fragment.centre:g} {fragment.unit}, and peptides are found when the tolerances are "
            f"measured. Leave {' and '.join(given)} at auto."
        )
    return "Some spectra match, but none passes. Check identify.psm_fdr and identify.peptide_fdr."


def _other_settings(settings: Search) -> Iterator[tuple[str, Search]]:
    for enzyme in get_args(EnzymeName):
        if enzyme != settings.enzyme and enzyme != "trypsin/p":
            yield f"search.enzyme={enzyme}", replace(settings, enzyme=enzyme)
    cysteine = tuple(text for text in settings.fixed or () if text.endswith("@C"))
    labelled = [(*cysteine, f"{label}@K", f"{label}@N-term") for label in LABELS]
    for fixed in (cysteine, *labelled):
        yield f"search.fixed={','.join(fixed)}", replace(settings, fixed=fixed)
    lengths = {name: getattr(Search, name) for name in ("min_length", "max_length")}
    yield "the default search.min_length and search.max_length", replace(settings, **lengths)
