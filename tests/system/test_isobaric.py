"""TMT and iTRAQ, from simulated spectra and tables to the comparison."""

import mzloom
import numpy as np
import polars as pl
import pytest
from labelled import TMT, Tagging, levels_of, outcome, proteome, write_plex
from mzloom.report.data import cohort_of
from mzloom.report.methods import methods_paragraph
from mzloom.view.evidence import Evidence
from pyteomics import mass
from searched import write_fasta
from simulated import assert_same_tables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLE = proteome(40)
HALVES = ["control"] * 5 + ["treated"] * 5


def rows_of(run, groups, plex=None, labels=TMT, **more):
    return [
        {"file": run, "label": label, "sample": f"{plex or run}_{label}", "group": group, **more}
        for label, group in zip(labels, groups, strict=True)
    ]


def analyse(folder, design=None, report=False, **options):
    if design:
        pl.DataFrame(design).write_csv(folder / "design.csv")
        options["design"] = folder / "design.csv"
    out = folder / f"out{len(list(folder.glob('out*')))}"
    return mzloom.run(folder, out, ids=folder / "*.psms.csv", report=report, **options)


@pytest.fixture(scope="module")
def bridged(tmp_path_factory):
    """Two plexes of two fractions. Each holds one group, and lacks some of the other's peptides."""
    folder, design = tmp_path_factory.mktemp("plexes"), []
    for number, group in enumerate(("control", "treated")):
        groups = ["pool"] + [group] * 9
        levels = levels_of(groups, seed=number)
        seen = SAMPLE.sample(fraction=0.8, seed=number, shuffle=True)
        for fraction, part in enumerate((seen[:90], seen[70:]), 1):
            write_plex(folder / f"p{number}f{fraction}.mzML", part, levels, 2 * number + fraction)
            design += rows_of(f"p{number}f{fraction}", groups, f"p{number}", fraction=fraction)
    return folder, design, analyse(folder, design, report=True)


def test_a_bridge_joins_plexes_that_share_no_group(bridged):
    result = bridged[2]
    change, found, false = outcome(result)
    assert change == pytest.approx(2, abs=0.1) and found == 8 and false <= 1
    for table in ("proteins", "peptides"):
        wide = result.wide(table)
        ratios = (wide["p1_127N"] / wide["p0_130C"]).log(2).drop_nulls()
        assert ratios.filter(ratios < 1).abs().quantile(0.9) < 0.35
    assert result.wide("proteins").null_count().sum_horizontal().item() == 0
    assert result.runs.collect()["sample"].to_list() == ["p0f1", "p0f1", "p1f1", "p1f1"]


def test_without_the_bridge_such_groups_are_not_compared(bridged):
    folder, design, _ = bridged
    result = analyse(folder, [row for row in design if row["group"] != "pool"])
    assert "comparisons" not in result.tables
    assert any("role bridge" in text for text in result.manifest["warnings"])


@pytest.mark.slow
def test_threads_change_nothing(bridged):
    assert_same_tables(analyse(*bridged[:2], threads=1), bridged[2])


def test_the_report_the_viewer_and_the_exports_know_the_channels(bridged, tmp_path):
    result = bridged[2]
    page = (result.path / "report.html").read_text()
    assert "Channel loads" in page and "Isolation purity" in page
    methods = methods_paragraph(cohort_of(result))
    assert "TMT 10-plex" in methods and "shared channel" in methods and "MBR" not in methods
    evidence, peptide = Evidence(result), result.peptides.collect()["peptidoform"][0]
    (ion, *_) = evidence.ions("peptides", peptide)
    shown = [evidence.chromatogram("peptides", peptide, 0, run) for run in ion.runs]
    assert any(panel["evidence"] == "Reporter ions in 10 channels" for panel in shown)

    table = pl.read_csv(mzloom.export_result(result, "msstatstmt", tmp_path / "a.csv"))
    assert set(table["Condition"]) == {"Norm", "control", "treated"}
    assert set(table.group_by("Run", "PSM").len()["len"]) == {10} and table["Run"].n_unique() == 2
    plain = pl.read_csv(mzloom.export_result(result, "msstats", tmp_path / "b.csv"))
    assert plain["Run"].n_unique() == plain["BioReplicate"].n_unique() == 18
    text = mzloom.export_result(result, "mztab", tmp_path / "c.mzTab").read_text()
    assert "TMT reagent, 127N" in text and "protein_abundance_assay[20]" in text
    ions = pl.read_csv(mzloom.export_result(result, "csv", tmp_path / "d.csv", table="ions"))
    assert ions.columns[-40:] == result.wide("ions").columns[-40:]
    with pytest.raises(mzloom.InputError, match=r"Choose from .*msstatstmt"):
        mzloom.export_result(result, "triqler", tmp_path / "e.tsv")


