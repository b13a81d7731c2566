import ast

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.demo.simulate import simulate_run, simulate_sample
from open_searches import (
    ACETYL,
    C13,
    IODOACETAMIDE,
    OXIDATION,
    PHOSPHO,
    PROTON,
    UNKNOWN,
    ladder,
    many,
    peaks,
    peptide,
    psm,
    write_search,
    wrong_psms,
)  # fmt: skip
from polars.testing import assert_frame_equal
from pyteomics import mass
from simulated import METHOD
from writers import Scan, mzml

PLANTED = {
    0: ("unmodified", []),
    0.984016: ("Deamidated", ["N"]),
    C13: ("unmodified, isotope +1", []),
    OXIDATION: ("Oxidation", ["M"]),
    OXIDATION + C13: ("Oxidation, isotope +1", ["M"]),
    ACETYL: ("Acetyl", ["N-term"]),
    42.04695: ("Trimethyl", ["K"]),
    PHOSPHO: ("Phospho", ["S", "T"]),
    OXIDATION + PHOSPHO: ("Oxidation and Phospho", []),
    UNKNOWN: ("unknown", ["W"]),
}


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    folder, rng, truth = tmp_path_factory.mktemp("search"), np.random.default_rng(1), []
    for run, error in (("a", 5.0), ("b", -7.0)):
        psms = many(rng, 900) + many(rng, 120, isotopes=1) + wrong_psms(rng, 1000)
        psms += many(rng, 200, (OXIDATION, "M")) + many(rng, 50, (OXIDATION, "M"), isotopes=1)
        psms += many(rng, 150, (PHOSPHO, "ST")) + many(rng, 40, (OXIDATION, "M"), (PHOSPHO, "ST"))
        for change in ((0.984016, "N"), (ACETYL, "^"), (42.04695, "K"), (UNKNOWN, "W")):
            psms += many(rng, 80, change)
        truth.append(write_search(folder, psms, rng, run, lambda rt, mz, error=error: error))
    return folder, pl.concat(truth)


@pytest.fixture(scope="module")
def found(search, tmp_path_factory):
    return mzloom.find_shifts(search[0], tmp_path_factory.mktemp("shifts"), spectra=search[0])


def analysed(tmp_path, psms, rng, settings=None, **options):
    truth = write_search(tmp_path / "in", psms, rng, **options)
    folder = tmp_path / "in"
    result = mzloom.find_shifts(
        folder, tmp_path / "out", spectra=folder, settings=settings, report=False, overwrite=True
    )
    return result, truth


def site_counts(result, truth):
    """The stated sites that are right, and those that are wrong."""
    stated = result.localizations.collect().drop_nulls("site").join(truth, on="spectrum")
    sites = pl.concat_list("site", "other_site").list.drop_nulls().list.sort()
    right = stated.filter(sites == pl.col("true_sites"))
    return len(right), len(stated) - len(right)


def test_planted_shifts_are_found_named_and_no_others(found):
    shifts = found.shifts.collect()
    assert shifts["shift"].to_list() == pytest.approx(list(PLANTED), abs=0.0005)
    explained = [(name, sorted(sites)) for name, sites in shifts["name", "sites"].rows()]
    assert explained == list(PLANTED.values())
    assert shifts.filter("is_isotope")["isotope_of"].to_list() == [0, shifts["shift"][3]]
    assert shifts["unimod"][-1].is_empty()
    assert np.array(shifts["sum_of"][8].to_list()) == pytest.approx(
        np.array([[OXIDATION, PHOSPHO]]), abs=0.001
    )


def test_sites_are_right_for_residues_termini_and_pairs(found, search):
    right, wrong = site_counts(found, search[1])
    planted = (search[1]["true_sites"].list.len() > 0).sum()
    assert right > 0.93 * planted and wrong < 0.005 * right
    pairs = found.localizations.drop_nulls("other_site").collect()
    assert len(pairs) > 60
    assert pairs["peptidoform"].str.contains(r"M\[UNIMOD:35\]").all()
    assert pairs["peptidoform"].str.contains(r"[ST]\[UNIMOD:21\]").all()


