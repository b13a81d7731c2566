import pytest
from mzloom import InputError
from mzloom.cli.info import describe
from mzloom.io.cohort import list_runs
from mzloom.io.design import read_design
from mzloom.io.paths import run_name, spectra_files

PLAIN = "file\tsample\tgroup\nx.1.mzML\t001\tKontrolle ä\ny.mzML\t002\tb\n"


def design(tmp_path, content, name="design.tsv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\t", ";").replace("\n", ";;\r\n").encode("utf-8-sig"),
        "My study\n\n"
        + PLAIN.replace("\t", " , ").replace("file", '"File"').replace("\ny", "\n,,\ny"),
        PLAIN.replace("x.1.mzML", "C:\\data\\x.1.RAW").replace("\n", "\r"),
    ],
    ids=["plain", "utf16", "cp1252", "semicolons", "title", "windows"],
)
def test_a_plain_design_reads_the_same_however_it_was_saved(tmp_path, content):
    rows = (
        read_design(design(tmp_path, content)).select("run", "sample", "group", "fraction").rows()
    )
    assert rows == [("x.1", "001", "Kontrolle ä", 1), ("y", "002", "b", 1)]


def test_openms_two_tables_give_fractions_and_replicates(tmp_path):
    text = (
        "Fraction_Group\tFraction\tSpectra_Filepath\tLabel\tSample\n"
        "1\t1\td.mzML\t1\t1\n1\t2\ta.mzML\t1\t1\n2\t1\tb.mzML\t1\t1\n3\t1\tc.mzML\t1\t2\n"
        "\nSample\tMSstats_Condition\n1\tsick\n2\twell\n"
    )
    rows = read_design(design(tmp_path, text)).select(
        "run", "sample", "group", "fraction", "replicate"
    )
    assert rows.rows() == [
        ("a", "1", "sick", 2, 1),
        ("b", "1", "sick", 1, 2),
        ("c", "2", "well", 1, 1),
        ("d", "1", "sick", 1, 1),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a\tb\n1\t2\n", "no header"),
        ("file\tsample\n", "no rows"),
        ("file\tgruop\nx\ta\n", "line 1.*Did you mean group"),
        ("file\tgroup\nx\ta\ny\t\n", 'line 3: the column "group" is empty'),
        ("file\tgroup\nx\ta\nx.mzML\tb\n", "line 3.*listed twice"),
        ("file\tsample\tgroup\nx\t1\ta\ny\t1\tb\n", 'line 3: the sample "1" is in the groups'),
        ("file\tfraction\nx\tF1\ny\t2b\n", 'line 3: fraction is "2b"'),
        ("file\trole\nx\tblnk\n", 'line 2: the role is "blnk". Did you mean blank'),
        ("file,group,fraction\nw,a,1\nx,a,2\ny,b,1\n", "line 1: .*does not say which belong"),
        ("file,Sample ID,Sample Name\nw,1,a\nx,1,b\ny,2,c\n", "divide the runs differently"),
        ("file,group\nx,\n", 'line 2: the column "group" is empty'),
        ("file,Bacth\nx,1\n", "Did you mean batch"),
        ("file,sample,role\nx,1,\ny,1,blank\n", 'line 3: only some runs of the sample "1"'),
        ("file,group\nx,a,b\n", "line 2: the row has more cells"),
        ("Name\tFraction\tExperiment\n\t1\ta\n", "line 2: the row names no file"),
        ("x.raw\ta\t1\tDDA\ny.raw\ta\tII\tDDA\n", 'line 2: the bioreplicate is "II"'),
        ("x.raw\ta\t1\tDDA\ny.raw a 2 DDA\n", "line 2: this is no row of a FragPipe manifest"),
        ("x.mzML\ts1\t1\n", "no header"),
        ("file,label\nx,126\nx,127X\n", 'line 3: the label is "127X"'),
        ("file,label\nx,126\nx,114\n", "no kit has all the labels"),
        ("file,label,sample\nx,126,a\nx,TMT126,b\n", "line 3: the label of the run .* twice"),
        ("file,role\nx,bridge\n", "line 2: a bridge is a channel"),
    ],
)
def test_a_bad_design_names_the_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=r"design\.tsv.*" + message):
        read_design(design(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        "file,Role,group\na,Sample,x\nb,BLANK,\nc,Qc,\nd,,x\n",
        "File Name,Sample Type\na,Unknown\nb,Blank\nc,QC\nd,plasma\n",
        "source name\tcharacteristics[sample type]\tcomment[data file]\n1\tsingle cell\ta.raw\n"
        "2\tempty\tb.raw\n3\tNT=quality control sample;AC=X:1\tc.raw\n4\tnegative control\td.raw\n",
        "Spectra_Filepath\tSample\na.mzML\t1\nb.mzML\t2\nc.mzML\t3\nd.mzML\t4\n"
        "\nSample\tRole\n1\tsample\n2\tblank\n3\tqc\n4\t\n",
    ],
    ids=["plain", "sequence table", "SDRF", "OpenMS"],
)
def test_roles_are_read_in_every_form(tmp_path, content):
    roles = read_design(design(tmp_path, content))["role"]
    assert roles.to_list() == ["sample", "blank", "qc", None]


