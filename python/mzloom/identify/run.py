"""One run's PSMs: filtered, placed in the run, and used to calibrate it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from mzloom._frames import take
from mzloom.identify.calibrate import Calibration, calibrate
from mzloom.identify.decoys import is_decoy
from mzloom.identify.fdr import error_rates, passes, tally, with_error_rates
from mzloom.identify.link import nearest
from mzloom.identify.locate import locate
from mzloom.settings import Settings
from mzloom.settings.sections import Identify, Link

ION = ["peptidoform", "charge", "polarity", "faims_cv"]
_LOW_RANK, _REPEAT = "its rank is too low", "it repeats another PSM"
_FAILING = "it fails the search's own threshold"
EXPECTED_LOSSES = (_LOW_RANK, _REPEAT, _FAILING)
TRUSTED_Q = 0.02
"""PSMs within this q-value in their own run calibrate and anchor it."""


@dataclass(frozen=True)
class Detected:
    name: str
    headers: pl.DataFrame
    peaks: pl.DataFrame
    features: pl.DataFrame


def usable_psms(
    results: Sequence[tuple[str, pl.DataFrame]],
    run: Detected,
    decoy_pattern: str,
    settings: Identify,
) -> tuple[pl.DataFrame, list[tuple[int, str, int]]]:
    """The usable PSMs of several files, and the others counted by file number and reason."""

    def seen_in_ms1(psms: pl.DataFrame) -> float:
        best = _rated(psms).sort("confidence", descending=True, maintain_order=True).head(200)
        strict = Link(n_sigma_mz=1.5, n_sigma_rt=3)
        return nearest(run.peaks, best, strict).count() / max(len(best), 1)

    parts = []
    for index, (file, psms) in enumerate(results):
        psms = psms.with_columns(pl.col("rank").fill_null(1).clip(1), decoy=is_decoy(decoy_pattern))
        located = locate(psms, run.headers, seen_in_ms1, f"{file} and the run {run.name}")
        # Comet marks every hit as failing, which says nothing.
        failed = ~pl.col("passes") & pl.col("passes").any() & settings.require_threshold
        reason = pl.coalesce(
            pl.when(pl.col("rank") > settings.max_rank).then(pl.lit(_LOW_RANK)),
            pl.when(failed).then(pl.lit(_FAILING)),
            "fault",
        )
        parts.append(located.with_columns(fault=reason, file=index))
    psms = _rated(pl.concat(parts, how="diagonal_relaxed"))
    psms = psms.sort(pl.col("fault").is_not_null(), -pl.col("confidence"), maintain_order=True)
    repeated = ~pl.struct("spectrum", "rt", "peptidoform", "charge").is_first_distinct()
    psms = psms.with_columns(fault=pl.coalesce("fault", pl.when(repeated).then(pl.lit(_REPEAT))))
    dropped = Counter(psms.drop_nulls("fault").select("file", "fault").iter_rows())
    kept = psms.filter(pl.col("fault").is_null()).sort("rt", maintain_order=True)
    kept = kept.with_columns(
        pl.col("faims_cv").cast(pl.Float32),
        psm_id=pl.int_range(pl.len(), dtype=pl.Int32),
        trusted=passes("q_value", TRUSTED_Q) & ~pl.col("decoy") & (pl.col("rank") == 1),
    )
    kept = kept.drop(
        "q_value", "pep", "confidence", "fault", "source", "scan", "stated_mass", "passes"
    )
    return kept, [(file, reason, count) for (file, reason), count in sorted(dropped.items())]


def _rated(psms: pl.DataFrame) -> pl.DataFrame:
    return with_error_rates(psms, error_rates(tally(psms.filter(pl.col("fault").is_null()))))


def own_features(psms: pl.DataFrame, features: pl.DataFrame, settings: Link) -> pl.DataFrame:
    """`psms` with the feature of their peptide's m/z and charge, where there is one."""
    names = ("feature_id", "mz", "rt", "charge", "peak_ids", "isotopes", "max_height")
    linked = take(
        features.select(pl.col(*names).name.prefix("own_")), nearest(features, psms, settings)
    )
    agrees = pl.col("own_charge") == pl.col("charge")
    return psms.hstack(linked).with_columns(pl.when(agrees).then(pl.col("^own_.*$")).name.keep())


def calibrate_run(
    psms: pl.DataFrame, features: pl.DataFrame, settings: Settings
) -> tuple[Calibration, float | None]:
    """The calibration, and the median error before it in ppm."""
    ions = own_features(psms.filter("trusted"), features, Link(n_sigma_mz=4)).drop_nulls("own_mz")
    ions = ions.unique("own_feature_id", keep="first", maintain_order=True)
    errors = ions.select("mz", rt="own_rt", ppm=1e6 * (pl.col("own_mz") / pl.col("mz") - 1))
    return calibrate(errors, settings.identify.recalibrate), errors.select(pl.median("ppm")).item()
