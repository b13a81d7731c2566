"""The site of each PSM's shift, from its fragments and from what the shift's PSMs show together.

A shift's PSMs are taken as a mixture: it sits on one kind of site (a residue, a terminus, or the
N-terminus before a residue), on any site, on none, or as two shifts on their own sites. A kind
predicts which peptides carry the shift as well as where, so enrichment and fragments both count.
Kinds join the mixture one by one while they raise its likelihood enough. The mixture is then each
PSM's prior. Where two sites that the shift favours explain a spectrum equally, none is stated.
"""

from dataclasses import replace
from string import ascii_uppercase
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.chemistry.unimod import C_TERM, N_TERM, unimod
from mzloom.settings.shifts import Localize
from mzloom.shifts.explain import Shift
from mzloom.shifts.frequencies import residue_counts

Array = NDArray[Any]
KINDS = [*ascii_uppercase, N_TERM, C_TERM, *(f"{N_TERM} {residue}" for residue in ascii_uppercase)]

# Which kinds of site join the mixture.
MIN_GAIN = 6
"""The rise in log likelihood that a kind needs; dozens are tried, and some gain by chance."""
MIN_GAIN_IF_COMMON = 2
"""The same where Unimod lists this mass on that kind as common, which is evidence already."""
INITIAL_CANDIDATE_SHARE = 0.2
"""The share of the PSMs at which a candidate kind starts. It must be above zero to grow."""
CANDIDATE_ITERATIONS = 12
"""A few steps of expectation maximisation rank the candidates; the winner is then fitted fully."""
MAX_CANDIDATE_SHARE = 0.999
"""Below one, so that a PSM which the candidate cannot explain keeps a finite log likelihood."""
MAX_TRAINING_PEPTIDES = 3000
"""Bounds the time; this many determine each share to within about 1%."""
MAX_ITERATIONS = 200
"""Bounds the full fit's time where kinds overlap, which slows expectation maximisation."""
SHARE_TOLERANCE = 1e-5
"""That fit has converged when no share changes by this much, far below its standard error."""
_EPSILON = 1e-12
"""Added to each likelihood, so that no PSM is impossible under the mixture."""

# What the training PSMs do not show stays possible, and more so if they are few.
KIND_PSEUDOCOUNT = 0.5
"""Added to each kind's count of sites, so that a kind which no peptide has is not divided by."""
EXTRA_ANYWHERE_SHARE = 0.005
"""Added to the share of "any site", with 1 / (peptides + 1), so fragments can beat the prior."""
MIN_UNSEEN_SHARE = 0.002
"""The least share of "no site" and of each pair, however many peptides train the model."""
UNSEEN_PSEUDO_PEPTIDES = 50
"""That floor rises by 1 / (peptides + this), which keeps it below `MIN_FAVOURED_SHARE`."""

# Decisions.
MIN_FAVOURED_SHARE = 0.03
"""Of a shift's PSMs, for a kind to count as favoured. Wrong matches can explain a smaller share."""
MIN_PAIRED_SHARE = 0.5
"""A shift is named as a sum of two if the majority of its PSMs show that pair."""
TIE_LOG_ODDS = 1.0
"""Placements whose evidence differs by less are tied; any matched peak gives more."""

_N_TERM, _C_TERM, _ANY, _NONE = KINDS.index(N_TERM), KINDS.index(C_TERM), len(KINDS), len(KINDS) + 1


@frozen
class Preference:
    """Where a shift tends to sit. The arrays follow `KINDS`, with a last element for no kind."""

    weights: Array
    anywhere: float
    favoured: Array

    def weight(self, kinds: Array) -> Array:
        return np.asarray(self.weights[kinds].sum(1) + self.anywhere)

    def favours(self, kinds: Array) -> Array:
        return np.asarray(self.favoured[kinds].any(1) | ~self.favoured.any())


