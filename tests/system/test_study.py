"""A whole study from a notebook: tables as inputs, the report's charts, and the last exports."""

import importlib.metadata
import json
import typing

import altair as alt
import mzloom
import numpy as np
import polars as pl
import pytest
import vl_convert
from compared import crossed, ion_table, ions_of, write_sets
from mzloom import schema
from mzloom.io.design import read_design
from mzloom.report.data import Cohort
from mzloom.report.verdict import judge
from mzloom.result import PIVOTS, RATIO_PIVOTS, WideTable
from mzloom.search.sage import ENGINE

COUNT, SIZE = 120, 3


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The first 12 proteins are four times as high in the knockout, and the next 12 fall. Of each
    protein's peptides, one has a missed cleavage and one the charge 3. The last is a
    contaminant."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(2)
    design = crossed(3, genotype=["WT", "KO"], time=["0h", "6h", "24h"])
    design = design.with_columns(
        group=pl.format("{} {}", "genotype", "time"), organism=pl.lit("Mus musculus")
    )
    changes = rng.normal(0, 0.15, (COUNT, len(design)))
    changes[:24] += np.repeat([2, -2], 12)[:, None] * (design["genotype"] == "KO").to_numpy()
    ions = ion_table(design, ions_of(rng, changes, [SIZE] * COUNT), [SIZE] * COUNT)
    place = (pl.col("peptide").rank("dense") - 1).over("proteins")
    ions = ions.with_columns(
        pl.col("proteins").str.replace("P0119", "CON__P0119"),
        peptide=pl.when(place == 0).then("AKA" + pl.col("peptide")).otherwise("peptide"),
        charge=2 + (place == 1),
    )
    entries = ions.group_by("proteins").agg(pl.col("peptide").unique().sort().str.join())
    (folder / "mouse.fasta").write_text(
        "".join(f">{name} A protein GN=Gene{name[-3:]}\n{text}\n" for name, text in entries.rows())
    )
    sets = {"raised": range(12), "lowered": range(12, 24), "plain": range(40, 60)}
    settings = {"formula": "genotype * time", "gene_sets": write_sets(folder / "sets.gmt", sets)}
    settings["contrasts"] = "KO vs WT", "genotype:time"
    given = {"quantities": ions, "design": design, "fasta": folder / "mouse.fasta"}
    return mzloom.run(out=folder / "out", settings={"compare": settings}, **given), design, ions


@pytest.fixture(scope="module")
def charts(study):
    return mzloom.report_charts(study[0])


def rows_of(chart):
    return pl.DataFrame(chart.data["values"], infer_schema_length=None)


def test_the_report_answers_each_question_and_says_how(study, show):
    page = show(study[0], charts=9)
    assert "Clearest: " in page.inner_text("figure:has(#gene_sets_1)")
    assert page.get_by_text("This tests whether the effect of genotype depends on time").count()
    methods = page.inner_text("#methods")
    for words in ("~ genotype * time", "mouse.fasta", "sets.gmt", "Simes"):
        assert words in methods
    assert "feature" not in methods


def test_every_chart_is_an_altair_chart_that_can_be_changed(study, charts):
    text = (study[0].path / "report.html").read_text("utf-8")
    assert {*charts} == {
        *json.loads(text.split('id="specs" type="application/json">')[1].split("</")[0])
    }
    assert all(isinstance(chart, alt.Chart | alt.LayerChart) for chart in charts.values())
    for name in ("heatmap", "gene_sets_1"):
        changed = charts[name].properties(title="Mine").configure_axis(grid=False)
        assert ">Mine<" in vl_convert.vegalite_to_svg(changed.to_dict())
    assert ">Principal" in vl_convert.vegalite_to_svg(
        (charts["volcano_1"] | charts["pca"]).to_dict()
    )


