import json
import math
import re
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from mzloom import InputError
from mzloom.compat import pastaq
from mzloom.compat.pastaq import pipeline
from mzloom.compat.pastaq.parameters import translate
from mzloom.demo.simulate import FOLD_CHANGE
from mzloom.settings import Settings
from simulated import METHOD, gaussian_scans, with_features
from writers import Scan, mzml

RUNS = ["b2", "a1", "b1", "a2"]
PSM = (
    "msms_id,psm_index,psm_link_distance,psm_id,psm_pass_threshold,psm_charge_state,"
    "psm_theoretical_mz,psm_experimental_mz,psm_retention_time,psm_rank,psm_peptide_id,"
    "psm_sequence,psm_modifications_num,psm_modifications_info,psm_decoy,protein_name,"
    "protein_description"
)
SUMMARY = "psm_sequence,psm_charge_state,psm_modifications_num,protein_name,protein_description"
PROTEIN = "consensus_protein_name,consensus_protein_description"
CONSENSUS = f"consensus_sequence,consensus_count,{PROTEIN}"
# As PASTAQ 0.11.52 writes them.
RUN_HEADERS = {
    "peaks": "peak_id,mz,rt,rt_delta,height,sigma_mz,sigma_rt,volume,smooth_height,smooth_mz,"
    "smooth_rt,roi_min_mz,roi_max_mz,roi_min_rt,roi_max_rt,raw_mean_mz,raw_mean_rt,raw_std_mz,"
    "raw_std_rt,raw_skewness_mz,raw_skewness_rt,raw_kurtosis_mz,raw_kurtosis_rt,"
    "raw_total_intensity,num_points,num_scans",
    "features": "feature_id,average_mz,average_mz_sigma,average_rt,average_rt_sigma,"
    "average_rt_delta,total_height,monoisotopic_mz,monoisotopic_height,charge_state,peak_id",
    "peak_annotations": f"peak_id,{PSM}",
    "feature_annotations": f"feature_id,peak_id,{PSM}",
}
HEADERS = {
    **{f"{run}_{name}": header for run in RUNS for name, header in RUN_HEADERS.items()},
    "peak_clusters_height": "cluster_id,b2,a1,b1,a2",
    "peak_clusters_metadata": f"cluster_id,mz,rt,avg_height,{SUMMARY},{CONSENSUS}",
    "peak_clusters_peaks": "cluster_id,file_id,peak_id",
    "peak_clusters_annotations": f"cluster_id,peak_id,file_id,{PSM},{CONSENSUS}",
    "feature_clusters_max_height": "cluster_id,b2,a1,b1,a2",
    "feature_clusters_metadata": f"cluster_id,mz,rt,avg_height,charge_state,{SUMMARY},{CONSENSUS}",
    "feature_clusters_features": "cluster_id,file_id,feature_id",
    "feature_clusters_annotations": "cluster_id,feature_id,file_id,peak_id,charge_state,"
    f"{PSM},{CONSENSUS}",
    "peptides_data": "consensus_sequence,b2,a1,b1,a2",
    "peptides_metadata": "psm_sequence,protein_name,protein_description,consensus_sequence,"
    f"{PROTEIN}",
    "protein_groups": "protein_group_id,b2,a1,b1,a2",
    "protein_groups_metadata": f"protein_group_id,consensus_sequence,{PROTEIN}",
}
OTHER_WORDS = {
    "instrument_type": "TOF",
    "polarity": "neg",
    "feature_detection_charge_states": [2, 3],
    "qc_plot_palette": "Spectral",
    "qc_plot_extension": "eps",
    "qc_plot_fill_alpha": 0.4,
    "qc_plot_line_style": "line",
    "qc_plot_font_family": "serif",
    "quant_isotopes": "volume",
    "quant_features": "total_volume",
    "quant_ident_linkage": "theoretical_mz",
    "quant_proteins_quant_type": "all",
}
# These act after the run, and have tests of their own below.
LATER = {
    "resolution_ms1",
    "avg_fwhm_rt",
    "qc_plot_per_file",
    "quant_consensus",
    "quant_save_all_annotations",
    "quant_proteins_min_peptides",
}