def test_recommendations(found):
    rows = found.recommendations.select("kind", "site", "name").collect().rows()
    assert rows[0] == ("variable", "M", "Oxidation") and rows[-1] == ("isotope_error", None, "+1")
    assert [kind for kind, *_ in rows] == ["variable"] * 5 + ["isotope_error"]


def test_frequencies_are_those_counted_by_hand_and_p_values_are_fair(found, search):
    def shares(shift):
        text = "".join(search[1].filter((pl.col("true_shift") - shift).abs() < 1e-6)["peptide"])
        return {residue: text.count(residue) / len(text) for residue in "MW"}

    table = found.shift_frequencies.collect()
    for shift, residue in ((OXIDATION, "M"), (UNKNOWN, "W")):
        row = table.filter((pl.col("shift") - shift).abs() < 0.001, residue=residue).row(
            0, named=True
        )
        assert row["frequency"] == pytest.approx(
            shares(shift)[residue] / shares(0)[residue], rel=0.04
        )
        assert row["p_value"] < 1e-10 and row["share"] > 0.98
    unrelated = table.filter(pl.col("shift").round(2).is_in([1.0, 42.01]))["p_value"]
    assert 0.3 < unrelated.median() < 0.7 and unrelated.min() > 1e-3


def test_threads_and_file_order_change_nothing(found, search, tmp_path):
    files = sorted(search[0].glob("*.csv"), reverse=True)
    again = mzloom.find_shifts(files, tmp_path, spectra=search[0], threads=1, report=False)
    for name in found.tables:
        assert_frame_equal(found[name].collect(), again[name].collect(), check_exact=True)


def test_the_table_of_shifts_exports(found, tmp_path):
    path = mzloom.export_result(found, "csv", tmp_path / "shifts.csv", table="shifts")
    sums = pl.read_csv(path)["sum_of"][8].split()
    assert list(map(float, sums)) == pytest.approx([OXIDATION, PHOSPHO], abs=0.001)


def test_without_spectra_sites_are_the_enriched_residues(search, tmp_path):
    result = mzloom.find_shifts(search[0], tmp_path, report=False)
    assert "localizations" not in result.tables
    assert result.shifts.collect()["sites"][-1].to_list() == ["W"]


@pytest.mark.slow
def test_the_report_draws_offline_and_its_figures_can_be_saved(found, show, tmp_path):
    page = show(found)
    assert "9 mass shifts, 1 of them unknown" in page.inner_text("#verdict")
    assert "Sites: W" in page.inner_text("body")
    names = {path.stem.split("+")[0] for path in mzloom.save_figures(found, tmp_path, "svg")}
    assert {"histogram", "fit", "frequencies", "calibration_before"} <= names


def test_sites_that_tie_are_undecided(tmp_path):
    rng = np.random.default_rng(2)
    ions = ladder("AGLESTVDFK", [(5, PHOSPHO)])
    # b5 and y5 alone tell S from T.
    spectra = [np.sort(mz) for mz in (ions, np.delete(ions, [4, 13]))]
    probes = [
        psm(rng, [(PHOSPHO, "S")], text="AGLESTVDFK") | {"peaks": (mz, mz * 0 + 100)}
        for mz in spectra
    ]
    with pytest.warns(match="no decoys"):
        result, _ = analysed(
            tmp_path, many(rng, 150) + many(rng, 100, (PHOSPHO, "ST")) + probes, rng, noise=0.1
        )
    rows = result.localizations.filter(searched="AGLESTVDFK").sort("matched").collect()
    assert rows["site", "peptidoform"].rows() == [(None, None), (5, "AGLES[UNIMOD:21]TVDFK")]


def test_ion_trap_spectra_get_their_own_tolerance(tmp_path):
    rng = np.random.default_rng(3)
    psms = many(rng, 200) + many(rng, 200, (PHOSPHO, "ST")) + wrong_psms(rng, 100)
    result, truth = analysed(tmp_path, psms, rng, error=0.12)
    assert 0.25 < result.shift_calibration.collect()["fragment_tolerance"].item() < 0.6
    right, wrong = site_counts(result, truth)
    assert right > 170 and wrong <= 2


