"""What the headers of a design or a list mean."""

import re
from collections.abc import Sequence
from functools import cache

_NAMING = ("", "name", "s", "names")
_LABELS = (*_NAMING, "id", "ids", "identifier", "number", "no", "nr", "num", "code")
"""Words that may follow a column's name without changing its meaning, from the most telling."""
_TIME = "(expected|average|mean|apex|library|measured|observed|reference|target|precursor)?"
_TIME += "(rt|tr|ret(ention)? time|elution time|time)(apex|med)?"
_SECONDS, _MINUTES = "(s|secs?|seconds?)", "(mins?|minutes?)"
_OTHER_TIME = "window|tol|range|start|end|width|delta|diff|err|dev|sd|shift|min|max|index"
TIMES = (
    f"{_TIME} (in)? {_SECONDS}",
    f"{_TIME} (in)? {_MINUTES}",
    "rt|retention time",
    _TIME,
    "explicit retention time",
    f"(rt|retention time)(?!.*({_OTHER_TIME}).*(min|sec)|{_OTHER_TIME}).+ (sec|seconds|{_MINUTES})",
)
"""The names of a column of retention times. The explicit one is Skyline's, and the last allows
for a word between the name and its unit."""


def letters(header: str) -> str:
    """A header without regard to case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", header.casefold())


class Names:
    """For each meaning, the headers that have it, from the most telling to the least. They are
    patterns, in which spaces do not count."""

    def __init__(self, **names: Sequence[str]) -> None:
        self.names = names
        self.meaning = cache(self._meaning)

    def _meaning(self, header: str) -> tuple[str, tuple[int, ...]] | None:
        """With its rank, which is lower for a more telling header."""
        text = letters(header)
        found = [
            (label_rank, rank, meaning)
            for label_rank, label in enumerate(_LABELS)
            if text.endswith(label)
            for meaning, names in self.names.items()
            for rank, name in enumerate(names)
            if re.fullmatch(name.replace(" ", ""), text.removesuffix(label))
        ]
        if not found:
            return None
        label_rank, rank, meaning = min(found)
        # File No. says less than Raw file does.
        return meaning, (label_rank >= len(_NAMING), rank, label_rank)

    def meanings(self, headers: Sequence[str]) -> set[str]:
        return {found[0] for found in map(self.meaning, headers) if found}


def seconds_in_unit(header: str) -> float | None:
    """Of a column of `TIMES`, or None if its header does not say."""
    text = letters(header)
    if re.search(f"{_MINUTES}$|^explicit", text):
        return 60
    return 1 if re.search(f"(secs?|seconds?)$|[^a-z]{_SECONDS}[^a-z]*$", header.lower()) else None