pytestmark = pytest.mark.slow


def table(out, name):
    return pl.read_csv(out / "quant" / f"{name}.csv", infer_schema_length=None)


def names(folder):
    return {path.stem for path in folder.iterdir()}


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(pipeline, "save_plots", lambda *_: None)


@pytest.fixture(scope="module")
def searches(cohort, tmp_path_factory):
    """Each run's search results, in a file that is named after another run."""
    folder = tmp_path_factory.mktemp("searches")
    paths = {run: folder / f"{other}.csv" for run, other in zip(RUNS, RUNS[::-1], strict=True)}
    for run, path in paths.items():
        cohort.psms(run).write_csv(path)
    return paths


@pytest.fixture(scope="module")
def out(cohort, searches, tmp_path_factory):
    """A script as PASTAQ's manual has it. Any warning fails it."""
    out = tmp_path_factory.mktemp("pastaq")
    params = pastaq.default_parameters("orbitrap", METHOD.fwhm_rt)
    params["resolution_ms1"] = 70000
    params["reference_mz"] = 200
    params["qc_plot_dpi"] = 40
    input_files = [
        {
            "reference": run == "b1",
            "raw_path": str(cohort.folder / f"{run}.mzML"),
            "group": run[0],
            "ident_path": str(searches[run]),
        }
        for run in RUNS
    ]
    pastaq.dda_pipeline(params, input_files, str(out))
    return out


def test_files_and_headers_are_pastaqs(out):
    found = {path.stem: path.read_text().split("\n")[0] for path in (out / "quant").iterdir()}
    assert found == HEADERS
    plots = {f"{kind}_{when}" for kind in ("xic", "bpc") for when in ("aligned", "unaligned")}
    assert plots | {"peak_rt_vs_rt_delta", "peak_mz_vs_sigma_mz"} < names(out / "quality")
    assert (out / "quality/xic_aligned.png").read_bytes().startswith(b"\x89PNG")
    saved = json.loads((out / "parameters.json").read_text())
    assert [file["stem"] for file in saved["input_files"]] == RUNS
    assert translate(saved).warnings == []


def test_similarity_is_given_for_the_reference_only(out):
    path = out / "quality/similarity_warped_peaks.csv"
    assert path.read_text().startswith(",b2,a1,b1,a2\nb2,1.0,,0.")
    before = pl.read_csv(out / "quality/similarity_peaks.csv")["b1"]
    assert pl.read_csv(path)["b1"].min() > max(0.8, before.min())


def test_features_agree_with_the_truth(out, cohort):
    features = table(out, "a1_features").select(
        "total_height",
        "monoisotopic_mz",
        "average_mz",
        "average_rt_delta",
        run=pl.lit("a1"),
        mz="monoisotopic_mz",
        rt="average_rt",
        charge="charge_state",
    )
    truth = cohort.truth.filter(pl.col("height") > 1e5)
    found = with_features(truth, features, seconds=1.5)
    assert len(found) > 0.9 * len(truth.filter(run="a1"))
    assert (found["total_height"] / found["height"]).median() == pytest.approx(1, abs=0.05)
    assert (found["average_mz"] - found["monoisotopic_mz"]).is_between(0.05, 1).all()
    both = found.join(truth.filter(run="b1"), on=["peptide", "charge"], suffix="_reference")
    assert (both["rt"] + both["average_rt_delta"] - both["rt_reference"]).abs().median() < 0.3


