import json
import re
import shutil
from dataclasses import replace

import altair as alt
import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.demo.simulate import simulate_sample
from mzloom.report.cohort_verdict import cohort_findings
from mzloom.report.data import Cohort
from mzloom.report.verdict import findings
from simulated import METHOD, write_run

ODD = "</script><img src=x onerror=alert(1)> 'λ' 样品 $x &amp;"
STEADY = replace(METHOD, drift=4)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """a4 is a blank, b1 is labelled as an a, and b4 has drifted."""
    folder, design = tmp_path_factory.mktemp("faulty"), []
    for seed, run in enumerate(f"{group}{n}" for group in "ab" for n in range(5)):
        proteins, pace = 1 if run == "a4" else 30, 1.15 if run == "b4" else 1
        write_run(folder / f"{run}.mzML", STEADY, proteins, 1, seed, run[0] == "b", pace)
        design.append((run, ODD + run, "a" if run[0] == "a" or run == "b1" else ODD))
    pl.DataFrame(design, ["file", "sample", "group"], orient="row").write_csv(folder / "design.tsv")
    with pytest.warns(UserWarning, match="a4 is blank|may be small samples.*: a4 "):
        return [
            mzloom.run(
                folder, tmp_path_factory.mktemp("out"), ids=ids, design=folder / "design.tsv"
            )
            for ids in ((), sorted(folder.glob("*.csv")))
        ]


def specs_of(result):
    text = (result.path / "report.html").read_text("utf-8")
    return json.loads(re.search(r'id="specs"[^>]*>(.*?)</script>', text)[1])


@pytest.mark.parametrize("with_ids", [False, True])
def test_the_three_faulty_runs_are_named_and_odd_names_stay_text(faulty, show, with_ids):
    page = show(faulty[with_ids])
    named = {
        entry.get_attribute("data-run"): entry.inner_text() for entry in page.locator("li").all()
    }
    assert list(named) == ["a4", "b1", "b4"]
    assert "blank" in named["a4"] and "drifted" in named["b4"]
    assert f"like those of the group {ODD}," in named["b1"]
    assert page.get_by_role("cell", name=ODD + "a0", exact=True).count() == 1
    assert page.locator("img").count() == 0


@pytest.mark.slow
def test_a_sound_cohort_has_no_finding(result, identified, show):
    for clean in (result, identified):
        assert "None of the 4 runs stands out" in show(clean).inner_text("#verdict")


@pytest.mark.slow
def test_many_runs_are_drawn_without_their_names(identified, show, tmp_path, monkeypatch):
    for limit in ("canvas.NAMED_RUNS", "canvas.LABELLED_RUNS", "figures.MAX_CURVES"):
        monkeypatch.setattr(f"mzloom.report.{limit}", 2)
    shutil.copytree(identified.path, tmp_path, dirs_exist_ok=True)
    assert execute(["report", str(tmp_path)]) == 0
    assert show(mzloom.open(tmp_path)).locator(".note", has_text="show 2 of the 4 runs").count()


@pytest.mark.parametrize("runs", [["a1"], ["a1", "b1"]])
@pytest.mark.slow
def test_one_or_two_runs_have_a_report(cohort, tmp_path, show, runs):
    ids = [cohort.folder / f"{run}.psms.csv" for run in runs]
    page = show(mzloom.run(cohort.files(*runs), tmp_path, ids=ids), charts=5 * len(runs))
    assert "so few runs" in page.content()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"n_peaks": 100}, "few peaks"),
        ({"n_psms": 20}, "few identifications"),
        ({"rt_scatter": 9.0}, "aligns poorly"),
        ({"mz_shift_ppm": 40.0}, "masses have drifted"),
        ({"n_identified": 10, "n_transferred": 400}, "mostly transfers"),
    ],
)
def test_each_rule_names_its_run(featured, changes, words):
    cohort = Cohort(featured)
    cohort.runs = cohort.runs.with_columns(
        pl.when(run="a2").then(value).otherwise(name).alias(name) for name, value in changes.items()
    )
    assert {run: words in why for run, (why,) in findings(cohort).items()} == {"a2": True}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rt_scatter": 9.0}, "still scatter by 9.0 s"),
        ({"alignment_pairs": 12}, "share almost nothing"),
        ({"sample": "one"}, None),
    ],
)
def test_a_fault_that_all_runs_share_is_the_cohorts(result, changes, words):
    cohort = Cohort(result)
    cohort.runs = cohort.runs.with_columns(**{k: pl.lit(value) for k, value in changes.items()})
    assert [words in text for text in cohort_findings(cohort)] == [True] * bool(words)


