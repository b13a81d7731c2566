"""From a simulated metabolomics study to corrected, annotated compounds and their exports."""

import re

import mzloom
import numpy as np
import polars as pl
import pytest
from metabolites import grouping_shares, with_truth, write_study
from mzloom.demo import COMPOUNDS, metabolites
from mzloom.errors import InputError
from mzloom.export import mzidentml_writer
from mzloom.view.evidence import Evidence
from pyteomics import mztab
from simulated import assert_same_tables, gaussian_scans
from viewer import serving
from writers import mzml

HELD_OUT = ("qc_2", "qc_7")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    ions = write_study(folder, 150, 5, ("positive", "negative"), HELD_OUT)
    result = mzloom.run(folder, folder / "out", design=folder / "design.tsv", report=False)
    return result, with_truth(result, ions)


def test_ions_are_grouped_with_their_compound_across_polarities(study):
    _, pairs = study
    right, wrong = grouping_shares(pairs)
    assert len(pairs) > 1200 and right >= 0.97 and wrong <= 0.03
    settled = pairs.drop_nulls("neutral_mass")
    is_right = (pl.col("neutral_mass") - pl.col("mass")).abs() < 0.003
    assert len(settled) > 0.85 * len(pairs) and len(
        settled.filter(is_right, pl.col("ion") == pl.col("ion_found"))
    ) > 0.98 * len(settled)


def test_drift_is_halved_in_qc_runs_that_were_held_out(study):
    result, pairs = study
    clear = pairs.filter(pl.col("true_height") > 2e4, ~pl.col("is_contaminant"))["cluster_id"]
    qc = result.peak_quant.filter(
        pl.col("run").str.starts_with("qc"), pl.col("cluster_id").is_in(clear.implode())
    )
    is_held_out, logs = (
        pl.col("run").is_in(HELD_OUT),
        pl.col("intensity", "intensity_corrected").log(),
    )
    errors = qc.select(
        (logs - logs.filter(~is_held_out).mean().over("cluster_id")).filter(is_held_out)
    )
    before, after = errors.select(pl.all().abs().median()).collect().row(0)
    assert after < 0.4 * before


def test_blanks_tell_background_and_a_single_isotope_is_a_feature(study):
    result, pairs = study
    ratios = pairs.filter(pl.col("true_height") > 2e4).join(
        result.peak_clusters.collect(), on="cluster_id"
    )
    assert ((ratios["sample_to_blank"] < 3) == ratios["is_contaminant"]).mean() > 0.98
    lone = result.features.filter("charge_assumed").collect()
    assert len(lone) > 100 and set(lone["charge"]) == set(lone["peak_ids"].list.len()) == {1}
    assert result.feature_clusters.collect()["charge_assumed"].any()


def test_only_the_changed_compounds_are_called(study):
    result, pairs = study
    truth = pairs.filter("is_main").select(
        "compound_id", changed=(pl.col("compound") % 5 == 0) & ~pl.col("is_contaminant")
    )
    settings = {"compare.table": "compounds", "compare.contrasts": "treated vs control"}
    found = mzloom.compare(result, settings=settings).join(truth, on="compound_id")
    changes = found.group_by("changed").agg(pl.median("log2_fold_change"))
    assert dict(changes.rows()) == pytest.approx({True: 2, False: 0}, abs=0.12)


def test_a_dilution_is_undone_though_the_strongest_peaks_change(tmp_path):
    times = np.random.default_rng(0).uniform(30, 270, 60)
    for run, load, change in (("a", 1, 1), ("b", 0.5, 1), ("c", 2, 8)):
        heights = load * np.where(np.arange(60) < 15, 1e6 * change, 1e5)
        ions = [(300 + 3.3 * at, rt, 2.5, heights[at]) for at, rt in enumerate(times)]
        (tmp_path / f"{run}.mzML").write_text(mzml(gaussian_scans(ions, np.arange(0, 300, 1.0))))
    # As peptides, peaks without isotopes give no features.
    settings = {
        "instrument": {"analyzer": "orbitrap", "resolution": 70_000},
        "features.molecules": "peptides",
    }
    with pytest.warns(UserWarning, match="Only 0 features"):
        result = mzloom.run(tmp_path, tmp_path / "out", settings=settings, report=False)
    factors = result.runs.sort("run").collect()["normalization"]
    assert (factors / factors[0]).to_list() == pytest.approx([1, 2, 0.5], rel=0.01)


def test_an_order_that_only_some_runs_have_is_refused(study, tmp_path):
    folder = study[0].path.parent
    (design := tmp_path / "design.tsv").write_text(
        re.sub(r"\t3\n", "\tlate\n", (folder / "design.tsv").read_text())
    )
    with pytest.raises(InputError, match=r"column order .* cannot be used for treated_1"):
        mzloom.run(folder, tmp_path / "out", design=design)


