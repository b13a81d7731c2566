"""What the names of a design's groups say about the experiment."""

import re
from collections import Counter
from collections.abc import Iterable

DEFAULT_GROUP = "all"


def _words(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![a-z])({alternatives})s?(?![a-z])")


_EMPTY_PULL_DOWN = r"igg|isotype|bead|resin|no.?(bait|antibody|ab|biotin)|untagged"
_CONTROL = _words(
    r"control|ctrl?|wt|wild.?type|untreated|vehicle|mock|dmso|healthy|normal|baseline|before|pre"
    rf"|reference|{_EMPTY_PULL_DOWN}"
)
_EMPTY_VECTOR = re.compile(r"(?i)ev|empty.?vector|e?gfp")
"""Only as a whole name, since a bait may be called GFP-X."""
_NO_BAIT, _BAIT = _words(_EMPTY_PULL_DOWN), _words(r"bait|co.?ip|pull.?down|bioid|turboid|apex")
_ROLE_NAMES = {
    "qc": re.compile(r"(?i)(pool(ed)?[ _-]?)?(qc|quality[ _-]?control)([ _-]?(pool|sample))?s?\d*"),
    "blank": re.compile(
        r"(?i)((solvent|extraction|process|procedural|method|reagent|instrument|water|buffer)"
        r"[ _-]?)?(blank|blk)([ _-]?(run|sample))?s?[ _-]?\d*"
    ),
}
_COUNT = re.compile(r"(?i)(?:(?:(?:bio)? ?rep(?:licate)?|b?r|n|#)[ ._-]?)?(\d+|[a-z])")


def is_control(group: str) -> bool:
    return bool(_CONTROL.search(group) or _EMPTY_VECTOR.fullmatch(group))


def controls_first(groups: Iterable[str]) -> list[str]:
    """Otherwise in the given order, but for baits, which come last."""
    return sorted(groups, key=lambda group: (not is_control(group), bool(_BAIT.search(group))))


def is_pull_down(group: str, control: str) -> bool:
    """Whether the group was made to enrich proteins over the control."""
    has_bait = _BAIT.search(group) and not _BAIT.search(control)
    return bool(has_bait or _NO_BAIT.search(control)) and not is_control(group)


def role_of(group: str) -> str | None:
    """The role of runs that have none, if their group is named after one."""
    return next((role for role, name in _ROLE_NAMES.items() if name.fullmatch(group)), None)


def counts_in_each_group(replicates: Iterable[tuple[str, str]]) -> bool:
    """Whether the groups number their replicates from the start, as in 1, 2, 3 and 1, 2, 3. The
    same number in two groups then says nothing of pairs. Each pair is a group and a replicate."""
    distinct = set(replicates)
    counts = [_COUNT.fullmatch(replicate) for _, replicate in distinct]
    if not all(counts) or not any(re.fullmatch("(?i)0*[01]|a", c[1]) for c in counts if c):
        return False
    uses = Counter(replicate for _, replicate in distinct)
    sharing = {group for group, replicate in distinct if uses[replicate] > 1}
    return sharing == {group for group, _ in distinct}
