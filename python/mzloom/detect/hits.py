"""Hits: the scans of an ion's XIC in which its main isotopes all show, in the right proportions."""

import math

import polars as pl

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.isotopes import FORMULA, formula_columns
from mzloom.chemistry.masses import mz, with_compositions
from mzloom.detect.run import channel_columns, channel_index

TYPICAL_MZ = 600
"""Of a peptide ion; the peak width there sets the lenient tolerance."""
LENIENT_PEAK_WIDTHS, MIN_LENIENT_PPM = 0.5, 8
"""The lenient m/z tolerance, which must cover the error of a run that is not yet calibrated."""
LENIENT_ISOTOPES, LENIENT_CORRELATION = 3, 0.7
"""A faint or partly overlapped envelope still meets these."""


@frozen
class Rules:
    ppm: float
    isotopes: int
    min_correlation: float
    min_intensity: float


def lenient_rules(centroids: _core.Centroids) -> Rules:
    """For candidates that a fit will judge."""
    ppm = max(LENIENT_PEAK_WIDTHS * centroids.width_ppm(TYPICAL_MZ), MIN_LENIENT_PPM)
    return Rules(ppm, LENIENT_ISOTOPES, LENIENT_CORRELATION, min_intensity=0)


def as_ions(peptides: pl.DataFrame, centroids: _core.Centroids, max_charge: int) -> pl.DataFrame:
    """Each peptidoform in each channel, at its charge or else at all; with formula and m/z."""
    every = pl.int_ranges(1, max_charge + 1, dtype=pl.Int8)
    stated = pl.col("charge") if "charge" in peptides else pl.lit(None, pl.Int8)
    charges = pl.when(stated.is_null()).then(every).otherwise(pl.concat_list(stated))
    ions = peptides.with_columns(charge=charges).explode("charge")
    ions = with_compositions(ions)
    ions = pl.concat(
        ions.with_columns(**channel_columns(*channel)) for channel in centroids.channels()
    )
    return ions.with_columns(mz=mz(pl.col("mass"))).drop_nulls("mz").drop("mass")


def find_hits(centroids: _core.Centroids, ions: pl.DataFrame, rules: Rules) -> pl.DataFrame:
    """Columns target, the ion's row, and rt, intensity and correlation.

    The ions' rt_start and rt_end, where they have them, limit the search.
    """
    ends = {
        name: (pl.col(name) if name in ions else pl.lit(None, pl.Float64)).fill_null(far)
        for name, far in (("rt_start", -math.inf), ("rt_end", math.inf))
    }
    asked = ions.with_columns(map=channel_index(centroids), **ends)
    asked = asked.select("map", "mz", "charge", *ends, *FORMULA)
    return pl.DataFrame(centroids.hits(pool(), formula_columns(asked), rules))
