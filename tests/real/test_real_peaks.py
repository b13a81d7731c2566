"""Real runs whose signal is mostly background, and whose compounds move against each other."""

import mzloom
import polars as pl
import pytest


def rows_near(result, mz, tolerance):
    clusters = result.peak_clusters.filter((pl.col("mz") - mz).abs() < tolerance)
    values = clusters.join(result.peak_quant, on="cluster_id").group_by("cluster_id", "rt_aligned")
    cv = pl.std("intensity") / pl.mean("intensity")
    summary = values.agg(pl.mean("intensity"), runs=pl.len(), cv=cv)
    return summary.sort("intensity", descending=True).collect()


@pytest.mark.filterwarnings("ignore:Only .* features")
@pytest.mark.slow
def test_replicate_injections_give_compounds_and_no_background(data, tmp_path):
    result = mzloom.run(data / "replicates_tof", tmp_path, report=False)
    warps = result.alignment.select((pl.col("rt_aligned") - pl.col("rt")).abs().max())
    assert warps.collect().item() < 1.5
    assert 200 < len(result.peak_clusters.collect()) < 600
    # Tryptophan, its isotope and its fragments.
    for mz in (205.097, 206.100, 188.071, 146.060, 144.081):
        top = rows_near(result, mz, 0.004).row(0, named=True)
        assert top["rt_aligned"] == pytest.approx(124, abs=1.5)
        assert top["runs"] == 8 and top["cv"] < 0.12
    # Ions that are there throughout: steady, drifting and flickering.
    for mz in (224.128, 115.9645, 456.987, 172.9765, 295.863):
        assert rows_near(result, mz, 0.003).is_empty()


@pytest.mark.slow
def test_lipids_that_move_by_several_widths_stay_together(data, tmp_path):
    folder = data / "faahko"
    result = mzloom.run(folder, tmp_path, design=folder / "design.tsv", report=False)
    for mz, least in ((496.2, 12), (524.2, 12), (522.2, 11)):
        top = rows_near(result, mz, 0.3).row(0, named=True)
        assert top["runs"] >= least and top["cv"] < 0.25
