"""The retention time maps that trafoXML describes, as functions.

They reproduce OpenMS's models of the same names, so that a file gives the same times in both.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from scipy.interpolate import Akima1DInterpolator, CubicSpline

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import columns
from mzloom.align.bspline import fit_spline, intervals
from mzloom.io.retime import TimeMap, Times
from mzloom.io.trafo import Trafo, Value

# OpenMS's defaults, for parameters that a file leaves out. They must stay so to match its times.
DEFAULT_DATUM_MIN, DEFAULT_DATUM_MAX = 1e-15, 1e15
"""Times in seconds are clipped to this range, so that their reciprocals and logs are finite."""
DEFAULT_SPLINE_NODES = 5
"""Few nodes, which give a stiff curve."""
DEFAULT_BOUNDARY_CONDITION = 2
"""The derivative that is zero at the spline's ends; the second lets it continue as a line."""
DEFAULT_LOWESS_SPAN = 2 / 3
"""The share of the pairs in each local regression."""
DEFAULT_LOWESS_ITERATIONS = 3
"""The rounds in which outliers lose their weight."""
DEFAULT_LOWESS_DELTA_SHARE = 0.01
"""Of the range of times. Closer points are interpolated, not fitted, which saves time."""

MAX_SPLINE_INTERVALS = 10**6
"""Far more than any run needs; it keeps a damaged file from exhausting the memory."""
MAX_LOWESS_ITERATIONS = 1000
"""Far more than lowess needs; it keeps a damaged file from running without end."""

_SCALES: dict[str, tuple[TimeMap, TimeMap]] = {
    "x": (np.asarray, np.asarray),
    "1/x": (lambda value: 1 / np.abs(value), lambda value: 1 / np.abs(value)),
    "1/x2": (lambda value: value**-2.0, lambda value: np.abs(value) ** -0.5),
    "ln(x)": (np.log, np.exp),
}
"""The transformations of an axis, which OpenMS calls weights, each with its inverse."""
Parameters = dict[str, Value]


def time_map(trafo: Trafo) -> TimeMap:
    """Raises ValueError, with the cause, if the pairs and parameters give no map."""
    if trafo.model in ("identity", "none"):
        return np.asarray
    if trafo.model not in _MODELS:
        raise ValueError(f'the model "{trafo.model}" is not one of {", ".join(_MODELS)}')
    pairs = trafo.pairs.sort("x", maintain_order=True)
    if trafo.model != "linear" and pairs["x"].n_unique() < 2:
        raise ValueError(f"the {trafo.model} model needs pairs at two or more different times")
    return _MODELS[trafo.model](pairs["x"].to_numpy(), pairs["y"].to_numpy(), trafo.parameters)


@frozen
class Line:
    slope: float
    intercept: float

    def __call__(self, times: Times) -> Times:
        return self.slope * times + self.intercept

    @classmethod
    def through(cls, x: Times, y: Times) -> "Line":
        """By least squares; an offset if there is only one x."""
        spread = x - x.mean()
        slope = float(spread @ y / (spread @ spread)) if np.ptp(x) else 1.0
        return cls(slope, float(y.mean() - slope * x.mean()))


def _choice(parameters: Parameters, name: str, *choices: str) -> str:
    """The first choice is the default."""
    if (value := str(parameters.get(name) or choices[0])) not in choices:
        raise ValueError(f'{name} is "{value}", which is not one of {", ".join(choices)}')
    return value


def _scale(parameters: Parameters, axis: str) -> tuple[TimeMap, TimeMap]:
    names = {name.replace("x", axis): scale for name, scale in _SCALES.items()}
    return names[_choice(parameters, f"{axis}_weight", *names)]


def _scaled(values: Times, parameters: Parameters, axis: str) -> Times:
    low = float(parameters.get(f"{axis}_datum_min", DEFAULT_DATUM_MIN))
    high = float(parameters.get(f"{axis}_datum_max", DEFAULT_DATUM_MAX))
    transform = _scale(parameters, axis)[0]
    return values if transform is np.asarray else transform(values.clip(low, high))


def fit_line(x: Times, y: Times, parameters: Parameters) -> Line:
    """A least-squares line, on the scales that the parameters name.

    Symmetric regression fits y - x against y + x, so that neither axis is taken to be exact.
    """
    x, y = _scaled(x, parameters, "x"), _scaled(y, parameters, "y")
    if parameters.get("symmetric_regression") != "true" or not np.ptp(x):
        return Line.through(x, y)
    rotated = Line.through(y + x, y - x)
    if rotated.slope == 1:
        raise ValueError("the symmetric regression gives a vertical line")
    return Line((1 + rotated.slope) / (1 - rotated.slope), rotated.intercept / (1 - rotated.slope))


