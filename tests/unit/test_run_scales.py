"""Normalisation factors against the known loads of simulated log intensities."""

import numpy as np
import pytest
from mzloom.normalize import pairs
from mzloom.normalize import scales as run_scales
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

    def scale(self, method="auto", sets_scale=None, groups=None, named=None, is_raw=True):
        runs = [
            Profile.of(np.flatnonzero(seen).astype(np.uint32), logs[seen], self.rt[seen])
            for logs, seen in zip(self.logs, self.seen, strict=True)
        ]
        owners = IonOwners(self.proteins, np.arange(len(self.rt)), named, is_raw)
        sets_scale = np.ones(len(runs), bool) if sets_scale is None else np.array(sets_scale)
        groups = np.where(
            sets_scale, groups or ["all"] * len(runs), run_scales.FOLLOWERS[0]
        ).tolist()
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
    scales = runs.scale(groups=["full"] * full + ["faint"] * faint)
    errors = runs.errors(scales)
    assert abs(errors[:full].mean() - errors[full:].mean()) < tolerance
    assert not scales.undecided and not scales.responses


def test_a_chain_of_runs_is_solved_from_few_pairs(monkeypatch):
    count, compared = 120, []
    runs = Experiment(np.zeros((count, 5 * count + 5)), np.linspace(0, 6, count), noise=1e-4)
    place = np.arange(len(runs.rt)) // 20 - runs.rng.permutation(count)[:, None]
    runs.seen = (place == 0) | (place == 1)

    def compare(profiles, chosen):
        compared.extend(chosen)
        return pairs.compare(profiles, chosen)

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
        assert scales.method == "median" and not scales.doubtful and not scales.responses
        ours.append(runs.errors(scales).var())
        medians.append(np.median(changes - changes.mean(axis=0), axis=1).var())
    assert np.sqrt(sum(ours) / sum(medians)) < 1.15


def enriched(share, sd, loads=0.0):
    """Three runs in which so many proteins are about sevenfold higher, and three controls."""
    is_enriched = np.arange(150) < 150 * share
    folds = is_enriched * (2 + spread(1, 150, sd, seed=2))
    return Experiment(spread(6, 150, 0.12) + np.outer([1, 1, 1, 0, 0, 0], folds), loads)


def equal_totals(runs):
    shifts = -np.log(np.exp(runs.logs).mean(axis=1))
    runs.logs, runs.loads = runs.logs + shifts[:, None], runs.loads + shifts
    return runs


PULL_DOWN, UNNAMED = ["bait"] * 3 + ["IgG"] * 3, ["A"] * 3 + ["B"] * 3


@pytest.mark.parametrize("share, sd", [(0.3, 0.3), (0.55, 0.5), (0.75, 0.2), (0.9, 0.6)])
def test_a_pull_down_is_scaled_by_its_background(share, sd):
    runs = enriched(share, sd)
    for loaded in (runs, equal_totals(enriched(share, sd))):
        scales = loaded.scale(groups=PULL_DOWN)
        assert scales.method == "mode" and np.ptp(loaded.errors(scales)) < 0.1
    by_name = runs.scale(named=runs.proteins >= 150 * share)
    assert by_name.method == "proteins" and np.ptp(runs.errors(by_name)) < 0.15


@pytest.mark.parametrize("share, sd", [(0.3, 0.3), (0.55, 0.5)])
def test_a_milder_enrichment_needs_no_named_control(share, sd):
    runs = enriched(share, sd)
    scales = runs.scale(groups=UNNAMED)
    assert scales.method == "mode" and np.ptp(runs.errors(scales)) < 0.1


def test_equal_volumes_tell_the_background_without_any_names():
    runs = enriched(0.7, 0.2)
    assert np.ptp(runs.errors(runs.scale(groups=UNNAMED))) < 0.1


@pytest.mark.parametrize("is_raw", [True, False])
def test_where_nothing_tells_the_groups_keep_their_levels_and_the_user_is_asked(is_raw):
    runs = equal_totals(enriched(0.6, 0.1)) if is_raw else enriched(0.6, 0.1)
    scales = runs.scale(groups=UNNAMED, is_raw=is_raw)
    (rivals,) = scales.undecided
    assert sorted(peak.share for peak in rivals.peaks) == pytest.approx([0.4, 0.6], abs=0.03)
    assert scales.factors[:3].prod() == pytest.approx(scales.factors[3:].prod())
    assert not runs.scale("mode", groups=UNNAMED, is_raw=is_raw).undecided


def test_a_few_constant_proteins_do_not_outweigh_unequal_loads():
    loads = np.array([0, 0, 0, -2, -2, -2])
    runs = Experiment(spread(6, 300, 0.1) - np.outer(loads, np.arange(300) < 25), loads)
    assert np.ptp(runs.errors(runs.scale(groups=["control"] * 3 + ["treated"] * 3))) < 0.05


@pytest.mark.parametrize("share", [0.2, 0.4])
def test_a_one_sided_change_is_found_among_subjects_that_differ_far_more(share):
    treated = np.repeat([0, 1], 10)
    changes = np.tile(spread(10, 200, 0.5), (2, 1)) + spread(20, 200, 0.1, seed=2)
    changes += np.outer(treated, np.arange(200) < 200 * share) * np.log(1.5)
    runs = Experiment(changes, spread(1, 20, 0.15, seed=3)[0], peptides=2)
    errors = runs.errors(runs.scale(groups=["before"] * 10 + ["after"] * 10))
    assert abs(errors[:10].mean() - errors[10:].mean()) < 0.015


def test_a_library_is_scaled_but_moves_no_sample():
    changes = spread(5, 100, 0.3)
    changes[4] += spread(1, 100, 1, seed=2)[0] + 5
    runs = Experiment(changes, [0, 1, -1, 0.5, 0])
    with_library = runs.scale(sets_scale=[True] * 4 + [False]).factors
    runs.logs, runs.seen = runs.logs[:4], runs.seen[:4]
    assert with_library[:4] == pytest.approx(runs.scale().factors, rel=1e-5)
    assert np.log(with_library[4]) == pytest.approx(-5, abs=0.4)


def test_a_pool_is_scaled_by_the_unchanged_proteins_too():
    changes = spread(8, 300, 0.15) + np.outer([0, 0, 0, 2, 2, 2, 1.4, 1.4], np.arange(300) < 100)
    runs = Experiment(changes, [0, 1, 0, 0, 1, 0, -1, 1])
    scales = runs.scale(sets_scale=[True] * 6 + [False] * 2, groups=list("aaabbbqq"))
    assert np.ptp(runs.errors(scales)) < 0.06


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
