"""Cohorts whose signal is mostly background: which clusters are accepted, and their quantities."""

import shutil
from dataclasses import replace

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.demo.simulate import DETECTION_LIMIT, ISOTOPE_STEP, simulate_sample
from simulated import METHOD, write_run
from writers import Scan, mzml

STEADY = replace(METHOD, drift=0, seconds=240)
BACKGROUND = 1500
RUNS = [f"{group}{number}" for group in "ab" for number in range(3)]
FAINT, ONLY_IN_B, WEAK_IN_A2 = ["P000", "P001", "P002"], "P003", ["P004", "P005"]

pytestmark = pytest.mark.slow


def height_of(proteins, height):
    chosen = pl.col("protein").is_in(proteins)
    return pl.when(chosen).then(height).otherwise("true_height").alias("true_height")


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """The folder of six runs that do not drift, and their true ions."""
    folder, truth = tmp_path_factory.mktemp("background"), []
    sample = simulate_sample(STEADY, 14, 1).with_columns(height_of(FAINT, 3.8 * DETECTION_LIMIT))
    for seed, run in enumerate(RUNS):
        ions = sample.filter((pl.col("protein") != ONLY_IN_B) | (run[0] == "b"))
        if run == "a2":
            ions = ions.with_columns(height_of(WEAK_IN_A2, 3.3 * DETECTION_LIMIT))
        path = folder / f"{run}.mzML"
        truth.append(write_run(path, STEADY, seed=seed, sample=ions, background=BACKGROUND))
    rows = "".join(f"{run},{run},{run[0]}\n" for run in RUNS)
    (folder / "design.csv").write_text("file,sample,group\n" + rows)
    return folder, pl.concat(truth)


def run_on(noisy, out, **settings):
    settings = {f"match.{name}": value for name, value in settings.items()}
    return mzloom.run(
        noisy[0], out, design=noisy[0] / "design.csv", settings=settings, report=False
    )


@pytest.fixture(scope="module")
def accepted(noisy, tmp_path_factory):
    return run_on(noisy, tmp_path_factory.mktemp("accepted"))


@pytest.fixture
def detected(accepted, tmp_path):
    """A result folder whose cache already has the runs' peaks, for other settings of `match`."""
    return shutil.copytree(accepted.path, tmp_path / "out")


def with_truth(clusters, truth):
    """Clusters beside the true ions, and the isotopes of those, that have their m/z and time."""
    ions = truth.select("protein", "peptide", "true_rt", z="charge", true_mz="mz").unique()
    pairs = clusters.collect().join(ions, how="cross")
    steps = (pl.col("mz") - pl.col("true_mz")) * pl.col("z") / ISOTOPE_STEP
    return pairs.with_columns(isotope=steps.round()).filter(
        pl.col("isotope").is_between(0, 5),
        # A centroid that merges with a background ion's moves by up to a peak width.
        (steps - steps.round()).abs() / pl.col("z") < 2.5e-5 * pl.col("mz"),
        (pl.col("rt_aligned") - pl.col("true_rt")).abs() < 4,
    )


def monoisotopic(result, truth, kind):
    found = with_truth(result[f"{kind}_clusters"], truth).filter(isotope=0)
    return found.filter(pl.col("charge") == pl.col("z")) if kind == "feature" else found


@pytest.mark.parametrize("kind", ["peak", "feature"])
def test_the_accepted_clusters_are_the_compounds(noisy, accepted, kind):
    clusters, truth = accepted[f"{kind}_clusters"], noisy[1]
    real = with_truth(clusters, truth)["cluster_id"].unique()
    assert len(real) > 0.96 * len(clusters.collect())
    top = accepted[f"{kind}_quant"].group_by("cluster_id").agg(pl.mean("intensity")).collect()
    assert top.top_k(50, by="intensity")["cluster_id"].is_in(real.implode()).sum() >= 47
    clear = truth.filter(~pl.col("protein").is_in(FAINT)).select("peptide", z="charge").unique()
    found = clear.join(monoisotopic(accepted, truth, kind), on=clear.columns, how="semi")
    assert len(found) > 0.93 * len(clear)


def test_a_faint_peak_that_recurs_is_accepted_and_a_single_run_works(noisy, detected, tmp_path):
    everything = run_on(noisy, detected, fdr=1)
    faint = monoisotopic(everything, noisy[1], "peak").filter(pl.col("protein").is_in(FAINT))
    planted = len(noisy[1].filter(pl.col("protein").is_in(FAINT), run="a0"))
    assert faint.filter(pl.col("n_runs") >= 3)["q_value"].max() <= 0.02
    # The background makes nearly as many faint peaks in two runs as the compounds do.
    assert (faint["q_value"] <= 0.05).sum() > 0.7 * planted

    alone = mzloom.run(noisy[0] / "a0.mzML", tmp_path / "alone", report=False)
    real = with_truth(alone.peak_clusters, noisy[1])["cluster_id"].n_unique()
    assert real > 0.95 * len(alone.peak_clusters.collect()) > 300


