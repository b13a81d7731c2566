"""The small solvers that replace SciPy's, which take long to import."""

from types import SimpleNamespace

import numpy as np
import pytest
from mzloom.identify.psm_pep import _isotonic_blocks
from mzloom.normalize.pairs import MAX_DENSE_RUNS, _least_squares, connected_sets
from mzloom.stats.graphs import components
from mzloom.stats.logistic import fit_logistic
from scipy.optimize import isotonic_regression, minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


@pytest.mark.parametrize("edges", [0, 20, 60, 200])
def test_components_are_scipys(edges):
    ends = np.random.default_rng(edges).integers(0, 100, (2, edges))
    graph = coo_array((np.ones(edges), ends), shape=(100, 100))
    assert components(100, *ends).tolist() == connected_components(graph, False)[1].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_isotonic_blocks_are_scipys(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 30, 50)
    found = random.uniform(0, np.linspace(0.2, 1, 50)) * size
    expected = isotonic_regression(found / size, weights=size).blocks
    assert _isotonic_blocks(found, size) == expected.tolist()


def test_each_run_gets_the_first_run_of_its_connected_set():
    links = [SimpleNamespace(first=one, second=other) for one, other in ((4, 5), (0, 3), (1, 5))]
    assert connected_sets(6, links).tolist() == [0, 1, 2, 0, 1, 1]
    assert connected_sets(2, []).tolist() == [0, 1]


@pytest.mark.parametrize("runs", [2, MAX_DENSE_RUNS, MAX_DENSE_RUNS + 1])
def test_the_loads_of_runs_are_the_weighted_least_squares(runs):
    random = np.random.default_rng(runs)
    first = np.tile(np.arange(1, runs), 3)
    second = random.integers(0, first)
    ratios, weights = random.normal(size=len(first)), random.uniform(0.1, 5, len(first))
    design = np.eye(runs)[first] - np.eye(runs)[second]
    expected = np.linalg.lstsq(design * weights[:, None] ** 0.5, ratios * weights**0.5)[0]
    loads = _least_squares(first, second, ratios, weights)
    np.testing.assert_allclose(loads - loads.mean(), expected - expected.mean(), atol=1e-8)


@pytest.mark.parametrize("prior", [[0.0, 0.0], [-20.0, 30.0]])
def test_a_logistic_fit_finds_the_optimum_however_far_its_prior_is(prior):
    random = np.random.default_rng(0)
    values = random.normal(1, 1, (4000, 2))
    positive = random.logistic(size=4000) < values @ [2, -1] + 0.5

    def loss(weights):
        log_odds = values @ weights[:2] + weights[2]
        misfit = np.logaddexp(0, np.where(positive, -log_odds, log_odds)).sum()
        return misfit + (np.square(weights[:2] - prior).sum() + log_odds.mean() ** 2) / 2

    best = minimize(loss, np.zeros(3)).x
    assert fit_logistic(values, positive, np.array(prior)) == pytest.approx(best, abs=1e-4)
