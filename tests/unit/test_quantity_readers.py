"""Other tools' tables of quantities, written here with the columns that each tool writes."""

import gzip
import random
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from mzloom.chemistry.masses import sequence
from mzloom.chemistry.proforma import to_proforma
from mzloom.cli.info import describe
from mzloom.errors import InputError
from mzloom.identify.decoys import decoy_pattern
from mzloom.io.quantities import Limits, peptides, read_quantities, source, spill
from mzloom.io.quantities.ions import HEAVY
from mzloom.io.quantities.scan import NO_QUANTITY

LIMITS = Limits(0.01, 0.01, 0.01, decoy_pattern("", None))
PLAIN = "run,peptide,charge,proteins,intensity"


@pytest.fixture
def read(tmp_path):
    """Reads a frame, a file, or lines whose commas become tabs."""

    def reader(*table, limits=LIMITS):
        if isinstance(table[0], str):
            (tmp_path / "table.tsv").write_text("\n".join(table).replace(",", "\t") + "\n", "utf-8")
            table = [tmp_path / "table.tsv"]
        return read_quantities(table[0], limits, tmp_path / "scratch")

    return reader


def values(found, column="intensity"):
    return {
        (run, *found.ions.row(ion)[:2]): value
        for run in found.runs["run"]
        for ion, value in found.values(run).select("ion", column).rows()
    }


def everything(found):
    tables = [found.ions, found.runs, found.names, *map(found.values, found.runs["run"])]
    return [table.rows() for table in tables], found.dropped


def test_the_plain_table(read):
    found = read(
        f"{PLAIN},q_value,rt,decoy",
        "b.raw,PEPM[Oxidation]K,2,P2; P1;rev_P3,10,0.01,61.5,false",
        "a.mzML.gz,PEPM[Oxidation]K,2,P1,20,,,",
        "a.mzML.gz,AAK,,,30,0,5,0",
        "a.mzML.gz,CCK,2,P1,0,0,5,0",
        "a.mzML.gz,DDK,2,P1,NaN,0,5,0",
        "a.mzML.gz,EEK,2,P1,Filtered,0,5,0",
        "a.mzML.gz,FFK,2,rev_P1,40,0,5,0",
        "a.mzML.gz,GGK,2,P1,40,0,5,true",
        "c,HHK,2,P1,40,0.02,5,0",
    )
    assert (found.tool, found.column, found.is_normalized) == ("a plain table", "intensity", False)
    assert found.ions[:, :4].rows() == [
        ("AAK", None, [], False),
        ("PEPM[UNIMOD:35]K", 2, ["P1", "P2"], False),
    ]
    assert found.ions.dtypes == [pl.String, pl.Int8, pl.List(pl.String), pl.Boolean, pl.Float32]
    assert found.runs[:, :5].rows() == [(run, None, None, None, None) for run in "abc"]
    assert found.runs[:, :5].dtypes == [pl.String] * 4 + [pl.Int32]
    assert found.names.schema == dict.fromkeys(
        ["accession", "gene", "description", "organism"], pl.String
    )
    assert found.values("a").rows() == [(0, 30, 5, 0, None), (1, 20, None, None, None)]
    assert found.values("b").rows() == [(1, 10, 61.5, 0.01, None)]
    assert found.values("c").is_empty()
    assert found.values("c").dtypes == [pl.UInt32, pl.Float64, pl.Float32, pl.Float64, pl.Boolean]
    assert found.dropped == {NO_QUANTITY: 3, "a decoy": 2, "q_value above 0.01": 1}


def test_every_form_of_a_table_gives_the_same(read, tmp_path):
    table = pl.DataFrame(
        {
            "run": ["é1", "é1", "b", "b"],
            "peptide": ["AAK", "CCK", "AAK", "CCK"],
            "charge": [2, None, 2, None],
            "proteins": ["P1;P2", "P2", "P1;P2", "P2"],
            "intensity": [1000.5, 2000.25, None, 7e9],
        }
    )
    expected = everything(read(table))
    text = table.write_csv(separator="\t")
    excel = table.write_csv(separator=";", decimal_comma=True, line_terminator="\r\n")
    for content in (
        gzip.compress(text.encode()),
        text.encode("utf-16"),
        excel.encode("utf-8-sig"),
        ("Exported table\n\n" + excel).encode("cp1252"),
    ):
        (tmp_path / "saved").write_bytes(content)
        assert everything(read(tmp_path / "saved")) == expected
    typed = table.with_columns(
        pl.col("proteins").str.split(";"),
        pl.col("run").cast(pl.Categorical),
        pl.col("charge").cast(pl.Float64).fill_null(float("nan")),
    )
    typed.write_parquet(tmp_path / "saved")
    for form in (typed, typed.lazy(), tmp_path / "saved"):
        assert everything(read(form)) == expected


