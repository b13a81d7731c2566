"""What each term of a formula asks: main effects, interactions, trends and any difference."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, permutations, product
from typing import TypeVar

import numpy as np

from mzloom._frozen import frozen
from mzloom.stats.linear import Floats

ANY_DIFFERENCE = "any difference"
MAX_LEVELS_IN_ALL_PAIRS = 4
"""They give six contrasts. More would be too many to read."""
Level = TypeVar("Level")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    levels: list[str]
    """The control first. A trend has its lowest and its highest value."""
    values: Floats
    """The number of each run's level. Those of a trend go from 0 to 1."""
    is_trend: bool = False
    is_stepped: bool = True
    """Whether its values have replicates."""

    def columns(self, values: Floats) -> Floats:
        return values[:, None] if self.is_trend else np.eye(len(self.levels))[values.astype(int)]


Term = tuple[Variable, ...]
Difference = Mapping[Variable, tuple[int, int]]
"""Between two levels of a variable. With several variables, it is a difference of differences."""


@frozen
class Asked:
    name: str
    differences: list[Difference]
    held: Mapping[Variable, int] | None = None
    """The level of another variable that it is about. It is averaged over the rest."""


def default_pairs(levels: Sequence[Level]) -> list[tuple[Level, Level]]:
    """The first level is the control."""
    every_pair = [(later, earlier) for earlier, later in combinations(levels, 2)]
    return every_pair[: None if len(levels) <= MAX_LEVELS_IN_ALL_PAIRS else len(levels) - 1]


