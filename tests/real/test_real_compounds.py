"""Known metabolites and known changes in real runs."""

import mzloom
import polars as pl
import pytest
from mzloom.cli.compounds import compound_findings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def listed(tmp_path):
    (path := tmp_path / "list.csv").write_text(
        "name,formula\ntryptophan,C11H12N2O2\nglycine betaine,C5H11NO2\n"
    )
    return path


def at(mz, tolerance=0.002):
    return (pl.col("mz") - mz).abs() < tolerance


@pytest.mark.slow
def test_tryptophan_with_its_isotope_and_its_loss_of_ammonia(data, tmp_path, listed):
    result = mzloom.run(data / "replicates_tof", tmp_path / "out", library=listed, report=False)
    ions = result.compounds.filter(
        at(205.097) | at(206.100) | at(188.071), pl.col("rt_aligned") < 130
    ).collect()
    assert ions.select("ion", "isotope", "name").rows() == [
        ("[M+H-NH3]+", None, "tryptophan"),
        ("[M+H]+", None, "tryptophan"),
        ("[M+H]+", "13C", "tryptophan"),
    ]
    assert ions["compound_id"].n_unique() == 1 and set(ions["mass_from"]) == {"ions"}


def test_glycine_betaine(data, tmp_path, listed):
    runs = data / "multirun/rams_lb12hl_3runs/*.mzML.gz"
    result = mzloom.run(runs, tmp_path / "out", library=listed, report=False)
    assert "glycine betaine" in result.compounds.filter(at(118.086), "is_main").collect()["name"]


@pytest.mark.slow
def test_fatty_acid_amides_are_higher_without_their_hydrolase(data, tmp_path):
    result = mzloom.run(data / "faahko", tmp_path, design=data / "faahko/design.tsv", report=False)
    called = result.comparisons.filter(
        pl.col("q_value") <= 0.05, pl.col("log2_fold_change") > 2, contrast="ko vs wt"
    )
    higher = result.feature_clusters.join(called, on="cluster_id", how="semi").collect()
    assert all(len(higher.filter(at(mz, 0.05))) for mz in (300.2, 326.2, 328.2))


def near(table, mz, rt, seconds, ppm=15):
    is_near = at(mz, 1e-6 * ppm * mz) & ((pl.col("rt_aligned") - rt).abs() < seconds)
    return table.filter(is_near).collect()


@pytest.fixture
def standards(data, tmp_path):
    """The Ingalls laboratory's list for its HILIC column. Its times are from other days."""
    path = data / "metabolomics/Ingalls_Lab_Standards.csv"
    rows = pl.read_csv(path, infer_schema=False, encoding="utf8-lossy").filter(Column="HILIC")
    rows.write_csv(path := tmp_path / "standards.csv")
    return path


def test_plasma_has_compounds_and_tryptophans_fragments_are_not_among_them(data, tmp_path):
    result = mzloom.run(data / "metabolomics/plasma_qc.mzML.gz", tmp_path, report=False)
    ids = [
        near(result.compounds, mz, 124.4, 4, 25)["compound_id"][0]
        for mz in (205.097, 206.100, 188.071, 146.060, 118.065, 144.081, 132.081)
    ]
    assert ids.count(ids[0]) >= 6
    assert "The runs are taken for" in next(compound_findings(result))


def test_compounds_that_move_against_their_neighbours_are_in_every_run(data, tmp_path):
    result = mzloom.run(data / "metabolomics/shifting", tmp_path, report=False)
    totals = result.peak_quant.group_by("cluster_id").agg(pl.sum("intensity"), pl.len())
    clusters = result.peak_clusters.join(totals, on="cluster_id").sort("intensity")
    for mz in (931.526, 630.552):
        assert near(clusters, mz, 345, 20, 100)["len"][-1] == len(result.runs.collect())


def test_a_peak_between_its_isomers_has_a_row(data, tmp_path):
    result = mzloom.run(data / "metabolomics/DOM_b.mzXML.gz", tmp_path, report=False)
    assert len(near(result.peak_clusters, 358.274, 460, 4)) == 1


def test_a_cut_down_file_has_whole_peaks_and_its_fragments_join_their_nucleosides(
    data, tmp_path, standards
):
    libraries = [standards, data / "metabolomics/ingalls_library_70ce.msp"]
    run = data / "metabolomics/S30657.mzML.gz"
    result = mzloom.run(run, tmp_path / "out", library=libraries, report=False)
    assert len(near(result.peak_clusters, 166.053, 577, 12)) == 1
    for name, mz, rt in (("Cytidine", 112.0511, 491), ("Inosine", 137.046, 448)):
        ions = near(result.compounds, mz, rt, 10).select("name", "fragment_evidence")
        assert ions.rows() == [(name, "spectrum")]


def test_a_list_from_another_day_measures_its_strongest_compounds(data, tmp_path, standards):
    runs = data / "multirun/rams_lb12hl_3runs/*.mzML.gz"
    result = mzloom.target(runs, tmp_path / "out", library=standards, report=False)
    found = result.listed_compounds.drop_nulls("cluster_id").collect()["name"]
    assert {"Glycine betaine", "O-Acetylcarnitine", "Dimethylsulfoniopropionate"} <= set(found)
    (reason,) = result.listed_compounds.filter(name="L-Glutamic acid").collect()["reason"]
    assert "fits beta-Glutamic acid as well" in reason
    # Choline elutes three minutes before its listed time. A bump on its tail is nearer.
    choline = result.listed_compounds.filter(name="Choline").collect()
    assert choline["reason"][0] == "the peaks with its mass are at other times"
    values = result.compound_quant.collect()
    assert values["intensity"].count() == values["intensity_corrected"].count()
