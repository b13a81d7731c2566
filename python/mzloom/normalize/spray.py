"""A run's response along its gradient, where that is clearly not constant, as with a weak spray.

1. Each peptide's log ratio to the median of a few other runs is set against its retention time.
2. What its protein's other peptides share is taken off: that is biology, whenever they elute.
3. A scan over windows of all lengths tells whether any stretch stands out. Mostly none does.
4. Otherwise straight pieces are fitted, which follow steps as well as drifts. Their number and ends
   are those of the least penalised squares (optimal partitioning).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from mzloom._frozen import frozen
from mzloom.normalize.pairs import Floats, Integers, Mask, Pair, Profile, shared
from mzloom.stats.robust import robust_sd_of

REFERENCE_RUNS = 7
"""That a run is compared with. Their median holds if three of them have the same fault."""
MIN_PEPTIDES = 40
"""In a run. With fewer, their scatter is not known well enough to judge a stretch."""
MIN_STRETCH_PEPTIDES, MIN_STRETCH_WIDTHS = 10, 2.0
"""A stretch must hold so many peptides and last so many peak widths. Less may be a few peaks that
are cut off, or that one strong neighbour suppresses."""
MIN_FOLD = 1.3
"""By which a stretch must differ. Less is common in sound runs, and moves a protein little."""
MIN_Z = 5.0
"""Standard errors by which it must differ. It is high, since many windows are tried."""
CLIP_SDS, CLIP_WINDOW = 2.0, 9
"""A ratio is pulled to within so many standard deviations of the median of so many neighbours. A
running median keeps steps sharp."""
MIN_SD = 0.02
"""Of the log ratios. Even repeated injections scatter more, so finer detail is not pursued."""
MIN_PIECE = 5
"""Peptides. So short a piece can follow the peaks that straddle a step."""
MAX_BREAKS = 150
"""Places at which a piece may end in the first, coarse search. The time is their square."""
BACKFIT_ROUNDS = 3
"""Of fitting the curve and the proteins' changes in turns. Each leaves a fraction of the error."""
SOUND_QUANTILE = 0.8
"""Of the response. A spray fails downwards, so its normal level is a high one."""
UNLIKELY_DISCOUNT = 0.7
"""One run's dip is a rise in those compared with it, of half the size if the other runs are two.
Between equal sizes, this lets the run that is more likely at fault be mended first."""
EVEN_SHARE = 0.35
"""Of the run. A window that is longer, as in a drift, is as likely to be the sound part."""
RAW_AGREEMENT = 0.25
"""Of the gap between two levels. If one lies this near the other runs' raw level, it is the sound
one, even where it is the shorter."""


@frozen
class Stretch:
    start: float
    end: float
    fold: float
    """Its typical response over the run's normal one."""


@frozen
class Response:
    """The log response over the run's normal one: linear between the times, and level outside."""

    times: tuple[float, ...]
    logs: tuple[float, ...]
    stretches: tuple[Stretch, ...]

    def at(self, rt: ArrayLike) -> Floats:
        """An ion without a time is taken to be at the normal level."""
        return np.nan_to_num(np.interp(np.asarray(rt, np.float64), self.times, self.logs))


@frozen
class _Ratios:
    """One for each peptide, by time."""

    rt: Floats
    logs: Floats
    proteins: Integers


def find_responses(
    profiles: Sequence[Profile],
    pairs: Sequence[Pair],
    loads: Floats,
    sets_scale: Mask,
    peptides: Integers,
    proteins: Integers,
    peak_width: float,
) -> dict[int, Response]:
    """Of the runs whose response clearly varies. `peptides` and `proteins` are by ion number."""
    references = _references(pairs, sets_scale)
    scaled = [replace(run, logs=run.logs - load) for run, load in zip(profiles, loads, strict=True)]

    def ratios(run: int) -> _Ratios:
        return _ratios(
            scaled[run], [scaled[other] for other in references[run]], peptides, proteins
        )

    def strength(run: int, found: _Ratios) -> float:
        return _strength(found, loads[run] - float(np.median(loads[references[run]])))

    strengths = {run: strength(run, ratios(run)) for run in references}
    suspects = [run for run in references if strengths[run]]
    responses = {}
    # A run may stand out only against a faulty one, so each is judged after the worse are mended.
    for run in sorted(suspects, key=lambda run: (not sets_scale[run], -strengths[run], run)):
        if not strength(run, found := ratios(run)):
            continue
        curve = _curve(found)
        normal = float(np.quantile(curve, SOUND_QUANTILE))
        if stretches := _stretches(found.rt, curve - normal, peak_width):
            responses[run] = _response(found.rt, curve - normal, stretches)
            logs = scaled[run].logs - normal - responses[run].at(scaled[run].rt)
            scaled[run] = replace(scaled[run], logs=logs)
    return responses


