"""What is shown and exported of a result that was made from another tool's quantities."""

import json
import re
import shutil
import threading

import anndata
import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.report.data import Cohort
from mzloom.report.methods import methods_paragraph
from mzloom.report.names import short_names
from mzloom.report.verdict import judge
from mzloom.view.evidence import Evidence
from mzloom.view.server import make_server
from pyteomics import mztab

RUNS = [f"{group}{number}" for group in "ab" for number in range(1, 5)]
PROTEINS, PEPTIDES = 120, 4
FORMULA, UNKNOWN = "=1+1 <img src=x onerror=alert(1)>", "PEPTIDEK[INFO:mine]"
ONLY_B, ONLY_A = "P001", "P002"
OF_SPECTRA = "PSM|[Ss]pectr|[Cc]hromatogra|MS/MS|[Rr]esolution|[Aa]lign|[Ff]eature"


def simulated():
    """Every fifth protein is four times as high in b, and each group lacks one protein."""
    rng, rows = np.random.default_rng(0), []
    for number in range(PROTEINS * PEPTIDES):
        protein, level = number // PEPTIDES, rng.normal(20, 1.5)
        peptide = "".join(rng.choice(list("ADEFGHLNPQSTVY"), 9)) + "K"
        for run in RUNS:
            name, is_b = f"P{protein:03d}", run[0] == "b"
            if name != (ONLY_A if is_b else ONLY_B):
                log = level + 2 * (is_b and protein % 5 == 0) + rng.normal(0, 0.1)
                rows.append((run, peptide, 2, name, 2**log))
    return pl.DataFrame(rows, ["run", "peptide", "charge", "proteins", "intensity"], orient="row")


def analysed(folder, table, groups=None, **options):
    groups = {run: run[0] for run in RUNS} | (groups or {})
    pl.DataFrame({"file": [*groups], "group": [*groups.values()]}).write_csv(folder / "design.csv")
    return mzloom.run(quantities=table, out=folder / "out", design=folder / "design.csv", **options)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("plain"), simulated())


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """Without charges. Two peptides of P000 are a name and a sequence with an unknown tag."""
    table = simulated().drop("charge")
    first, second = table["peptide"].unique(maintain_order=True)[:2]
    names = {first: FORMULA, second: "PEPTIDEK[mine]"}
    return analysed(
        tmp_path_factory.mktemp("odd"), table.with_columns(pl.col("peptide").replace(names))
    )


def embedded(result, name):
    text = (result.path / "report.html").read_text("utf-8")
    return json.loads(re.search(f'id="{name}"[^>]*>(.*?)</script>', text)[1])


def test_the_terminal_tells_only_what_is_known(tmp_path, plain, capsys):
    simulated().write_csv(table := tmp_path / "ions.csv")
    design, out = plain.manifest["inputs"]["design"], str(tmp_path / "out")
    assert (
        execute(["run", "--quantities", str(table), "--design", design, "-o", out, "--verbose"])
        == 0
    )
    said = capsys.readouterr().out
    assert "120 protein groups and 480 peptides are quantified." in said
    assert re.search(r"a1 +ok +476", said) and not re.search(OF_SPECTRA, said)
    assert "24 protein groups higher and 0 lower at q <= 0.05, and 2 in only one group." in said
    bias = mzloom.open(out).manifest["comparisons"]["contrasts"][0]["shared_bias"]
    stated = float(re.search(r"a bias of about ([\d.]+)%", said)[1])
    assert stated == pytest.approx(100 * (2**bias - 1), rel=0.05)
    assert execute(["info", out]) == 0
    assert re.search("quantities_from +a plain table", capsys.readouterr().out)


def test_the_report_has_no_word_of_spectra_and_keeps_names_as_text(odd, show):
    page = show(odd, charts=7)
    assert "None of the 8 runs stands out" in page.inner_text("#verdict")
    assert not re.search(OF_SPECTRA, page.inner_text("body"))
    assert "from a plain table (column: intensity)" in page.inner_text("#methods")
    assert "Ions lost in one group counted as evidence" in page.inner_text("#methods")
    page.fill("input[type=search]", "P000")
    page.click(".rows tbody tr")
    page.wait_for_selector("[data-key=P000]")
    assert page.locator(".detail canvas").count() == 2 and not page.locator("img").count()
    assert {"cv", "pca"} <= set(embedded(odd, "specs"))  # Ions without a charge are found.


