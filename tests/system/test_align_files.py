import gzip

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.io.psms import read_results
from writers import Scan, mzml, mzxml

PEPTIDES = [f"PEPT{a}{b}K" for a in "ADEFGH" for b in "LNQSV"]
TIMES = np.linspace(100, 1550, len(PEPTIDES))


def write_table(path, times, peptides=PEPTIDES, **more):
    path.parent.mkdir(exist_ok=True)
    pl.DataFrame({"peptide": peptides, "rt": times, **more}).write_csv(path, separator="\t")
    return path


def times_of(path):
    return read_results(path).psms["rt"].to_numpy()


def write_line(path, slope=2.0, intercept=5.0):
    path.write_text(
        '<TrafoXML><Transformation name="linear">'
        f'<Param type="float" name="slope" value="{slope}"/>'
        f'<Param type="float" name="intercept" value="{intercept}"/></Transformation></TrafoXML>'
    )
    return path


@pytest.mark.parametrize(("reference", "shift"), [(None, 10), (1, 0), ("c", 50), ("file", 70)])
def test_each_kind_of_reference(tmp_path, reference, shift):
    files = [
        write_table(tmp_path / f"{n}.tsv", TIMES + s)
        for n, s in zip("abc", (0, 10, 50), strict=True)
    ]
    if reference == "file":
        reference = write_table(tmp_path / "library.tsv", TIMES + 70)
    result = mzloom.align_files(files, tmp_path / "out", reference=reference)
    for file in files:
        assert times_of(result.path / file.name) == pytest.approx(TIMES + shift, abs=1e-3)
    knots = result.alignment.filter(run="b").collect()
    assert knots["rt_aligned"].to_numpy() == pytest.approx(knots["rt"] + shift - 10, abs=1e-3)


def test_fractions_are_aligned_apart(tmp_path):
    shifts = {"a_1": 0, "b_1": 20, "a_2": 300, "b_2": 340}
    files = [write_table(tmp_path / f"{run}.tsv", TIMES + shift) for run, shift in shifts.items()]
    design = tmp_path / "design.txt"
    design.write_text("file,fraction\n" + "".join(f"{run}.raw,{run[-1]}\n" for run in shifts))
    out = mzloom.align_files(files, tmp_path / "out", design=design).path
    firsts = [times_of(out / file.name)[0] - TIMES[0] for file in files]
    assert firsts == pytest.approx([10, 10, 320, 320], abs=1e-3)


def test_the_runs_of_one_table_are_aligned_and_its_other_text_stays(tmp_path):
    rows = [
        f'"{run}; x";{peptide};{str((time + shift) / 60).replace(".", ",")};007'
        for run, shift in (("a", 0), ("b", 30))
        for peptide, time in zip(PEPTIDES, TIMES, strict=True)
    ]
    path = tmp_path / "all.csv.gz"
    path.write_bytes(
        gzip.compress("\n".join(["Title", "Run;Peptide;RT (min);Note", *rows]).encode())
    )
    out = mzloom.align_files(path, tmp_path / "out", reference="a; x", keep_original=True).path
    assert times_of(out / path.name) == pytest.approx([*TIMES, *TIMES], abs=1e-3)
    lines = gzip.decompress((out / path.name).read_bytes()).decode().split("\n")
    assert lines[:2] == ["Title", "original_RT;Run;Peptide;RT (min);Note"]
    original, *cells = lines[-1].split(";")
    assert float(original) == pytest.approx(TIMES[-1] + 30)
    assert cells == ['"b', ' x"', PEPTIDES[-1], "25,833333333", "007"]


@pytest.mark.parametrize(
    ("setting", "expected"),
    [({"adducts": True}, 0), ({"adducts": False, "min_score": 2}, 0), ({"adducts": False}, -50)],
)
def test_adducts_and_the_score_choose_the_anchors(tmp_path, setting, expected):
    count = len(PEPTIDES)
    both = {"adduct": ["H"] * count + ["Na"] * count, "score": [3] * count + [1] * count}
    files = [
        write_table(tmp_path / "a.tsv", TIMES, adduct="H", score=3),
        write_table(tmp_path / "b.tsv", [*TIMES, *TIMES + 100], PEPTIDES * 2, **both),
    ]
    out = mzloom.align_files(
        files, tmp_path / "out", reference=1, settings={"anchors": setting}
    ).path
    assert times_of(out / "b.tsv")[:count] == pytest.approx(TIMES + expected, abs=1e-3)