def _references(pairs: Sequence[Pair], sets_scale: Mask) -> Mapping[int, list[int]]:
    """Each run's best partners. A run that sets the scale is compared only with its like."""
    found: dict[int, list[int]] = {}
    for pair in sorted(pairs, key=lambda pair: -pair.weight):
        for run, other in (pair.first, pair.second), (pair.second, pair.first):
            if sets_scale[other] or not sets_scale[run]:
                found.setdefault(run, []).append(other)
    return {run: others[:REFERENCE_RUNS] for run, others in found.items()}


def _ratios(
    run: Profile, others: Sequence[Profile], peptides: Integers, proteins: Integers
) -> _Ratios:
    levels = np.full((len(run.ions), len(others)), np.nan)
    for column, other in enumerate(others):
        in_run, in_other = shared(run, other)
        levels[in_run, column] = other.logs[in_other]
    levels.sort(axis=1)
    counts = (~np.isnan(levels)).sum(axis=1)
    # A peptide's charges are no independent evidence, so its strongest ion stands for it.
    rows = np.flatnonzero((counts > 0) & ~np.isnan(run.rt))
    usual = (levels[rows, (counts[rows] - 1) // 2] + levels[rows, counts[rows] // 2]) / 2
    strongest = np.argsort(-(usual + run.logs[rows]), kind="stable")
    kept = strongest[np.unique(peptides[run.ions[rows[strongest]]], return_index=True)[1]]
    kept = kept[np.argsort(run.rt[rows[kept]], kind="stable")]
    rows = rows[kept]
    members = np.unique(proteins[run.ions[rows]], return_inverse=True)[1]
    return _Ratios(run.rt[rows].astype(np.float64), run.logs[rows] - usual[kept], members)


def _noise(logs: Floats) -> float:
    """From neighbours' differences, which a step or a drift hardly touches."""
    return max(robust_sd_of(np.diff(logs)) / 2**0.5, MIN_SD)


def _without_proteins(ratios: _Ratios, curve: Floats) -> Floats:
    """The ratios less the change that each protein's other peptides predict."""
    left, members = ratios.logs - curve, ratios.proteins
    others = np.bincount(members)[members] - 1
    sums = np.bincount(members, left)[members] - left
    # The correlation of two peptides of a protein says how far the others can be trusted.
    has_others = others > 0
    products = (left * sums)[has_others] / others[has_others]
    correlation = np.clip(products.sum() / max((left[has_others] ** 2).sum(), MIN_SD**2), 0, 0.99)
    adjusted: Floats = ratios.logs - sums * correlation / (1 + (others - 1) * correlation)
    return adjusted


def _strength(ratios: _Ratios, load: float) -> float:
    """How much of the run is off, by the window that differs most; 0 if none clearly does.

    `load` is what was taken off the run's raw log ratios.
    """
    count = len(ratios.logs)
    if count < MIN_PEPTIDES:
        return 0.0
    logs = _without_proteins(ratios, np.full(count, np.median(ratios.logs)))
    # Ranks have a known scatter, whatever the outliers and however many proteins change.
    ranks = (np.argsort(np.argsort(logs, kind="stable")) - (count - 1) / 2) / count * 12**0.5
    rank_sums, sums = np.r_[0, ranks.cumsum()], np.r_[0, logs.cumsum()]
    best, share, levels, size = 0.0, 0.0, (0.0, 0.0), MIN_STRETCH_PEPTIDES
    while size <= count // 2:
        z = np.abs(rank_sums[size:] - rank_sums[:-size]) / np.sqrt(size * (1 - size / count))
        inside = (sums[size:] - sums[:-size]) / size
        outside = (sums[-1] - inside * size) / (count - size)
        gaps = np.abs(inside - outside)
        # A drift's halves differ by half of its range.
        gaps = np.where((z >= MIN_Z) & (gaps >= np.log(MIN_FOLD) / 2), gaps, 0)
        at = gaps.argmax()
        if (found := float(gaps[at] * np.sqrt(size * (1 - size / count)))) > best:
            best, share, levels = found, size / count, (inside[at] + load, outside[at] + load)
        size += size // 3
    low, high = sorted(levels)
    is_weak = levels[0] < levels[1]
    if share > EVEN_SHARE or min(abs(low), abs(high)) < RAW_AGREEMENT * (high - low):
        is_weak = abs(high) < abs(low)
    return best if is_weak else UNLIKELY_DISCOUNT * best


def _curve(ratios: _Ratios) -> Floats:
    """The fitted log response at each peptide."""
    curve = np.full(len(ratios.logs), np.median(ratios.logs))
    for _ in range(BACKFIT_ROUNDS):
        logs = _without_proteins(ratios, curve)
        noise = _noise(logs)
        padded = np.pad(logs, CLIP_WINDOW // 2, mode="reflect")
        local = np.median(sliding_window_view(padded, CLIP_WINDOW), axis=1)
        logs = np.clip(logs, local - CLIP_SDS * noise, local + CLIP_SDS * noise)
        curve = _pieces(ratios.rt, logs / noise) * noise
    return curve


def _pieces(rt: Floats, values: Floats) -> Floats:
    """Level or sloping pieces through values whose noise is 1."""
    count = len(values)
    step = -(-count // MAX_BREAKS)
    times = (rt - rt.mean()) / max(np.ptp(rt), 1)
    terms = np.stack([np.ones(count), times, values, times**2, times * values])
    sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    # Twice the Bayesian information criterion's, since the ratios have heavier tails than normal.
    penalty = 2 * np.log(count)
    ends = _partition(sums, np.r_[0:count:step, count], penalty)
    nearby = (ends[:, None] + np.arange(-step, step + 1)).clip(0, count)
    curve = np.empty(count)
    for start, end in pairwise(_partition(sums, np.unique(nearby), penalty)):
        _, slope = _piece(sums[:, [end]] - sums[:, [start]], penalty)
        within = times[start:end]
        curve[start:end] = values[start:end].mean() + slope * (within - within.mean())
    return curve


def _piece(sums: Floats, penalty: float) -> tuple[Floats, Floats]:
    """The cost, up to a constant, and the slope of pieces with these sums of their terms."""
    count, time, value, time_squared, product = sums
    spread = np.maximum(time_squared - time**2 / count, 1e-12)
    covariance = product - time * value / count
    gain = np.maximum(covariance**2 / spread - penalty / 2, 0)
    cost = np.where(count < MIN_PIECE, np.inf, 1.5 * penalty - value**2 / count - gain)
    return cost, np.where(gain > 0, covariance / spread, 0)


def _partition(sums: Floats, places: Integers, penalty: float) -> Integers:
    """The cheapest ends of pieces among `places`, with the first and the last."""
    sums = sums[:, places]
    costs, previous = np.zeros(len(places)), np.zeros(len(places), np.int64)
    for end in range(1, len(places)):
        totals = costs[:end] + _piece(sums[:, [end]] - sums[:, :end], penalty)[0]
        previous[end] = totals.argmin()
        costs[end] = totals[previous[end]]
    chosen = [len(places) - 1]
    while chosen[-1]:
        chosen.append(int(previous[chosen[-1]]))
    return places[chosen[::-1]]


def _stretches(rt: Floats, curve: Floats, peak_width: float) -> tuple[Stretch, ...]:
    sides = np.sign(curve) * (np.abs(curve) >= np.log(MIN_FOLD))
    ends = np.r_[0, np.flatnonzero(np.diff(sides)) + 1, len(curve)]
    return tuple(
        Stretch(float(rt[start]), float(rt[end - 1]), float(np.exp(np.median(curve[start:end]))))
        for start, end in pairwise(ends)
        if sides[start]
        and end - start >= MIN_STRETCH_PEPTIDES
        and rt[end - 1] - rt[start] >= MIN_STRETCH_WIDTHS * peak_width
    )


def _response(rt: Floats, curve: Floats, stretches: tuple[Stretch, ...]) -> Response:
    """Only the corners are kept."""
    times, first = np.unique(rt, return_index=True)
    logs = curve[first]
    slopes = np.diff(logs) / np.diff(times)
    corners = np.r_[True, ~np.isclose(slopes[1:], slopes[:-1], atol=1e-9), True]
    return Response(tuple(times[corners].tolist()), tuple(logs[corners].tolist()), stretches)
