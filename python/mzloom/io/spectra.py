"""Spectra as the file has them."""

import operator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.io.paths import PathLike, refuse_vendor_file
from mzloom.settings import SettingsLike, resolve


@frozen
class Spectra:
    """All points end to end: row `i` of `headers` owns `offsets[i]:offsets[i + 1]`."""

    headers: pl.DataFrame
    offsets: NDArray[np.int64]
    mz: NDArray[np.float64]
    intensity: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, row: int) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """Views of one spectrum's m/z and intensity."""
        row = range(len(self))[operator.index(row)]
        points = slice(self.offsets[row], self.offsets[row + 1])
        return self.mz[points], self.intensity[points]

    def points(self) -> pl.DataFrame:
        """One row a point: index, ms_level, rt, mz and intensity."""
        rows = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        headers = self.headers.select("index", "ms_level", "rt")[rows]
        return headers.hstack(pl.DataFrame({"mz": self.mz, "intensity": self.intensity}))


def read_spectra(path: PathLike, settings: SettingsLike = None, *, msn: bool = True) -> Spectra:
    """Read an mzML, mzXML or Thermo .raw file, limited by the `read` settings.

    With `msn=False`, fragment spectra come with headers but no points.
    """
    refuse_vendor_file(Path(path))
    found = _core.read_spectra(pool(), Path(path), resolve(settings).read, msn)
    types: dict[str, Any] = {"parent": pl.String, "sps_mz": pl.List(pl.Float64)}
    acquisition = pl.DataFrame(found.pop("acquisition"), schema_overrides=types).fill_nan(None)
    return Spectra(header_table(found.pop("headers")).hstack(acquisition), **found)


def header_table(columns: dict[str, Any]) -> pl.DataFrame:
    """The core's headers, with nulls for what the file does not state."""
    return pl.DataFrame(columns, schema_overrides={"spectrum": pl.String}).select(
        "index",
        "spectrum",
        "ms_level",
        pl.col("rt").fill_nan(None),
        pl.col("polarity").replace_strict(
            {1: "positive", -1: "negative"}, default=None, return_dtype=pl.String
        ),
        pl.col("faims_cv", "total_ion_current", "precursor_mz", "precursor_intensity").fill_nan(
            None
        ),
        pl.col("precursor_charge").replace(0, None),
        pl.col("injection_time").fill_nan(None),
    )


def summarize_spectra(path: Path) -> dict[str, Any]:
    refuse_vendor_file(path)
    summary = _core.summarize_spectra(pool(), path)
    if not summary["ms1_spectra"]:
        summary["ms1_rt_max"] = 0.0
    return summary
