"""Modification sites, from simulated spectra and tables to comparisons and the viewer."""

import mzloom
import numpy as np
import polars as pl
import pytest
from modified import Fragmenting, localized, phosphopeptides, places, spelt, write_run
from mzloom.io.psms import read_results
from searched import peptides, write_fasta
from simulated import assert_same_tables
from viewer import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAR, GROUPS = Fragmenting(bonds=(1, 1), noise=20), ["control"] * 3 + ["treated"] * 3
PLAIN = peptides(160, 5, "ADEFGHLNQV")
SITES = [f"{text[:3]}S{text[3:5]}T{text[5:]}" for text in peptides(40, 6, "ADEFGHLNQV")]
PROTEINS = ["MK" + SITES[at] + "".join(PLAIN[4 * at : 4 * at + 4]) for at in range(40)]


def analyse(folder, out="out", **options):
    options = {"ids": folder / "*.psms.csv", "report": False} | options
    return mzloom.run(folder, folder / out, **options)


@pytest.mark.parametrize(
    ("how", "charge"),
    [(Fragmenting(), 2), (Fragmenting("CID", error=0.1), 2), (Fragmenting("ETD", error=0.1), 3)],
)
def test_sites_are_wrong_no_more_often_than_stated(tmp_path, how, charge):
    ions = phosphopeptides(700, seed=9)
    psms = write_run(path := tmp_path / "a.mzML", ions, 9, how, charge, has_surveys=False)
    rows = localized(path, psms, ions)
    for limit in (0.75, 0.9, 0.99):
        sure = rows.filter(pl.col("probability") >= limit)
        assert (~sure["is_true"]).sum() <= 1.5 * (1 - sure["probability"]).sum() + 2
    assert rows.filter("is_true")["probability"].ge(0.75).mean() > 0.5


@pytest.fixture(scope="module")
def enriched(tmp_path_factory):
    """The first eight sites rise fourfold. Each PSM names a site at random."""
    folder, ions = tmp_path_factory.mktemp("enriched"), phosphopeptides(60)
    for seed, group in enumerate(GROUPS[1:5]):
        rng, rises = np.random.default_rng(seed), 4 if group == "treated" else 1
        gains = np.where(np.arange(60) < 8, rises, 1) * rng.lognormal(0, 0.05, 60)
        own = [ion | {"height": ion["height"] * gains[at]} for at, ion in enumerate(ions)]
        write_run(folder / f"r{seed}.mzML", own, seed, Fragmenting(bonds=(0.6, 1)))
    design = pl.DataFrame({"file": [f"r{at}" for at in range(4)], "group": GROUPS[1:5]})
    design.write_csv(folder / "design.csv")
    fasta = write_fasta(folder / "a.fasta", ["MGK" + ion["text"] for ion in ions])
    options = {"fasta": fasta, "design": folder / "design.csv"}
    return ions, options, analyse(folder, report=True, **options)


def test_an_enriched_sample_is_compared_by_its_sites(enriched):
    ions, _, result = enriched
    true = {(ion["protein"], at + 4) for ion in ions for at in ion["sites"]}
    sites = result.sites.filter(pl.col("probability") >= 0.75).collect()
    found = set(sites.select("protein_group", "position").rows())
    assert len(found & true) > 0.9 * len(true) and len(found - true) <= 2
    assert (sites["window"].str.slice(7, 1) == sites["residue"]).all()
    assert result.site_summary.collect()["is_enriched"].to_list() == [True]

    rows = result.comparisons.collect().join(sites, on="site").filter(pl.col("q_value") <= 0.05)
    called, risen = set(rows["protein_group"]), {f"P{at}" for at in range(8)}
    assert called >= risen and len(called - risen) <= 1
    assert rows["log2_fold_change"].median() == pytest.approx(2, abs=0.1)
    sheet = pl.read_csv(result.path / "site_table.tsv", separator="\t")
    assert sheet["r0"].to_list() == pytest.approx(result.wide("site_quant")["r0"].to_list())
    assert {"gene", "window", "spectrum", "treated vs control q_value"} < {*sheet.columns}


