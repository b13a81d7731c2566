"""The factors of runs that are compared with each other, from their ions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mzloom._frozen import frozen
from mzloom.normalize.modes import MIN_PROTEINS, Modes, Rivals
from mzloom.normalize.pairs import (
    MIN_SHARED,
    Floats,
    Integers,
    Mask,
    Pair,
    Profile,
    compare,
    connected_sets,
    log_loads,
    partners,
    scattered,
    thin_links,
)
from mzloom.normalize.spray import Response, find_responses

FOLLOWERS = "\tqc", "\tother"
"""Stand for the QC runs, which are alike, and for any others. No group has these names."""
MAX_IONS = 4000
"""Of each run: those that most runs have. This bounds the memory and the time for a run."""


@frozen
class IonOwners:
    """By ion number. A cluster is an ion, and its own protein."""

    proteins: Integers
    peptides: Integers | None = None
    """Without these, no weak spray is sought: small molecules that elute together often change
    together."""
    named: Mask | None = None
    """The ions of the proteins that the user wants the runs scaled by."""
    are_loads_raw: bool = True
    """Whether an equal raw level is a sign that a protein is unchanged. It is not if another tool
    has scaled the runs, or if there is a steady chemical background."""


@frozen
class Scales:
    """Each array has an entry for each run."""

    factors: Floats
    """In each set, those of the runs that set the scale have a geometric mean of 1."""
    sets: Integers
    """The first run of those that shared ions join it to."""
    method: str
    """`median`, `mode` or `proteins`."""
    responses: dict[int, Response]
    """Of the runs whose response varies. The factors allow for them if the method was `auto`."""
    undecided: Sequence[Rivals] = ()
    """Groups that keep their measured levels, since two scalings fit."""
    doubtful: Sequence[Rivals] = ()
    """Runs of one group that are scaled by the likelier of two."""
    rough: tuple[int, ...] = ()
    """The runs that are scaled although they have very few ions."""


def scale_runs(
    load: Callable[[int], Profile],
    sets_scale: Mask,
    groups: Sequence[str],
    owners: IonOwners,
    method: str,
    peak_width: float,
) -> Scales:
    """`load` reads a run by its position. `method` is `auto`, `median` or `mode`. A run that
    only follows the others has one of the `FOLLOWERS` as its group."""
    profiles, pairs = _compared(load, sets_scale, len(owners.proteins))
    loads = log_loads(pairs, sets_scale)
    responses: dict[int, Response] = {}
    if owners.peptides is not None:
        responses = find_responses(
            profiles, pairs, loads, sets_scale, owners.peptides, owners.proteins, peak_width
        )
    mended = responses if method == "auto" else {}

    def level(run: int, profile: Profile) -> Profile:
        if run not in mended:
            return profile
        return replace(profile, logs=profile.logs - mended[run].at(profile.rt))

    if (named := owners.named) is not None:
        whole = (level(run, load(run)) for run in range(len(sets_scale)))
        profiles = [run.only(named[run.ions]) for run in whole]
        # The user vouches for these ions, however few.
        pairs = compare(profiles, partners(profiles, sets_scale), min_shared=1)
        factors = np.exp(-log_loads(pairs, sets_scale))
        return Scales(factors, connected_sets(len(factors), pairs), "proteins", responses)
    if mended:
        profiles = [level(run, profile) for run, profile in enumerate(profiles)]
        stale = [pair for pair in pairs if pair.first in mended or pair.second in mended]
        pairs = [pair for pair in pairs if pair.first not in mended and pair.second not in mended]
        pairs += compare(profiles, _ends(stale), min_shared=1)
        loads = log_loads(pairs, sets_scale)

    sets = connected_sets(len(loads), pairs)
    joined = sorted({run for ends in _ends(pairs) for run in ends})
    rough = tuple(run for run in joined if len(profiles[run].ions) < MIN_SHARED)
    if method == "median":
        return Scales(np.exp(-loads), sets, method, responses, rough=rough)

    units = owners.proteins
    if method == "mode" and owners.peptides is not None and len(np.unique(units)) < MIN_PROTEINS:
        units = owners.peptides
    modes = Modes(profiles, loads.copy(), units, owners.are_loads_raw, uses_clues=method == "auto")
    labels = np.array(groups)
    members = {str(name): np.flatnonzero(labels == name) for name in np.unique(labels)}
    followers = [members.pop(name) for name in FOLLOWERS if name in members]
    modes.rescale(members)
    leading = np.sort(np.concatenate(list(members.values())))
    if modes.is_evident:
        is_led = np.isin(labels, list(members))
        loads = log_loads([_settled(pair, modes.loads, is_led) for pair in pairs], sets_scale)
    modes.loads = loads
    for runs in followers:
        modes.follow(runs, leading)
    used = "mode" if modes.is_evident else "median"
    doubts = modes.between_groups, modes.within_groups
    return Scales(np.exp(-modes.loads), sets, used, responses, *doubts, rough)


def _settled(pair: Pair, loads: Floats, is_known: Mask) -> Pair:
    """With the ratio of the loads, if both are known. The other pairs then place the rest."""
    if not (is_known[pair.first] and is_known[pair.second]):
        return pair
    return replace(pair, log_ratio=loads[pair.first] - loads[pair.second])


def _ends(pairs: Sequence[Pair]) -> list[tuple[int, int]]:
    return [(pair.first, pair.second) for pair in pairs]


def _compared(
    load: Callable[[int], Profile], sets_scale: Mask, ion_count: int
) -> tuple[list[Profile], list[Pair]]:
    """A bounded number of each run's ions, and the ratios between the runs."""
    runs = range(len(sets_scale))
    counts, is_cut = np.zeros(ion_count), False
    for run in runs:
        ions = load(run).ions
        # The other runs do not decide which ions set the scale.
        counts[ions] += sets_scale[run]
        is_cut |= len(ions) > MAX_IONS
    # Ions are numbered by protein; ties are scattered so that all proteins have a say.
    priority = counts + scattered(ion_count)

    def best(profile: Profile, among: Mask) -> Mask:
        ranked = np.where(among[profile.ions], priority[profile.ions], -1)
        last = np.sort(ranked)[-MAX_IONS] if len(ranked) > MAX_IONS else 0
        kept: Mask = ranked >= max(last, 0)
        return kept

    every = np.ones(ion_count, np.bool_)
    profiles = [profile.only(best(profile, every)) for profile in map(load, runs)]
    pairs = compare(profiles, partners(profiles, sets_scale))
    sets = connected_sets(len(runs), pairs)
    if is_cut and sets.any():
        # The ions that join two sets of runs may be among those left out.
        owner, bridges = np.full(ion_count, -1), ~every
        for run in runs:
            ions = load(run).ions
            bridges[ions] |= (owner[ions] >= 0) & (owner[ions] != sets[run])
            owner[ions] = sets[run]
        profiles = [run.only(best(run, every) | best(run, bridges)) for run in map(load, runs)]
        pairs = compare(profiles, partners(profiles, sets_scale))
    if any(len(run.ions) < MIN_SHARED for run in profiles):
        pairs += thin_links(profiles, partners(profiles, sets_scale))
    return profiles, pairs
