"""Files under the names and in the folders that labs give them."""

import shutil

import mzloom
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.io.cohort import list_runs


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [folder / name for name in names]


def found(folder, spectra=(), design=None):
    if design:
        (folder / "design.csv").write_text(design)
    runs = list_runs(spectra, design and folder / "design.csv", lambda message: None)
    return [
        (run, path.removeprefix(str(folder))[1:].replace("\\", "/"), sample)
        for run, path, sample in runs["run", "path", "sample"].rows()
    ]


def test_extensions_in_any_case_and_dots_in_names(tmp_path):
    touch(tmp_path, "a.1.MZML", "b 2.5 µg.mzXML.GZ", "試料.raw.mzml", "._a.1.MZML")
    assert [run for run, *_ in found(tmp_path, tmp_path)] == ["a.1", "b 2.5 µg", "試料"]


def test_a_vendor_name_means_the_converted_file_beside_it(tmp_path):
    touch(tmp_path, "a.RAW", "a.mzML", "b.d/analysis.tdf", "B.mzML", "c.raw/_FUNC001.DAT")
    assert [path for _, path, _ in found(tmp_path, [tmp_path / "a.RAW", tmp_path / "b.d"])] == [
        "B.mzML",
        "a.mzML",
    ]
    assert found(tmp_path, design="file,sample\nD:\\Data\\a.raw,1\n") == [("a", "a.mzML", "1")]
    with pytest.raises(mzloom.InputError, match=r'msconvert ".*c\.raw" --mzML'):
        found(tmp_path, [tmp_path / "c.raw"])


def test_a_thermo_file_is_read_unless_it_has_been_converted(tmp_path):
    touch(tmp_path, "a.RAW", "A.mzXML", "b.raw", "c.raw", "c.mzML.gz")
    expected = ["A.mzXML", "b.raw", "c.mzML.gz"]
    for spectra in (tmp_path, tmp_path / "*.[rR]*", sorted(tmp_path.iterdir())):
        assert [path for _, path, _ in found(tmp_path, spectra)] == expected
    by_design = found(tmp_path, design="file\na.RAW\nD:\\b.raw\nc.raw\n")
    assert [path for _, path, _ in by_design] == expected


@pytest.mark.parametrize("prefix", ["", "C:\\Study\\"])
@pytest.mark.parametrize("given", [0, 1, 2])
def test_a_design_tells_namesakes_apart_by_their_folders(prefix, given, tmp_path):
    files = touch(tmp_path, "day1/qc.mzML", "day2/qc.mzML")
    design = f"file,sample\n{prefix}day1\\qc.raw,first\n{prefix}day2\\qc.raw,second\n"
    expected = [("day1_qc", "day1/qc.mzML", "first"), ("day2_qc", "day2/qc.mzML", "second")]
    assert found(tmp_path, files[:given], design) == expected[: given or 2]


def test_a_design_that_cannot_tell_namesakes_apart_is_refused(tmp_path):
    files = touch(tmp_path, "day1/qc.mzML", "day2/qc.mzML", "qc.mzML")
    with pytest.raises(mzloom.InputError, match="no row for day2_qc"):
        found(tmp_path, files[:2], "file\nday1/qc\nday3/qc\n")
    with pytest.raises(mzloom.InputError, match="would all be"):
        found(tmp_path, design="file\nC:\\x\\qc.raw\nC:\\y\\qc.raw\n")


@pytest.mark.parametrize(
    "inside", [False, True], ids=["by the results' folder", "by a Windows path"]
)
def test_namesakes_get_separate_results(inside, cohort, identified, tmp_path):
    for folder, run in (("день 1.0", "a1"), ("день [2]", "b1")):
        (tmp_path / folder).mkdir()
        shutil.copy(*cohort.files(run), tmp_path / folder / "x y.MZML")
        psms = cohort.psms(run).with_columns(
            run=pl.lit(f"D:\\{folder}\\x y.raw" if inside else "x y")
        )
        psms.write_csv(tmp_path / f"{run}.CSV" if inside else tmp_path / folder / "psms.csv")
    folders = sorted(tmp_path.glob("день*"))
    result = mzloom.run(folders, tmp_path / "résultat #1", ids=tmp_path if inside else folders)
    assert result.runs.collect()["run"].to_list() == ["день 1.0_x y", "день [2]_x y"]
    counts = identified.runs.filter(pl.col("run").is_in(["a1", "b1"])).collect()
    assert result.runs.collect()["n_psms"].to_list() == pytest.approx(
        counts["n_psms"].to_list(), rel=0.03
    )
    assert result.ions.select("run").unique().collect().height == 2


def test_no_name_in_a_file_leads_outside_the_output(cohort, tmp_path):
    (inputs := tmp_path / "in").mkdir()
    names = {"a1": "../../up", "a2": "..", "b1": "C:\\..\\con"}
    pl.concat(
        cohort.psms(run).with_columns(run=pl.lit(name), rt="scan") for run, name in names.items()
    ).write_csv(inputs / "all.csv")
    assert execute(["align", str(inputs / "all.csv"), "-o", str(tmp_path / "out" / "aligned")]) == 0
    design = f"file,sample,group\n{cohort.files('a1')[0]},../../sample,../group\n"
    (inputs / "design.csv").write_text(design)
    result = mzloom.run(out=tmp_path / "out" / "run", design=inputs / "design.csv", report=False)
    mzloom.export_result(result, "featurexml", tmp_path / "out" / "features")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "aligned",
        "features",
        "run",
    ]
