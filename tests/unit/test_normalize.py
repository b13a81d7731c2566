"""Roles, settings and warnings of the normalisation, on tables of one sample at several loads."""

import numpy as np
import polars as pl
import pytest
from mzloom import InputError
from mzloom.detect.blanks import flag_blanks
from mzloom.engine.stored import TableInMemory
from mzloom.normalize.ions import named_ions, normalize_ions
from mzloom.normalize.runs import Scaling
from mzloom.normalize.spray import Response
from mzloom.settings.sections import Quantify

NUMBERS = np.arange(100, dtype=np.uint32)
IONS = pl.DataFrame({"peptidoform": NUMBERS, "rolls_up_to": [f"P{n % 20}" for n in NUMBERS]})
LEVELS = np.random.default_rng(0).lognormal(12, 1, 100)


def run(name, load=1, ions=slice(None), psms=1, role=None, group="all", features=None):
    amounts = pl.DataFrame(
        {"ion": NUMBERS, "intensity_raw": LEVELS * load, "rt": NUMBERS * 5.0, "n_psms": psms}
    ).with_columns(identified=psms > 0)[ions]
    count = round(1000 * load) if features is None else features
    row = {
        "run": name,
        "sample": name,
        "group": group,
        "role": role,
        "replicate": 1,
        "n_features": count,
    }
    return row, TableInMemory(amounts)


def normalized(*given, **settings):
    runs = pl.DataFrame([row for row, _ in given]).cast({"role": pl.String})
    runs = runs.with_columns(
        fraction=1, n_peaks=pl.col("n_features") * 3, fwhm_rt=5, status=pl.lit("ok")
    )
    runs = flag_blanks(runs.with_columns(message=pl.lit(None, pl.String)))
    amounts, warnings = {row["run"]: table for row, table in given}, []
    contaminants, chosen = np.zeros(len(IONS), bool), Quantify(**settings)
    runs, _ = normalize_ions(runs, amounts, IONS, None, contaminants, True, chosen, warnings.append)
    return runs, warnings


def test_a_guessed_blank_is_scaled_only_if_it_may_be_a_sample_and_is_always_named():
    runs, (scaled, left) = normalized(
        run("a", 2),
        run("b", 0.5, group="cells"),
        run("cell", 0.01),
        run("grouped", 0.01, psms=0, group="cells"),
        run("wash", 0.01, psms=0),
        run("Blank_1", 0.01),
    )
    assert runs["status"].to_list() == ["ok"] * 2 + ["blank"] * 4
    assert runs["normalization"].to_list() == pytest.approx([0.5, 2, 100, 100, 1, 1])
    assert runs["normalized_by"].to_list() == ["median"] * 4 + [None] * 2
    assert "cell (by a factor of 100), grouped" in scaled and "role" in scaled
    assert "not normalised" in left and "Blank_1, wash" in left and "role" in left


def test_named_roles_are_taken_at_their_word():
    runs, warnings = normalized(
        run("full", 2, role="sample"),
        run("tiny", 0.005, role="sample", psms=0),
        run("dirty", 0.5, role="blank"),
        run("library", 100, role="library"),
        run("pool", 1, role="qc"),
    )
    assert runs["status"].to_list() == ["ok", "ok", "blank", "ok", "ok"]
    assert runs["normalization"].to_list() == pytest.approx([0.05, 20, 1, 0.001, 0.1])
    assert not warnings and not runs["message"].count()


def test_a_named_library_makes_no_sample_look_like_a_blank():
    runs, warnings = normalized(run("a", 0.1), run("b", 0.1), run("l", 10, role="library"))
    assert set(runs["status"]) == {"ok"} and not warnings


def test_a_few_ions_scale_a_run_only_if_it_is_far_fainter():
    few = [run(name, load, slice(3), role="sample") for name, load in (("c", 0.001), ("d", 0.5))]
    runs, (lone, rough) = normalized(run("a"), run("b"), *few)
    assert runs["normalization"].to_list() == pytest.approx([0.1, 0.1, 100, 1])
    assert lone.endswith("not normalised: d.") and rough.endswith("roughly normalised: c.")


def test_groups_can_keep_their_levels():
    given = [run("a", 8, group="x"), run("b", 2, group="x"), run("c", 1, group="y")]
    runs, _ = normalized(*given, normalize_within="group")
    assert runs["normalization"].to_list() == pytest.approx([0.5, 2, 1])


def test_runs_that_share_too_little_are_named_whatever_their_order():
    given = [run(name, load, slice(40)) for name, load in (("a", 4), ("b", 1))]
    given += [run("c", 1, slice(40, 80)), run("d", 1, slice(40, 80)), run("e", 2, slice(75, 100))]
    runs, (lone, sets) = normalized(*given)
    assert runs["normalization"].to_list() == pytest.approx([0.5, 2, 1, 1, 1])
    assert lone.endswith("not normalised: e.") and "(a, b), (c, d)" in sets
    backwards, warnings = normalized(*given[::-1])
    assert backwards.reverse().equals(runs) and warnings == [lone, sets]


@pytest.mark.parametrize("method", ["auto", "median"])
def test_a_weak_spray_is_always_named_but_only_auto_corrects_it(method):
    weak = run("weak", np.where(NUMBERS < 70, 1, 0.25), features=1000)
    runs, _ = normalized(run("a"), run("b"), weak, normalize=method)
    assert "25% of its normal level from 350 to 495 s" in runs["message"][2]
    assert runs["normalized_by"][2].endswith("+time") == (method == "auto")


def test_proteins_are_named_by_any_part_of_their_accession():
    groups = pl.DataFrame({"protein_group": ["P1"], "accessions": [["sp|Q9|ALB_BOVIN", "X"]]})
    warnings = []
    for name in ("Q9", "ALB_BOVIN", "sp|Q9|ALB_BOVIN", "X"):
        named = named_ions((name, "typo"), groups, IONS, warnings.append)
        assert np.flatnonzero(named).tolist() == [1, 21, 41, 61, 81]
    assert len(warnings) == 4 and warnings[0].endswith(": typo.")
    with pytest.raises(InputError, match="typo"):
        named_ions(("typo",), groups, IONS, pytest.fail)


def test_the_factor_follows_a_step_in_the_response():
    scaling = Scaling(3, Response((99, 101), (0, -np.log(4)), ()))
    assert scaling.of(pl.Series([50.0, 100, 200])).to_list() == pytest.approx([3, 6, 12])
