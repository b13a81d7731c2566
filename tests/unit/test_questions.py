"""Factorial designs, time courses and trends, against limma and against planted truth."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import crossed, limma, needs_r, noise, planted_result, protein_numbers, studied
from mzloom.errors import InputError

START = """
suppressMessages(library(limma))
design <- read.delim("design.tsv", stringsAsFactors = TRUE)
values <- as.matrix(read.csv("logs.csv"))
"""
CELLS = """
cells <- model.matrix(~ 0 + factor(paste(genotype, time, sep = "_")), design)
colnames(cells) <- sub(".*\\\\)", "", colnames(cells))
fit <- contrasts.fit(lmFit(values, cells), makeContrasts({}, levels = cells))
"""
END = """write.csv(topTable(eBayes(fit), {}, Inf, sort.by = "none"), "limma.csv", na = "")"""
TIMES = ["0h", "2h", "6h", "24h"]


def asked(result, formula="", contrasts=(), **more):
    settings = {"formula": formula, "contrasts": contrasts, "method": "limma"} | more
    return mzloom.compare(result, settings={"compare": settings}).sort("protein_group")


def planted(folder, design, missing=0.0):
    logs = noise(rng := np.random.default_rng(1), 300, len(design), missing)
    logs[:30] += rng.normal(0, 1, (30, len(design)))
    return planted_result(folder, design, logs), logs


def assert_equal(ours, theirs, **columns):
    for own, other in (columns | {"p_value": "P.Value", "q_value": "adj.P.Val"}).items():
        assert ours[own].count() > 250
        np.testing.assert_allclose(ours[own].to_numpy(), theirs[other].to_numpy(), 1e-7, 1e-9)


@needs_r
def test_a_two_by_two_design_has_limmas_statistics(tmp_path):
    design = crossed(4, genotype=["WT", "KO"], time=["early", "late"])[1:]
    result, logs = planted(tmp_path, design, missing=0.05)
    ours = asked(result, "~ genotype * time")
    contrasts = {
        "KO vs WT": "(KO_early + KO_late - WT_early - WT_late) / 2",
        "late vs early": "(KO_late + WT_late - KO_early - WT_early) / 2",
        "genotype:time": "KO_late - WT_late - KO_early + WT_early",
    }
    assert set(ours["contrast"]) == {*contrasts, "KO vs WT in early", "KO vs WT in late"}
    for name, contrast in (contrasts | {"KO vs WT in late": "KO_late - WT_late"}).items():
        theirs = limma(tmp_path, logs, START + CELLS.format(contrast) + END.format(1))
        rows = ours.filter(contrast=name)
        assert_equal(rows, theirs, t="t", log2_fold_change="logFC")


@needs_r
@pytest.mark.parametrize(
    ("formula", "name", "model", "columns"),
    [
        ("genotype + time", "any difference in time", "~ genotype + time", "3:5"),
        ("genotype * time", "genotype:time", "~ genotype * time", "6:8"),
        ("subject + time", "any difference in time", "~ time + subject", "2:4"),
        ("", "any difference", "~ group", "2:8"),
    ],
)
def test_a_time_course_has_limmas_f(tmp_path, formula, name, model, columns):
    design = crossed(3, genotype=["WT", "KO"], time=TIMES)
    design = design.with_columns(group=pl.format("{}_{}", "genotype", "time"))
    if "subject" in model:
        design = design.with_columns(subject=pl.format("{}{}", "genotype", pl.row_index() % 3))
    result, logs = planted(tmp_path, design[1:])
    fit = f"fit <- lmFit(values, model.matrix({model}, design))\n"
    theirs = limma(tmp_path, logs, START + fit + END.format(columns))
    assert_equal(asked(result, formula, name), theirs, f="F")


@needs_r
@pytest.mark.parametrize(
    ("doses", "formula", "term", "span"),
    [
        ([1, 2, 4, 9], "dose", "dose", 8),
        ([1, 2, 4, 8], "log(dose)", "log2(dose)", 3),
        (["0", "2 uM", "4 uM", "9 uM"], "trend(dose)", "as.numeric(sub('uM', '', dose))", 9),
    ],
)
def test_a_trend_is_limmas_slope_over_the_whole_range(tmp_path, doses, formula, term, span):
    result, logs = planted(tmp_path, crossed(3, dose=doses), missing=0.1)
    fit = f"fit <- lmFit(values, model.matrix(~ {term}, design))\n"
    theirs = limma(tmp_path, logs, START + fit + END.format(2))
    ours = asked(result, formula).filter(contrast="trend in dose")
    assert_equal(ours, theirs.with_columns(pl.col("logFC") * span), t="t", log2_fold_change="logFC")


@pytest.mark.parametrize("group", [pl.format("{} {}", "genotype", "time"), pl.col("time")])
def test_two_values_of_a_column_are_compared_without_a_formula(tmp_path, group):
    design = crossed(3, genotype=["WT", "KO"], time=TIMES).with_columns(group=group)
    result, _ = planted(tmp_path, design)
    implied, stated = (asked(result, formula, "KO vs WT") for formula in ("", "genotype * time"))
    np.testing.assert_allclose(implied["t"], stated["t"])


def test_a_time_that_one_genotype_lacks_does_not_pass_for_its_effect(tmp_path):
    design = crossed(3, genotype=["WT", "KO"], time=TIMES)[:-3]
    logs = (
        noise(np.random.default_rng(0), 300, len(design)) + 3 * (design["time"] == "24h").to_numpy()
    )
    found = asked(planted_result(tmp_path, design, logs), "genotype * time", "KO vs WT")
    assert abs(found["log2_fold_change"].mean()) < 0.03 and found["p_value"].count() == 300


def test_the_samples_of_one_subject_are_no_replicates_of_its_genotype(tmp_path):
    design, rng = crossed(4, genotype=["WT", "KO"], time=TIMES), np.random.default_rng(0)
    mice = np.arange(32) // 16 * 4 + np.arange(32) % 4
    design = design.with_columns(subject=pl.Series(f"m{at}" for at in mice))
    logs = noise(rng, 1500, 32, missing=0.1) + rng.normal(0, 1, (1500, 8))[:, mice]
    logs += rng.normal(0, 2, (1500, 1)) * (design["time"] == "24h").to_numpy()
    found = asked(planted_result(tmp_path, design, logs), "genotype * time")
    for name in ("KO vs WT", "genotype:time", "KO vs WT in 24h"):
        p_values = found.filter(contrast=name)["p_value"].drop_nulls()
        assert len(p_values) > 1400 and 0.03 < (p_values < 0.05).mean() < 0.07


@pytest.mark.filterwarnings("ignore:Each group numbers")
@pytest.mark.parametrize("column", ["replicate", "BioReplicate"])
@pytest.mark.parametrize("factor", ["genotype", "line"])
def test_replicates_numbered_in_each_combination_are_independent(tmp_path, column, factor):
    design = crossed(3, **{factor: ["WT", "KO"]}, time=TIMES)
    plain, logs = planted(tmp_path / "plain", design)
    numbered = planted_result(
        tmp_path, design.with_columns((pl.row_index() % 3 + 1).alias(column)), logs
    )
    ours, expected = (asked(it, f"{factor} * time", "KO vs WT")["t"] for it in (numbered, plain))
    np.testing.assert_allclose(ours, expected)


@pytest.mark.parametrize(
    ("formula", "contrasts", "message"),
    [
        ("genotyp * time", (), 'no column "genotyp". Did you mean genotype'),
        ("genotype *", (), "cannot be read"),
        ("genotype + (1 | time)", (), "cannot be read"),
        ("print(time)", (), "is not known"),
        ("log(time)", (), "without a logarithm"),
        ("trend(genotype)", (), "among numbers"),
        ("time + trend(time)", (), "in two ways"),
        ("1", (), "nothing to compare"),
        ("genotype", "2h vs 0h", "It asks for KO vs WT"),
    ],
)
def test_a_faulty_formula_is_named(tmp_path, formula, contrasts, message):
    result, _ = planted(tmp_path, crossed(2, genotype=["WT", "KO"], time=TIMES))
    with pytest.raises(InputError, match=message):
        asked(result, formula, contrasts)


def test_a_combination_with_one_sample_costs_an_additive_model_no_power(tmp_path):
    design = crossed(3, genotype=["WT", "KO"], sex=["F", "M"])[:-2]
    changes = (np.arange(300) < 20)[:, None] * 1.5 * (design["genotype"] == "KO").to_numpy()
    result = studied(
        tmp_path, np.random.default_rng(0), design, changes, compare__formula="genotype + sex"
    )
    called = result["comparisons"].filter(pl.col("q_value") <= 0.05, contrast="KO vs WT").collect()
    assert (protein_numbers(called) < 20).sum() >= 17


def test_the_order_of_the_rows_and_the_units_of_times_change_nothing(tmp_path):
    times = {"30 min": 0.5, "2h": 2, "1 day": 24}
    design = crossed(3, diet=["y", "x"], time=[*times])
    typed, logs = planted(tmp_path / "typed", design)
    in_hours = design.with_columns(pl.col("time").replace_strict(times)).reverse()
    plain = planted_result(tmp_path, in_hours, logs[:, ::-1])
    ours, expected = (asked(it, "diet * trend(time)", "diet:time")["t"] for it in (typed, plain))
    np.testing.assert_allclose(ours, expected)
    assert {"2h vs 30 min", "1 day vs 2h", "y vs x"} < set(asked(typed, "diet + time")["contrast"])


def test_subjects_that_are_numbered_in_each_genotype_are_asked_about(tmp_path):
    design = crossed(3, genotype=["WT", "KO"], time=TIMES).with_columns(
        subject=pl.row_index() % 3 + 1
    )
    result, _ = planted(tmp_path, design)
    with pytest.raises(InputError, match="same subject numbers for each genotype and each time"):
        asked(result, "genotype * time")
    assert asked(result, "genotype * time", "KO vs WT", paired=True)["t"].count() == 300


def test_times_with_one_control_still_have_an_interaction(tmp_path):
    design = crossed(3, treatment=["control", "drug"], time=TIMES)
    result, _ = planted(
        tmp_path, design.filter((pl.col("time") != "0h") | (pl.col("treatment") == "control"))
    )
    assert asked(result, "treatment * time", "treatment:time")["f"].count() == 300


def test_the_default_method_tells_main_effects_from_interactions(tmp_path):
    design, rng = crossed(3, genotype=["WT", "KO"], time=TIMES[:3]), np.random.default_rng(3)
    knockout, late = (design["genotype"] == "KO").to_numpy(), (design["time"] == "6h").to_numpy()
    changes = np.zeros((500, 18))
    changes[:40] = 1.5 * knockout
    changes[40:80] = -2 * late
    changes[80:120] = 3 * (knockout - 0.5) * (late - 1 / 3)
    result = studied(tmp_path, rng, design, changes, compare__formula="genotype * time")
    called = result["comparisons"].filter(pl.col("q_value") <= 0.05).collect()
    false = 0
    for first, name in (0, "KO vs WT"), (40, "any difference in time"), (80, "genotype:time"):
        is_true = protein_numbers(called.filter(contrast=name)) // 40 == first // 40
        assert is_true.sum() >= 32, name
        false += (~is_true).sum()
    assert false <= 8
    assert called.filter(contrast="KO vs WT")["log2_fold_change"].median() == pytest.approx(
        1.5, 0.1
    )
