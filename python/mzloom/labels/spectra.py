"""From a run's reporter ions and accepted PSMs to its amounts of each ion in each channel."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.chemistry.masses import residue_masses
from mzloom.chemistry.reporters import Kit, tagged_share
from mzloom.detect.run import channel_index
from mzloom.detect.stages import RunSignal
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.placement import IdentifiedRun
from mzloom.labels.interference import without_interference
from mzloom.labels.loads import empty_channels
from mzloom.labels.reporters import RunReporters
from mzloom.proteins.samples import exact_sum
from mzloom.schema.keys import ION

USUAL_HALF_WINDOW = 0.5
"""In Th, for a file that states no isolation window."""
MIN_SPS_IONS = 3
"""Some converters list only the first, which says little of the others."""
MIN_SIGNAL_TO_NOISE = 1.5
"""Of the mean reporter, over the spectrum's lowest peak. Below that, channels go missing by
chance, and those that are left read too high."""
MIN_OWN_SHARE = 0.01
"""Of a raw value. What is left below that after the impurities are taken off is no signal."""


@frozen
class TaggedRun:
    amounts: StoredTable
    """A row for each ion and label."""
    spectra: StoredTable
    """The run's part of reporter_spectra."""
    efficiency: float | None
    """Of the labelling, if the search allowed peptides without the tag."""


@stage("Quantifying reporter ions")
def quantify_spectra(
    run: RunSignal,
    identified: IdentifiedRun,
    accepted: AcceptedRun,
    reporters: RunReporters,
    kit: Kit,
    impurities: list[list[float]] | None,
    min_purity: float,
) -> TaggedRun:
    """`impurities` has a row for each channel that is measured, and a column for each reagent."""
    psms = accepted.accepted.read().filter(~pl.col("decoy"), ~pl.col("listed"))
    details = identified.psms.read("spectrum", "mz", "proteins")[psms["psm_id"]]
    psms = identified.with_peaks(psms.hstack(details))
    rows = _with_purity(_with_reporters(psms, reporters.spectra.read()), run, identified)

    raw: NDArray[np.float64] = rows.select(pl.col(*kit.channels).cast(pl.Float64)).to_numpy()
    values = raw
    if impurities:
        values = np.linalg.solve(impurities, raw.T).T.astype(np.float64)
        values = np.where((raw > 0) & (values > MIN_OWN_SHARE * raw), values, 0)
    loaded = max(len(kit.channels.keys() - empty_channels(reporters.loads)), 1)
    purity = pl.coalesce("sps_share", "purity")
    rows = rows.with_columns(signal_to_noise=pl.Series(raw.sum(axis=1) / loaded) / rows["noise"])
    rows = rows.with_columns(
        left_out=pl.when(pl.Series(values.sum(axis=1) == 0))
        .then(pl.lit("no reporter ions"))
        .when(pl.col("signal_to_noise") < MIN_SIGNAL_TO_NOISE)
        .then(pl.lit("too faint"))
        .when(purity < min_purity)
        .then(pl.lit("impure"))
    )
    proteins = pl.col("proteins").list.join(";").rank("dense").fill_null(0)
    owners, shares = rows.select(proteins, purity.fill_null(1)).get_columns()
    values = without_interference(values, shares.to_numpy(), owners.to_numpy())

    table = schema.TABLES["reporter_spectra"].conform(rows.with_columns(run=pl.lit(run.name)))
    tagged = tagged_share(psms["peptidoform"], kit.tags[0])
    return TaggedRun(
        store_interim(_by_ion(rows, values, kit, run.fwhm_rt), "amounts"),
        store(table, "reporter_spectra"),
        None if tagged in (0, 1) else tagged,
    )


