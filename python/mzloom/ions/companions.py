"""The other charge states and the labelled partners of each accepted ion, sought under its peak."""

import re

import polars as pl

from mzloom import _core
from mzloom._frames import ordered_sum
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.isotopes import isotope_patterns
from mzloom.chemistry.labels import TAGS, Labels
from mzloom.chemistry.masses import mz, with_compositions
from mzloom.identify.fitting import ion_columns
from mzloom.ions.candidates import as_candidates, is_accepted
from mzloom.schema.keys import CHANNEL, ION

APEX_SD = 0.08
"""Of a companion's apex, in peak widths. It is small, since companions elute together."""
DEUTERIUM_APEX_SD = 0.25
"""In peak widths. Deuterated peptides elute a little earlier."""
MAX_PARTNER_DISTANCE = 0.4
"""In peak widths, beyond that standard deviation. Partners further apart are on different peaks."""
MSMS_PRIORITY = 1e3
"""Above any score, so that an identified ion outranks every transfer."""
TAIL_MARGIN = 2
"""The factor by which a heavy form must exceed the light form's isotopes at its mass."""
INCORPORATION_IONS = (5, 200)
"""The fewest and the most heavy ions with two labels, of the highest, that show it."""
TAIL_ISOTOPES = 16
"""Of the light form: enough to reach any label."""


@frozen
class Search:
    fitter: _core.Fitter
    weights: list[list[float]]
    fdr: float
    fwhm_rt: float


def add_charges(candidates: pl.DataFrame, search: Search, max_charge: int) -> pl.DataFrame:
    largest = candidates.filter(is_accepted()).sort("area", "charge", descending=True)
    largest = largest.unique(["peptidoform", *CHANNEL], keep="first", maintain_order=True)
    wanted = largest.with_columns(charge=pl.int_ranges(1, max_charge + 1, dtype=pl.Int8))
    return _add(candidates, wanted.explode("charge"), search, APEX_SD, search.fdr)


def add_partners(candidates: pl.DataFrame, search: Search, labels: Labels) -> pl.DataFrame:
    """A transfer that does not elute with its best founded partner is sought again."""
    forms = labels.partners(candidates["peptidoform"])
    priority = (
        pl.when(evidence="msms").then(MSMS_PRIORITY + pl.col("area").log()).otherwise("score")
    )

    def partners(ions: pl.DataFrame) -> pl.DataFrame:
        leaders = ions.filter(is_accepted()).sort(-priority, nulls_last=True, maintain_order=True)
        paired = leaders.join(forms, on="peptidoform", maintain_order="left_right")
        paired = paired.with_columns(peptidoform="partner").drop("partner")
        return paired.unique(ION, keep="first").sort(ION)

    of_partners = partners(candidates).select(*ION, partner_apex="apex", partner_priority=priority)
    both = candidates.join(of_partners, on=ION, how="left", nulls_equal=True, maintain_order="left")
    apex_sd = DEUTERIUM_APEX_SD if labels.has_deuterium else APEX_SD
    apart = (pl.col("apex") - pl.col("partner_apex")).abs() > (
        MAX_PARTNER_DISTANCE + apex_sd
    ) * search.fwhm_rt
    elsewhere = pl.when(apart, priority < pl.col("partner_priority")).then(
        pl.lit("its partner is elsewhere")
    )
    candidates = both.with_columns(rejected=pl.coalesce("rejected", elsewhere)).select(
        candidates.columns
    )
    return _without_tails(_add(candidates, partners(candidates), search, apex_sd, None), labels)


