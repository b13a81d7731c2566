"""How much each channel of a plex holds, and which channels hold nothing."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mzloom.chemistry.masses import CARBON_13
from mzloom.chemistry.reporters import ITRAQ, TMT, parse_label

MAX_LEAKS = {1: 0.12, -1: 0.05, 2: 0.01, -2: 0.01}
"""The most that a channel leaks into the one that is so many carbons heavier, in any lot."""
MAX_OTHER_LEAK = 0.01
"""Into the other channels within a mass of it, as through nitrogen."""
MIN_LOAD_SHARE = 0.02
"""Of the median loaded channel. Less is noise, even beside a carrier."""
SAME_REPORTER = 0.002
"""In Th, for TMT. iTRAQ's impurities are counted by nominal mass."""


def loads_of(values: NDArray[np.floating]) -> NDArray[np.float64]:
    """Each column's usual share of a row, over the stronger half of the rows. 0 is no value."""
    totals = values.sum(axis=1, dtype=np.float64)
    if not totals.any():
        return np.zeros(values.shape[1])
    strong = totals >= np.median(totals[totals > 0])
    shares: NDArray[np.float64] = np.median(values[strong] / totals[strong, None], axis=0)
    return shares


def empty_channels(loads: Mapping[str, float]) -> set[str]:
    """Those that hold no more than their neighbours' isotope impurities, and noise, explain."""
    known = TMT | ITRAQ
    places = {name: known[label] for name in loads if (label := parse_label(name) or "") in known}
    if not places:
        return {name for name, load in loads.items() if not load}

    def leak(source: str, target: str) -> float:
        step = places[target] - places[source]
        is_carbon = (
            abs(step - round(step) * CARBON_13) < SAME_REPORTER or places[source] < TMT["126"]
        )
        if is_carbon:
            return MAX_LEAKS.get(round(step), 0)
        return MAX_OTHER_LEAK * (abs(round(step)) <= 1)

    own = {
        name: loads[name]
        - sum(leak(other, name) * loads[other] for other in loads if other != name)
        for name in loads
    }
    usual = np.median([load for load in own.values() if load > 0] or [0])
    return {name for name, load in own.items() if load <= MIN_LOAD_SHARE * usual}
