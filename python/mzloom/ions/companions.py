"""The other charge states and the SILAC partner of each accepted ion, sought under its peak."""

from dataclasses import dataclass

import polars as pl

from mzloom import _core
from mzloom._frames import ordered_sum
from mzloom._native import pool
from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.isotopes import isotope_patterns
from mzloom.chemistry.labels import Labels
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
TAIL_ISOTOPES = 16
"""Of the light form: enough to reach any label."""


@dataclass(frozen=True)
class Search:
    fitter: _core.Fitter
    weights: list[list[float]]
    fdr: float
    fwhm_rt: float


def add_charges(candidates: pl.DataFrame, search: Search, max_charge: int) -> pl.DataFrame:
    largest = candidates.filter(is_accepted()).sort("area", "charge", descending=True)
    largest = largest.unique(["peptidoform", *CHANNEL], keep="first", maintain_order=True)
    wanted = largest.with_columns(charge=pl.int_ranges(1, max_charge + 1, dtype=pl.Int8))
    return _add(candidates, wanted.explode("charge"), search, APEX_SD)


def add_partners(candidates: pl.DataFrame, search: Search, labels: Labels) -> pl.DataFrame:
    """A transfer that does not elute with its better founded partner is sought again."""
    forms = labels.forms(candidates["peptidoform"]).drop_nulls().select("peptidoform", "partner")

    def partners(ions: pl.DataFrame) -> pl.DataFrame:
        paired = ions.filter(is_accepted()).join(forms, on="peptidoform", maintain_order="left")
        return paired.with_columns(peptidoform="partner").drop("partner")

    priority = (
        pl.when(evidence="msms").then(MSMS_PRIORITY + pl.col("area").log()).otherwise("score")
    )
    of_partners = partners(candidates).select(*ION, partner_apex="apex", partner_priority=priority)
    both = candidates.join(of_partners, on=ION, how="left", nulls_equal=True, maintain_order="left")
    apex_sd = DEUTERIUM_APEX_SD if labels.lysine == 4 else APEX_SD
    apart = (pl.col("apex") - pl.col("partner_apex")).abs() > (
        MAX_PARTNER_DISTANCE + apex_sd
    ) * search.fwhm_rt
    elsewhere = pl.when(apart, priority < pl.col("partner_priority")).then(
        pl.lit("its partner is elsewhere")
    )
    candidates = both.with_columns(rejected=pl.coalesce("rejected", elsewhere)).select(
        candidates.columns
    )
    return _without_tails(_add(candidates, partners(candidates), search, apex_sd), labels)


def _without_tails(candidates: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    """The light form's own isotopes reach a small label, and can pass for a faint heavy form."""
    pairs = labels.added_mass(candidates["peptidoform"])
    patterns = isotope_patterns(pairs["peptidoform"], TAIL_ISOTOPES).join(pairs, on="peptidoform")
    share = pl.col("abundance").filter(pl.col("isotope") == pl.col("label_mass").round()).sum()
    leaks = patterns.group_by("peptidoform", "partner").agg(
        leak=share / pl.col("abundance").filter(isotope=0).sum()
    )
    tails = candidates.filter(is_accepted()).join(leaks, on="peptidoform")
    tails = tails.select(*ION[1:], peptidoform="partner", tail_area=pl.col("area") * pl.col("leak"))
    both = candidates.join(tails, on=ION, how="left", nulls_equal=True, maintain_order="left")
    faint = pl.when(pl.col("area") < TAIL_MARGIN * pl.col("tail_area"))
    rejected = pl.coalesce("rejected", faint.then(pl.lit("it may be the light form's tail")))
    return both.with_columns(rejected=rejected).select(candidates.columns)


def _add(
    candidates: pl.DataFrame, wanted: pl.DataFrame, search: Search, apex_sd: float
) -> pl.DataFrame:
    """`wanted` are ions with the fits of those that they should elute with."""
    accepted, peak = candidates.filter(is_accepted()), ("apex", "sigma", "tail", "ppm")
    wanted = wanted.join(accepted, on=ION, how="anti", nulls_equal=True, maintain_order="left")
    wanted = with_compositions(wanted).with_columns(mz=mz(pl.col("mass")))
    found = search.fitter.companions(
        pool(),
        ion_columns(wanted, *peak),
        ion_columns(accepted, *peak),
        search.weights,
        (apex_sd * search.fwhm_rt, search.fdr),
    )
    fits = as_candidates(found, wanted.select(*ION, leader_q="q_value")).with_columns(
        evidence=pl.lit("transfer"), q_value=pl.max_horizontal("q_value", "leader_q")
    )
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