def test_a_protein_that_one_group_lacks_lies_at_the_volcanos_edge(plain):
    spec = embedded(plain, "specs")["volcano_1"]
    points = spec["data"]["values"]
    changed, lacking = ([it for it in points if it["edge"] == edge] for edge in (False, True))
    reach = max(abs(point["x"]) for point in changed)
    sides = {point["key"]: (point["x"] // reach, point["call"]) for point in lacking}
    assert len(changed) == PROTEINS - 2 and sides == {ONLY_B: (1, "higher"), ONLY_A: (-2, "lower")}
    q_values = embedded(plain, "rows")["contrasts"][0]["q"]
    assert q_values == sorted(q_values)


def test_the_methods_name_the_q_values_that_removed_rows(tmp_path):
    table = simulated().with_columns(q_value=(pl.int_range(pl.len()) < 3) * 0.5)
    result = analysed(tmp_path, table, report=False, settings={"identify.psm_fdr": 0.02})
    text = methods_paragraph(Cohort(result))
    assert "limited to 2% for precursors" in text and "3 of its rows (q_value above 0.02)" in text


def test_compare_states_its_method_and_the_smallest_change(plain, tmp_path, capsys):
    out = shutil.copytree(plain.path, tmp_path / "out")
    options = "--set", "compare.method=limma_trend", "--set", "compare.min_fold_change=1.5"
    assert execute(["compare", str(out), *options]) == 0
    said, text = capsys.readouterr().out, (out / "report.html").read_text("utf-8")
    assert "24 protein groups higher" in said and "more than 1.5-fold" in said
    assert "bias" not in said and "more than 1.5-fold" in text
    assert "an intensity trend and a robust prior" in text and "threshold of 1.5-fold" in text


def test_the_verdict_finds_a_poor_and_a_mislabelled_run(tmp_path):
    table = simulated().filter((pl.col("run") != "a1") | (pl.col("proteins") < "P050"))
    found = judge(Cohort(analysed(tmp_path, table, {"b4": "a"}, report=False))).of_runs
    assert list(found) == ["a1", "b4"]
    assert found["a1"] == ["It has few ions: 196, while a typical run has 476."]
    assert "like those of the group b," in found["b4"][0]


@pytest.mark.parametrize("method", ["undecided", "undecided+time"])
def test_an_undecided_normalisation_is_no_all_clear(plain, method):
    cohort = Cohort(plain)
    cohort.runs = cohort.runs.with_columns(
        normalized_by=pl.when(group="b").then(pl.lit(method)).otherwise(pl.lit("mode"))
    )
    verdict = judge(cohort)
    assert verdict.headline == "The cohort as a whole needs a look."
    assert "The normalisation of b is undecided" in verdict.of_cohort[0]
    assert "b kept the measured level and was not compared" in methods_paragraph(cohort)


def test_the_spreadsheet_counts_peptides_and_leaves_out_the_unknown(plain):
    sheet = pl.read_csv(plain.path / "protein_table.tsv", separator="\t")
    counts = [f"{run} n_peptides" for run in RUNS]
    assert sheet.columns[-16:] == counts + RUNS and "q_value" not in sheet
    assert sheet.filter(protein_group=ONLY_B).select(counts).row(0) == (None,) * 4 + (4,) * 4
    assert sheet.select("protein_group", *RUNS).equals(plain.wide("proteins"))


def test_ions_without_a_charge_keep_their_values_in_wide_tables(odd, tmp_path):
    expected = odd.ions.filter(peptidoform=UNKNOWN).sort("run").collect()["intensity"].to_list()
    assert list(odd.wide("ions").filter(peptidoform=UNKNOWN).select(RUNS).row(0)) == expected
    sheet = pl.read_csv(mzloom.export_result(odd, "csv", tmp_path / "x.csv", table="ions"))
    assert list(sheet.filter(peptidoform=UNKNOWN).select(RUNS).row(0)) == expected
    assert f"'{FORMULA}" in sheet["peptidoform"]
    data = anndata.read_h5ad(mzloom.export_result(odd, "anndata", tmp_path / "x", table="ions"))
    assert data[:, data.var["peptidoform"] == UNKNOWN].X.ravel().tolist() == expected


def test_msstats_keeps_every_ion_whatever_its_name(odd, tmp_path, caplog):
    table = pl.read_csv(mzloom.export_result(odd, "msstats", tmp_path / "x.csv"))
    assert table["Intensity"].sort().equals(odd.ions.collect()["intensity"].sort())
    assert {UNKNOWN, f"'{FORMULA}"} <= set(table["PeptideSequence"]) and "formulas" in caplog.text
    assert set(table["PrecursorCharge"]) == {"NA"} and set(table["Reference"]) == set(RUNS)


def test_mztab_invents_nothing(odd, tmp_path, caplog):
    path = mzloom.export_result(odd, "mztab", tmp_path / "x.mzTab")
    with path.open() as file:
        read = mztab.MzTab(file, table_format="dict")
    proteins, peptides = read.protein_table["rows"], read.peptide_table["rows"]
    assert "\nPSH" not in path.read_text() and read.metadata["ms_run[1]-location"] is None
    assert proteins[0]["protein_abundance_assay[5]"] == odd.wide("proteins")["b1"][0]
    assert len(peptides) == PROTEINS * PEPTIDES - 2 and UNKNOWN in caplog.text
    unknown = "charge", "mass_to_charge", "retention_time", "best_search_engine_score[1]"
    assert {row[name] for row in peptides for name in unknown} == {None}
    row = next(row for row in peptides if row["accession"] == "P003")
    given = odd.ions.filter(peptidoform=row["sequence"], run="a2").collect()["intensity"].item()
    assert row["peptide_abundance_assay[2]"] == pytest.approx(given)


def test_proteobench_needs_sequences_and_charges(plain, odd, tmp_path):
    path = mzloom.export_result(plain, "proteobench", tmp_path / "x.tsv")
    table, ions = pl.read_csv(path, separator="\t"), plain.wide("ions")
    assert table.select(RUNS).equals(ions.select(RUNS))
    owners = simulated().select("peptide", "proteins").unique()
    assert dict(table.select("Sequence", "Proteins").rows()) == dict(owners.rows())
    with pytest.raises(mzloom.InputError, match="has no charge"):
        mzloom.export_result(odd, "proteobench", tmp_path / "y.tsv")


@pytest.mark.parametrize(
    "format",
    [
        *("mzidentml", "triqler", "consensusxml", "featurexml"),
        *("mztab-m", "mgf", "gnps", "sirius", "metaboanalyst"),
    ],
)
def test_a_format_that_needs_spectra_is_refused(plain, tmp_path, format):
    with pytest.raises(mzloom.InputError, match=f"without spectra.* as {format}, which needs"):
        mzloom.export_result(plain, format, tmp_path / "x")
    assert not list(tmp_path.iterdir())


def test_quantities_are_drawn_and_raw_signal_is_refused(odd, tmp_path):
    dots = mzloom.plot_protein(odd, "P000").to_dict()["layer"][1]
    assert "shape" not in dots["encoding"]
    assert {path.stem for path in mzloom.save_figures(odd, tmp_path, "svg")} == {
        *("volcano_1", "heatmap", "pca", "correlation", "cv"),  # The counts are alike in all runs.
        *("intensities_before", "intensities_after"),
    }
    for draw in (
        lambda: mzloom.plot_peptide(odd, UNKNOWN),
        lambda: mzloom.plot_cluster(odd, 0),
        lambda: mzloom.plot_region(odd, "a1", (400, 410), (0, 10)),
        lambda: mzloom.save_figures(odd, tmp_path, per_run=True),
        lambda: Evidence(odd).chromatogram("peptides", UNKNOWN, 0, "a1"),
    ):
        with pytest.raises(mzloom.InputError, match="without spectra"):
            draw()


def test_the_viewer_shows_values_without_chromatograms(odd, browser):
    page, events = browser.new_page(), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(str(event)))
    with make_server(odd, 0) as server:
        thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        try:
            page.goto(server.address)
            page.wait_for_selector("[data-key]")
        finally:
            server.shutdown()
            thread.join()
    assert page.locator(".detail canvas").count() == 2 and events == []
    assert not page.locator(".panels, .warning").count()


@pytest.mark.parametrize(
    ("names", "short"),
    [
        ("liver_1 liver_2", "liver_1 liver_2"),
        ("2026_Orbitrap_study_liver1 2026_Orbitrap_study_lung1", "liver1 lung1"),
        ("20260101_QE_a_1_120min_DDA 20260101_QE_wild_type_2_120min_DDA", "a_1 wild_type_2"),
        ("20100609_Velos1_2_snip_16173 20100609_Velos1_3_snip_14279", "2_16173 3_14279"),
        (
            "a_rather_long_name_of_a_run a_rather_long_name_of_a_run_2",
            "a_rather_…e_of_a_run a_rather_…of_a_run_2",
        ),
    ],
)
def test_long_names_lose_the_words_that_they_share(names, short):
    assert [*short_names(names.split()).values()] == short.split()
