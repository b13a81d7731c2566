"""Times and doses as people type them into a design, such as 30 min beside 2h."""

import re
from collections.abc import Iterable

_HOUR = 3600.0
_TIMES = {
    "s|sec|seconds?": 1.0,
    "min|mins|minutes?": 60.0,
    "h|hrs?|hours?": _HOUR,
    "d|days?": 24 * _HOUR,
    "w|wks?|weeks?": 7 * 24 * _HOUR,
}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "": 1.0}
_AMOUNT = re.compile(r"(\d+(?:\.\d+|,\d\d?)?) ?(\D*)")
_DOSE = re.compile(f"([{''.join(_PREFIXES)}]?)(m|g(?:/[a-z]+)?)")


def in_one_unit(texts: Iterable[str]) -> list[float] | None:
    """None unless each is a number with a unit of one kind. Zero needs none."""
    values, kinds = [], set()
    for text in texts:
        if not (found := _AMOUNT.fullmatch(text)):
            return None
        number, unit = float(found[1].replace(",", ".")), found[2].lower()
        kind, factor = unit, 1.0
        if seconds := next((it for name, it in _TIMES.items() if re.fullmatch(name, unit)), None):
            kind, factor = "time", seconds
        elif dose := _DOSE.fullmatch(unit):
            kind, factor = dose[2], _PREFIXES[dose[1]]
        values.append(number * factor)
        kinds |= {kind} if number or unit else set()
    return values if len(kinds) == 1 and kinds != {""} else None
