"""The sites under which each PSM is quantified.

A spectrum that shows its sites gives them. One that leaves them open takes, of those that it
allows, the sites that the spectra of the same chromatographic peak support best, in any run.
"""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.align.warp import Knots, moved
from mzloom.chemistry.masses import sequence
from mzloom.detect.status import fractions
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.placement import IdentifiedRun
from mzloom.sites.candidates import KEY, rearranged
from mzloom.sites.localize import LocalizedRun

LOCALIZED = 0.75
"""The customary probability from which a site counts as known."""
MIN_ALLOWED = 0.05
"""A spectrum that gives a site less speaks against it."""
STEP_WIDTHS = 0.5
"""Times are counted in steps of so many peak widths, and neighbouring steps are one peak."""
ELSEWHERE_COST = 0.25
"""In probability, for a site that is known to elute at another time."""
VOTE_WEIGHT = 0.05
"""In probability. Between sites that are about as likely, the search engine's choice stands."""
_SITE = ["isomers", *KEY]


@frozen
class NamedRun:
    psms: StoredTable | None
    """If any has a new peptidoform."""
    chances: StoredTable


def choose_sites(
    engine: Engine,
    runs: pl.DataFrame,
    identified: Mapping[str, IdentifiedRun],
    localized: Mapping[str, LocalizedRun],
    knots: Mapping[str, Knots],
) -> tuple[dict[str, IdentifiedRun], dict[str, StoredTable]]:
    """The runs with their PSMs' final peptidoforms, and their candidates' probabilities."""
    named: dict[str, NamedRun] = {}
    for fraction in fractions(runs):
        step = STEP_WIDTHS * (fraction.select(pl.median("fwhm_rt")).item() or 1)
        own = {run: identified[run] for run in fraction["run"]}
        if not any(localized[run].has_choices for run in own):
            named |= {run: NamedRun(None, localized[run].chances) for run in own}
            continue
        timed = engine.map(_timed, each(own), each(localized), each(knots), step)
        votes = (_support(table.read()) for table in timed.values())
        support = engine.share(reduce_in_batches(votes, _added).sort(*_SITE, "step"))
        named |= engine.map(_named, each(own), each(localized), each(timed), support)
    return (
        {name: replace(run, psms=named[name].psms or run.psms) for name, run in identified.items()},
        {name: named[name].chances for name in identified},
    )


@stage(is_kept=False)
def _timed(run: IdentifiedRun, localized: LocalizedRun, knots: Knots, step: float) -> StoredTable:
    """The candidates of the modifications that have a choice, with the `step` of their peak."""
    rows = localized.chances.read().filter(~pl.col("is_decoy")).drop_nulls("probability")
    tags = pl.col("tag").filter("is_placed").str.join("").over("psm_id")
    rows = rows.with_columns(isomers=sequence(pl.col("peptidoform")) + tags)
    rows = rows.filter(~pl.all("is_placed").over("psm_id", "tag"))
    psms = run.with_peaks(run.psms.read("psm_id", "rt", "trusted")[rows["psm_id"]])
    times = psms.select(pl.when("is_convincing").then("apex").otherwise("rt").cast(pl.Float64))
    steps = (moved(times.to_series(), *knots) / step).round().cast(pl.Int32)
    return store_interim(rows.with_columns(step=steps, trusted=psms["trusted"]), "timed")


def _support(timed: pl.DataFrame) -> pl.DataFrame:
    rows = timed.filter("trusted").with_columns(best="probability", psms=1)
    return _added(rows.with_columns(votes=pl.col("is_placed").cast(pl.Int32)))


def _added(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by(*_SITE, "step").agg(pl.max("best"), pl.sum("votes", "psms"))


@stage("Choosing sites")
def _named(
    run: IdentifiedRun, localized: LocalizedRun, timed: StoredTable, support: StoredTable
) -> NamedRun:
    rows, kind, own = timed.read(), ["psm_id", "tag"], pl.col("probability")
    is_near = (pl.col("step") - pl.col("step_right")).abs() <= 1
    others = rows.select("psm_id", *_SITE, "step").join(support.shared(), on=_SITE)
    others = others.group_by("psm_id", *KEY).agg(
        here=pl.col("best").filter(is_near).max(),
        anywhere=pl.max("best"),
        votes=pl.col("votes").filter(is_near).sum() / pl.col("psms").filter(is_near).sum().clip(1),
    )
    rows = rows.join(others, on=["psm_id", *KEY], how="left", maintain_order="left")
    here = pl.col("here").fill_null(own)
    is_elsewhere = ((pl.col("anywhere") >= LOCALIZED) & (here < LOCALIZED)).fill_null(False)
    votes = pl.when(pl.col("here").is_null()).then("is_placed").otherwise("votes")
    shared = here - ELSEWHERE_COST * is_elsewhere + VOTE_WEIGHT * votes
    merit = pl.when(own >= LOCALIZED).then(own + 2).when(own >= MIN_ALLOWED).then(shared)
    # From the N-terminus on, the probabilities add up to 1 for each modification.
    which = (own.cum_sum() - own / 2).floor().clip(0, pl.sum("is_placed") - 1).over(kind)
    rows = rows.with_columns(merit=merit.otherwise(own - 2), which=which)
    is_best = pl.int_range(pl.len()) == pl.col("merit").arg_max()
    rows = rows.with_columns(is_chosen=is_best.over(*kind, "which"))
    # Two modifications may want one residue, or an engine's figures may not add up.
    is_whole = pl.col("position").filter("is_chosen").n_unique() == pl.sum("is_placed")
    moves = rows.filter(is_whole.over("psm_id"), pl.col("is_chosen") != pl.col("is_placed"))
    if moves.is_empty():
        return NamedRun(None, localized.chances)

    forms, chosen = rearranged(moves), moves.select("psm_id", *KEY, is_placed="is_chosen")
    chances = localized.chances.read().update(forms, on="psm_id").update(chosen, ["psm_id", *KEY])
    psms = run.psms.read().update(forms, on="psm_id")
    return NamedRun(store_interim(psms, "psms"), store_interim(chances, "chances"))
