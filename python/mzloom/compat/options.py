"""A replaced tool's options, and what becomes of each."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from mzloom._frozen import frozen

Value = str | int | float | bool | list[str]
Warn = Callable[[str], None]


@frozen
class Option:
    name: str
    default: Value
    """Also gives the option's type."""
    meaning: str
    """What it does here; for an ignored option, what happens instead."""
    ignored: bool = False
    setting: str | None = None
    """The mzloom setting that takes the value unchanged, if there is one."""
    choices: Sequence[str] = ()


def as_setting(name: str, default: Value, setting: str) -> Option:
    return Option(name, default, f"`{setting}`", setting=setting)


def ignored(prefix: str, defaults: Mapping[str, Value], instead: str) -> list[Option]:
    return [
        Option(prefix + name, default, instead, ignored=True) for name, default in defaults.items()
    ]


def as_text(value: Value) -> str:
    if isinstance(value, list):
        return " ".join(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def help_text(tool: str, options: Iterable[Option], dash: str = "-") -> str:
    lines = (
        f"  {dash}{option.name} (default: {as_text(option.default) or 'none'})\n      "
        + ("Ignored. " * option.ignored + option.meaning).replace("`", "")
        for option in options
    )
    return "\n".join([f"Usage: mzloom compat {tool} OPTIONS\n", *lines])
