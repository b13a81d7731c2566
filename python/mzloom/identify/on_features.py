"""PSMs placed on a run's detected peaks and features."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from mzloom._frames import take
from mzloom.detect.stages import DetectedRun
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage
from mzloom.identify.calibrate import Calibration
from mzloom.identify.link import annotate, nearest
from mzloom.identify.placement import (
    ENVELOPE_ISOTOPES,
    IdentifiedRun,
    Placed,
    calibrate_and_place,
    read_usable,
    write_placement,
)
from mzloom.identify.search_results import RunResults, Searches
from mzloom.identify.usable import PsmRules
from mzloom.settings.sections import Link

STRICT_LINK = Link(n_sigma_mz=1.5, n_sigma_rt=3)
"""For judging a file's times. The user's tolerances may be so wide that any time finds a peak."""
UNCALIBRATED_LINK = Link(n_sigma_mz=4)
"""For measuring the m/z error, which must not itself keep a PSM from its feature."""
ASSUMED_SIGMA_PPM = 10.0
"""Of a peak in a run that has none to measure."""
_PLACE = ("mz", "rt", "sigma_mz", "sigma_rt", "rt_start", "rt_end", "polarity", "faims_cv")
_OF_PEAKS = (*_PLACE, "peak_id", "height")
_OF_FEATURES = (*_PLACE, "feature_id", "charge", "peak_ids", "isotopes", "max_height")


def identify_runs(
    engine: Engine, searches: Searches, runs: Mapping[str, DetectedRun], rules: PsmRules, link: Link
) -> dict[str, IdentifiedRun]:
    tolerances = Link(n_sigma_mz=link.n_sigma_mz, n_sigma_rt=link.n_sigma_rt)
    results = searches.by_run(list(runs))
    identified = engine.map(place_on_features, each(runs), each(results), rules, tolerances)
    write_placement(engine, searches, identified)
    return identified


@stage("Placing identifications")
def place_on_features(
    run: DetectedRun, results: list[RunResults], rules: PsmRules, tolerances: Link
) -> IdentifiedRun:
    evidence = FeatureEvidence(
        run.headers.read(), run.peaks.read(*_OF_PEAKS), run.features.read(*_OF_FEATURES), tolerances
    )
    psms, losses = read_usable(run.name, results, evidence, rules)
    return calibrate_and_place(run.name, psms, losses, evidence, rules)


@dataclass(frozen=True)
class FeatureEvidence:
    headers: pl.DataFrame
    peaks: pl.DataFrame
    features: pl.DataFrame
    tolerances: Link

    def share_with_peak(self, psms: pl.DataFrame) -> float:
        return nearest(self.peaks, psms, STRICT_LINK).count() / max(len(psms), 1)

    def mass_errors(self, psms: pl.DataFrame) -> pl.DataFrame:
        ions = _with_features(psms, self.features, UNCALIBRATED_LINK).drop_nulls("feature_mz")
        ions = ions.unique("feature_id", keep="first", maintain_order=True)
        ppm = 1e6 * (pl.col("feature_mz") / pl.col("mz") - 1)
        return ions.select("mz", rt="feature_rt", ppm=ppm)

    def place(self, psms: pl.DataFrame, calibration: Calibration) -> Placed:
        observed = psms.with_columns(mz=calibration.observed_mz(psms))
        linked = _with_features(observed, self.features, self.tolerances).with_columns(psms["mz"])
        first_isotopes = pl.col("feature_isotopes").list.head(ENVELOPE_ISOTOPES)
        ions = linked.filter("trusted", first_isotopes == list(range(ENVELOPE_ISOTOPES)))
        ions = ions.unique("feature_id", keep="first", maintain_order=True)
        ions = ions.filter(pl.col("feature_max_height") >= pl.median("feature_max_height"))
        for number in range(ENVELOPE_ISOTOPES):
            peaks = self.peaks.select(pl.col("mz", "height").name.suffix(f"_{number}"))
            ions = ions.hstack(peaks[ions["feature_peak_ids"].list.get(number)])
        sigma_ppm = self.peaks.select((1e6 * pl.col("sigma_mz") / pl.col("mz")).median()).item()
        return Placed(
            psms.hstack(linked.select("feature_mz", "feature_rt")),
            ions,
            sigma_ppm or ASSUMED_SIGMA_PPM,
            annotate(observed, self.headers, self.peaks, self.features, self.tolerances),
        )


def _with_features(psms: pl.DataFrame, features: pl.DataFrame, tolerances: Link) -> pl.DataFrame:
    """`psms` with the feature of their peptide's m/z and charge, where there is one."""
    names = ("mz", "rt", "charge", "peak_ids", "isotopes", "max_height")
    columns = features.select("feature_id", pl.col(*names).name.prefix("feature_"))
    linked = psms.hstack(take(columns, nearest(features, psms, tolerances)))
    agrees = pl.col("feature_charge") == pl.col("charge")
    return linked.with_columns(pl.when(agrees).then(pl.col(columns.columns)).name.keep())