@pytest.mark.parametrize("as_text", [True, False])
def test_neither_the_order_of_rows_nor_the_size_of_pieces_matters(read, monkeypatch, as_text):
    chance = random.Random(1)
    rows = [
        f"r{run},P{ion % 5},{'ACDEFGHIKL'[ion]}AK,2,y{fragment},{chance.uniform(100, 1e6)}"
        for run in range(7)
        for ion in range(10)
        for fragment in range(4)
        if chance.random() < 0.7
    ]
    header = "Run,ProteinName,PeptideSequence,PrecursorCharge,FragmentIon,Intensity"
    expected = everything(read(header, *rows))
    chance.shuffle(rows)
    monkeypatch.setattr(source, "PIECE_BYTES", 500)
    monkeypatch.setattr(source, "PIECE_ROWS", 17)
    monkeypatch.setattr(spill, "BLOCK_ROWS", 40)
    found = (
        read(header, *rows) if as_text else read(pl.read_csv("\n".join([header, *rows]).encode()))
    )
    assert everything(found) == expected
    with ThreadPoolExecutor(4) as pool:
        assert [part.rows() for part in pool.map(found.values, found.runs["run"])] == expected[0][
            3:
        ]


def test_a_peptide_listed_for_each_protein_is_one_ion(read):
    found = read(PLAIN, "a,AAK,2,P2,100", "a,AAK,2,P1,100", "a,AAK,2,P1,100")
    assert found.ions["proteins"].to_list() == [["P1", "P2"]]
    assert values(found) == {("a", "AAK", 2): 100}


def test_peptides_that_are_not_understood_stay_distinct(read):
    forms = {
        "pep_17": "pep_17",
        "pep-17": "pep-17",
        "17": "17",
        "AM(ox)R(xyz)": "AM[UNIMOD:35]R[INFO:xyz]",
        "AM(ox)R(zyx)": "AM[UNIMOD:35]R[INFO:zyx]",
        "[Odd [x]]-AMR": "[INFO:Odd {x}]-AMR",
        "AMR[INFO:b]": "AMR[INFO:b]",
        "AMR": "AMR",
        "[+42.0106]-AMR": "[UNIMOD:1]-AMR[INFO:{+42.0106}-AMR]",
        "A[+42.0106]MR": "[UNIMOD:1]-AMR[INFO:A{+42.0106}MR]",
    }
    found = read(PLAIN, *(f"a,{text},2,P1,{100 + at}" for at, text in enumerate(forms)))
    assert values(found) == {("a", form, 2): 100 + at for at, form in enumerate(forms.values())}
    plain = found.ions.select(sequence(pl.col("peptidoform"))).to_series()
    assert set(plain) == {"AMR", "pep_17", "pep17", "17"}


def test_two_notations_in_different_runs_are_one_ion(read):
    found = read(PLAIN, "a,AM[+15.9949]K,2,P1,100", "b,AM(Oxidation)K/2,,P1,200")
    assert values(found) == {("a", "AM[UNIMOD:35]K", 2): 100, ("b", "AM[UNIMOD:35]K", 2): 200}


def test_the_commonest_modifications_are_spelt_as_without_the_short_cut():
    texts = pl.Series([form.format(tag) for tag in peptides._COMMONEST for form in ("{}K", "A{}")])
    expected = dict(to_proforma(texts).select("peptide", "peptidoform").rows())
    assert peptides.peptidoforms(texts).to_list() == [expected[text] for text in texts]