def test_a_volume_is_that_of_the_two_dimensional_peak(out):
    peaks = table(out, "a1_peaks").filter(pl.col("height") > 1e5)
    gaussian = 2 * math.pi * peaks["height"] * peaks["sigma_mz"] * peaks["sigma_rt"]
    assert (peaks["volume"] / gaussian).median() == pytest.approx(1, abs=0.05)
    assert peaks["smooth_height"].count() == peaks["raw_mean_mz"].count() == 0


@pytest.mark.parametrize("run", RUNS)
def test_identifications_go_to_the_run_of_their_entry(out, cohort, run):
    linked = table(out, f"{run}_peak_annotations").join(table(out, f"{run}_peaks"), on="peak_id")
    searched = cohort.psms(run).select(msms_id="scan", psm_sequence="peptide")
    assert len(linked.join(searched, on=searched.columns)) == len(linked) > 100
    assert (linked["mz"] / linked["psm_theoretical_mz"] - 1).abs().max() < 2e-5
    assert linked["psm_pass_threshold"].all()
    assert not linked["psm_decoy"].any()


def test_cluster_values_are_their_members_and_missing_is_zero(out):
    wide = table(out, "peak_clusters_height")
    peaks = pl.concat(table(out, f"{run}_peaks").with_columns(file_id=pl.lit(run)) for run in RUNS)
    members = table(out, "peak_clusters_peaks").join(peaks, on=["file_id", "peak_id"])
    cells = wide.unpivot(index="cluster_id", variable_name="file_id")
    cells = cells.join(members, on=["cluster_id", "file_id"], how="left")
    assert cells["height"].null_count() > 0
    assert cells["value"].to_list() == pytest.approx(cells["height"].fill_null(0).to_list())
    means = members.group_by("cluster_id").agg(pl.mean("height")).sort("cluster_id")["height"]
    found = table(out, "peak_clusters_metadata")["avg_height"]
    assert found.to_list() == pytest.approx(means.to_list())


def test_peptides_are_sums_of_their_clusters(out):
    clusters = table(out, "feature_clusters_metadata").drop_nulls("consensus_sequence")
    assert clusters["consensus_count"].min() == 2
    clusters = clusters.join(table(out, "feature_clusters_max_height"), on="cluster_id")
    sums = clusters.group_by("consensus_sequence").agg(pl.sum("a1")).sort("consensus_sequence")
    peptides = table(out, "peptides_data")
    assert len(clusters) > len(peptides) > 100
    assert peptides["a1"].to_list() == pytest.approx(sums["a1"].to_list())


def test_proteins_show_the_true_changes(out, cohort):
    proteins = table(out, "protein_groups").join(
        table(out, "protein_groups_metadata"), on="protein_group_id"
    )
    truth = cohort.truth.select("regulated", consensus_protein_name="protein").unique()
    proteins = proteins.join(truth, on="consensus_protein_name").select(
        "regulated", ratio=(pl.col("b1") + pl.col("b2")) / (pl.col("a1") + pl.col("a2"))
    )
    ratios = dict(proteins.group_by("regulated").agg(pl.median("ratio")).rows())
    assert len(proteins) > 25
    assert ratios[True] / ratios[False] == pytest.approx(FOLD_CHANGE, rel=0.05)