def _linear(x: Times, y: Times, parameters: Parameters) -> TimeMap:
    if len(x):
        line = fit_line(x, y, parameters)
    elif "slope" in parameters and "intercept" in parameters:
        line = Line(float(parameters["slope"]), float(parameters["intercept"]))
    else:
        raise ValueError("the linear model needs pairs, or a slope and an intercept")
    transform, inverse = _scale(parameters, "x")[0], _scale(parameters, "y")[1]
    least = -np.inf if transform is np.asarray else DEFAULT_DATUM_MIN
    return lambda times: inverse(line(transform(times.clip(least))))


def _joined(x: Times, before: TimeMap, inside: TimeMap, after: TimeMap) -> TimeMap:
    return lambda times: np.select(
        [times < x[0], times > x[-1]],
        [before(times), after(times)],
        inside(times.clip(x[0], x[-1])),
    )


def _b_spline(x: Times, y: Times, parameters: Parameters) -> TimeMap:
    wavelength = float(parameters.get("wavelength", 0))
    nodes = int(parameters.get("num_nodes", DEFAULT_SPLINE_NODES))
    count = intervals(len(x), x[-1] - x[0], wavelength, nodes)
    if count > MAX_SPLINE_INTERVALS:
        raise ValueError(
            f"the spline would have {count:,} intervals between its nodes (num_nodes), "
            f"and the limit is {MAX_SPLINE_INTERVALS:,}"
        )
    boundary = int(parameters.get("boundary_condition", DEFAULT_BOUNDARY_CONDITION))
    if boundary not in (0, 1, 2):
        raise ValueError(f"boundary_condition is {boundary}, but must be 0, 1 or 2")
    spline = fit_spline(x, y, count, wavelength, boundary)
    ends = _choice(parameters, "extrapolate", "linear", "b_spline", "constant", "global_linear")
    if ends == "b_spline":
        return lambda times: spline(times.clip(spline.t[3], spline.t[-4]))

    def line(end: float) -> Line:
        slope = float(spline(end, 1)) if ends == "linear" else 0.0
        continuation = Line(slope, float(spline(end)) - slope * end)
        return Line.through(x, y) if ends == "global_linear" else continuation

    return _joined(x, line(x[0]), spline, line(x[-1]))


def _interpolated(x: Times, y: Times, parameters: Parameters) -> TimeMap:
    knots, which = np.unique(x, return_inverse=True)
    values = np.bincount(which, y) / np.bincount(which)
    inside: TimeMap
    kind = _choice(parameters, "interpolation_type", "cspline", "linear", "akima")
    if kind == "linear" or len(knots) < 3:
        inside = lambda times: np.interp(times, knots, values)  # noqa: E731
    elif kind == "akima":
        inside = Akima1DInterpolator(knots, values)
    else:
        inside = CubicSpline(knots, values, bc_type="natural")
    across, everywhere = Line.through(knots[[0, -1]], values[[0, -1]]), Line.through(x, y)
    ends = {
        "two-point-linear": (across, across),
        "four-point-linear": (
            Line.through(knots[:2], values[:2]),
            Line.through(knots[-2:], values[-2:]),
        ),
        "global-linear": (everywhere, everywhere),
    }
    before, after = ends[_choice(parameters, "extrapolation_type", *ends)]
    return _joined(knots, before, inside, after)


def _lowess(x: Times, y: Times, parameters: Parameters) -> TimeMap:
    delta = float(parameters.get("delta", -1))
    iterations = int(parameters.get("num_iterations", DEFAULT_LOWESS_ITERATIONS))
    smoothed = _core.lowess(
        columns(pl.DataFrame({"x": x, "y": y})),
        float(parameters.get("span", DEFAULT_LOWESS_SPAN)),
        min(max(iterations, 0), MAX_LOWESS_ITERATIONS),
        delta if delta >= 0 else DEFAULT_LOWESS_DELTA_SHARE * (x[-1] - x[0]),
    )
    return _interpolated(
        x, np.array(smoothed), {"extrapolation_type": "four-point-linear", **parameters}
    )


_MODELS: dict[str, Callable[[Times, Times, Parameters], TimeMap]] = {
    "linear": _linear,
    "b_spline": _b_spline,
    "lowess": _lowess,
    "interpolated": _interpolated,
}
