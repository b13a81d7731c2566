"""Normalisation factors against the known loads of simulated log intensities."""

import numpy as np
import pytest
from mzloom.quantify import run_ratios, run_scales
from mzloom.normalize.pairs import Profile
from mzloom.normalize.scales import IonOwners, scale_runs


class Experiment:
    """`changes` are natural logs, by run and protein."""

    def __init__(self, changes, loads=0.0, peptides=4, noise=0.05, seed=0):
        self.rng = np.random.default_rng(seed)
        runs, proteins = changes.shape
        self.proteins = np.repeat(np.arange(proteins), peptides)
        self.rt = self.rng.uniform(0, 1000, len(self.proteins)).astype(np.float32)
        self.loads = np.zeros(runs) + loads
        self.logs = changes[:, self.proteins] + self.loads[:, None]
        self.logs += self.rng.normal(0, 1.5, len(self.rt)) + self.rng.normal(
            0, noise, self.logs.shape
        )
        self.seen = np.ones(self.logs.shape, bool)

    def scale(self, method="auto", sets_scale=None, groups=None, named=None):
        runs = [
            Profile.of(np.flatnonzero(seen).astype(np.uint32), logs[seen], self.rt[seen])
            for logs, seen in zip(self.logs, self.seen, strict=True)
        ]
        owners = IonOwners(np.arange(len(self.rt)), self.proteins, named)
        sets_scale = np.ones(len(runs), bool) if sets_scale is None else np.array(sets_scale)
        groups = np.array(groups or [0] * len(runs))
        return scale_runs(runs.__getitem__, sets_scale, groups, owners, method, peak_width=10)

    def errors(self, scales):
        return np.log(scales.factors) + self.loads


def spread(runs, proteins, sd, seed=1):
    return np.random.default_rng(seed).normal(0, sd, (runs, proteins))


@pytest.mark.parametrize("fold", [1.5, 2, 8])
def test_normalisation_is_not_misled_when_a_third_changes(fold):
    changes = np.outer([0, 0, 1, 1], np.arange(3000) < 1000) * np.log(fold)
    runs = Experiment(changes, np.log([1, 0.5, 3, 1.2]), peptides=1, noise=0.12)
    mode, auto, median = (np.ptp(runs.errors(runs.scale(m))) for m in ("mode", "auto", "median"))
    assert auto == mode < 0.03 < 0.07 < median


@pytest.mark.parametrize("full, faint, sd, tolerance", [(2, 8, 0, 0.02), (3, 3, 0.6, 0.12)])
def test_faint_runs_are_not_flattered_by_what_they_miss(full, faint, sd, tolerance):
    runs = Experiment(spread(full + faint, 800, sd), [0] * full + [-4] * faint)
    runs.seen = runs.logs > runs.rng.normal(-3, 0.2, runs.logs.shape)
    scales = runs.scale(groups=[0] * full + [1] * faint)
    errors = runs.errors(scales)
    assert abs(errors[:full].mean() - errors[full:].mean()) < tolerance
    assert not scales.background and not scales.responses


def test_a_chain_of_runs_is_solved_from_few_pairs(monkeypatch):
    count, compared = 120, []
    runs = Experiment(np.zeros((count, 5 * count + 5)), np.linspace(0, 6, count), noise=1e-4)
    place = np.arange(len(runs.rt)) // 20 - runs.rng.permutation(count)[:, None]
    runs.seen = (place == 0) | (place == 1)

    def compare(profiles, pairs):
        compared.extend(pairs)
        return run_ratios.compare(profiles, pairs)

    monkeypatch.setattr(run_scales, "compare", compare)
    scales = runs.scale()
    assert np.ptp(runs.errors(scales)) < 0.003 and not scales.sets.any()
    assert len(compared) < 8 * count


def test_sets_are_joined_by_ions_that_few_runs_have(monkeypatch):
    monkeypatch.setattr(run_scales, "MAX_IONS", 50)
    runs = Experiment(np.zeros((6, 60)), [0, 0, 0, 2, 2, 2], noise=0.01)
    runs.seen[:] = False
    runs.seen[:3, :100] = runs.seen[3:, 100:200] = True
    assert runs.scale().sets.tolist() == [0, 0, 0, 3, 3, 3]
    runs.seen[2:4, 200:] = True
    assert np.ptp(runs.errors(runs.scale())) < 0.03