@pytest.mark.parametrize(
    ("mode", "ppm"),
    [
        ("gauss_relative", lambda rt, mz: 9.0),
        ("gauss_frequency", lambda rt, mz: 9 * (mz / 700) ** 0.5),
        ("gauss", lambda rt, mz: 0.012e6 / (2 * mz)),
    ],
)
def test_each_kind_of_mass_error_is_recognised_and_removed(mode, ppm, tmp_path):
    rng = np.random.default_rng(4)
    result, _ = analysed(tmp_path, many(rng, 400) + wrong_psms(rng, 50), rng, ppm=ppm, noise=0.3)
    assert result.shift_calibration.collect()["mode"].to_list() == [mode]
    assert result.shifts.collect()["sigma"].item() < 0.0005


def test_simple_calibration_removes_the_mean_and_off_nothing(tmp_path):
    rng = np.random.default_rng(4)
    psms = many(rng, 200) + wrong_psms(rng, 50)
    result, truth = analysed(tmp_path, psms, rng, {"shifts.calibration": "simple"})
    mean = 4e-6 * truth["calc_neutral_pep_mass"].mean()
    assert result.shift_calibration.collect()["offset"].item() == pytest.approx(mean, rel=0.1)
    result, _ = analysed(tmp_path, psms, rng, {"shifts.calibration": "off"})
    assert (
        result.shift_psms.select((pl.col("calibrated_shift") == pl.col("raw_shift")).all())
        .collect()
        .item()
    )


def test_a_run_that_jumps_midway_is_calibrated_in_two_parts(tmp_path):
    rng = np.random.default_rng(5)
    psms = many(rng, 600) + many(rng, 150, (OXIDATION, "M")) + wrong_psms(rng, 200)
    result, _ = analysed(tmp_path, psms, rng, ppm=lambda rt, mz: 2.0 if rt < 2400 else 14.0)
    parts = result.shift_calibration.collect()
    assert parts["ppm"].to_list() == pytest.approx([2, 14], abs=0.4)
    assert parts["rt_start"][1] == pytest.approx(2400, abs=30)
    assert result.shifts.collect()["shift"].to_list() == pytest.approx([0, OXIDATION], abs=0.0005)


@pytest.mark.parametrize("count", [300, 6000])
def test_wrong_matches_alone_give_no_shift(count, tmp_path):
    rng = np.random.default_rng(count)
    write_search(tmp_path, wrong_psms(rng, count), rng)
    with pytest.warns(match="too thin|not calibrated"):
        result = mzloom.find_shifts(tmp_path / "run.csv", tmp_path / "out", spectra=tmp_path)
    assert result.shifts.collect().is_empty() and result.recommendations.collect().is_empty()
    assert "The evidence is too thin" in (result.path / "report.html").read_text()


def test_a_small_search_finds_a_rare_shift_but_not_one_peptide_repeated(tmp_path):
    rng = np.random.default_rng(6)
    repeated = [psm(rng, [(UNKNOWN, "W")], text="AWGLESVDFK") for _ in range(40)]
    psms = many(rng, 60) + many(rng, 12, (OXIDATION, "M")) + repeated + wrong_psms(rng, 150)
    with pytest.warns(match="The evidence is thin"):
        result, _ = analysed(tmp_path, psms, rng)
    assert result.shifts.collect()["name"].to_list() == ["unmodified", "Oxidation"]


@pytest.mark.filterwarnings("ignore:.*(calibrated|Few peptides)")
@pytest.mark.parametrize(
    "labels",
    [
        {"C": IODOACETAMIDE},
        {"K": 229.162932, "N-term": 229.162932},
        {"K": 8.014199, "R": 10.008269},
    ],
    ids=["alkylation", "TMT", "heavy SILAC"],
)
def test_a_reagent_on_every_site_is_recommended_as_fixed(labels, tmp_path):
    rng, psms = np.random.default_rng(7), []
    for text in (peptide(rng) for _ in range(800)):
        placed = [(at, labels[site]) for at, site in enumerate(["N-term", *text]) if site in labels]
        placed += [(text.find("M") + 1, OXIDATION)] * ("M" in text[1:] and rng.random() < 0.4)
        psms.append(
            psm(rng, text=text) | {"sites": placed, "shift": sum(added for _, added in placed)}
        )
    result, truth = analysed(tmp_path, psms + wrong_psms(rng, 200), rng, ppm=lambda rt, mz: 0.5)
    advised = result.recommendations.collect()
    assert dict(advised.filter(kind="fixed")["site", "mass"].rows()) == labels
    assert advised.filter(kind="variable")["name"].to_list() == ["Oxidation"] * ("C" in labels)
    right, wrong = site_counts(result, truth)
    assert right > 200 and wrong < 0.02 * right