def test_the_heatmap_puts_alike_proteins_together(charts):
    order = charts["heatmap"].layer[0].encoding["y"]["scale"]["domain"]
    sides = [int(name[-3:]) // 12 for name in order if int(name[-3:]) < 24]
    assert len(sides) == 24 and np.count_nonzero(np.diff(sides)) == 1


def test_the_volcanos_line_parts_the_calls_from_the_rest(charts):
    points, line = rows_of(charts["volcano_1"]), rows_of(charts["volcano_1"].layer[0])["y"].item()
    assert ((points["y"] >= line) == (points["call"] != "not significant")).all()


def test_the_samples_correlate_as_their_proteins_do(study, charts):
    logs = study[0].wide("proteins").select(pl.col("s00", "s17").log())
    drawn = rows_of(charts["correlation"]).filter(row="s00", column="s17")["r"].item()
    assert drawn == pytest.approx(np.corrcoef(logs.to_numpy().T)[0, 1], abs=1e-3)
    assert rows_of(charts["pca"])["sample"].sort().to_list() == study[1]["sample"].to_list()


def test_the_checks_of_preparation_show_what_was_planted(study, charts):
    text, ions = (study[0].path / "report.html").read_text("utf-8"), study[2]
    assert "66.7 with none, 33.3 with one, 0 with more in every run" in text
    assert "66.7 at 2+, 33.3 at 3+ in every run" in text
    own = ions.filter(run="s00.mzML")
    share = own.filter(proteins="CON__P0119")["intensity"].sum() / own["intensity"].sum()
    drawn = rows_of(charts["contaminants"]).filter(run="s00")["y"].item()
    assert drawn == pytest.approx(100 * share, rel=1e-3)


def test_a_swap_is_found_by_the_formulas_factors_without_groups(tmp_path):
    design, rng = crossed(4, line=["a", "b"], diet=["x", "y"]), np.random.default_rng(0)
    changes = rng.normal(0, 0.6, (100, 4))[:, np.arange(16) // 4] + rng.normal(0, 0.1, (100, 16))
    changes[:, [0, 15]] = changes[:, [15, 0]]
    given = {"quantities": ion_table(design, ions_of(rng, changes, [3] * 100), [3] * 100)}
    settings = {"compare.formula": "line * diet"}
    result = mzloom.run(out=tmp_path, design=design, settings=settings, report=False, **given)
    verdict = judge(Cohort(result))
    assert [*verdict.of_runs] == ["s00", "s15"] and "group b, y, not" in verdict.of_runs["s00"][0]
    assert not verdict.of_cohort


def test_factors_with_the_same_values_keep_their_combinations_apart(tmp_path):
    levels, rng = ["no", "yes"], np.random.default_rng(0)
    design = crossed(2, drug=levels, diet=levels, stress=levels)
    ions = ion_table(design, ions_of(rng, rng.normal(0, 0.1, (40, 16)), [3] * 40), [3] * 40)
    given = {"quantities": ions, "settings": {"compare.formula": "drug + diet + stress"}}
    result = mzloom.run(out=tmp_path, design=design, report=False, **given)
    groups = Cohort(result).runs["group"]
    assert groups.n_unique() == 8 and "no, yes, no" in groups


def test_only_the_tables_that_the_result_rests_on_are_kept(tmp_path):
    design, rng = crossed(3, group=["a", "b"]), np.random.default_rng(0)
    ions = ion_table(design, ions_of(rng, rng.normal(0, 0.1, (40, 6)), [3] * 40), [3] * 40)
    for note in ("first", "second"):
        noted = design.with_columns(note=pl.lit(note))
        mzloom.run(out=tmp_path, design=noted, quantities=ions, report=False)
    (kept,) = (tmp_path / "mzloom-cache" / "given").iterdir()
    assert "second" in kept.read_text()


def test_a_result_says_what_it_holds(study):
    for text in (repr(study[0]), study[0]._repr_html_()):
        assert "120 protein groups, 360 peptides" in text and "3 in KO 24h" in text
        assert "of 120 tested proteins" in text and "gene_sets (" in text


def test_an_editor_knows_every_table():
    assert set(schema.TABLES) <= typing.get_type_hints(mzloom.Result).keys()
    assert set(typing.get_args(WideTable)) == {*PIVOTS, *RATIO_PIVOTS}


def test_wide_tables_describe_peptides_and_count_them(study):
    peptides = study[0].wide("peptides", describe=True)
    truth = study[2].select(sequence="peptide", protein_group="proteins").unique()
    assert peptides.select(truth.columns).sort("sequence").equals(truth.sort("sequence"))
    assert peptides.filter(gene="Gene007")["protein_group"].to_list() == ["P0007"] * SIZE
    assert peptides.columns[-18:] == study[1]["sample"].to_list()
    counts = study[0].wide("proteins", values="n_peptides").drop("protein_group")
    assert (counts.to_numpy() == SIZE).all()
    with pytest.raises(mzloom.InputError, match=r"no values peptides\. Choose from intensity"):
        study[0].wide("proteins", values="peptides")


@pytest.mark.parametrize("name", ["Gene007", "GENE007", "P0007"])
def test_a_protein_is_drawn_by_any_of_its_names(study, name):
    assert mzloom.plot_protein(study[0], name).title.startswith("Gene007, P0007")


def test_the_spreadsheet_has_accessions_coverage_and_p_values(study):
    sheet = pl.read_csv(study[0].path / "protein_table.tsv", separator="\t")
    tests = study[0].comparisons.filter(contrast="genotype:time").sort("protein_group").collect()
    np.testing.assert_allclose(sheet["genotype:time p_value"], tests["p_value"])
    assert (sheet["coverage_percent"] == 100).all() and sheet["accession"][1] == "P0000"


def test_the_ranked_list_runs_from_raised_to_lowered(study, tmp_path):
    with pytest.raises(mzloom.InputError, match=r"name one contrast.*KO vs WT"):
        mzloom.export_result(study[0], "rnk", tmp_path / "a.rnk", contrast="genotype:time")
    path = mzloom.export_result(study[0], "rnk", tmp_path / "a.rnk")
    genes, scores = pl.read_csv(path, separator="\t", has_header=False)
    assert len(genes) == COUNT - 1 and scores.is_sorted(descending=True)
    assert {*genes[:12]} == {f"Gene{at:03d}" for at in range(12)}
    assert {*genes[-12:]} == {f"Gene{at:03d}" for at in range(12, 24)}


def test_an_sdrf_gives_the_design_back(study, tmp_path):
    path = mzloom.export_result(study[0], "sdrf", tmp_path / "study.sdrf.tsv")
    again, runs = read_design(path), study[0].runs.collect()
    again = again.with_columns(pl.col("group").str.replace("|", " ", literal=True))
    assert again.select("run", "sample", "group").equals(runs.select("run", "sample", "group"))
    assert again.select("group", "subject").n_unique() == len(runs)
    sdrf = pl.read_csv(path, separator="\t")
    assert set(sdrf["characteristics[organism]"]) == {"Mus musculus"}
    assert sdrf["characteristics[time]"].to_list() == study[1]["time"].to_list()


@pytest.mark.slow
def test_psms_and_a_design_as_tables_give_what_their_files_do(cohort, identified, tmp_path):
    psms = {run: pl.scan_csv(cohort.folder / f"{run}.psms.csv") for run in ("a1", "a2", "b1", "b2")}
    design = pl.DataFrame({"file": [*psms], "group": [*"aabb"]})
    given = mzloom.run(cohort.files(*psms), tmp_path, ids=psms, design=design, report=False)
    columns = "run", "peptidoform", "charge", "intensity_raw"
    assert given.ions.select(columns).collect().equals(identified.ions.select(columns).collect())


def test_the_methods_name_the_version_of_sage_that_is_installed():
    pytest.importorskip("sagepy_connector")
    files = importlib.metadata.files("sagepy-connector")
    (parts,) = (json.loads(file.read_text()) for file in files if "sboms" in file.parts)
    (version,) = (it["version"] for it in parts["components"] if it["name"] == "sage-core")
    assert f"Sage {version}" == ENGINE
