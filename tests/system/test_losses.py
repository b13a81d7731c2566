"""What a command may replace of a finished result, and what becomes of its report."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom import InputError
from mzloom.cli import execute
from mzloom.engine.folder import locked
from mzloom.report import page
from simulated import assert_same_tables, write_run

RELEASED = Path(__file__).parents[1] / "released" / "format-1"
RUNS = ["a1", "a2", "b1", "b2"]
SHEET = "protein_table.tsv"


@pytest.fixture(autouse=True)
def quick_reports(monkeypatch):
    """The report's charts are tested elsewhere."""
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr("mzloom.report.html.render", lambda result, style: "")
    for command in ("cohort", "quantities"):
        monkeypatch.setattr(f"mzloom.workflows.{command}.prepare_script", lambda: None)


def write_design(path, groups):
    path.write_text("file\tgroup\n" + "".join(f"{run}\t{group}\n" for run, group in groups.items()))
    return path


def write_study(folder, first_seed=0, runs=RUNS):
    """With the defaults, the files from which the released folder `compared` was made."""
    folder.mkdir(exist_ok=True)
    for seed, run in enumerate(runs, first_seed):
        write_run(folder / f"{run}.mzML", proteins=6, seed=seed, treated=run[0] == "b")
    write_design(folder / "design.tsv", {run: run[0] for run in RUNS})
    return folder


def run(folder, out, spectra=None, **options):
    options = {"ids": folder, "design": folder / "design.tsv"} | options
    return mzloom.run(spectra or folder, out, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("study"))
    return folder, run(folder, tmp_path_factory.mktemp("out"), report=False)


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "study")


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[1].path, tmp_path / "out")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_runs_and_the_design_go_only_when_asked(finished, study, out, tmp_path, monkeypatch):
    other, three = write_study(tmp_path / "other", 10), sorted(study.glob("*.mzML"))[:3]
    with monkeypatch.context() as patch:
        patch.setattr("mzloom.workflows.cohort.start_engine", None)  # No work may begin.
        with pytest.raises(InputError, match=r"other data under the same names \(a1, a2, b1"):
            run(other, out)
        with pytest.raises(InputError, match=r"would drop b2 from .* --overwrite"):
            run(study, out, three)
        with pytest.raises(InputError, match=r"without a design, .* Add --design"):
            run(study, out, design=None)
        with pytest.raises(InputError, match="drop the earlier result's comparisons"):
            run(study, out, settings={"compare.table": "none"})
        with pytest.raises(InputError, match="no two groups"):
            run(study, out, design=write_design(tmp_path / "one.tsv", dict.fromkeys(RUNS, "a")))
    (study / "b2.mzML").write_text("not spectra")
    with pytest.raises(InputError, match=r"drop b2 .* no longer be read"), pytest.warns():
        run(study, out)
    assert_same_tables(finished[1], mzloom.open(out))
    with pytest.warns():
        assert run(study, out, three, overwrite=True).runs.collect()["run"].to_list() == RUNS[:3]


def test_a_run_is_known_by_its_content_or_its_start(tmp_path):
    study, out = write_study(tmp_path / "study", runs=["a1"]), tmp_path / "out"
    text = (study / "a1.mzML").read_text()

    def convert(name, day, ending=""):
        stamped = text.replace("<run>", f'<run startTimeStamp="2020-01-0{day}T10:00:00Z">')
        (study / name).write_text(stamped + ending)
        return mzloom.run(study / name, out, report=False).runs.collect()["run"].to_list()

    assert convert("a1.mzML", 1) == convert("a1.mzML", 1, "\n") == ["a1"]
    with pytest.raises(InputError, match="other data under the same names"):
        convert("a1.mzML", 2)
    assert convert("renamed.mzML", 1, "\n") == ["renamed"]


