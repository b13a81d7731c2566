"""One run's retention time map: the chosen model, or a simpler one if peptides are too few."""

from dataclasses import replace

import numpy as np
import polars as pl

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import columns
from mzloom.align.models import Line, Parameters, fit_line, time_map
from mzloom.align.warp import Knots
from mzloom.io.retime import Times
from mzloom.io.trafo import Trafo
from mzloom.settings.alignment import RtModel

# Which model the shared peptides support.
MIN_TIMES_FOR_CURVE = 5
"""Distinct retention times. A cubic passes through any four, so their errors would shape it."""
MIN_TIMES_FOR_ROBUST_LINE = 3
"""Distinct retention times. A line passes through any two, so nothing would check it."""
MIN_LINE_SPAN_SHARE = 0.2
"""The share of a run that a few peptides must span for their slope to be trusted."""
MIN_LOWESS_NEIGHBOURS = 4
"""With fewer peptides each local line is exact, and rounding errors would pick the outliers."""

# The default model.
THEIL_SEN_POINTS = 300
"""More points are thinned to this many for the slope, which compares every two of them."""
POINTS_PER_SEGMENT = 2
"""The spline may be this flexible because its penalty, not its knots, sets the smoothness."""
MIN_SEGMENTS, MAX_SEGMENTS = 4, 200
"""Enough for a curve to bend, and few enough to bound the time and the size of the map."""

# Checking and tabulating a map.
GRID_POINTS = 400
"""A map is sampled at this many times, which is every 9 s in a run of an hour."""
GRID_DECIMALS = 6
"""Those times, in seconds, are rounded so that two knots never differ by rounding error alone."""
MIN_REVERSAL_SECONDS = 1e-6
"""A map that runs backwards by less is flat, apart from rounding error."""
MIN_SPAN_SECONDS = 1
"""A run of a single scan is taken to be this long, so that its knots still increase."""

Span = tuple[float, float]


@frozen
class Fitted:
    trafo: Trafo
    warning: str | None = None
    aligned: bool = True


def fit_map(pairs: pl.DataFrame, span: Span, model: RtModel) -> Fitted:
    """Fit the map from the run's times `x` to the common times `y`, which `pairs` has with `note`.

    `span` is the run's first and last time. Raises ValueError if `model` cannot be fitted.
    """
    x, y = pairs["x"].to_numpy(), pairs["y"].to_numpy()
    if pairs.is_empty():
        why = (
            "It shares no peptide with the reference, within anchors.max_rt_shift, "
            "so its retention times are left as recorded."
        )
        return Fitted(Trafo(), why, aligned=False)
    count = len(np.unique(x))
    if count < (2 if model.type == "linear" else MIN_TIMES_FOR_CURVE):
        why = f"It shares peptides with the other runs at only {count} distinct retention times"
        return _fallback(x, y, span, why)
    if _robust_line(x, y).slope <= 0:
        return _fallback(x, y, span, "Its peptides do not elute in the reference's order")
    if model.type == "smooth":
        return Fitted(_smooth(x, y))
    warnings = []
    if count < MIN_TIMES_FOR_CURVE:
        warnings.append(f"Its linear alignment is based on only {count} retention times.")
    if model.type == "lowess" and model.iterations and model.span * len(x) < MIN_LOWESS_NEIGHBOURS:
        model = replace(model, iterations=0)
        warnings.append(
            f"Its {len(x)} shared peptides are too few for lowess to smooth the alignment or to "
            "recognise outliers."
        )
    trafo = _as_openms(pairs, model)
    times = _grid(trafo, span)
    moved = time_map(trafo)(times)
    if not np.isfinite(moved).all():
        raise ValueError(f"the {model.type} model gives times that are not numbers")
    if (reversal := float((np.maximum.accumulate(moved) - moved).max())) >= MIN_REVERSAL_SECONDS:
        warnings.append(
            f"Its {model.type} alignment runs backwards by up to {reversal:.3g} s, which changes "
            "the order of elution."
        )
        if model.increasing:
            trafo = from_knots(*knots_of(trafo, span))
            warnings.append("This has been corrected.")
        else:
            warnings.append("To avoid this, use the default model or set rt_model.increasing.")
    return Fitted(trafo, " ".join(warnings) or None)


def knots_of(trafo: Trafo, span: Span) -> Knots:
    """The map over a run's span as an increasing piecewise-linear one."""
    times = _grid(trafo, span)
    return times.tolist(), _core.make_increasing(times.tolist(), time_map(trafo)(times).tolist())


