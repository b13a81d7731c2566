import shutil

import mzloom
import polars as pl
import pytest
from mzloom import schema
from mzloom.demo.simulate import simulate_run, simulate_sample
from mzloom.ions import match_between_runs
from mzloom.schema.compounds import COMPOUND_TABLES
from mzloom.schema.labelled import LABELLED_TABLES
from mzloom.schema.shifts import SHIFT_TABLES
from mzloom.schema.targeted import TARGETED_TABLES
from polars.testing import assert_frame_equal
from simulated import METHOD, assert_same_tables, documented, write_run
from writers import Scan, mzml

ION = ["run", "peptidoform", "charge"]


@pytest.fixture
def rerun(cohort, identified, tmp_path):
    """The cohort again with other settings or results, on a copy of its cache."""
    shutil.copytree(identified.path, tmp_path / "out")

    def run(settings=None, **options):
        options = {"ids": cohort.folder, "design": cohort.design} | options
        return mzloom.run(cohort.folder, tmp_path / "out", settings=settings, **options)

    return run


def with_truth(cohort, ions):
    return ions.collect().join(
        cohort.truth.rename({"peptide": "peptidoform"}), on=ION, how="left", suffix="_true"
    )


def test_every_table_has_its_documented_columns(featured):
    assert set(featured.tables) == set(schema.TABLES) - {
        "gene_sets",
        *("sites", "site_quant", "site_peptides", "site_summary"),
        *LABELLED_TABLES,
        *TARGETED_TABLES,
        *SHIFT_TABLES,
        *COMPOUND_TABLES,
        "searches",
        "covariates",
    }
    for name in featured.tables:
        assert pl.read_parquet(featured.path / f"{name}.parquet").schema == documented(
            name, "protein_group"
        )


def test_psms_have_their_spectrums_time_and_a_true_error_rate(cohort, identified):
    psms = identified.psms.collect().with_columns(
        scan=pl.col("spectrum").str.slice(5).cast(pl.Int64)
    )
    truth = pl.concat(
        cohort.psms(run).with_columns(run=pl.lit(run)) for run in ("a1", "a2", "b1", "b2")
    )
    accepted = psms.filter("accepted", ~pl.col("decoy")).join(truth, on=["run", "scan"])
    assert (
        len(psms) == len(truth)
        and psms["decoy"].sum() == truth["protein"].str.starts_with("rev_").sum()
    )
    assert (
        accepted["correct"].sum() > 0.95 * truth["correct"].sum()
        and accepted["correct"].mean() > 0.98
    )
    times = mzloom.read_spectra(*cohort.files("a1")).headers.join(
        psms.filter(run="a1"), on="spectrum"
    )
    assert times["rt"].to_numpy() == pytest.approx(times["rt_right"], abs=0.0005)


def test_identified_and_transferred_ions_get_the_same_true_measure(cohort, identified):
    ions = with_truth(cohort, identified.ions)
    assert (
        ions["height"].null_count() == 0
        and ((ions["rt"] - ions["rt_true"]).abs() < 2).mean() > 0.995
    )
    ions = ions.with_columns(
        error=(pl.col("intensity_raw") / pl.col("height") / METHOD.fwhm_rt / 1.0645).log()
    )
    for (evidence,), rows in ions.group_by("evidence"):
        assert (
            len(rows) > 400
            and abs(rows["error"].median()) < 0.05
            and rows["error"].abs().quantile(0.95) < 0.15
        ), evidence
    assert len(ions) > 0.97 * 4 * ions.n_unique(ION[1:])
    assert ions.filter(evidence="transfer")["q_value"].max() <= 0.01
    assert {"decoy position"} <= set(identified.rejected_ions.collect()["rejected"])


def test_features_are_linked_and_clusters_named(cohort, featured):
    links = (
        featured.annotations.filter(linked_by="peptide")
        .join(featured.psms, on=["run", "psm_id"])
        .filter("accepted")
    )
    links = links.join(featured.features, on=["run", "feature_id"], suffix="_feature").collect()
    assert len(links) > 0.9 * featured.runs.collect()["n_psms"].sum()
    assert ((links["mz_feature"] / links["mz"] - 1).abs() < 1e-5).mean() > 0.99
    named = featured.feature_identities.collect()
    assert named["cluster_id"].is_unique().all() and named["consensus"].all() and len(named) > 350


