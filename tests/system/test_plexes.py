"""Joining plexes, from simulated tables of reporter ions."""

import mzloom
import numpy as np
import polars as pl
import pytest
from labelled import TMT, proteome

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLE = proteome(100)
RISES = (SAMPLE["protein"] < 10).to_numpy()


def analyse(folder, plexes, level, **settings):
    """`level` gives a group's log2 levels. Each plex has its own height for each peptide."""
    rng, parts, design = np.random.default_rng(0), [], []
    for number, groups in enumerate(plexes):
        heights = rng.normal(18, 1, len(SAMPLE))
        for label, group in zip(TMT, groups, strict=False):
            logs = heights + level(group) + rng.normal(0, 0.1, len(SAMPLE))
            place = {"run": pl.lit(f"p{number}"), "label": pl.lit(label), "intensity": 2**logs}
            parts.append(SAMPLE.select("peptide", proteins=pl.format("P{}", "protein"), **place))
            design.append((f"p{number}", label, f"{group}{number}{label}", group))
    pl.DataFrame(design, ["file", "label", "sample", "group"], orient="row").write_csv(
        path := folder / "design.csv"
    )
    table = pl.concat(parts)
    return mzloom.run(
        quantities=table, design=path, out=folder / "out", settings=settings, report=False
    )


@pytest.mark.parametrize("table", ["peptides", "proteins"])
def test_the_error_of_a_bridge_is_not_taken_for_a_change(tmp_path, table):
    plexes = [["pool"] + [group] * 9 for group in ("control", "treated")]
    result = analyse(
        tmp_path, plexes, lambda it: 2 * RISES * (it == "treated"), compare={"table": table}
    )
    called = result.comparisons.filter(pl.col("q_value") <= 0.05).collect()["log2_fold_change"]
    assert (called > 1).sum() == (50 if table == "peptides" else 10)
    assert (called < 1).mean() <= 0.1


def test_what_the_bridge_lacks_is_compared_within_plexes(tmp_path):
    plexes = [["pool"] + ["control", "treated"] * 3] * 2
    result = analyse(tmp_path, plexes, lambda it: np.where(RISES & (it != "treated"), -np.inf, 0))
    assert result.comparisons.collect()["only_in"].to_list().count("treated") == 10


def test_plexes_that_overlap_in_a_chain_are_on_one_scale(tmp_path):
    plexes = [[*pair] * 3 for pair in ("AB", "BC", "CD")]
    wide = analyse(tmp_path, plexes, lambda it: RISES * "ABCD".index(it)).wide("proteins")
    ratios = wide.select((pl.col("D2127N") / pl.col("A0126")).log(2)).to_series().sort()
    assert ratios.tail(10).median() == pytest.approx(3, abs=0.2)