def _with_reporters(psms: pl.DataFrame, spectra: pl.DataFrame) -> pl.DataFrame:
    """A row for each PSM and spectrum of reporters, which is its own, its MS3 or its neighbour.
    Of several peptides in one spectrum, each is an impurity of the others."""
    own, other = pl.int_range(pl.len()), pl.col("identifying")
    is_linked = (other >= 0) | (pl.col("ms_level") == 2)
    links = spectra.with_columns(row=own, other=pl.when(other >= 0).then(other).otherwise(own))
    links = links.filter("is_source", is_linked).drop("isolation_lower", "isolation_upper")
    # Where both of a pair were searched, the one with the reporters may have its own PSM.
    paired = links.filter(pl.col("other") != pl.col("row"), ms_level=2).with_columns(other="row")
    links = pl.concat([links, paired]).rename({"spectrum": "reporter_spectrum"})
    links = links.hstack(spectra.select("spectrum", "^isolation_.*$")[links["other"]])
    rows = psms.join(links, on="spectrum", maintain_order="left_right")
    rows = rows.unique(["row", "peptidoform"], keep="first", maintain_order=True)
    return rows.with_columns(spectrum="reporter_spectrum")


def _with_purity(rows: pl.DataFrame, run: RunSignal, identified: IdentifiedRun) -> pl.DataFrame:
    centroids = run.centroids()
    observed = pl.lit(pl.Series(identified.tolerances.calibration.observed_mz(rows)))
    ions = rows.select(
        "rt",
        pl.col("charge").cast(pl.UInt8),
        map=channel_index(centroids),
        mz=observed,
        lower=pl.coalesce("isolation_lower", observed - USUAL_HALF_WINDOW),
        upper=pl.coalesce("isolation_upper", observed + USUAL_HALF_WINDOW),
    )
    purity = pl.Series(centroids.purities(pool(), columns(ions)), dtype=pl.Float64).fill_nan(None)
    shares = pl.when(pl.col("n_sps") >= MIN_SPS_IONS).then(pl.Series(_sps_shares(rows)))
    return rows.with_columns(purity=purity, sps_share=shares)


def _sps_shares(rows: pl.DataFrame) -> NDArray[np.float64]:
    if not rows["n_sps"].sum():
        return np.zeros(len(rows))
    residues, ends = residue_masses(rows["peptidoform"])
    length, count = np.diff(ends, prepend=np.uint32(0)), pl.col("n_sps")
    table = rows.select(count, pl.col("charge").cast(pl.UInt8), sps_start=count.cum_sum() - count)
    masses = rows["sps_mz"].explode().drop_nulls().to_numpy()
    arrays = {"residues": residues, "length": length, "start": ends - length, "sps_mz": masses}
    return _core.sps_shares(columns(table) | arrays)


def _by_ion(
    rows: pl.DataFrame, values: NDArray[np.float64], kit: Kit, width: float
) -> pl.DataFrame:
    """A sum weighs an ion's spectra by their signal. Those that lack channels are added only if
    the ion has no fuller one, since the sum would be too low there."""
    names = [*kit.channels.values()]
    rows = rows.drop(kit.channels).hstack(pl.DataFrame(values, names, orient="row"))
    rows = rows.with_columns(n_psms=pl.n_unique("psm_id").over(ION))
    rows = rows.filter(pl.col("left_out").is_null()).sort("q_value", "psm_id", nulls_last=True)
    usual = [name for name in names if 2 * (rows[name] > 0).sum() > len(rows)]
    count = pl.sum_horizontal(pl.lit(0), *(pl.col(name) > 0 for name in usual))
    has_peak = pl.col("area") > 0
    ions = (
        rows.filter(count == count.max().over(ION))
        .with_columns(
            rt=pl.when(has_peak).then("apex").otherwise("rt"),
            rt_start=pl.when(has_peak).then("rt_start").otherwise(pl.col("rt") - width),
            rt_end=pl.when(has_peak).then("rt_end").otherwise(pl.col("rt") + width),
        )
        .group_by(ION, maintain_order=True)
        .agg(
            pl.col("n_psms", "q_value", "mz", "rt", "rt_start", "rt_end").first(),
            exact_sum(pl.col(names)),
        )
    )
    others = [name for name in ions.columns if name not in names]
    amounts = ions.unpivot(names, index=others, variable_name="label", value_name="intensity_raw")
    amounts = amounts.filter(pl.col("intensity_raw") > 0).sort(ION, maintain_order=True)
    return amounts.with_columns(identified=True, truncated=False)