def _without_tails(candidates: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    """The light form's own isotopes reach a small label, and can pass for a faint heavy form."""
    pairs = labels.added_mass(candidates["peptidoform"])
    patterns = isotope_patterns(pairs["peptidoform"].unique(), TAIL_ISOTOPES)
    patterns = patterns.join(pairs, on="peptidoform")
    share = pl.col("abundance").filter(pl.col("isotope") == pl.col("label_mass").round()).sum()
    leaks = patterns.group_by("peptidoform", "partner").agg(
        leak=share / pl.col("abundance").filter(isotope=0).sum()
    )
    tails = candidates.filter(is_accepted()).join(leaks, on="peptidoform")
    tails = tails.select(*ION[1:], peptidoform="partner", tail_area=pl.col("area") * pl.col("leak"))
    tails = tails.group_by(ION).agg(pl.max("tail_area"))
    both = candidates.join(tails, on=ION, how="left", nulls_equal=True, maintain_order="left")
    faint = pl.when(pl.col("area") < TAIL_MARGIN * pl.col("tail_area"))
    rejected = pl.coalesce("rejected", faint.then(pl.lit("it may be the light form's tail")))
    return both.with_columns(rejected=rejected).select(candidates.columns)


def incorporation(candidates: pl.DataFrame, search: Search, labels: Labels) -> float | None:
    """If a share p of the heavy cells' residues is heavy, a peptide with two of them has a form
    with only one of them heavy, at (1 - p) / p of the heavy form's height."""
    forms = labels.forms(candidates["peptidoform"]).filter(label="heavy")["peptidoform"]
    tags = "|".join(re.escape(tag) for tags in TAGS.values() for tag in tags.values())
    form = pl.col("peptidoform")
    heavy = candidates.filter(is_accepted(), form.is_in(forms.implode()))
    heavy = heavy.filter(form.str.count_matches(tags) == 2).sort(-pl.col("area"), *ION)
    if len(heavy := heavy.head(INCORPORATION_IONS[1])) < INCORPORATION_IONS[0]:
        return None
    # With two of one label, both such forms have the same mass.
    alike = 3 - form.str.extract_all(tags).list.n_unique()
    # Of two such forms, the heavier lies on the isotopes of the lighter.
    without_arginine = form.str.replace(f"R(?:{tags})", "R")
    partly = (
        pl.when(without_arginine != form)
        .then(without_arginine)
        .otherwise(form.str.replace(tags, ""))
    )
    wanted = heavy.with_columns(peptidoform=partly, heavy_area=pl.col("area") * alike)
    others = candidates.join(wanted, on=ION, how="anti", nulls_equal=True)
    fits = _sought(others, wanted, search, APEX_SD, None).filter(is_accepted())
    both = wanted.select(*ION, "heavy_area").join(fits, on=ION, how="left", nulls_equal=True)
    odds = both.select((pl.col("area").fill_null(0) / pl.col("heavy_area")).median()).item()
    return float(1 / (1 + odds))


def _sought(
    candidates: pl.DataFrame,
    wanted: pl.DataFrame,
    search: Search,
    apex_sd: float,
    fdr: float | None,
) -> pl.DataFrame:
    """`wanted` are ions with the fits of those that they should elute with. Without an `fdr`,
    a convincing peak there is proof enough, and has the q-value of the ion that it elutes with."""
    accepted, peak = candidates.filter(is_accepted()), ("apex", "sigma", "tail", "ppm")
    wanted = wanted.join(accepted, on=ION, how="anti", nulls_equal=True, maintain_order="left")
    wanted = with_compositions(wanted).with_columns(mz=mz(pl.col("mass")))
    found = search.fitter.companions(
        pool(),
        ion_columns(wanted, *peak),
        ion_columns(accepted, *peak),
        search.weights,
        (apex_sd * search.fwhm_rt, fdr),
    )
    q_value = pl.when(is_accepted() & (fdr is None)).then("leader_q")
    return as_candidates(found, wanted.select(*ION, leader_q="q_value")).with_columns(
        evidence=pl.lit("transfer"),
        q_value=q_value.otherwise(pl.max_horizontal("q_value", "leader_q")),
    )


def _add(
    candidates: pl.DataFrame,
    wanted: pl.DataFrame,
    search: Search,
    apex_sd: float,
    fdr: float | None,
) -> pl.DataFrame:
    fits = _sought(candidates, wanted, search, apex_sd, fdr)
    # An ion keeps one row at each position: the accepted one, or else its first.
    both = pl.concat([candidates, fits.select(candidates.columns)], how="vertical_relaxed")
    both = both.sort(~is_accepted(), maintain_order=True).unique([*ION, "position"], keep="first")
    return both.sort(*ION, "position")


def merge_isomers(candidates: pl.DataFrame) -> pl.DataFrame:
    """Accepted site isomers as one ion: the sum of their distinct peaks, at the largest's apex."""
    ions = candidates.filter(is_accepted()).with_columns(merged_isomers(candidates["peptidoform"]))
    ions = ions.sort(*ION, "apex", "area")
    apart = pl.col("apex").diff().over(ION) > pl.col("sigma")
    ions = ions.with_columns(peak=apart.fill_null(True).cum_sum()).with_columns(
        pl.col("evidence", "q_value", "rt_start").min().over(ION), pl.max("rt_end").over(ION)
    )
    peaks = ions.sort("area", "peak", descending=True).unique(
        "peak", keep="first", maintain_order=True
    )
    merged = peaks.with_columns(ordered_sum(pl.col("area")).over(ION)).unique(ION, keep="first")
    return pl.concat([merged.drop("peak"), candidates.filter(~is_accepted())]).sort(
        *ION, "position", "apex"
    )
