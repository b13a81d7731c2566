"""SILAC detection: which heavy lysine and arginine the identified or listed peptides carry."""

from collections import Counter

import polars as pl

from mzloom.chemistry.labels import TAGS, Labels, label_counts
from mzloom.errors import InputError
from mzloom.identify.search_results import Searches
from mzloom.settings.target import Target

LABELLED_SHARE = 0.02
"""A label is in use if this share of the peptides with its residue have it. Wrong PSMs of a search
that merely allowed the label stay below that."""


def detect_labels(searches: Searches, listed: pl.DataFrame | None, settings: Target) -> Labels:
    counts = Counter({} if listed is None else label_counts(listed["peptidoform"]))
    for results in searches.results.values():
        counts.update(results.label_counts)

    def added_mass(residue: str, name: str, setting: str) -> int:
        if setting != "auto":
            return int(setting)
        least = LABELLED_SHARE * counts[residue]
        seen = [mass for mass in TAGS[residue] if counts[f"{residue}{mass}"] > least]
        if len(seen) > 1:
            raise InputError(
                f"The peptides have {name} heavier by {' and '.join(map(str, seen))}, and only one "
                f"can be paired with the light form. Choose it with target.{name}."
            )
        return next(iter(seen), 0)

    return Labels(
        added_mass("K", "lysine", settings.lysine), added_mass("R", "arginine", settings.arginine)
    )
