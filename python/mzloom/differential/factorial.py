"""The linear models of a formula: factorial designs, time courses and dose series."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import compress, islice, permutations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.differential.covariates import covariate_columns
from mzloom.differential.formula import Formula, read_formula
from mzloom.differential.models import Model, Plan, Question, Replicates, indicators
from mzloom.differential.questions import (
    ANY_DIFFERENCE,
    Asked,
    Difference,
    Variable,
    design_matrix,
    meaning_of,
    named_pairs,
    other_questions,
    spanning_pairs,
    usual_questions,
    weights_of,
)
from mzloom.differential.replicates import (
    NUMBERED_REPLICATES,
    check_pairs,
    is_paired,
    plex_columns,
    replicate_numbers,
    with_units,
)
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.design_columns import covariate_name
from mzloom.io.groups import counts_in_each_group
from mzloom.settings.sections import Compare
from mzloom.stats.linear import Floats

LISTED_QUESTIONS = 12
"""In a message."""


def factorial_plan(
    runs: pl.DataFrame,
    covariates: pl.DataFrame,
    text: str,
    settings: Compare,
    warn: Callable[[str], None],
    has_bridges: bool = False,
) -> Plan:
    """Runs of one subject are one biological replicate if they agree in every variable."""
    runs = runs.sort("run")
    formula = read_formula(text, runs, covariates)
    codes = np.column_stack([variable.values for variable in formula.variables])
    runs = runs.with_columns(cell=np.unique(codes, axis=0, return_inverse=True)[1].ravel())
    runs = with_units(_with_subjects(runs, covariates, settings, warn), "cell")
    firsts = np.unique(runs["unit"], return_index=True)[1]
    units, values = runs[firsts], {it: it.values[firsts] for it in formula.variables}
    check_pairs(units["subject"], settings, warn)
    _check_subjects(units, values, settings)

    in_formula = [variable.name for variable in formula.variables]
    names, columns = covariate_columns(runs, covariates, settings, in_formula)
    design = design_matrix(formula.terms, values)
    steps = [np.zeros(len(units)), *(values[it] for it in values if it.is_stepped)]
    replicates = Replicates(
        np.column_stack([design, columns]),
        plex_columns(runs),
        indicators(np.column_stack(steps)),
        units["subject"].rank("dense").cast(pl.Int64).to_numpy(),
    )
    asking = _Asking(formula, values, units["group"], design)
    questions = asking.questions(settings)

    def models(questions: list[Question]) -> Iterator[Model]:
        """From the one that allows for most."""
        for by_plex in (True, False)[: 1 + has_bridges]:
            yield replicates.model(questions, paired, by_plex)
            if paired:
                yield replicates.between_subjects(questions, by_plex)

    paired, found = is_paired(units["subject"], settings), dict[int, list[Question]]()
    determined = np.array([model.is_determined() for model in models(questions)])
    members, apart = np.column_stack(asking.members), []
    for question, by_model in zip(questions, determined.T, strict=True):
        if by_model.any():
            found.setdefault(int(by_model.argmax()), []).append(question)
            continue
        # At one time, each subject has one sample.
        used = np.flatnonzero(members[:, np.ravel(question.sides)].any(axis=1))
        own = replicates.model([question], False, True, used)
        if paired and units["subject"].gather(used).is_unique().all() and own.is_determined()[0]:
            apart.append(own)
            continue
        rivals = [
            *names,
            *["the plexes"] * bool(replicates.plexes.size),
            *["the subjects"] * paired,
        ]
        warn(
            f"{question.name} is not tested, since the samples cannot tell it from "
            f"{' or '.join(['the other terms', *rivals])}, or are too few for that. Check that "
            "each combination has biological replicates, or leave a term out."
        )
    chosen = [next(islice(models(own), number, None)) for number, own in found.items()]
    factors = _factors(formula, settings)
    return Plan(runs, members, chosen + apart, names, text, factors)


def _factors(formula: Formula, settings: Compare) -> list[str]:
    """The columns whose combinations are the study's conditions."""
    corrected = set(map(covariate_name, settings.covariates))
    return [it.name for it in formula.variables if it.is_stepped and it.name not in corrected]


def _with_subjects(
    runs: pl.DataFrame, covariates: pl.DataFrame, settings: Compare, warn: Callable[[str], None]
) -> pl.DataFrame:
    """The numbers 1, 2, 3 in each combination of factors make pairs only if the user says so."""
    if not {"replicate", "bioreplicate"} & set(covariates["name"]):
        return runs
    rows = runs.select(
        "subject",
        "group",
        cell=pl.format("{}_{}", "group", "cell"),
        number=replicate_numbers(runs, covariates),
    )
    own = pl.col("subject").str.strip_prefix(pl.col("group") + "_")
    is_numbered = rows.select((own == pl.col("number")).all()).item()
    if not (is_numbered and counts_in_each_group(rows.select("cell", "number").rows())):
        return runs
    if settings.paired == "auto" and "bioreplicate" in covariates["name"]:
        warn(
            f"{NUMBERED_REPLICATES} If some were sampled repeatedly, give each a name of its own, "
            "in a column named subject."
        )
    subjects = rows["number"] if settings.paired == "true" else rows["cell"] + "_" + rows["number"]
    return runs.with_columns(subject=subjects)


