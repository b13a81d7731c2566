"""The one module that uses sagepy-connector, which is Sage's core as a Python extension.

Only its index and its scorer are called. It is given text and arrays, never a path or an address.
"""

import importlib.util
import os
import platform
import sys
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import polars as pl

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.errors import InputError
from mzloom.search.database import SearchSpace, engine_entries
from mzloom.search.modifications import SiteModification
from mzloom.search.spectra import FragmentSpectra

ENGINE = "Sage 0.15.0-beta.2"
"""What the pinned version of sagepy-connector is built on."""
PLATFORMS = ("Linux", "x86_64"), ("Darwin", "arm64"), ("Windows", "AMD64")
OLDEST_GLIBC, NEWEST_PYTHON = (2, 34), (3, 13)
"""What the pinned version has wheels for."""
BUCKET_SIZE = 60_000
"""Fragments in a page of the index. A human index is searched a third faster than with 8,192. With
a power of two, the steps of each binary search would crowd into a few sets of the cache."""
PEPTIDE_MASSES_DA = 400, 12_000
"""Wide enough for the lengths alone to decide."""
SKIPPED_IONS = 2
"""The shortest b and y ions, which too many peptides share to narrow down the candidates."""
SEARCHED_PEAKS = 150
MIN_MATCHED_PEAKS = {"by": 4, "y": 3}
"""By the ions in the index. 150 and 4 are Sage's own defaults."""
GUESSED_CHARGES = 2, 4
"""The range that is tried for a precursor without a stated charge."""
CANDIDATES = {"ppm": 3, "Da": 10}
"""For each spectrum, by the unit of the fragment tolerance. Sage ranks ion-trap matches poorly."""
BATCH_SPECTRA = 2000
"""Sage holds the GIL, so short batches keep the progress bar and Ctrl-C alive."""
_AS_B_OR_Y = {"y": 0.0, "c": -17.026549, "z": 16.018724}
"""In Da. Sage's z ion is not the radical of electron transfer, so such spectra are given to it with
each peak where its b or y ion would be. One index then serves all activations."""
_DECOY = "rev_"
_TERMINI = {"": "", "n-term": "^", "c-term": "$", "protein n-term": "[", "protein c-term": "]"}


@frozen
class Tolerance:
    """Measured less true m/z lies within `width` of `centre`."""

    centre: float
    width: float
    unit: Literal["ppm", "Da"]

    def reach_da(self, mz: float) -> float:
        """The largest error that it allows at this m/z, once `offset_ppm` is taken off."""
        return 1e-6 * mz * self.width if self.unit == "ppm" else abs(self.centre) + self.width

    @property
    def offset_ppm(self) -> float:
        return self.centre if self.unit == "ppm" else 0


def is_installed() -> bool:
    return importlib.util.find_spec("sagepy_connector") is not None


def check_installed() -> None:
    if not is_installed():
        raise InputError(why_missing())


def why_missing() -> str:
    """The reason, and what to do."""
    (library, version), place = platform.libc_ver(), (platform.system(), platform.machine())
    instead = "Search with another program, such as Sage's own, and give its results in --ids."
    if place not in PLATFORMS:
        return f"The search engine Sage is not available for {' on '.join(place)}. {instead}"
    glibc = tuple(map(int, version.split("."))) if library == "glibc" else ()
    if place[0] == "Linux" and glibc < OLDEST_GLIBC:
        needed = ".".join(map(str, OLDEST_GLIBC))
        return f"The search engine Sage needs a Linux with glibc {needed} or later. {instead}"
    command = 'pip install "mzloom[search]"'
    if sys.version_info[:2] > NEWEST_PYTHON:
        newest = ".".join(map(str, NEWEST_PYTHON))
        return f"The search engine Sage needs Python {newest} or earlier. With that, run: {command}"
    return f"The search engine Sage is not installed. Add it with: {command}"


