"""Runs as instruments acquire them, against the same sample in a plain run."""

import warnings
from dataclasses import replace

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.demo.simulate import Method, simulate_run, simulate_sample
from writers import Scan, mzml, term

METHOD = Method(cycle=0.5, drift=0.0)
SAMPLE = simulate_sample(METHOD, 30, seed=4)
ION = ["peptidoform", "charge"]


@pytest.fixture(scope="module")
def simulated():
    run = simulate_run(SAMPLE, METHOD, False, seed=1)
    return [Scan(*scan) for scan in run.scans], run.psms.drop("mz")


def write(folder, name, scans, psms, extras=None):
    """`extras` has more XML for each spectrum's scan element."""
    first, *rest = mzml(scans).split("</scan>")
    folder.mkdir(exist_ok=True)
    text = first + "".join(
        f"{extra}</scan>{part}"
        for extra, part in zip(extras or [""] * len(rest), rest, strict=True)
    )
    (folder / f"{name}.mzML").write_text(text)
    if psms is not None:
        psms.write_csv(folder / f"{name}.csv")


def process(folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mzloom.run(
            folder,
            folder / "out",
            ids=folder,
            features=True,
            report=False,
            settings={"quantify.normalize": "none"},
        )
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def plain(simulated, tmp_path_factory):
    write(folder := tmp_path_factory.mktemp("plain"), "run", *simulated)
    return process(folder)[0]


def ratios(result, plain, table="ions", on=ION):
    joined = result[table].join(plain[table], on=on).collect()
    return joined["intensity"] / joined["intensity_right"]


def assert_alike(result, plain, spread=0.1):
    found = ratios(result, plain)
    assert len(found) > 0.95 * len(plain.ions.collect())
    assert found.median() == pytest.approx(1, abs=0.02) and (found - 1).abs().quantile(0.9) < spread
    assert len(result.features.collect()) == pytest.approx(len(plain.features.collect()), rel=0.08)


def window(low, high):
    limits = term(1000501, low) + term(1000500, high)
    return f"<scanWindowList><scanWindow>{limits}</scanWindow></scanWindowList>"


def cut(scan, low, high):
    inside = (scan.mz >= low) & (scan.mz < high)
    return replace(scan, mz=scan.mz[inside], intensity=scan.intensity[inside])


@pytest.mark.parametrize("stated", [True, False])
def test_windows_that_take_turns_are_joined(stated, simulated, plain, tmp_path):
    limits = [(300, 660), (640, 1400)]
    scans = [cut(scan, *limits[at % 2]) for at, scan in enumerate(simulated[0])]
    extras = [window(*limits[at % 2]) * stated for at in range(len(scans))]
    write(tmp_path, "run", scans, simulated[1], extras)
    result, warned = process(tmp_path)
    assert "The 2 MS1 scan windows of each cycle are joined" in warned
    assert_alike(result, plain)


def test_sim_scans_between_full_scans_are_left_out(simulated, plain, tmp_path):
    scans, extras = [], []
    for at, scan in enumerate(simulated[0]):
        scans.append(scan)
        extras.append(window(300, 1400))
        if at % 3 == 0:
            scans.append(replace(cut(scan, 400 + at, 420 + at), rt=scan.rt + 0.1))
            extras.append(window(400 + at, 420 + at))
    write(tmp_path, "run", scans, simulated[1], extras)
    result, warned = process(tmp_path)
    assert "their window lies inside a wider one: 200" in warned
    assert_alike(result, plain, 1e-6)


@pytest.mark.parametrize(
    "limits",
    [
        lambda scan: (300, 1300 + 100 * (scan.rt // 100 % 2)),
        lambda scan: scan.mz[[0, -1]],
        lambda scan: scan.mz[[0, -1]].round(-1),
    ],
)
def test_time_segments_and_per_scan_ranges_are_no_windows(limits, simulated, plain, tmp_path):
    write(tmp_path, "run", *simulated, [window(*limits(scan)) for scan in simulated[0]])
    result, warned = process(tmp_path)
    assert "window" not in warned
    assert_alike(result, plain, 1e-6)


@pytest.mark.parametrize("as_frames", [False, True])
def test_ion_mobility_is_collapsed(as_frames, simulated, plain, tmp_path):
    rng, scans, shares = np.random.default_rng(0), [], np.array([0.1, 0.25, 0.3, 0.25, 0.1])
    for scan in simulated[0]:
        mz = scan.mz * (1 + rng.normal(0, 2e-6, (len(shares), len(scan.mz))))
        intensity = shares[:, None] * scan.intensity
        bins = zip(mz, intensity, strict=True) if as_frames else [(mz.ravel(), intensity.ravel())]
        scans += [Scan(scan.rt, *points) for points in bins]
    write(tmp_path, "run", scans, simulated[1], [term(1002476, 1.5) * as_frames] * len(scans))
    if not as_frames:
        # The array's values do not matter, so the m/z array lends them.
        head, *arrays = (tmp_path / "run.mzML").read_text().split("\n<binaryDataArray>")
        more = [
            array
            + f"<binaryDataArray>{array.replace('MS:1000514', 'MS:1003006')}"
            * ("MS:1000514" in array)
            for array in arrays
        ]
        (tmp_path / "run.mzML").write_text("\n<binaryDataArray>".join([head, *more]))
    result, warned = process(tmp_path)
    assert "Ion mobility is collapsed" in warned
    assert_alike(result, plain)


def test_faims_voltages_are_traced_apart_and_added_up(simulated, plain, tmp_path):
    shares = {-45.0: 0.7, -65.0: 0.3}
    scans = [
        replace(scan, intensity=scan.intensity * share, faims_cv=voltage, rt=scan.rt + share / 10)
        for scan in simulated[0]
        for voltage, share in shares.items()
    ]
    psms = simulate_run(SAMPLE, METHOD, False, seed=1).psms
    # Each run fragments its ions at one voltage only.
    for name, voltage in zip("ab", shares, strict=True):
        rows = psms.select("rt", "mz", "charge").rows()
        fragments = [
            Scan(rt, [], [], 2, precursor=precursor, faims_cv=voltage) for rt, *precursor in rows
        ]
        write(tmp_path, name, sorted(scans + fragments, key=lambda scan: scan.rt), psms)
    result, _ = process(tmp_path)
    assert result.runs.collect()["faims_cvs"].to_list() == [[-65, -45]] * 2
    ratio = (pl.col("intensity") / pl.col("intensity_right")).median()
    medians = result.ions.join(plain.ions, on=ION).group_by("faims_cv").agg(ratio).collect()
    assert dict(medians.rows()) == pytest.approx(shares, rel=0.02)
    assert ratios(result, plain, "peptides", "peptidoform").median() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("start", "end"), [(120, 160), (200, 1000)], ids=["gap", "early end"])
def test_what_a_run_did_not_record_is_missing_and_not_small(start, end, simulated, plain, tmp_path):
    write(tmp_path, "full", *simulated)
    scans = [scan for scan in simulated[0] if not start < scan.rt < end]
    write(tmp_path, "run", scans, simulated[1].filter(~pl.col("rt").is_between(start - 1, end + 1)))
    result, warned = process(tmp_path)
    assert ("no MS1 spectra from 120 to 160 s" in warned) == (end == 160)
    assert result.runs.collect()["status"].to_list() == ["ok", "ok"]
    moved = result.alignment.select((pl.col("rt") - pl.col("rt_aligned")).abs().max()).collect()
    assert moved.item() < 1
    # An ion's model makes up for a tail that was cut off; a feature has what was recorded.
    for table, least in (("ions", 0.6), ("feature_quant", 0.3)):
        wide = result.wide(table).drop_nulls(["run", "full"])
        assert len(wide) > 100 and (wide["run"] / wide["full"]).is_between(least, 1.5).all()
