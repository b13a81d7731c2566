from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from mzloom.detect.hits import Rules
from mzloom.settings.alignment import Align
from mzloom.settings.sections import Instrument, Peaks, Read, Resample

_Columns: TypeAlias = Mapping[str, NDArray[Any]]
_Curve: TypeAlias = tuple[list[float], list[float]]
_Calibration: TypeAlias = tuple[_Curve, _Curve, float | None]
_Learned: TypeAlias = tuple[list[list[float]], list[float], list[float]]
_Parts: TypeAlias = Mapping[str, tuple[float, ...]]

__all__ = [
    "VERSION",
    "Centroids",
    "Detector",
    "Fitter",
    "Fragments",
    "Library",
    "LibraryReader",
    "Pool",
    "ReporterRegions",
    "SearchedDatabase",
    "align",
    "annotate_peaks",
    "assess_warp",
    "calibrate",
    "change_posteriors",
    "compositions",
    "consensus",
    "entropy_similarities",
    "exit_after_interrupt",
    "features_from_peaks",
    "fit_logistic",
    "fit_rows",
    "isotope_patterns",
    "link",
    "lowess",
    "make_increasing",
    "maxlfq",
    "metamatch",
    "read_psms",
    "read_run",
    "read_spectra",
    "read_times",
    "residue_masses",
    "root_element",
    "sage_hits",
    "shared_residuals",
    "smooth_curve",
    "sps_shares",
    "start_time",
    "summarize_spectra",
    "tags",
    "write_mzml",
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
class Detector:
    def __new__(cls, centroids: Centroids, fwhm_rt: float) -> Self: ...
    @property
    def centroids(self) -> Centroids: ...
    def shuffled(self, channel: int, peaks: _Columns) -> tuple[Detector, float] | None: ...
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
    def purities(self, pool: Pool, ions: _Columns) -> list[float]: ...
    def channels(self) -> list[tuple[str, float | None]]: ...
    def region(
        self, channel: int, mz: tuple[float, float], rt: tuple[float, float]
    ) -> tuple[list[float], _Columns]: ...
    def coelution(self, pool: Pool, pairs: _Columns) -> _Columns: ...
    def width_ppm(self, mz: float) -> float: ...
    def hits(self, pool: Pool, targets: Mapping[str, Any], rules: Rules) -> _Columns: ...
    def mz_tolerance(self) -> float: ...
    def save(self, path: Path) -> None: ...
    def times(self) -> list[list[float]]: ...
    def point_count(self) -> int: ...
    def totals(self, channel: int) -> _Columns: ...
    def remeasure(
        self,
        pool: Pool,
        channel: int,
        windows: _Columns,
        fwhm_rt: float,
        by_height: bool,
    ) -> _Columns: ...

@final
class Fitter:
    def __new__(
        cls,
        centroids: Centroids,
        channels: Sequence[int],
        fwhm_rt: float,
        is_symmetric: bool,
        measured: tuple[_Calibration, tuple[float, float, float, float]] | None,
    ) -> Self: ...
    @property
    def centroids(self) -> Centroids: ...
    def place(
        self, pool: Pool, psms: Mapping[str, Any], recalibrate: bool, fits_neighbours: bool
    ) -> dict[str, Any]: ...
    def extract(
        self,
        pool: Pool,
        library: Library,
        own: _Columns,
        alignment: tuple[Sequence[float], Sequence[float], float],
        transfers: bool,
    ) -> tuple[_Columns, int]: ...
    def companions(
        self,
        pool: Pool,
        wanted: Mapping[str, Any],
        accepted: Mapping[str, Any],
        weights: list[list[float]],
        limits: tuple[float, float | None],
    ) -> _Columns: ...
    def listed(
        self, pool: Pool, wanted: Mapping[str, Any], window: float, rules: Rules, recalibrate: bool
    ) -> _Columns: ...

@final
class Library:
    def __new__(cls, ions: Mapping[str, Any], known: _Columns) -> Self: ...
    def implied_levels(self, known: _Columns, found: _Columns) -> _Columns: ...
    def learn(
        self, pool: Pool, ions: _Columns, runs: Sequence[_Columns], positions: int
    ) -> _Learned: ...
    def choose(
        self,
        learned: _Learned,
        ions: _Columns,
        run: tuple[_Columns, int],
        psms: _Columns,
        fdr: float,
    ) -> _Columns: ...

@final
class SearchedDatabase:
    def __new__(
        cls,
        sequences: list[str],
        as_searched: list[str],
        modifications: Sequence[tuple[float, str, str, str, bool]],
    ) -> Self: ...
    def peptides(self, index: Any, key: Any, numbers: list[int]) -> dict[str, Any]: ...

@final
class ReporterRegions:
    def __new__(cls, pool: Pool, path: Path, read: Read) -> Self: ...
    def spectra(self) -> dict[str, Any]: ...
    def errors(self, reporters: Sequence[float]) -> tuple[float, float] | None: ...
    def intensities(self, places: Sequence[float], tolerance: float) -> NDArray[np.float32]: ...

@final
class Fragments:
    def __new__(cls, pool: Pool, path: Path, read: Read | None = None) -> Self: ...
    def headers(self) -> dict[str, Any]: ...
    def peaks(self) -> _Columns: ...
    def quality(self, pool: Pool, psms: _Columns, tolerance: float) -> _Columns: ...
    def matched_ions(self, psms: _Columns, tolerance: float) -> _Columns: ...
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
    def localize(
        self,
        pool: Pool,
        psms: _Columns,
        candidates: _Columns,
        ions: str,
        tolerance: float,
        count: int,
    ) -> tuple[_Columns, _Columns]: ...

def annotate_peaks(
    peaks: _Columns,
    residues: Sequence[float],
    charge: int,
    candidates: _Columns,
    ions: str,
    tolerance: float,
) -> _Columns: ...
def entropy_similarities(
    pool: Pool, peaks: _Columns, pairs: _Columns, tolerance: float
) -> _Columns: ...
def isotope_patterns(formulas: Mapping[str, Any], count: int) -> _Columns: ...
def read_psms(path: Path) -> dict[str, Any]: ...
def root_element(path: Path) -> str: ...
def sps_shares(psms: _Columns) -> NDArray[np.float64]: ...
def start_time(path: Path) -> str | None: ...
def read_times(path: Path) -> _Columns: ...
def write_times(path: Path, target: Path, times: NDArray[np.float64], originals: bool) -> None: ...
def write_mzml(
    pool: Pool, path: Path, target: Path, times: NDArray[np.float64], originals: bool
) -> None: ...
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
) -> tuple[NDArray[np.int64], _Columns, int]: ...
def read_run(
    pool: Pool, path: Path, read: Read, instrument: Instrument, fragments: bool
) -> dict[str, Any]: ...
def features_from_peaks(clusters: _Columns, isotopes: _Columns) -> _Columns: ...
def calibrate(errors: _Columns, corrects: bool) -> _Calibration: ...
def consensus(ions: _Columns, seen: _Columns, reach: float) -> _Columns: ...
def fit_logistic(rows: _Columns, prior: Sequence[float]) -> list[float]: ...
def tags(lines: str) -> list[str]: ...
def compositions(lines: str, known: _Parts, ends: tuple[float, ...]) -> _Columns: ...
def residue_masses(lines: str, known: _Parts) -> _Columns: ...
def sage_hits(found: list[list[Any]]) -> _Columns: ...
