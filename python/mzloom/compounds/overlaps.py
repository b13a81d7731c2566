"""Ions that lie on another ion's M+2, as a lipid does on its neighbour with one more double bond.

An ion's M+1 says how high its M+2 must be. What the peak there has beyond that is another ion's,
unless its m/z shows sulfur or a halogen. That ion's quantities are its peak's less the M+2.
"""

import math

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.chemistry.masses import CARBON_13
from mzloom.compounds.evidence import across_runs
from mzloom.compounds.neighbours import SAME_CHANNEL, Widths, near
from mzloom.match.metamatch import CLEAR_SIGNAL_TO_NOISE

OXYGEN_18_PER_DALTON = 0.00205 / 90
"""What oxygen adds to M+2, with one atom in 90 Da as in phospholipids."""
UNRESOLVED_WIDTHS = 0.9
"""Ions that are closer in m/z give one centroid."""
MIN_EXCESS = 1.4
"""Over the expected M+2, for a peak to hold another ion. More oxygen or noise explains less."""
MIN_OWN_STEP_DA, MAX_STEP_ERROR_DA = 2.010, 0.02
"""Two hydrogens add 2.016 Da, and no isotope adds more than 2.007. Where the tolerance in m/z is
wider than the second, only a ratio that varies between runs shows another ion."""
MIN_VARYING_RATIO_SD = 0.25
"""Of a log ratio. That of two clear isotopes varies far less."""
MIN_OVERLAP = 0.03
"""Of a peak. Subtracting less would change nothing that can be measured."""
MIN_REMAINDER = 0.1
"""Of a peak. Less is within the error of the M+2 that was subtracted, and is no value."""