def test_features_with_conflicting_identities_are_not_merged(cohort, rerun, tmp_path):
    swapped = (
        pl.col("peptide").str.slice(1, 1)
        + pl.col("peptide").str.head(1)
        + pl.col("peptide").str.slice(2)
    )
    cohort.psms("a1").write_csv(tmp_path / "a1.csv")
    cohort.psms("a2").with_columns(peptide=swapped).write_csv(tmp_path / "a2.csv")
    with pytest.warns(UserWarning, match="get only transfers: b1, b2"):
        result = rerun(ids=[tmp_path / "a1.csv", tmp_path / "a2.csv"], features=True)
    assert result.feature_identities.collect()["cluster_id"].is_unique().all()
    assert result.runs.collect()["n_transferred"][2] > 200


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "top", "aggregate": "mean"},
        {"method": "sum", "fix_peptides": True},
        {"inference": "bayesian", "picked": False, "peptides": "razor"},
    ],
    ids=str,
)
def test_proteins_have_their_true_ratios(rerun, settings):
    proteins = rerun({"proteins": settings}).wide("proteins")
    ratio = (proteins["b1"] + proteins["b2"]) / (proteins["a1"] + proteins["a2"])
    assert ratio.to_list() == pytest.approx(
        [1 if number % 5 else 4 for number in range(40)], rel=0.08
    )


@pytest.mark.slow
def test_spectral_counts_and_ibaq(cohort, rerun, tmp_path):
    result = rerun({"proteins.method": "spectral_count"})
    assert result.proteins.collect()["intensity"].sum() == result.runs.collect()["n_psms"].sum()
    sums = rerun({"proteins.method": "sum"}).proteins.collect()
    with pytest.raises(mzloom.InputError, match="--fasta"):
        rerun({"proteins.method": "ibaq"})
    (tmp_path / "db.fasta").write_text(
        "".join(f">P{n:03d}\n{'AAAAAAK' * 5}GK\n" for n in range(40))
    )
    ibaq = rerun({"proteins.method": "ibaq"}, fasta=tmp_path / "db.fasta").proteins.collect()
    assert ibaq["intensity"].to_list() == pytest.approx((sums["intensity"] / 5).to_list())


def test_transfers_can_be_off_or_within_groups(rerun):
    assert set(rerun({"quantify.transfer": "none"}).ions.collect()["evidence"]) == {"msms"}
    result = rerun({"quantify.transfer": "group"})
    key = [pl.col("run").str.head(1), *ION[1:]]
    seen = result.psms.filter("accepted").select(key).collect()
    transfers = result.ions.filter(evidence="transfer").select(key).collect()
    assert len(transfers) > 100 and transfers.join(seen, on=ION, how="anti").is_empty()


def test_absent_ions_are_not_filled_in(cohort, tmp_path):
    """The same ions elute in the last run, but a quarter of the proteins are missing from it."""
    sample = simulate_sample(METHOD, 40, 1)
    run = simulate_run(sample.filter(pl.col("protein") >= "P010"), METHOD, False, 7)
    (tmp_path / "c.mzML").write_text(mzml([Scan(*scan) for scan in run.scans]))
    ids = [cohort.folder / f"{run}.psms.csv" for run in ("a1", "a2")]
    with pytest.warns(UserWarning, match="only transfers: c"):
        result = mzloom.run(
            [*cohort.files("a1", "a2"), tmp_path / "c.mzML"], tmp_path / "out", ids=ids
        )
    found = (
        result.ions.filter(run="c")
        .collect()
        .join(sample, left_on=ION[1:], right_on=["peptide", "charge"])
    )
    assert len(found) > 220 and (found["protein"] < "P010").sum() <= 2


@pytest.mark.parametrize("pointer", ["position", "minutes", "no charge"])
@pytest.mark.slow
def test_spectra_are_found_however_the_results_point_to_them(cohort, tmp_path, pointer):
    headers = mzloom.read_spectra(*cohort.files("a1")).headers
    psms = cohort.psms("a1")
    changed = {
        "position": psms.with_columns(pl.col("scan") - 1),
        "minutes": psms.with_columns(rt=headers["rt"].gather(psms["scan"] - 1) / 60).drop("scan"),
        "no charge": psms.drop("charge"),
    }[pointer]
    changed.write_csv(tmp_path / "a1.csv")
    tables = [
        mzloom.run(cohort.files("a1"), tmp_path / "out", ids=ids).psms.collect()
        for ids in (cohort.folder / "a1.psms.csv", tmp_path / "a1.csv")
    ]
    assert_frame_equal(*tables)