def test_run_keeps_what_compare_was_given(study, out, tmp_path, capsys):
    command = ["run", str(study), "--ids", str(study), "-o", str(out), "--no-report", "--design"]
    design = str(study / "design.tsv")
    mzloom.compare(out, settings={"compare.table": "peptides", "compare.contrasts": "a vs b"})
    assert execute([*command, design]) == 0
    assert 'Kept from `mzloom compare`: compare.table = "peptides"' in capsys.readouterr().err
    assert "peptidoform" in mzloom.open(out).comparisons.collect_schema()
    assert execute([*command, design, "--set", "compare.table=auto"]) == 0
    table = mzloom.open(out).comparisons.filter(protein_group="P000").collect()
    assert table["log2_fold_change"].item() == pytest.approx(-2, abs=0.2)

    renamed = str(write_design(tmp_path / "new.tsv", {run: run[0] + "x" for run in RUNS}))
    assert execute([*command, renamed]) == 2
    assert "Give that setting anew with --set" in capsys.readouterr().err
    assert execute([*command, renamed, "--overwrite"]) == 0
    assert set(mzloom.open(out).comparisons.collect()["contrast"]) == {"bx vs ax"}


def test_comparisons_that_can_no_longer_be_made_go_only_when_asked(study, out, monkeypatch):
    def undecided(*_):
        raise InputError("b vs a cannot be tested until you choose a normalisation.")

    monkeypatch.setattr("mzloom.differential.plan._decided", undecided)
    before = contents(out)[out / "proteins.parquet/part-000000.parquet"]
    with pytest.raises(InputError, match=r"choose a normalisation\. .* --overwrite"):
        run(study, out, settings={"proteins.method": "sum"})
    assert contents(out)[out / "proteins.parquet/part-000000.parquet"] == before
    with pytest.warns(match="not compared"):
        result = run(study, out, settings={"proteins.method": "sum"}, overwrite=True)
    assert "comparisons" not in result.manifest and not (out / "comparisons.parquet").exists()


def quantities(runs, seed=0):
    levels = np.random.default_rng(0).normal(20, 2, 80)
    return pl.concat(
        pl.DataFrame(
            {
                "run": run,
                "peptide": [f"PEPT{a}{b}K" for a in "ADEFGHLNQS" for b in "ADEFGHLN"],
                "charge": 2,
                "proteins": [f"P{at // 4}" for at in range(80)],
                "intensity": 2 ** np.random.default_rng([seed, number]).normal(levels, 0.2),
            }
        )
        for number, run in enumerate(runs, 1)
    )


@pytest.mark.filterwarnings("ignore")
def test_another_tools_quantities_are_kept_in_the_same_way(study, out, tmp_path):
    groups = {run: run[0] for run in [*RUNS, "c1", "c2"]}

    def analyse(table, groups, folder=tmp_path / "q", **options):
        design = write_design(tmp_path / "design.tsv", groups)
        return mzloom.run(out=folder, quantities=table, design=design, report=False, **options)

    analyse(quantities(RUNS), groups)
    assert len(analyse(quantities(groups), groups).runs.collect()) == 6
    with pytest.raises(InputError, match="other data under the same names"):
        analyse(quantities(groups, seed=1), groups)
    with pytest.raises(InputError, match="would drop c1, c2"):
        analyse(quantities(groups), {run: run[0] for run in RUNS})
    analyse(quantities(groups), groups, settings={"compare.contrasts": "b vs a, c vs a, b vs c"})
    with pytest.raises(InputError, match="would replace the quantities"):
        run(study, tmp_path / "q")
    with pytest.raises(InputError, match="made from spectra"):
        analyse(quantities(RUNS), groups, out)


def fold_change(sheet):
    table = pl.read_csv(sheet, separator="\t").filter(protein_group="P000")
    return table["b vs a log2_fold_change"].item()


@pytest.mark.slow
def test_the_spreadsheet_follows_the_tables_without_the_cache(study, out):
    run(study, out)
    assert fold_change(out / SHEET) == pytest.approx(2, abs=0.2)
    shutil.rmtree(out / "mzloom-cache")
    write_design(study / "design.tsv", dict(zip(RUNS[::-1], "aabb", strict=True)))
    run(study, out)
    assert fold_change(out / SHEET) == pytest.approx(-2, abs=0.2)
    assert [path.name for path in out.glob("*.tsv")] == [SHEET]
    (out / SHEET).unlink()
    assert (run(study, out).path / SHEET).exists()


