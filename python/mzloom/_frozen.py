"""Dataclasses that are quick to define.

Before Python 3.13, `dataclass(frozen=True)` compiles six methods for each class, which for ours is
a quarter of a second at every start. These share all but `__init__`.
"""

from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: Class) -> Class:
    return _defined(cls, kw_only=False)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field,))
def frozen_keywords(cls: Class) -> Class:
    return _defined(cls, kw_only=True)


def _defined(cls: Class, kw_only: bool) -> Class:
    shared = {"__eq__": _equal, "__hash__": _hash, "__repr__": _text, "__setattr__": _set_once}
    # Without a docstring, dataclass would make one from the signature.
    for name, value in (shared | {"__doc__": cls.__doc__ or cls.__name__}).items():
        setattr(cls, name, value)
    dataclass(cls, eq=False, repr=False, kw_only=kw_only)
    return cls


def _set_once(self: Any, name: str, value: Any) -> None:
    if name in self.__dict__ or name not in self.__dataclass_fields__:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")
    self.__dict__[name] = value


def _compared(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, it.name) for it in fields(self) if it.compare)


def _equal(self: Any, other: Any) -> bool:
    return type(self) is type(other) and _compared(self) == _compared(other)


def _hash(self: Any) -> int:
    return hash(_compared(self))


def _text(self: Any) -> str:
    values = (f"{it.name}={getattr(self, it.name)!r}" for it in fields(self) if it.repr)
    return f"{type(self).__name__}({', '.join(values)})"
