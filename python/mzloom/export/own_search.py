"""What mzloom's own search looked for. The settings of another engine's search are not known."""

from typing import Any, Literal, Self

import polars as pl

from mzloom._frozen import frozen
from mzloom.export.source import Source
from mzloom.search.modifications import SiteModification, on_fixed, parse_fixed, parse_modifications

_DECIMALS = 4
"""Of a tolerance, in ppm or Da. More would claim a precision that the measurement lacks."""


@frozen
class Window:
    """How far a recorded m/z could be below and above the true one, in any run."""

    minus: float
    plus: float
    unit: Literal["ppm", "Da"]

    @classmethod
    def of(cls, searches: pl.DataFrame, kind: str) -> Self:
        # A window in Da is an ion trap's, and takes in any that is given in ppm.
        unit: Literal["ppm", "Da"] = "Da" if "Da" in searches[f"{kind}_unit"] else "ppm"
        offset, width = pl.col(f"{kind}_offset"), pl.col(f"{kind}_tolerance")
        ends = searches.filter(pl.col(f"{kind}_unit") == unit).select(
            minus=(width - offset).max(), plus=(width + offset).max()
        )
        minus, plus = (round(max(end, 0.0), _DECIMALS) for end in ends.row(0))
        return cls(minus, plus, unit)


@frozen
class OwnSearch:
    settings: dict[str, Any]
    fixed: tuple[SiteModification, ...]
    variable: tuple[SiteModification, ...]
    precursor: Window
    fragment: Window


def is_own_search(source: Source) -> bool:
    return bool(source.result.manifest["inputs"].get("search"))


def own_search(source: Source) -> OwnSearch | None:
    if not is_own_search(source):
        return None
    settings, searches = source.settings["search"], source.read("searches")
    fixed = parse_fixed(settings["fixed"])

    def as_on_peptides(variable: SiteModification) -> SiteModification:
        """Together with a fixed one it may have a name of its own, as Pyro-carbamidomethyl."""
        whole = on_fixed(variable, fixed)
        return whole if whole.tag.count("[") == 1 else variable

    return OwnSearch(
        settings,
        fixed,
        tuple(map(as_on_peptides, parse_modifications(settings["variable"], "search.variable"))),
        Window.of(searches, "precursor"),
        Window.of(searches, "fragment"),
    )