def test_another_runs_results_are_refused(cohort, tmp_path):
    write_run(tmp_path / "x.mzML", sample_seed=5)
    with pytest.raises(mzloom.InputError, match=r"x\.psms\.csv and the run a1: neither"):
        mzloom.run(cohort.files("a1"), tmp_path / "out", ids=tmp_path / "x.psms.csv")


def test_dropped_psms_are_counted_by_reason(cohort, tmp_path):
    psms = cohort.psms("a1").with_columns(run=pl.lit("a1"), rank=1)
    odd = psms.head(1)
    extra = [
        odd,
        odd.with_columns(rank=2),
        odd.with_columns(run=pl.lit("zz")),
        odd.with_columns(scan=pl.lit(10**6, pl.Int64)),
        odd.with_columns(pl.col("peptide") + "W"),
        odd.with_columns(pl.col("peptide") + "X"),
    ]
    pl.concat([psms, *extra]).write_csv(tmp_path / "all.csv")
    with pytest.warns(UserWarning) as warned:
        result = mzloom.run(cohort.files("a1"), tmp_path / "out", ids=tmp_path / "all.csv")
    stranger, unknown = (str(warning.message) for warning in warned)
    assert stranger.endswith("not given are left out: zz.")
    assert unknown.endswith(f"no definite mass: {odd['peptide'][0]}X.")
    dropped = result.dropped_psms.collect()
    assert dropped["psms"].to_list() == [1] * 6 and dropped["reason"].is_unique().all()
    assert len(result.psms.collect()) == len(psms)


def test_results_without_psms_give_empty_tables_and_say_so(cohort, tmp_path):
    (tmp_path / "a1.csv").write_text("scan,peptide,charge\n")
    with pytest.warns(UserWarning) as warned:
        ids = tmp_path / "a1.csv"
        result = mzloom.run(cohort.files("a1"), tmp_path / "out", ids=ids, features=True)
    assert any("No PSM is accepted" in str(warning.message) for warning in warned)
    assert result.proteins.collect().is_empty() and len(result.features.collect()) > 300


def test_fractions_and_replicates_are_combined_by_sample(rerun, tmp_path):
    (tmp_path / "design.csv").write_text("file,sample,fraction\na1,s,1\na2,s,1\nb1,s,2\nb2,t,2\n")
    with pytest.warns(UserWarning) as warned:
        result = rerun(design=tmp_path / "design.csv", overwrite=True)
    assert "lack fractions that others have: t (1)" in str(warned[0].message)
    in_sample = pl.mean_horizontal("a1", "a2").fill_null(0) + pl.col("b1").fill_null(0)
    expected = result.wide("ions").group_by("peptidoform").agg(expected=in_sample.sum())
    both = expected.join(result.wide("peptides").drop_nulls("s"), on="peptidoform")
    assert len(both) > 250 and both["s"].to_list() == pytest.approx(both["expected"].to_list())


@pytest.mark.filterwarnings("ignore:.*too few for decoys")
def test_a_changed_fdr_redoes_no_extraction(rerun, identified, monkeypatch):
    monkeypatch.setattr(match_between_runs, "fitter", lambda *args: pytest.fail("extracted again"))
    strict = rerun(
        {
            "identify": {"psm_fdr": 0.001, "peptide_fdr": 0.001},
            "quantify.transfer_fdr": 0.002,
            "proteins.fdr": 0.1,
        }
    )
    counts = [len(result.ions.filter(evidence="msms").collect()) for result in (strict, identified)]
    assert 0 < counts[0] < counts[1]


@pytest.mark.slow
def test_batch_sizes_change_nothing(cohort, identified, tmp_path, monkeypatch):
    monkeypatch.setattr("mzloom.engine.memory.Budget.rows", 300)
    monkeypatch.setattr("mzloom._text.CHUNK_BYTES", 2000)
    monkeypatch.setattr("mzloom._frames.BATCH", 1)
    assert_same_tables(
        identified,
        mzloom.run(cohort.folder, tmp_path, ids=cohort.folder, design=cohort.design, threads=3),
    )
