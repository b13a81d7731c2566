import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.align import reference
from mzloom.match.remeasure import from_peaks
from mzloom.match.slices import MzHistogram
from polars.testing import assert_frame_equal


def peak_table(run, mz, rt, height=1e5):
    return pl.DataFrame({"run": run, "mz": mz, "rt": rt, "height": height}).with_columns(
        pl.col("height").cast(pl.Float32),
        peak_id=pl.int_range(pl.len(), dtype=pl.Int32),
        sigma_mz=(pl.col("mz") * 1e-5).cast(pl.Float32),
        sigma_rt=pl.lit(3, pl.Float32),
        volume=pl.col("height") * 7.5,
        rt_start=pl.col("rt") - 9,
        rt_end=pl.col("rt") + 9,
        n_scans=12,
        polarity=pl.lit("positive"),
        faims_cv=pl.lit(None, pl.Float32),
    )


def ions(count=1500, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.uniform(300, 1200, count),
        rng.uniform(100, 1900, count),
        rng.lognormal(11, 1.5, count),
    )


def unchanged(*runs):
    return pl.DataFrame(
        [(run, t, t) for run in runs for t in (0.0, 2e3)], ["run", "rt", "rt_aligned"], orient="row"
    )


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(
    "drift",
    [lambda t: t + 300, lambda t: 0.8 * t, lambda t: t + 70 * np.sin(t / 200)],
    ids=["offset", "stretch", "wave"],
)
def test_a_known_drift_is_undone(drift, refine):
    mz, rt, height = ions()
    jitter = np.random.default_rng(1).normal(0, 0.7, len(rt))
    unrelated = ions(seed=2)
    moved = map(np.concatenate, zip((mz, drift(rt) + jitter, height), unrelated, strict=True))
    peaks = pl.concat([peak_table("a", mz, rt, height), peak_table("b", *moved)])
    knots = mzloom.align_runs(peaks, settings={"align": {"reference": "a", "refine": refine}})
    b_knots = knots.filter(run="b")
    assert b_knots["rt_aligned"].diff().min() > 0
    assert knots.filter(run="a").select((pl.col("rt") == pl.col("rt_aligned")).all()).item()
    left = np.abs(np.interp(drift(rt), b_knots["rt"], b_knots["rt_aligned"]) - rt)
    assert np.median(left) < (0.3 if refine else 2.5)


def test_unrelated_runs_keep_their_times():
    knots = mzloom.align_runs(pl.concat([peak_table("a", *ions()), peak_table("b", *ions(seed=5))]))
    assert knots["rt"].to_list() == knots["rt_aligned"].to_list()


def test_the_reference_is_a_typical_run_and_costs_a_fixed_number_of_alignments(monkeypatch):
    calls, align_run = [], reference.align_run
    monkeypatch.setattr(reference, "align_run", lambda *args: calls.append(1) or align_run(*args))
    mz, rt, height = ions(200)
    runs = [peak_table(f"r{i:02d}", mz, rt + i + 1, height) for i in range(40)]
    peaks = pl.concat(
        [
            peak_table("odd", *ions(200, seed=9)),
            peak_table("poor", mz[:40], rt[:40], height[:40]),
            *runs,
        ]
    )

    def chosen(settings):
        knots = mzloom.align_runs(peaks, settings=settings).filter(pl.col("run") != "odd")
        return knots.filter((pl.col("rt") == pl.col("rt_aligned")).all().over("run"))["run"][0]

    assert chosen(None).startswith("r")
    assert len(calls) == reference.SHORTLIST * reference.COMPARED_RUNS
    assert chosen({"align.reference": ["odd", "poor", "r07"]}) == "r07"


def test_a_cluster_takes_the_nearest_peak_of_each_run_once():
    peaks = pl.concat(
        [
            peak_table("a", [500.0], [100.0], 2e5),
            peak_table("b", [500.001, 500.0, 500.02], [101.0, 105.0, 100.0]),
        ]
    )
    clusters, quant = mzloom.match_runs(peaks, unchanged("a", "b"), {"match.min_share": 1})
    assert clusters.select("mz", "rt_aligned", "n_runs").rows() == [
        (pytest.approx(500.0005), 100.5, 2)
    ]
    assert quant.select("run", "peak_id", "intensity").rows() == [("a", 0, 1.5e6), ("b", 0, 7.5e5)]
    heights = mzloom.match_runs(peaks, unchanged("a", "b"), {"match.peak_quantity": "height"})[1]
    assert set(heights["intensity"]) == {2e5, 1e5}