@pytest.mark.parametrize("text", [mzml, lambda scans: mzml(scans, minutes=True), mzxml])
def test_a_trafoxml_moves_spectra_and_nothing_else(tmp_path, text):
    path = tmp_path / "run.mzML"
    path.write_text(text([Scan(10, [100.5], [7]), Scan(11, [50], [1], 2, precursor=(100.5, 2))]))
    trafo = write_line(tmp_path / "any.trafoXML")
    out = mzloom.align_files(path, tmp_path / "out", trafos=trafo, keep_original=True).path
    old, new = mzloom.read_spectra(path), mzloom.read_spectra(out / path.name)
    assert new.headers["rt"].to_list() == pytest.approx([25, 27])
    assert new.headers.drop("rt").equals(old.headers.drop("rt"))
    assert new.points().drop("rt").equals(old.points().drop("rt"))
    again = mzloom.align_files(out / path.name, tmp_path / "2", trafos=trafo, keep_original=True)
    assert (again.path / path.name).read_text().count('name="original_RT" value="10"') == 1
    assert (again.path / path.name).read_text().count("original_RT") == 2


def test_maps_go_to_the_files_that_they_are_named_after(tmp_path):
    files = [write_table(tmp_path / f"{name}.tsv", TIMES) for name in ("a1", "a2")]
    trafos = [write_line(tmp_path / f"a{n}_comet.trafoXML", 1, n) for n in (2, 1)]
    out = mzloom.align_files(files, tmp_path / "out", trafos=trafos).path
    assert [times_of(out / file.name)[0] - TIMES[0] for file in files] == [1, 2]


def test_spectra_alone_are_aligned_by_their_features(cohort, tmp_path):
    result = mzloom.align_files(cohort.files("a1", "b1"), tmp_path, reference="a1")
    old, new = (
        mzloom.read_spectra(folder / "b1.mzML").headers["rt"]
        for folder in (cohort.folder, result.path)
    )
    b1_times, a1_times = (cohort.truth.filter(run=run)["rt"].to_numpy() for run in ("b1", "a1"))
    assert (
        np.median(np.abs(np.interp(b1_times, old, new) - a1_times))
        < 0.3
        < np.median(np.abs(b1_times - a1_times))
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"anchors.order": "tree", "rt_model.type": "lowess", "rt_model.span": 0.3},
        {"anchors.times": "psm", "align.reference": "b1"},
    ],
)
@pytest.mark.slow
def test_the_pipeline_aligns_by_identifications(cohort, identified, tmp_path, changes):
    settings = {"align.method": "identifications", **changes}
    arguments = {
        "ids": cohort.folder,
        "design": cohort.design,
        "settings": settings,
        "report": False,
    }
    result = mzloom.run(cohort.folder, tmp_path, **arguments)
    moved = [
        np.interp(truth["rt"], *result.alignment.filter(run=run).collect().drop("run"))
        for (run,), truth in cohort.truth.group_by("run")
    ]
    assert np.median(np.std(moved, axis=0)) < 0.4
    assert len(result.ions.collect()) == pytest.approx(len(identified.ions.collect()), rel=0.02)
    assert result.runs.select(pl.min("similarity_after")).collect().item() > 0.7


def test_named_results_go_to_their_runs(cohort, identified, tmp_path):
    ids = {}
    for number, run in enumerate(["a1", "a2", "b1", "b2"]):
        ids[run] = tmp_path / f"search{number}.csv"
        ids[run].write_bytes((cohort.folder / f"{run}.psms.csv").read_bytes())
    result = mzloom.run(
        cohort.folder, tmp_path / "out", ids=ids, design=cohort.design, report=False
    )
    assert result.ions.collect().equals(identified.ions.collect())


def test_an_unrelated_run_is_named_and_keeps_its_times(tmp_path, capsys):
    files = [write_table(tmp_path / name / "psm.tsv", TIMES) for name in "ab"]
    files.append(write_table(tmp_path / "odd.tsv", [5.0], ["STRANGER"]))
    assert execute(["align", *map(str, files), "-o", str(tmp_path / "out")]) == 3
    assert "Run odd: It shares no peptide" in capsys.readouterr().err
    assert (tmp_path / "out/odd.tsv").read_text() == files[2].read_text()
    assert {"a_psm.tsv", "b_psm.trafoXML"} < {path.name for path in (tmp_path / "out").iterdir()}


def test_bad_input_is_explained(cohort, result, tmp_path):
    a, b = (write_table(tmp_path / f"{name}.tsv", TIMES) for name in "ab")
    (tmp_path / "x.oms").write_bytes(b"SQLite format 3\0")
    (tmp_path / "x.trafoXML").write_text('<TrafoXML><Transformation name="lowess"/></TrafoXML>')
    out = tmp_path / "out"
    for files, folder, more, message in [
        ([a, tmp_path / "x.oms"], out, {}, "IDFileConverter"),
        ([a], out, {}, "one run cannot"),
        ([a, b], out, {"reference": 3}, "from 1 to 2"),
        ([a, b], out, {"reference": "c"}, "Name one of a, b"),
        ([a, b], tmp_path, {}, "would replace it"),
        ([a, b], result.path, {}, "result of `mzloom run`"),
        ([a, cohort.folder / "a1.psms.csv"], out, {}, "no retention times"),
        ([a], out, {"trafos": tmp_path / "x.trafoXML"}, r"x\.trafoXML: the lowess model needs"),
    ]:
        with pytest.raises(mzloom.InputError, match=message):
            mzloom.align_files(files, folder, **more)
