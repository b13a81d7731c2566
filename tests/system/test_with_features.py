"""Identified runs have peaks and features only on request, and the same numbers either way."""

import shutil

import mzloom
import pytest
from mzloom import schema
from mzloom.cli import execute
from mzloom.engine.folder import WORK
from polars.testing import assert_frame_equal


def command(cohort, out, *options):
    inputs = cohort.folder, "--ids", cohort.folder, "--design", cohort.design
    return execute(["run", *map(str, inputs), "-o", str(out), *options])


def test_features_add_tables_and_change_no_other_number(identified, featured):
    assert set(featured.tables) - set(identified.tables) == set(schema.FEATURE_TABLES)
    for name in set(identified.tables) - {"runs"}:
        assert_frame_equal(identified[name].collect(), featured[name].collect(), check_exact=True)


def test_a_folder_does_not_lose_its_features_silently(cohort, featured, tmp_path, capsys):
    out = shutil.copytree(featured.path, tmp_path / "out")
    mzloom.compare(out, settings={"compare.table": "features"})
    assert command(cohort, out) == 2 and "Add --features" in capsys.readouterr().err
    assert set(mzloom.open(out).tables) == {*featured.tables, "protein_comparisons"}
    assert command(cohort, out, "--overwrite") == 0 and "peaks" not in mzloom.open(out).tables
    assert mzloom.open(out).manifest["comparisons"]["level"] == "proteins"


def test_proteomicslfq_keeps_the_features_of_its_folder(cohort, featured, tmp_path):
    out, runs = shutil.copytree(featured.path, tmp_path / "x.mzloom"), ["a1", "a2", "b1", "b2"]
    ids = [cohort.folder / f"{run}.psms.csv" for run in runs]
    words = "-in", *cohort.files(*runs), "-ids", *ids, "-out", tmp_path / "x.mzTab"
    assert execute(["compat", "ProteomicsLFQ", *map(str, words)]) == 0
    assert set(schema.FEATURE_TABLES) <= set(mzloom.open(out).tables)


def test_what_needs_features_says_how_to_add_them(identified, tmp_path):
    for ask in (
        *(lambda name=name: identified[name] for name in schema.FEATURE_TABLES),
        lambda: identified.wide("feature_quant"),
        lambda: mzloom.export_result(identified, "featurexml", tmp_path / "maps"),
        lambda: mzloom.plot_cluster(identified, 0),
        lambda: mzloom.compare(identified.path, settings={"compare.table": "features"}),
    ):
        with pytest.raises(mzloom.InputError, match="--features"):
            ask()


@pytest.mark.parametrize(
    ("setting", "advice"),
    [("match.fdr=0.2", "add --features"), ("anchors.order=tree", "align.method = identifications")],
)
def test_a_setting_without_effect_says_what_it_needs(
    cohort, identified, tmp_path, capsys, setting, advice
):
    out = shutil.copytree(identified.path, tmp_path / "out")
    assert command(cohort, out, "--set", setting) == 0
    assert advice in " ".join(capsys.readouterr().err.split())


def test_the_same_input_has_the_same_cache_keys(cohort, identified, tmp_path):
    options = {"ids": cohort.folder, "design": cohort.design, "threads": 3, "report": False}
    again = mzloom.run(cohort.folder, tmp_path, **options)
    first, second = (
        {path.parent.name for path in (result.path / WORK).rglob("entry.json")}
        for result in (identified, again)
    )
    assert len(first) > 20 and first == second
