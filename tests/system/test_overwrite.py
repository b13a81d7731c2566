"""`shifts` and `align` keep what an earlier result holds, as `run` does."""

import os
import shutil
from pathlib import Path

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from open_searches import many, write_search, wrong_psms


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))


def test_shifts_without_spectra_keeps_the_sites_and_their_report(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "released/format-1/shifts", tmp_path / "out")
    assert execute(["report", str(out)]) == 0
    (search := tmp_path / "search").mkdir()
    rng = np.random.default_rng(0)
    write_search(search, many(rng, 300) + wrong_psms(rng, 100), rng)
    command = ["shifts", str(search), "-o", str(out), "--no-report"]
    with pytest.raises(mzloom.InputError, match=r"localizations.parquet, localized.psms.tsv from"):
        mzloom.find_shifts(search, out, report=False)
    assert execute(command) == 2
    assert (out / "report.html").exists() and "localizations" in mzloom.open(out).tables
    assert execute([*command, "--overwrite"]) == 0
    assert "localizations" not in mzloom.open(out).tables
    write_search(search, many(rng, 300) + wrong_psms(rng, 100), rng)
    with pytest.raises(mzloom.InputError, match="other data under the same names"):
        mzloom.find_shifts(search, out, report=False)


def test_aligning_fewer_files_keeps_the_other_copies(tmp_path):
    files, out = [tmp_path / f"{name}.tsv" for name in "abc"], tmp_path / "out"
    peptides = [f"PEPT{first}{second}K" for first in "ADEFGH" for second in "LNQSV"]
    for file in files:
        table = pl.DataFrame({"peptide": peptides, "rt": np.linspace(100, 1550, len(peptides))})
        table.write_csv(file, separator="\t")
    mzloom.align_files(files, out)
    with pytest.raises(mzloom.InputError, match=r"would delete c.trafoXML, c.tsv from"):
        mzloom.align_files(files[:2], out)
    assert (out / "c.tsv").exists()
    assert execute(["align", *map(str, files[:2]), "-o", str(out), "--overwrite"]) == 0
    assert not (out / "c.tsv").exists()
    for file in files:
        table.with_columns(pl.col("rt") + 5).write_csv(file, separator="\t")
    with pytest.raises(mzloom.InputError, match=r"other data under the same names \(a.tsv, b.tsv"):
        mzloom.align_files(files, out)