class SageIndex:
    """The fragment ions of some proteins' peptides, and of their decoys."""

    def __init__(self, proteins: pl.DataFrame, space: SearchSpace, ions: str) -> None:
        check_installed()
        import sagepy_connector

        self._sage, self._ions = sagepy_connector, ions
        tag = pl.when("decoy").then(pl.lit(_DECOY)).otherwise(pl.lit(""))
        entries = engine_entries(proteins, space).select(
            pl.format(">{}{}\n{}\n", tag, "protein", "sequence").str.join("")
        )
        variable: dict[str, list[float]] = {}
        for each in space.with_fixed_included():
            variable.setdefault(_site(each), []).append(each.mass)
        site = self._sage.py_modification.PyModificationSpecificity
        enzyme = self._sage.py_database.PyEnzymeBuilder(
            space.missed_cleavages,
            space.min_length,
            space.max_length,
            "" if space.specificity == "none" else space.enzyme.residues,
            space.enzyme.not_before,
            space.enzyme.cuts_after,
            space.specificity == "semi",
        )
        # Sage builds on Rayon's global threads, which read this when they are first used.
        os.environ["RAYON_NUM_THREADS"] = str(pool().threads)
        self._index = self._sage.py_database.PyParameters(
            BUCKET_SIZE,
            enzyme,
            *PEPTIDE_MASSES_DA,
            SKIPPED_IONS,
            {site(_site(each)): each.mass for each in space.fixed},
            {site(text): masses for text, masses in variable.items()},
            space.max_variable,
            _DECOY,
            proteins["given_decoy"].has_nulls(),
            entries.item(),
            ion_kinds=[self._sage.py_ion_series.PyKind(kind) for kind in self._ions],
        ).build_indexed_database()

    def search(
        self,
        spectra: FragmentSpectra,
        queries: pl.DataFrame,
        precursor: Tolerance,
        fragment: Tolerance,
        isotope_errors: tuple[int, int],
    ) -> pl.DataFrame:
        """Each query's best candidates: spectrum_row, a `peptide` number and Sage's scores."""
        scorer = self._sage.py_scoring.PyScorer(
            self._window(precursor, sign=-1, centre=precursor.centre),
            self._window(fragment, sign=1, centre=0),
            MIN_MATCHED_PEAKS[self._ions],
            *isotope_errors,
            *GUESSED_CHARGES,
            chimera=False,
            report_psms=CANDIDATES[fragment.unit],
            wide_window=False,
            annotate_matches=False,
            override_precursor_charge=False,
            expected_mods=set(),
            # Resolved isotopes show a fragment's charge, so those peaks are singly charged by now.
            max_fragment_charge=1 if fragment.unit == "ppm" else None,
            score_type=self._sage.py_scoring.PyScoreType("hyperscore"),
        )
        parts = []
        for batch in self._batches(spectra, queries, fragment):
            found = scorer.score_collection(self._index, batch, pool().threads)
            parts.append(pl.DataFrame(_core.sage_hits(found)))
        return pl.concat(parts or [pl.DataFrame(_core.sage_hits([]))])

    def _window(self, tolerance: Tolerance, sign: int, centre: float) -> Any:
        """Sage's window is the true less the measured value."""
        bounds = (sign * centre - tolerance.width, sign * centre + tolerance.width)
        return self._sage.py_mass.PyTolerance(**{tolerance.unit.lower(): bounds})

    def _batches(
        self, spectra: FragmentSpectra, queries: pl.DataFrame, fragment: Tolerance
    ) -> Iterator[Any]:
        types, is_resolved = self._sage.py_spectrum, fragment.unit == "ppm"
        processor = types.PySpectrumProcessor(SEARCHED_PEAKS, 0.0, is_resolved)
        centroided = types.PyRepresentation("centroid")
        mz = (
            spectra.mz / (1 + 1e-6 * fragment.centre)
            if is_resolved
            else spectra.mz - fragment.centre
        )
        needed = queries.select(
            "spectrum_row", "precursor_mz", "precursor_charge", "start", "count", "ions"
        )

        def peaks(start: int, count: int, ions: str) -> dict[str, Any]:
            own = mz[start : start + count], spectra.intensity[start : start + count]
            if "z" in ions:
                shifts = [shift for name, shift in _AS_B_OR_Y.items() if name in ions]
                moved = np.add.outer(np.array(shifts, np.float32), own[0]).ravel()
                own = np.sort(moved), np.tile(own[1], len(shifts))[moved.argsort()]
            return {"mz": own[0], "intensity": own[1]}

        for batch in needed.iter_slices(BATCH_SPECTRA):
            raw = [
                types.PyRawSpectrum(
                    file_id=0,
                    ms_level=2,
                    id=str(row),
                    precursors=[types.PyPrecursor(precursor_mz, None, charge)],
                    representation=centroided,
                    scan_start_time=0.0,
                    ion_injection_time=0.0,
                    total_ion_current=0.0,
                    **peaks(*place),
                )
                for row, precursor_mz, charge, *place in batch.iter_rows()
            ]
            yield processor.process_collection(raw, pool().threads)

    def peptides(self, numbers: pl.Series, database: _core.SearchedDatabase) -> pl.DataFrame:
        """Columns peptide, peptidoform, n_variable, decoy, is_semi, and `proteins` by number."""
        found = database.peptides(
            self._index, self._sage.py_database.PyPeptideIx, numbers.to_list()
        )
        counts, proteins = found.pop("n_proteins"), found.pop("proteins")
        members = pl.DataFrame({"peptide": numbers.to_numpy().repeat(counts), "proteins": proteins})
        table = pl.DataFrame(found, schema_overrides={"peptidoform": pl.String})
        return table.hstack(members.group_by("peptide", maintain_order=True).all())


def _site(modification: SiteModification) -> str:
    return _TERMINI[modification.terminus] + modification.residue
