"""A database to search, which is taken in parts if its index does not fit the memory.

A candidate's hyperscore does not depend on the other peptides, so the best candidates of the whole
are among the best of the parts.
"""

import polars as pl

from mzloom.chemistry.masses import with_compositions
from mzloom.search.database import SearchSpace, has_sound_decoys, peptide_namer, with_protein_names
from mzloom.search.sage import CANDIDATES, SageIndex, Tolerance
from mzloom.search.size import Room, in_parts, index_bytes, indexed_ions
from mzloom.search.spectra import FragmentSpectra

MIN_HYPERSCORE_SHARE = 0.5
"""Of the spectrum's best. A candidate with less neither wins nor counts as a rival."""
_PEPTIDES_IN_PART = 2**32
"""Sage numbers its peptides in 32 bits."""


class Index:
    def __init__(self, proteins: pl.DataFrame, space: SearchSpace, room: Room) -> None:
        if not has_sound_decoys(proteins, space):
            proteins = proteins.with_columns(given_decoy=pl.lit(None, pl.String))
        self.proteins, self.space, self.room = proteins, space, room
        self.parts, self._ions = in_parts(proteins, space, room), indexed_ions(proteins, space)
        self.bytes = index_bytes(proteins, space)
        self._namer = peptide_namer(proteins, space)
        self._built: dict[int, SageIndex] = {}
        """The part that was used last."""

    def search(
        self,
        spectra: FragmentSpectra,
        queries: pl.DataFrame,
        precursor: Tolerance,
        fragment: Tolerance,
        isotope_errors: tuple[int, int] = (0, 0),
    ) -> pl.DataFrame:
        """The best candidates of each spectrum, by `rank`: its columns, the peptide and Sage's
        scores. Several queries may be of one spectrum."""
        kept, score = CANDIDATES[fragment.unit], pl.col("hyperscore")
        hits, peptides = pl.DataFrame(), pl.DataFrame()
        for number in sorted(range(len(self.parts)), key=lambda part: part not in self._built):
            first = number * _PEPTIDES_IN_PART
            found = self._part(number).search(spectra, queries, precursor, fragment, isotope_errors)
            hits = pl.concat([hits, found.with_columns(pl.col("peptide") + first)], how="diagonal")
            hits = hits.filter(score >= MIN_HYPERSCORE_SHARE * score.max().over("spectrum_row"))
            if len(self.parts) > 1:
                hits = hits.filter(
                    score.rank("dense", descending=True).over("spectrum_row") <= kept
                )
            wanted = hits["peptide"].unique().sort()
            own = wanted.filter(wanted // _PEPTIDES_IN_PART == number) - first
            new = (
                self._part(number)
                .peptides(own, self._namer)
                .with_columns(pl.col("peptide") + first)
            )
            peptides = pl.concat([peptides, new], how="diagonal")
            peptides = peptides.filter(pl.col("peptide").is_in(wanted.implode()))
        if len(self.parts) > 1:
            hits, peptides = _merged(hits, peptides, self.space)
        named = with_protein_names(peptides, self.proteins)
        named = named.with_columns(with_compositions(named.select("peptidoform"))["mass"])
        return (
            hits.join(named, on="peptide")
            .sort(
                "spectrum_row", -score, "peptidoform", "charge", "isotope_error", "missed_cleavages"
            )
            .unique(["spectrum_row", "peptide", "charge"], keep="first", maintain_order=True)
            .with_columns(
                rank=pl.int_range(1, pl.len() + 1).over("spectrum_row"),
                delta_best=score.max().over("spectrum_row") - score,
            )
            .filter(pl.col("rank") <= kept)
            .join(spectra.queries, on="spectrum_row", maintain_order="left")
            .with_columns(
                other_charge=(pl.col("charge") != pl.col("precursor_charge")).fill_null(False)
            )
            .drop("peptide", "start", "count", "summed", "precursor_charge", "ions")
        )

    def make_room(self) -> None:
        """For another index. One that fits whole is kept, since the next run needs it too."""
        if len(self.parts) > 1:
            self._built.clear()

    def _part(self, number: int) -> SageIndex:
        if number not in self._built:
            self._built.clear()
            self._built[number] = SageIndex(self.parts[number], self.space, self._ions)
        return self._built[number]


def _merged(
    hits: pl.DataFrame, peptides: pl.DataFrame, space: SearchSpace
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A peptide of several parts becomes one. It is a target if any part has it as a target."""
    same = space.as_searched(pl.col("peptidoform"))
    peptides = peptides.with_columns(merged=pl.min("peptide").over(same))
    peptides = peptides.filter(pl.col("decoy") == pl.all("decoy").over("merged"))
    hits = hits.join(peptides.select("peptide", "merged"), on="peptide")
    peptides = (
        peptides.sort(pl.col("proteins").list.first())
        .group_by("merged")
        .agg(
            pl.first("peptidoform", "n_variable", "decoy"),
            pl.all("is_semi"),
            pl.col("proteins").explode().unique(),
        )
    )
    return hits.drop("peptide").rename({"merged": "peptide"}), peptides.rename(
        {"merged": "peptide"}
    )
