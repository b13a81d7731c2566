"""A run read into memory as indexed MS1 centroids, with its measured instrument."""

from collections.abc import Sequence
from dataclasses import field
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.detect.tags import sighted_tag
from mzloom.errors import InputError, listing
from mzloom.io.paths import PathLike, refuse_vendor_file, run_name
from mzloom.io.spectra import header_table
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.settings.sections import Instrument, Read

GAP_CYCLES, GAP_PEAK_WIDTHS = 10, 2
"""A pause longer than both is no ordinary duty cycle, and can hide a whole peak."""
NO_MS1 = (
    "it has no MS1 spectra. Convert the raw file again without an MS level filter: "
    "msconvert FILE --mzML --zlib"
)


@frozen
class ReadSettings:
    """Those that reading depends on."""

    read: Read
    instrument: Instrument
    min_scans: int
    needs_ms1: bool = True

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.read, settings.instrument, settings.peaks.min_scans)


@frozen
class Run:
    """Made by `read_run`. The measured values mean what they do in the `runs` table."""

    name: str
    analyzer: str
    resolution: float
    resolution_from: str
    profile: bool
    fwhm_rt: float
    warnings: tuple[str, ...]
    headers: pl.DataFrame = field(repr=False)
    """One row a spectrum, with the precursors of fragment spectra."""
    _detector: _core.Detector = field(repr=False)
    _started: str | None = field(repr=False)
    _tag: str | None = field(repr=False)


def read_run(path: PathLike, settings: SettingsLike = None) -> Run:
    """Read a file once, centroid it if need be, and measure the instrument and the peak width."""
    return read_with_fragments(Path(path), ReadSettings.of(resolve(settings)), wanted=False)[0]


def read_with_fragments(
    path: Path, settings: ReadSettings, wanted: bool
) -> tuple[Run, _core.Fragments]:
    """Unless they are `wanted`, there are no fragment spectra."""
    refuse_vendor_file(path)
    measured = _core.read_run(pool(), path, settings.read, settings.instrument, wanted)
    signal, fragments = measured.pop("centroids"), measured.pop("fragments")
    headers = header_table(measured.pop("headers"))
    untimed, merged = measured.pop("untimed_scans"), measured.pop("merged_scans")
    tag = sighted_tag(pl.DataFrame(measured.pop("sightings")))
    # Reporter ions are quantities without any MS1 spectrum.
    is_optional = bool(tag) or not settings.needs_ms1
    if not any(times := signal.times()) and not is_optional:
        raise InputError(f"{path}: {_why_no_scans(headers, untimed, settings.read)}")
    mobility, windows, inner = map(measured.pop, ("mobility", "windows", "inner_scans"))
    notes = {
        f"MS1 spectra left out for lack of a retention time: {untimed}.": untimed,
        "Ion mobility is collapsed: each ion is summed over all mobilities.": mobility,
        f"MS1 spectra added to another with the same time: {merged}.": merged and not mobility,
        f"The {windows} MS1 scan windows of each cycle are joined into one spectrum.": windows,
        f"MS1 spectra left out since their window lies inside a wider one: {inner}.": inner,
    }
    warnings = [note for note, applies in notes.items() if applies]
    warnings += _gaps(times, measured["fwhm_rt"])
    known = measured.pop("fwhm_known")
    if is_optional and not known:
        pass  # Nothing is measured from its MS1 peaks.
    elif (scans := max(map(len, times))) < settings.min_scans:
        warnings.append(f"A peak needs {settings.min_scans} MS1 scans, and the run has {scans}.")
    elif not known:
        warnings.append("No peak rises and falls, so the width is assumed; set instrument.fwhm_rt.")
    if measured["resolution_from"] == "assumed" and not is_optional:
        warnings.append("The resolution could not be measured; set instrument.resolution.")
    detector = _core.Detector(signal, measured["fwhm_rt"])
    known = {"warnings": tuple(warnings), "headers": headers, "_detector": detector, "_tag": tag}
    return Run(run_name(path), **measured | known), fragments


def _gaps(times: Sequence[Sequence[float]], fwhm: float) -> list[str]:
    rt = np.sort(np.concatenate(times))
    steps = np.diff(rt)
    if len(steps) < 2 or not len(
        gaps := np.flatnonzero(steps > max(GAP_CYCLES * np.median(steps), GAP_PEAK_WIDTHS * fwhm))
    ):
        return []
    spans = listing([f"{rt[at]:.0f} to {rt[at + 1]:.0f} s" for at in gaps], 3)
    return [f"It has no MS1 spectra from {spans}; what elutes there is missing."]


def checked(run: object) -> Run:
    if not isinstance(run, Run):
        raise InputError(f"Expected a run from mzloom.read_run, not a {type(run).__name__}.")
    return run


def _why_no_scans(headers: pl.DataFrame, untimed: int, read: Read) -> str:
    if untimed:
        return "its MS1 spectra have no retention times. Convert the file again with msconvert."
    if (read.min_rt, read.max_rt, read.polarity) != (None, None, "both"):
        return (
            "no MS1 spectrum passes read.min_rt, read.max_rt and read.polarity. "
            "`mzloom info` shows what the file has; times are in seconds."
        )
    if headers.is_empty():
        return "it has no spectra. Chromatograms alone, as from SRM, cannot be processed."
    return NO_MS1


def chromatograms(run: Run) -> pl.DataFrame:
    """The run's rows of the `chromatograms` table."""
    parts = [
        pl.DataFrame(run._detector.centroids.totals(index)).with_columns(
            run=pl.lit(run.name), **channel_columns(*channel)
        )
        for index, channel in enumerate(run._detector.centroids.channels())
    ]
    return schema.TABLES["chromatograms"].conform(pl.concat(parts))


def channel_columns(polarity: str, faims_cv: float | None) -> dict[str, pl.Expr]:
    return {"polarity": pl.lit(polarity), "faims_cv": pl.lit(faims_cv, pl.Float32)}


def in_channel(polarity: str, faims_cv: float | None) -> pl.Expr:
    columns = channel_columns(polarity, faims_cv)
    return pl.all_horizontal(pl.col(name).eq_missing(value) for name, value in columns.items())


def channel_index(centroids: _core.Centroids) -> pl.Expr:
    """The number of each row's channel in the run; one past the last if the run lacks it."""
    numbers = [
        pl.when(in_channel(*channel)).then(index)
        for index, channel in enumerate(centroids.channels())
    ]
    return pl.coalesce(*numbers, len(numbers)).cast(pl.UInt32)
