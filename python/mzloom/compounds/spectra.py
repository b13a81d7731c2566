"""One fragment spectrum for each peak cluster that has any: the one taken at its highest signal."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom.align.mz_shift import MzShift
from mzloom.compounds.neighbours import Widths, near
from mzloom.detect.stages import RunSignal
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.match.cohort import MatchedFraction
from mzloom.search.spectra import peak_lists

MIN_PRECURSOR_TOLERANCE_TH = 0.006
"""Some instruments state a precursor with only two decimals."""


def representative_spectra(
    runner: Runner,
    peaks: MatchedFraction,
    shifts: Mapping[str, MzShift],
    signals: Mapping[str, RunSignal],
    files: Mapping[str, InputFile],
    widths: Widths,
) -> pl.DataFrame:
    """The fraction's rows of fragment_spectra."""
    empty = schema.TABLES["fragment_spectra"].empty()
    # In DIA, a spectrum is of a whole window and not of one ion.
    runs = {
        name: run
        for name in peaks.quant
        if (run := signals[name]).summary.msn_spectra and not run.has_fixed_windows
    }
    if not runs:
        return empty
    found = runner.map(
        _linked_spectra, each(runs), each(peaks.quant), each(shifts), peaks.clusters, widths
    )
    best = reduce_in_batches((table.read() for table in found.values()), _strongest)
    chosen = {name: rows for (name,), rows in best.partition_by("run", as_dict=True).items()}
    read = runner.map(_with_peaks, each(chosen), each(files))
    return pl.concat([empty, *(table.read() for table in read.values())]).sort("cluster_id")


def _strongest(spectra: pl.DataFrame) -> pl.DataFrame:
    ranked = spectra.sort("cluster_id", -pl.col("signal"), "run", "rt")
    return ranked.unique("cluster_id", keep="first", maintain_order=True)


@stage()
def _linked_spectra(
    run: RunSignal, quant: StoredTable, shift: MzShift, clusters: StoredTable, widths: Widths
) -> StoredTable:
    places = (
        quant.read()
        .join(clusters.shared(), on="cluster_id")
        .select(
            "cluster_id",
            "intensity",
            "rt_start",
            "rt_end",
            "polarity",
            "lead",
            "trail",
            "sigma_rt",
            value="mz",
        )
    )
    spectra = run.headers.read().filter(ms_level=2).drop_nulls(["precursor_mz", "rt"])
    tolerance = widths.tolerance(spectra["precursor_mz"], is_absolute=True).clip(
        MIN_PRECURSOR_TOLERANCE_TH
    )
    spectra = spectra.select(
        "spectrum",
        "rt",
        "polarity",
        "precursor_mz",
        value=spectra["precursor_mz"] / shift.factor(spectra["rt"]),
        tolerance=tolerance,
    )
    pairs = near(spectra, places).filter(
        pl.col("rt").is_between("other_rt_start", "other_rt_end"),
        (pl.col("polarity") == pl.col("other_polarity")).fill_null(True),
    )
    delay = (pl.col("rt") - pl.col("other_rt_start") - pl.col("other_lead")) / pl.col(
        "other_sigma_rt"
    )
    pairs = pairs.with_columns(signal=pl.col("other_intensity").log() - delay**2 / 2)
    # Between two isomers, a spectrum is that of the one with more signal at its time.
    pairs = pairs.sort(-pl.col("signal"), "other_cluster_id").unique("spectrum", keep="first")
    linked = pairs.select(
        "spectrum",
        "rt",
        "precursor_mz",
        "signal",
        cluster_id="other_cluster_id",
        run=pl.lit(run.name),
    )
    return store(_strongest(linked), "spectra")


@stage("Reading fragment spectra")
def _with_peaks(chosen: pl.DataFrame, file: InputFile) -> StoredTable:
    spectra = chosen.join(
        peak_lists(file.path).unique("spectrum", keep="first"), on="spectrum", maintain_order="left"
    )
    spectra = spectra.filter(pl.col("mz").list.len() > 0)
    return store(schema.TABLES["fragment_spectra"].conform(spectra), "spectra")