def test_the_demos_compounds_are_annotated_with_their_evidence(metabolomics):
    ions = metabolites.simulate_compounds(COMPOUNDS, 0)
    main = with_truth(metabolomics, ions).filter("is_main").drop_nulls("name")
    best = metabolomics.compound_annotations.filter(rank=1).collect().join(main, on="compound_id")
    assert len(best) == len(metabolites.NAMED) and (best["name"] == best["name_right"]).all()
    assert (
        best["evidence"]
        == (best["compound"] % 2).replace_strict({0: "mass and time", 1: "spectrum"})
    ).all()


def test_ties_and_ambiguity_are_stated(metabolomics, tmp_path):
    folder = metabolomics.path / "simulated"
    (listed := tmp_path / "list.csv").write_text(
        "name,formula\nleucine,C6H13NO2\nnorleucine,C6H13NO2\n"
    )
    files = [folder / "qc_1.mzML", folder / "qc_2.mzML"]
    result = mzloom.run(files, tmp_path / "out", library=listed, report=False, threads=2)
    assert set(result.compounds.collect()["name"]) == {None, "leucine | norleucine"}
    unsure = result.compounds.filter(pl.col("ion").str.contains(" or ")).collect()
    assert len(unsure) and unsure["neutral_mass"].count() == 0
    assert unsure["possible_masses"].list.diff().list.last().abs().to_list() == pytest.approx(
        [17.0265] * len(unsure), abs=0.002
    )
    assert_same_tables(
        result, mzloom.run(files[::-1], tmp_path / "again", library=listed, report=False, threads=1)
    )
    with pytest.raises(InputError, match="Add --library"):
        mzloom.run(files, tmp_path / "out")


def test_background_that_swells_over_the_whole_run_is_no_peak(metabolomics):
    widths = metabolomics.peak_quant.select(pl.col("rt_end") - pl.col("rt_start")).collect()
    assert widths.max().item() < metabolites.METHOD.seconds / 2


def test_an_adduct_does_not_lend_its_compound_another_name(metabolomics, tmp_path):
    sodiated = metabolomics.compounds.filter(
        ~pl.col("is_main"), pl.col("isotope").is_null(), ion="[M+Na]+"
    )
    sodiated = sodiated.collect().drop_nulls("neutral_mass").row(0, named=True)
    (listed := tmp_path / "list.csv").write_text(
        f"name,mass,adduct\nother,{sodiated['mz'] - 1.00728},[M+H]+\n"
        f"β-own,{sodiated['neutral_mass']},[M+Na]+\n",
        "utf-8",
    )
    (design := tmp_path / "design.csv").write_text(
        "file,sample,group\nqc_1.mzML,pool,mix\nqc_2.mzML,pool,mix\ncontrol_1.mzML,one,control\n"
    )
    files = [metabolomics.path / f"simulated/{run}.mzML" for run in ("qc_1", "qc_2", "control_1")]
    with pytest.warns(UserWarning, match="No group has biological replicates"):
        result = mzloom.run(files, tmp_path / "out", design=design, library=listed, report=False)
    assert set(result.compounds.collect()["name"]) == {None, "β-own"}

    table = pl.read_csv(mzloom.export_result(result, "metaboanalyst", tmp_path / "a.csv"))
    assert table.columns == ["Sample", "pool", "control_1"]
    key = result.compounds.filter(name="β-own").collect()["compound_id"][0]
    values = result.wide("compound_quant").filter(compound_id=key)
    assert float(table.filter(Sample="beta_own__mass")["pool"].item()) == pytest.approx(
        (values["qc_1"] * values["qc_2"]).sqrt().item()
    )


def test_the_report_and_the_viewer_know_compounds(metabolomics, show):
    page = show(metabolomics)
    assert all(
        page.locator(f"#{name} canvas").count()
        for name in ("qc_cv", "blanks", "drift_before", "drift_after")
    )
    titles = page.locator(".rows th").all_inner_texts()
    assert {"Evidence", "QC CV (%)", "Sample / blank"} <= set(titles)
    evidence = Evidence(metabolomics)
    key = str(metabolomics.compounds.filter(name="caffeine").collect()["compound_id"][0])
    assert evidence.ions("compounds", key)[0].label.startswith("[M+H]+, m/z 195.08")
    assert max(evidence.chromatogram("compounds", key, 0, "qc_1")["traces"][0]) > 1e4


@pytest.mark.slow
def test_the_viewer_overlays_the_runs_and_speaks_of_no_peptides(metabolomics, browser):
    page = browser.new_page()
    with serving(metabolomics) as server:
        page.goto(server.address)
        page.fill("input[aria-label=Search]", "caffeine")
        page.click(".rows tbody tr")
        page.wait_for_selector(".overlay canvas")
        assert not re.search("peptide|protein|PSM", page.inner_text("body"), re.IGNORECASE)


