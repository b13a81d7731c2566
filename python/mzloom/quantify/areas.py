"""An ion's area and its standard error, from the fitted model and the integrated readings.

The model's area is the steadier from run to run, but falls short where a peak drags or splits. So
it is scaled by the peptide's usual ratio of integral to model. A run's own integral takes over
only as far as it departs from that.
"""

import polars as pl

MISFIT_SCALE = 0.3
"""In ln. A departure of this size is followed half way: a smaller one is mostly noise."""
MIN_INTEGRAL_RATIO = 0.1
"""Of the integral over the model. It keeps the logarithm finite."""
WIDENING_CORRECTION = 0.1
"""In ln. A peak whose area gains more than this from the integral gets the integral's bounds."""
MIN_WIDTH_SD = 0.1
"""In ln. A width is judged by no tighter tolerance, since widths vary so much with the load."""


def _error_terms(correction: pl.Expr, departure: pl.Expr) -> dict[str, pl.Expr]:
    """In ln, to be added in quadrature. The factors were fitted to the true errors of simulated
    ions; docs/benchmarks.md has the check."""
    width = (pl.col("fitted_sigma") / pl.col("sigma")).log()
    return {
        "noise of the fit": 0.75 * pl.col("model_error"),
        "a shape that the model does not follow": 0.5 * correction,
        "a shape unlike the peptide's usual one": 0.8 * departure,
        "scans without a clean isotope": 0.3 * (1 - pl.col("support_1")),
        "an unexpected width": 0.055 * width / pl.col("log_width_sd").clip(MIN_WIDTH_SD),
        "an m/z that another ion has pulled": 0.009 * (pl.col("ppm") / pl.col("ppm_sd")) ** 2,
        "another ion's envelope": 0.4 * pl.col("lighter"),
        "the part outside the run": pl.col("outside"),
        "a saturated top": 0.2 * pl.col("saturated"),
        "the spray and the isotope pattern": pl.lit(0.02),
    }


def log_misfit() -> pl.Expr:
    return (pl.col("integral") / pl.col("model_area")).clip(MIN_INTEGRAL_RATIO).log()


def with_areas(fits: pl.DataFrame) -> pl.DataFrame:
    """Adds `area` and `area_error`. `usual_misfit`, if known, is the peptide's `log_misfit`."""
    usual = pl.col("usual_misfit") if "usual_misfit" in fits else pl.lit(None, pl.Float64)
    departure, correction = pl.col("departure"), pl.col("correction")
    misfit = pl.when(~pl.col("is_joint")).then(log_misfit() - usual.fill_null(0)).otherwise(0)
    followed = departure * departure**2 / (departure**2 + MISFIT_SCALE**2)
    fits = fits.with_columns(departure=misfit).with_columns(
        correction=usual.fill_null(0) + followed
    )
    errors = _error_terms(correction, departure).values()
    is_wider = correction > WIDENING_CORRECTION
    return fits.with_columns(
        area=(pl.col("model_area") * correction.exp()).cast(pl.Float32),
        area_error=pl.sum_horizontal(error**2 for error in errors).sqrt().cast(pl.Float32),
        rt_start=pl.when(is_wider)
        .then(pl.min_horizontal("rt_start", "integral_start"))
        .otherwise("rt_start"),
        rt_end=pl.when(is_wider)
        .then(pl.max_horizontal("rt_end", "integral_end"))
        .otherwise("rt_end"),
    ).drop("integral_start", "integral_end", "departure", "correction")
