"""The two ways to compare groups: a protein by its ions, and any row by its one quantity."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from mzloom.differential.changes import protein_changes
from mzloom.differential.ion_fits import IonFits, Presence, ProteinFits, fit_ions
from mzloom.differential.models import Model, Plan, Sides
from mzloom.differential.results import CONFIDENCE, Compared, Tests, benjamini_hochberg
from mzloom.normalize.pairs import Mask
from mzloom.proteins.missing import MAX_CELLS, MIN_MISS_CHANCE, IonMatrix
from mzloom.proteins.samples import lost_fractions, measured_runs
from mzloom.stats.linear import Design, Fits, Floats
from mzloom.stats.logistic import fit_logistic, logistic
from mzloom.stats.moderated import Moderated, moderate

PRIOR_MISS_WEIGHT = np.array([-0.7])
"""Of a missing value's log odds, on its row's log2 level. Real data give about this."""
MIN_PRESENT = 2
"""Replicates with a value. With one, nothing shows that the group has the row reliably."""
Part = TypeVar("Part", Fits, IonFits, Presence, ProteinFits)


def by_ions(batches: Iterable[IonMatrix], plan: Plan, min_change: float) -> Iterator[Compared]:
    """One for each question of each of the plan's models."""
    keys, of_ions, of_proteins = [], [], []
    fitted: list[list[tuple[IonFits, ProteinFits]]] = [[] for _ in plan.models]
    for ions in batches:
        keys.append(ions.proteins)
        of_ions.append(Presence.of(ions.is_seen, ions.is_measured, plan.members))
        is_seen, is_measured = ions.sums(ions.is_seen) > 0, ions.sums(ions.is_measured) > 0
        of_proteins.append(Presence.of(is_seen, is_measured, plan.members))
        for model, parts in zip(plan.models, fitted, strict=True):
            logs = model.observed(ions.logs)
            own = IonMatrix(ions.proteins, ions.owners, logs, ~np.isnan(logs))
            parts.append(fit_ions(own, model, plan.members))
    if not keys:
        return
    key, presence, whole = pl.concat(keys), _joined(of_ions), _joined(of_proteins)
    for model, parts in zip(plan.models, fitted, strict=True):
        fits, proteins = _joined([part[0] for part in parts]), _joined([part[1] for part in parts])
        compared = []
        for contrast, sides in enumerate(model.sides):
            found = protein_changes(fits, presence, proteins, contrast, sides, min_change)
            rows = _rows(key, found.tests, whole, sides, found.tests.p_value)
            biases = {"ion_bias": found.ion_bias, "shared_bias": found.shared_bias}
            compared.append(Compared(_tested_by_ions(rows), biases))
        for numbers in model.differences():
            yield _combined([compared[number] for number in numbers], key, whole, model, numbers)


def _combined(
    parts: list[Compared], key: pl.Series, presence: Presence, model: Model, numbers: range
) -> Compared:
    """Whether any of several differences is real, by Simes's test. Unlike an F-test, that can use
    what each difference has learned of its ions' biases and losses."""
    if len(parts) == 1:
        return parts[0]
    tests = pl.concat(part.rows for part in parts).sort("p_value", nulls_last=True)
    joint = tests.group_by(key.name).agg(benjamini_hochberg("p_value").min())
    sides = sorted({side for number in numbers for side in model.sides[number]})
    counts = pl.DataFrame({key.name: key, "n_first": presence.seen[:, sides].sum(axis=1)})
    details = {name: max(part.details[name] for part in parts) for name in parts[0].details}
    return Compared(counts.join(joint, on=key.name, maintain_order="left"), details)


def _tested_by_ions(rows: pl.DataFrame) -> pl.DataFrame:
    """A protein that one group lacks has a p-value, and one end of its interval."""
    has_change = pl.col("log2_fold_change").is_not_null()
    # The interval does not allow for a protein that comes and goes as a whole.
    is_absent = pl.col("absence") <= pl.col("p_value")
    return rows.with_columns(
        pl.when(has_change | (is_absent & (pl.col("n_second") == 0))).then("ci_low"),
        pl.when(has_change | (is_absent & (pl.col("n_first") == 0))).then("ci_high"),
        pl.when(has_change).then("t"),
        pl.when(has_change).then("p_value").otherwise("absence"),
    )


