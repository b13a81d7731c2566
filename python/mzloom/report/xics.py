"""Extracted ion chromatograms (XICs) from the centroids that a result keeps in its cache."""

import polars as pl

from mzloom import _core
from mzloom.engine.folder import CENTROIDS, WORK, cached_file
from mzloom.errors import InputError, suggestion
from mzloom.result import Result

MIN_XIC_TOLERANCE = 1e-5
"""Half an XIC's least width, as a ratio (10 ppm), to allow for uncalibrated m/z."""
FAIMS_DECIMALS = 1
"""Voltages are compared to a tenth of a volt, so that rounding does not part equal ones."""
DRAWN_ISOTOPES = 3
"""Isotopes that get an XIC: enough to see whether they elute together."""
Range = tuple[float, float]
Channel = tuple[str, float | None]


def xic(centroids: _core.Centroids, channel: Channel, mz: float, span: Range) -> pl.DataFrame:
    """Columns rt and intensity, for every scan."""
    tolerance = mz * max(MIN_XIC_TOLERANCE, 0.5e-6 * centroids.width_ppm(mz))
    scans, points = region(centroids, channel, (mz - tolerance, mz + tolerance), span)
    summed = scans.join(points.group_by("rt").agg(pl.sum("intensity")), on="rt", how="left")
    return summed.fill_null(0).sort("rt")


def read_centroids(result: Result, run: str) -> _core.Centroids:
    entries = result.manifest["centroids"]
    if run not in entries:
        raise InputError(f"The result has no run {run}.{suggestion(run, entries)}")
    path = cached_file(result.path, result.manifest, run, CENTROIDS)
    try:
        return _core.Centroids(path)
    except OSError:
        raise InputError(
            f"{path} is missing, damaged or from an earlier release, so the raw points cannot be "
            f"drawn. Delete {WORK}/finished.json if it is there, and repeat the command that "
            "made the result."
        ) from None


def region(
    centroids: _core.Centroids, channel: Channel, mz: Range, rt: Range
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The scans' times, and the points."""
    known = [
        (polarity, None if cv is None else round(cv, FAIMS_DECIMALS))
        for polarity, cv in centroids.channels()
    ]
    wanted = channel[0], None if channel[1] is None else round(channel[1], FAIMS_DECIMALS)
    # A run without this channel has no points in it.
    index, rt = (known.index(wanted), rt) if wanted in known else (0, (1, 0))
    times, points = centroids.region(index, (mz[0], mz[1]), (rt[0], rt[1]))
    return pl.DataFrame({"rt": times}, {"rt": pl.Float64}), pl.DataFrame(points)
