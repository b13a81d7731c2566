"""Telling a table's format from its header, and finding the columns to read."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from mzloom._frozen import frozen
from mzloom.errors import InputError, listing
from mzloom.io.quantities.formats import (
    FORMATS,
    INCOMPLETE_TABLES,
    OTHER_TABLES,
    PLAIN,
    Format,
    Limit,
    Quantity,
)

RUN = "<run>"
LABELLED = (
    "Labelled quantities are read only from a plain table, with the columns run, label, peptide, "
    "charge, proteins and intensity."
)
_RUN_COLUMNS = "Run|File Name|Raw file|raw.name"
"""A table with one of these has a row for each run, and so no column for each."""
_NO_RUN = re.compile(r" (?:MaxLFQ|Unique|Total|Razor) Intensity$|^Unnamed: \d+$|^__index_level_")
"""FragPipe's further columns for a run, and the row numbers that pandas writes."""
CACHED_NAMES = 1 << 14
"""Room for the header of a wide table, which is compared with every format."""


@frozen
class Columns:
    """A format's columns under the names that one table gives them."""

    format: Format
    quantity: Quantity
    roles: dict[str, str]
    """With the role intensity, if there is a row for each run."""
    by_run: dict[str, dict[str, str]]
    """If there is a column for each run: for a role, each run's column."""
    fragment: list[str]
    limits: dict[str, Limit]
    unusable: dict[str, str]

    def of_runs(self, runs: list[str]) -> "Columns":
        by_run = {
            role: {run: columns[run] for run in runs if run in columns}
            for role, columns in self.by_run.items()
        }
        return replace(self, by_run=by_run)

    @property
    def repeats(self) -> str:
        """The format's rule, unless the table lacks a column that tells its rows apart."""
        lacks_fragment = self.quantity.fragment and not self.fragment
        is_unclear = lacks_fragment or set(self.format.distinguishing) - self.roles.keys()
        return "refuse" if is_unclear and self.format.repeats == "best" else self.format.repeats

    @property
    def quantity_name(self) -> str:
        wide = self.quantity.column.replace(RUN, "").strip() or "one for each run"
        return self.roles.get("intensity", wide)

    @property
    def used(self) -> list[str]:
        wide = [name for columns in self.by_run.values() for name in columns.values()]
        others = [*self.roles.values(), *self.fragment, *self.limits, *self.unusable]
        return list(dict.fromkeys(others + wide))


@lru_cache(CACHED_NAMES)
def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


class Header:
    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._by_bare = {_bare(name): name for name in reversed(self.names)}

    def find(self, choices: str) -> str | None:
        found = (self._by_bare.get(_bare(name)) for name in choices.split("|"))
        return next(filter(None, found), None)

    def has(self, needs: Iterable[str]) -> bool:
        return all(map(self.find, needs))

    def is_known(self) -> bool:
        signs = (*(each.needs for each in FORMATS), *OTHER_TABLES, *INCOMPLETE_TABLES)
        return any(map(self.has, signs))

    def match(self) -> Columns | None:
        candidates = (
            self._columns(each, quantity)
            for each in FORMATS
            if self.has(each.needs)
            for quantity in each.quantities
        )
        return next(filter(None, candidates), None)

    def _columns(self, form: Format, quantity: Quantity) -> Columns | None:
        roles = form.roles | {"intensity": quantity.column}
        by_run = {role: self._by_run(form, name) for role, name in roles.items() if RUN in name}
        found = {
            role: name
            for role, choices in roles.items()
            if RUN not in choices and (name := self.find(choices))
        }
        if "intensity" not in found and (not by_run.get("intensity") or self.find(_RUN_COLUMNS)):
            return None
        fragment = list(filter(None, map(self.find, quantity.fragment)))
        flags = form.unusable | quantity.unusable
        unusable = {name: reason for flag, reason in flags.items() if (name := self.find(flag))}
        return Columns(
            form,
            quantity,
            found,
            {role: runs for role, runs in by_run.items() if runs},
            fragment,
            {name: limit for q, limit in form.limits.items() if (name := self.find(q))},
            unusable,
        )

    def _by_run(self, form: Format, template: str) -> dict[str, str]:
        pattern = re.compile(template.replace(RUN, "(.+)"))
        others = "|".join([*form.needs, *form.roles.values(), form.not_runs])
        known = set(map(_bare, others.split("|")))
        return {
            match[1]: name
            for name in self.names
            if (match := pattern.fullmatch(name))
            and _bare(name) not in known
            and not _NO_RUN.search(name)
        }


def recognize(place: str, names: Sequence[str]) -> Columns:
    header = Header(names)
    if (columns := header.match()) is None:
        raise InputError(f"{place}: {_why_not(header)}.")
    pattern = columns.format.labelled_header
    if pattern and (label := next(filter(re.compile(pattern).search, names), None)):
        raise InputError(f'{place}: the column "{label}" shows labelled samples. {LABELLED}')
    counts = Counter(names)
    if twice := [name for name in columns.used if counts[name] > 1]:
        raise InputError(f'{place}: two columns are named "{twice[0]}". Rename or remove one.')
    return columns


def _why_not(header: Header) -> str:
    for needs, reason in OTHER_TABLES.items():
        if header.has(needs):
            return reason
    for form in FORMATS:
        if form is not PLAIN and header.has(form.needs):
            wanted = " or ".join(quantity.column for quantity in form.quantities)
            return (
                f"this looks like a table of {form.tool}, but it has no quantities ({wanted}). "
                "Export it again with them"
            )
    for needs, reason in INCOMPLETE_TABLES.items():
        if header.has(needs):
            return reason
    missing = [name.split("|")[0] for name in (*PLAIN.needs, "intensity") if not header.find(name)]
    tools = dict.fromkeys(form.tool for form in FORMATS if form is not PLAIN)
    return (
        f"its header ({listing(header.names)}) lacks {listing(missing)}. Give a table with the "
        "columns run, peptide, charge, proteins and intensity, or the ions or peptides of "
        f"{listing(tools, len(tools))}"
    )