def test_distinct_files_stay_distinct_runs(read):
    files = [r"D:\x\s.raw", r"D:\y\s.raw", "t.raw", "t.d", "/data/u.1.d/", "v.wiff"]
    found = read(PLAIN, *(f"{file},AAK,2,P1,{100 + at}" for at, file in enumerate(files)))
    names = ["x_s", "y_s", "t.raw", "t.d", "u.1", "v"]
    assert values(found) == {(name, "AAK", 2): 100 + at for at, name in enumerate(names)}


DIANN = (
    "Run,Channel,Modified.Sequence,Precursor.Charge,Protein.Ids,Protein.Group,Genes,Decoy,RT,"
    "Precursor.Quantity,Precursor.Normalised,Q.Value,Global.Q.Value,Global.PG.Q.Value,PG.Q.Value"
)


def test_diann(read):
    lines = (
        DIANN,
        "a,,(UniMod:1)AC(UniMod:4)K,2,P1;P2,P1,G1,0,2,100,999,0.001,0,0,0.04",
        "a,,CCK,2,P1,P1,G1,0,2,100,999,0.02,0,0,0",
        "a,,DDK,2,P1,P1,G1,0,2,100,999,0,0.02,0,0",
        "a,,EEK,2,P1,P1,G1,0,2,100,999,0,0,0.02,0",
        "a,,FFK,2,P1,P1,G1,0,2,100,999,0,0,0,0.06",
        "a,,GGK,2,P1,P1,G1,1,2,100,999,0,0,0,0",
        "a,,HHK,2,P3;P4,P3;P4,G3;G4,0,2,200,999,0,0,0,0",
    )
    found = read(*lines)
    assert (found.tool, found.column, found.is_normalized) == (
        "DIA-NN",
        "Precursor.Quantity",
        False,
    )
    assert values(found) == {("a", "HHK", 2): 200, ("a", "[UNIMOD:1]-AC[UNIMOD:4]K", 2): 100}
    assert found.values("a").row(1) == (1, 100, 120, 0.001, None)
    assert found.names.rows() == [("P1", "G1", None, None)]
    assert list(found.dropped.values()) == [1] * 5
    assert len(read(*lines, limits=Limits(0.01, 0.05, 0.01, "")).ions) == 3


def test_dianns_matrix(read):
    found = read(
        "Protein.Group,Protein.Ids,Protein.Names,Genes,First.Protein.Description,Proteotypic,"
        r"Stripped.Sequence,Modified.Sequence,Precursor.Charge,Precursor.Id,D:\A-1.d,D:\A_1.raw.dia",
        "P1,P1,X_HUMAN,G1,Kinase,1,AAK,AAK,2,AAK2,100,",
        "P1,P1,X_HUMAN,G1,Kinase,1,AAK,AAK,3,AAK3,200,300",
    )
    assert found.is_normalized
    assert values(found) == {("A-1", "AAK", 2): 100, ("A-1", "AAK", 3): 200, ("A_1", "AAK", 3): 300}


def test_a_wide_parquet_file_keeps_each_value_in_its_run(read, tmp_path):
    ions = {"peptide": ["CCK", "AAK"], "proteins": "P", "q_value": 0, "score": 1}
    runs = {f"r{at}": [100 + at, 1000 + at] for at in range(120)}
    pl.DataFrame(ions | {"spectral_angle": 1} | runs).write_parquet(tmp_path / "wide")
    assert values(read(tmp_path / "wide")) == {
        (run, peptide, None): value
        for run, cells in runs.items()
        for peptide, value in zip(ions["peptide"], cells, strict=True)
    }


def test_spectronauts_precursors(read):
    found = read(
        "R.Condition,R.FileName,R.Replicate,PG.ProteinGroups,EG.PrecursorId,EG.Qvalue,EG.IsImputed,"
        "FG.Quantity,FG.MS2RawQuantity,F.FrgIon,F.ExcludedFromQuantification",
        "ill,a,1,P1,_[Acetyl (Protein N-term)]M[Oxidation (M)]AK_.2,0,False,9,100,y3,True",
        "ill,a,1,P1,_[Acetyl (Protein N-term)]M[Oxidation (M)]AK_.2,0,False,9,100,y4,True",
        "ill,a,1,P1,_CCK_.3,0,True,9,100,y3,False",
        "ill,a,1,P1,_DDK_.3,Profiled,False,9,100,y3,False",
        "ill,a,1,P1,_EEK_.3,,False,9,Filtered,y3,False",
        "ill,a,1,P1,_FFK_.3,0,False,9,,y3,False",
        "Not Defined,b,1,P1,_CCK_.3,0,False,1,1,y3,False",
    )
    assert (found.column, found.is_normalized) == ("FG.MS2RawQuantity", False)
    assert values(found) == {("a", "[UNIMOD:1]-M[UNIMOD:35]AK", 2): 100}
    assert found.runs[:, :5].rows() == [
        ("a", None, "ill", None, None),
        ("b", None, None, None, None),
    ]