def test_cysteines_without_their_fixed_reagent_are_named_so(tmp_path):
    rng = np.random.default_rng(9)
    write_search(tmp_path, many(rng, 500) + wrong_psms(rng, 100), rng)
    added = IODOACETAMIDE * pl.col("peptide").str.count_matches("C")
    table = pl.read_csv(tmp_path / "run.csv").with_columns(pl.col("calc_neutral_pep_mass") + added)
    table.write_csv(tmp_path / "run.csv")
    for _ in range(2):  # The second time, the folder holds our own table of PSMs too.
        result = mzloom.find_shifts(tmp_path, tmp_path, spectra=tmp_path, report=False)
        assert result.shifts.collect()["name"].to_list()[-2:] == [
            "missing Carbamidomethyl",
            "unmodified",
        ]
        assert result.recommendations.collect().is_empty()
    assert not result.localizations.collect()["peptidoform"].str.contains("[", literal=True).any()


def test_the_wrong_kind_of_ion_gives_no_site(search, tmp_path):
    with pytest.warns(match="Hardly any fragment ions match"):
        result = mzloom.find_shifts(
            search[0], tmp_path, spectra=search[0], settings={"localize.ions": "c,z"}, report=False
        )
    assert result.localizations.collect()["site"].count() == 0


def as_fragpipe(table):
    return table.select(
        Spectrum="spectrum", Peptide="peptide", Charge="assumed_charge", Protein="protein",
        Retention="retention_time_sec", Expectation="expect",
        **{"Observed Mass": "precursor_neutral_mass", "Assigned Modifications": pl.lit(""),
           "Calculated Peptide Mass": "calc_neutral_pep_mass"},
    ), {}  # fmt: skip


def as_sage(table):
    return table.select(
        "peptide", scannr="spectrum", filename=pl.lit("a.mgf"), proteins="protein",
        charge="assumed_charge", rt=pl.col("retention_time_sec") / 60,
        hyperscore=-pl.col("expect").log(),
        expmass="precursor_neutral_mass", calcmass="calc_neutral_pep_mass",
    ), {}  # fmt: skip


def as_custom_columns(table):
    names = {
        "peptide": "Seq",
        "score": "Merit",
        "mass_shift": "dM",
        "proteins": "Acc",
        "spectrum": "Id",
    }
    return table.select(
        Seq="peptide", Merit=-pl.col("expect").log(), Acc="protein", Id="spectrum", expect=1,
        dM=pl.col("precursor_neutral_mass") - pl.col("calc_neutral_pep_mass"),
    ), {"columns": names}  # fmt: skip