@pytest.mark.slow
def test_replicates_that_disagree_are_named_in_the_terminal_and_the_report(tmp_path, capsys, show):
    sample = simulate_sample(METHOD, 10, 1)
    for seed in range(3):
        noise = np.random.default_rng(seed).lognormal(0, 0.8, len(sample))
        scattered = sample.with_columns(pl.col("true_height") * noise)
        write_run(tmp_path / f"r{seed}.mzML", seed=seed, sample=scattered)
    (tmp_path / "design.csv").write_text("file,sample,group\nr0,0,x\nr1,1,x\nr2,2,x\n")
    command = ["run", str(tmp_path), "-o", str(tmp_path / "out")]
    assert execute([*command, "--no-report"]) == 0
    assert "The runs disagree" in capsys.readouterr().out
    assert execute([*command, "--design", str(tmp_path / "design.csv")]) == 0
    page = show(mzloom.open(tmp_path / "out"), charts=8)
    for text in (capsys.readouterr().out, page.inner_text("#verdict")):
        assert "The cohort as a whole needs a look" in text
        assert "Replicates disagree: in the group x" in text


def test_the_charts_are_valid_and_show_the_tables_values(featured):
    specs = specs_of(featured)
    for spec in specs.values():
        alt.Root.validate(spec)
    assert {"pca", "cv", "mass_error", "transfer_scores", "tic_after", "mz_width"} <= set(specs)
    rows = specs["evidence"]["data"]["values"]
    drawn = {row["run"]: row["y"] for row in rows if row["series"] == "transferred"}
    ions = featured.ions.filter(evidence="transfer").group_by("run").len().collect()
    assert drawn == dict(ions.rows())


def test_no_report_skips_it_and_report_draws_it(cohort, tmp_path, capsys):
    run, page = ["run", str(cohort.files("a1")[0]), "-o", str(tmp_path)], tmp_path / "report.html"
    assert execute([*run, "--no-report"]) == 0 and not page.exists()
    assert execute(["report", str(tmp_path), "--set", "report.palette=viridis"]) == 0
    specs = specs_of(mzloom.open(tmp_path))
    assert "viridis" in json.dumps(specs)
    assert not {"intensities_after", "time_shift", "trend_n_features"} & specs.keys(), "one run"
    assert 'id="trend_n_features"><b>Features.</b>' in page.read_text("utf-8")
    assert execute([*run, "--no-report", "--set", "match.min_share=1"]) == 0
    assert not page.exists(), "a report of the old tables would mislead"

    page.write_text("my own notes")
    assert execute(run) == execute(["report", str(tmp_path)]) == 2
    assert page.read_text() == "my own notes" and "Move it away" in capsys.readouterr().err


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
@pytest.mark.slow
def test_figures_are_saved(result, tmp_path, kind, start):
    (theirs := tmp_path / f"tic_before.{kind}").write_text("my own figure")
    style = {"report.dpi": 30}
    if kind == "png":
        with pytest.raises(mzloom.InputError, match=r"would replace .*tic_before.* --overwrite"):
            mzloom.save_figures(result.path, tmp_path, kind, settings=style)
        assert list(tmp_path.iterdir()) == [theirs] and theirs.read_text() == "my own figure"
    files = mzloom.save_figures(result.path, tmp_path, kind, settings=style, overwrite=True)
    assert {file.stem for file in files} == set(specs_of(result))
    assert all(file.read_bytes().startswith(start) for file in files)


def test_figures_are_saved_for_each_run_in_the_chosen_style(result, tmp_path):
    style = ["--set", "report.font=Courier", "--set", "report.style=fill"]
    options = ["--figures", str(tmp_path), "--format", "svg", "--per-run", *style]
    assert execute(["report", str(result.path), *options]) == 0
    text = (tmp_path / "b2_tic_before.svg").read_text("utf-8")
    assert "Courier" in text and "mark-area" in text and ">b2: Total" in text and "a1" not in text