def test_unequal_plexes_are_joined_by_the_model(tmp_path):
    design = []
    for number, treated in enumerate((2, 8)):
        groups = ["treated"] * treated + ["control"] * (10 - treated)
        write_plex(tmp_path / f"p{number}.mzML", SAMPLE, levels_of(groups, seed=number), number)
        design += rows_of(f"p{number}", groups)
    change, found, false = outcome(result := analyse(tmp_path, design))
    assert change == pytest.approx(2, abs=0.1) and found == 8 and false <= 1
    controls = result.wide("proteins").head(8)
    assert (controls["p1_131"] / controls["p0_131"]).median() == pytest.approx(1, abs=0.15)


def test_co_isolated_peptides_do_not_compress_the_ratios(tmp_path):
    levels, how = levels_of(HALVES, 80, changed=20), Tagging(crowding=(0, 0.9))
    write_plex(tmp_path / "p.mzML", proteome(80), levels, how=how)
    result = analyse(tmp_path, rows_of("p", HALVES))
    assert result.reporter_spectra.collect()["purity"].median() == pytest.approx(0.69, abs=0.05)
    # Uncorrected, the change would be 1.3.
    assert outcome(result, 20)[0] == pytest.approx(2, abs=0.25)


def test_ms3_needs_no_ms1_and_drops_foreign_sps_ions(tmp_path):
    write_plex(tmp_path / "p.mzML", SAMPLE, levels_of(HALVES), how=Tagging(ms3=True, ms1=False))
    result = analyse(tmp_path, rows_of("p", HALVES), report=True)
    spectra = result.reporter_spectra.collect()
    assert len(spectra) == len(SAMPLE) and 17 <= len(spectra.filter(left_out="impure")) <= 20
    assert outcome(result)[:2] == (pytest.approx(2, abs=0.1), 8)
    alone = mzloom.run(tmp_path / "p.mzML", tmp_path / "alone")
    assert alone.reporters.collect().equals(result.reporters.collect())


def test_an_offset_of_half_the_gap_does_not_confuse_n_and_c(tmp_path):
    levels = np.tile(np.arange(1.0, 11), (40, 1))
    write_plex(tmp_path / "p.mzML", SAMPLE, levels, how=Tagging(offset=0.0045))
    channels = analyse(tmp_path).channels.collect()
    assert channels["label"].to_list() == [*TMT]
    assert channels["load"].to_numpy() == pytest.approx(levels[0] / 55, rel=0.03)


def test_merged_n_and_c_stop_the_run_unless_the_kit_has_no_pairs(tmp_path):
    middles = (126.127726, 127.1279, 128.1313, 129.1346, 130.138, 131.13818)
    how = Tagging(reporters=middles, scatter=0.001)
    write_plex(tmp_path / "p.mzML", SAMPLE, levels_of(HALVES[2:8]), how=how)
    for design in (None, rows_of("p", HALVES)):
        with pytest.raises(mzloom.InputError, match="do not part the N and C"):
            analyse(tmp_path, design)
    result = analyse(tmp_path, rows_of("p", HALVES[2:8], labels=range(126, 132)))
    assert outcome(result)[0] == pytest.approx(2, abs=0.15)