def test_open_sites_do_not_split_a_peak_and_threads_change_nothing(enriched):
    ions, options, result = enriched
    assert result.wide("peptides").drop_nulls().height >= len(ions) - 2
    assert result.wide("peptides").height <= len(ions) + 2
    assert_same_tables(analyse(result.path.parent, "again", threads=1, **options), result)


@pytest.mark.slow
def test_the_report_and_the_viewer_show_sites_and_spectra(enriched, browser):
    result, page = enriched[2], browser.new_page()
    page.goto((result.path / "report.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    text = page.inner_text("body")
    assert "Specificity of the enrichment" in text and "false localisation rate" in text
    with serving(result) as server:
        page.goto(server.address)
        page.click("button[value=sites]")
        page.wait_for_selector("th:has-text('Probability')")
        page.click("tbody tr")
        page.wait_for_selector("[data-spectrum$=' 0'] canvas")
        page.select_option("select[aria-label=Spectrum]", index=2)
        page.wait_for_selector("[data-spectrum$=' 2'] canvas")
        assert "UNIMOD" not in page.inner_text("body")


def test_a_spectrum_names_its_ions_and_marks_those_that_decide(tmp_path):
    ions = phosphopeptides(30)
    ions[0] |= {"text": "GASDLTEFYK", "sites": [5], "stated": [2]}
    write_run(tmp_path / "a.mzML", ions, how=CLEAR)
    result = analyse(tmp_path)
    chart = mzloom.plot_spectrum(result, "GASDLT[Phospho]EFYK").to_dict()
    assert chart["title"]["text"] == "GASDLT[Phospho]EFYK, charge 2"
    peaks = pl.DataFrame(next(iter(chart["datasets"].values())))
    assert peaks.filter(ion="y2")["mz"].item() == pytest.approx(310.1761, abs=0.01)
    deciding = set(peaks.filter(kind="decides the site")["ion"])
    assert deciding and deciding <= {
        *(f"b{n}" for n in range(3, 9)),
        *(f"y{n}" for n in range(2, 8)),
    }
    with pytest.raises(mzloom.InputError, match="no accepted PSM"):
        mzloom.plot_spectrum(result, "GAS[Phospho]DLTEFYK")


def test_isomers_that_elute_apart_stay_apart(tmp_path):
    ions, text = phosphopeptides(40), "GASDLTEFYK"
    ions[0] |= {"text": text, "sites": [2], "rt": 60, "height": 1e6}
    ions[1] |= {"text": text, "sites": [5], "rt": 120, "height": 3e6, "protein": "P0"}
    write_run(tmp_path / "a.mzML", ions, how=CLEAR)
    fasta = write_fasta(tmp_path / "a.fasta", [ion["text"] for ion in ions])
    wide = dict(analyse(tmp_path, fasta=fasta).wide("site_quant").rows())
    assert wide["P0_T6_Phospho"] / wide["P0_S3_Phospho"] == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Phospho (STY) Probabilities", "GAS(0.09)DLT(0.91)EFYK"),
        ("STY:79.9663", "GAS(0.090)DLT(0.910)EFY(0.000)K"),
        ("ptmRS: Phospho Site Probabilities", "S(3): 9.0; T(6): 91.0; Y(9): 0.0"),
        ("ptmRS: Best Site Probabilities", "T6(Phospho): 91"),
    ],
)
def test_the_engines_probabilities_count(tmp_path, header, cell):
    ions = phosphopeptides(12)
    ions[0] |= {"text": "GASDLTEFYK", "sites": [2], "stated": [2]}
    psms = write_run(tmp_path / "a.mzML", ions, how=CLEAR)
    own = pl.when(pl.col("proteins") == "P0").then(pl.lit(cell)).alias(header)
    psms.with_columns(own).write_csv(tmp_path / "a.psms.csv")
    site = analyse(tmp_path).sites.filter(protein_group="P0").collect()
    assert site.select("residue", "probability").row(0) == ("T", pytest.approx(0.91))


