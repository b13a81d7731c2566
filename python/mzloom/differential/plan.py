"""From the design to linear models: the replicates, the contrasts and the covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import schema
from mzloom.detect.status import UNDECIDED, is_sample
from mzloom.differential.covariates import chosen, covariate_columns
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.groups import controls_first
from mzloom.result import in_design_order
from mzloom.settings.sections import Compare
from mzloom.stats.linear import Design, Floats

MAX_GROUPS_IN_ALL_PAIRS = 4
"""They give six contrasts. More would be too many to read."""
MIN_PAIRED_SHARE = 0.5
"""Of the replicates. Pairing leaves out the subjects that are in only one group."""
MIN_OWN_DEGREES = 4
"""Of freedom, as with three replicates a group. With fewer, a variance needs the other groups."""
Contrast = tuple[str, str]


@dataclass(frozen=True)
class Model:
    replicates: NDArray[np.int64]
    """Those of the plan that it uses."""
    design: Design
    contrasts: list[Contrast]
    is_paired: bool
    by_plex: bool
    """Whether it has a term for each plex."""


@dataclass(frozen=True)
class Plan:
    runs: pl.DataFrame
    """The compared runs, with `unit`, which numbers the biological replicates."""
    groups: list[str]
    members: Floats
    """A row for each biological replicate, with a 1 in the column of its group."""
    models: list[Model]
    covariates: list[str]

    def sides(self, model: Model) -> list[tuple[int, int]]:
        """The numbers of each contrast's groups."""
        return [(self.groups.index(a), self.groups.index(b)) for a, b in model.contrasts]


def name_of(contrast: Contrast) -> str:
    return " vs ".join(contrast)


def compared_runs(runs: pl.DataFrame) -> pl.DataFrame:
    """The samples. Runs of one subject in one group are one biological replicate."""
    runs = schema.RUNS.completed(runs)
    # A run that only looks blank is compared if it was scaled like a sample.
    is_scaled = pl.col("normalized_by").is_not_null()
    status = pl.col("status")  # Null until the runs are read.
    is_usable = status.ne_missing("failed") & (status.ne_missing("blank") | is_scaled)
    return _with_units(runs.filter(is_sample(), is_usable))


def _with_units(runs: pl.DataFrame) -> pl.DataFrame:
    return runs.with_columns(unit=pl.struct("group", "subject").rank("dense").cast(pl.Int64) - 1)


def has_replicates(runs: pl.DataFrame) -> bool:
    """Technical ones count, so that the user learns why they give no comparison."""
    runs = compared_runs(runs)
    return runs.n_unique(["subject", "sample", "replicate"]) > runs["group"].n_unique() > 1


def check_settings(runs: pl.DataFrame, settings: Compare) -> None:
    """Refuse, before any work is done, unknown names and covariates with odd cells."""
    _contrasts(in_design_order(runs.filter(is_sample()), "group").to_list(), settings.contrasts)
    covariates = runs.select("run", "covariates").explode("covariates").drop_nulls()
    covariates, samples = covariates.unnest("covariates"), _with_units(runs.filter(is_sample()))
    chosen(covariates["name"], settings)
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
    is_bridged = (
        "plex" in runs
        and runs.filter(role="bridge", status="ok")["plex"].n_unique() == runs["plex"].n_unique()
    )
    runs = compared_runs(runs)
    groups = in_design_order(runs, "group").to_list()
    units = _with_pairs(runs, covariates, settings, warn).unique("unit").sort("unit")
    if len(groups) < 2:
        raise InputError(
            "There is only one group of samples, so there is nothing to compare. Repeat the run "
            "with a --design that has a column named group."
        )
    if len(units) == len(groups):
        raise InputError(
            "No group has biological replicates, so no change can be tested. Runs of one sample or "
            "subject count as one. Check the columns sample and subject of the design."
        )
    names, columns = covariate_columns(runs, covariates, settings)
    in_group = (units["group"].to_numpy()[:, None] == np.array(groups)).astype(float)
    subjects = units["subject"].rank("dense").cast(pl.Int64).to_numpy()

    plexes = _plex_columns(runs)

    def model(
        members: Sequence[str], contrasts: list[Contrast], is_paired: bool, by_plex: bool = True
    ) -> Model:
        used = np.flatnonzero(units["group"].is_in(members))
        design = np.column_stack([in_group, columns, *[plexes] * by_plex])[used]
        unit = dict(zip(groups, np.eye(design.shape[1]), strict=False))
        weights = np.array([unit[first] - unit[second] for first, second in contrasts])
        shared = 0.0 if by_plex else _bridge_errors(design, weights, plexes[used])
        return Model(
            used,
            Design(design, subjects[used] * is_paired, weights, shared),
            contrasts,
            is_paired,
            by_plex and plexes.size > 0,
        )

    def is_determined(candidate: Model, degrees: int = 1) -> NDArray[np.bool_]:
        fits = candidate.design.fit(np.zeros((1, len(candidate.replicates))))
        return np.asarray(~np.isnan(fits.estimates[0]) & (fits.degrees[0] >= degrees))

    def shares_subjects(members: Sequence[str]) -> float:
        among = units.filter(pl.col("group").is_in(members))
        return float(among["subject"].is_duplicated().sum()) / len(among)

    def pairs(members: Sequence[str]) -> bool:
        is_usual = shares_subjects(members) >= MIN_PAIRED_SHARE
        return {"true": shares_subjects(members) > 0, "false": False}.get(settings.paired, is_usual)

    wanted = _decided(runs, _contrasts(groups, settings.contrasts), warn)
    if settings.paired == "true" and not pairs(groups):
        raise InputError(
            "compare.paired is true, but no subject is in two groups. Give the design a column "
            "named subject."
        )
    if settings.paired == "auto" and shares_subjects(groups) and not pairs(groups):
        warn(
            "A few subjects are in several groups, and their samples are compared as independent "
            "ones. To compare only those pairs, set compare.paired = true."
        )
    determined = is_determined(model(groups, wanted, pairs(groups)))
    if not pools_groups and len(groups) > 2:
        own = (model(contrast, [contrast], pairs(contrast)) for contrast in wanted)
        determined &= [not is_determined(apart, MIN_OWN_DEGREES)[0] for apart in own]
    together = [contrast for contrast, fits in zip(wanted, determined, strict=True) if fits]
    models = [model(groups, together, pairs(groups))] if together else []
    # Groups of different subjects cannot be compared within subjects, but can be by themselves.
    for contrast in (contrast for contrast in wanted if contrast not in together):
        # Where the plexes do not mix the groups, only a bridge compares them.
        tried = (model(contrast, [contrast], pairs(contrast), by) for by in (True, not is_bridged))
        if apart := next((one for one in tried if is_determined(one)[0]), None):
            models.append(apart)
        elif plexes.size and not is_bridged:
            warn(
                f"{name_of(contrast)} is not tested, since too few plexes have both groups. If a "
                "channel of each plex holds the same standard, give it the role bridge."
            )
        elif names:
            warn(
                f"{name_of(contrast)} is not tested, since the groups cannot be told apart from "
                f"{' and '.join(names)}, or have too few replicates for that. To test it without "
                "this correction, add --set compare.covariates=[]."
            )
        else:
            warn(f"{name_of(contrast)} is not tested, since its groups have too few replicates.")
    return Plan(runs, groups, in_group, models, names)