def test_the_q_values_hold_and_a_setting_gives_every_cluster(noisy, detected):
    everything = run_on(noisy, detected, fdr=1).peak_clusters
    real = with_truth(everything, noisy[1])["cluster_id"].implode()
    clusters = everything.with_columns(false=~pl.col("cluster_id").is_in(real)).collect()
    assert clusters.filter(pl.col("q_value") > 0.1)["false"].mean() > 0.8
    for limit in (0.02, 0.1, 0.3):
        assert clusters.filter(pl.col("q_value") <= limit)["false"].mean() < 1.3 * limit + 0.01


def test_runs_that_do_not_drift_keep_their_times(accepted):
    knots = accepted.alignment.collect()
    assert knots["rt"].to_list() == knots["rt_aligned"].to_list()


@pytest.mark.parametrize("kind", ["peak", "feature"])
def test_quantities_follow_the_truth_and_absent_stays_missing(noisy, accepted, kind):
    found = monoisotopic(accepted, noisy[1], kind).rename({"z": "true_charge"})
    values = accepted[f"{kind}_quant"].collect().join(found, on="cluster_id")
    only_in_b = values.filter(protein=ONLY_IN_B)
    assert only_in_b["peptide"].n_unique() == 8
    assert set(only_in_b["run"]) == {"b0", "b1", "b2"}
    truth = noisy[1].select("run", "peptide", "height", true_charge="charge")
    values = values.join(truth, on=["run", "peptide", "true_charge"])
    ratio = pl.col("intensity") / pl.col("height")
    clear = values.filter(pl.col("height") > 40 * DETECTION_LIMIT).group_by("cluster_id")
    assert clear.agg(cv=ratio.std() / ratio.mean())["cv"].quantile(0.9) < 0.06


def test_a_gap_is_filled_between_the_common_bounds(noisy, accepted):
    found = monoisotopic(accepted, noisy[1], "feature").filter(pl.col("protein").is_in(WEAK_IN_A2))
    values = accepted.feature_quant.collect().join(found, on="cluster_id")
    assert (values["feature_id"].is_null() == (values["evidence"] == "filled")).all()
    filled = values.filter(evidence="filled")
    filled = filled.filter(run="a2")
    assert len(filled) >= 3
    assert len(values.filter(run="a2")) > 0.6 * len(found)
    # Points under the detection limit are lost, so a faint value is too low, but not by much.
    area = 3.3 * DETECTION_LIMIT * STEADY.fwhm_rt * 1.064
    assert (filled["intensity"] / area).is_between(0.25, 1.3).all()
    spread = values.group_by("cluster_id").agg(pl.col("rt_start", "rt_end").std())
    assert np.median(spread.drop("cluster_id")) < STEADY.cycle


def test_without_remeasuring_the_members_keep_their_detected_quantities(noisy, detected):
    result = run_on(noisy, detected, remeasure=False)
    members = result.peak_quant.join(result.peaks, on=["run", "peak_id"]).collect()
    assert len(members) == len(result.peak_quant.collect())
    assert members["intensity"].to_list() == members["volume"].to_list()


def test_side_lobes_are_no_peaks(noisy, accepted):
    strong = noisy[1].filter(pl.col("height") > 1e6, run="a0")
    pairs = accepted.peaks.filter(run="a0").collect().join(strong, how="cross")
    distance = (pl.col("mz") - pl.col("mz_right")).abs() / pl.col("sigma_mz") / 2.355
    pairs = pairs.filter((pl.col("rt") - pl.col("rt_right")).abs() < 2, distance < 4)
    assert len(strong) > 5 and len(pairs) == len(strong)


def test_a_run_of_noise_alone_says_so(tmp_path):
    rng, mz = np.random.default_rng(0), np.arange(300, 900, 0.7)
    signal = rng.lognormal(0, 0.5, (240, len(mz))) * DETECTION_LIMIT * 0.75
    seen = signal > DETECTION_LIMIT
    scans = [Scan(time, mz[seen[time]], signal[time, seen[time]]) for time in range(240)]
    (tmp_path / "solvent.mzML").write_text(mzml(scans))
    settings = {"instrument": {"analyzer": "orbitrap", "resolution": 70_000, "fwhm_rt": 7}}
    with pytest.warns(UserWarning) as warned:
        result = mzloom.run(tmp_path / "solvent.mzML", tmp_path / "out", settings=settings)
    assert any("peak clusters stands out from noise" in str(warning.message) for warning in warned)
    assert result.peak_clusters.collect().is_empty() and result.peak_quant.collect().is_empty()
