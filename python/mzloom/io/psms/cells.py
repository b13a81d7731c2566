"""A piece of a table of search results, whose columns have several names."""

import re
from collections.abc import Callable, Collection
from pathlib import Path

import polars as pl

from mzloom._frozen import frozen
from mzloom.errors import InputError
from mzloom.io.numbers import numbers
from mzloom.io.psms.modifications import with_listed
from mzloom.io.tables import FALSE, TRUE

_TRUE = (*TRUE, "decoy", "d")
_FALSE = (*FALSE, "target")
Columns = dict[str, pl.Expr]


@frozen
class Table:
    """Columns by the first of several names that the table has; null if it has none."""

    path: Path
    cells: pl.DataFrame
    separator: str = ""

    def name(self, *names: str) -> str | None:
        return next((name for name in names if name in self.cells.columns), None)

    def text(self, *names: str) -> pl.Expr:
        return pl.col(name) if (name := self.name(*names)) else pl.lit(None, pl.String)

    def number(self, *names: str) -> pl.Expr:
        return (
            pl.lit(self.floats(name)) if (name := self.name(*names)) else pl.lit(None, pl.Float64)
        )

    def floats(self, name: str) -> pl.Series:
        return numbers(self.path, self.cells, name, self.separator)

    def flag(self, *names: str) -> pl.Expr:
        if (name := self.name(*names)) is None:
            return pl.lit(None, pl.Boolean)
        word = pl.col(name).str.to_lowercase()
        if len(bad := self.cells.filter(~word.is_in([*_TRUE, *_FALSE]))):
            raise InputError(
                f'{self.path}, line {bad["file line"][0]}: "{bad[name][0]}" in the column '
                f'"{name}" is neither true nor false. Change it to true or false.'
            )
        return word.is_in(_TRUE)

    def modified(self, peptide: pl.Expr, listed: pl.Expr) -> pl.Expr:
        return pl.lit(with_listed(self.cells.select(peptide=peptide, listed=listed)))


def split(text: pl.Expr, separators: str) -> pl.Expr:
    return text.str.extract_all(f"[^{separators}]+")


def has(*names: str | tuple[str, ...]) -> Callable[[Collection[str]], bool]:
    choices = [(name,) if isinstance(name, str) else name for name in names]
    return lambda keys: all(any(name in keys for name in synonyms) for synonyms in choices)


def named_as_decoys(path: Path) -> bool:
    """Percolator writes decoys to a file of their own, and only its name says so."""
    words = re.split(r"[\W_]+", path.name.lower())
    return bool({"decoy", "decoys"} & set(words)) and not {"target", "targets"} & set(words)
