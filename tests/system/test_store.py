import os
import re
import shutil
from pathlib import Path

import mzloom
import pytest
from mzloom.cli import execute
from mzloom.detect import stages as detection
from mzloom.engine.folder import locked
from simulated import assert_same_tables


@pytest.fixture
def reads(monkeypatch):
    """The runs whose spectra were read."""
    names, read_run = [], detection.read_with_fragments
    monkeypatch.setattr(
        detection,
        "read_with_fragments",
        lambda path, *args, **options: names.append(path.stem) or read_run(path, *args, **options),
    )
    return names


@pytest.mark.slow
def test_only_what_changed_is_detected_again(cohort, tmp_path, reads):
    files = [Path(shutil.copy(file, tmp_path)) for file in cohort.files("a1", "a2", "b1")]
    out = tmp_path / "out"

    def detected(*args, **kwargs):
        reads.clear()
        mzloom.run(*args, **kwargs)
        return sorted(reads)

    assert detected(files[:2], out) == ["a1", "a2"]
    assert detected(files, out) == ["b1"]
    assert detected(files, out, settings={"match.feature_quantity": "max_height"}) == []
    before = files[0].stat()
    files[0].write_bytes(files[0].read_bytes().replace(b'id="scan=1"', b'id="scan=0"'))
    os.utime(files[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    files[1].touch()
    assert detected(files, out) == ["a1"]
    assert_same_tables(mzloom.open(out), mzloom.run(files, tmp_path / "fresh"))
    assert detected(files, out, settings={"peaks.min_scans": 4}) == ["a1", "a2", "b1"]


def test_damaged_cache_entries_are_built_again(cohort, result, tmp_path):
    mzloom.run(cohort.folder, tmp_path, design=cohort.design)
    for index, entry in enumerate(sorted((tmp_path / "mzloom-cache/entries").iterdir())):
        files = sorted(entry.iterdir())
        file = files[index % len(files)]
        file.write_bytes(file.read_bytes().replace(b"1", b"2", 40))
    assert_same_tables(result, mzloom.run(cohort.folder, tmp_path, design=cohort.design))


def test_a_failure_midway_leaves_the_earlier_result_whole(cohort, result, tmp_path, monkeypatch):
    shutil.copytree(result.path, tmp_path / "out")

    def fail(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("mzloom.match.cohort.cluster_q_values", fail)
    with pytest.raises(KeyboardInterrupt):
        mzloom.run(cohort.files("a1", "a2"), tmp_path / "out", overwrite=True)
    assert_same_tables(result, mzloom.open(tmp_path / "out"))


def test_a_commit_cut_short_is_finished_on_opening(cohort, result, tmp_path, monkeypatch):
    mzloom.run(cohort.files("a1"), tmp_path)
    replace = Path.replace

    def fail_at_peaks(path, target):
        if path.name == "peaks.parquet":
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_at_peaks)
        with pytest.raises(KeyboardInterrupt):
            mzloom.run(cohort.folder, tmp_path, design=cohort.design)
    assert_same_tables(result, mzloom.open(tmp_path))


def test_other_peoples_files_are_left_alone(cohort, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "peaks.parquet").write_text("mine")
    with pytest.raises(mzloom.InputError, match=r"peaks\.parquet, which mzloom did not write"):
        mzloom.run(cohort.files("a1"), tmp_path)
    assert (tmp_path / "peaks.parquet").read_text() == "mine"
    (tmp_path / "peaks.parquet").unlink()
    mzloom.run(cohort.files("a1"), tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_second_writer_is_refused(cohort, tmp_path):
    with locked(tmp_path, "run"), pytest.raises(mzloom.InputError, match="another mzloom process"):
        mzloom.run(cohort.files("a1"), tmp_path)


def test_forgetting_the_search_results_deletes_nothing(
    cohort, identified, result, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    out = shutil.copytree(identified.path, tmp_path / "out")
    with pytest.raises(
        mzloom.InputError, match=r"Add --search or --ids.*overwrite=True"
    ) as refusal:
        mzloom.run(cohort.folder, out, design=cohort.design)
    named = re.findall(r"(\w+)\.parquet", str(refusal.value))
    assert set(named) == set(identified.tables) - set(result.tables)
    command = ["run", str(cohort.folder), "--design", str(cohort.design), "-o", str(out)]
    assert execute(command) == 2
    assert "proteins.parquet" in capsys.readouterr().err
    assert_same_tables(identified, mzloom.open(out))
    assert (out / "report.html").exists()
    assert execute([*command, "--overwrite", "--no-report"]) == 0
    assert mzloom.open(out).tables == result.tables
