"""Another tool's quantities as the input of `run`."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import design_of, ion_table, ions_of, quantified
from mzloom import InputError
from mzloom.cli import execute

DESIGN, SIZES = design_of("aaabbb"), np.full(80, 4)
LOADS = np.log2([1, 2, 0.5, 1, 3, 1])


@pytest.fixture
def study(tmp_path):
    """Every tenth protein is four times higher in b."""
    changes = np.outer(np.arange(80) % 10 == 0, [0, 0, 0, 2, 2, 2])
    table = ion_table(DESIGN, ions_of(np.random.default_rng(0), changes + LOADS, SIZES), SIZES)
    table.write_csv(tmp_path / "ions.tsv", separator="\t")
    DESIGN.write_csv(tmp_path / "design.tsv", separator="\t")
    return table


def run(folder, out="out", **more):
    given = {"quantities": folder / "ions.tsv", "design": folder / "design.tsv", "report": False}
    return mzloom.run(out=folder / out, **given | more)


def test_a_file_and_a_table_in_any_order_give_the_same_right_result(study, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("ions.tsv", "design.tsv", "out")]
    command = ["run", "--quantities", files[0], "--design", files[1], "-o", files[2]]
    assert execute(command) == 0 and "8 protein groups higher" in capsys.readouterr().out
    assert execute(command) == 0 and "Nothing has changed" in capsys.readouterr().err
    assert execute(["compare", files[2], "--set", "quantify.normalize=none"]) == 2
    result = mzloom.open(files[2])
    factors = np.log2(result.runs.collect()["normalization"].to_numpy())
    assert np.ptp(factors + LOADS) < 0.06
    assert sorted(result.ions.collect()["intensity_raw"]) == sorted(study["intensity"])
    other = run(tmp_path, "other", quantities=study.reverse().lazy(), threads=1, memory="620MB")
    for name in result.tables:
        assert other[name].collect().equals(result[name].collect()), name


def test_points_that_group_digits_are_no_decimal_points(study, tmp_path):
    whole = study.with_columns((pl.col("intensity") / 10).round())
    texts = pl.Series(f"{value:,.0f}".replace(",", ".") for value in whole["intensity"])
    whole.with_columns(intensity=texts).write_csv(tmp_path / "ions.tsv", separator=";")
    assert sorted(run(tmp_path).ions.collect()["intensity_raw"]) == sorted(whole["intensity"])


def test_a_design_may_leave_runs_out_or_name_the_samples(study, tmp_path):
    DESIGN[1:].write_csv(tmp_path / "design.tsv", separator="\t")
    with pytest.warns(UserWarning, match="no row for these runs, which are left out: s00"):
        assert run(tmp_path).wide("proteins").columns[1:] == DESIGN["sample"][1:].to_list()
    by_sample = DESIGN.with_columns(file="raw_" + pl.col("file"))
    by_sample.write_csv(tmp_path / "design.tsv", separator="\t")
    assert run(tmp_path).runs.collect()["group"].to_list() == list("aaabbb")


def test_what_does_not_fit_is_refused_with_its_cause(study, tmp_path):
    with pytest.raises(InputError, match="takes the place of spectra"):
        run(tmp_path, ids=tmp_path)
    with pytest.raises(InputError, match="one file or a polars table, not a list"):
        run(tmp_path, quantities=[tmp_path / "ions.tsv"])
    with pytest.raises(InputError, match="spectral_count needs PSMs"):
        run(tmp_path, settings={"proteins.method": "spectral_count"})
    with pytest.raises(InputError, match="no instrument measures"):
        run(tmp_path, quantities=study.with_columns(pl.col("intensity") ** 4))
    misspelt = study.with_columns(pl.col("run").str.replace("s01", "s1"))
    with pytest.raises(InputError, match=r"no row for s1\. Did you mean s01"):
        run(tmp_path, quantities=misspelt)


def test_two_scalings_that_fit_keep_the_quantities_and_ask_before_the_test(tmp_path):
    changes = np.outer(np.arange(80) < 40, [0, 0, 0, 2, 2, 2]) - np.array([0, 0, 0, 1, 1, 1])
    logs = ions_of(np.random.default_rng(0), changes, SIZES)
    with pytest.warns(UserWarning) as warned:
        result = quantified(tmp_path, DESIGN, logs, SIZES)
    assert "can be normalised in two ways" in str(warned[0].message)
    assert "comparisons" not in result.tables and len(result.wide("proteins")) == 80
    with pytest.raises(InputError, match="until you choose a normalisation"):
        mzloom.compare(result)
    chosen = quantified(tmp_path, DESIGN, logs, SIZES, quantify__normalize_proteins="P0070,P0071")
    found = chosen.comparisons.sort("protein_group").collect()["log2_fold_change"]
    assert (found[:40].median(), found[40:].median()) == pytest.approx((2, 0), abs=0.15)


def test_a_control_that_looks_blank_is_still_scaled_by_the_background(tmp_path):
    sizes, rng = np.full(400, 4), np.random.default_rng(0)
    logs = ions_of(rng, np.zeros((400, 6)), sizes)
    logs[120:, 3:] = np.nan
    logs[120:150, 3:] = logs[120:150, :3] - 3
    with pytest.warns(UserWarning, match="blank"):
        result = quantified(tmp_path, design_of(["bait"] * 3 + ["IgG"] * 3), logs, sizes)
    rows = result.comparisons.sort("protein_group").collect()
    assert abs(rows["log2_fold_change"][:30].median()) < 0.05
    assert (rows["only_in"][40:] == "bait").sum() > 300