def test_spectra_are_found_from_the_design(tmp_path):
    for name in ("x.1.MZML.gz", "y.mzXML", "other.mzML"):
        (tmp_path / name).touch()
    runs = list_runs([], design(tmp_path, PLAIN.replace("y.mzML", "D:\\raw\\y.raw")), pytest.fail)
    assert runs["path"].to_list() == [str(tmp_path / "x.1.MZML.gz"), str(tmp_path / "y.mzXML")]
    with pytest.raises(InputError, match="no row for other"):
        list_runs(tmp_path, design(tmp_path, PLAIN), pytest.fail)


def test_run_names_are_unique(tmp_path):
    assert run_name("a/QC_1.5ng.v2.mzML.gz") == "QC_1.5ng.v2"
    for name in ("a/x.mzML", "a/x.mzXML", "b/x.mzML"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert spectra_files(tmp_path / "a") == {"x": tmp_path / "a/x.mzML"}
    assert list(spectra_files([tmp_path / "a", tmp_path / "b"])) == ["a_x", "b_x"]
    with pytest.raises(InputError, match='both be the run "x"'):
        spectra_files([tmp_path / "a/x.mzML", tmp_path / "a/x.mzXML"])


def read(path, *columns):
    warnings = []
    return read_design(path, warnings.append).select("run", *columns).rows(), warnings


def test_maxquants_experiments_are_samples(tmp_path):
    text = (
        "Name\tFraction\tExperiment\tPTM\r\na.1\t1\tliver\tFalse\r\nb\t2\tliver\tFalse\r\n"
        "c\t32767\tlung\tFalse\r\nd\t\t\tFalse\r\n"
    )
    (tmp_path / "combined").mkdir()
    path = design(tmp_path, text, "combined/experimentalDesignTemplate.txt")
    expected = [("a.1", "liver", 1), ("b", "liver", 2), ("c", "lung", 1), ("d", "d", 1)]
    assert read(path, "sample", "fraction") == (expected, [])
    assert describe(path).items() >= {"kind": "design", "samples": 3, "groups": ["all"]}.items()
    spectra = [tmp_path / f"{run}.mzML" for run, *_ in expected]
    for file in spectra:
        file.touch()
    assert list_runs([], path, pytest.fail)["path"].to_list() == list(map(str, spectra))


def test_maxquants_template_may_have_groups_and_enriched_runs(tmp_path):
    text = "Name,Fraction,Experiment,PTM,Group\na,,1,False,x\nb,,2,True,y\n"
    rows, (warning,) = read(design(tmp_path, text), "sample", "group")
    assert rows == [("a", "1", "x"), ("b", "2", "y")]
    assert "the enriched runs (b)" in warning


@pytest.mark.parametrize("name", ["files.fp-manifest", "renamed.tsv"])
def test_fragpipes_experiments_are_groups_of_bioreplicates(tmp_path, name):
    text = (
        "D:\\my data, 1\\a.RAW\trun\t1\tDDA\r\n// a comment\r\n\\\\server\\b.d\\\trun\t2\tDDA+\r\n"
        "/data/c.mzBIN\tdrug\t1\tDDA"
    )
    path = design(tmp_path, text, name)
    expected = [
        ("a", "run_1", "run", "run_1"),
        ("b", "run_2", "run", "run_2"),
        ("c", "drug_1", "drug", "drug_1"),
    ]
    assert read(path, "sample", "group", "subject") == (expected, [])
    assert describe(path)["groups"] == ["drug", "run"]
    for run in "abc":
        (tmp_path / f"{run}.mzML").touch()
    assert list_runs([], path, pytest.fail)["run"].to_list() == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "samples"),
    [("a.raw\t\t\tDDA\nb.raw\t\t\tDDA", "ab"), ("a.raw\nb.raw", "ab"), ("a.d\tx\nb.d\ty", "xy")],
)
def test_a_manifest_without_bioreplicates_has_no_groups(tmp_path, text, samples):
    expected = [("a", samples[0], "all"), ("b", samples[1], "all")]
    assert read(design(tmp_path, text, "x.fp-manifest"), "sample", "group") == (expected, [])


