"""Settings from and to TOML, mappings and `section.key=value` text, with every value checked."""

import json
import math
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import Field, fields, replace
from pathlib import Path
from types import NoneType
from typing import Any, Literal, TypeAlias, get_args, get_origin

from mzloom._text import read_typed
from mzloom.errors import InputError, suggestion
from mzloom.settings.sections import Settings

SettingsLike: TypeAlias = Settings | Mapping[str, Any] | str | os.PathLike[str] | None
"""A TOML file, or a mapping with keys such as "align.slack" or with one mapping a section."""

_DEFAULTS = Settings()
_FIELDS = {
    f"{section.name}.{field.name}": field
    for section in fields(Settings)
    for field in fields(getattr(_DEFAULTS, section.name))
}


def resolve(source: SettingsLike = None, assignments: Iterable[str] = ()) -> Settings:
    """The defaults, changed by `source` and then by `section.key=value` assignments."""
    settings = _DEFAULTS
    if isinstance(source, Settings):
        settings = source
    elif isinstance(source, Mapping):
        settings = _update(settings, source, "settings")
    elif not isinstance(source, str | os.PathLike | None):
        raise InputError(
            "settings must be a dictionary or the path of a TOML file, "
            f"not a {type(source).__name__}."
        )
    elif source is not None:
        settings = _update(settings, _read_toml(Path(source)), str(source))
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(
                f"--set {assignment}: the value is missing. Write it as section.key=value, "
                "for example proteins.min_peptides=2."
            )
        settings = _update(settings, {name.strip(): text.strip()}, "--set")
    for name in ("mz", "rt"):
        low, high = (getattr(settings.read, f"{end}_{name}") for end in ("min", "max"))
        if low is not None and high is not None and low >= high:
            raise InputError(f"read.min_{name} ({low:g}) must be below read.max_{name} ({high:g}).")
    for name, section in (("proteins", settings.proteins), ("search", settings.search)):
        if section.min_length > section.max_length:
            raise InputError(
                f"{name}.min_length ({section.min_length}) must not be above "
                f"{name}.max_length ({section.max_length})."
            )
    return settings


def named_settings(source: SettingsLike, assignments: Iterable[str] = ()) -> frozenset[str]:
    """Those that the arguments of `resolve` name, also if they give them their defaults."""
    if isinstance(source, str | os.PathLike):
        source = _read_toml(Path(source))
    names = dict(_flatten(source)) if isinstance(source, Mapping) else {}
    return frozenset({*names, *(text.partition("=")[0].strip() for text in assignments)})


def _read_toml(path: Path) -> dict[str, Any]:
    import tomllib  # Few commands have such a file.

    try:
        return tomllib.loads(read_typed(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. `mzloom config` prints an example."
        ) from None


def changed_values(section: Any) -> dict[str, Any]:
    """A section's settings that do not have their defaults."""
    return {
        field.name: value
        for field in fields(section)
        if (value := getattr(section, field.name)) != field.default
    }


def as_assignments(section: str, values: Mapping[str, Any]) -> str:
    """For a message."""
    return ", ".join(
        f"{section}.{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in values.items()
    )


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _update(settings: Settings, values: Mapping[str, Any], origin: str) -> Settings:
    for name, value in _flatten(values):
        if name not in _FIELDS:
            same_key = [known for known in _FIELDS if known.endswith("." + name.split(".")[-1])]
            hint = f" Did you mean {same_key[0]}?" if same_key else suggestion(name, _FIELDS)
            raise InputError(
                f"{origin}: there is no setting {name}.{hint} `mzloom config` lists them all."
            )
        try:
            converted = _convert(value, _FIELDS[name].type, _FIELDS[name])
        except ValueError as error:
            raise InputError(f"{origin}: {name} must be {error}, not {value!r}.") from None
        section, key = name.split(".")
        changed = replace(getattr(settings, section), **{key: converted})
        settings = replace(settings, **{section: changed})
    return settings


def _convert(value: Any, kind: Any, field: Field[Any]) -> Any:
    """Text is accepted for every kind. Raises ValueError with what was expected."""
    options = get_args(kind)
    word = value.strip("\"'").lower() if isinstance(value, str) else None
    if NoneType in options:
        return None if value is None or word == "auto" else _convert(value, options[0], field)
    if get_origin(kind) is Literal:
        word = str(value).lower() if word is None else word
        if word not in options:
            raise ValueError("one of " + ", ".join(options))
        return word
    if get_origin(kind) is tuple:
        if isinstance(value, str):
            bare = value[1:-1] if value.startswith("[") and value.endswith("]") else value
            value = [part.strip() for part in bare.split(",") if part.strip()]
        items = value if isinstance(value, Iterable) else [value]
        converted = tuple(dict.fromkeys(_convert(item, options[0], field) for item in items))
        if field.default and not converted and options[0] is not str:
            raise ValueError("a list with at least one value")
        return converted
    if kind is bool:
        if isinstance(value, bool) or word in ("true", "false"):
            return value is True or word == "true"
        raise ValueError("true or false")
    if kind is str:
        return re.sub(r"""^(["'])([^"']*)\1$""", r"\2", str(value))
    return _number(value, kind, field.metadata["low"], field.metadata["high"])


def _number(value: Any, kind: type, low: float | None, high: float | None) -> Any:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isfinite(number) and low <= number <= high and (kind is float or number.is_integer()):
        return kind(number)
    expected = "a whole number" if kind is int else "a number"
    if high < math.inf:
        raise ValueError(f"{expected} from {low:g} to {high:g}")
    raise ValueError(f"{expected} of at least {low:g}" if low > -math.inf else expected)


def as_toml(settings: Settings = _DEFAULTS) -> str:
    """Every setting with its meaning, as a file that `--config` reads."""
    lines = ['# mzloom settings. "auto" means that mzloom chooses from the data, or sets no limit.']
    for section in fields(settings):
        values = getattr(settings, section.name)
        lines += ["", f"[{section.name}]  # {values.__doc__}"]
        for field in fields(values):
            meaning, value = field.metadata["meaning"], getattr(values, field.name)
            if get_origin(field.type) is Literal:
                meaning += f" One of: {', '.join(get_args(field.type))}."
            lines += [f"# {line}" for line in textwrap.wrap(meaning, 90)]
            lines.append(f"{field.name} = {json.dumps('auto' if value is None else value)}")
    return "\n".join(lines) + "\n"
