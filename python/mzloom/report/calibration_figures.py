"""The calibration curves of listed compounds."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom.report.canvas import (
    Canvas,
)
from mzloom.report.data import Cohort
from mzloom.report.vega import (
    Figure,
    chart_of,
    mark,
    number,
    tips,
)

DRAWN_CURVES = 24
"""More would make the page long. The table listed_compounds has all of them."""
CURVE_POINTS = 20
"""A line with an intercept bends on logarithmic axes."""


def curves(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    result = cohort.result
    if "concentrations" not in result.tables:
        return
    runs = cohort.runs.filter(pl.col("role").is_in(["standard", "qc"])).select("run", "role")
    values = cohort.table("compound_quant", runs["run"].to_list()).filter(
        pl.col("intensity_corrected") > 0
    )
    known = (
        result["concentrations"].filter(pl.col("known") > 0).select("compound_id", "run", "known")
    )
    points = values.join(known, on=["compound_id", "run"]).collect().join(runs, on="run")
    listed = result["listed_compounds"].collect().join(points, on="compound_id", how="semi")
    # Those without a curve first, since they need a look.
    shown = listed.sort(pl.col("slope").is_not_null(), "compound_id").head(DRAWN_CURVES)
    log = {"type": "log"}
    intensity = number("y", "Corrected intensity", scale=log, axis={"format": "~s", "tickCount": 4})
    for curve in shown.iter_rows(named=True):
        title = "Known concentration" + (f" ({curve['unit']})" if curve["unit"] else "")
        level = number("known", title, scale=log, axis={"format": "~g", "tickCount": 4})
        axes = {"x": level, "y": intensity}
        own = points.filter(compound_id=curve["compound_id"]).sort("known", "run")
        look = {"size": canvas.style.point_size, "opacity": 0.9}
        color = canvas.color("role", None, ["standard", "qc"])
        layers = [mark("circle", look, color=color, tooltip=tips("run"), **axes)]
        caption = "The standards fit no line at three levels or more."
        if curve["slope"] is not None:
            x = np.geomspace(curve["loq"], curve["upper_limit"], CURVE_POINTS)
            line = pl.DataFrame({"known": x, "y": curve["intercept"] + curve["slope"] * x})
            layers.insert(
                0, chart_of(line, mark("line", {"color": "#777", "strokeWidth": 1}, **axes))
            )
            standard = f" Scaled by {name}." if (name := curve["internal_standard"]) else ""
            caption = (
                f"The line holds from {curve['loq']:g}, the limit of quantification, to "
                f"{curve['upper_limit']:g}. Its {curve['n_standards']} standards are off by "
                f"{curve['median_error']:.1%} at the median.{standard}"
            )
        chart = chart_of(own.select("run", "role", "known", y="intensity_corrected"), *layers)
        yield Figure(f"calibration_{curve['compound_id']}", curve["name"], caption, chart)
