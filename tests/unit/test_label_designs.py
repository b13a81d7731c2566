"""Labels in the designs of other programs."""

import pytest
from mzloom import InputError
from mzloom.io.design import read_design

COLUMNS = "run", "label", "sample", "fraction"


def read(path, text, *columns):
    path.write_text(text)
    return read_design(path).select(*COLUMNS, *columns).rows()


def test_sdrf_has_labels_and_a_pool(tmp_path):
    text = (
        "source name\tcomment[label]\tcomment[data file]\tfactor value[disease]\n"
        "s1\tAC=PRIDE:0000516;NT=TMT126\ta.raw\tnormal\n"
        "s2\tTMT127N\ta.raw\ttumour\n"
        "pool\tTMT131\ta.raw\tpool\n"
    )
    assert read(tmp_path / "a.sdrf.tsv", text, "group", "role") == [
        ("a", "126", "s1", 1, "normal", None),
        ("a", "127N", "s2", 1, "tumour", None),
        ("a", "131N", "pool", 1, "pool", "bridge"),
    ]


def test_sdrf_marks_a_pool_in_a_column_of_its_own(tmp_path):
    text = "source name,characteristics[pooled sample],comment[label],comment[data file],group\n"
    text += "s1,not pooled,TMT126,a.raw,x\nmix,pooled,TMT127N,a.raw,not applicable\n"
    assert [row[-1] for row in read(tmp_path / "a.csv", text, "role")] == [None, "bridge"]


@pytest.mark.parametrize(
    ("groups", "bridges"), [("NHHC", 1), ("NNHH", 0), ("NNNHHCC", 0), ("NNHHCC", 2)]
)
def test_norm_is_a_bridge_only_where_it_can_be_one(tmp_path, groups, bridges):
    rows = [f"a,{113 + at},s{at},{it.replace('N', 'Norm')}" for at, it in enumerate(groups)]
    found = read(tmp_path / "a.csv", "\n".join(["file,label,sample,group", *rows]), "role")
    assert [row[-1] for row in found].count("bridge") == bridges


def test_one_annotation_is_not_stretched_over_two_plexes(tmp_path):
    (path := tmp_path / "annotation.txt").write_text("126 a\n127N b\n")
    with pytest.raises(InputError, match="several folders"):
        read_design(path, spectra=[tmp_path / "p1/a.mzML", tmp_path / "p2/b.mzML"])


def test_numbered_labels_are_refused_as_labels(tmp_path):
    with pytest.raises(InputError, match='the label is "1"'):
        read(tmp_path / "a.csv", "file,label,sample\na,1,x\na,2,y\n")


def test_openms_numbers_its_labels(tmp_path):
    rows = [f"1\t{part}\tf{part}.mzML\t{label}\t{label}" for part in (1, 2) for label in (1, 2)]
    text = "Fraction_Group\tFraction\tSpectra_Filepath\tLabel\tSample\n" + "\n".join(rows)
    assert read(tmp_path / "d.tsv", text) == [
        (f"f{part}", f"#{label}", str(label), part) for part in (1, 2) for label in (1, 2)
    ]


def test_fragpipes_annotation_is_for_the_runs_beside_it(tmp_path):
    with pytest.raises(InputError, match="no runs were found"):
        read(tmp_path / "annotation.txt", "126 a\n127N b\n127C NA\n")
    for name in ("f10", "f9"):
        (tmp_path / f"{name}.mzML").touch()
    assert sorted(read(tmp_path / "annotation.txt", "126 a\r\n127N\tb\r\n127C NA\r\n")) == [
        ("f10", "126", "a", 2),
        ("f10", "127N", "b", 2),
        ("f9", "126", "a", 1),
        ("f9", "127N", "b", 1),
    ]


def test_fragpipes_experiment_annotation_has_a_folder_for_each_plex(tmp_path):
    lines = ["plex\tchannel\tsample\tsample_name\tcondition\treplicate"]
    for plex in "AB":
        (tmp_path / plex).mkdir()
        (tmp_path / plex / f"{plex}1.mzML").touch()
        lines += [f"{plex}\t{at}\t{plex}{at}\tx\tg{at}\t1" for at in (114, 115)]
    assert read(tmp_path / "experiment_annotation.tsv", "\n".join(lines), "group") == [
        (f"{plex}1", f"{at}", f"{plex}{at}", 1, f"g{at}") for plex in "AB" for at in (114, 115)
    ]
