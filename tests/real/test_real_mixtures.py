"""Real mixtures with known ratios, from other tools' quantities to the calls."""

import mzloom
import polars as pl
import pytest


@pytest.mark.parametrize(
    ("name", "false_share", "found", "error"),
    [("ups_2fold", 0.1, 37, 0.1), ("ups_10fold", 0.1, 44, 0.14), ("lfqbench", 0.05, 1600, 0.22)],
)
def test_the_calls_are_true(data, tmp_path, name, false_share, found, error):
    folder = data / "known_ratios" / name
    given = {"quantities": folder / "ions.tsv.gz", "design": folder / "design.tsv"}
    rows = mzloom.run(out=tmp_path, report=False, **given).comparisons.collect()
    truth = pl.read_csv(folder / "truth.tsv", separator="\t")
    rows = rows.join(truth, left_on="protein_group", right_on="protein")
    assert set(rows["contrast"]) == {"B vs A"}
    true, change = -pl.col("log2_ratio"), pl.col("log2_fold_change")
    sign = pl.coalesce(change, pl.col("only_in").replace_strict({"A": -1, "B": 1}, default=None))
    is_true = rows.filter(pl.col("q_value") <= 0.05).select(sign * true > 0).to_series()
    assert is_true.sum() >= found and 1 - is_true.mean() <= false_share
    assert rows.filter(true != 0).select((change - true).abs().median()).item() <= error
