"""Whether the cysteines carry what the search takes them to carry.

If they do not, their peptides are missing from the first pass. An open search of the proteins that
were found then shows the mass that those peptides have.
"""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.chemistry.unimod import unimod
from mzloom.search.first_pass import FirstPass
from mzloom.search.index import Index
from mzloom.search.sage import Tolerance
from mzloom.search.scores import confident, mass_shift
from mzloom.search.spectra import FragmentSpectra
from mzloom.settings.search import USUAL_FIXED, Search

USUAL_SHARE = 0.08
"""Of the PSMs. Alkylated digests have more with a cysteine, and are not checked further."""
MAX_PROTEINS = 200
"""Those with the most PSMs. They have enough cysteines, and their open search is quick."""
OPEN_WINDOW = Tolerance(100, 105, "Da")
"""From a bare cysteine to beyond the heaviest common reagent."""
SAME_MASS_DA = {"ppm": 0.015, "Da": 1.0}
"""How closely the shifts of one reagent agree, by the unit of the precursor tolerance."""
MIN_PEPTIDES, MIN_ADVANTAGE = 4, 2
"""Another mass is reported if four peptides have it, and twice as many as have the set one."""


@frozen
class OtherCysteine:
    mass: float
    name: str
    """Unimod's, or else the mass; empty for a bare cysteine."""


@frozen
class Cysteines:
    """A run with few cysteines shows neither."""

    are_as_set: bool = False
    other: OtherCysteine | None = None


def with_reagents(settings: Search, runs: Sequence[Cysteines]) -> Search:
    """Settings for what the runs carry. If that is not one thing, each is a variable one."""
    others: list[OtherCysteine] = []
    for other in sorted((run.other for run in runs if run.other), key=lambda other: other.mass):
        if not others or (
            other.mass - others[-1].mass > SAME_MASS_DA["ppm"] and other.name != others[-1].name
        ):
            others.append(other)
    reagents = tuple(f"{other.name}@C" for other in others if other.name)
    is_usual = not others or any(run.are_as_set for run in runs)
    if is_usual:
        reagents += USUAL_FIXED
    if len(others) + is_usual == 1:
        return replace(settings, fixed=reagents)
    return replace(settings, fixed=(), variable=tuple(dict.fromkeys(settings.variable + reagents)))


def commonest_proteins(index: Index, psms: pl.DataFrame) -> pl.DataFrame:
    counts = psms["proteins"].explode().value_counts()
    accessions = counts.sort(-pl.col("count").cast(pl.Int64), "proteins")["proteins"]
    return index.proteins.filter(pl.col("accession").is_in(accessions.head(MAX_PROTEINS).implode()))


def check_cysteines(index: Index, spectra: FragmentSpectra, first: FirstPass) -> Cysteines:
    cysteines = sequence(pl.col("peptidoform")).str.count_matches("C")
    found = first.confident
    # Carboxymethyl is nearly one isotope heavier than carbamidomethyl.
    found = found.filter(isotope_error=0)
    if found.is_empty() or found.select((cysteines > 0).mean()).item() >= USUAL_SHARE:
        return Cysteines(are_as_set=not found.is_empty())
    proteins = commonest_proteins(index, found)
    space = index.space
    bare = replace(space, fixed=tuple(m for m in space.fixed if m.residue != "C"), variable=())
    index.make_room()
    psms = Index(proteins, bare, index.room).search(
        spectra, first.queries, OPEN_WINDOW, first.fragment
    )

    offset = 1e-6 * first.precursor.centre * pl.col("mass")
    # The fragments that hold the cysteine do not match, so only Sage's own score applies.
    psms = psms.filter(cysteines == 1, rank=1).with_columns(excess="hyperscore")
    shifts = confident(psms).select("peptidoform", shift=mass_shift() - offset)
    same = SAME_MASS_DA[first.precursor.unit]

    def near(mass: float) -> pl.DataFrame:
        return shifts.filter((pl.col("shift") - mass).abs() <= same)

    def peptides(mass: float) -> int:
        return near(mass)["peptidoform"].n_unique()

    searched = [m.mass for m in space.with_fixed_included() if m.residue == "C"]
    searched.append(sum(m.mass for m in space.fixed if m.residue == "C" and not m.terminus))
    commonest = max(shifts["shift"].sort(), key=peptides, default=searched[-1])
    are_as_set = peptides(searched[-1]) >= MIN_PEPTIDES
    if peptides(commonest) < max(MIN_PEPTIDES, MIN_ADVANTAGE * max(map(peptides, searched))):
        return Cysteines(are_as_set)
    mass = near(commonest).select(pl.median("shift")).item()
    if abs(mass) <= same:
        return Cysteines(are_as_set, OtherCysteine(0, ""))
    known = unimod().by_mass(mass, same, "C")
    return Cysteines(are_as_set, OtherCysteine(mass, known.name if known else f"{mass:.4f}"))
