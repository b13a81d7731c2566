"""An unsure transfer is kept only if its ratio to its protein is one that the ion has elsewhere.

The protein's level in a run is that of its other peptides. A ratio is borne out by the ion's usual
one, or by the range of its sure measurements, so a change of one peptide alone survives if any run
shows it clearly. Identified ions and sure transfers are never refused.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import ordered_sum
from mzloom.quantify.ions import is_accepted
from mzloom.schema.keys import ION
from mzloom.stats.robust import robust_sd

SURE_ERROR = 0.1
"""Of the log area. Above it, a fit is faint or has another ion in it."""
MIN_DEPARTURE, DEPARTURE_SDS = 0.25, 2.5
"""An outlier is this far out in ln, which is about 30%, and so many times the scatter of the run's
sure ions. The second is the larger where peptides really differ from their proteins."""
ASSUMED_SD, PRIOR_IONS = 0.3, 20
"""That scatter in real runs, which counts as so many measured ions."""
BASE_SD = 0.1
"""In ln, added to each ion's error, so that no single ion or run settles a mean."""


def of_run(candidates: pl.DataFrame, library: pl.DataFrame) -> pl.DataFrame:
    sure = pl.when(pl.col("area_error") <= SURE_ERROR).then("ratio")
    return _ratios(candidates, library).select(
        *ION, "weight", "weighted", lowest=sure, highest=sure
    )


def pooled(ratios: pl.DataFrame) -> pl.DataFrame:
    return ratios.group_by(ION, maintain_order=True).agg(
        ordered_sum(pl.col("weight", "weighted")), pl.min("lowest"), pl.max("highest")
    )


def without_outliers(
    ions: pl.DataFrame, measured: pl.DataFrame, library: pl.DataFrame, usual: pl.DataFrame
) -> pl.DataFrame:
    """`ions` are the `measured` ones after corrections, row for row. `usual` is `pooled` over all
    runs, this one included."""
    ratios = _ratios(measured, library).join(usual, on=ION, nulls_equal=True, suffix="_all")
    now = ions.select(now="area", now_error="area_error")[ratios["row"]]
    ratio = pl.col("ratio") + (pl.col("now") / pl.col("area")).log()
    others_weight = pl.col("weight_all") - pl.col("weight")
    mean = (pl.col("weighted_all") - pl.col("weighted")) / others_weight
    low, high = pl.min_horizontal(mean, "lowest"), pl.max_horizontal(mean, "highest")
    is_sure = pl.col("area_error") <= SURE_ERROR
    share = is_sure.sum() / (is_sure.sum() + PRIOR_IONS)
    scatter = robust_sd((pl.col("ratio") - mean).filter(is_sure)).fill_null(0)
    limit = (DEPARTURE_SDS * (share * scatter + (1 - share) * ASSUMED_SD)).clip(MIN_DEPARTURE)
    outliers = ratios.hstack(now).filter(others_weight > 0)
    outliers = outliers.filter(
        pl.col("evidence") == "transfer",
        pl.col("now_error") > SURE_ERROR,
        ~ratio.is_between(low - limit, high + limit),
    )
    is_outlier = pl.int_range(pl.len(), dtype=pl.UInt32).is_in(outliers["row"].implode())
    reason = pl.when(is_outlier).then(pl.lit("its area is unsure, and unlike its protein's"))
    return ions.with_columns(rejected=pl.coalesce("rejected", reason))


def _ratios(candidates: pl.DataFrame, library: pl.DataFrame) -> pl.DataFrame:
    """The log ratio of each accepted ion to its protein's other peptides, if it has any."""
    ions = candidates.with_row_index("row").filter(is_accepted())
    ions = ions.select("row", *ION, "area", "area_error", "evidence")
    peptide = pl.col("peptidoform").cast(pl.Categorical(pl.Categories.random())).to_physical()
    known = library.select(*ION, "protein", "log_amount", peptide=peptide).drop_nulls("protein")
    ions = ions.join(known, on=ION, nulls_equal=True, maintain_order="left")
    log = pl.col("area").cast(pl.Float64).log()
    weight = 1 / (pl.col("area_error").cast(pl.Float64) ** 2 + BASE_SD**2)

    is_known = pl.col("log_amount").is_not_null()
    terms = ions.select(
        excess=(weight * (log - pl.col("log_amount"))).fill_null(0),
        weight=weight * is_known,
        count=is_known.cast(pl.Float64),
    )

    def totals(group: pl.Series) -> NDArray[np.float64]:
        """Each row's group's, summed in row order."""
        numbers = group.to_numpy()
        return np.array([np.bincount(numbers, term.to_numpy())[numbers] for term in terms], float)

    others = totals(ions["protein"]) - totals(ions["peptide"])
    excess, others_weight, count = map(pl.Series, others)
    ions = ions.with_columns(ratio=log - excess / others_weight, weight=weight).filter(count > 0)
    return ions.with_columns(weighted=pl.col("weight") * pl.col("ratio"))