def test_changed_parameters_change_the_tables(cohort, searches, tmp_path, no_plots):
    files = [
        {"raw_path": cohort.files("a1")[0], "ident_path": searches["a1"], "stem": "first.*"},
        {"raw_path": cohort.files("a2")[0]},
    ]
    params = pastaq.default_parameters() | {
        "quant_features": "monoisotopic_volume",
        "quant_ident_linkage": "theoretical_mz",
        "quant_consensus": False,
        "quant_save_all_annotations": False,
        "quant_proteins_min_peptides": 5,
        "ident_require_threshold": False,
        "ident_ignore_decoy": False,
    }
    (tmp_path / "quant").mkdir()
    (tmp_path / "quant/feature_clusters_max_height.csv").write_text("cluster_id\n")
    with pytest.raises(InputError, match="force_override"):
        pastaq.dda_pipeline(params, files, tmp_path)
    with pytest.warns(UserWarning, match="no search results"):
        result = pastaq.dda_pipeline(params, files, tmp_path, force_override=True)

    written = names(tmp_path / "quant")
    assert not written & {"feature_clusters_max_height", "feature_clusters_annotations"}
    assert table(tmp_path, "peptides_data").columns == ["psm_sequence", "first.*", "a2"]
    assert "consensus_sequence" not in table(tmp_path, "feature_clusters_metadata")
    sequences = table(tmp_path, "protein_groups_metadata")["psm_sequence"].str.split(".|.")
    assert sequences.list.len().min() == 5
    assert table(tmp_path, "a2_peak_annotations").columns == ["peak_id", "msms_id"]
    volumes = table(tmp_path, "feature_clusters_monoisotopic_volume")
    wide = result.wide("feature_quant")
    ratios = volumes["first.*"] / volumes["a2"]
    assert ratios.to_list() == pytest.approx((wide["a1"] / wide["a2"]).to_list())


def test_runs_without_search_results(tmp_path):
    ions = [
        (300 + 2.7 * k + i * 1.00335, 15 + 3 * k, 3, 1e6 / 6**i) for k in range(30) for i in (0, 1)
    ]
    scans = gaussian_scans(ions)
    scans.insert(20, Scan(15.5, [], [], 2, precursor=(300.0, 1)))
    (tmp_path / "good.mzML").write_text(mzml(scans))
    (tmp_path / "broken.mzML").write_text("not spectra")
    files = [
        {"raw_path": tmp_path / "good.mzML", "stem": "s"},
        {"raw_path": tmp_path / "broken.mzML"},
    ]
    params = pastaq.default_parameters("orbitrap", 60) | {
        "resolution_ms1": 500,
        "qc_plot_per_file": True,
        "qc_plot_extension": "svg",
    }
    with pytest.warns(UserWarning) as caught:
        pastaq.dda_pipeline(params, files, tmp_path, save_grid=True)
    messages = "\n".join(str(warning.message) for warning in caught)
    for expected in ("save_grid", "broken was left out", "resolution_ms1 = 500", "measured 7.1"):
        assert expected in messages

    heights = table(tmp_path, "feature_clusters_max_height")
    assert heights["s"].to_list() == pytest.approx([1e6] * 30, rel=0.01)
    assert heights["broken"].count() == 0
    links = table(tmp_path, "s_peak_annotations").join(table(tmp_path, "s_peaks"), on="peak_id")
    assert len(links) == 60
    assert links.drop_nulls("msms_id").select("msms_id", pl.col("mz").round(3)).rows() == [
        (21, 300)
    ]
    assert table(tmp_path, "peak_clusters_metadata").columns == [
        "cluster_id",
        "mz",
        "rt",
        "avg_height",
    ]
    assert "peptides_data" not in names(tmp_path / "quant")
    assert (tmp_path / "quality/s_xic_aligned.svg").is_file()
    assert files[1]["stem"] == "broken"


def test_mixed_polarities_are_warned_of(tmp_path, no_plots):
    scans = gaussian_scans([(300, 50, 3, 1e6)])
    scans = [replace(scan, polarity="+-"[index % 2]) for index, scan in enumerate(scans)]
    (tmp_path / "both.mzML").write_text(mzml(scans))
    with pytest.warns(UserWarning) as caught:
        pastaq.dda_pipeline({}, [{"raw_path": tmp_path / "both.mzML"}], tmp_path)
    assert any("several polarities" in str(warning.message) for warning in caught)
    assert len(table(tmp_path, "both_peaks")) == 2
    assert len(table(tmp_path, "feature_clusters_max_height")) == 2


