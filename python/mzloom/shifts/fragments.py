"""One run's PSMs matched with their fragment spectra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from mzloom import _core
from mzloom._frames import take
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.masses import PROTON
from mzloom.errors import InputError
from mzloom.identify.locate import PRECURSOR_TOLERANCE_TH, scan_number, spectrum_lookups
from mzloom.io.spectra import header_table
from mzloom.search.spectra import SAMPLE_PSMS, psm_arrays, usual_fragment_tolerance
from mzloom.settings.shifts import Localize

MIN_LOCATED_SHARE = 0.5
"""Of a run's PSMs. If fewer find a spectrum with their precursor, the file is another run's."""


@frozen
class Matched:
    placements: pl.DataFrame
    """Columns id, pair, residue, other_residue, evidence and matched; residue 0 is no site."""
    unshifted: pl.Series
    """Matched peaks per peptide bond, for a sample of the PSMs that have no shift to place."""
    tolerance: float
    missing: int
    """PSMs whose spectrum is not in the file."""

    @staticmethod
    def nothing() -> pl.DataFrame:
        integers = {"pair": pl.UInt32, "residue": pl.Int16, "other_residue": pl.Int16}
        return pl.DataFrame(
            schema={**integers, "evidence": pl.Float32, "matched": pl.UInt16, "id": pl.UInt32}
        )


def match_fragments(
    path: Path,
    psms: pl.DataFrame,
    pairs: Sequence[Sequence[tuple[float, float]]],
    settings: Localize,
) -> Matched:
    """Score every placement of each PSM's shift against its spectrum.

    `psms` are sorted from the best down. A PSM's `group` is an index into `pairs`, which has the
    ways to split each shift into two masses; it is null if there is no shift to place.
    """
    fragments, ions = _core.Fragments(pool(), path), "".join(settings.ions)
    located = psms.with_columns(spectrum_row=_spectrum_rows(path, psms, fragments.headers()))
    located = located.drop_nulls("spectrum_row")
    best = located.sort(pl.col("group").is_not_null(), maintain_order=True).head(SAMPLE_PSMS)
    tolerance = settings.tolerance or fragments.tolerance(_arrays(best), ions)
    tolerance = tolerance or usual_fragment_tolerance(fragments.resolved())
    shifted = located.drop_nulls("group")
    placements = pl.DataFrame(
        dict(fragments.placements(pool(), _arrays(shifted), pairs, ions, tolerance))
    )
    placements = placements.with_columns(id=shifted["id"].gather(placements["row"])).drop("row")
    unshifted = located.filter(pl.col("group").is_null())
    unshifted = unshifted.gather_every(len(unshifted) // SAMPLE_PSMS + 1)
    counts = pl.DataFrame(
        dict(fragments.placements(pool(), _arrays(unshifted), [[(0, 0)]], ions, tolerance))
    )
    bonds = unshifted["sequence"].str.len_bytes().clip(2) - 1
    return Matched(
        placements,
        counts.filter(residue=0)["matched"] / bonds,
        tolerance,
        psms["group"].count() - len(shifted),
    )


def _spectrum_rows(path: Path, psms: pl.DataFrame, raw_headers: dict[str, Any]) -> pl.Series:
    """Each PSM's row in the headers, by the lookup under which most precursors agree.

    It is null where the PSM's precursor is not that of the spectrum.
    """
    scans = pl.lit(pl.Series(raw_headers.pop("scan"), dtype=pl.Int64)).replace(0, None)
    headers = header_table(raw_headers).with_columns(
        scan=scans.fill_null(scan_number(pl.col("spectrum")))
    )
    headers = headers.select(pl.all().name.prefix("ms2_"))
    stated = psms.select(pl.col("measured_mass") / pl.col("charge") + PROTON).to_series()
    checked = []
    for rows in spectrum_lookups(psms, headers):
        distance = (take(headers.select("ms2_precursor_mz"), rows).to_series() - stated).abs()
        checked.append(pl.select(pl.when(distance < PRECURSOR_TOLERANCE_TH).then(rows)).to_series())
        if not checked[-1].null_count():
            break
    best = max(checked, key=pl.Series.count, default=None)
    if best is None or best.count() < MIN_LOCATED_SHARE * len(psms):
        cause = "do not fit the PSMs of its run" if len(headers) else "are missing"
        raise InputError(
            f"{path}: its fragment (MS2) spectra {cause}. Give the spectra file that was searched."
        )
    return best


def _arrays(psms: pl.DataFrame) -> dict[str, Any]:
    return psm_arrays(psms) | {"group": psms["group"].fill_null(0).cast(pl.UInt32).to_numpy()}
