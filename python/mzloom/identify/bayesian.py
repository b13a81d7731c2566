"""Protein posteriors in the model of Fido (Serang et al., J Proteome Res 9:5346, 2010).

A protein is present with probability `PRIOR`. Each present protein yields each of its peptides with
probability `EMISSION`, and a peptide appears from nowhere with probability `SPURIOUS`. Belief
propagation gives the posteriors; it is exact where shared peptides form no loop.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PRIOR, EMISSION, SPURIOUS = 0.5, 0.1, 0.01
PEPTIDE_PRIOR = 0.1
"""The chance of a peptide before its spectra are seen, which its PEP is measured against."""
ROUNDS = 60


def protein_log_odds(
    protein: NDArray[Any], peptide: NDArray[Any], pep: NDArray[np.float64]
) -> NDArray[np.float64]:
    """By protein number, from the edges of the graph and the PEP of each edge's peptide."""
    present, absent = (1 - pep) / PEPTIDE_PRIOR, pep / (1 - PEPTIDE_PRIOR)
    prior, messages = np.log(PRIOR / (1 - PRIOR)), np.zeros(len(protein))
    for _ in range(ROUNDS):
        belief = (prior + np.bincount(protein, messages))[protein] - messages
        silent = np.log1p(-EMISSION * np.exp(-np.logaddexp(0, -belief)))
        # The chance that nothing but this protein could have yielded the peptide.
        unexplained = (1 - SPURIOUS) * np.exp(np.bincount(peptide, silent)[peptide] - silent)
        with_protein, without = (
            present * (1 - chance) + absent * chance
            for chance in (unexplained * (1 - EMISSION), unexplained)
        )
        messages = (messages + np.log(with_protein / without)) / 2
    odds: NDArray[np.float64] = prior + np.bincount(protein, messages)
    return odds
