import json
import os
import subprocess
import sys
import tomllib

import mzloom
import pytest
from mzloom.cli import execute
from mzloom.cli.app import app
from simulated import assert_same_tables


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(*arguments):
        return execute([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


def test_one_thread_in_a_new_process_gives_the_same_tables(cohort, identified, tmp_path):
    ids = sorted(cohort.folder.glob("*.csv"), reverse=True)
    arguments = ["run", "--ids", *ids, "--design", cohort.design, "-o", tmp_path, "--threads", "1"]
    done = subprocess.run(
        [sys.executable, "-m", "mzloom", *arguments, "--no-report", "--verbose"],
        capture_output=True,
        check=True,
    )
    assert b"ions.parquet" in done.stdout and b"orbitrap" in done.stdout
    assert b"a1.psms.csv is paired with a1" in done.stdout
    assert_same_tables(identified, mzloom.open(tmp_path))


@pytest.mark.slow
def test_the_demo_runs_offline(command, tmp_path):
    status, out, _ = command("demo", "-o", tmp_path)
    assert status == 0 and "treated_2" in out
    clusters = mzloom.open(tmp_path).feature_clusters.collect()
    assert (clusters["n_runs"] == 4).sum() > 550
    proteins = mzloom.open(tmp_path).wide("proteins")
    ratio = proteins["treated_1"] / proteins["control_1"]
    assert ratio.to_list() == pytest.approx([1 if n % 5 else 4 for n in range(60)], rel=0.1)


def test_settings_come_from_the_file_and_the_flags(command, cohort, tmp_path):
    _, text, _ = command("config")
    assert tomllib.loads(text)["match"]["min_share"] == 0
    (tmp_path / "c.toml").write_text(text.replace("min_share = 0.0", "min_share = 0.9"))
    flags = [
        "--config",
        tmp_path / "c.toml",
        "--set",
        "read.min_mz=600",
        "--set",
        "features.charges=[2,3]",
        "--no-report",
    ]
    assert command("run", *flags, *cohort.files("a1", "a2"), "-o", tmp_path / "out")[0] == 0
    result = mzloom.open(tmp_path / "out")
    assert result.manifest["settings"]["match"]["min_share"] == 0.9
    assert result.peaks.collect()["mz"].min() >= 600


def test_info_describes_spectra_results_and_designs(command, cohort):
    assert json.loads(command("info", cohort.folder / "a1.psms.csv", "--json")[1])["psms"] == len(
        cohort.psms("a1")
    )
    facts = json.loads(command("info", *cohort.files("a1"), "--json")[1])
    assert (facts["ms1_spectra"], facts["msn_spectra"], facts["analyzer"]) == (
        300,
        len(cohort.psms("a1")),
        "orbitrap",
    )
    assert "a, b" in command("info", cohort.design)[1]


def test_exit_statuses(command, cohort, tmp_path):
    (tmp_path / "empty.mzML").touch()
    (tmp_path / "x.raw").write_bytes(b"\x01\xa1F\0i\0n\0")
    out = ["-o", tmp_path / "out"]
    for arguments, expected, message in [
        (["run", tmp_path / "empty.mzML", *out], 2, "empty.mzML: the file is empty"),
        (["run", tmp_path / "none.mzML", *out], 2, "none.mzML: no such file"),
        (["run", tmp_path / "x.raw", *out], 2, 'x.raw" --mzML'),
        (["run", *out], 2, "No spectra"),
        (["run", cohort.folder], 2, "--out"),
        (["run", cohort.folder, "-o", tmp_path / "x.raw"], 2, "cannot be used as the output"),
        (["run", cohort.folder, *out, "--threads", "0"], 2, "at least 1"),
        (["info", tmp_path / "none.mzML"], 2, "none.mzML: cannot be read"),
        (["run", tmp_path / "empty.mzML", *cohort.files("a1"), *out], 3, "Run empty was left out"),
    ]:
        status, _, errors = command(*arguments)
        assert (status, message in errors) == (expected, True), errors


def test_a_link_to_a_missing_file_costs_only_its_run(command, cohort, tmp_path):
    (runs := tmp_path / "runs").mkdir()
    (runs / "a1.mzML").symlink_to(cohort.files("a1")[0])
    (runs / "gone.mzML").symlink_to(tmp_path / "unplugged.mzML")
    assert command("run", runs, "-o", tmp_path / "out")[0] == 3
    found = mzloom.open(tmp_path / "out").runs.collect()
    assert found["status"].to_list() == ["ok", "failed"] and "gone.mzML" in found["message"][1]
    assert "gone.mzML" in (tmp_path / "out/report.html").read_text("utf-8")


def test_every_option_has_its_own_help():
    for name in (word for word in app if word[0] != "-"):
        for argument in app[name].assemble_argument_collection(parse_docstring=True):
            assert argument.parameter.help, f"mzloom {name} {argument.name}"
