"""Proteins compared by their ions, against planted truth."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import design_of, ions_of, quantified
from mzloom.differential import ion_matrices
from polars.testing import assert_frame_equal

IN_B = np.array([0, 0, 0, 1, 1, 1])


def by_protein(result):
    return result.comparisons.sort("protein_group").collect()


def calls(result, truth):
    """The true and the false ones."""
    rows = by_protein(result).filter(pl.col("q_value") <= 0.05)
    sign = rows["only_in"].replace_strict({"a": -1, "b": 1}, default=None)
    sign = sign.fill_null(rows["log2_fold_change"].sign()).to_numpy()
    is_true = sign * truth[rows["protein_group"].str.slice(1).cast(int)] > 0
    return is_true.sum(), (~is_true).sum()


def planted(rng, count, share=0.1, size=1.0):
    return (np.arange(count) < share * count) * rng.choice([-size, size], count)


@pytest.mark.slow
def test_an_ions_bias_in_one_group_is_no_change_of_its_protein(tmp_path):
    counts = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth, sizes = planted(rng, 1000), rng.geometric(0.2, 1000)
        logs = ions_of(rng, np.outer(truth, IN_B), sizes, noise=0.05)
        logs += 0.15 * rng.standard_t(5, (len(logs), 1)) * IN_B
        result = quantified(tmp_path / str(seed), design_of("aaabbb"), logs, sizes)
        counts.append(calls(result, truth))
    true, false = np.sum(counts, axis=0)
    assert true >= 570 and false <= 0.05 * (true + false)
    assert result.manifest["comparisons"]["contrasts"][0]["ion_bias"] == pytest.approx(
        0.15, rel=0.2
    )
    widths = by_protein(result).select(pl.col("ci_high") - pl.col("ci_low")).to_series().to_numpy()
    assert np.median(widths[sizes == 1]) > 2 * np.median(widths[sizes >= 10])
    mzloom.compare(result, settings={"compare.method": "limma"})
    assert calls(result, truth)[1] > 100


def test_a_bias_that_a_proteins_ions_share_is_learned(tmp_path):
    rng = np.random.default_rng(0)
    truth, sizes = planted(rng, 1000), np.full(1000, 5)
    logs = ions_of(rng, np.outer(truth + rng.normal(0, 0.1, 1000), IN_B), sizes, noise=0.05)
    result = quantified(tmp_path, design_of("aaabbb"), logs, sizes)
    assert result.manifest["comparisons"]["contrasts"][0]["shared_bias"] == pytest.approx(
        0.1, rel=0.15
    )
    assert calls(result, truth) in [(100, false) for false in range(6)]


@pytest.mark.parametrize(("each", "spread"), [(4, 0.3), (15, 0.7)])
def test_p_values_and_intervals_hold_with_biological_spread_and_a_detection_limit(
    tmp_path, each, spread
):
    rng = np.random.default_rng(each)
    truth, sizes = planted(rng, 2000, 0.2, 1.2), rng.geometric(0.2, 2000)
    proteins = spread * rng.lognormal(0, 0.3, (2000, 1)) * rng.normal(size=(2000, 2 * each))
    logs = ions_of(rng, proteins + np.outer(truth, np.repeat([0, 1], each)), sizes, noise=0.15)
    logs[logs < rng.logistic(20.5, 0.5, logs.shape)] = np.nan
    result = quantified(tmp_path, design_of("a" * each + "b" * each), logs, sizes)
    rows = by_protein(result).drop_nulls("log2_fold_change")
    rows = rows.with_columns(true=truth[rows["protein_group"].str.slice(1).cast(int)])
    assert 0.03 < (rows.filter(true=0)["p_value"] < 0.05).mean() < 0.06
    assert rows["true"].is_between(rows["ci_low"], rows["ci_high"]).mean() > 0.93
    true, false = calls(result, truth)
    assert true > 250 and false <= 0.06 * true


@pytest.mark.parametrize(("peptides", "each"), [(8, 3), (4, 3), (6, 12)])
def test_ions_that_should_have_been_seen_outweigh_one_that_was(tmp_path, peptides, each):
    rng, sizes = np.random.default_rng(0), np.full(100, peptides)
    logs = ions_of(rng, np.zeros((100, 2 * each)), sizes)
    absent = np.arange(20 * peptides)
    logs[absent[absent % peptides > 0], each:] = np.nan
    logs[absent[::peptides], each:] += rng.uniform(-1, 1, (20, 1))
    result = quantified(tmp_path, design_of("a" * each + "b" * each), logs, sizes)
    rows = by_protein(result)
    assert rows["only_in"].to_list() == ["a"] * 20 + [None] * 80
    assert rows["ci_high"][:20].max() < -1 and not rows["log2_fold_change"][:20].count()
    assert result.wide("proteins")[f"s{each:02d}"].is_null().to_list() == [True] * 20 + [False] * 80
    assert len(result.ions.collect()) == np.count_nonzero(~np.isnan(logs))


def test_absence_needs_evidence(tmp_path):
    rng, sizes = np.random.default_rng(0), np.r_[5, 5, np.tile([1, 1, 4], 500)]
    logs = ions_of(rng, np.zeros((len(sizes), 6)), sizes)
    logs[logs < rng.logistic(20.5, 0.7, logs.shape)] = np.nan
    logs[:10] = 26 + rng.normal(0, 0.1, (10, 6))
    logs[:10, 3:] = logs[5:10, 0] = np.nan
    rows = by_protein(quantified(tmp_path, design_of("aaabbb"), logs, sizes))
    assert len(rows.filter(pl.col("n_first") == 0, pl.col("n_second") >= 2)) > 10
    assert rows.drop_nulls("only_in")["protein_group"].to_list() == ["P0000"]


@pytest.mark.parametrize(
    ("column", "values", "effect"),
    [
        ("subject", list("uvwxyz") * 2, np.tile(np.eye(6), 2)),
        ("batch", list("xxxxyyxxyyyy"), np.array([[0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1]])),
        ("age", ages := [30, 35, 41, 44, 50, 62, 38, 47, 55, 58, 66, 70], np.array([ages]) / 15),
    ],
)
@pytest.mark.slow
def test_pairs_batches_and_covariates_are_taken_out(tmp_path, column, values, effect):
    rng = np.random.default_rng(0)
    truth, sizes = planted(rng, 400, 0.2, 0.6), rng.geometric(0.3, 400)
    proteins = np.outer(truth, np.repeat([0, 1], 6)) + rng.normal(0, 0.1, (400, 12))
    logs = ions_of(rng, proteins + rng.normal(size=(400, len(effect))) @ effect, sizes)
    logs[rng.random(logs.shape) < 0.1] = np.nan
    design = design_of("aaaaaabbbbbb", **{column: values})
    named = {"compare__covariates": "age"} if column == "age" else {}
    true, false = calls(quantified(tmp_path, design, logs, sizes, **named), truth)
    assert true >= 72 and false <= 6


def test_groups_that_vary_unequally_neither_hide_nor_invent_changes(tmp_path):
    rng, groups = np.random.default_rng(0), np.repeat(list("abc"), [12, 3, 3])
    truth, sizes = planted(rng, 1000), rng.geometric(0.2, 1000)
    proteins = rng.normal(size=(1000, 18)) * np.where(groups == "c", 1.5, 0.15)
    logs = ions_of(rng, proteins + np.outer(truth, groups == "b"), sizes)
    result = quantified(tmp_path, design_of(groups), logs, sizes)
    rows = result.comparisons.filter(contrast="c vs a").collect()
    assert (rows["q_value"] <= 0.05).sum() <= 2
    mzloom.compare(result, settings={"compare.contrasts": "b vs a"})
    true, false = calls(result, truth)
    assert true >= 95 and false <= 8


def test_technical_replicates_count_once(tmp_path):
    rng, sizes = np.random.default_rng(0), np.full(100, 3)
    logs = ions_of(rng, rng.normal(0, 0.3, (100, 6)), sizes)
    once = quantified(tmp_path / "1", design_of("aaabbb"), logs, sizes, quantify__normalize="none")
    design = design_of("a" * 9 + "b" * 9, subject=[f"m{at // 3}" for at in range(18)])
    thrice = quantified(
        tmp_path / "3", design, logs.repeat(3, axis=1), sizes, quantify__normalize="none"
    )
    assert_frame_equal(by_protein(once), by_protein(thrice), rel_tol=1e-4)


def test_a_smallest_change_of_interest_leaves_the_larger_ones(tmp_path):
    rng, sizes = np.random.default_rng(0), np.full(300, 5)
    truth = np.r_[[0.5, -0.5] * 15, [1.5, -1.5] * 15, np.zeros(240)]
    result = quantified(
        tmp_path, design_of("aaabbb"), ions_of(rng, np.outer(truth, IN_B), sizes), sizes
    )
    assert calls(result, truth)[0] == 60
    mzloom.compare(result, settings={"compare.min_fold_change": 1.5})
    assert calls(result, truth * (abs(truth) > 1)) == (30, 0)


def test_batches_of_proteins_and_a_later_comparison_give_the_same_answers(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    truth, sizes = planted(rng, 600), rng.geometric(0.3, 600)
    logs = ions_of(rng, np.outer(truth, IN_B) + rng.normal(0, 0.1, (600, 6)), sizes)
    with pytest.warns(UserWarning, match="values that have peptides are left out"):
        result = quantified(tmp_path, design_of("aaabbb"), logs, sizes, proteins__min_peptides=2)
    first = by_protein(result)
    assert len(first) == (sizes >= 2).sum()
    assert mzloom.compare(result).sort("protein_group").equals(first)
    monkeypatch.setattr(ion_matrices, "BATCH_VALUES", 4000)
    again = mzloom.compare(result).sort("protein_group")
    assert again["protein_group"].equals(first["protein_group"])
    assert 0 < (again["log2_fold_change"] - first["log2_fold_change"]).abs().max() < 0.05


@pytest.mark.parametrize("proteins", [1, 2, 30])
def test_tiny_and_noiseless_studies_do_no_harm(tmp_path, proteins):
    logs = np.repeat(20 + np.arange(2 * proteins)[:, None] / 8, 4, axis=1)
    logs[:2, 2:] += 2
    result = quantified(
        tmp_path, design_of("aabb"), logs, [2] * proteins, quantify__normalize="none"
    )
    changes = by_protein(result)["log2_fold_change"].to_list()
    assert changes == pytest.approx([2] + [0] * (proteins - 1), abs=1e-3)