def _plex_columns(runs: pl.DataFrame) -> Floats:
    """A plex is a batch: its samples share the errors of its reference and of its spectra."""
    if "plex" not in runs or runs["plex"].n_unique() < 2:
        return np.empty((runs["unit"].n_unique(), 0))
    shares = runs.select("plex").to_dummies().cast(pl.Float64).group_by(runs["unit"]).mean()
    return shares.sort("unit").drop("unit").to_numpy()


def _bridge_errors(design: Floats, contrasts: Floats, plexes: Floats) -> Floats:
    """A plex's samples all have the error of its bridge, which is measured no better than one of
    them. For a sample that is alone in its plex, the residuals show that error."""
    weights = contrasts @ np.linalg.pinv(design) @ plexes
    return np.asarray(weights**2 @ ((plexes > 0).sum(axis=0) > 1))


def _with_pairs(
    runs: pl.DataFrame, covariates: pl.DataFrame, settings: Compare, warn: Callable[[str], None]
) -> pl.DataFrame:
    """Replicates that each group numbers for itself make pairs only if the user says so."""
    if runs.unique("unit")["subject"].is_duplicated().any():
        return runs
    if settings.paired == "auto" and "bioreplicate" in covariates["name"]:
        warn(
            "Each group numbers its biological replicates from the start, so they are compared as "
            "independent ones. If one number is one subject in all groups, set compare.paired = "
            "true. If not, compare.paired = false ends this warning."
        )
    name = "bioreplicate" if "bioreplicate" in covariates["name"] else "replicate"
    numbered = runs.join(covariates.filter(name=name), on="run", how="left", maintain_order="left")
    numbered = numbered.with_columns(subject=pl.coalesce("value", "subject"))
    # The numbers of technical replicates do not go one to one with a group's subjects.
    counts = {
        numbered.n_unique(keys) for keys in (["group", "subject"], ["unit", "subject"], "unit")
    }
    return numbered if settings.paired == "true" and len(counts) == 1 else runs


def _decided(
    runs: pl.DataFrame, contrasts: list[Contrast], warn: Callable[[str], None]
) -> list[Contrast]:
    """Those whose groups are known to be on one scale."""
    undecided = set(runs.filter(pl.col("normalized_by").str.starts_with(UNDECIDED))["group"])
    kept = [contrast for contrast in contrasts if not undecided & set(contrast)]
    if left := [name_of(contrast) for contrast in contrasts if contrast not in kept]:
        question = (
            f"{listing(left)} cannot be tested until you choose a normalisation. Repeat the run "
            "with quantify.normalize_proteins, quantify.normalize = mode or "
            "quantify.normalize_within = group."
        )
        if not kept:
            raise InputError(question)
        warn(question)
    return kept


def _contrasts(groups: list[str], texts: Sequence[str]) -> list[Contrast]:
    if not texts:
        ordered = controls_first(groups)
        every_pair = [(later, earlier) for earlier, later in combinations(ordered, 2)]
        return every_pair[: None if len(groups) <= MAX_GROUPS_IN_ALL_PAIRS else len(groups) - 1]
    known = {name_of((a, b)): (a, b) for a in groups for b in groups if a != b}
    if unknown := [text for text in texts if text not in known]:
        raise InputError(
            f'compare.contrasts: "{unknown[0]}" does not name two groups.'
            f'{suggestion(unknown[0], known)} Write "A vs B", with groups from {listing(groups)}. '
            "Blanks, QC runs and library runs are not compared."
        )
    return [known[text] for text in texts]
