"""A run's fragment spectra, as a search takes them."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.chemistry.masses import residue_masses
from mzloom.io.paths import refuse_vendor_file
from mzloom.io.spectra import header_table
from mzloom.settings.sections import Read

HIGH_RESOLUTION_TOLERANCE_DA = 0.02
"""The customary fragment tolerance for Orbitrap and time-of-flight spectra."""
LOW_RESOLUTION_TOLERANCE_DA = 0.5
"""The customary fragment tolerance for ion-trap spectra, which resolve whole masses only."""
SAMPLE_PSMS = 500
"""How many PSMs measure a run's fragment tolerance, and how many its usual share of matched peaks.

Both are summaries of many peaks, so a sample serves and bounds the time.
"""

MIN_PEAKS = 6
"""A spectrum with fewer cannot tell one peptide from another."""
MAX_STATED_CHARGE = 12
"""A higher one is no peptide's, and is taken as not stated."""


@frozen
class FragmentSpectra:
    queries: pl.DataFrame
    """The MS2 spectra that can be searched: spectrum_row, spectrum, scan, rt, precursor_mz,
    precursor_charge, the `start`, `count` and `summed` intensity of their peaks, and the `ions`
    that their activation gives."""
    mz: NDArray[np.float32]
    intensity: NDArray[np.float32]
    core: _core.Fragments

    @classmethod
    def read(cls, path: Path, settings: Read | None = None) -> Self:
        refuse_vendor_file(path)
        return cls.of(_core.Fragments(pool(), path, settings))

    @classmethod
    def of(cls, core: _core.Fragments) -> Self:
        raw, peaks = core.headers(), core.peaks()
        scan, count, charge = raw.pop("scan"), pl.col("count"), pl.col("precursor_charge")
        headers = header_table(raw).with_columns(
            scan=scan, count=peaks["counts"], ions=pl.Series(raw["ions"], dtype=pl.String)
        )
        running = np.append(0, peaks["intensity"].cumsum(dtype=float))
        queries = (
            headers.with_row_index("spectrum_row")
            .with_columns(
                start=count.cum_sum() - count,
                summed=pl.Series(np.diff(running[peaks["counts"].cumsum()], prepend=0)),
            )
            .filter(
                pl.col("precursor_mz") > 1,
                pl.col("polarity").ne_missing("negative"),
                count >= MIN_PEAKS,
                ms_level=2,
            )
            .select(
                "spectrum_row",
                "spectrum",
                pl.col("scan").replace(0, None),
                "rt",
                "precursor_mz",
                pl.when(charge.is_between(1, MAX_STATED_CHARGE)).then(charge),
                "start",
                count,
                "summed",
                "ions",
            )
        )
        return cls(queries, peaks["mz"], peaks["intensity"], core)

    def quality(
        self, psms: pl.DataFrame, tolerances_da: Sequence[float], offset_ppm: float
    ) -> pl.DataFrame:
        """Row for row, how well each PSM's ions explain its spectrum, on average over the
        tolerances."""
        arrays = psm_arrays(psms)
        arrays["residues"] = arrays["residues"] * (1 + 1e-6 * offset_ppm)
        tables = (pl.DataFrame(dict(self.core.quality(pool(), arrays, da))) for da in tolerances_da)
        return reduce(add, tables) / len(tolerances_da)


def peak_lists(path: Path) -> pl.DataFrame:
    """Every fragment `spectrum` of a file, with the lists mz and intensity."""
    core = _core.Fragments(pool(), path)
    peaks = dict(core.peaks())
    rows = np.arange(len(counts := peaks.pop("counts"))).repeat(counts)
    lists = pl.DataFrame({"row": rows, **peaks}).group_by("row", maintain_order=True).all()
    return lists.with_columns(
        spectrum=pl.Series(core.headers()["spectrum"], dtype=pl.String).gather(lists["row"])
    ).drop("row")


def psm_arrays(psms: pl.DataFrame) -> dict[str, Any]:
    """The spectrum_row, charge and peptidoform of PSMs, as the core takes them."""
    residues, ends = residue_masses(psms["peptidoform"])
    table = psms.select(pl.col("spectrum_row").cast(pl.UInt32), pl.col("charge").cast(pl.UInt8))
    length = np.diff(ends, prepend=np.uint32(0))
    return {**columns(table), "residues": residues, "length": length, "start": ends - length}


def usual_fragment_tolerance(resolved: bool) -> float:
    """In Da. `resolved` means high-resolution MS2."""
    return HIGH_RESOLUTION_TOLERANCE_DA if resolved else LOW_RESOLUTION_TOLERANCE_DA