def find_overlaps(
    clusters: pl.DataFrame, logs: NDArray[np.float32], widths: Widths
) -> pl.DataFrame:
    """`clusters` with the isotopes and the m/z that the overlaps imply. An overlapped ion has the
    cluster `overlap_from`, the `overlap_ratio` of that cluster's intensity that it holds, and
    `overlap`: the usual share of its own peak that this is."""
    pairs = _at_second_isotopes(clusters, logs, widths)
    root, mz = clusters["root"].to_numpy().copy(), clusters["mz"].to_numpy().copy()
    isotope, ids = clusters["isotope"].to_list(), clusters["cluster_id"].to_list()
    found: dict[int, tuple[int, float, float]] = {}
    heavier = (
        clusters.filter(pl.col("row") != pl.col("root"))
        .sort("mz")
        .select("root", "row")
        .rows_by_key("root")
    )
    ratios: dict[int, float] = {}
    for pair in pairs.iter_rows(named=True):
        source, row, charge = pair["row"], pair["other_row"], pair["charge"]
        # In a series, a neighbour's own M+1 is overlapped too, and the first one's stands for it.
        first = ratios.get(source, pair["first_ratio"])
        if (
            root[source] != source
            or root[row] not in (source, row)
            or first is None
            or row in found
        ):
            continue
        ratio = (first**2 / 2 + OXYGEN_18_PER_DALTON * mz[source] * charge) * pair["inside"]
        own = 1 - found[source][2] if source in found else 1
        shares = np.sort(np.exp(logs[source] - logs[row])) * ratio * own
        if (
            not len(shares := shares[~np.isnan(shares)])
            or (share := float(np.median(shares))) < MIN_OVERLAP
        ):
            continue
        # The other ion may stand out in only one group's runs.
        has_excess = shares[len(shares) // 4] * MIN_EXCESS < 1
        expected = mz[source] + 2 * CARBON_13 / charge
        own_mz = expected + (mz[row] - expected) / max(1 - share, MIN_REMAINDER)
        is_other = (
            (own_mz - mz[source]) * charge > MIN_OWN_STEP_DA
            if pair["precision"] < MAX_STEP_ERROR_DA
            else pair["ratio_sd"] > MIN_VARYING_RATIO_SD
        )
        is_ion = has_excess and pair["is_clear"]
        if root[row] == row and not has_excess and pair["ratio_sd"] <= MIN_VARYING_RATIO_SD:
            root[[row, *(it for (it,) in heavier.get(row, ()))]], isotope[row] = source, "13C2"
        elif root[row] == row or (is_ion and is_other):
            later = [
                it
                for (it,) in heavier.get(clusters["root"][row], ())
                if root[it] == source and mz[it] > mz[row]
            ]
            for it in later:
                count = round((mz[it] - mz[row]) * charge)
                root[it], isotope[it] = (
                    (row, f"13C{count if count > 1 else ''}") if count else (source, isotope[it])
                )
            root[row], isotope[row], ratios[row] = row, None, first
            mz[row], found[row] = own_mz if is_ion else mz[row], (ids[source], ratio, min(share, 1))
    columns = {"overlap_from": pl.Int64, "overlap_ratio": pl.Float64, "overlap": pl.Float64}
    rows = [found.get(row, (None, None, None)) for row in range(len(clusters))]
    return clusters.hstack(pl.DataFrame(rows, columns, orient="row")).with_columns(
        root=root, mz=mz, isotope=pl.Series(isotope, dtype=pl.String)
    )


def _at_second_isotopes(
    clusters: pl.DataFrame, logs: NDArray[np.float32], widths: Widths
) -> pl.DataFrame:
    """Each clear cluster in ascending m/z, with the nearest other_ one at its M+2. `first_ratio` is
    that of its M+1, and `inside` the share of its peak that lies within the other's bounds."""
    firsts = clusters.filter(isotope="13C").unique("root", keep="first", maintain_order=True)
    first_ratio = np.exp(across_runs(logs, firsts["root"], firsts["row"]).ratio)
    sources = clusters.filter(pl.col("signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE).join(
        firsts.select(row="root", first_ratio=pl.Series(first_ratio)), on="row", how="left"
    )
    sought = sources.select(
        "row",
        "rt",
        "polarity",
        "faims_cv",
        "sigma_rt",
        "first_ratio",
        charge=pl.col("known_charge").fill_null(1),
        tolerance=UNRESOLVED_WIDTHS * widths.width(sources["mz"]),
        precision=widths.tolerance(sources["mz"]),
        value=pl.col("mz") + 2 * CARBON_13 / pl.col("known_charge").fill_null(1),
    )
    places = clusters.select(
        "row", "rt", "polarity", "faims_cv", "lead", "trail", "signal_to_noise", value="mz"
    )
    pairs = near(sought, places, widths.seconds).filter(SAME_CHANNEL)
    delay = pl.col("other_rt") - pl.col("rt")
    distance = ((pl.col("other_value") - pl.col("value")) / pl.col("tolerance")) ** 2 + (
        delay / widths.seconds
    ) ** 2
    pairs = pairs.sort("row", distance, "other_row").unique(
        "row", keep="first", maintain_order=True
    )

    def eluted(time: pl.Expr) -> pl.Expr:
        # The logistic curve that is nearest to a Gaussian's integral.
        return 1 / (1 + (-math.pi / math.sqrt(3) * time / pl.col("sigma_rt")).exp())

    return pairs.with_columns(
        inside=eluted(delay + pl.col("other_trail")) - eluted(delay - pl.col("other_lead")),
        ratio_sd=across_runs(logs, pairs["row"], pairs["other_row"]).ratio_sd,
        is_clear=pl.col("other_signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE,
    )


def without_overlaps(quant: pl.DataFrame, overlaps: pl.DataFrame) -> pl.DataFrame:
    """One run's peak quantities less their `overlaps`, which are in ascending m/z."""
    involved = pl.concat([overlaps["cluster_id"], overlaps["overlap_from"]]).implode()
    measured = dict(
        quant.filter(pl.col("cluster_id").is_in(involved)).select("cluster_id", "intensity").rows()
    )
    left = dict(measured)
    for cluster, source, ratio in overlaps.select(
        "cluster_id", "overlap_from", "overlap_ratio"
    ).rows():
        if cluster in left:
            left[cluster] = max(left[cluster] - ratio * left.get(source, 0), 0)
    shares = {
        cluster: left[cluster] / measured[cluster] for cluster in left if measured[cluster] > 0
    }
    share = pl.col("cluster_id").replace_strict(shares, default=1.0, return_dtype=pl.Float64)
    return quant.filter(share >= MIN_REMAINDER).with_columns(
        pl.col("intensity", "intensity_corrected") * share
    )