def named_pairs(groups: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Each pair in both orders, by the name of its contrast."""
    return {f"{a} vs {b}": (a, b) for a, b in permutations(groups, 2)}


def design_matrix(terms: Sequence[Term], values: Mapping[Variable, Floats]) -> Floats:
    """Every level has a column, since the fit leaves out those that others determine."""

    def crossed(left: Floats, right: Floats) -> Floats:
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    return np.column_stack(
        [reduce(crossed, (it.columns(values[it]) for it in term)) for term in terms]
    )


def usual_questions(term: Term, variables: Sequence[Variable]) -> Iterator[Asked]:
    first, *others = term
    differences = [dict(zip(term, it, strict=True)) for it in product(*map(_spanning_pairs, term))]
    if others:
        yield Asked(":".join(variable.name for variable in term), [*differences])
        # Only these can show a protein that one combination lacks altogether.
        is_few = len(first.levels) == 2 and len(others[0].levels) <= MAX_LEVELS_IN_ALL_PAIRS
        if len(term) == 2 and is_few and not any(variable.is_trend for variable in term):
            for at, level in enumerate(others[0].levels):
                name = f"{_pair_name(first, (1, 0), variables)} in {level}"
                yield Asked(name, [{first: (1, 0)}], {others[0]: at})
    elif first.is_trend:
        yield Asked(f"trend in {first.name}", [*differences])
    else:
        for pair in default_pairs(range(len(first.levels))):
            yield Asked(_pair_name(first, pair, variables), [{first: pair}])
        if len(first.levels) > 2:
            yield Asked(_any_name(first), [*differences])


def other_questions(terms: Sequence[Term], variables: Sequence[Variable]) -> Iterator[Asked]:
    """Those that are tested only when compare.contrasts names them."""
    for variable in variables:
        spanning: list[Difference] = [{variable: pair} for pair in _spanning_pairs(variable)]
        asked = [Asked(f"trend in {variable.name}", spanning)]
        if not variable.is_trend:
            asked = [Asked(_any_name(variable), spanning)]
            for pair in permutations(range(len(variable.levels)), 2):
                plain = " vs ".join(variable.levels[at] for at in pair)
                names = [_pair_name(variable, pair, variables), f"{variable.name} {plain}"]
                # Bare numbers would say too little in a report, but will do where they are typed.
                names += [plain] * _has_own_levels(variable, variables)
                asked += [Asked(name, [{variable: (pair[0], pair[1])}]) for name in names]
        yield from asked
        crossed = {other for term in terms if variable in term for other in term} - {variable}
        for other in (it for it in variables if it in crossed and it.is_stepped):
            for level, one in product(range(len(other.levels)), asked):
                yield Asked(f"{one.name} in {other.levels[level]}", one.differences, {other: level})


def weights_of(
    difference: Difference,
    held: Mapping[Variable, int],
    terms: Sequence[Term],
    values: Mapping[Variable, Floats],
) -> Floats:
    """Of the design's columns. The other factors that it interacts with count equally in each
    combination that has samples on all of its sides, and trends are taken at their mean."""
    own = {*difference, *held}
    crossed = {it for term in terms if set(term) & set(difference) for it in term} - own
    others = [it for it in values if it in crossed and not it.is_trend]
    corners = [
        dict(zip(difference, levels, strict=True)) | dict(held)
        for levels in product(*difference.values())
    ]

    def combinations_at(corner: Mapping[Variable, int]) -> set[tuple[float, ...]]:
        rows = np.ones(len(next(iter(values.values()))), bool)
        for variable in (it for it in corner if not it.is_trend):
            rows &= values[variable] == corner[variable]
        return {tuple(values[it][row] for it in others) for row in np.flatnonzero(rows)}

    shared = set.intersection(*map(combinations_at, corners)) or combinations_at({})
    grid = dict(zip(others, np.array(sorted(shared)).T, strict=True))
    # The factors that it does not interact with cancel, at any level.
    usual = {it: values[it].mean() if it.is_trend else 0 for it in values}
    signs = [np.prod(it) for it in product((1, -1), repeat=len(difference))]
    rows = (
        design_matrix(
            terms, {it: np.full(len(shared), at) for it, at in (usual | c).items()} | grid
        )
        for c in corners
    )
    return np.asarray(sum(sign * row.mean(axis=0) for sign, row in zip(signs, rows, strict=True)))


def meaning_of(asked: Asked, terms: Sequence[Term]) -> str:
    if len(asked.differences) > 1:
        first, *others = (variable.name for variable in asked.differences[0])
        if others:
            return f"This tests whether the effect of {first} depends on {' and '.join(others)}."
        return f"This tests whether any two values of {first} differ."
    (variable, (high, low)), *rest = asked.differences[0].items()
    ends = f"from {variable.levels[low]} to {variable.levels[high]}"
    change = (
        f"that of a line along {variable.name}, {ends}"
        if variable.is_trend
        else f"the change {ends}"
    )
    if rest:
        where = ", and ".join(
            f"where {it.name} is {it.levels[a]}, minus that where it is {it.levels[b]}"
            for it, (a, b) in rest
        )
        return f"The log2 fold change is {change} {where}."
    crossed = {it.name for term in terms if variable in term for it in term if it is not variable}
    crossed -= {it.name for it in asked.held or ()}
    averaged = f", averaged over {' and '.join(sorted(crossed))}" * bool(crossed)
    return f"The log2 fold change is {change}{averaged}." * (variable.is_trend or bool(crossed))


def spanning_pairs(levels: Sequence[Level]) -> list[tuple[Level, Level]]:
    """Each level with the next and with the one half way round. Up to five levels, that is every
    pair, and beyond, their number grows only as the levels do."""
    count = len(levels)
    pairs = ((at, (at + step) % count) for at in range(count) for step in (1, count // 2))
    return [(levels[a], levels[b]) for a, b in sorted({(max(it), min(it)) for it in pairs})]


def _spanning_pairs(variable: Variable) -> list[tuple[int, int]]:
    return spanning_pairs(range(len(variable.levels)))


def _any_name(variable: Variable) -> str:
    return ANY_DIFFERENCE + f" in {variable.name}" * (variable.name != "group")


def _has_own_levels(variable: Variable, variables: Sequence[Variable]) -> bool:
    others = (it for it in variables if it is not variable and not it.is_trend)
    return all(len({*variable.levels} & {*other.levels}) < 2 for other in others)


def _pair_name(variable: Variable, pair: Sequence[int], variables: Sequence[Variable]) -> str:
    has_letters = all(any(map(str.isalpha, level)) for level in variable.levels)
    is_clear = variable.name == "group" or (has_letters and _has_own_levels(variable, variables))
    return f"{variable.name} " * (not is_clear) + " vs ".join(variable.levels[at] for at in pair)