@pytest.mark.filterwarnings("ignore")
def test_matchms_reads_the_spectra_and_gnps_has_a_row_for_each(metabolomics, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # Compiling would take most of a minute.
    from matchms.importing import load_from_mgf

    folder = mzloom.export_result(metabolomics, "gnps", tmp_path / "gnps")
    spectra = {int(one.get("scans")): one for one in load_from_mgf(str(folder / "spectra.mgf"))}
    table = pl.read_csv(folder / "quantification.csv")
    assert list(spectra) == table["row ID"].to_list() and "qc_1.mzML Peak area" in table
    assert [one.get("precursor_mz") for one in spectra.values()] == table["row m/z"].to_list()
    (caffeine,) = (one for one in spectra.values() if one.get("compound_name") == "caffeine")
    planted = metabolites.fragments_of([*metabolites.NAMED].index("caffeine"), 195.08765)[0]
    assert caffeine.peaks.mz == pytest.approx(planted, abs=1e-3)
    sirius = list(
        load_from_mgf(str(mzloom.export_result(metabolomics, "sirius", tmp_path / "a.mgf")))
    )
    survey = next(one for one in sirius if one.get("compound_name") == "caffeine")
    assert len(sirius) == 2 * len(spectra) and survey.peaks.intensities[
        1
    ] / survey.peaks.intensities[0] == pytest.approx(0.086, abs=0.02)


def test_metaboanalysts_table(metabolomics, tmp_path):
    table = pl.read_csv(mzloom.export_result(metabolomics, "metaboanalyst", tmp_path / "a.csv"))
    assert (
        table.row(0)[:4] == ("Label", "QC", "control", "treated")
        and table["Sample"].is_unique().all()
    )
    main = metabolomics.compounds.filter("is_main", name="caffeine").collect()["compound_id"].item()
    expected = metabolomics.wide("compound_quant").filter(compound_id=main)["qc_1"].item()
    assert float(table.filter(Sample="caffeine__mass_and_time")["qc_1"].item()) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("is_annotated", [True, False])
def test_mztab_m_has_its_required_fields(metabolomics, study, tmp_path, is_annotated):
    result = metabolomics if is_annotated else study[0]
    path = mzloom.export_result(result, "mztab-m", tmp_path / "a.mzTab")
    with path.open(encoding="utf-8") as file:
        read = mztab.MzTab(file, table_format="dict")
    required = (
        "mzTab-version mzTab-ID software[1] quantification_method ms_run[1]-location "
        "ms_run[1]-scan_polarity[1] sample[1] assay[1] assay[1]-sample_ref assay[1]-ms_run_ref "
        "study_variable[1] "
        "study_variable[1]-assay_refs study_variable[1]-description cv[1]-label cv[1]-full_name "
        "cv[1]-version cv[1]-uri database[1] database[1]-prefix database[1]-version "
        "database[1]-uri "
        "small_molecule-quantification_unit small_molecule_feature-quantification_unit "
        "id_confidence_measure[1]"
    )
    assert set(required.split()) <= read.metadata.keys() and read.variant == "M"
    lines = [line.split("\t") for line in path.read_text("utf-8").splitlines() if line]
    sections = {
        name: [line[1:] for line in lines if line[0] == name]
        for name in ("SMH", "SML", "SFH", "SMF", "SEH", "SME")
    }
    for head, rows in (("SMH", "SML"), ("SFH", "SMF"), ("SEH", "SME")):
        assert all(len(row) == len(sections[head][0]) and all(row) for row in sections[rows])
    summaries, features = (
        pl.DataFrame(sections[rows], sections[head][0], orient="row")
        for head, rows in (("SMH", "SML"), ("SFH", "SMF"))
    )
    levels = summaries.select(pl.col("best_id_confidence_value") != "null", "reliability")
    assert set(levels.rows()) == {(False, "4"), *[(False, "3"), (True, "2")] * is_annotated}
    apex, start, end = features.select(pl.col("^retention_time.*$").cast(pl.Float64))
    assert apex.is_between(start, end).mean() > 0.99
    referred = [number for row in sections["SML"] for number in row[1].split("|")]
    assert sorted(referred) == sorted(row[0] for row in sections["SMF"])
    assert len(sections["SME"]) == result.compound_annotations.collect()["rank"].count()
    names = {term.id: term.name for term in mzidentml_writer._vocabulary().terms.values()}
    for accession, name in set(re.findall(r"\[MS, (MS:\d+), ([^,]+),", path.read_text("utf-8"))):
        assert names[accession] == name