def test_a_missing_fragment_makes_no_false_ratio(read):
    rows = [
        ("a", "y3", 100, False), ("a", "y4", 300, False), ("a", "y5", 600, False),
        ("b", "y3", 200, False), ("b", "y4", 600, False), ("b", "y5", 9999, True),
        ("c", "y3", 0, False), ("c", "y4", 150, False),
        ("d", "y9", 500, False),
    ]  # fmt: skip
    found = read(
        "R.FileName,PG.ProteinGroups,EG.ModifiedSequence,FG.Charge,F.FrgIon,F.PeakArea,"
        "F.ExcludedFromQuantification",
        *("{},P1,_AAK_,2,{},{},{}".format(*row) for row in rows),
    )
    expected = {("a", "AAK", 2): 1000, ("b", "AAK", 2): 2000, ("c", "AAK", 2): 500}
    assert values(found) == pytest.approx(expected)


def test_alphadia(read):
    long = read(
        "raw.name,precursor.sequence,precursor.charge,precursor.mods,precursor.mod_sites,"
        "precursor.intensity,pg.intensity,precursor.qval,pg.qval,pg.proteins,precursor.channel",
        "a,AMK,2,Oxidation@M;Acetyl@Protein_N-term,2;0,100,9,0,0,P1,0",
        "a,AMK,2,,,200,9,0,0,P1,0",
        "a,CCK,2,,,200,9,0,0.02,P2,0",
    )
    wide = read(
        "mod_seq_charge_hash,a,pg,sequence,mods,mod_sites,charge",
        "11,100,P1,AMK,Acetyl@Protein N-term;Oxidation@M,0;2,2",
        "12,200,P1,AMK,,,2",
    )
    expected = {("a", "AMK", 2): 200, ("a", "[UNIMOD:1]-AM[UNIMOD:35]K", 2): 100}
    assert values(long) == values(wide) == expected
    assert long.is_normalized and wide.is_normalized


def test_fragpipe_adds_up_faims_voltages(read):
    found = read(
        "Peptide Sequence,Modified Sequence,Charge,Compensation Voltage,Protein,Mapped Proteins,"
        "a Intensity,b Intensity,a MaxLFQ Intensity,a Match Type,b Match Type",
        "AMK,n[42.0106]AM[15.9949]K,2,-45,P1,P2,100,50,9,MS/MS,MBR",
        "AMK,n[42.0106]AM[15.9949]K,2,-65,P1,P2,300,0,9,MBR,unmatched",
    )
    ion = ("[UNIMOD:1]-AM[UNIMOD:35]K", 2)
    assert (found.column, found.is_normalized) == ("Intensity", True)
    assert values(found) == {("a", *ion): 400, ("b", *ion): 50}
    assert values(found, "is_transfer") == {("a", *ion): False, ("b", *ion): True}
    assert found.ions["proteins"].to_list() == [["P1", "P2"]]