def test_defaults_keep_pastaqs_filters_and_mzlooms_tuning():
    translation = translate(pastaq.default_parameters("orbitrap", 20))
    settings, defaults = translation.settings, Settings()
    assert translation.warnings == []
    for section in ("read", "instrument", "resample", "peaks", "align"):
        assert getattr(settings, section) == getattr(defaults, section)
    assert settings.match == replace(
        defaults.match,
        min_share=0.7,
        peak_quantity="height",
        feature_quantity="max_height",
        remeasure=False,
    )
    assert settings.link == replace(defaults.link, by="precursor", consensus_min_runs=2)


@pytest.mark.parametrize("name", sorted(set(pastaq.default_parameters()) - LATER))
def test_a_changed_parameter_is_translated_or_warned_of(name):
    params = pastaq.default_parameters()
    usual, default = translate(params).settings, params[name]
    if name in OTHER_WORDS:
        params[name] = OTHER_WORDS[name]
    elif isinstance(default, bool):
        params[name] = not default
    else:
        params[name] = default + 1 if isinstance(default, int) else default * 0.8
    changed = translate(params)
    if name in ("qc_plot_fig_legend", "qc_plot_line_style"):  # These change to mzloom's defaults.
        assert getattr(changed.settings.report, name.split("_")[-1]) == params[name]
    else:
        assert changed.settings != usual or f"{name} = " in "".join(changed.warnings)


def test_units_and_mzloom_settings():
    changes = {"qc_plot_fig_size_x": 5, "max_rt": -1, "polarity": "pos", "align.slack": 40}
    settings = translate(changes).settings
    assert (settings.report.width, settings.align.slack) == (360, 40)
    assert (settings.read.max_rt, settings.read.polarity) == (None, "positive")
    assert translate(pastaq.default_parameters("tof")).settings.instrument.analyzer == "tof"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metamatch_n_sig_rt": 0.5}, "passed on as match.n_sigma_rt.*mzloom uses 2"),
        ({"warp2d_slack": 50}, "not used.*align.slack"),
        ({"qc_plot_palette": "mako"}, "mako.*viridis"),
        ({"qc_plot_fill_alpha": 0.2, "qc_plot_line_alpha": 1}, "one opacity, which is 0.2"),
        ({"comment": "batch 2"}, "no parameter comment"),
    ],
)
def test_warnings_say_what_happens(changes, message):
    (warning,) = translate(changes).warnings
    assert re.search(message, warning)


@pytest.mark.parametrize(
    ("changes", "entries", "message"),
    [
        ({"metamatch_fracton": 0.5}, [{}], "Did you mean metamatch_fraction"),
        ({"metamatch_fraction": 70}, [{}], "metamatch_fraction cannot be 70.*0 to 1"),
        ({"quant_features": "area"}, [{}], "quant_features must be one of monoisotopic_height"),
        ({"quant_consensus": "no"}, [{}], "True or False"),
        ({}, [], "input_files is empty"),
        ({}, [{"raw_path": None}], r"input_files\[0\] needs a raw_path"),
        ({}, [{"ident_pth": "a.mzid"}], "Did you mean ident_path"),
        ({}, [{"ident_path": "absent.mzid"}], "absent.mzid, is not a file"),
        ({}, [{"stem": "../a"}], "another stem"),
        ({}, [{}, {"stem": "other"}], 'both the run "a1"'),
    ],
)
def test_bad_input_is_refused_before_any_work(cohort, tmp_path, changes, entries, message):
    files = [{"raw_path": cohort.files("a1")[0]} | entry for entry in entries]
    with pytest.raises(InputError, match=message):
        pastaq.dda_pipeline(pastaq.default_parameters() | changes, files, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_docs_map_every_parameter():
    text = (Path(__file__).parents[2] / "docs/switching.md").read_text()
    others = ["raw_path", "ident_path", "group", "reference", "stem", "force_override", "save_grid"]
    assert [
        name for name in [*pastaq.default_parameters(), *others] if f"`{name}`" not in text
    ] == []
