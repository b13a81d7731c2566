"""An open search with Sage: a wide precursor window, and no variable modifications."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom.chemistry.masses import PROTON
from mzloom.engine.memory import parse_memory
from mzloom.errors import InputError
from mzloom.io.fasta import read_fasta
from mzloom.search.database import SearchSpace, target_proteins
from mzloom.search.index import Index
from mzloom.search.modifications import parse_fixed
from mzloom.search.sage import Tolerance
from mzloom.search.size import Room
from mzloom.search.spectra import FragmentSpectra
from mzloom.settings.search import Search


def open_index(fasta: Path, decoy_tag: str, fixed: Mapping[str, float], settings: Search) -> Index:
    space = SearchSpace.of(replace(settings, fixed=(), variable=()))
    modifications = parse_fixed([f"{mass}@{site}" for site, mass in fixed.items()])
    return Index(
        target_proteins(read_fasta(fasta), decoy_tag),
        replace(space, fixed=modifications),
        Room(parse_memory(None)),
    )


def search_openly(index: Index, path: Path, window_da: float, fragment: Tolerance) -> pl.DataFrame:
    """Each spectrum's best hit, with the columns that `mzloom shifts` reads from a plain table."""
    spectra = FragmentSpectra.read(path)
    if spectra.queries.is_empty():
        raise InputError(
            f"{path.resolve()}: it has no fragment (MS2) spectra to search. "
            "Leave it out, or convert the raw file again with all MS levels."
        )
    hits = index.search(spectra, spectra.queries, Tolerance(0, window_da, "Da"), fragment)
    return hits.filter(rank=1).select(
        "spectrum",
        "scan",
        "rt",
        "peptidoform",
        "charge",
        "decoy",
        pl.col("proteins").list.join(";"),
        "hyperscore",
        precursor_neutral_mass=(pl.col("precursor_mz") - PROTON) * pl.col("charge"),
        calc_neutral_pep_mass="mass",
    )
