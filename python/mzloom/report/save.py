"""The report's figures as image files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import vl_convert

from mzloom.engine.exported import put_in_place
from mzloom.engine.files import scratch_in
from mzloom.errors import InputError
from mzloom.io.paths import PathLike, as_file_name
from mzloom.report.data import Cohort
from mzloom.report.figures import PER_RUN, charted_figures, make_canvas
from mzloom.report.page import IMAGE_FORMATS, check_style
from mzloom.report.vega import Figure
from mzloom.report.verdict import findings
from mzloom.result import Result, as_result, require_spectra
from mzloom.settings import SettingsLike, resolve
from mzloom.settings.sections import Report


def save_figures(
    result: Result | PathLike,
    folder: PathLike,
    format: Literal["png", "svg", "pdf"] = "png",
    *,
    per_run: bool = False,
    settings: SettingsLike = None,
    overwrite: bool = False,
) -> list[Path]:
    """Save the report's figures in `folder`, styled by the `report` settings.

    With `per_run`, the figures that draw runs are saved instead, once for each, as RUN_NAME.
    A file is replaced only if it is an unedited figure of this result, or with `overwrite=True`.
    """
    if format not in IMAGE_FORMATS:
        raise InputError(f"The format must be png, svg or pdf, not {format}.")
    check_style(style := resolve(settings).report)
    result, written = as_result(result), {}
    with scratch_in(Path(folder)) as scratch:
        for run, figure in _figures(result, style, per_run):
            prefix = f"{as_file_name(run)}_" if run else ""
            name = f"{prefix}{figure.name}.{format}"
            (scratch / name).write_bytes(_image(figure, format, style))
            written[scratch / name] = Path(folder, name)
        put_in_place(result.path, written, overwrite)
    return list(written.values())


def _figures(result: Result, style: Report, per_run: bool) -> Iterator[tuple[str, Figure]]:
    """Each with its run, if it is for one."""
    if not per_run or "shifts" in result.tables:
        yield from (("", figure) for figure in charted_figures(result, style, shows_unchanged=True))
        return
    cohort = Cohort(result)
    require_spectra(result, "it has no figures of single runs. Leave --per-run out.")
    canvas = make_canvas(cohort, findings(cohort), style)
    for run in cohort.runs["run"]:
        own = replace(canvas, runs=canvas.runs.filter(run=run), drawn=[run], shows_unchanged=True)
        figures = (figure for make in PER_RUN for figure in make(cohort, own) if figure.chart)
        yield from ((run, replace(figure, title=f"{run}: {figure.title}")) for figure in figures)


def _image(figure: Figure, format: str, style: Report) -> bytes:
    spec = figure.specification(style) | {"title": figure.title}
    if format == "png":
        return vl_convert.vegalite_to_png(spec, ppi=style.dpi, allowed_base_urls=[])
    if format == "pdf":
        return vl_convert.vegalite_to_pdf(spec, allowed_base_urls=[])
    return vl_convert.vegalite_to_svg(spec, allowed_base_urls=[]).encode()
