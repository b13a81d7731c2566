"""Which labels an experiment has, from its peptides, its spectra, its design and the settings."""

from collections import Counter
from collections.abc import Mapping

import polars as pl

from mzloom.chemistry import reporters
from mzloom.chemistry.labels import DIMETHYL, TAGS, Labels, label_counts
from mzloom.detect.stages import RunSignal
from mzloom.errors import InputError, listing
from mzloom.identify.search_results import Searches
from mzloom.settings import Settings

LABELLED_SHARE = 0.02
"""A label is in use if this share of the peptides with its residue have it. Wrong PSMs of a search
that merely allowed the label stay below that."""
TAGGED_SHARE = 0.2
"""Of the PSMs, for an isobaric tag. Where it was searched as variable, some lack it."""


def count_labels(searches: Searches, listed: pl.DataFrame | None) -> Counter[str]:
    counts = Counter({} if listed is None else label_counts(listed["peptidoform"]))
    for results in searches.results.values():
        counts.update(results.label_counts)
    return counts


def ms1_labels(counts: Mapping[str, int], settings: Settings) -> Labels:
    def masses(site: str, known: Mapping[int, str], setting: str, among: str) -> list[int]:
        if setting != "auto":
            return [int(mass) for mass in setting.split("+") if mass != "0"]
        return [mass for mass in known if counts[f"{site}{mass}"] > LABELLED_SHARE * counts[among]]

    lysine = masses("K", TAGS["K"], settings.target.lysine, "K")
    arginine = masses("R", TAGS["R"], settings.target.arginine, "R")
    dimethyl = masses("dimethyl", DIMETHYL, settings.labels.dimethyl, "all")
    if len(lysine) > 2 or len(dimethyl) > 3:
        name, found = (
            ("target.lysine", lysine) if len(lysine) > 2 else ("labels.dimethyl", dimethyl)
        )
        raise InputError(
            f"The peptides have labels of {listing(found)} Da, which are more than three channels. "
            f"Choose those of the experiment with {name}."
        )
    if len(dimethyl) > 1:
        medium = dimethyl[1] if len(dimethyl) > 2 else 0
        return Labels(light_dimethyl=dimethyl[0], medium_dimethyl=medium, dimethyl=dimethyl[-1])
    heavy = (max(found, default=0) for found in (lysine, arginine))
    return Labels(*heavy, *(found[0] if len(found) > 1 else 0 for found in (lysine, arginine)))


def isobaric_tag(
    signals: Mapping[str, RunSignal],
    counts: Mapping[str, int],
    labelled: pl.DataFrame | None,
    settings: Settings,
) -> str | None:
    """The reporter ions tell the make for certain, and the PSMs which tag of that make it is."""
    if settings.labels.tag != "auto":
        return None if settings.labels.tag == "none" else settings.labels.tag
    seen = Counter(run.tag for run in signals.values() if run.tag)
    if len({tag[0] for tag in seen}) > 1:
        some = {run.tag: f"{name} has {run.tag}" for name, run in signals.items() if run.tag}
        raise InputError(
            f"The runs have different tags: {listing(some.values())}. Analyse each kind by itself."
        )
    sighted = max(sorted(seen), key=seen.__getitem__, default=None)
    written = [tag for tag in reporters.TAGS if counts[tag] > TAGGED_SHARE * counts["all"]]
    if written := [tag for tag in written if not sighted or tag[0] == sighted[0]]:
        return written[0]
    if sighted or labelled is None or labelled["label"].str.starts_with("#").any():
        return sighted
    kit = reporters.kit_for(set(labelled["label"]))
    return kit.tags[0] if kit else None


def check_labels(
    labelled: pl.DataFrame | None, tag: str | None, labels: Labels, settings: Settings
) -> None:
    if labelled is not None and not tag and not labels:
        raise InputError(
            "The design names labels, but the peptides carry none. Search with the labels as "
            "modifications, or name them in target.lysine and target.arginine, in labels.dimethyl "
            "or in labels.tag. MaxQuant's results need that."
        )
    if settings.labels.impurities and not tag:
        raise InputError(
            "labels.impurities is for TMT and iTRAQ, and these runs have no reporter ions. Leave "
            "it out."
        )