def by_rows(
    batches: Iterable[tuple[pl.Series, Floats]], plan: Plan, min_change: float, has_trend: bool
) -> Iterator[Compared]:
    """Like `by_ions`, with limma's moderated t and F. With a `min_change`, that is its `treat`."""
    from scipy.special import stdtr, stdtrit

    keys, seen, sums, levels = [], [], [], []
    fitted: list[list[Fits]] = [[] for _ in plan.models]
    # The fits without each joint question's differences. F knows no smallest change, and no bridge.
    reduced: dict[str, tuple[Model, Design, list[Fits]]] = {
        question.name: (model, model.design.without(numbers), [])
        for model in plan.models
        for question, numbers in zip(model.questions, model.differences(), strict=True)
        if question.is_joint and not min_change and not np.any(model.design.shared)
    }
    for part, values in batches:
        keys.append(part)
        seen.append(~np.isnan(values) @ plan.members)
        levels.append(np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1))
        sums.append(np.nan_to_num(values) @ plan.members)
        for model, parts in zip(plan.models, fitted, strict=True):
            parts.append(model.design.fit(model.observed(values)))
        for model, design, parts in reduced.values():
            parts.append(design.fit(model.observed(values)))
    key, counts, totals = pl.concat(keys), np.concatenate(seen), np.concatenate(sums)
    presence = Presence(counts, np.maximum(counts, _whole_replicates(plan) @ plan.members))
    level = np.concatenate(levels)
    misses = _miss_chances(presence, totals / np.maximum(counts, 1))
    for model, parts in zip(plan.models, fitted, strict=True):
        fits = _joined(parts)
        moderated = moderate(fits.variances, fits.degrees, level if has_trend else None, has_trend)
        distinct, places = np.unique(moderated.degrees, return_inverse=True)  # The next is slow.
        reach = stdtrit(distinct, (1 + CONFIDENCE) / 2)[places]
        compared = []
        for contrast, sides in enumerate(model.sides):
            change = fits.estimates[:, contrast]
            error = fits.unit_errors[:, contrast] * np.sqrt(moderated.variances)
            error[error == 0] = np.nan
            near, far = ((np.abs(change) + side * min_change) / error for side in (-1, 1))
            p_values = stdtr(moderated.degrees, -near) + stdtr(moderated.degrees, -far)
            t = np.copysign(np.maximum(near, 0), change)
            tests = Tests(change, change - reach * error, change + reach * error, t, p_values)
            # The group without values would have missed each, at the level of the other.
            chances = misses[:, sides] ** presence.measured[:, sides[::-1]]
            absence = np.where(counts[:, sides[1]] == 0, chances[:, 0], chances[:, 1])
            compared.append(Compared(_rows(key, tests, presence, sides, absence), {}))
        for question, numbers in zip(model.questions, model.differences(), strict=True):
            found = _combined(
                [compared[number] for number in numbers], key, presence, model, numbers
            )
            if question.name in reduced:
                tested = _f_test(key, fits, _joined(reduced[question.name][2]), moderated)
                found = Compared(found.rows.drop("p_value").join(tested, on=key.name), {})
            yield found


def _f_test(key: pl.Series, full: Fits, reduced: Fits, moderated: Moderated) -> pl.DataFrame:
    """Of the differences that each row's values determine."""
    from scipy.special import fdtrc

    count = np.where(reduced.degrees > full.degrees, reduced.degrees - full.degrees, np.nan)
    explained = np.maximum(reduced.variances * reduced.degrees - full.variances * full.degrees, 0)
    f = explained / count / np.where(moderated.variances > 0, moderated.variances, np.nan)
    tests = {key.name: key, "f": f, "p_value": fdtrc(count, moderated.degrees, f)}
    return pl.DataFrame(tests).fill_nan(None)


def _whole_replicates(plan: Plan) -> Mask:
    """A replicate that has lost a fraction may lack any row for that reason."""
    lacking = lost_fractions(measured_runs(plan.runs))["sample"].implode()
    units = plan.runs.filter(~pl.col("sample").is_in(lacking))["unit"]
    return np.isin(np.arange(len(plan.members)), units)


def _miss_chances(presence: Presence, levels: Floats) -> Floats:
    """By row and group: that a replicate lacks a value of that level, which others have."""
    is_known = (presence.seen > 0) & (presence.measured > 1)
    # One of the values only shows that the row is there.
    hits, misses = (presence.seen - 1)[is_known], (presence.measured - presence.seen)[is_known]
    step = int((hits + misses).sum()) // MAX_CELLS + 1
    repeats = np.r_[hits[::step], misses[::step]].astype(int)
    values = np.tile(levels[is_known][::step], 2).repeat(repeats)[:, None]
    is_miss = (np.arange(len(repeats)) >= len(repeats) // 2).repeat(repeats)
    slope, intercept = fit_logistic(values, is_miss, PRIOR_MISS_WEIGHT)
    return np.maximum(logistic(slope * levels + intercept), MIN_MISS_CHANCE)


def _rows(
    key: pl.Series, tests: Tests, presence: Presence, sides: Sides, absence: Floats
) -> pl.DataFrame:
    """`absence` is the p-value that a row's values give, if one group has none."""
    seen, measured = presence.seen[:, sides], presence.measured[:, sides]
    found, in_first = seen.sum(axis=1), seen[:, 0] > 0
    own, other = np.where(in_first, measured.T, measured.T[::-1])
    # A row that comes and goes in its own group may as well be missing from the other.
    by_chance = np.ones(len(key))
    for done in range(int(other.max(initial=0))):
        by_chance *= np.where(done < other, (own - found + done) / np.maximum(own + done, 1), 1)
    is_absent = (seen.min(axis=1) == 0) & (found >= MIN_PRESENT) & (other > 0)
    absence = np.where(is_absent, np.maximum(absence, by_chance), np.nan)
    columns = {"n_first": seen[:, 0], "n_second": seen[:, 1], "absence": absence}
    rows = pl.DataFrame({key.name: key, **vars(tests), **columns}).fill_nan(None)
    return rows.with_columns(pl.when(sides[0] != sides[1]).then("n_second")).filter(found > 0)


def _joined(parts: Sequence[Part]) -> Part:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, columns))
