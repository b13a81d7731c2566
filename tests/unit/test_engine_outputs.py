"""Results as each engine leaves them. The layouts follow the engines' sources and manuals."""

import polars as pl
import pytest
from mzloom import InputError
from mzloom.chemistry.proforma import to_proforma
from mzloom.io.psms import read_results, result_files

POUT = "PSMId|score|q-value|posterior_error_prob|peptide|proteinIds"
SAGE = "psm_id|peptide|proteins|filename|scannr|rank|label|calcmass|charge|hyperscore|delta_best"
MAXQUANT = "Raw file|Scan number|Modified sequence|Mass|Charge\nrun|7|_AMK_|348.18|2"
FRAGPIPE = "Spectrum|Peptide|Assigned Modifications|Probability\nrun.7.7.2|AMK||0.99"
PLAIN = "peptide|scan|rt\nAMK|7|60"


def write(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines).replace("|", "\t") + "\n")
    return path


def read(path, *lines, columns):
    return read_results(write(path, *lines)).psms.select(columns.split()).rows()


@pytest.mark.parametrize("padding", ["", "||"], ids=["as written", "saved by a spreadsheet"])
def test_percolators_proteins_end_where_its_time_begins(tmp_path, padding):
    lines = (
        f"{POUT}|rt{padding}",
        "a_7_2_1|3|0|0|K.AMK.A|P1|P2|P3|1.5",
        f"a_8_2_1|2|0|0|K.AAK.A|P1|2{padding}",
    )
    assert read(tmp_path / "a.pout", *lines, columns="proteins rt") == [
        (["P1", "P2", "P3"], 90),
        (["P1"], 120),
    ]


@pytest.mark.parametrize(
    ("written", "peptidoform", "charge"),
    [
        ("K.AE[129.0426]K.A", "AE[UNIMOD:450]K", 2),
        ("K.AM[0.0000]K.A", "AMK", 2),
        ("K.n[42.0106]AM[15.9949]K.A", "[UNIMOD:1]-AM[UNIMOD:35]K", 2),
        ("K.AC[57.0215]K3.A", "AC[UNIMOD:4]K", 3),
        ("K.AK[42.0106]3.-", "AK[UNIMOD:1]", 3),
        ("K.AM[147.0354]K.A", "AM[UNIMOD:35]K", 2),
    ],
)
def test_percolators_peptides(tmp_path, written, peptidoform, charge):
    lines = POUT, f"a_7_2_1|3|0|0|{written}|P1"
    assert read(tmp_path / "a.pout", *lines, columns="peptidoform charge") == [
        (peptidoform, charge)
    ]


def test_maxquants_phosphosites():
    spelt = to_proforma(pl.Series(["_(Acetyl (Protein N-term))pSpTApYK_"]))["peptidoform"]
    assert spelt.item() == "[UNIMOD:1]-S[UNIMOD:21]T[UNIMOD:21]AY[UNIMOD:21]K"


def test_percolator_on_sage_finds_its_spectra_in_sages_own_file(tmp_path):
    lines = POUT.replace("|", "|filename|", 1), "41|a.mzML|3|0|0|AM[+15.9949]K|P1"
    with pytest.raises(InputError, match=r"results\.sage\.pin"):
        read(tmp_path / "a.pout", *lines, columns="scan")
    pin = "SpecId|Label|ScanNr|FileName|Peptide|Proteins"
    write(tmp_path / "another search.pin", pin, "41|1|5|a.mzML|GGK|P1")
    write(tmp_path / "results.sage.pin", pin, "41|1|7|a.mzML|AM[+15.9949]K|P1|P2")
    assert read(tmp_path / "a.pout", *lines, columns="source scan") == [("a.mzML", 7)]


def test_mokapots_tables(tmp_path):
    scores, columns = "mokapot score|mokapot q-value|mokapot PEP", "scan proteins decoy stated_q"
    own = (
        f"SpecId|Label|ScanNr|Peptide|{scores}|Proteins",
        'a_7_2_1|True|7|K.AMK.A|3|0.001|0.01|"P1|P2"',
        "a_9_2_1|False|9|K.MAK.A|0|0.5|1|P3",
    )
    of_ms2rescore = (
        f"spectrum_id|run|peptide|is_target|{scores}|protein_list",
        "scan=7|a|AMK|True|3|0.001|0.01|['P1', 'P2']",
        "scan=9|a|MAK|False|0|0.5|1|['P3']",
    )
    for lines in (own, of_ms2rescore):
        found = read(tmp_path / "x.txt", *lines, columns=columns)
        assert found == [(7, ["P1", "P2"], False, 0.001), (9, ["P3"], True, 0.5)]


@pytest.mark.parametrize(
    ("second", "rank"),
    [("20|0", 1), ("20|10", 2), ("30|0", 2)],
    ids=["chimeric", "runner-up", "tie"],
)
def test_only_sages_chimeric_hits_count_as_best(tmp_path, second, rank):
    lines = SAGE, "1|ALK|P1|a|7|1|1|330.2|2|30|0", f"2|AIK|P2|a|7|2|1|330.2|2|{second}"
    assert read(tmp_path / "a.tsv", *lines, columns="rank") == [(1,), (rank,)]


