"""The errors that a user can mend."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """A file, setting or argument is wrong. The message names it, the cause and what to do."""


def suggestion(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    near = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f" Did you mean {near[0]}?" if near else ""


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few names, for a message."""
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
