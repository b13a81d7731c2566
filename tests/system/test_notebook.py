import inspect

import mzloom
import numpy as np
import polars as pl
import pytest
import vl_convert


def tables_of(chart):
    """Also draws the chart, since a valid one can still fail to."""
    spec = chart.to_dict()
    assert "role-mark" in vl_convert.vegalite_to_svg(spec)
    return [pl.DataFrame(rows, infer_schema_length=None) for rows in spec["datasets"].values()]


@pytest.fixture(scope="module")
def strongest(cohort):
    return cohort.truth.filter(run="a1").sort("height").row(-1, named=True)


def assert_peaks_lie_within_the_bounds(chart):
    (rows,) = tables_of(chart)
    first = (
        rows.filter(isotope="M")
        .group_by("run", maintain_order=True)
        .agg(pl.max("start", "end"), apex=pl.col("time").sort_by("intensity").last())
    )
    assert [name[:2] for name in first["run"]] == ["a1", "a2", "b1", "b2"]
    assert ((first["start"] < first["apex"]) & (first["apex"] < first["end"])).all()
    assert np.ptp(first["apex"].to_numpy()) < 4


def test_a_peptide_is_drawn_in_every_run(identified, strongest):
    assert_peaks_lie_within_the_bounds(mzloom.plot_peptide(identified, strongest["peptide"]))


@pytest.mark.parametrize("kind", ["feature", "peak"])
def test_a_cluster_is_drawn_in_every_run(result, kind):
    cluster = result[f"{kind}_quant"].sort("intensity").collect()["cluster_id"][-1]
    assert_peaks_lie_within_the_bounds(mzloom.plot_cluster(result, cluster, kind))


def test_a_region_has_the_files_points_and_the_true_peak(cohort, result, strongest):
    mz, rt = ((strongest[name] - by, strongest[name] + by) for name, by in (("mz", 0.1), ("rt", 9)))
    points, peaks = tables_of(mzloom.plot_region(result, "a1", mz, rt))
    raw = mzloom.read_spectra(cohort.files("a1")[0]).points()
    raw = raw.filter(pl.col("mz").is_between(*mz), pl.col("rt").is_between(*rt))
    assert points["intensity"].sum() == pytest.approx(raw["intensity"].sum(), rel=1e-3)
    assert peaks.sort("height")["rt"][-1] == pytest.approx(strongest["rt"], abs=1.5)


def test_a_protein_is_drawn_with_its_peptides(cohort, identified, strongest):
    peptides, protein = tables_of(mzloom.plot_protein(identified, strongest["protein"]))
    true = cohort.truth.filter(protein=strongest["protein"])["peptide"]
    assert strongest["peptide"] in peptides["peptidoform"]
    assert set(peptides["peptidoform"]) <= set(true) and len(protein) == 4


@pytest.mark.parametrize(
    ("plot", "arguments", "words"),
    [
        (mzloom.plot_peptide, ["PEPTIDE"], "No ion of PEPTIDE"),
        (mzloom.plot_cluster, [10**6], "no feature cluster"),
        (mzloom.plot_cluster, [1, "ion"], "feature or peak"),
        (mzloom.plot_region, ["a11", (1, 2), (1, 2)], "no run a11"),
        (mzloom.plot_region, ["a1", (1, 2), (1, 2)], "0 points"),
        (mzloom.plot_protein, ["ALBU"], "not quantified"),
    ],
)
def test_what_is_not_there_is_refused(featured, plot, arguments, words):
    with pytest.raises(mzloom.InputError, match=words):
        plot(featured, *arguments)


def test_a_path_serves_for_the_result(featured, strongest):
    region = (strongest["mz"] - 0.1, strongest["mz"] + 0.1), (0, strongest["rt"])
    cluster = featured.feature_clusters.collect()["cluster_id"][0]
    for plot, arguments in [
        (mzloom.plot_peptide, [strongest["peptide"]]),
        (mzloom.plot_cluster, [cluster]),
        (mzloom.plot_region, ["a1", *region]),
        (mzloom.plot_protein, [strongest["protein"]]),
    ]:
        from_path, from_result = (
            plot(given, *arguments).to_dict(validate=False)
            for given in (str(featured.path), featured)
        )
        assert from_path == from_result


def test_every_function_of_a_result_says_when_a_path_has_none(tmp_path):
    functions = filter(inspect.isfunction, (getattr(mzloom, name) for name in mzloom.__all__))
    takers = [each for each in functions if "result" in inspect.signature(each).parameters]
    assert len(takers) >= 6
    for function in takers:
        parameters = inspect.signature(function).parameters.values()
        required = sum(parameter.default is parameter.empty for parameter in parameters)
        with pytest.raises(mzloom.InputError, match="Check the path"):
            function(tmp_path, *["tsv"] * (required - 1))
