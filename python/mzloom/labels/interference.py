"""Taking the reporter ions of co-isolated peptides out of a spectrum.

Those peptides are many and mostly unchanged, so they add to each channel in proportion to its load,
and press the ratios towards 1. How much they add for a given impurity is learned in each run, from
how the spectra of one protein flatten as their purity falls. With MS3 it is little.
"""

import numpy as np
from numpy.typing import NDArray

from mzloom.labels.loads import loads_of

Floats = NDArray[np.float64]
MIN_CONTRAST = 0.15
"""Root mean square of a protein's relative deviations from the loads. A flat protein cannot
flatten."""
MIN_SPECTRA = 30
"""Of proteins with that contrast. Fewer give no slope."""
PURITY_POWER = 4
"""Of the weights by which a protein's other spectra give its true profile."""
MIN_LOAD_SHARE = 0.2
"""Of the median channel. A smaller one is mostly noise and impurities."""
MIN_KEPT_SHARE = 0.2
"""Of a value. The purity is too rough to tell a smaller rest from none."""


def without_interference(values: Floats, purity: Floats, proteins: NDArray[np.integer]) -> Floats:
    """`values` has a row for each spectrum and a column for each channel, and 0 for no peak."""
    loads = loads_of(values)
    if not loads.any():
        return values
    leak = leak_per_impurity(values, loads, purity, proteins)
    foreign = (leak * (1 - purity) * values.sum(axis=1))[:, None] * loads / loads.sum()
    return np.asarray(np.maximum(values - foreign, MIN_KEPT_SHARE * values))


def leak_per_impurity(
    values: Floats, loads: Floats, purity: Floats, proteins: NDArray[np.integer]
) -> float:
    """From 0, where impure spectra are as steep as pure ones, to 1, where the impurity is the
    foreign share of the reporters. It is one standard error on the safe side."""
    loaded = loads > MIN_LOAD_SHARE * np.median(loads[loads > 0])
    is_whole = (values[:, loaded] > 0).all(axis=1)
    values, purity, proteins = values[is_whole][:, loaded], purity[is_whole], proteins[is_whole]
    if len(values) < MIN_SPECTRA:
        return 0.0
    shares = loads[loaded] / loads[loaded].sum()
    deviations = values / values.sum(axis=1, keepdims=True) / shares - 1
    weights = purity**PURITY_POWER
    sums = np.column_stack([np.bincount(proteins, weights * column) for column in deviations.T])
    rest = np.bincount(proteins, weights)[proteins] - weights
    others = (sums[proteins] - weights[:, None] * deviations) / np.maximum(rest, 1e-9)[:, None]
    squares = (others**2).mean(axis=1)
    # The others must add up to one fairly pure spectrum.
    used = (squares > MIN_CONTRAST**2) & (rest > 0.5)
    if used.sum() < MIN_SPECTRA or np.ptp(purity[used]) == 0:
        return 0.0
    steepness = (deviations * others).mean(axis=1)[used] / squares[used]
    # Noise in the others flattens all spectra alike, so it cancels in the slope over the intercept.
    (slope, intercept), covariance = np.polyfit(
        1 - purity[used], steepness.clip(-1, 3), 1, cov=True
    )
    if intercept <= 0.5:
        return 0.0  # The proteins' profiles are mostly noise.
    return float(np.clip((-slope - np.sqrt(covariance[0, 0])) / intercept, 0, 1))
