import shutil

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.demo.simulate import simulate_sample
from mzloom.report.data import cohort_of
from mzloom.report.methods import methods_paragraph
from simulated import METHOD, assert_same_tables, gaussian_scans, write_run
from writers import Scan, mzml, mzxml

MIXTURES = {"even": 1, "quarter": 0.25, "tenfold": 10}
QUIET = {"report": False}


def errors_in_time(result, truth):
    ions = result.ions.collect().join(
        truth, left_on=["run", "peptidoform", "charge"], right_on=["run", "peptide", "charge"]
    )
    return (ions["rt"] - ions["rt_right"]).abs()


@pytest.fixture(scope="module")
def targeted(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("targeted")
    proteins = simulate_sample(METHOD, 40, 1).filter(charge=2).group_by("protein").agg("peptide")
    fasta = out / "proteins.fasta"
    fasta.write_text(
        "".join(f">{name} x\n{''.join(peptides) * 2}\n" for name, peptides in proteins.rows())
    )
    return mzloom.target(cohort.folder, out, ids=cohort.folder, design=cohort.design, fasta=fasta)


def test_quantities_are_those_of_the_full_pipeline(targeted, identified, cohort):
    expected = identified.ions.collect()
    both = targeted.ions.collect().join(expected, on=["run", "peptidoform", "charge"])
    assert len(both) > 0.98 * len(expected)
    assert (both["intensity"] / both["intensity_right"]).log().abs().quantile(0.95) < 0.03
    assert (errors_in_time(targeted, cohort.truth) > 3).mean() < 0.01
    assert "features" not in targeted.tables and both["label"].null_count() == len(both)
    text = (targeted.path / "report.html").read_text()
    assert "fitted to the extracted ion chromatograms" in text and "isotope features" not in text


def test_counts_times_and_coverage(targeted, cohort):
    accepted = targeted.psms.filter("accepted", ~pl.col("decoy")).collect()
    times = targeted.peptide_times.collect()
    assert (
        times["n_psms"].sum() == len(accepted) >= targeted.peptides.collect()["n_psms"].sum() > 500
    )
    truth = cohort.truth.filter(charge=2).select("run", peptidoform="peptide", true="rt")
    gaps = times.filter(n_psms=0).join(truth, on=["run", "peptidoform"])
    assert len(gaps) > 100 and (gaps["rt"] - gaps["true"]).abs().median() < 1
    first = targeted.protein_groups.filter(protein_group="P001").collect()
    peptides = cohort.truth.filter(protein="P001")["peptide"].unique()
    seen = peptides.filter(peptides.is_in(accepted["peptidoform"].implode()))
    assert first["coverage"].item() == seen.str.len_bytes().sum() / peptides.str.len_bytes().sum()


@pytest.mark.slow
def test_threads_change_nothing_and_a_run_without_results_is_aligned(cohort, tmp_path):
    ids = sorted(cohort.folder.glob("*.csv"))[:2]
    with pytest.warns(UserWarning, match="no search results"):
        single, double = (
            mzloom.target(
                cohort.files("a1", "a2", "b1"), tmp_path / str(n), ids=ids, threads=n, **QUIET
            )
            for n in (1, 2)
        )
    assert_same_tables(single, double)
    runs = single.runs.collect()
    assert runs["n_transferred"][2] > 0.9 * (runs["n_identified"] + runs["n_transferred"])[0]
    assert (errors_in_time(single, cohort.truth) > 3).mean() < 0.01


def test_a_list_is_found_and_absent_peptides_stay_within_its_fdr(cohort, tmp_path):
    present = cohort.truth.filter(pl.col("true_height") > 5e4)["peptide"].unique().sort().head(60)
    absent = simulate_sample(METHOD, 5, 77)["peptide"].unique()
    listed = tmp_path / "peptides.txt"
    listed.write_text("\n".join([*present, *absent, "PEPXIDEK", ""]))
    with pytest.warns(UserWarning) as warned:
        result = mzloom.target(cohort.files("a1", "b1"), tmp_path / "out", ids=listed, **QUIET)
    assert any("no definite mass: PEPXIDEK" in str(warning.message) for warning in warned)
    ions = result.ions.collect()
    found = set(ions["peptidoform"])
    assert len(set(present) - found) <= 2
    assert len(set(absent) & found) <= result.manifest["settings"]["target"]["list_fdr"] * len(
        found
    )
    assert (errors_in_time(result, cohort.truth) > 3).mean() < 0.03
    assert set(ions["evidence"]) == {"transfer"} and result.runs.collect()["n_psms"].sum() == 0
    methods = methods_paragraph(cohort_of(result))
    assert "MS1 signal alone, at an FDR of 10%" in methods and "PSMs were" not in methods


@pytest.fixture(scope="module")
def mixtures(tmp_path_factory):
    folder, sample = tmp_path_factory.mktemp("silac"), simulate_sample(METHOD, 30, 3)
    added = pl.when(pl.col("peptide").str.ends_with("K")).then(8.014199).otherwise(10.008269)
    tagged = pl.col("peptide").str.replace("K$", "K[+8.0142]").str.replace("R$", "R[UNIMOD:267]")
    for seed, (run, ratio) in enumerate(MIXTURES.items()):
        light = sample.with_columns(pl.col("true_height") / (1 + ratio))
        heavy = light.with_columns(
            pl.col("true_height") * ratio,
            mz=pl.col("mz") + added / pl.col("charge"),
            peptide=tagged,
        )
        write_run(folder / f"{run}.mzML", seed=seed, sample=pl.concat([light, heavy]))
        psms = pl.read_csv(folder / f"{run}.psms.csv").filter("correct")
        psms.write_csv(folder / f"{run}.psms.csv")
        bare = psms.with_columns(pl.col("peptide").str.replace(r"\[.*", ""))
        bare.write_csv(folder / f"{run}.bare.tsv", separator="\t")
        psms.filter(~pl.col("peptide").str.contains(r"\[")).write_csv(folder / f"{run}.light.txt")
    return folder


@pytest.mark.filterwarnings("ignore:.*neither decoys")
@pytest.mark.parametrize("ids", ["*.csv", "*.bare.tsv", "*.light.txt"])
@pytest.mark.slow
def test_silac_mixtures_come_back(mixtures, tmp_path, ids):
    settings = {} if ids == "*.csv" else {"target.lysine": 8, "target.arginine": 10}
    filtered = {**settings, "identify.assume_filtered": True}
    result = mzloom.target(
        mixtures, tmp_path, ids=mixtures / ids, settings=filtered, report=not settings
    )
    ratios = result.protein_ratios.collect()
    for run, ratio in MIXTURES.items():
        run_ratios = ratios.filter(sample=run).drop_nulls("ratio")
        assert len(run_ratios) >= 24 and run_ratios["ratio"].median() == pytest.approx(
            ratio, rel=0.05
        )
        assert (run_ratios["heavy"] / run_ratios["light"]).to_numpy() == pytest.approx(
            run_ratios["ratio"]
        )
    ions = result.ions.collect()
    assert ((ions["label"] == "heavy") == ions["peptidoform"].str.contains("UNIMOD")).all()
    assert result.dropped_psms.collect().is_empty()
    if not settings:
        assert "Protein ratios" in (tmp_path / "report.html").read_text()
        with pytest.raises(mzloom.InputError, match="labelled"):
            mzloom.export_result(result, "triqler", tmp_path / "x.csv")


def test_a_wrong_label_is_refused(mixtures, tmp_path):
    settings = {"target.lysine": 6, "target.arginine": 10}
    with pytest.raises(mzloom.InputError, match="are 2 Da from a label of 6 Da"):
        mzloom.target(mixtures, tmp_path, ids=mixtures / "*.bare.tsv", settings=settings)


@pytest.mark.filterwarnings("ignore:.*neither decoys")
def test_isotopes_of_a_light_form_are_not_taken_for_a_heavy_form(tmp_path):
    peptides = [f"AGLSDEVFPTNQYWHLEGDSAVELT{residue}K" for residue in "AGSVEFYW"]
    ions = [
        (mz, 30 + 8 * at, 3, 1e9 * share)
        for at, peptide in enumerate(peptides)
        for mz, share in mzloom.isotope_pattern(peptide, 3).select("mz", "abundance").rows()
    ]
    (tmp_path / "a.mzML").write_text(mzml(gaussian_scans(ions)))
    rows = {"peptide": peptides, "charge": 3, "rt": range(30, 94, 8), "protein": "P", "run": "a"}
    pl.DataFrame(rows).write_csv(tmp_path / "a.csv")
    result = mzloom.target(tmp_path, tmp_path / "out", ids=tmp_path, settings={"target.lysine": 4})
    ratios = result.peptide_ratios.collect()
    assert (ratios["light"].count(), ratios["heavy"].count()) == (8, 0)


def write_peaks(path, peaks, psms, writer=mzml):
    """`peaks` are (peptide, charge, rt, height), and `psms` their rows that are identified."""
    ions = [
        (mz, rt, 3, height * share)
        for peptide, charge, rt, height in peaks
        for mz, share in mzloom.isotope_pattern(peptide, charge)
        .select("mz", "abundance")
        .head(5)
        .rows()
    ]
    scans = gaussian_scans(ions, np.arange(0, 400.0))
    for peptide, charge, rt, _ in (peaks[row] for row in psms):
        mz = mzloom.isotope_pattern(peptide, charge)["mz"][0]
        scans.append(Scan(rt - 1.5, [], [], 2, precursor=(mz, charge)))
    scans.sort(key=lambda scan: scan.rt)
    path.write_text(writer(scans))
    return [number for number, scan in enumerate(scans, 1) if scan.level == 2]


@pytest.mark.filterwarnings("ignore")
def test_other_charges_are_found_and_isomers_add_up(tmp_path):
    on_serine, on_threonine = "AS[UNIMOD:21]DELTLLK", "ASDELT[UNIMOD:21]LLK"
    peaks = [(on_serine, 2, 100, 1e6), (on_threonine, 2, 200, 5e5), (on_serine, 3, 100, 2e5)]
    scans = write_peaks(tmp_path / "a.mzML", peaks, [0, 1])
    pl.DataFrame({"peptide": [on_serine, on_threonine], "scan": scans}).write_csv(
        tmp_path / "a.csv"
    )
    settings = {
        "target.merge_isomers": True,
        "instrument.resolution": 6e4,
        "quantify.transfer_fdr": 0.05,
    }
    result = mzloom.target(
        tmp_path, tmp_path / "out", ids=tmp_path / "a.csv", settings=settings, **QUIET
    )
    ions = result.ions.sort("charge").collect()
    assert ions.select("peptidoform", "evidence").rows() == [
        (on_serine, "msms"),
        (on_serine, "transfer"),
    ]
    assert ions["intensity"].to_numpy() / (3 * np.sqrt(2 * np.pi)) == pytest.approx(
        [1.5e6, 2e5], rel=0.02
    )
    assert result.peptides.collect()["n_psms"].to_list() == [2]


def test_the_pepquant2_drop_in_follows_its_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, times = ["ADELTLLK", "GGFYEDHR", "VVNPQSTEK"], [50, 110, 170]
    heavy = "ADELTLLK[UNIMOD:259]"
    (tmp_path / "sq").mkdir()
    for run, shift, identified in (("a", 0, [0, 1, 2]), ("b.x", 10, [0, 1])):
        peaks = [(name, 2, rt + shift, 1e7) for name, rt in zip(names, times, strict=True)]
        # A partner, the same ion beyond the window, and a charge that is too faint to count.
        peaks += [(heavy, 2, 50 + shift, 2e7), (names[0], 2, 350, 5e6), (names[1], 3, 110, 5e5)]
        scans = write_peaks(tmp_path / f"{run}.mzXML", peaks, identified, mzxml)
        rows = (
            f"1 {run}.{scan}.{scan}.2 {'0 ' * 10}{'+2 ' * (row == 1)}K.{names[row]}.A \n"
            for row, scan in zip(identified, scans, strict=True)
        )
        (tmp_path / f"sq/{run}99.txt").write_text("".join(rows))
    (tmp_path / "one.fasta").write_text(">P1 first\nMMADELTLLKGGFYEDHR\n")
    (tmp_path / "two.fasta").write_text(">P2\nGGFYEDHRVVNPQSTEK\n")
    assert (
        execute(["compat", "PepQuant2", "-x", "sq", "99", "-F", "one.fasta+two.fasta", "-k", "8"])
        == 0
    )

    def table(name):
        header, *rows = (
            line.split("\t") for line in (tmp_path / f"{name}.txt").read_text().splitlines()
        )
        assert header[:3] == ["", "b.x.mzXML", "a.mzXML"]
        return {row[0]: [*map(float, row[1:3]), *row[3:]] for row in rows}

    def hits(peptide, height):
        share = mzloom.isotope_pattern(peptide)["abundance"].head(4).sum()
        scans = height * share * np.exp(-0.5 * (np.arange(-20, 21) / 3) ** 2)
        return pytest.approx(scans[scans >= 1e6].sum(), rel=1e-4)

    assert table("quant")["_ADELTLLK_"] == [hits(names[0], 1e7)] * 2 + [">P1 first"]
    assert table("quant")["_GGFYEDHR_"] == [hits(names[1], 1e7)] * 2 + [">P1 first;>P2;"]
    assert table("quant")["*ADELTLLK_"][:2] == [hits(heavy, 2e7)] * 2
    assert table("protHLratio")[">P1 first"] == pytest.approx([2, 2], rel=0.03)
    assert table("ms2rt")["_VVNPQSTEK_"] == [0, 168.5]
    assert table("rt")["_VVNPQSTEK_"] == pytest.approx([180, 170])
    assert table("protSpectra") == {">P2": [0, 1], ">P1 first": [1, 1]}
    assert (tmp_path / "coverage.txt").read_text().startswith(">P1 first (8 of 18)\nM\tM\tA\t")
    assert (tmp_path / "ms1params.txt").read_text().split()[:3] == [
        "b.x.mzXML",
        "5.0000e+00",
        "-1.0000e+00",
    ]
    assert len(list(tmp_path.glob("*.txt"))) == 17


def test_bad_input_is_explained(cohort, tmp_path):
    (tmp_path / "triple.txt").write_text("".join(f"AAAAK[UNIMOD:{n}]\n" for n in (188, 259, 481)))
    (tmp_path / "sq99.txt").write_text(f"1 a1.5.5.2 {'0 ' * 10}K.AAAK.A\nbroken row\n")
    shutil.copy(cohort.design, tmp_path / "other.tsv")
    for ids, message in [
        ((), "nothing to look for"),
        (tmp_path / "triple.txt", "Choose those of the experiment with target.lysine"),
        (tmp_path / "sq99.txt", "line 2: a StatQuest row"),
        (tmp_path / "other.tsv", "not search results"),
    ]:
        with pytest.raises(mzloom.InputError, match=message):
            mzloom.target(cohort.files("a1"), tmp_path / "out", ids=ids)
