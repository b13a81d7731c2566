"""The report's figures as image files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import vl_convert
from altair.utils.schemapi import debug_mode

from mzloom.errors import InputError
from mzloom.io.paths import PathLike
from mzloom.report.canvas import Figure, styled
from mzloom.report.data import Cohort
from mzloom.report.figures import PER_RUN, SECTIONS, make_canvas
from mzloom.report.page import check_style
from mzloom.report.verdict import findings
from mzloom.result import Result
from mzloom.settings import SettingsLike, resolve
from mzloom.settings.sections import Report


def save_figures(
    result: Result,
    folder: PathLike,
    format: Literal["png", "svg", "pdf"] = "png",
    *,
    per_run: bool = False,
    settings: SettingsLike = None,
) -> list[Path]:
    """Save the report's figures in `folder`, styled by the `report` settings.

    With `per_run`, the figures that draw runs are saved once for each, as RUN_NAME.
    """
    if format not in ("png", "svg", "pdf"):
        raise InputError(f"The format must be png, svg or pdf, not {format}.")
    style, cohort = resolve(settings).report, Cohort(result)
    check_style(style)
    canvas = make_canvas(cohort, findings(cohort), style)
    views = [("", canvas, [make for makers in SECTIONS.values() for make in makers])]
    if per_run:
        views = [
            (run, replace(canvas, runs=canvas.runs.filter(run=run), drawn=[run]), PER_RUN)
            for run in cohort.runs["run"]
        ]
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    with debug_mode(False):
        for run, own, makers in views:
            prefix = re.sub(
                r'[<>:"/\\|?*\x00-\x1f]', lambda odd: f"%{ord(odd[0]):02X}", run
            ) + "_" * bool(run)
            for figure in (figure for make in makers for figure in make(cohort, own)):
                paths.append(Path(folder, f"{prefix}{figure.name}.{format}"))
                paths[-1].write_bytes(_image(figure, format, style))
    return paths


def _image(figure: Figure, format: str, style: Report) -> bytes:
    spec = styled(figure.chart.properties(title=figure.title), style).to_dict(validate=False)
    if format == "png":
        return vl_convert.vegalite_to_png(spec, ppi=style.dpi, allowed_base_urls=[])
    if format == "pdf":
        return vl_convert.vegalite_to_pdf(spec, allowed_base_urls=[])
    return vl_convert.vegalite_to_svg(spec, allowed_base_urls=[]).encode()
