"""Comparisons of rows with one quantity, against limma and against planted truth."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import design_of, limma, needs_r, noise, planted_result
from mzloom.errors import InputError

LIMMA = """
suppressMessages(library(limma))
design <- read.delim("design.tsv", stringsAsFactors = TRUE)
values <- as.matrix(read.csv("logs.csv"))
fit <- suppressWarnings(eBayes(lmFit(values, model.matrix({formula}, design)){options}))
write.csv(topTable(fit, "groupb", Inf, sort.by = "none", confint = TRUE), "limma.csv", na = "")
"""
PLAIN = {"compare.method": "limma"}
TREND = {"compare.method": "limma_trend"}
PAIRS = {"subject": [f"m{at % 6}" for at in range(12)]}
BATCHES = {"batch": list("xxyyzxyzzxyz")}


@needs_r
@pytest.mark.parametrize(
    ("groups", "columns", "formula"),
    [
        ("aaaaaabbbbbb", {}, "~ group"),
        ("aaaaaabbbbbb", PAIRS, "~ subject + group"),
        ("aaaaaabbbbbb", PAIRS | BATCHES, "~ subject + batch + group"),
        (
            "aaaabbbbcccc",
            {"age": [31, 45, 28, 60, 52, 33, 47, 41, 39, 58, 25, 44]},
            "~ age + group",
        ),
    ],
)
def test_the_statistics_are_limmas(tmp_path, groups, columns, formula):
    rng, design = np.random.default_rng(len(formula)), design_of(groups, **columns)
    logs = noise(rng, 400, 12, missing=0.2)
    logs[:40] += (design["group"] == "b").to_numpy()
    logs[-1, 1:6] = logs[-1, 7:] = np.nan
    result = planted_result(tmp_path, design, logs)
    theirs = limma(tmp_path, logs, LIMMA.format(formula=formula, options=""))

    settings = PLAIN | ({"compare.covariates": "age"} if "age" in columns else {})
    ours = mzloom.compare(result, settings=settings).filter(contrast="b vs a")
    theirs = theirs[ours["protein_group"].str.slice(1).cast(int)]
    names = {"log2_fold_change": "logFC", "t": "t", "p_value": "P.Value", "q_value": "adj.P.Val"}
    for own, other in (names | {"ci_low": "CI.L", "ci_high": "CI.R"}).items():
        assert ours[own].count() > 300
        np.testing.assert_allclose(ours[own].to_numpy(), theirs[other].to_numpy(), atol=1e-8)


def fainter_and_noisier(rng, rows, samples, degrees=8):
    level = rng.normal(22, 2, (rows, 1))
    sd = 0.2 * 2 ** ((22 - level) / 4) * np.sqrt(degrees / rng.chisquare(degrees, (rows, 1)))
    return level + sd * rng.normal(size=(rows, samples))


@needs_r
@pytest.mark.parametrize("degrees", [8, 1e6])
def test_the_trend_and_the_robust_prior_are_limmas(tmp_path, degrees):
    logs = fainter_and_noisier(rng := np.random.default_rng(1), 1000, 8, degrees)
    logs[:10] += rng.normal(0, 3, (10, 8))
    logs[10:60, 4:] += 1
    logs[rng.random(logs.shape) < 0.1] = np.nan
    result = planted_result(tmp_path, design_of("aaaabbbb"), logs)
    script = LIMMA.format(formula="~ group", options=", trend = TRUE, robust = TRUE")
    ours = mzloom.compare(result, settings=TREND).sort("protein_group")
    np.testing.assert_allclose(ours["p_value"], limma(tmp_path, logs, script)["P.Value"], rtol=1e-3)


@needs_r
def test_a_smallest_change_is_tested_as_by_limmas_treat(tmp_path):
    logs = noise(rng := np.random.default_rng(1), 300, 8)
    logs[:, 4:] += rng.normal(0, 1, (300, 1))
    result = planted_result(tmp_path, design_of("aaaabbbb"), logs)
    script = LIMMA.format(formula="~ group", options=", lfc = log2(1.5)")
    theirs = limma(
        tmp_path,
        logs,
        script.replace("eBayes", "treat")
        .replace("topTable", "topTreat")
        .replace("Inf", "number = Inf"),
    )
    ours = mzloom.compare(result, settings=PLAIN | {"compare.min_fold_change": 1.5})
    ours = ours.sort("protein_group")
    np.testing.assert_allclose(
        ours.select("t", "p_value"), theirs.select("t", "P.Value"), atol=1e-8
    )


def test_faint_and_bright_rows_are_called_alike_by_chance(tmp_path):
    logs = fainter_and_noisier(np.random.default_rng(0), 9000, 6)
    result = planted_result(tmp_path, design_of("aaabbb"), logs[logs.mean(axis=1).argsort()])
    for settings, is_even in (TREND, True), (PLAIN, False):
        is_low = mzloom.compare(result, settings=settings).sort("protein_group")["p_value"] < 0.05
        shares = is_low[:3000].mean(), is_low[-3000:].mean()
        assert (shares == pytest.approx((0.05, 0.05), abs=0.012)) == is_even


def test_a_row_that_comes_and_goes_is_not_listed_as_absent(tmp_path):
    logs = noise(rng := np.random.default_rng(0), 4000, 6)
    logs[rng.random(logs.shape) < 1 / (1 + np.exp(logs - 19))] = np.nan
    logs[:5] = [28, 28.1, 27.9, np.nan, np.nan, np.nan]
    found = mzloom.compare(planted_result(tmp_path, design_of("aaabbb"), logs), settings=TREND)
    assert len(found.filter(pl.col("n_first") == 0, pl.col("n_second") >= 2)) > 20
    assert sorted(found.drop_nulls("only_in")["protein_group"]) == [f"P000{at}" for at in range(5)]


@pytest.mark.slow
def test_false_calls_stay_within_the_stated_share(tmp_path):
    design, false, calls, null_cohorts = design_of("aaaabbbb"), 0, 0, 0
    for seed in range(30):
        logs = noise(rng := np.random.default_rng(seed), 500, 8, missing=0.1)
        null_cohorts += (
            mzloom.compare(planted_result(tmp_path / f"n{seed}", design, logs), settings=TREND)[
                "q_value"
            ].min()
            <= 0.05
        )
        logs[:100, 4:] += rng.choice([-1, 1], (100, 1))
        called = mzloom.compare(
            planted_result(tmp_path / f"c{seed}", design, logs), settings=TREND
        ).filter(pl.col("q_value") <= 0.05)
        calls, false = calls + len(called), false + (called["protein_group"] >= "P0100").sum()
    assert null_cohorts <= 3 and calls > 2000 and false / calls <= 0.05


def test_technical_replicates_count_once(tmp_path):
    logs = noise(np.random.default_rng(0), 200, 6)
    once = mzloom.compare(
        planted_result(tmp_path / "once", design_of("aaabbb"), logs), settings=TREND
    )
    thrice = design_of("a" * 9 + "b" * 9, subject=[f"m{at // 3}" for at in range(18)])
    repeated = mzloom.compare(
        planted_result(tmp_path / "thrice", thrice, logs.repeat(3, axis=1)), settings=TREND
    )
    np.testing.assert_allclose(repeated["p_value"], once["p_value"])
    assert set(repeated["n_first"]) == {3}


def test_nothing_is_imputed_and_absence_is_listed(tmp_path):
    logs = noise(np.random.default_rng(0), 50, 7)
    logs[0, :3] = logs[1, 1:6] = np.nan
    design = design_of(["WT"] * 3 + ["KO"] * 3 + ["qc"], role=["sample"] * 6 + ["qc"])
    result = planted_result(tmp_path, design[::-1], logs[:, ::-1])
    found = mzloom.compare(result, settings=TREND).sort("protein_group").head(2)
    columns = "contrast", "log2_fold_change", "q_value", "n_first", "n_second", "only_in"
    assert found.select(columns).rows() == [
        ("KO vs WT", None, None, 3, 0, "KO"),
        ("KO vs WT", None, None, 0, 1, None),
    ]
    assert (
        len(result.comparisons.collect()) == len(mzloom.open(tmp_path).comparisons.collect()) == 50
    )


def test_subjects_within_groups_are_paired_only_where_they_repeat(tmp_path):
    groups = [
        f"{arm} {when}"
        for when in ("before", "after")
        for arm in ("drug", "sham")
        for _ in range(4)
    ]
    rng = np.random.default_rng(0)
    logs = noise(rng, 200, 16) + np.tile(rng.normal(0, 2, (200, 8)), 2)
    result = planted_result(
        tmp_path, design_of(groups, subject=[f"m{at % 8}" for at in range(16)]), logs
    )
    wanted = ["drug after vs drug before", "drug after vs sham after"]
    found = mzloom.compare(result, settings=TREND | {"compare.contrasts": wanted})
    widths = found.group_by("contrast").agg((pl.col("ci_high") - pl.col("ci_low")).median())
    assert [one["paired"] for one in result.manifest["comparisons"]["contrasts"]] == [True, False]
    assert 4 * dict(widths.rows())[wanted[0]] < dict(widths.rows())[wanted[1]]


@pytest.mark.parametrize(
    ("groups", "columns", "settings", "message"),
    [
        ("aaaa", {}, {}, "only one group"),
        ("aabb", {"subject": list("xxyy")}, {}, "No group has biological replicates"),
        ("aabb", {"batch": [1, 1, 2, 2]}, {}, "cannot be told apart from batch"),
        ("aabb", {"batch": ["1", None, "1", "2"]}, {}, '"batch" is empty for s01'),
        ("aabb", {"sex": list("mfmf")}, {"covariates": "sez"}, "no column"),
        ("aabb", {}, {"contrasts": "a vs c"}, "does not name two groups"),
        ("aabb", {}, {"paired": True}, "no subject is in two groups"),
        ("aabb", {}, {"table": "compounds"}, "no compounds to compare"),
    ],
)
def test_what_cannot_be_compared_says_why(tmp_path, groups, columns, settings, message):
    result = planted_result(
        tmp_path, design_of(groups, **columns), noise(np.random.default_rng(0), 20, 4)
    )
    with pytest.raises(InputError, match=message):
        mzloom.compare(result, settings={"compare": settings})
    assert "comparisons" not in mzloom.open(tmp_path).tables