def test_maxquants_evidence(read):
    found = read(
        "Modified sequence,Proteins,Leading razor protein,Type,Raw file,Experiment,Fraction,Charge,"
        "Retention time,Intensity,Reverse,Potential contaminant",
        "_AApSK_,P1,P1,MULTI-MSMS,a,S,1,2,10,100,,",
        "_AApSK_,P1,P1,MULTI-MSMS,a,S,1,2,11,300,,",
        "_AApSK_,P1,P1,MSMS,a,S,1,2,12,,,",
        "_AApSK_,P1,P1,MULTI-MATCH,b,S,2,2,10,50,,",
        "_CCK_,,CON__P2,MULTI-MSMS,a,S,1,2,10,70,,+",
        "_DDK_,,REV__P2,MULTI-MSMS,a,S,1,2,10,70,+,",
    )
    assert found.ions[:, :4].rows() == [
        ("AAS[UNIMOD:21]K", 2, ["P1"], False),
        ("CCK", 2, ["CON__P2"], True),
    ]
    assert found.values("a").row(0) == (0, 400, 660, None, False)
    assert found.values("b").rows() == [(0, 50, 600, None, True)]
    assert found.runs[:, :5].rows() == [("a", "S", None, None, 1), ("b", "S", None, None, 2)]


def test_maxquants_peptides(read):
    found = read(
        "Sequence,Proteins,Leading razor protein,Charges,Identification type H,Intensity,"
        "Intensity H,Intensity L,LFQ intensity H,LFQ intensity L",
        "AAK,P1,P1,2;3,By matching,300,100,200,9,9",
    )
    assert values(found) == {("H", "AAK", None): 100, ("L", "AAK", None): 200}
    assert list(values(found, "is_transfer").values()) == [True, None]


def test_sage(read):
    wide = read(
        "peptide,charge,proteins,q_value,score,spectral_angle,fullscan.mzML,b.mzML",
        "AAK,-1,P1,0.01,1,1,100.125,0.0",
        "CCK,-1,P1,0.02,1,1,100.125,NA",
    )
    long = pl.DataFrame(
        {"peptide": "AAK", "stripped_peptide": "AAK", "charge": None, "proteins": "P1"}
        | {"is_decoy": [False, True], "q_value": 0.01, "filename": "fullscan.mzML"}
        | {"intensity": [100.125, 7]},
        schema_overrides={"q_value": pl.Float32},
    )
    assert values(wide) == values(read(long)) == {("fullscan", "AAK", None): 100.125}


@pytest.mark.parametrize("space", [" ", ""])
def test_skylines_transitions_in_one_wiff_file(read, space):
    found = read(
        "Protein Name,Peptide Modified Sequence,Precursor Charge,Fragment Ion,Product Charge,"
        "Isotope Label Type,Condition,BioReplicate,File Name,Replicate Name,Area,Truncated".replace(
            " ", space
        ),
        "P1,AC[+57]K,2,y3,1,light,ill,7,all.wiff,a,100,False",
        "P1,AC[+57]K,2,y3,2,light,ill,7,all.wiff,a,300,False",
        "P1,AC[+57]K,2,y3,1,heavy,ill,7,all.wiff,a,5000,False",
        "P1,AC[+57]K,2,y3,1,light,well,8,all.wiff,b,200,False",
        "P1,AC[+57]K,2,y3,2,light,well,8,all.wiff,b,10,True",
        "P1,AC[+57]K,2,y4,1,light,well,8,all.wiff,b,#N/A,#N/A",
    )
    assert values(found) == {("a", "AC[UNIMOD:4]K", 2): 400, ("b", "AC[UNIMOD:4]K", 2): 800}
    assert found.runs[:, :5].rows() == [
        ("a", None, "ill", "7", None),
        ("b", None, "well", "8", None),
    ]
    assert found.dropped == {HEAVY: 1, NO_QUANTITY: 1, "a truncated peak": 1}


