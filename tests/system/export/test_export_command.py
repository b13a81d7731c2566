"""What all formats share: the command, odd names, and sparing existing files."""

import json
import re
from pathlib import Path

import polars as pl
import pytest
from exports import (
    edited,
    first_group,
    read_consensus,
    rows,
)
from mzloom.cli import execute
from mzloom.errors import InputError
from mzloom.export import export_result, source
from polars.testing import assert_frame_equal

FILES = ["mztab", "msstats", "triqler", "consensusxml", "proteobench", "tsv"]


def test_line_breaks_survive_or_are_refused(identified, tmp_path):
    name = "one\ttwo\nthree"
    copy = edited(identified, tmp_path / "copy", group={"a": name})
    assert rows(export_result(copy, "msstats", tmp_path / "a"), ",")[0]["Condition"] == name
    assert rows(export_result(copy, "triqler", tmp_path / "a"))[0]["condition"] == name
    found = read_consensus(export_result(copy, "consensusxml", tmp_path / "a.consensusXML"))
    assert found.getColumnHeaders()[0].getMetaValue("group") == name
    with pytest.raises(InputError, match="line break"):
        export_result(copy, "mztab", tmp_path / "a")
    copy = edited(identified, tmp_path / "other", group={"a": "bell\a"})
    with pytest.raises(InputError, match="control character"):
        export_result(copy, "consensusxml", tmp_path / "a")


@pytest.mark.parametrize("format", FILES)
def test_the_batch_size_changes_nothing(identified, format, tmp_path, monkeypatch):
    whole = export_result(identified, format, tmp_path / "whole").read_bytes()
    monkeypatch.setattr(source, "ROWS", 150)
    assert export_result(identified, format, tmp_path / "pieces").read_bytes() == whole


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text("torn")])
def test_a_damaged_result_leaves_the_earlier_export(identified, damage, tmp_path):
    copy = edited(identified, tmp_path / "copy")
    path = export_result(copy, "csv", tmp_path / "out" / "a.csv", table="psms")
    before = path.read_bytes()
    damage(max((copy.path / "psms.parquet").iterdir()))
    with pytest.raises(InputError, match="Repeat the command"):
        export_result(copy, "csv", path, table="psms")
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_a_runs_name_cannot_lead_out_of_the_folder(featured, tmp_path):
    copy = edited(featured, tmp_path / "copy", run={"a1": "../../../outside"})
    with pytest.raises(InputError, match=r"outside.*must serve as a file's"):
        export_result(copy, "featurexml", tmp_path / "in" / "features")
    assert not list(tmp_path.rglob("*.featureXML"))


def test_featurexml_spares_the_maps_that_were_searched(featured, tmp_path):
    copy, given = edited(featured, tmp_path / "copy"), tmp_path / "b1.featureXML"
    given.write_text("theirs")
    manifest = copy.manifest | {"inputs": {"ids": [{"path": str(given)}]}}
    (copy.path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"b1\.featureXML is one of the result's input files"):
        export_result(copy.path, "featurexml", tmp_path)
    assert list(tmp_path.glob("*.featureXML")) == [given] and given.read_text() == "theirs"


def test_the_result_and_its_inputs_are_not_overwritten(identified, cohort, tmp_path):
    (link := tmp_path / "link").symlink_to(identified.path / "runs.parquet")
    reserved = [identified.path / name for name in ("manifest.json", "ions.parquet/new.tsv")]
    for path in (*reserved, link, cohort.design):
        with pytest.raises(InputError, match="Give another path"):
            export_result(identified, "tsv", path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--format", "mztap"], "Did you mean mztab?"),
        (["--format", "msstats"], "--ids"),
        (["--format", "tsv", "--table", "feature"], "Did you mean features?"),
        (["--format", "anndata", "--table", "runs"], "choose from"),
    ],
)
def test_the_command_says_what_is_wrong(result, arguments, message, tmp_path, capsys):
    assert execute(["export", str(result.path), "-o", str(tmp_path / "a"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_command_writes_a_file(result, tmp_path):
    path = tmp_path / "a.tsv"
    assert execute(["export", str(result.path), "--format", "tsv", "-o", str(path)]) == 0
    written, expected = pl.read_csv(path, separator="\t"), result.wide("feature_quant")
    assert_frame_equal(written[expected.columns], expected)
    assert (
        written["mz"].to_list()
        == result.feature_clusters.sort("cluster_id").collect()["mz"].to_list()
    )


@pytest.mark.parametrize(("format", "inside"), [("tsv", ""), ("featurexml", "b1.featureXML")])
def test_someone_elses_file_is_replaced_only_when_asked(result, format, inside, tmp_path):
    file = export_result(result, format, tmp_path / "a") / inside
    written = file.read_bytes()
    export_result(result, format, tmp_path / "a")
    file.write_text("my notes")
    with pytest.raises(InputError, match=f"would replace .*{file.name}, .* --overwrite"):
        export_result(result, format, tmp_path / "a")
    assert file.read_text() == "my notes"
    export_result(result, format, tmp_path / "a", overwrite=True)
    assert file.read_bytes() == written


def test_an_untouched_export_is_replaced_by_another(result, tmp_path):
    export_result(result, "tsv", tmp_path / "a", table="runs")
    assert export_result(result, "csv", tmp_path / "a", table="runs").read_text()[:4] == "run,"


def test_a_result_without_its_cache_tells_its_export_from_other_files(result, tmp_path):
    copy, theirs = edited(result, tmp_path / "copy"), tmp_path / "notes.tsv"
    theirs.write_text("my notes")
    command = ["export", str(copy.path), "--format", "tsv", "-o", str(theirs)]
    assert execute(command) == 2 and theirs.read_text() == "my notes"
    assert execute([*command, "--overwrite"]) == execute([*command, "--table", "runs"]) == 0


@pytest.mark.parametrize("format", ["msstats", "triqler", "proteobench"])
def test_no_cell_is_a_formula(identified, format, tmp_path, caplog):
    copy = edited(
        identified,
        tmp_path / "copy",
        run={"a1": "=1+1"},
        subject={"a1": "=1+1"},
        group={"a": "-Fe", "b": "-1.5"},
        path={identified.runs.collect()["path"][0]: "/runs/@a1.mzML"},
        protein_group={first_group(identified): "+P1"},
    )
    found = rows(export_result(copy, format, tmp_path / "a"), "," if format == "msstats" else "\t")
    cells = {*found[0], *(cell for row in found for cell in row.values() if isinstance(cell, str))}
    assert {cell for cell in cells if cell.startswith(("=", "+", "-", "@"))} <= {"-1.5"}
    assert "'=1+1" in cells and "'-1.5" not in cells
    assert any(cell.startswith("'+P1") for cell in cells)
    assert re.search(r"leading '.*=1\+1", caplog.text)


def test_an_apostrophe_does_not_merge_two_groups(identified, tmp_path):
    copy = edited(identified, tmp_path / "copy", group={"a": "=a", "b": "'=a"})
    with pytest.raises(InputError, match="'=a, =a cannot be exported together"):
        export_result(copy, "msstats", tmp_path / "a")
