"""The posterior error probability (PEP) of each search score, from the decoys.

Up to the best decoy, PEP = decoys / targets around the score. Above it there is nothing to count,
so the tail of the decoys' scores is extrapolated.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mzloom.stats.q_values import decoy_tail

PEP_BINS = 2000
"""Bins of equal count in which the share of decoys is measured, before it is made monotonic."""
MIN_BIN_COUNT = 0.5
"""Stands for no decoys or no targets in a bin, so that no PEP is 0 or infinite."""
MIN_PEP = 1e-20
"""Keeps the logarithm of a PEP finite."""
TAIL_DECOYS, TAIL_SHARE = 10, 1 / 3
"""The best decoys that show how fast the tail falls. More would reach into the bulk of them."""
LEAD_SCALES = 4
"""The scales of the tail by which a typical correct match beats the best of a few decoys.

It is so for normal scores 4 SD apart. This counts as one more decoy, and serves when they are few.
"""
FALSE_LEADERS = 0.8
"""The false targets taken to beat the best decoy. One does on average, but real tails fall faster
than the exponential. In simulated small searches, 1 gives under the stated FDR and 0.5 over it."""
MAX_CHANCE_LEADERS = 20
"""The number of targets from which on chance alone never puts them all above every decoy."""
ROUNDED_TO_ZERO = 0.01
"""An e-value of 0 is taken as this share of the lowest other, since files round small ones."""


def posterior_errors(
    scores: NDArray[np.float64], targets: NDArray[np.int64], decoys: NDArray[np.int64]
) -> NDArray[np.float64]:
    """For distinct scores from the best down, with their counts. There must be a decoy."""
    peps = _counted(targets, decoys)
    if lead := int(np.flatnonzero(decoys)[0]):
        evidence = _on_log_scale(scores)
        scale = _tail_scale(evidence, targets[:lead], decoys)
        tail = np.maximum(decoy_tail(evidence[:lead], evidence[lead], scale), MIN_PEP)
        # The leading targets share the false matches that are expected down to the last of them.
        shares = tail / (tail * targets[:lead]).sum()
        expected = np.maximum(FALSE_LEADERS * tail[-1] * shares, all_false(targets[:lead].sum()))
        peps[:lead] = np.minimum(expected, peps[lead])
    return peps


def all_false(n_targets: int) -> float:
    """The chance that `n_targets` false matches in a row are targets: under 1% from seven on."""
    return 0.5 ** int(n_targets) if n_targets < MAX_CHANCE_LEADERS else 0.0


def _counted(targets: NDArray[np.int64], decoys: NDArray[np.int64]) -> NDArray[np.float64]:
    """Decoys / targets around each score, made monotonic by isotonic regression."""
    total = targets + decoys
    bins = np.unique((total.cumsum() - total) * PEP_BINS // total.sum(), return_inverse=True)[1]
    bin_decoys, bin_total = np.bincount(bins, decoys), np.bincount(bins, total)
    edges = _isotonic_blocks(bin_decoys, bin_total)
    found, size = (np.add.reduceat(counts, edges[:-1]) for counts in (bin_decoys, bin_total))
    rates = np.maximum(found, MIN_BIN_COUNT) / np.maximum(size - found, MIN_BIN_COUNT)
    rates = np.minimum.accumulate(rates[::-1])[::-1]
    posterior: NDArray[np.float64] = np.minimum(rates, 1).repeat(np.diff(edges))[bins]
    return posterior


def _isotonic_blocks(found: NDArray[Any], size: NDArray[Any]) -> list[int]:
    """The edges between which found / size is pooled so that it rises. SciPy has this too, in a
    module that takes half a second to import."""
    edges, sums, sizes = [0], np.r_[0, found.cumsum()].tolist(), np.r_[0, size.cumsum()].tolist()

    def rate(start: int, end: int) -> float:
        return float((sums[end] - sums[start]) / (sizes[end] - sizes[start]))

    for end in range(1, len(sums)):
        while len(edges) > 1 and rate(edges[-2], edges[-1]) >= rate(edges[-1], end):
            edges.pop()
        edges.append(end)
    return edges


def _on_log_scale(scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """Higher is better. E-values and probabilities have an exponential tail only as logarithms."""
    higher_is_better = scores[0] > scores[-1]
    if scores.min() < 0 or (higher_is_better and scores.max() > 1):
        return scores if higher_is_better else -scores
    errors = 1 - scores if higher_is_better else scores
    logs: NDArray[np.float64] = -np.log(np.where(errors > 0, errors, errors[1]))
    logs[0] -= np.log(ROUNDED_TO_ZERO) * (errors[0] == 0)
    return logs


def _tail_scale(
    evidence: NDArray[np.float64], leading: NDArray[np.int64], decoys: NDArray[np.int64]
) -> float:
    """The mean excess of the best decoys over the next, which is an exponential tail's scale."""
    count = min(TAIL_DECOYS, int(TAIL_SHARE * decoys.sum()))
    best = evidence[np.searchsorted(decoys.cumsum(), np.arange(count + 1), side="right")]
    typical_target = evidence[np.searchsorted(leading.cumsum(), leading.sum() / 2)]
    guess = (typical_target - best[0]) / LEAD_SCALES
    return max(float(((best - best[-1]).sum() + guess) / (count + 1)), np.finfo(float).eps)