def test_sages_parquet_reads_as_its_text(tmp_path):
    text = write(
        tmp_path / "a.tsv",
        SAGE,
        "1|ALK|P1;P2|a|7|1|1|330.2|2|30|0",
        "2|LAK|P3|a|9|1|-1|330.2|2|9|0",
    )
    table = pl.read_csv(text, separator="\t").cast({"calcmass": pl.Float32})
    table = table.with_columns(is_decoy=pl.col("label") < 0, reporter_ion_intensity=[1.0])
    table.drop("label").write_parquet(path := tmp_path / "[1].parquet")
    assert read_results(path).psms.equals(read_results(text).psms)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_results(path)
    pl.DataFrame({"peptide": ["AK"]}).write_parquet(tmp_path / "lfq.parquet")
    with pytest.raises(InputError, match="only Sage's table of PSMs"):
        read_results(tmp_path / "lfq.parquet")


def test_proteome_discoverers_export(tmp_path):
    lines = (
        "Confidence|Annotated Sequence|Modifications|Protein Accessions|Charge|First Scan|RT [min]",
        "High|[-].mAmk.[A]|N-Term(Prot)(Met-loss+Acetyl); M3(Oxidation); K4(Label:13C(6)15N(2))"
        "|P1; P2|2|7|1.5",
        "Low|[KR].AAk.[-]|C-Term(Amidated)|P1|2|8|2",
        "High|[K].AAK.[A]|M2(Oxidation)|P1|2|9|2",
    )
    assert read(tmp_path / "a.txt", *lines, columns="peptidoform proteins scan rt passes") == [
        ("[UNIMOD:1]-AM[UNIMOD:35]K[UNIMOD:259]", ["P1", "P2"], 7, 90, True),
        ("AAK-[UNIMOD:2]", ["P1"], 8, 120, False),
        (None, ["P1"], 9, 120, True),
    ]


def test_peaks_export(tmp_path):
    (path := tmp_path / "DB search psm.csv").write_text(
        "Peptide,-10lgP,Mass,m/z,Z,RT,Scan,Source File,Accession,PTM\n"
        "A(+42.01)N(+.98)C(+57.02)G(sub A)K,45.2,591.2,296.6,2,1.5,F2:7,a.raw,P1|X:P2|Y,"
        "Deamidation\n"
    )
    columns = "peptidoform", "proteins", "source", "scan", "rt", "score", "is_filtered"
    assert read_results(path).psms.select(columns).rows() == [
        ("[UNIMOD:1]-AN[UNIMOD:7]C[UNIMOD:4]GK", ["P1|X", "P2|Y"], "a.raw", 7, 90, 45.2, True)
    ]


PERCOLATED = f"{POUT}\na_7_2_1|3|0|0|K.AMK.A|P1"
SAGES = f"{SAGE}\n1|ALK|P1|a|7|1|1|330.2|2|30|0"
XML = "<msms_pipeline_analysis/>"


@pytest.mark.parametrize(
    ("engine", "final", "others"),
    [
        ("MaxQuant", {"msms.txt": MAXQUANT}, {"evidence.txt": MAXQUANT, "allPeptides.txt": PLAIN}),
        ("MaxQuant", {"combined/txt/msms.txt": MAXQUANT}, {"combined/txt/evidence.txt": MAXQUANT}),
        ("FragPipe", {"psm.tsv": FRAGPIPE}, {"a.pepXML": XML, "a_psms.tsv": PERCOLATED}),
        ("FragPipe", {"a/psm.tsv": FRAGPIPE, "b/psm.tsv": FRAGPIPE}, {"combined_ion.tsv": PLAIN}),
        ("Sage", {"results.sage.tsv": SAGES}, {"lfq.tsv": PLAIN}),
        (
            "Percolator",
            {"decoys.pout": PERCOLATED, "targets.pout": PERCOLATED},
            {"target.peptides.txt": PERCOLATED, "results.sage.tsv": SAGES},
        ),
        (
            "mokapot",
            {"mokapot.decoy.psms.txt": PLAIN, "mokapot.psms.txt": PLAIN},
            {"mokapot.peptides.txt": PLAIN},
        ),
        ("MS2Rescore", {"a.ms2rescore.psms.tsv": PLAIN}, {"a.ms2rescore.mokapot.psms.txt": PLAIN}),
        *(
            (
                "MS2Rescore",
                {f"{prefix}.tsv": PLAIN},
                {f"{prefix}.{name}.tsv": PLAIN for name in ("psms", "peptidoforms", "peptides")},
            )
            for prefix in ("a.ms2rescore", "rescored")
        ),
        ("PeptideProphet", {"interact.pep.xml": XML}, {"a.pep.xml": XML}),
        (None, {"msms.txt": MAXQUANT, "psm.tsv": PLAIN}, {}),
    ],
)
def test_of_an_engines_folder_only_the_final_results_are_read(tmp_path, engine, final, others):
    for name, text in (final | others).items():
        write(tmp_path / name, text)
    said = []
    assert result_files(tmp_path, inform=said.append) == [tmp_path / name for name in final]
    assert [f"{engine}'s output" in text and next(iter(final)) in text for text in said] == [
        True
    ] * bool(engine)