@pytest.mark.parametrize(("in_a", "in_b", "kept"), [(7, 0, True), (6, 13, False), (0, 14, True)])
def test_the_presence_fraction_applies_to_each_group(in_a, in_b, kept):
    groups = {f"a{i}": "a" for i in range(10)} | {f"b{i}": "b" for i in range(20)}
    present = [f"a{i}" for i in range(in_a)] + [f"b{i}" for i in range(in_b)]
    peaks = pl.concat(peak_table(run, [500.0], [100.0]) for run in present)
    clusters, _ = mzloom.match_runs(
        peaks, unchanged(*groups), {"match.min_share": 0.7}, groups=groups
    )
    assert clusters["n_runs"].to_list() == [in_a + in_b] * kept


def test_polarities_do_not_match():
    negative = peak_table("b", [500.0], [100.0]).with_columns(polarity=pl.lit("negative"))
    clusters, _ = mzloom.match_runs(
        pl.concat([peak_table("a", [500.0], [100.0]), negative]), unchanged("a", "b")
    )
    assert clusters["n_runs"].to_list() == [1, 1]


def test_row_order_does_not_matter():
    peaks = pl.concat(peak_table(run, *ions()) for run in "abc")
    shuffled = peaks.sample(fraction=1, shuffle=True, seed=1)
    for expected, actual in zip(
        *(mzloom.match_runs(table, unchanged(*"abc")) for table in (peaks, shuffled)), strict=True
    ):
        assert_frame_equal(expected, actual)


def test_cuts_fall_between_the_ions():
    mz = np.arange(300, 400).repeat(50) + np.random.default_rng(0).uniform(-0.3, 0.3, 5000)
    histogram = MzHistogram()
    histogram.add_counts(*histogram.count(mz))
    assert len(histogram.cuts()) >= 19
    assert min(np.abs(mz - cut).min() for cut in histogram.cuts()) > 0.1
    sizes = np.bincount(np.searchsorted(histogram.borders(histogram.cuts(), 1000), mz))
    assert len(sizes) >= 4 and (sizes[:-1] >= 1000).all() and (sizes <= 1500).all()


def test_noise_does_not_bend_a_run():
    mz, rt, height = ions(60)
    rng = np.random.default_rng(3)
    noise_mz, noise_rt, _ = ions(3000, seed=4)
    runs = []
    for run, bend in (("a", 0), ("b", 12)):
        real = peak_table(run, mz, rt + rng.normal(0, 0.5, len(rt)), height)
        noise = peak_table(run, noise_mz, noise_rt + bend * np.sin(noise_rt / 300), 1e7)
        runs += [real.with_columns(signal_to_noise=50), noise.with_columns(signal_to_noise=3)]
    knots = mzloom.align_runs(pl.concat(runs))
    assert knots["rt"].to_list() == knots["rt_aligned"].to_list()


def test_the_shift_holds_beyond_the_last_landmark():
    mz, rt, height = ions()
    shared = rt < 1000
    times = 1.1 * rt + np.random.default_rng(1).normal(0, 0.7, len(rt))
    moved = peak_table("b", np.where(shared, mz, mz + 0.4), times, height)
    knots = mzloom.align_runs(
        pl.concat([peak_table("a", mz, rt, height), moved]), settings={"align.reference": "a"}
    )
    late = knots.filter(pl.col("rt") > 1150, run="b")
    assert (late["rt"] - late["rt_aligned"]).to_list() == pytest.approx([100] * len(late), abs=3)


@pytest.mark.parametrize(
    ("taken", "second", "filled"), [([], 0, [100]), ([7], 0, []), ([7], 40, [100])]
)
def test_another_features_peak_fills_a_gap_only_with_a_second_isotope(taken, second, filled):
    bounds = {"rt_start": 1.0, "rt_end": 2.0}
    peaks = pl.DataFrame(
        {"cluster_id": [0, 1], "id": [7, None], "intensity": [60, second], "floors": 2, **bounds},
        {
            **dict.fromkeys(("cluster_id", "id"), pl.UInt32),
            **dict.fromkeys(("intensity", "floors"), pl.Float32),
            **dict.fromkeys(bounds, pl.Float64),
        },
    )
    shares = pl.Series([0.6, 0.4], dtype=pl.Float32)
    isotopes = pl.DataFrame({"cluster_id": 0, "share": shares, "peak": [0, 1]})
    detected = peaks.clear().drop("floors").with_columns(evidence=pl.lit("detected"))
    peaks = peaks.with_columns(saturated=False)
    found = from_peaks(peaks, isotopes, detected, 1, pl.Series(taken, dtype=pl.Int32))
    assert found["intensity"].to_list() == pytest.approx(filled, rel=1e-3)