def test_runs_of_one_bioreplicate_are_fractions_in_natural_order(tmp_path):
    text = "F10.raw\tx\t1\tDDA\nF2.raw\tx\t1\tDDA\nG.raw\tx\t2\tDIA\n"
    rows, warnings = read(design(tmp_path, text), "sample", "fraction")
    assert rows == [("F10", "x_1", 2), ("F2", "x_1", 1), ("G", "x_2", 1)]
    assert "the data type DIA is not used" in warnings[0]
    assert "(x_1). They are taken as fractions" in warnings[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,group\na,Control\nb,control\n", 'groups "Control" and "control" differ only in'),
        ("file,sample\na,s1\nb,S1\n", 'samples "s1" and "S1" differ only in'),
        ("file,Treatment,Strain\na,x,1\nb,y,2\n", '"treatment" or "strain", rename it to "group"'),
        ("file,diet,note\na,x,1\nb,y,2\nc,y,3\n", 'in the column "diet", rename'),
        ("file,diet,role\na,x,\nb,y,\nc,y,\nd,,blank\n", 'in the column "diet", rename'),
        ("Name,Experiment,Cohort\na,1,x\nb,2,y\n", 'in the column "cohort", rename'),
        ("Spectra_Filepath,Sample\na.mzML,1\nb.mzML,2\nSample,Cohort\n1,x\n2,y\n", '"cohort"'),
    ],
)
def test_a_likely_slip_in_the_groups_is_warned_of(tmp_path, text, message):
    path, warnings = design(tmp_path, text), []
    for run in "abcd":
        (tmp_path / f"{run}.mzML").touch()
    list_runs([], path, warnings.append)
    assert len(warnings) == 1 and message in warnings[0]
    assert describe(path)["warnings"] == warnings


@pytest.mark.parametrize(
    "text",
    [
        "file,group,batch\na,x,1\nb,x,1\nc,x,2\n",
        "file,replicate,fraction,species\na,1,1,rat\nb,1,2,rat\nc,2,1,rat\n",
    ],
)
def test_other_columns_are_no_cause_for_a_warning(tmp_path, text):
    assert read(design(tmp_path, text)) == ([("a",), ("b",), ("c",)], [])


@pytest.mark.parametrize("word", ["unknown", "?", "-", "None"])
def test_subjects_that_are_not_known_make_no_pair(tmp_path, word):
    text = f"file,group,subject\na,x,{word}\nb,x,p1\nc,y,{word}\nd,y,p1\n"
    assert read_design(design(tmp_path, text))["subject"].to_list() == ["a", "p1", "c", "p1"]


def test_a_spectral_library_is_not_described_as_a_design(tmp_path):
    text = "Name: caffeine\nPrecursorMZ: 195.0877\nPrecursor_type: [M+H]+\nNum Peaks: 1\n138.07 9\n"
    facts = describe(design(tmp_path, text, "library.msp"))
    assert (facts["kind"], facts["spectra"]) == ("spectral library", 1)
