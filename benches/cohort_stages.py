"""Alignment and matching alone, on per-run tables that are generated directly.

Each feature has one peak. There are no raw points, so the clusters are not measured again.

python benches/cohort_stages.py [RUNS [FEATURES]]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from measure import measure
from mzloom import schema
from mzloom.align.cohort import align_detected
from mzloom.detect.stages import DetectedRun, RunSummary
from mzloom.engine.engine import start_engine
from mzloom.engine.executor import Observer
from mzloom.engine.folder import locked
from mzloom.engine.memory import Budget, Needs
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.match.cohort import match_cohort
from mzloom.settings import resolve

BUDGET = Budget(2, 4e9, Needs(1e8, 0))
SECONDS, FWHM = 7200, 15.0


@stage()
def simulate(number: int, count: int) -> DetectedRun:
    """Four in five features come from a pool that all runs share; the rest are in one run only."""

    def ions(rng, size):
        charge = rng.choice([2, 2, 3, 4], size)
        mass = np.round(rng.gamma(9, 75, size).clip(350, 1600) * charge) * 1.0005 + rng.normal(
            0, 0.05, size
        )
        return np.array(
            [
                mass / charge + 1.00728,
                rng.uniform(300, SECONDS - 300, size),
                charge,
                rng.lognormal(12, 1.5, size),
            ]
        )

    rng = np.random.default_rng([1, number])
    shared = ions(np.random.default_rng(0), count)[
        :, rng.choice(count, count * 4 // 5, replace=False)
    ]
    mz, rt, charge, height = np.hstack([shared, ions(rng, count - shared.shape[1])])
    rt += 60 * np.sin(rt / 900 + rng.uniform(0, 6)) + rng.normal(0, 1.5, count)
    mz *= 1 + 1e-6 * rng.normal(rng.normal(0, 2), 1, count)
    features = pl.DataFrame({"mz": mz, "rt": rt, "charge": charge, "max_height": height}).sort("mz")
    features = features.with_row_index("feature_id").with_columns(
        total_volume=pl.col("max_height") * 30,
        sigma_mz=pl.col("mz") * 1.2e-5,
        sigma_rt=FWHM / 2.355,
        polarity=pl.lit("positive"),
        signal_to_noise=50,
        peak_ids=pl.concat_list("feature_id"),
        isotopes=pl.lit([0]),
        envelope_volume=pl.col("max_height") * 30,
    )
    features = schema.FEATURES.conform(
        pl.concat([schema.FEATURES.empty(), features], how="diagonal_relaxed")
    )
    peaks = features.with_columns(peak_id="feature_id", height="max_height", volume="total_volume")
    peaks = schema.PEAKS.conform(pl.concat([schema.PEAKS.empty(), peaks], how="diagonal_relaxed"))
    decoys = {"kind": ["peak", "feature"], "signal_to_noise": 3.0, "weight": 1.0, "count": 1}
    summary = RunSummary(
        analyzer="orbitrap",
        resolution=60_000,
        resolution_from="assumed",
        profile=False,
        fwhm_rt=FWHM,
        acquired=None,
        faims_cvs=[],
        ms1_spectra=0,
        msn_spectra=0,
        ms2_spectra=0,
        ms1_injection_time=None,
        ms2_injection_time=None,
        rt_start=0,
        rt_end=SECONDS,
        message=None,
    )
    unused = store(pl.DataFrame({"mz": []}), "unused")
    return DetectedRun(
        f"run{number:05d}",
        summary,
        centroid_file=unused,
        centroid_count=0,
        headers=unused,
        chromatograms=unused,
        has_fixed_windows=False,
        tag=None,
        peaks=store(peaks, "peaks"),
        features=store(features, "features"),
        decoys=store(pl.DataFrame(decoys), "decoys"),
        mz_tolerance=0,
        molecules="peptides",
        n_peaks=count,
        n_features=count,
    )


def prepared(engine, runs, count):
    return {run.name: run for run in engine.map(simulate, each(range(runs)), count).values()}


def stages(out, runs, count):
    settings = resolve({"match.remeasure": False})
    with locked(out, "run") as folder, start_engine(folder, BUDGET, Observer()) as engine:
        detected = prepared(engine, runs, count)
        table = pl.DataFrame({"run": list(detected)}).with_columns(
            group=pl.lit("all"),
            role=pl.lit(None, pl.String),
            fraction=1,
            status=pl.lit("ok"),
            message=pl.lit(None, pl.String),
            reference=False,
            fwhm_rt=FWHM,
        )
        started = time.perf_counter()
        table, knots = align_detected(engine, table, detected, settings.align)
        aligned = time.perf_counter()
        (matched,) = match_cohort(engine, table, detected, knots, {}, settings)["feature"]
        clusters = matched.clusters.read().select(pl.len(), pl.median("n_runs")).row(0)
    report = (
        f"alignment {aligned - started:.0f} s, matching {time.perf_counter() - aligned:.0f} s; "
    )
    (out / "report.txt").write_text(
        report + "{:,} clusters, in {:.0f} runs at the median".format(*clusters)
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--stages"]:
        stages(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    else:
        runs, count = [*map(int, sys.argv[1:]), *(1000, 100_000)[len(sys.argv) - 1 :]]
        with tempfile.TemporaryDirectory() as scratch:
            with (
                locked(Path(scratch), "run") as folder,
                start_engine(folder, BUDGET, Observer()) as engine,
            ):
                prepared(engine, runs, count)
            cost = measure(sys.executable, __file__, "--stages", scratch, runs, count)
            report = Path(scratch, "report.txt").read_text()
            print(f"{runs:,} runs of {count:,} features: {cost}; {report}")