def test_edited_spreadsheets_are_kept_under_other_names(out, capsys):
    assert execute(["report", str(out)]) == 0
    for notes in ("first", "second"):
        (out / SHEET).write_text(notes)
        assert execute(["report", str(out)]) == 0 and (out / SHEET).read_text() == notes
        assert execute(["compare", str(out), "--set", "compare.table=peptides"]) == 0
        assert "is kept as" in capsys.readouterr().err and "q_value" in (out / SHEET).read_text()
    (out / SHEET).write_text("older than the tables")
    os.utime(out / SHEET, (0, 0))
    assert execute(["report", str(out)]) == 0
    kept = sorted(out.glob("protein_table_outdated_*.tsv"))
    assert [path.read_text() for path in kept] == ["first", "second", "older than the tables"]
    assert "fold_change" in (out / SHEET).read_text()


def test_compare_may_be_cut_short_at_any_rename(out, tmp_path, monkeypatch):
    assert execute(["report", str(out)]) == 0
    replace, settings = Path.replace, {"compare.contrasts": "a vs b"}
    for allowed in range(0, 99, 2):
        copy, left = shutil.copytree(out, tmp_path / str(allowed)), [allowed]

        def limited(source, target, left=left):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
            return replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", limited)
            try:
                mzloom.compare(copy, settings=settings)
                break
            except KeyboardInterrupt:
                pass
        result = mzloom.open(copy)
        (name,) = set(result.comparisons.collect()["contrast"])
        assert result.manifest["comparisons"]["contrasts"][0]["name"] == name
        assert not (copy / SHEET).exists() or name in (copy / SHEET).read_text()
        mzloom.compare(copy, settings=settings)
        assert page.exists(copy) and "a vs b" in (copy / SHEET).read_text()
    assert 5 < allowed < 98


def test_report_takes_the_lock_and_clears_what_a_killed_process_left(out, capsys):
    with locked(out, None):
        assert execute(["report", str(out)]) == 2
    assert "another mzloom process" in capsys.readouterr().err
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    left = [place / f".mzloom-partial-{ended.pid}-x" for place in (out, out / "mzloom-cache")]
    for path in [*left, in_use := out / f".mzloom-partial-{os.getpid()}-x"]:
        path.touch()
    assert execute(["report", str(out)]) == 0
    assert in_use.exists() and not any(path.exists() for path in left)


@pytest.mark.parametrize("name", ["run", "compared"])
def test_an_older_result_is_read_with_todays_columns_and_is_not_changed(name, tmp_path):
    out = shutil.copytree(RELEASED / name, tmp_path / "out")
    before, result = contents(out), mzloom.open(out)
    for table in set(result.tables) - {"comparisons"}:
        assert result[table].collect().schema == mzloom.schema.TABLES[table].empty().schema
        mzloom.export_result(result, "tsv", tmp_path / f"{table}.tsv", table=table)
    detected = result.peak_quant.filter(evidence="detected").collect()
    assert len(detected) and (detected["rt_start"] < detected["rt_end"]).all()
    assert result.manifest["settings"]["match"]["remeasure"] == (name == "compared")
    assert contents(out) == before


def test_a_result_of_the_second_release_is_compared_and_run_again(study, tmp_path):
    out = shutil.copytree(RELEASED / "compared", tmp_path / "out")
    assert mzloom.open(out).manifest["comparisons"]["method"] == "limma"
    copy = shutil.copytree(out, tmp_path / "copy")
    changes = mzloom.compare(copy).filter(protein_group="P000")["log2_fold_change"]
    assert changes.item() == pytest.approx(2, abs=0.2)
    with pytest.raises(InputError, match="would drop b2"):
        run(study, out, sorted(study.glob("*.mzML"))[:3], features=True)
    # Another computer's simulated files may differ in their last digits.
    compare = run(study, out, overwrite=True).manifest["settings"]["compare"]
    assert (compare["fdr"], compare["method"]) == (0.1, "auto")
    assert [path.name for path in out.glob("*.tsv")] == [SHEET]
    assert "a1 n_peptides" in (out / SHEET).read_text()


def test_a_result_of_the_first_release_is_replaced_only_when_asked(study, tmp_path):
    out = shutil.copytree(RELEASED / "run", tmp_path / "out")
    with pytest.raises(InputError, match="only one group"):
        mzloom.compare(out)
    with pytest.raises(InputError, match="would drop control, treated"):
        run(study, out, features=True)
    assert "comparisons" in run(study, out, overwrite=True).tables
