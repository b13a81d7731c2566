"""Logistic regression with a ridge towards prior weights."""

import numpy as np
from numpy.typing import NDArray

from mzloom import _core

MAX_LOG_ODDS = 30
"""Keeps the exponential finite."""


def logistic(log_odds: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(1 / (1 + np.exp(-np.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS))))


def fit_logistic(
    values: NDArray[np.floating], positive: NDArray[np.bool_], prior: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The weights of the columns, and then the intercept. The prior's standard deviation is 1."""
    rows = np.ascontiguousarray(values, np.float32).ravel()
    table = {"values": rows, "is_positive": np.ascontiguousarray(positive)}
    return np.array(_core.fit_logistic(table, [*prior.tolist(), 0]))
