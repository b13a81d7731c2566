"""Samples in fractions that share peptides, of which one sample has lost one."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import quantified
from mzloom.proteins.samples import lost_fractions

SIZES = np.full(150, 4)


def fractionated(lost, drift=0.0):
    """Equal samples at unequal loads. In the group b, peptides lie `drift` fractions later."""
    rng = np.random.default_rng(0)
    places, levels = rng.uniform(0.6, 3.4, (600, 1)), rng.lognormal(15, 1, (600, 1))
    rows, columns = [], []
    for sample in (f"{group}{number}" for group in "ab" for number in range(3)):
        shares = np.exp(-0.5 * ((np.arange(1, 4) - places - drift * (sample > "b")) / 0.35) ** 2)
        amounts = levels * shares / shares.sum(axis=1, keepdims=True) * rng.lognormal(0, 0.2)
        for fraction in (number for number in (1, 2, 3) if (sample, number) not in lost):
            rows.append((f"{sample}_{fraction}", sample, sample[0], fraction))
            columns.append(amounts[:, fraction - 1] * rng.lognormal(0, 0.05, 600))
    logs = np.log2(np.column_stack(columns))
    design = pl.DataFrame(rows, ["file", "sample", "group", "fraction"], orient="row")
    return design, np.where(logs > 15, logs, np.nan)


@pytest.mark.parametrize("drift", [0, 0.25])
@pytest.mark.parametrize("lost", [[("b0", 2)], [("b0", 1), ("b1", 1), ("b2", 1), ("a0", 3)]])
def test_a_partial_sum_never_meets_a_whole_one(tmp_path, lost, drift):
    with pytest.warns(UserWarning, match=r"lack fractions that others have: .*b0 \(\d\)"):
        result = quantified(tmp_path, *fractionated(lost, drift), SIZES)
    for table in ("peptides", "proteins"):
        ratios = result.wide(table).select((pl.col("b0") / pl.col("a1")).log(2)).to_series()
        assert (ratios.abs() > np.log2(1.5)).mean() < 0.01 and abs(ratios.median()) < 0.08
    assert ratios.count() > 130
    assert (result.comparisons.collect()["q_value"] <= 0.05).sum() <= 1


def test_single_runs_beside_a_fractionated_library_have_lost_nothing():
    rows = [(name, 1) for name in "abc"] + [("library", number) for number in (1, 2, 3)]
    runs = pl.DataFrame(rows, ["sample", "fraction"], orient="row")
    assert lost_fractions(runs.with_columns(group=pl.lit("all"), role=None)).is_empty()


def test_neither_sums_nor_peptides_take_a_groups_lost_fraction_for_a_change(tmp_path):
    lost = [(f"b{number}", 2) for number in range(3)]
    with pytest.warns(UserWarning):
        result = quantified(tmp_path, *fractionated(lost), SIZES, proteins__method="sum")
    ratios = result.wide("proteins").select(pl.col("b0") / pl.col("a0")).to_series().drop_nulls()
    assert len(ratios) and ratios.is_between(0.75, 1.33).all()
    assert not mzloom.compare(result, settings={"compare.table": "peptides"})["only_in"].count()
