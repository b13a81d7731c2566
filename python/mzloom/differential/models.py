"""The questions that are asked of the quantities, and the linear models that answer them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.stats.linear import Design, Floats

Sides = tuple[int, int]
"""The columns of `Plan.members` that a difference sets against each other. A trend or an
interaction has one column twice."""


@frozen
class Question:
    """Whether one difference is zero, or whether several all are."""

    name: str
    weights: Floats
    """A row for each difference, with a weight for each column of the design."""
    sides: list[Sides]
    groups: tuple[str, ...] = ()
    """The names of its sides, if it has two."""
    meaning: str = ""
    """A sentence, where the name leaves something open."""

    @property
    def is_joint(self) -> bool:
        return len(self.weights) > 1


@frozen
class Replicates:
    """A row for each biological replicate."""

    design: Floats
    plexes: Floats
    conditions: Floats
    """A 1 in the column of its group, or of its combination of factors."""
    subjects: NDArray[np.int64]

    def model(
        self,
        questions: Sequence[Question],
        is_paired: bool,
        by_plex: bool = True,
        used: NDArray[np.int64] | None = None,
    ) -> "Model":
        used = np.arange(len(self.design)) if used is None else used
        matrix = np.column_stack([self.design, *[self.plexes] * by_plex])[used]
        weights = np.concatenate([question.weights for question in questions])
        weights = np.pad(weights, [(0, 0), (0, matrix.shape[1] - weights.shape[1])])
        shared = 0.0 if by_plex else _bridge_errors(matrix, weights, self.plexes[used])
        design = Design(matrix, self.subjects[used] * is_paired, weights, shared)
        by_plex = by_plex and self.plexes.size > 0
        return Model(used, design, [*questions], self.conditions[used], is_paired, by_plex)

    def between_subjects(self, questions: Sequence[Question], by_plex: bool = True) -> "Model":
        """On each subject's mean, for what no subject is compared with itself in."""
        model = self.model(questions, False, by_plex)
        model = replace(model, subjects=indicators(self.subjects))
        means, weights = model.means(model.design.matrix), model.design.contrasts
        shared = 0.0 if by_plex else _bridge_errors(means, weights, model.means(self.plexes))
        return replace(model, design=Design(means, np.zeros(len(means), int), weights, shared))


@frozen
class Model:
    replicates: NDArray[np.int64]
    """Those of the plan that it uses."""
    design: Design
    questions: list[Question]
    conditions: Floats
    is_paired: bool
    by_plex: bool
    """Whether it has a term for each plex."""
    subjects: Floats | None = None
    """If an observation is a subject's mean: a 1 in the column of each replicate's subject."""

    def differences(self) -> list[range]:
        """For each question, its numbers among the design's contrasts."""
        ends = np.cumsum([0, *(len(question.weights) for question in self.questions)])
        return [*map(range, ends, ends[1:])]

    @property
    def sides(self) -> list[Sides]:
        return [sides for question in self.questions for sides in question.sides]

    def is_determined(self, degrees: int = 1) -> NDArray[np.bool_]:
        """For each question, whether a row without gaps answers it."""
        fits = self.design.fit(np.zeros((1, len(self.design.matrix))))
        is_known = ~np.isnan(fits.estimates[0]) & (fits.degrees[0] >= degrees)
        return np.array([is_known[numbers].all() for numbers in self.differences()])

    def means(self, table: Floats) -> Floats:
        """From a row for each of its replicates to one for each observation."""
        return table if self.subjects is None else (self.subjects / self.subjects.sum(0)).T @ table

    def observed(self, values: Floats) -> Floats:
        """From a column for each of the plan's replicates to one for each observation."""
        values = values[:, self.replicates]
        if self.subjects is None:
            return values
        # A subject's mean must not move with the conditions in which it lacks a value.
        usual = _mean_of_seen(values, self.conditions) @ self.conditions.T
        deviations = _mean_of_seen(values - usual, self.subjects)
        is_whole = (~np.isnan(values) @ self.conditions == 0) @ self.means(self.conditions).T == 0
        is_whole &= ~np.isnan(values) @ self.subjects > 0
        return np.where(is_whole, self.means(usual.T).T + deviations, np.nan)


@frozen
class Plan:
    runs: pl.DataFrame
    """The compared runs, with `unit`, which numbers the biological replicates."""
    members: Floats
    """A row for each biological replicate, with a 1 in the column of each side that it is on."""
    models: list[Model]
    covariates: list[str]
    formula: str = ""
    factors: Sequence[str] = ()
    """The formula's columns whose combinations are the conditions."""


def indicators(labels: NDArray[np.generic]) -> Floats:
    """A column for each distinct label, or distinct row of labels."""
    distinct, places = np.unique(labels, axis=0, return_inverse=True)
    return np.eye(len(distinct))[places.ravel()]


def _mean_of_seen(values: Floats, members: Floats) -> Floats:
    """Zero where there are none."""
    return np.asarray(np.nan_to_num(values) @ members / np.maximum(~np.isnan(values) @ members, 1))


def _bridge_errors(design: Floats, contrasts: Floats, plexes: Floats) -> Floats:
    """A plex's samples all have the error of its bridge, which is measured no better than one of
    them. For a sample that is alone in its plex, the residuals show that error."""
    weights = contrasts @ np.linalg.pinv(design) @ plexes
    return np.asarray(weights**2 @ ((plexes > 0).sum(axis=0) > 1))