@pytest.mark.parametrize("activation", ["ETD", "EThcD"])
@pytest.mark.slow
def test_electron_transfer_is_searched(tmp_path, activation):
    pytest.importorskip("sagepy_connector")
    ions = [ion for ion in phosphopeptides(260) if len(ion["sites"]) == 1]
    write_run(tmp_path / "a.mzML", ions, how=Fragmenting(activation, (0.8, 1), 40))
    fasta = write_fasta(tmp_path / "a.fasta", [ion["text"] for ion in ions])
    settings = {"search.variable": "Phospho@STY"}
    result = analyse(tmp_path, ids=(), fasta=fasta, search=True, settings=settings)
    true = {(f"P{at}", ion["sites"][0] + 1) for at, ion in enumerate(ions)}
    sites = result.sites.filter(pl.col("probability") >= 0.75).select("protein_group", "position")
    found = set(sites.collect().rows())
    assert len(found & true) > 0.8 * len(true) and len(found - true) <= 0.02 * len(true)


def quantities(is_modified, seed=0):
    """Proteins 0 to 4 double. The sites of 5 to 9 rise fourfold, and their bare forms halve."""
    rng, rows = np.random.default_rng(seed), []
    for run, group in enumerate(GROUPS):
        for at, text in enumerate(SITES):
            is_treated = group == "treated"
            level, rise = 2 ** (is_treated and at < 5), 4 ** (is_treated and 5 <= at < 10)
            ions = [(text, 2, rise**-0.5), *((it, 2, 1) for it in PLAIN[4 * at : 4 * at + 4])]
            covers = (text, 2), (text, 3), (text + PLAIN[4 * at], 3)
            forms = [(spelt(it, places(text)[:1]), charge, rise) for it, charge in covers]
            for peptide, charge, gain in ions * (is_modified != "only") + forms * bool(is_modified):
                value = 1e6 * level * gain * rng.lognormal(0, 0.05)
                rows.append((f"r{run}", peptide, charge, f"P{at}", value, 0.98))
    names = ["run", "peptide", "charge", "proteins", "intensity", "site_probability"]
    return pl.DataFrame(rows, names, orient="row")


def imported(folder, name, table):
    design = pl.DataFrame({"file": [f"r{at}" for at in range(6)], "group": GROUPS})
    design.write_csv(folder / "design.csv")
    options = {"fasta": write_fasta(folder / "a.fasta", PROTEINS), "design": folder / "design.csv"}
    return mzloom.run(quantities=table, out=folder / name, **options)


def changes(rows, key):
    """The proteins' numbers with their whole log2 changes."""
    is_clear = (pl.col("q_value") <= 0.01) & (pl.col("log2_fold_change").abs() > 0.5)
    rows = rows.lazy().filter(is_clear).collect()
    numbers = rows[key].str.extract(r"P(\d+)").cast(int)
    return dict(zip(numbers, rows["log2_fold_change"].round(), strict=True))


def test_a_site_and_its_protein_do_not_move_each_other(tmp_path):
    result = imported(tmp_path, "out", quantities(True))
    of_proteins, of_sites = dict.fromkeys(range(5), 1), dict.fromkeys(range(5, 10), 2)
    assert result.sites.select("position", "residue").unique().collect().rows() == [(6, "S")]
    assert result.sites.collect()["probability"].to_list() == pytest.approx([0.98] * 40)
    assert changes(result.comparisons, "protein_group") == of_proteins
    assert changes(result.site_comparisons, "site") == of_proteins | of_sites

    settings = {"compare.table": "sites", "compare.protein_change": "unmodified"}
    assert changes(mzloom.compare(result, settings=settings), "site") == of_sites
    assert "site_comparisons" not in result.tables
    assert changes(result.protein_comparisons, "protein_group") == of_proteins
    assert "treated vs control q_value" in (result.path / "protein_table.tsv").read_text()
    again = imported(tmp_path, "out", quantities(True))
    assert changes(again.comparisons, "site") == of_sites and "protein_comparisons" in again.tables