class SiteModel:
    def __init__(self, sequences: pl.Series, settings: Localize) -> None:
        self.settings = settings
        self.preferences: dict[Shift, Preference] = {}
        first = residue_counts(sequences.str.head(1), ascii_uppercase)
        counts = residue_counts(sequences, ascii_uppercase)
        sums = [*counts.sum(0), len(counts), len(counts), *first.sum(0)]
        totals = np.array([*sums, counts.sum() + 2 * len(counts)]) + KIND_PSEUDOCOUNT
        self.per_peptide = totals / max(len(counts), 1)
        """The mean number of sites in a peptide: of each kind, and last of all kinds together."""

    def prepare(self, shift: Shift, placements: pl.DataFrame) -> None:
        """Learn the sites of a shift that is part of a sum, treating it as one modification."""
        alone = replace(shift, sums=[])
        self.localize(alone, placements.filter(pair=0))
        self.preferences[shift] = self.preferences.pop(alone)

    def localize(self, shift: Shift, placements: pl.DataFrame) -> pl.DataFrame:
        """Each PSM's best placement. Sets the shift's `sites` and `paired`.

        `placements` also need the columns sequence and is_training, which marks the PSMs to
        learn from.
        """
        rows = _sites(placements, shift)
        kinds, other_kinds = (_kinds(rows, name) for name in ("site", "other_site"))
        pair, placed = rows["pair"].to_numpy().astype(int), rows["site"].is_not_null().to_numpy()
        # The mixture's components are the kinds, any site, none, and then the pairs.
        single = placed & (pair == 0)
        density = np.zeros((len(rows), 3))
        density[single] = 1 / self.per_peptide[np.c_[kinds, np.full(len(rows), _ANY)][single]]
        density[~single, 0] = 1
        component = np.c_[kinds, np.full(len(rows), _ANY)]
        density[component[:, 1] == _ANY, 1] = 0
        component[~single, 0] = _NONE + pair[~single]
        favoured = np.ones(len(rows), bool)
        for number, (first, second) in enumerate(shift.pairs, 1):
            in_pair = pair == number
            first_prior, second_prior = self.preferences[first], self.preferences[second]
            first_kinds, second_kinds = kinds[in_pair], other_kinds[in_pair]
            orders = 2 if first is second else 1
            density[in_pair, 0] = (
                orders * first_prior.weight(first_kinds) * second_prior.weight(second_kinds)
            )
            favoured[in_pair] = first_prior.favours(first_kinds) & second_prior.favours(
                second_kinds
            )

        shares = self._learn(shift, rows, component, density)
        chosen = shares >= MIN_FAVOURED_SHARE
        kind_shares = np.r_[shares[:_ANY], 0] / shares[: _ANY + 1].sum()
        anywhere = (1 - kind_shares.sum()) / self.per_peptide[_ANY]
        preference = Preference(
            kind_shares / self.per_peptide, anywhere, np.r_[chosen[:_ANY], False]
        )
        self.preferences[shift] = preference
        shift.sites = [
            KINDS[kind] for kind in np.argsort(-shares[:_ANY], kind="stable") if chosen[kind]
        ]
        if shift.pairs and shares[_NONE + 1 :].max() > MIN_PAIRED_SHARE:
            shift.paired = shift.pairs[int(shares[_NONE + 1 :].argmax())]
        favoured &= np.where(single, preference.favours(kinds), chosen[component[:, 0]])
        named = np.where(preference.favoured[kinds[:, 1]], kinds[:, 1], kinds[:, 0])
        names = pl.Series([*KINDS, None])
        rows = rows.with_columns(
            prior=(shares[component] * density).sum(1),
            favoured=favoured,
            residue=names[named],
            other_residue=names[other_kinds[:, 0]],
        )
        return self._decide(rows)

    def _learn(self, shift: Shift, rows: pl.DataFrame, component: Array, density: Array) -> Array:
        """The share of each component of the mixture, by forward selection."""
        size = _NONE + 1 + len(shift.pairs)
        training = rows["is_training"].to_numpy()
        ids, psm = np.unique(rows["id"].to_numpy()[training], return_inverse=True)
        likely = rows["likelihood"].to_numpy()[training, None] * density[training]
        cells = (psm[:, None] * size + component[training]).ravel()
        sums = np.bincount(cells, likely.ravel(), len(ids) * size)
        likelihoods = sums.reshape(-1, size)[:MAX_TRAINING_PEPTIDES] + _EPSILON

        min_gains = np.full(size, float(MIN_GAIN))
        for known in unimod().near(shift.mass, shift.tolerance):
            min_gains[[KINDS.index(site) for site, common in known.sites.items() if common]] = (
                MIN_GAIN_IF_COMMON
            )
        if self.settings.sites == "any":
            min_gains[:_ANY] = np.inf
        chosen, shares = [_ANY, _NONE], np.zeros(size)
        shares[chosen] = _shares(likelihoods[:, chosen]) if len(likelihoods) else 0.5
        while len(likelihoods):
            ratio = likelihoods / (likelihoods @ shares)[:, None]
            added = np.full(size, INITIAL_CANDIDATE_SHARE)
            for _ in range(CANDIDATE_ITERATIONS):
                added = (added * ratio / (1 - added + added * ratio)).mean(0)
                added = added.clip(0, MAX_CANDIDATE_SHARE)
            gain = np.log(1 - added + added * ratio).sum(0)
            gain[(gain < min_gains) | np.isin(np.arange(size), chosen)] = -np.inf
            if gain.max() < 0:
                break
            chosen.append(int(gain.argmax()))
            shares[chosen] = _shares(likelihoods[:, chosen])
        # What has not been seen stays possible, though not favoured.
        floor = MIN_UNSEEN_SHARE + 1 / (len(likelihoods) + UNSEEN_PSEUDO_PEPTIDES)
        shares[_ANY] += EXTRA_ANYWHERE_SHARE + 1 / (len(likelihoods) + 1)
        shares[_NONE:] = np.maximum(shares[_NONE:], floor)
        return shares

    def _decide(self, rows: pl.DataFrame) -> pl.DataFrame:
        posterior = pl.col("prior") * pl.col("likelihood")
        rows = rows.with_columns(score=posterior / posterior.sum().over("id"))
        rows = rows.sort("id", -pl.col("score"), maintain_order=True)
        best = pl.col("id").is_first_distinct()
        rival = (
            pl.col("favoured")
            & ~best
            & (pl.col("evidence") > pl.first("evidence").over("id") - TIE_LOG_ODDS)
        )
        rows = (
            rows.with_columns(tied=rival).with_columns(pl.col("tied").any().over("id")).filter(best)
        )
        decided = (
            ~pl.col("tied")
            & (pl.col("score") >= self.settings.min_probability)
            & (pl.col("matched") >= self.settings.min_matched)
            & pl.col("site").is_not_null()
        )
        stated = pl.when(decided).then(
            pl.col("site", "other_site", "residue", "other_residue", "pair")
        )
        return rows.select(
            "id", stated, pl.when(pl.col("site").is_not_null()).then("score"), "matched"
        )


