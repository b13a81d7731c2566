import shutil

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.engine.memory import Budget
from simulated import assert_same_tables, documented, with_features, write_run
from writers import Scan, mzml


def statuses(result):
    return dict(result.runs.select("run", "status").collect().rows())


def test_every_table_has_its_documented_columns(result):
    for name in result.tables:
        table = pl.read_parquet(result.path / f"{name}.parquet")
        assert table.schema == documented(name, "cluster_id") and len(table)
    assert result.manifest["format_version"] == 1
    assert result.manifest["settings"]["match"]["min_share"] == 0
    assert [file["run"] for file in result.manifest["inputs"]["spectra"]] == [
        "a1",
        "a2",
        "b1",
        "b2",
    ]


def test_an_ion_has_one_aligned_time(cohort, result):
    knots = result.alignment.collect().partition_by("run")
    times = [
        np.interp(cohort.truth.filter(run=run["run"][0])["rt"], run["rt"], run["rt_aligned"])
        for run in knots
    ]
    assert np.median(cohort.truth.group_by("peptide").agg(pl.std("rt"))["rt"]) > 3
    assert np.quantile(np.std(times, axis=0), 0.99) < 0.25


def test_an_ion_has_one_cluster_with_the_true_ratio(cohort, result):
    found = with_features(cohort.truth, result.features.collect())
    found = found.join(result.feature_quant.collect(), on=["run", "feature_id"])
    error = (pl.col("intensity_right") / pl.col("height")).log(2)
    ions = found.group_by("peptide", "charge").agg(
        pl.col("cluster_id").n_unique(), pl.len(), error=error.std()
    )
    assert (ions["len"] == 4).sum() > 0.93 * len(cohort.truth) / 4
    assert (ions["cluster_id"] == 1).mean() > 0.99
    assert ions["error"].median() < 0.06


def test_the_wide_form_has_nulls_for_missing_values(result):
    wide, quant = result.wide("peak_quant"), result.peak_quant.collect()
    assert wide.columns == ["cluster_id", "a1", "a2", "b1", "b2"]
    assert wide.drop("cluster_id").count().sum_horizontal().item() == len(quant) < 4 * len(wide)


@pytest.mark.slow
def test_threads_file_order_and_slice_width_change_nothing(cohort, result, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "rows", 300)
    for threads in (1, 7):
        files = cohort.files("b2", "a1", "b1", "a2")
        assert_same_tables(
            result,
            mzloom.run(files, tmp_path / f"[{threads}]", design=cohort.design, threads=threads),
        )


def test_blank_unrelated_and_broken_runs_do_not_stop_the_rest(cohort, tmp_path):
    rng = np.random.default_rng(0)
    noise = [
        Scan(t, np.sort(rng.uniform(300, 1200, 60)), rng.uniform(500, 900, 60)) for t in range(300)
    ]
    (tmp_path / "blank.mzML").write_text(mzml(noise))
    (tmp_path / "cut.mzML").write_bytes(cohort.files("a1")[0].read_bytes()[:100_000])
    write_run(tmp_path / "other.mzML", sample_seed=99)
    with pytest.warns(UserWarning) as warned:
        result = mzloom.run(
            [tmp_path, *cohort.files("a1", "a2")],
            tmp_path / "out",
            settings={"match.min_share": 1},
        )
    assert statuses(result) == {
        "a1": "ok",
        "a2": "ok",
        "blank": "blank",
        "cut": "failed",
        "other": "unaligned",
    }
    assert (
        len(warned) == 3
        and "cut.mzML" in str(warned[1].message)
        and "truncated" in str(warned[1].message)
    )
    assert len(result.feature_clusters.collect()) > 300


def test_a_single_run_gives_every_table(cohort, tmp_path):
    result = mzloom.run(cohort.files("a1"), tmp_path)
    assert len(result.feature_clusters.collect()) == len(result.features.collect()) > 300


def test_a_named_reference_keeps_its_times(cohort, tmp_path):
    result = mzloom.run(cohort.folder, tmp_path, settings={"align.reference": "b2.mzML"})
    assert set(result.runs.collect()["reference"]) == {"b2"}
    with pytest.raises(mzloom.InputError, match='no run "c9"'):
        mzloom.run(cohort.folder, tmp_path, settings={"align.reference": "c9"})


def test_fractions_are_aligned_and_matched_apart(cohort, tmp_path):
    (tmp_path / "design.csv").write_text("file,sample,fraction\na1,1,1\na2,1,2\nb1,2,1\nb2,2,2\n")
    result = mzloom.run(cohort.folder, tmp_path / "out", design=tmp_path / "design.csv")
    assert [name[1] for name in result.runs.collect()["reference"]] == ["1", "2", "1", "2"]
    members = result.feature_quant.join(result.feature_clusters, on="cluster_id").collect()
    assert (members["run"].str.tail(1) == members["fraction"].cast(pl.String)).all()


def test_a_moved_result_opens_without_the_spectra(result, tmp_path):
    shutil.copytree(result.path, tmp_path / "moved", ignore=shutil.ignore_patterns("mzloom-cache"))
    assert_same_tables(result, mzloom.open(tmp_path / "moved"))
    with pytest.raises(mzloom.InputError, match=r"no readable manifest\.json"):
        mzloom.open(tmp_path)
