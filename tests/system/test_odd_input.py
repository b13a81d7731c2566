"""Input that is valid but thin, and calls that are wrong."""

import warnings

import mzloom
import polars as pl
import pytest
from simulated import gaussian_scans
from writers import mzml


def run_with_warnings(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return mzloom.run(*args, **options), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"features.min_score": 1000}, ""),
        ({"peaks.min_scans": 500}, "A peak needs 500 MS1 scans"),
        ({"read.min_mz": 5000}, "No identified ion has an MS1 peak"),
        ({"proteins.min_peptides": 50}, "protein values that have peptides are left out"),
        ({"proteins.min_ratios": 50}, "protein values that have peptides are left out"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_settings_that_leave_little_say_so(cohort, tmp_path, setting, message):
    ids = [cohort.folder / f"{run}.psms.csv" for run in ("a1", "a2")]
    result, warned = run_with_warnings(
        cohort.files("a1", "a2"), tmp_path, ids=ids, settings=setting
    )
    assert message in warned and len(result.psms.collect()) > 500


def test_a_blank_and_a_run_with_one_psm_go_along(cohort, tmp_path):
    (tmp_path / "blank.mzML").write_text(mzml(gaussian_scans([(445.12, 60, 3, 1e4)])))
    cohort.psms("a2").filter("correct").head(1).write_csv(tmp_path / "a2.csv")
    spectra = [tmp_path / "blank.mzML", *cohort.files("a1", "a2")]
    result, _ = run_with_warnings(
        spectra, tmp_path / "out", ids=[cohort.folder / "a1.psms.csv", tmp_path / "a2.csv"]
    )
    transfers = result.runs.collect()["n_transferred"]
    assert transfers[1] > 150 and transfers[2] == 0


def test_percolators_decoy_file_is_known_by_its_name(cohort, tmp_path):
    psms = cohort.psms("a1").select(
        "score",
        "peptide",
        PSMId=pl.format("a1_{}_{}_1", "scan", "charge"),
        proteinIds=pl.col("protein").str.replace("rev_", "Z"),
    )
    decoy = pl.col("proteinIds").str.starts_with("Z")
    for name, rows in (("target", ~decoy), ("decoy", decoy)):
        psms.filter(rows).write_csv(tmp_path / f"a1.{name}.psms.txt", separator="\t")
    result = mzloom.run(cohort.files("a1"), tmp_path / "out", ids=tmp_path)
    assert result.psms.collect()["decoy"].sum() == len(psms.filter(decoy))
    assert result.proteins.collect()["protein_group"].str.starts_with("P").all()


def test_psms_with_an_empty_q_value_are_not_accepted(cohort, tmp_path):
    psms = cohort.psms("a1").filter(~pl.col("protein").str.starts_with("rev_"))
    psms.with_columns(q_value=pl.when("correct").then(0.001)).write_csv(
        tmp_path / "a1.csv", null_value="NA"
    )
    with pytest.warns(match="neither decoys nor posterior") as warned:
        result = mzloom.run(cohort.files("a1"), tmp_path / "out", ids=tmp_path / "a1.csv")
    assert result.runs.collect()["n_psms"].item() == psms["correct"].sum()
    proteins = result.proteins.collect()
    assert len(warned) == 1 and len(proteins) == proteins["q_value"].null_count() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda psms: psms.drop("score"), "no score"),
        (
            lambda psms: psms.with_columns(pl.col("peptide") + "*#"),
            "not understood, as in A",
        ),
    ],
)
def test_unusable_results_say_why(cohort, tmp_path, change, message):
    change(cohort.psms("a1")).write_csv(tmp_path / "a1.csv")
    assert (
        message
        in run_with_warnings(cohort.files("a1"), tmp_path / "out", ids=tmp_path / "a1.csv")[1]
    )


def test_stage_functions_take_a_results_lazy_tables(result):
    knots = mzloom.align_runs(result.peaks, result.features)
    clusters, _ = mzloom.match_runs(result.features, knots.reverse().lazy())
    assert len(clusters) == pytest.approx(len(result.feature_clusters.collect()), rel=0.02)


def test_wrong_arguments_raise_input_errors(cohort, result, tmp_path):
    run = mzloom.read_run(*cohort.files("a1"))
    (tmp_path / "design.csv").write_text("file,sample\na1,peptidoform\n")
    named = mzloom.run(
        cohort.files("a1"),
        tmp_path / "out",
        ids=cohort.folder / "a1.psms.csv",
        design=tmp_path / "design.csv",
    )
    for call, message in [
        (lambda: mzloom.align_runs(result.features, result.peaks), "lacks the columns peak_id"),
        (lambda: mzloom.match_runs(result.features, None), "alignment must be a polars"),
        (lambda: mzloom.find_peaks("a1.mzML"), "read_run"),
        (lambda: mzloom.find_features(run, result.peaks.filter(run="a2")), "from the run a1"),
        (lambda: mzloom.resample(run, mz=(605, 600)), "the lower first"),
        (lambda: named.wide("peptides"), "name of a key column"),
    ]:
        with pytest.raises(mzloom.InputError, match=message):
            call()
