"""From the design and the settings to linear models. Those for pairs of groups are made here."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from mzloom.detect.status import UNDECIDED, is_sample
from mzloom.differential.covariates import chosen, covariate_columns
from mzloom.differential.factorial import factorial_plan
from mzloom.differential.formula import implied_formula
from mzloom.differential.models import Model, Plan, Question, Replicates
from mzloom.differential.questions import ANY_DIFFERENCE, default_pairs, named_pairs
from mzloom.differential.replicates import (
    check_pairs,
    compared_runs,
    is_bridged,
    is_paired,
    plex_columns,
    with_pairs,
    with_units,
)
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.gene_sets import read_gene_sets
from mzloom.io.groups import controls_first
from mzloom.result import in_design_order
from mzloom.settings.sections import Compare

MIN_OWN_DEGREES = 4
"""Of freedom, as with three replicates a group. With fewer, a variance needs the other groups."""
Pair = tuple[str, str]
_CHOOSE = (
    "cannot be tested until you choose a normalisation. Repeat the run with "
    "quantify.normalize_proteins, quantify.normalize = mode or quantify.normalize_within = group."
)


def check_settings(runs: pl.DataFrame, settings: Compare) -> None:
    """Refuse, before any work is done, unknown names and covariates with odd cells."""
    covariates = runs.select("run", "covariates").explode("covariates").drop_nulls()
    covariates, samples = covariates.unnest("covariates"), with_units(runs.filter(is_sample()))
    chosen(covariates["name"], settings)
    if settings.gene_sets:
        read_gene_sets(settings.gene_sets)
    if formula := _formula(samples, covariates, settings):
        factorial_plan(samples.drop("covariates"), covariates, formula, settings, lambda _: None)
        return
    _pairs(in_design_order(samples, "group").to_list(), settings.contrasts)
    if settings.table != "none" and samples["unit"].n_unique() > samples["group"].n_unique() > 1:
        covariate_columns(samples, covariates, settings)


def make_plan(
    runs: pl.DataFrame,
    covariates: pl.DataFrame,
    settings: Compare,
    warn: Callable[[str], None],
    pools_groups: bool,
) -> Plan:
    """Unless it `pools_groups`, as limma does, two groups with enough replicates get a model of
    their own, so that a third that varies more or less does not lend them its variance."""
    has_bridges, runs = is_bridged(runs), compared_runs(runs)
    undecided = set(runs.filter(pl.col("normalized_by").str.starts_with(UNDECIDED))["group"])
    if formula := _formula(runs, covariates, settings):
        if undecided:
            raise InputError(f"{formula} {_CHOOSE}")
        return factorial_plan(runs, covariates, formula, settings, warn, has_bridges)

    groups = in_design_order(runs, "group").to_list()
    if len(groups) < 2:
        raise InputError(
            "There is only one group of samples, so there is nothing to compare. Repeat the run "
            "with a --design that has a column named group, or name its factors in compare.formula."
        )
    units = with_pairs(runs, covariates, settings, warn).unique("unit").sort("unit")
    if len(units) == len(groups):
        raise InputError(
            "No group has biological replicates, so no change can be tested. Runs of one sample or "
            "subject count as one. Check the columns sample and subject of the design."
        )
    names, columns = covariate_columns(runs, covariates, settings)
    in_group = (units["group"].to_numpy()[:, None] == np.array(groups)).astype(float)
    subjects = units["subject"].rank("dense").cast(pl.Int64).to_numpy()
    design = np.column_stack([in_group, columns])
    replicates = Replicates(design, plex_columns(runs), in_group, subjects)
    unit = np.eye(design.shape[1])

    def model(members: Sequence[str], pairs: list[Pair], by_plex: bool = True) -> Model:
        used = np.flatnonzero(units["group"].is_in(members))
        sides = [(groups.index(first), groups.index(second)) for first, second in pairs]
        questions = [
            Question(_name(pair), unit[[a]] - unit[[b]], [(a, b)], pair)
            for pair, (a, b) in zip(pairs, sides, strict=True)
        ]
        paired = is_paired(units["subject"].gather(used), settings)
        return replicates.model(questions, paired, by_plex, used)

    wanted = _decided(_pairs(groups, settings.contrasts), undecided, warn)
    check_pairs(units["subject"], settings, warn)
    determined = model(groups, wanted).is_determined()
    if not pools_groups and len(groups) > 2:
        determined &= [not model(pair, [pair]).is_determined(MIN_OWN_DEGREES)[0] for pair in wanted]
    together = [pair for pair, fits in zip(wanted, determined, strict=True) if fits]
    models = [model(groups, together)] if together else []
    # Groups of different subjects cannot be compared within subjects, but can be by themselves.
    for pair in (pair for pair in wanted if pair not in together):
        # Where the plexes do not mix the groups, only a bridge compares them.
        tried = (model(pair, [pair], by_plex) for by_plex in (True, not has_bridges))
        if apart := next((one for one in tried if one.is_determined()[0]), None):
            models.append(apart)
        elif replicates.plexes.size and not has_bridges:
            warn(
                f"{_name(pair)} is not tested, since too few plexes have both groups. If a "
                "channel of each plex holds the same standard, give it the role bridge."
            )
        elif names:
            warn(
                f"{_name(pair)} is not tested, since the groups cannot be told apart from "
                f"{' and '.join(names)}, or have too few replicates for that. To test it without "
                "this correction, add --set compare.covariates=[]."
            )
        else:
            warn(f"{_name(pair)} is not tested, since its groups have too few replicates.")
    return Plan(runs, in_group, models, names)


def _formula(runs: pl.DataFrame, covariates: pl.DataFrame, settings: Compare) -> str:
    """Empty if only pairs of groups are asked for."""
    known = named_pairs(runs["group"].unique().to_list()) if settings.contrasts else {}
    if settings.formula or not (others := [it for it in settings.contrasts if it not in known]):
        return settings.formula
    return implied_formula(runs, covariates, others, settings)


def _name(pair: Pair) -> str:
    return " vs ".join(pair)


def _decided(pairs: list[Pair], undecided: set[str], warn: Callable[[str], None]) -> list[Pair]:
    """Those whose groups are known to be on one scale."""
    kept = [pair for pair in pairs if not undecided & set(pair)]
    if left := [_name(pair) for pair in pairs if pair not in kept]:
        if not kept:
            raise InputError(f"{listing(left)} {_CHOOSE}")
        warn(f"{listing(left)} {_CHOOSE}")
    return kept


def _pairs(groups: list[str], texts: Sequence[str]) -> list[Pair]:
    if not texts:
        return default_pairs(controls_first(groups))
    known = named_pairs(groups)
    if unknown := [text for text in texts if text not in known]:
        raise InputError(
            f'compare.contrasts: "{unknown[0]}" does not name two groups.'
            f'{suggestion(unknown[0], [*known, ANY_DIFFERENCE])} Write "A vs B", with groups from '
            f"{listing(groups)}. Blanks, QC runs and library runs are not compared. For other "
            "questions, name the design's columns in compare.formula."
        )
    return [known[text] for text in texts]
