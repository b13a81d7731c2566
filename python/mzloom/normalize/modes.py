"""Loads by the unchanged proteins, where the median of all would follow a one-sided change.

Runs that are alike are scaled to each other by the median. Sets of runs that differ are scaled by
the peak of their proteins' ratios that is the likeliest to be the unchanged one. Those sets are the
design's groups, and the halves of a group if its proteins show that they differ in this way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.io.groups import DEFAULT_GROUP, controls_first, is_control, is_pull_down
from mzloom.normalize.pairs import (
    Floats,
    Integers,
    Mask,
    Profile,
    common_limit,
    compare,
    connected_sets,
    log_loads,
    partners,
    shared,
)
from mzloom.normalize.unchanged import Clues, Peak, find_peaks, log_odds, top_of

MIN_PROTEINS = 20
"""With fewer ratios, their peaks are chance."""
MIN_EVIDENCE_Z = 2.5
"""Standard errors by which a peak must lie off the median for the median to be given up."""
DECISIVE_ODDS = 4.0
"""By which the likeliest peak must beat every other, for the user not to be asked."""
MIN_RIVAL_FOLD = 1.2
"""Between two peaks that are nearer than this, the choice matters too little to ask."""
PULL_DOWN_RISE, TREATMENT_RISE = 1.5, 0.1
"""As `Clues.rise`. A bait is there to enrich. Other treatments only tend to."""
UNKNOWN_LOAD_SD = 0.2
"""Between injections that are meant to be equal, where no replicates show it."""
EXAMPLES = 3
"""Proteins that are named for each peak: those with the most ions."""


@frozen
class Rivals:
    """Two sets of runs, and two peaks of their ratios that could each be the unchanged one."""

    runs: tuple[Integers, Integers]
    peaks: tuple[Peak, Peak]
    """First the one that is likelier without any clue."""
    examples: tuple[list[int], list[int]]


@dataclass
class Modes:
    """`loads` start as the median's, and are changed in place. `proteins` is by ion number."""

    profiles: Sequence[Profile]
    loads: Floats
    proteins: Integers
    are_loads_raw: bool
    uses_clues: bool
    is_evident: bool = False
    """Whether the median was off anywhere."""
    between_groups: list[Rivals] = field(default_factory=list)
    """The first set of each keeps its measured level against the second."""
    within_groups: list[Rivals] = field(default_factory=list)
    """These are scaled by their first peak."""

    def rescale(self, groups: dict[str, Integers]) -> None:
        for name, runs in groups.items():
            if len(groups) > 1:
                self._by_median(runs)
            # Replicates are alike in most proteins, whatever their loads.
            self._by_halves(runs, may_differ=name == DEFAULT_GROUP)
        left = np.concatenate(
            [self.loads[runs] - self.loads[runs].mean() for runs in groups.values()]
        )
        degrees = len(left) - len(groups)
        load_sd = np.sqrt((left**2).sum() / degrees) if degrees else UNKNOWN_LOAD_SD
        control, *others = controls_first(sorted(groups, key=lambda name: -len(groups[name])))
        for name in others:
            first, second = groups[name], groups[control]
            rise = TREATMENT_RISE * (is_control(control) and not is_control(name))
            rise = PULL_DOWN_RISE if is_pull_down(name, control) else rise
            clues = self._clues(first, second, load_sd, rise)
            shift, is_evident, rivals = self._shift(first, second, clues)
            self.is_evident |= is_evident
            if rivals:
                self.between_groups.append(rivals)
                shift = self.loads[second].mean() - self.loads[first].mean()
            self.loads[first] += shift

    def follow(self, runs: Integers, leading: Integers) -> None:
        """Scale runs that are alike, such as those of a pool, and move no others."""
        shift, is_evident, _ = self._shift(runs, leading, Clues())
        if is_evident:
            self._by_median(runs)
            self.loads[runs] += shift

    def _by_median(self, runs: Integers) -> None:
        """Among these runs alone. Their mean load stays."""
        profiles, every = [self.profiles[run] for run in runs], np.ones(len(runs), np.bool_)
        pairs = compare(profiles, partners(profiles, every))
        sets = connected_sets(len(runs), pairs)
        means = np.bincount(sets, self.loads[runs])[sets] / np.bincount(sets)[sets]
        self.loads[runs] = means + log_loads(pairs, every)

    def _by_halves(self, runs: Integers, may_differ: bool) -> None:
        if len(runs) < 2 or not 0 < (is_first := self._halves(runs)).sum() < len(runs):
            return
        first, second = runs[is_first], runs[~is_first]
        clues = self._clues(first, second, UNKNOWN_LOAD_SD, 0) if may_differ else Clues()
        shift, is_evident, rivals = self._shift(first, second, clues)
        if not is_evident:
            return
        self.is_evident = True
        self.within_groups += [rivals] if rivals else []
        self.loads[runs] += shift * (is_first - is_first.mean())
        for half in first, second:
            self._by_median(half)
            self._by_halves(half, may_differ)

    def _halves(self, runs: Integers) -> Mask:
        """The sides of the first principal component."""
        usual = self._mean(runs)
        matrix = np.zeros((len(runs), len(usual.ions)))
        for row, run in zip(matrix, runs, strict=True):
            in_usual, in_run = shared(usual, self.profiles[run])
            row[in_usual] = self.profiles[run].logs[in_run] - self.loads[run] - usual.logs[in_usual]
        component = np.linalg.eigh(matrix @ matrix.T)[1][:, -1]
        return np.asarray(component * np.copysign(1, component[0]) > 0)

    def _mean(self, runs: Integers, limit: float = -np.inf) -> Profile:
        """Of the scaled runs, with the ions that at least half of them have above the `limit`."""
        members = [(self.profiles[run], self.loads[run]) for run in runs]
        ions = np.concatenate([run.ions for run, _ in members])
        logs = np.concatenate([run.logs - load for run, load in members])
        ions, logs = ions[logs >= limit], logs[logs >= limit]
        kept = np.flatnonzero(2 * (counts := np.bincount(ions)) >= len(runs))
        means = np.bincount(ions, logs)[kept] / counts[kept]
        limits = np.mean([(run.floor - load, run.clear - load) for run, load in members], axis=0)
        return Profile(kept.astype(np.uint32), means, np.zeros(len(kept), np.float32), *limits)

    def _clues(self, first: Integers, second: Integers, load_sd: float, rise: float) -> Clues:
        if not (self.uses_clues and self.are_loads_raw):
            return Clues(rise=rise if self.uses_clues else 0)
        load = self.loads[first].mean() - self.loads[second].mean()
        one, other = (
            np.mean([np.logaddexp.reduce(self.profiles[run].logs, initial=0) for run in runs])
            for runs in (first, second)
        )
        return Clues(
            load, float(one - other), load_sd * np.sqrt(1 / len(first) + 1 / len(second)), rise
        )

    def _shift(
        self, first: Integers, second: Integers, clues: Clues
    ) -> tuple[float, bool, Rivals | None]:
        """What the first runs' loads lack, whether that is beyond chance, and any doubt."""
        one, other = self._mean(first), self._mean(second)
        if len(proteins := self._ratios(one, other)) < MIN_PROTEINS:
            return 0.0, False, None
        peaks, rivals = find_peaks(ratios := proteins["log"].to_numpy()), None
        odds = {peak: log_odds(peak, ratios, clues) for peak in peaks}
        peak, *others = sorted(peaks, key=lambda peak: -odds[peak])
        for rival in others if self.uses_clues else ():
            is_apart = abs(rival.centre - peak.centre) >= np.log(MIN_RIVAL_FOLD)
            if is_apart and odds[peak] - odds[rival] < np.log(DECISIVE_ODDS):
                peak, rival = sorted((peak, rival), key=lambda it: -log_odds(it, ratios, Clues()))
                examples = _examples(proteins, peak), _examples(proteins, rival)
                rivals = Rivals((first, second), (peak, rival), examples)
                break
        # Only now is it known which runs are the fainter, and keep only their high ions.
        limit = common_limit(one, other, peak.centre)
        clear = self._ratios(self._mean(first, limit), self._mean(second, limit - peak.centre))
        ratios = clear["log"].to_numpy() if len(clear) >= MIN_PROTEINS else ratios
        shift, error = top_of(peak, ratios), peak.width / np.sqrt(peak.share * len(ratios))
        return shift, bool(rivals) or abs(shift) > MIN_EVIDENCE_Z * error, rivals

    def _ratios(self, one: Profile, other: Profile) -> pl.DataFrame:
        """Each protein's median `log` ratio, and its number of shared ions."""
        in_one, in_other = shared(one, other)
        logs = one.logs[in_one] - other.logs[in_other]
        ions = pl.DataFrame({"protein": self.proteins[one.ions[in_one]], "log": logs})
        return ions.group_by("protein").agg(pl.median("log"), ions=pl.len()).sort("protein")


def _examples(proteins: pl.DataFrame, peak: Peak) -> list[int]:
    near = proteins.filter((pl.col("log") - peak.centre).abs() <= peak.width)
    return near.sort(-pl.col("ions").cast(pl.Int64), "protein")["protein"][:EXAMPLES].to_list()