def _check_subjects(
    units: pl.DataFrame, values: Mapping[Variable, Floats], settings: Compare
) -> None:
    """Mice 1 to 4 of each genotype, each at every time, look like four donors in all conditions."""
    within = [
        variable.name
        for variable, own in values.items()
        if units.with_columns(own=own).n_unique(["subject", "own"]) > units["subject"].n_unique()
    ]
    is_counted = counts_in_each_group(
        units.select(pl.col("cell").cast(pl.String), "subject").rows()
    )
    if settings.paired == "auto" and len(within) > 1 and is_counted:
        raise InputError(
            f"The design has the same subject numbers for each {' and each '.join(within)}. If "
            "they are different animals or people, give each a name of its own. If one number is "
            "one subject throughout, set compare.paired = true."
        )


class _Asking:
    """Turns names into questions, and gathers the `members` of their sides."""

    def __init__(
        self, formula: Formula, values: Mapping[Variable, Floats], groups: pl.Series, design: Floats
    ) -> None:
        self._formula, self._values, self._groups, self._design = formula, values, groups, design
        self.members: list[Floats] = []

    def questions(self, settings: Compare) -> list[Question]:
        terms, variables = self._formula.terms, self._formula.variables
        corrected = set(map(covariate_name, settings.covariates))
        tested = [term for term in terms if not {it.name for it in term} <= corrected] or terms
        usual = {one.name: one for term in tested for one in usual_questions(term, variables)}
        if not settings.contrasts:
            return [*map(self._question, usual.values())]
        known = {one.name: one for one in other_questions(terms, variables)} | usual
        for term in terms:
            known |= {
                one.name: one
                for order in permutations(term)
                for one in usual_questions(order, variables)
            }
        of_groups, found = self._of_groups(), []
        for name in settings.contrasts:
            if one := known.get(name) or known.get(covariate_name(name)):
                found.append(self._question(replace(one, name=name)))
            elif name in of_groups:
                found.append(self._between(name, of_groups[name]))
            else:
                raise InputError(
                    f'compare.contrasts: "{name}" is no question that the formula asks.'
                    f"{suggestion(name, [*known, *of_groups])} It asks for "
                    f"{listing(usual, LISTED_QUESTIONS)}."
                )
        return found

    def _question(self, asked: Asked) -> Question:
        terms, held = self._formula.terms, asked.held or {}
        weights = np.array([weights_of(it, held, terms, self._values) for it in asked.differences])
        # With one control for all times, some combinations are empty, and others can be compared.
        is_known = np.isclose(
            weights @ np.linalg.pinv(self._design) @ self._design, weights, atol=1e-6
        ).all(axis=1)
        if is_known.any():
            asked = replace(asked, differences=[*compress(asked.differences, is_known)])
            weights = weights[is_known]
        sides = [self._sides(difference, held) for difference in asked.differences]
        (variable, pair), *_ = asked.differences[0].items()
        is_pair = len(sides) == 1 and sides[0][0] != sides[0][1]
        groups = tuple(variable.levels[at] for at in pair) * is_pair
        return Question(asked.name, weights, sides, groups, meaning_of(asked, terms))

    def _sides(self, difference: Difference, held: Mapping[Variable, int]) -> tuple[int, int]:
        among = np.ones(len(self._design), bool)
        for variable in (it for it in held if not it.is_trend):
            among &= self._values[variable] == held[variable]
        (variable, (first, second)), *others = difference.items()
        if others or variable.is_trend:
            return self._side(among), self._side(among)
        values = self._values[variable]
        return self._side(among & (values == first)), self._side(among & (values == second))

    def _side(self, is_member: NDArray[np.bool_]) -> int:
        for number, known in enumerate(self.members):
            if (known == is_member).all():
                return number
        self.members.append(is_member.astype(float))
        return len(self.members) - 1

    def _of_groups(self) -> dict[str, list[tuple[str, str]]]:
        """If each group is one combination of the factors, they can be compared too."""
        groups = self._groups.unique(maintain_order=True).to_list()
        both = np.column_stack([self._groups.rank("dense"), self._design])
        if not len(np.unique(both, axis=0)) == len(np.unique(self._design, axis=0)) == len(groups):
            return {}
        pairs = {name: [pair] for name, pair in named_pairs(groups).items()}
        return pairs | {ANY_DIFFERENCE: spanning_pairs(groups)}

    def _between(self, name: str, pairs: list[tuple[str, str]]) -> Question:
        members = {it: (self._groups == it).to_numpy() for pair in pairs for it in pair}
        rows = {group: self._design[own.argmax()] for group, own in members.items()}
        weights = np.array([rows[first] - rows[second] for first, second in pairs])
        sides = [(self._side(members[a]), self._side(members[b])) for a, b in pairs]
        return Question(name, weights, sides, pairs[0] * (len(pairs) == 1))