def _shares(likelihoods: Array) -> Array:
    """A mixture's weights, by expectation maximisation, from each PSM's likelihoods."""
    shares = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(MAX_ITERATIONS):
        previous, shares = (
            shares,
            shares * ((1 / (likelihoods @ shares)) @ likelihoods) / len(likelihoods),
        )
        if np.abs(shares - previous).max() < SHARE_TOLERANCE:
            break
    return shares


def _sites(placements: pl.DataFrame, shift: Shift) -> pl.DataFrame:
    """A row for each candidate site. An end residue gets a second row for its terminus.

    No fragment ion tells the two apart.
    """
    twins = [number for number, (first, second) in enumerate(shift.pairs, 1) if first is second]
    mirrored = pl.col("pair").is_in(twins) & (pl.col("residue") > pl.col("other_residue"))
    rows = placements.filter(~mirrored).with_columns(
        site=pl.col("residue").replace(0, None),
        other_site=pl.col("other_residue").replace(0, None),
        likelihood=(pl.col("evidence") - pl.max("evidence").over("id")).cast(pl.Float64).exp(),
    )
    for name in ("site", "other_site"):
        site = pl.col(name)
        first, last = site == 1, site == pl.col("sequence").str.len_bytes()
        ends = rows.filter(first).with_columns(site - 1), rows.filter(last).with_columns(site + 1)
        rows = pl.concat([rows, *ends])
    return rows.sort("id", "pair", "site", "other_site")


def _kinds(rows: pl.DataFrame, name: str) -> Array:
    """Each row's index in `KINDS`, and that of its narrower kind ("N-term Q") if it has one."""
    site, sequence = pl.col(name), pl.col("sequence")
    letter = sequence.str.slice((site - 1).clip(0), 1).cast(pl.Enum(KINDS), strict=False)
    code = letter.to_physical().cast(pl.Int64)
    kind = pl.when(site == 0).then(_N_TERM).when(site > sequence.str.len_bytes()).then(_C_TERM)
    narrow = pl.when(site == 0).then(_C_TERM + 1 + code)
    return rows.select(kind=kind.otherwise(code), narrow=narrow).fill_null(_ANY).to_numpy()