def _grid(trafo: Trafo, span: Span) -> Times:
    start, end = span[0], max(span[1], span[0] + MIN_SPAN_SECONDS)
    if trafo.model == "identity":
        return np.array([start, end])
    knots = trafo.pairs["x"].to_numpy() if trafo.model == "interpolated" else np.empty(0)
    inside = knots[(knots > start) & (knots < end)]
    return np.unique(np.r_[np.linspace(start, end, GRID_POINTS), inside].round(GRID_DECIMALS))


def _robust_line(x: Times, y: Times) -> Line:
    """The Theil-Sen line: the median slope of all pairs of points, or 1 if x never differs."""
    # SciPy's would also work out a confidence interval, and takes a second to import.
    sample = np.argsort(x, kind="stable")[:: len(x) // THEIL_SEN_POINTS + 1]
    run, rise = (values[sample, None] - values[sample] for values in (x, y))
    slopes = rise[run > 0] / run[run > 0]
    slope = float(np.median(slopes)) if len(slopes) else 1.0
    return Line(slope, float(np.median(y - slope * x)))


def _fallback(x: Times, y: Times, span: Span, why: str) -> Fitted:
    """A robust line, or a constant offset if the pairs do not support a slope."""
    line, form = _robust_line(x, y), "a line"
    if (
        line.slope <= 0
        or len(np.unique(x)) < MIN_TIMES_FOR_ROBUST_LINE
        or np.ptp(x) < MIN_LINE_SPAN_SHARE * (span[1] - span[0])
    ):
        line, form = Line(1.0, float(np.median(y - x))), "an offset"
    trafo = Trafo("linear", {"slope": line.slope, "intercept": line.intercept})
    return Fitted(trafo, f"{why}, so it is aligned by {form}.")


def _smooth(x: Times, y: Times) -> Trafo:
    """A smooth curve around the robust line, whose slope it has beyond the peptides."""
    line, ends = _robust_line(x, y), (float(x.min()), float(x.max()))
    points = columns(pl.DataFrame({"x": x, "y": y - line(x)}))
    segments = int(np.clip(len(x) // POINTS_PER_SEGMENT, MIN_SEGMENTS, MAX_SEGMENTS))
    deviations, _ = _core.smooth_curve(points, ends, segments)
    knots = np.r_[ends[0] - np.ptp(x), np.linspace(*ends, len(deviations)), ends[1] + np.ptp(x)]
    moved = line(knots) + np.r_[deviations[0], deviations, deviations[-1]]
    return from_knots(knots.tolist(), _core.make_increasing(knots.tolist(), moved.tolist()))


def from_knots(x: list[float], y: list[float]) -> Trafo:
    parameters: Parameters = {
        "interpolation_type": "linear",
        "extrapolation_type": "four-point-linear",
    }
    return Trafo("interpolated", parameters, pl.DataFrame({"x": x, "y": y}))


def _as_openms(pairs: pl.DataFrame, model: RtModel) -> Trafo:
    """One of OpenMS's models, with the parameters that it expects in a trafoXML file."""
    parameters: Parameters
    if model.type == "linear":
        parameters = {"symmetric_regression": str(model.symmetric).lower()}
        for axis in "xy":
            # Older versions of OpenMS refuse the plain scale by name.
            if (scale := getattr(model, f"{axis}_weight")) != axis:
                parameters[f"{axis}_weight"] = scale
                for end in ("min", "max"):
                    parameters[f"{axis}_datum_{end}"] = getattr(model, f"{axis}_{end}")
        line = fit_line(pairs["x"].to_numpy(), pairs["y"].to_numpy(), parameters)
        parameters |= {"slope": line.slope, "intercept": line.intercept}
        # Given pairs, OpenMS fits them again, and never symmetrically.
        return Trafo("linear", parameters, pairs.clear() if model.symmetric else pairs)
    if model.type == "b_spline":
        parameters = {
            "wavelength": model.wavelength,
            "num_nodes": model.nodes,
            "extrapolate": model.spline_ends,
            "boundary_condition": model.boundary,
        }
        return Trafo("b_spline", parameters, pairs)
    usual = "four-point-linear" if model.type == "lowess" else "two-point-linear"
    parameters = {
        "interpolation_type": model.interpolation,
        "extrapolation_type": usual if model.ends == "auto" else model.ends,
    }
    if model.type == "lowess":
        delta = -1.0 if model.delta is None else model.delta
        parameters |= {"span": model.span, "num_iterations": model.iterations, "delta": delta}
    return Trafo(model.type, parameters, pairs)