def test_the_data_sheet_takes_impurities_off_and_empty_channels_stay_small(tmp_path):
    groups = ["control", "treated", "", "", "control", "treated", "", "control", "", "treated"]
    levels = levels_of(groups, fold=20)
    leaked = 0.93 * levels + 0.07 * np.pad(levels, ((0, 0), (2, 0)))[:, :10]
    write_plex(tmp_path / "p.mzML", SAMPLE, leaked)
    plain = analyse(tmp_path).channels.collect()
    assert plain["sample"].is_null().to_list() == [not group for group in groups]

    lines = [f"TMT10-{label};{mz};0;0,0%;100%;7,527% ;N/A" for label, mz in TMT.items()]
    sheet = tmp_path / "lot.txt"
    sheet.write_text("Lot 1\nMass Tag;Reporter Ion;-2;-1;Monoisotopic;+1;+2\n" + "\n".join(lines))
    design = rows_of("p", [group or "other" for group in groups])
    result = analyse(tmp_path, design, settings={"labels.impurities": str(sheet)})
    assert result.channels.filter(group="other").collect()["normalization"].to_list() == [1] * 4
    sums = result.ions.group_by("label").agg(pl.sum("intensity_raw")).collect()
    left = dict(sums.iter_rows())
    assert left.get("128N", 0) < 0.004 * left["127N"]
    assert outcome(result)[0] == pytest.approx(np.log2(20), abs=0.15)
    given = {"ids": tmp_path / "p.psms.csv", "design": tmp_path / "design.csv"}
    with pytest.raises(mzloom.InputError, match="drop the earlier result's correction"):
        mzloom.run(tmp_path / "p.mzML", result.path, **given)


@pytest.mark.slow
def test_the_search_finds_the_tag_and_how_complete_it_is(tmp_path):
    how = Tagging((114.1112, 115.1083, 116.1116, 117.115), 144.102063, untagged=0.15)
    write_plex(tmp_path / "p.mzML", SAMPLE, levels_of(HALVES[3:7]), how=how)
    proteins = SAMPLE.group_by("protein", maintain_order=True).agg(pl.col("peptide").str.join(""))
    fasta = write_fasta(tmp_path / "a.fasta", proteins["peptide"])
    result = mzloom.run(
        tmp_path / "p.mzML", tmp_path / "out", fasta=fasta, search=True, report=False
    )
    assert "iTRAQ4plex@N-term" in result.manifest["settings"]["search"]["fixed"]
    assert result.wide("proteins").columns[1:] == ["p_114", "p_115", "p_116", "p_117"]
    assert result.wide("proteins").height >= 39
    # A peptide has 0.7 lysines, so 0.15 of 1.7 sites lack the tag.
    assert result.channels.collect()["labelling_efficiency"][0] == pytest.approx(0.91, abs=0.03)


def test_results_that_leave_the_tag_out_get_it(tmp_path):
    """As MaxQuant's do, whose masses lack it too."""
    psms = write_plex(tmp_path / "p.mzML", SAMPLE, levels_of(HALVES))
    bare = psms["peptide"].str.replace_all(r"\[.*?\]-?", "")
    masses = pl.Series([mass.fast_mass(text) for text in bare])
    columns = {"Raw file": "p", "Scan number": psms["scan"], "Modified sequence": "_" + bare + "_"}
    columns |= {"Charge": 2, "Mass": masses, "m/z": masses / 2 + 1.00728, "PEP": 1e-4}
    columns |= {"Proteins": psms["proteins"], "Reporter intensity 1": 5}
    pl.DataFrame(columns).write_csv(tmp_path / "p.psms.csv", separator="\t")
    assert outcome(analyse(tmp_path, rows_of("p", HALVES)))[1] == 8


def test_a_table_with_labels_gives_the_same_proteins(bridged, tmp_path):
    result = bridged[2]
    owners = result.protein_peptides.select("sequence", proteins="protein_group")
    table = result.ions.with_columns(
        sequence=pl.col("peptidoform").str.replace_all(r"\[.*?\]|-", "")
    ).join(owners, on="sequence")
    table = table.select(
        "run",
        "charge",
        "proteins",
        label="TMT" + pl.col("label"),
        peptide="peptidoform",
        intensity="intensity_raw",
    )
    pl.DataFrame(bridged[1]).write_csv(tmp_path / "design.csv")
    given = mzloom.run(quantities=table, design=tmp_path / "design.csv", out=tmp_path / "out")
    ours, theirs = (it.wide("proteins").drop("protein_group").to_numpy() for it in (given, result))
    assert ours == pytest.approx(theirs, rel=1e-3)