def test_with_biological_spread_the_factors_are_as_good_as_a_median():
    ours, medians = [], []
    for seed in range(6):
        runs = Experiment(changes := spread(8, 200, 0.7, seed), peptides=2, seed=seed + 10)
        scales = runs.scale()
        assert scales.method == "median" and not scales.background and not scales.responses
        ours.append(runs.errors(scales).var())
        medians.append(np.median(changes - changes.mean(axis=0), axis=1).var())
    assert np.sqrt(sum(ours) / sum(medians)) < 1.15


@pytest.mark.parametrize("share, sd", [(0.3, 0.3), (0.55, 0.5), (0.75, 0.2), (0.9, 0.6)])
def test_a_pull_down_is_right_or_doubted(share, sd):
    is_enriched = np.arange(150) < 150 * share
    folds = is_enriched * (2 + spread(1, 150, sd, seed=2))
    runs = Experiment(spread(6, 150, 0.12) + np.outer([1, 1, 1, 0, 0, 0], folds))
    scales = runs.scale(groups=[0, 0, 0, 1, 1, 1])
    if share < 0.6:
        assert scales.method == "mode" and np.ptp(runs.errors(scales)) < 0.1
    else:
        assert scales.background == pytest.approx(1 - share, abs=0.1)
    by_name = runs.scale(named=~is_enriched[runs.proteins])
    assert by_name.method == "proteins" and np.ptp(runs.errors(by_name)) < 0.15


def test_a_library_is_scaled_but_moves_no_sample():
    changes = spread(5, 100, 0.3)
    changes[4] += spread(1, 100, 1, seed=2)[0] + 5
    runs = Experiment(changes, [0, 1, -1, 0.5, 0])
    with_library = runs.scale(sets_scale=[True] * 4 + [False]).factors
    runs.logs, runs.seen = runs.logs[:4], runs.seen[:4]
    assert with_library[:4] == pytest.approx(runs.scale().factors, rel=1e-5)
    assert np.log(with_library[4]) == pytest.approx(-5, abs=0.4)


def test_a_library_joins_samples_that_share_nothing():
    runs = Experiment(np.zeros((3, 50)), [-3, -4, 0], noise=0.01)
    runs.seen[0, 100:] = runs.seen[1, :100] = False
    scales = runs.scale(sets_scale=[True, True, False])
    assert scales.factors == pytest.approx(np.exp([-0.5, 0.5, -3.5]), rel=0.01)


RESPONSES = {
    "step": lambda rt: np.log(0.2) * (rt > 700),
    "most of the run": lambda rt: np.log(0.3) * (rt > 300),
    "short dip": lambda rt: np.log(0.5) * ((rt > 400) & (rt < 470)),
    "drift": lambda rt: -rt / 1000,
}


@pytest.mark.parametrize("count, sd", [(2, 0), (5, 0.5)])
@pytest.mark.parametrize("kind", RESPONSES)
def test_a_weak_spray_is_found_in_its_run_and_followed(kind, count, sd):
    runs = Experiment(spread(count, 100, sd), peptides=6)
    runs.logs[1] += (true := RESPONSES[kind](runs.rt))
    scales = runs.scale()
    assert list(scales.responses) == [1]
    left = true - scales.responses[1].at(runs.rt) + np.diff(runs.errors(scales)[:2])
    assert np.quantile(np.abs(left), 0.95) < 0.03 + sd / 3
    if kind == "short dip":
        (stretch,) = scales.responses[1].stretches
        assert (stretch.start, stretch.end) == pytest.approx((400, 470), abs=10)
        assert stretch.fold == pytest.approx(0.5, abs=0.05)


def test_copies_of_a_run_and_runs_without_ions_do_no_harm():
    runs = Experiment(np.zeros((3, 50)), noise=0)
    runs.seen[2] = False
    for method in ("auto", "mode"):
        scales = runs.scale(method)
        assert scales.factors.tolist() == [1, 1, 1] and scales.sets.tolist() == [0, 0, 2]
