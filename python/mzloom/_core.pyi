from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from mzloom.detect.hits import Rules
from mzloom.quantify.isotope_errors import IsotopeErrors
from mzloom.settings.alignment import Align
from mzloom.settings.sections import Instrument, Peaks, Read, Resample

_Columns: TypeAlias = Mapping[str, NDArray[Any]]

__all__ = [
    "VERSION",
    "Centroids",
    "Fragments",
    "LibraryReader",
    "Pool",
    "Run",
    "align",
    "assess_warp",
    "change_posteriors",
    "entropy_similarities",
    "exit_after_interrupt",
    "fit_rows",
    "isotope_patterns",
    "link",
    "lowess",
    "make_increasing",
    "maxlfq",
    "metamatch",
    "read_psms",
    "read_spectra",
    "read_times",
    "root_element",
    "shared_residuals",
    "smooth_curve",
    "summarize_spectra",
    "write_times",
]

VERSION: str

@final
class LibraryReader:
    def __new__(cls, name: str) -> Self: ...
    def read(self, text: str | None) -> dict[str, Any]: ...

@final
class Pool:
    def __new__(cls, threads: int) -> Self: ...
    @property
    def threads(self) -> int: ...

@final
class Run:
    def __new__(cls, pool: Pool, path: Path, read: Read, instrument: Instrument) -> Self: ...
    def instrument(self, reference_mz: float) -> dict[str, Any]: ...
    def channels(self) -> list[tuple[str, float | None]]: ...
    def mz_tolerance(self) -> float: ...
    def shuffled(self, channel: int, peaks: _Columns) -> tuple[Run, float] | None: ...
    def save(self, path: Path) -> None: ...
    def totals(self, channel: int) -> _Columns: ...
    def headers(self) -> dict[str, Any]: ...
    def resample(
        self, channel: int, mz: tuple[float, float], rt: tuple[float, float], settings: Resample
    ) -> _Columns: ...
    def find_peaks(
        self, pool: Pool, channel: int, resample: Resample, limits: Peaks
    ) -> _Columns: ...
    def find_features(
        self,
        pool: Pool,
        channel: int,
        peaks: _Columns,
        molecules: str,
        charges: Sequence[int],
        min_score: float,
    ) -> tuple[str, _Columns, _Columns]: ...

@final
class Centroids:
    def __new__(cls, path: Path) -> Self: ...
    def channels(self) -> list[tuple[str, float | None]]: ...
    def region(
        self, channel: int, mz: tuple[float, float], rt: tuple[float, float]
    ) -> tuple[list[float], _Columns]: ...
    def coelution(self, pool: Pool, pairs: _Columns) -> _Columns: ...
    def width_ppm(self, mz: float) -> float: ...
    def hits(self, pool: Pool, targets: Mapping[str, Any], rules: Rules) -> _Columns: ...
    def isotope_peaks(self, places: _Columns) -> _Columns: ...
    def remeasure(
        self,
        pool: Pool,
        channel: int,
        windows: _Columns,
        fwhm_rt: float,
        by_height: bool,
    ) -> _Columns: ...
    def extract(
        self,
        pool: Pool,
        targets: Mapping[str, Any],
        neighbours: _Columns,
        isotope_errors: IsotopeErrors,
    ) -> _Columns: ...

@final
class Fragments:
    def __new__(cls, pool: Pool, path: Path, read: Read | None = None) -> Self: ...
    def headers(self) -> dict[str, Any]: ...
    def peaks(self) -> _Columns: ...
    def quality(self, pool: Pool, psms: _Columns, tolerance: float) -> _Columns: ...
    def resolved(self) -> bool: ...
    def tolerance(self, psms: _Columns, ions: str) -> float | None: ...
    def placements(
        self,
        pool: Pool,
        psms: _Columns,
        pairs: Sequence[Sequence[tuple[float, float]]],
        ions: str,
        tolerance: float,
    ) -> _Columns: ...

def entropy_similarities(
    pool: Pool, peaks: _Columns, pairs: _Columns, tolerance: float
) -> _Columns: ...
def isotope_patterns(formulas: Mapping[str, Any], count: int) -> _Columns: ...
def read_psms(path: Path) -> dict[str, Any]: ...
def root_element(path: Path) -> str: ...
def read_times(path: Path) -> _Columns: ...
def write_times(path: Path, target: Path, times: NDArray[np.float64], originals: bool) -> None: ...
def lowess(points: _Columns, span: float, iterations: int, delta: float) -> list[float]: ...
def make_increasing(rt: Sequence[float], aligned: Sequence[float]) -> list[float]: ...
def assess_warp(
    pool: Pool,
    run: _Columns,
    reference: _Columns,
    knots: tuple[Sequence[float], Sequence[float]],
    similarity_peaks: int,
) -> dict[str, Any]: ...
def link(
    peaks: _Columns, events: _Columns, n_sigma_mz: float, n_sigma_rt: float
) -> NDArray[np.int64]: ...
def smooth_curve(
    points: _Columns, span: tuple[float, float], segments: int
) -> tuple[list[float], float]: ...
def maxlfq(pool: Pool, values: _Columns, anchors: int, min_ratios: int) -> _Columns: ...
def exit_after_interrupt(seconds: float, message: str, status: int) -> None: ...
def fit_rows(pool: Pool, rows: _Columns, design: _Columns) -> _Columns: ...
def shared_residuals(pool: Pool, rows: _Columns, design: _Columns) -> NDArray[np.float64]: ...
def change_posteriors(pool: Pool, ions: _Columns) -> _Columns: ...
def read_spectra(pool: Pool, path: Path, settings: Read, fragments: bool) -> dict[str, Any]: ...
def summarize_spectra(pool: Pool, path: Path) -> dict[str, Any]: ...
def align(
    pool: Pool,
    run: _Columns,
    reference: _Columns,
    span: tuple[float, float],
    anchors: Sequence[tuple[float, float]],
    settings: Align,
) -> dict[str, Any]: ...
def metamatch(
    pool: Pool,
    items: _Columns,
    cuts: Sequence[float],
    groups: Sequence[int | None],
    required: Sequence[int],
    reach: float,
    cell_area: float,
) -> tuple[NDArray[np.int64], _Columns]: ...
