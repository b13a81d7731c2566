import csv
import re

import mzloom
import polars as pl
import pytest
from mzloom.cli.info import describe
from polars.testing import assert_frame_equal

COUNTS = ("ms1_spectra", "msn_spectra", "ms1_points", "ms1_intensity", "ms1_rt_max")


def test_every_file_reads_to_the_counts_of_pyopenms(data):
    with (data / "FILES.tsv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["ms1_spectra"]]
    assert len(rows) > 60
    for row in rows:
        facts = describe(data / row["path"])
        # pyOpenMS gives -1 for a time that the file does not state.
        facts["ms1_rt_max"] = -1 if facts["ms1_rt_max"] is None else facts["ms1_rt_max"]
        expected = [float(row[name]) for name in COUNTS]
        assert [facts[name] for name in COUNTS[:3]] == expected[:3], row["path"]
        assert [facts[name] for name in COUNTS[3:]] == pytest.approx(
            expected[3:], rel=1e-5, abs=1e-3
        ), row["path"]


def test_mzml_and_mzxml_twins_give_the_same_peaks(data):
    files = (data / f"multirun/rams_lb12hl_3runs/LB12HL_AB.{kind}.gz" for kind in ("mzML", "mzXML"))
    assert_frame_equal(*(mzloom.find_peaks(mzloom.read_run(file)) for file in files), rel_tol=1e-3)


@pytest.mark.parametrize(
    ("file", "analyzer", "profile"),
    [
        ("bsa/BSA1.mzML", "orbitrap", False),
        ("formats/mzml/091204_NFDM_008.mzML", "tof", False),
        ("formats/mzml/centroided3.mzML", "quad", False),
        ("formats/mzml/5peptideFT.mzML", "fticr", True),
        ("formats/mzxml/AgilentMassHunterTest.mzXML", "tof", False),
        ("multirun/mzmine_polswitch_2runs/pol_switch_a.mzML", "orbitrap", False),
        ("multirun/mzmine_qc_2runs/171103_PMA_TK_QC_04-4to5min.mzML", "orbitrap", False),
        ("profile/Bruker_Sample_1-A_1_01_985.mzML", "quad", True),
        ("profile/PrecursorRefineOrbi.mzML", "orbitrap", True),
        ("profile/peakpicker_tutorial_1.mzML", "tof", True),
    ],
)
def test_real_instruments_are_recognised(data, file, analyzer, profile):
    run = mzloom.read_run(data / file)
    assert (run.analyzer, run.profile) == (analyzer, profile)


@pytest.mark.parametrize(("number", "size"), [(5, 2), (8, 3)])
def test_the_multiplets_that_openms_finds_are_features(data, number, size):
    run = mzloom.read_run(data / f"profile/FeatureFinderMultiplex_{number}_input.mzML")
    features = mzloom.find_features(run, mzloom.find_peaks(run))
    text = (data / f"profile/FeatureFinderMultiplex_{number}_output.featureXML").read_text()
    expected = re.findall(r'dim="0">([\d.]+).*?dim="1">([\d.]+).*?<charge>(\d)', text, re.S)
    # The largest multiplet; the rest of what OpenMS lists is scattered points.
    assert len(expected) >= size
    for rt, mz, charge in expected[:size]:
        near = (pl.col("mz") / float(mz) - 1).abs() < 5e-6, (pl.col("rt") - float(rt)).abs() < 10
        assert len(features.filter(*near, charge=int(charge))) == 1


@pytest.mark.filterwarnings("ignore:Only .* features")  # One set is cut to a few masses.
@pytest.mark.slow
def test_every_related_set_aligns_with_defaults(data, tmp_path):
    for folder in sorted((data / "multirun").iterdir()):
        result = mzloom.run(folder, tmp_path / folder.name)
        runs = result.runs.collect()
        assert set(runs["status"]) == {"ok"}
        assert (runs["similarity_after"] >= runs["similarity_before"] - 0.01).all()
        assert runs["similarity_after"].min() > 0.25


def test_peaks_agree_with_mzmine(data, tmp_path):
    folder = data / "multirun/mzmine_qc_2runs"
    result = mzloom.run(folder, tmp_path)
    table = pl.read_csv(folder / "expected_results.csv", infer_schema_length=None)
    theirs = pl.concat(
        table.select(
            "id",
            run=pl.lit(run),
            **{f"their_{n}": f"datafile:{run}.mzML:{n}" for n in ("mz", "rt", "area")},
        )
        for run in result.runs.collect()["run"]
    )
    ours = result.peaks.join(result.peak_quant, on=["run", "peak_id"]).collect()
    near = (
        (pl.col("mz") / pl.col("their_mz") - 1).abs() < 1e-5,
        (pl.col("rt") - 60 * pl.col("their_rt")).abs() < 2,
    )
    both = (
        theirs.join(ours, on="run").filter(*near).sort("height").unique(["id", "run"], keep="last")
    )
    assert len(both) >= 0.97 * len(theirs)
    assert (both["volume"] / both["their_area"]).median() == pytest.approx(60, rel=0.02)
    assert both.select(pl.corr(pl.col("volume").log(), pl.col("their_area").log())).item() > 0.995
    assert (
        both.group_by("id").agg(pl.col("cluster_id").n_unique())["cluster_id"] == 1
    ).mean() > 0.97


def test_betaine_is_a_feature_at_high_resolution(data):
    for path in sorted((data / "multirun" / "rams_lb12hl_3runs").glob("*.mzML*")):
        run = mzloom.read_run(path)
        features = mzloom.find_features(run, mzloom.find_peaks(run))
        near = (pl.col("mz") - 118.0863).abs() < 0.0005, pl.col("rt").is_between(465, 482)
        assert features.filter(*near)["charge"].to_list() == [1]