@pytest.mark.slow
def test_the_proteins_change_may_come_from_a_second_result(tmp_path):
    whole = imported(tmp_path, "whole", quantities(False))
    result = imported(tmp_path, "enriched", quantities("only", seed=1))
    with pytest.raises(mzloom.InputError, match="without enrichment"):
        mzloom.compare(result, settings={"compare.protein_change": "unmodified"})
    found = mzloom.compare(result, settings={"compare.protein_change": str(whole.path)})
    assert changes(found, "site") == dict.fromkeys(range(5, 10), 2)


def test_a_further_modification_neither_moves_nor_removes_a_site(tmp_path):
    """Protein 10 gains a form with GG. The site of 11 is left only beside a second phosphate."""
    table, is_treated = quantities(True), pl.col("run") >= "r3"
    own = table.filter(pl.col("peptide").str.contains(r"\["), charge=2)
    gained = pl.col("intensity") * (1 + 7 * is_treated)
    forms = [
        own.filter(proteins=protein).with_columns(gained, pl.col("peptide").str.replace(*change))
        for protein, change in (("P10", ("K$", "K[GG]")), ("P11", ("T", "T[Phospho]")))
    ]
    is_lost = pl.col("peptide").str.contains(r"\[") & (pl.col("proteins") == "P11") & is_treated
    result = imported(tmp_path, "out", pl.concat([table.filter(~is_lost), *forms]))
    rows = result.site_comparisons.collect().rows_by_key("site", named=True, unique=True)
    assert rows[next(it for it in rows if "GG" in it)]["log2_fold_change"] == pytest.approx(
        3, abs=0.2
    )
    assert rows["P10_S6_Phospho"]["log2_fold_change"] == pytest.approx(0, abs=0.2)
    assert rows["P11_S6_Phospho"]["only_in"] is None


def test_given_probabilities_are_shares_or_as_maxquant_writes_them(tmp_path):
    table = quantities("only")
    with pytest.raises(mzloom.InputError, match="above 1"):
        imported(tmp_path, "out", table.with_columns(site_probability=98))
    result = imported(
        tmp_path, "out", table.with_columns(site_probability=pl.lit("AS(0.6)T(0.4)K"))
    )
    assert result.sites.collect()["probability"].to_list() == pytest.approx([0.6] * 40)


def test_decoy_residues_estimate_the_false_localisation_rate(tmp_path):
    ions = phosphopeptides(900, seed=3)
    write_run(tmp_path / "a.mzML", ions, how=Fragmenting("CID", error=0.1), has_surveys=False)
    result = analyse(tmp_path, fasta=write_fasta(tmp_path / "a.fasta", [it["text"] for it in ions]))
    true = {(ion["protein"], at + 1) for ion in ions for at in ion["sites"]}
    sure = result.sites.filter(pl.col("probability") >= 0.75).select("protein_group", "position")
    wrong = np.mean([site not in true for site in sure.collect().rows()])
    assert 0.8 < result.site_summary.collect()["decoy_flr"].item() / wrong < 2


def test_ptmprophet_is_read_from_pepxml(tmp_path):
    hit = (
        '<search_hit hit_rank="1" peptide="ASTK" protein="P"><analysis_result>'
        '<ptmprophet_result ptm="STY:79.966" ptm_peptide="AS(0.2)T(0.8)K"/></analysis_result>'
    )
    (path := tmp_path / "a.pep.xml").write_text(
        '<msms_pipeline_analysis><msms_run_summary base_name="a"><spectrum_query start_scan="1" '
        f'assumed_charge="2"><search_result>{hit}</search_hit></search_result></spectrum_query>'
        "</msms_run_summary></msms_pipeline_analysis>"
    )
    assert read_results(path).psms["stated_sites"].item() == "AS(0.2)T(0.8)K|"
