"""The figures of an open search: its histogram, and each shift's fit, frequencies and sites."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from mzloom.report.canvas import (
    NAMED_RUNS,
)
from mzloom.report.data import stride
from mzloom.report.names import with_labels
from mzloom.report.vega import (
    BLUE,
    GREY,
    Figure,
    Spec,
    also,
    category,
    chart_of,
    mark,
    number,
    rule,
    tips,
)
from mzloom.result import Result
from mzloom.settings.sections import Report

DRAWN_SHIFTS = 100
"""The shifts with the most PSMs that get figures; more would make the page slow to open."""
DRAWN_FAILURES = 6
"""The largest rejected peaks that are drawn, as examples of why a fit is refused."""
LABELLED_SHIFTS = 12
"""Shifts labelled in the histogram; more labels would overlap."""
FIT_SIGMAS = 12
"""Peak widths (sigmas) drawn on each side of a fit, so that the background shows too."""
_ORANGE = "#f58518"
MIN_FIT_BINS = 3
"""Bins drawn on each side at least, for when a bin is wider than the peak."""
CALIBRATION_POINTS = 1000
"""PSMs in a chart of mass errors: enough to show a trend, and the page stays small."""
_PSMS = "PSMs"
_ROOT_TWO_PI = 2.5066


def label(shift: float) -> str:
    return f"{shift:+.4f}"


class ShiftFigures:
    def __init__(self, result: Result, style: Report) -> None:
        self.result, self.style = result, style
        self.shifts = result["shifts"].sort("psms", "shift", descending=[True, False]).collect()
        self.fits = result["shift_fits"].collect()
        self.frequencies = result["shift_frequencies"].collect()
        self.psms = (
            result["shift_psms"].drop("proteins", "spectrum").sort("calibrated_shift").collect()
        )
        self.sites = pl.DataFrame(schema={"shift": pl.Float64, "site": pl.String, "len": pl.UInt32})
        if "localizations" in result.tables:
            both = pl.concat_str("residue", "other_residue", separator=" and ", ignore_nulls=True)
            site = both.replace("", None).fill_null("undecided")
            self.sites = result["localizations"].group_by("shift", site=site).len().collect()
        self.sites = self.sites.sort("len", "site", descending=[True, False])

    def all(self) -> Iterator[Figure]:
        yield from self.overview()
        for shift in self.shifts.head(DRAWN_SHIFTS).iter_rows(named=True):
            yield from self.of_shift(shift)
        yield from self.failures()

    def overview(self) -> Iterator[Figure]:
        caption = "Blue shows the accepted PSMs of each mass shift, and grey the decoys per dalton."
        if len(self.shifts) or self.psms["decoy"].any():
            yield Figure("histogram", "Mass shifts", caption, self.histogram(), wide=True)
        yield from self._calibration()

    def histogram(self) -> Spec:
        decoys = (
            self.psms.filter("decoy").group_by(shift=pl.col("calibrated_shift").round()).len("psms")
        )
        x = number("shift", "Mass shift (Da)", axis={"grid": False}, scale={"padding": 30})
        y = number("psms", f"{_PSMS} (root scale)", scale={"type": "sqrt"})
        shifts = self.shifts.select(
            "shift", "psms", "name", text=pl.col("shift").round(2).cast(pl.String)
        )
        # A label gives way to that of a taller neighbour.
        span, labelled = float(np.ptp(np.r_[0, decoys["shift"], shifts["shift"]])), list[float]()
        for shift in shifts["shift"]:
            labelled += [shift] * all(abs(shift - other) > span / 25 for other in labelled)
        tallest = shifts.filter(pl.col("shift").is_in(labelled[:LABELLED_SHIFTS]))
        sticks = mark(
            "rule",
            {"color": BLUE, "strokeWidth": 1.5},
            x=x,
            y=y,
            tooltip=tips("shift", "psms", "name"),
        )
        texts = mark("text", {"align": "left", "dx": 3, "dy": 3}, x=x, y=y, text={"field": "text"})
        layers = [
            chart_of(decoys.sort("shift"), mark("rule", {"color": GREY}, x=x, y=y)),
            chart_of(shifts, sticks, digits=8),
            chart_of(tallest, texts),
        ]
        return {"layer": [layer for layer in layers if layer["data"]["values"]] or layers[:1]}

    def _calibration(self) -> Iterator[Figure]:
        runs = self.psms["run"].unique().sort()
        shown = runs.gather_every(stride(len(runs), NAMED_RUNS)).to_list()
        unmodified = self.psms.filter("accepted", pl.col("run").is_in(shown), shift=0).drop_nulls(
            "rt"
        )
        if unmodified.is_empty():
            return
        points = unmodified.sort("run", "rt").gather_every(
            stride(len(unmodified), CALIBRATION_POINTS)
        )
        points = with_labels(points, "run")
        dots = mark(
            "circle",
            {"size": self.style.point_size / 4, "opacity": 0.5},
            x=number("rt", "Retention time (s)", scale={"zero": False}),
            y=number("y", "Mass error (mDa)"),
            color=category("label", scale={"scheme": self.style.palette}),
        )
        for name, column in (("before", "raw_shift"), ("after", "calibrated_shift")):
            chart = chart_of(points.select("label", "rt", y=1e3 * pl.col(column)), dots, digits=4)
            some = f" {len(shown)} of {len(runs)} runs are shown." * (len(shown) < len(runs))
            title = f"Errors {name} calibration"
            caption = f"The precursor mass errors of the unmodified peptides.{some}"
            yield Figure(f"calibration_{name}", title, caption, chart)

    def of_shift(self, shift: dict[str, Any]) -> Iterator[Figure]:
        mass = shift["shift"]
        fit = self.fits.filter(shift=mass).row(0, named=True)
        caption = (
            f"The fitted Gaussian (orange) has a sigma of {1e3 * fit['sigma']:.2f} mDa, and its "
            f"position has a standard error of {1e3 * fit['error']:.2f} mDa."
        )
        yield Figure(f"fit{label(mass)}", f"Fit at {label(mass)}", caption, self._fit(fit))
        if not shift["is_reference"]:
            caption = (
                "How often each residue occurs in these peptides, relative to those of the "
                "reference shift, with standard errors. Enriched residues are orange."
            )
            title, chart = f"Residues at {label(mass)}", self._frequencies(mass, shift["enriched"])
            yield Figure(f"frequencies{label(mass)}", title, caption, chart)

    def _fit(self, fit: dict[str, Any]) -> Spec:
        width = self.result.manifest["peak_width"]
        step = self.result.manifest["settings"]["shifts"]["bin_width"] or width / 2
        half_bins = max(round(FIT_SIGMAS * width / step), MIN_FIT_BINS)
        edges = fit["shift"] + step * (np.arange(-half_bins, half_bins + 2) - 0.5)
        near = self.psms[slice(*self.psms["calibrated_shift"].search_sorted(edges[[0, -1]]))]
        x = (edges[1:] + edges[:-1]) / 2
        sigma = fit["sigma"]
        density = np.exp(-0.5 * ((x - fit["shift"]) / sigma) ** 2) / (_ROOT_TWO_PI * sigma)
        table = pl.DataFrame({
            "x": x,
            "targets": np.histogram(near.filter(~pl.col("decoy"))["calibrated_shift"], edges)[0],
            "decoys": np.histogram(near.filter("decoy")["calibrated_shift"], edges)[0],
            "fit": (step * (fit["area"] * density + fit["background"])).round(2),
        })  # fmt: skip
        axis, scale = {"format": "+.3f", "grid": False}, {"zero": False, "nice": False}
        mass = number("x", "Mass shift (Da)", axis=axis, scale=scale)
        curve = {"interpolate": "monotone", "color": _ORANGE, "strokeWidth": 1.5}
        return chart_of(
            table,
            mark(
                "area", {"interpolate": "step", "color": BLUE}, x=mass, y=number("targets", _PSMS)
            ),
            mark("area", {"interpolate": "step", "color": GREY}, x=mass, y=also("decoys")),
            mark("line", curve, x=mass, y=also("fit")),
            digits=9,
        )

    def _frequencies(self, mass: float, enriched: list[str]) -> Spec:
        frequency, error = pl.col("frequency"), pl.col("error")
        table = self.frequencies.filter(shift=mass).select(
            "residue", "frequency", "p_value", "share",
            low=(frequency - error).clip(0), high=frequency + error,
            color=pl.when(pl.col("residue").is_in(enriched)).then(pl.lit(_ORANGE)).otherwise(pl.lit(BLUE)),
        )  # fmt: skip
        x, y = (
            category("residue", axis={"labelAngle": 0}),
            number("frequency", "Normalised frequency"),
        )
        about = tips("residue", "frequency", "p_value", "share")
        bars = mark("bar", x=x, y=y, color=category("color", scale=None), tooltip=about)
        errors = mark("rule", x=x, y=also("low"), y2={"field": "high"})
        return chart_of(table, bars, errors, rule("y", 1), digits=4)

    def failures(self) -> Iterator[Figure]:
        failed = self.fits.drop_nulls("fault").sort("area", descending=True).head(DRAWN_FAILURES)
        for at, fit in enumerate(failed.iter_rows(named=True), 1):
            title, caption = f"No shift at {label(fit['shift'])}", f"Rejected: {fit['fault']}."
            yield Figure(f"rejected_{at}", title, caption, self._fit(fit))
