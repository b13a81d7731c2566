"""How much memory an index takes, and the parts in which a larger one is searched."""

import math
from dataclasses import field

import polars as pl

from mzloom._frozen import frozen
from mzloom.search.database import SearchSpace

BYTES_PER_PEPTIDE, BYTES_PER_RESIDUE = 230, 8
"""Of Sage's index, fitted to measured ones. A residue counts once for each series of ions."""
MAX_BYTES_WITH_B_IONS = 1e9
"""A larger index of tryptic peptides gets y ions only, which saves a third of the memory and of the
time, and loses 1 to 2% of the PSMs. The candidates are scored with their b ions all the same."""
SAMPLED_PROTEINS = 500
"""Enough to estimate the size of an index within a tenth."""
MIN_PART_BYTES, MAX_PART_BYTES = 1e8, 3.2e9
"""Every spectrum is scored once for each part, so small parts are slow. Larger ones gain little."""


@frozen
class Room:
    """The memory that an index may take. Runs are not searched again when it changes."""

    bytes: float = field(default=math.inf, compare=False)

    def part_bytes(self, whole: float) -> float:
        """Parts come in few sizes, so that a little more free memory does not change them."""
        if whole <= max(self.bytes, MIN_PART_BYTES):
            return whole
        size = MAX_PART_BYTES
        while size > max(self.bytes, MIN_PART_BYTES):
            size /= 2
        return size


def in_parts(proteins: pl.DataFrame, space: SearchSpace, room: Room) -> list[pl.DataFrame]:
    """The proteins with their row number as `protein`, in parts that each give some peptide."""
    if not (whole := index_bytes(proteins, space)):
        return []
    numbered, count = proteins.with_row_index("protein"), math.ceil(whole / room.part_bytes(whole))
    if count == 1:
        return [numbered]
    # Dealt out by length, the parts are alike however the FASTA is ordered.
    dealt = numbered.sort(pl.col("sequence").str.len_bytes(), "protein")
    parts = (dealt.gather_every(count, first) for first in range(min(count, len(dealt))))
    return [part for part in parts if index_bytes(part, space)]


def indexed_ions(proteins: pl.DataFrame, space: SearchSpace) -> str:
    ends_in_base = space.enzyme.cuts_after and set(space.enzyme.residues) <= {"K", "R"}
    has_y_ions = ends_in_base and space.specificity == "full"
    return "y" if has_y_ions and _bytes(proteins, space, "by") > MAX_BYTES_WITH_B_IONS else "by"


def index_bytes(proteins: pl.DataFrame, space: SearchSpace) -> float:
    """About how much memory the index takes; 0 if the proteins give no peptide."""
    return _bytes(proteins, space, indexed_ions(proteins, space))


def _bytes(proteins: pl.DataFrame, space: SearchSpace, ions: str) -> float:
    sample = proteins.gather_every(len(proteins) // SAMPLED_PROTEINS + 1)
    lengths = _peptide_lengths(sample["sequence"], space)
    text = sample["sequence"].str.join("")
    # Variable modifications on a peptide follow a Poisson law, each doubling its forms.
    per_residue = sum(
        text.str.count_matches(each.residue).item() for each in space.variable if not each.terminus
    ) / max(text.str.len_bytes().item(), 1)
    sites = per_residue * pl.col("length")
    forms = sum(sites**count / math.factorial(count) for count in range(space.max_variable + 1))
    ends = 1 + sum(
        each.terminus in ("n-term", "c-term") and not each.residue for each in space.variable
    )
    size = BYTES_PER_PEPTIDE + BYTES_PER_RESIDUE * len(ions) * pl.col("length")
    total = lengths.select((pl.col("count") * forms * size).sum()).item()
    with_decoys = 2 * total * ends
    return float(with_decoys * len(proteins) / max(len(sample), 1))


def _peptide_lengths(sequences: pl.Series, space: SearchSpace) -> pl.DataFrame:
    """Columns length and count."""
    possible = pl.DataFrame({"length": range(space.min_length, space.max_length + 1)})
    if space.specificity == "none":
        whole = sequences.str.len_bytes().cast(pl.Int64).to_frame("whole")
        count = (pl.col("whole") - pl.col("length") + 1).clip(0)
        return possible.join(whole, how="cross").select("length", count=count)
    pieces = sequences.to_frame("sequence").select(
        pl.int_range(pl.len()).alias("protein"), piece=space.enzyme.digest(pl.col("sequence"))
    )
    piece = pl.col("piece").str.len_bytes().cast(pl.Int64)
    pieces, protein = pieces.explode("piece"), pl.col("protein")
    joined = pl.concat(
        pieces.select(length=piece.rolling_sum(missed + 1).filter(protein == protein.shift(missed)))
        for missed in range(space.missed_cleavages + 1)
    ).filter(pl.col("length") >= space.min_length)
    if space.specificity == "full":
        return joined.filter(pl.col("length") <= space.max_length).with_columns(count=1)
    # Each site starts and ends one peptide of every length, unless too many sites lie within it.
    longest = pieces.select(
        reach=piece.rolling_sum(space.missed_cleavages + 1, min_samples=1).over("protein")
    )
    fitting = possible.join(longest, how="cross").filter(pl.col("length") <= pl.col("reach"))
    return fitting.select("length", count=2)
