"""What the names of a design's groups say about the experiment."""

import re
from collections.abc import Iterable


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


def is_control(group: str) -> bool:
    return bool(_CONTROL.search(group) or _EMPTY_VECTOR.fullmatch(group))


def controls_first(groups: Iterable[str]) -> list[str]:
    """Otherwise in the given order, but for baits, which come last."""
    return sorted(groups, key=lambda group: (not is_control(group), bool(_BAIT.search(group))))


def is_pull_down(group: str, control: str) -> bool:
    """Whether the group was made to enrich proteins over the control."""
    has_bait = _BAIT.search(group) and not _BAIT.search(control)
    return bool(has_bait or _NO_BAIT.search(control)) and not is_control(group)
