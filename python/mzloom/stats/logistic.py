"""Logistic regression with a ridge towards prior weights."""

import numpy as np
from numpy.typing import NDArray

NEWTON_STEPS, TOLERANCE = 25, 1e-4
"""The ridge makes the problem well conditioned, so it converges in fewer steps. The error that is
left is far below the last step."""
MAX_STEP_FROM_GUESS = 3.0
"""In the prior's standard deviations. A guess that is further off is given up."""
NEGLIGIBLE_VARIANCE = 1e-5
"""Most rows are this sure. Leaving them out of the curvature changes the steps, not their end."""
SAME_CURVATURE_DISTANCE = 0.02
"""The curvature, which costs most, is kept until a weight has moved so far. The end is the same."""
MAX_LOG_ODDS = 30
"""Keeps the exponential finite."""


def logistic(log_odds: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(1 / (1 + np.exp(-np.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS))))


def fit_logistic(
    values: NDArray[np.float64],
    positive: NDArray[np.bool_],
    prior: NDArray[np.float64],
    guess: NDArray[np.float64] | None = None,
) -> NDArray[np.float64]:
    """The weights of the columns, and then the intercept. The prior's standard deviation is 1.
    A `guess`, such as the result for much the same rows, saves most of the steps."""
    # The fitted intercept is that at the values' centre, where its prior of 0 makes sense.
    centre = np.ones(len(values)) @ values / max(len(values), 1)
    start, weights = np.append(prior, 0), np.zeros(len(prior) + 1)
    if guess is not None:
        weights = np.append(guess[:-1], guess[-1] + guess[:-1] @ centre)
    moved = np.inf
    for _ in range(NEWTON_STEPS):
        log_odds = values @ weights[:-1] + (weights[-1] - weights[:-1] @ centre)
        chance = logistic(log_odds)
        total = (errors := positive - chance).sum()
        gradient = np.append(errors @ values - total * centre, total) - (weights - start)
        if moved > SAME_CURVATURE_DISTANCE:
            curvature, moved = _curvature(values, centre, chance * (1 - chance)), 0
        weights = weights + (step := np.linalg.solve(curvature, gradient))
        moved += np.abs(step).max()
        if np.abs(step).max() < TOLERANCE:
            break
        # Newton's method can overshoot from a poor guess, as it does not from zero.
        if guess is not None and np.abs(step).max() > MAX_STEP_FROM_GUESS:
            return fit_logistic(values, positive, prior)
    return np.append(weights[:-1], weights[-1] - weights[:-1] @ centre)


def _curvature(
    values: NDArray[np.float64], centre: NDArray[np.float64], variance: NDArray[np.float64]
) -> NDArray[np.float64]:
    unsure = np.flatnonzero(variance > NEGLIGIBLE_VARIANCE)
    scaled, scales = values.take(unsure, axis=0), np.sqrt(variance[unsure])
    scaled -= centre
    scaled *= scales[:, None]
    mixed = scales @ scaled
    curvature = np.block([[scaled.T @ scaled, mixed[:, None]], [mixed, scales @ scales]])
    with_prior: NDArray[np.float64] = curvature + np.eye(len(curvature))
    return with_prior
