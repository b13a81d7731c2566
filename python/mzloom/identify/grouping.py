"""Protein groups from sets of peptides. No choice depends on the proteins' names or order.

Proteins come as numbers, and those with the same peptides have one number already.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from mzloom._frozen import frozen
from mzloom.stats.graphs import components

Peptides = frozenset[int]
_Candidates = dict[Peptides, list[int]]
"""The proteins that have each set of peptides."""


@frozen
class Group:
    proteins: list[int]
    kind: str
    unique: Peptides = frozenset()
    """The peptides that it is scored on, because no rival has them."""


def group_proteins(proteins: Mapping[int, Peptides]) -> list[Group]:
    """Subsets are set aside, and the groups that have a unique peptide are reported.

    That is repeated on the peptides that are still unexplained. Proteins that share all of those
    among themselves are one group, since any choice between them would be arbitrary.
    """
    groups: list[Group] = []
    candidates = _merged((peptides, [protein]) for protein, peptides in proteins.items())
    kind = "subset"
    while candidates:
        for peptides in _subsets(candidates):
            groups += [Group([protein], kind) for protein in candidates.pop(peptides)]
        held_once, kind = _held_once(candidates), "subsumed"
        explained: set[int] = set()
        for peptides in list(candidates):
            if unique := peptides & held_once:
                groups.append(Group(candidates.pop(peptides), "reported", unique))
                explained |= peptides
        if not explained:
            return groups + _connected(candidates)
        candidates = _merged((key - explained, held) for key, held in candidates.items())
        groups += [Group([protein], kind) for protein in candidates.pop(frozenset(), [])]
    return groups


def rescue(proteins: Mapping[int, Peptides], first: Sequence[Group], weak: Peptides) -> list[Group]:
    """The groups when `weak` peptides may not tell apart proteins that share stronger ones.

    Otherwise one wrong peptide in an isoform makes all of a real protein's peptides shared.
    Proteins with only weak peptides are then grouped by those that are still unexplained.
    """
    strong = {protein: rest for protein, held in proteins.items() if (rest := held - weak)}
    groups = group_proteins(strong)
    reported = (
        protein for group in groups if group.kind == "reported" for protein in group.proteins
    )
    explained = {peptide for protein in reported for peptide in proteins[protein]}
    left = {
        protein: held - explained for protein, held in proteins.items() if protein not in strong
    }
    groups += group_proteins({protein: rest for protein, rest in left.items() if rest})
    subsets = {group.proteins[0] for group in first if group.kind == "subset"}
    return groups + [
        Group([protein], "subset" if protein in subsets else "subsumed")
        for protein, rest in left.items()
        if not rest
    ]


def _merged(candidates: Iterable[tuple[Peptides, list[int]]]) -> _Candidates:
    merged: _Candidates = defaultdict(list)
    for peptides, proteins in candidates:
        merged[peptides] += proteins
    return dict(merged)


def _held_once(candidates: _Candidates) -> set[int]:
    counts = Counter(chain.from_iterable(candidates))
    return {peptide for peptide, count in counts.items() if count == 1}


def _holders(candidates: _Candidates, wanted: set[int]) -> dict[int, list[Peptides]]:
    holders = defaultdict(list)
    for peptides in candidates:
        for peptide in peptides & wanted:
            holders[peptide].append(peptides)
    return holders


def _subsets(candidates: _Candidates) -> list[Peptides]:
    # A superset must have the rarest of a subset's peptides, so only its holders are tried.
    counts = Counter(chain.from_iterable(candidates))
    rarest = {peptides: min(peptides, key=counts.__getitem__) for peptides in candidates}
    holders = _holders(candidates, set(rarest.values()))
    return [
        peptides
        for peptides, peptide in rarest.items()
        if any(peptides < other for other in holders[peptide])
    ]


def _connected(candidates: _Candidates) -> list[Group]:
    """One group for each set of candidates that shared peptides connect."""
    holders = _holders(candidates, set(chain.from_iterable(candidates)))
    node = {peptides: number for number, peptides in enumerate(candidates)}
    links = [(node[shared[0]], node[other]) for shared in holders.values() for other in shared]
    labels = components(len(node), [link[0] for link in links], [link[1] for link in links])
    members = defaultdict(list)
    for label, peptides in zip(labels, candidates, strict=True):
        members[label].append(peptides)
    return [
        Group(
            [protein for peptides in joined for protein in candidates[peptides]],
            "reported",
            frozenset(chain.from_iterable(joined)),
        )
        for joined in members.values()
    ]