def test_msstats_fractions_make_samples(read):
    found = read(
        "ProteinName,PeptideSequence,PrecursorCharge,FragmentIon,IsotopeLabelType,Condition,"
        "BioReplicate,Run,Fraction,Intensity,Reference",
        "P1,.(Acetyl)AAK,2,NA,L,ill,1,1,1,100,a.mzML",
        "P1,.(Acetyl)AAK,2,NA,L,ill,1,1,1,70,a.mzML",
        "P1,.(Acetyl)AAK,2,NA,L,ill,1,2,2,200,b.mzML",
    )
    assert list(values(found).values()) == [100, 200]
    assert found.runs[:, :5].rows() == [
        ("a", "ill_1", "ill", "1", 1),
        ("b", "ill_1", "ill", "1", 2),
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([""], "the file is empty"),
        ([PLAIN], "has no rows"),
        (["run,peptide,proteins,area", "a,AAK,P1,100"], "lacks intensity"),
        ([f"{PLAIN},intensity", "a,AAK,2,P1,1,2"], 'two columns are named "intensity"'),
        ([PLAIN, "a,AAK,2,P1,100", "b,AAK,2,P1,5", "a,AAK,2,P1,200"], "lines 2 and 4: AAK with"),
        ([PLAIN, "a,AAK,2,P1,100", "a,CCK,2,P1,-3"], "line 3: the intensity -3 is negative"),
        ([PLAIN, "a,AAK,2,P1,inf"], "line 2: the intensity inf"),
        ([PLAIN, *(f"r{at},AAK,2,P1,{15.3 + at}" for at in range(12))], "are logarithms"),
        ([PLAIN, "a,AAK,2,P1,much"], 'line 2: "much" in the column "intensity"'),
        ([PLAIN, "a,AAK,2.5,P1,100"], 'line 2: the charge "2.5"'),
        ([PLAIN, "a,AAK,2,P1,100", ",AAK,2,P1,100"], "line 3: the row names no run"),
        ([PLAIN, "a,,2,P1,100"], "line 2: the peptide"),
        ([PLAIN, "a,AAK,2,P1,100,7"], "line 2: the row has more cells"),
        ([f"{PLAIN},decoy", "a,AAK,2,P1,100,maybe"], "neither true nor false"),
        ([f"{PLAIN},q_value", "a,AAK,2,P1,100,0.5"], "no value is left .q_value above 0.01: 1"),
        ([f"{PLAIN},q_value", "a,AAK,2,P1,100,-3"], "line 2: .* not a q-value"),
        ([PLAIN, "a,AAK,2,rev_P1,100"], "no value is left .a decoy: 1"),
        ([f"{PLAIN},label", "a,AAK,2,P1,100,127N", "a,AAK,2,P1,100,x"], 'line 3: the label is "x"'),
        ([DIANN, "a,H,AAK,2,P1,P1,G1,0,2,100,999,0,0,0,0"], "labelled"),
        ([DIANN, "a,,AAK(SILAC-K-H),2,P1,P1,G1,0,2,100,999,0,0,0,0"], "labelled"),
        (["Raw file,Modified sequence,Charge,Intensity,Ratio H/L"], "labelled"),
        (["Run,ProteinName,PeptideSequence,Charge,Channel,Intensity"], "labelled"),
        (["Protein IDs,Majority protein IDs,Intensity a"], "Give evidence.txt"),
        (["Protein.Group,Protein.Names,Genes,First.Protein.Description,a.raw"], "pr_matrix"),
        (["Protein,Protein ID,Protein Probability,a Intensity"], "Give combined_ion.tsv"),
        (["peptide,proteins,filename,sage_discriminant_score"], "Give lfq.tsv"),
        (["R.FileName,PG.ProteinGroups,PG.Quantity"], "FG.MS2RawQuantity"),
        (["run,mod_seq_charge_hash,pg,sequence,charge,mods,mod_sites,intensity"], "group's"),
        (["Run,Modified.Sequence,Precursor.Charge,Precursor.Id"], "Precursor.Quantity"),
        (
            ["Replicate,Protein,Peptide,Precursor Charge,Total Area", "a,P,AK,2,90", "a,P,AK,2,80"],
            "two intensities",
        ),
    ],
)
def test_refusals(read, lines, message):
    with pytest.raises(InputError, match=f"table.tsv.*{message}"):
        read(*lines)


def test_what_is_no_table_is_refused(read, tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    for path in (tmp_path / "cut.parquet", tmp_path / "absent.tsv", tmp_path):
        with pytest.raises(InputError, match=path.name):
            read(path)


def test_info_tells_quantities_from_psms(tmp_path):
    (path := tmp_path / "table.csv").write_text(f"{PLAIN},rt\na,AAK,2,P1,100,5\nb,AAK,2,P1,0,5\n")
    facts = describe(path)
    assert (facts["kind"], facts["values"], facts["runs"]) == ("quantities", 1, ["a", "b"])
    path.write_text(f"{PLAIN},scan\na,AAK,2,P1,100,5\n")
    assert describe(path)["kind"] == "identifications"