@pytest.mark.parametrize("convert", [as_fragpipe, as_sage, as_custom_columns])
def test_other_tables_give_the_same_shifts_and_sites(convert, search, tmp_path):
    table, settings = convert(pl.read_csv(source := search[0] / "a.csv"))
    table.write_csv(tmp_path / "psm.tsv", separator="\t")
    original, converted = (
        mzloom.find_shifts(
            file, tmp_path / name, spectra=search[0] / "a.mgf", settings=overrides, report=False
        )
        for file, name, overrides in (
            (source, "one", {}),
            (tmp_path / "psm.tsv", "other", settings),
        )
    )
    for name, columns in (("shifts", ["shift", "psms"]), ("localizations", ["spectrum", "site"])):
        assert_frame_equal(
            *(result[name].select(columns).collect() for result in (original, converted)),
            abs_tol=1e-5,
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "columns.score=merit"], "its header lacks merit"),
        (["--set", "shifts.fixed=C57"], '"C57" is not a valid modification'),
        (["--set", "shifts.cleavage=tripsin"], "Did you mean trypsin?"),
        (["--spectra", "a.mgf"], "do not fit the PSMs of its run"),
    ],
)
def test_bad_input_is_named(arguments, message, search, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.mgf").write_text((search[0] / "b.mgf").read_text())
    assert execute(["shifts", str(search[0] / "a.csv"), "-o", "out", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_aa_stat_takes_its_flags_and_configuration(search, tmp_path, capsys):
    (config := tmp_path / "own.cfg").write_text(
        "[data]\nFDR: 0.01 # strict\nlabels: M W\n[general]\nmass calibration: gauss_relative\n"
        "open search range: -10, 100\n[fit]\nbatch: 5\n"
    )
    files = ["--csv", str(search[0]), "--mgf", str(search[0]), "--params", str(config)]
    assert execute(["compat", "AA_stat", *files, "--dir", str(tmp_path)]) == 0
    assert '"batch" is ignored' in capsys.readouterr().err
    table = pl.read_csv(tmp_path / "aa_statistics_table.csv")
    assert table.columns[:5] == ["mass shift", "# peptides in bin", "M", "W", "is reference"]
    assert table["mass shift"].to_list() == pytest.approx(list(PLANTED)[:-1], abs=0.0005)
    assert table["M"][3] > 2 and pl.read_csv(tmp_path / "p_values.csv")["M"][3] < 1e-10
    counts = ast.literal_eval(
        pl.read_csv(tmp_path / "localization_statistics.csv")["localization"][3]
    )
    assert counts[f"M_{table['mass shift'][3]:+.4f}"] > 370
    isoforms = pl.read_csv(tmp_path / f"{table['mass shift'][3]:+.4f}.csv", separator="\t")
    assert "M[+16]" in isoforms["top isoform"][0]


def test_a_discovered_modification_is_quantified_beside_its_peptide(tmp_path):
    """W peptides also occur with an unknown shift, which is four times higher when treated."""
    rng = np.random.default_rng(8)
    plain = simulate_sample(METHOD, 40, 3).filter(charge=2).with_columns(shift=0.0)
    shifted = plain.filter(pl.col("peptide").str.count_matches("W") == 1).with_columns(
        pl.col("mz") + UNKNOWN / 2, pl.col("true_rt") + 9, shift=UNKNOWN, regulated=True
    )
    sample = pl.concat([plain.with_columns(regulated=False), shifted])
    for seed, name in enumerate(["control", "treated"]):
        run = simulate_run(sample, METHOD, name == "treated", seed)
        psms = run.psms.with_columns(calculated=pl.Series(map(mass.fast_mass, run.psms["peptide"])))
        scans = [Scan(*scan) for scan in run.scans]
        for rt, text, mz, calculated in psms.select("rt", "peptide", "mz", "calculated").rows():
            carried = 2 * (mz - PROTON) - calculated > 1
            sites = [(text.index("W") + 1, UNKNOWN)] if carried else []
            scans.append(Scan(rt, *peaks(rng, text, sites), 2, precursor=(mz, 2)))
        (tmp_path / f"{name}.mzML").write_text(mzml(sorted(scans, key=lambda scan: scan.rt)))
        measured = 2 * (pl.col("mz") - PROTON) + rng.normal(0, 0.001, len(psms))
        psms.select(
            "rt", "peptide", "charge", "protein", "score", precursor_neutral_mass=measured
        ).write_csv(tmp_path / f"{name}.csv")
    shifts = mzloom.find_shifts(tmp_path, tmp_path / "shifts", spectra=tmp_path, report=False)
    settings = {"quantify.normalize": "none"}
    result = mzloom.run(
        tmp_path, tmp_path / "out", ids=shifts.path, settings=settings, report=False
    )
    wide = (
        result.wide("peptides")
        .drop_nulls()
        .with_columns(ratio=pl.col("treated") / pl.col("control"))
    )
    modified = wide.filter(pl.col("peptidoform").str.contains(r"W\[\+151\.2\d+\]"))
    twins = modified["peptidoform"].str.replace(r"\[.*\]", "").implode()
    unmodified = wide.filter(pl.col("peptidoform").is_in(twins))
    assert len(unmodified) > 25
    assert modified["ratio"].median() / unmodified["ratio"].median() == pytest.approx(4, rel=0.05)
