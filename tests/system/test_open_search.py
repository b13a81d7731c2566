import bz2
import gzip
import json
import shutil
import sys

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.settings.search import Search
from mzloom.shifts.engine_files import has_index, provide_spectra, write_database
from mzloom.shifts.engines import Comet, value_in
from open_searches import IODOACETAMIDE, OXIDATION, peptide, psm, write_search
from writers import Scan, mzml, mzxml

needs_comet = pytest.mark.skipif(not shutil.which("comet-ms"), reason="Comet is not installed")
STAND_IN = """\
import json, pathlib, shutil, sys
pathlib.Path({log!r}).write_text(json.dumps(sys.argv[1:]))
shutil.copyfile({pepxml!r}, pathlib.Path(sys.argv[-1]).with_suffix(".pepXML"))
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def alkylated(tmp_path_factory):
    """Spectra of alkylated, partly oxidised peptides, and their proteins without decoys."""
    folder, rng, psms = tmp_path_factory.mktemp("spectra"), np.random.default_rng(1), []
    texts = ["A" + peptide(rng) for _ in range(400)]
    for text in texts:
        sites = [(at, IODOACETAMIDE) for at, residue in enumerate(text, 1) if residue == "C"]
        sites += [(text.find("M") + 1, OXIDATION)] * ("M" in text and rng.random() < 0.4)
        psms.append(
            psm(rng, text=text) | {"sites": sites, "shift": sum(added for _, added in sites)}
        )
    write_search(folder, psms, rng, "my run.1")
    mgf = folder / "my run.1.mgf"
    mgf.write_text(mgf.read_text().replace("PEPMASS", "CHARGE=2+\nPEPMASS"))
    proteins = (f">P{at}\n{''.join(texts[at : at + 10])}\n" for at in range(0, 400, 10))
    (folder / "proteins.fasta").write_text("".join(proteins))
    return mgf, folder / "proteins.fasta"


@pytest.fixture(scope="module")
def searched(alkylated, tmp_path_factory):
    out = tmp_path_factory.mktemp("searched")
    assert (
        execute(["open-search", str(alkylated[0]), "--fasta", str(alkylated[1]), "-o", str(out)])
        == 0
    )
    return mzloom.open(out)


@needs_comet
def test_the_loop_arrives_at_carbamidomethyl(searched, show):
    steps = searched.search_steps.collect()
    assert steps["fixed"].to_list() == [[], ["57.0215@C"]]
    assert steps["unmodified"][1] > 1.3 * steps["unmodified"][0]
    advised = searched.recommendations.select("kind", "site", "name").collect().rows()
    assert advised == [("fixed", "C", "Carbamidomethyl"), ("variable", "M", "Oxidation")]
    assert "Search 2" in show(searched, 6).inner_text("body")


@needs_comet
def test_finished_and_skipped_searches_are_not_repeated(searched, alkylated, capsys):
    command = [
        "open-search",
        str(alkylated[0]),
        "--fasta",
        str(alkylated[1]),
        "-o",
        str(searched.path),
    ]
    assert execute([*command, "--no-report"]) == 0
    assert "Search " not in capsys.readouterr().err
    assert (
        execute([*command, "--no-report", "--skip", "1", "--set", "search.precursor_tolerance=100"])
        == 0
    )
    assert [line[:8] for line in capsys.readouterr().err.split("\n") if "fixed:" in line] == [
        "Search 2"
    ]


@needs_comet
@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a script")
def test_msfragger_gets_its_documented_command_line(searched, alkylated, tmp_path):
    pepxml, log = searched.path / "step_1" / "my run.1.pep.xml", tmp_path / "arguments.json"
    (java := tmp_path / "java").write_text(
        f"#!{sys.executable}\n" + STAND_IN.format(log=str(log), pepxml=str(pepxml))
    )
    java.chmod(0o755)
    (jar := tmp_path / "MSFragger.jar").touch()
    flags = {
        "--MSFragger": jar,
        "-je": java,
        "-ja": "-Xmx2G -Da=b",
        "-db": alkylated[1],
        "--mgf": alkylated[0],
        "--dir": tmp_path,
    }
    assert (
        execute(["compat", "AA_search", *(str(word) for pair in flags.items() for word in pair)])
        == 0
    )
    parameters = tmp_path / "aa_stat.mzloom" / "os_step_1" / "os.params"
    assert json.loads(log.read_text()) == [
        "-Xmx2G",
        "-Da=b",
        "-jar",
        str(jar),
        str(parameters),
        "my run.1.mgf",
    ]
    assert "precursor_mass_upper = 500\n" in parameters.read_text()
    assert pl.read_csv(tmp_path / "aa_statistics_table.csv")["C"].max() > 10
    assert sorted(path.suffix for path in alkylated[0].parent.iterdir()) == [
        ".csv",
        ".fasta",
        ".mgf",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--engine", "no-such-engine"], "no such program was found"),
        (["--engine", "absent.jar"], "Give the path of MSFragger's .jar file"),
        pytest.param(
            ["--params", __file__], "search.log: comet-ms ended with status", marks=needs_comet
        ),
    ],
)
def test_an_engine_that_cannot_run_is_named(arguments, message, alkylated, tmp_path, capsys):
    command = ["open-search", str(alkylated[0]), "--fasta", str(alkylated[1]), "-o", str(tmp_path)]
    assert execute([*command, *arguments]) == 2
    assert message in capsys.readouterr().err


@needs_comet
def test_comet_searches_any_spectra_under_any_name_with_its_own_decoys(alkylated, tmp_path):
    source, folder = mzloom.read_spectra(alkylated[0]), tmp_path / "R&D #1"
    scans = [Scan(0, [400.0], [1.0])] + [
        Scan(row + 1, *source[row], 2, precursor=(mz, 2))
        for row, mz in enumerate(source.headers["precursor_mz"][:60])
    ]
    folder.mkdir()
    (folder / "-packed#1.mzML.bz2").write_bytes(bz2.compress(mzml(scans).encode()))
    (folder / "no index & no more.mzML").write_text(mzml(scans))
    parameters = Comet(shutil.which("comet-ms"), Search()).parameters(tmp_path, True)
    (params := folder / "own.params").write_text(
        parameters.replace("decoy_search = 0", "decoy_search = 1").replace("= DECOY_", "= mock")
    )
    command = ["open-search", str(folder), "--fasta", str(alkylated[1]), "--params", str(params)]
    options = ["-o", str(folder / "out"), "--no-report", "--set", "search.max_steps=1"]
    assert execute([*command, *options]) == 0
    psms = mzloom.open(folder / "out").shift_psms.collect()
    truth = pl.read_csv(alkylated[0].with_suffix(".csv"))["peptide"]
    row = pl.col("spectrum").str.strip_prefix("scan=").cast(int) - 2
    right = psms.filter(pl.col("peptidoform") == pl.lit(truth).gather(row))
    counts = dict(right["run"].value_counts().iter_rows())
    assert counts.keys() == {"-packed#1", "no index & no more"} and min(counts.values()) > 50
    searched = (folder / "out/step_1/-packed#1.pep.xml").read_text()
    assert 'name="decoy_search" value="1"' in searched and 'protein="rev_' not in searched


@pytest.mark.parametrize(
    ("decoy_search", "accessions", "expected"),
    [
        (0, "P1", ("0", "", ["P1", "rev_P1"])),
        (1, "P1", ("1", "mock", ["P1"])),
        (2, "P1", ("1", "mock", ["P1"])),
        (1, "P1 rev_P1", ("0", "", ["P1", "rev_P1"])),
        (1, "P1 odd_P1", ("0", "odd_", ["P1", "odd_P1"])),
    ],
)
def test_a_search_has_one_set_of_decoys(decoy_search, accessions, expected, tmp_path):
    fasta, database = tmp_path / "given.fasta", tmp_path / "searched.fasta"
    fasta.write_text("".join(f">{name}\nPEPTIDEK\n" for name in accessions.split()))
    given = f"decoy_search = {decoy_search}  # a comment\ndecoy_prefix = mock\n"
    parameters, tag = write_database(fasta, database, given, "", print)
    written = [line[1:] for line in database.read_text().split()[::2]]
    assert (value_in(parameters, "decoy_search"), tag, written) == expected


def test_spectra_are_converted_unless_their_index_is_where_they_say(tmp_path):
    scans = [
        Scan(1, [400.0], [5.0]),
        Scan(2.5, [100.25, 200.5], [3.0, 4.0], 2, precursor=(400.5, 3)),
    ]
    body, comet = mzxml(scans).removesuffix("</mzXML>"), Comet("comet", Search())
    text = f'{body}<index name="scan"></index><indexOffset>{len(body)}</indexOffset></mzXML>'
    (indexed := tmp_path / "a.mzXML").write_bytes(text.encode())
    (moved := tmp_path / "b.mzXML").write_bytes(text.replace("\n", "\r\n").encode())
    assert has_index(indexed) and not has_index(moved)
    assert provide_spectra(indexed, "x:1", tmp_path, comet) == "x%3A1.mzXML"
    mgf = tmp_path / provide_spectra(moved, "y", tmp_path, comet)
    converted = mzloom.read_spectra(mgf)
    assert converted.headers.select("rt", "precursor_mz", "precursor_charge").rows() == [
        (2.5, 400.5, 3)
    ]
    assert (converted.mz.tolist(), converted.intensity.tolist()) == ([100.25, 200.5], [3, 4])
    (packed := tmp_path / "c.mgf.gz").write_bytes(gzip.compress(mgf.read_bytes()))
    assert (tmp_path / provide_spectra(packed, "z", tmp_path, comet)).read_text() == mgf.read_text()
    (survey := tmp_path / "d.mzML").write_text(mzml(scans[:1]))
    with pytest.raises(mzloom.InputError, match=r"d\.mzML: it has no fragment \(MS2\) spectra"):
        provide_spectra(survey, "d", tmp_path, comet)
