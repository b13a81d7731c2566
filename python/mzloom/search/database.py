"""The peptides that a search considers: which proteins, how they are cut, and their decoys.

I and L have one mass, so the engine is given L for both. A peptide then names every protein that
has either form, and gets its letters back from the first of them.
"""

from typing import Literal, Self

import polars as pl

from mzloom import _core
from mzloom._frozen import frozen
from mzloom.chemistry.enzymes import ENZYMES, Enzyme
from mzloom.identify.decoy_database import DEFAULT_TAG
from mzloom.identify.decoys import MIN_TAGGED_SHARE, decoy_pattern
from mzloom.search.modifications import SiteModification, on_fixed, parse_fixed, parse_modifications
from mzloom.settings.search import USUAL_FIXED, Search

_NO_RESIDUE = "X"
"""Sage drops every peptide that has it."""
MIN_PERMUTED_SHARE = 0.75
"""Of the target peptides, those that a given decoy must rearrange. Reversing each peptide gives
0.85, since prolines move; reversing whole proteins gives 0.5."""
COMPARED_PROTEINS = 200
"""Their thousands of peptides give that share to within 0.01."""


@frozen
class SearchSpace:
    enzyme: Enzyme
    specificity: Literal["full", "semi", "none"]
    missed_cleavages: int
    min_length: int
    max_length: int
    fixed: tuple[SiteModification, ...]
    variable: tuple[SiteModification, ...]
    max_variable: int

    @classmethod
    def of(cls, settings: Search) -> Self:
        return cls(
            ENZYMES[settings.enzyme],
            settings.specificity,
            settings.missed_cleavages,
            settings.min_length,
            settings.max_length,
            parse_fixed(USUAL_FIXED if settings.fixed is None else settings.fixed),
            parse_modifications(settings.variable, "search.variable"),
            settings.max_variable,
        )

    def with_fixed_included(self) -> list[SiteModification]:
        """The variable modifications, each as all that its site then carries."""
        return [on_fixed(each, self.fixed) for each in self.variable]

    def as_searched(self, sequence: pl.Expr) -> pl.Expr:
        """With L for I, unless the enzyme or a modification tells them apart."""
        special = {*self.enzyme.residues, *(each.residue for each in self.fixed + self.variable)}
        return sequence if special & {"I", "L"} else sequence.str.replace_all("I", "L")


def target_proteins(fasta: pl.DataFrame, tag: str) -> pl.DataFrame:
    """Columns accession, sequence, `reversed`, which names the protein's decoy, and the sequence
    `given_decoy` if the FASTA has one for it."""
    accession, pattern = pl.col("accession"), decoy_pattern(tag, fasta)
    is_tagged = accession.str.contains(pattern)
    has_target = accession.str.replace_all(pattern, "").is_in(accession.implode())
    # One such name among many may be a protein's, as HIV's REV_HV1H2 is.
    is_decoy = is_tagged & (has_target | (is_tagged.mean() >= MIN_TAGGED_SHARE))
    decoys = fasta.filter(is_decoy).select(
        accession.str.replace_all(pattern, ""), given_decoy="sequence"
    )
    targets = fasta.filter(pl.col("sequence") != "", ~is_decoy).select(
        "accession", "sequence", reversed=(tag or DEFAULT_TAG) + accession
    )
    decoys = decoys.unique("accession", keep="first")
    return targets.join(decoys, on="accession", how="left", maintain_order="left")


def has_sound_decoys(proteins: pl.DataFrame, space: SearchSpace) -> bool:
    """The FDR holds only if each target peptide has a decoy of its mass, length and ends. Where the
    FASTA's are not so, the engine makes its own."""
    if proteins["given_decoy"].has_nulls():
        return False
    sample = proteins.gather_every(len(proteins) // COMPARED_PROTEINS + 1)
    targets, decoys = (
        sample.select(space.enzyme.digest(pl.col(name)).explode().unique()).to_series()
        for name in ("sequence", "given_decoy")
    )
    wanted, offered = (
        ["".join(sorted(it)) for it in peptides.drop_nulls() if len(it) >= space.min_length]
        for peptides in (targets, decoys.filter(~decoys.is_in(targets.implode())))
    )
    matched = sum(map(set(offered).__contains__, wanted))
    return matched >= max(MIN_PERMUTED_SHARE * len(wanted), 1)


def engine_entries(proteins: pl.DataFrame, space: SearchSpace) -> pl.DataFrame:
    """Columns protein, decoy and sequence, with an entry for each stretch between stop codons.

    Most proteins lose their first methionine, so their start is entered without it too.
    """
    text = pl.col("sequence")
    entries = pl.concat(
        proteins.select(
            "protein",
            decoy=name != "sequence",
            has_methionine=text.str.starts_with("M"),
            sequence=space.as_searched(pl.col(name)).str.split("*"),
        ).explode("sequence")
        for name in ("sequence", "given_decoy")
    ).drop_nulls()
    is_clipped = pl.when("decoy").then("has_methionine").otherwise(text.str.starts_with("M"))
    clipped = entries.filter(is_clipped).with_columns(text.str.slice(1))
    reach = pl.lit(space.max_length)
    if space.specificity != "none":
        pieces = space.enzyme.digest(text).list.head(space.missed_cleavages + 1)
        # An enzyme that cuts before a residue needs to see it.
        reach = pieces.list.join("").str.len_bytes() + int(not space.enzyme.cuts_after)
    # Where the entry is cut short, no peptide may take its end for the protein's C-terminus.
    start = pl.when(text.str.len_bytes() > reach).then(text.str.head(reach) + _NO_RESIDUE)
    entries = pl.concat([entries, clipped.with_columns(start.otherwise(text))])
    return entries.filter(text.str.len_bytes() >= space.min_length)


def peptide_namer(proteins: pl.DataFrame, space: SearchSpace) -> _core.SearchedDatabase:
    """For the engine's peptides. One that is bound to a terminus goes before others of its mass."""
    variable = sorted(space.with_fixed_included(), key=lambda each: not each.terminus)
    modifications = [
        (each.mass, each.residue, each.end, each.tag, is_variable)
        for group, is_variable in ((space.fixed, False), (variable, True))
        for each in group
    ]
    searched = proteins.select(space.as_searched(pl.col("sequence"))).to_series()
    return _core.SearchedDatabase(proteins["sequence"].to_list(), searched.to_list(), modifications)


def with_protein_names(peptides: pl.DataFrame, proteins: pl.DataFrame) -> pl.DataFrame:
    """In place of the numbers of their `proteins`."""
    members = peptides.select("peptide", "decoy", "proteins").explode("proteins")
    names = pl.concat([proteins["accession"], proteins["reversed"]])
    rows = members["proteins"] + len(proteins) * members["decoy"].cast(pl.UInt32)
    named = members.with_columns(proteins=names.gather(rows)).sort("proteins")
    named = named.group_by("peptide").agg("proteins")
    return peptides.drop("proteins").join(named, on="peptide", maintain_order="left")
