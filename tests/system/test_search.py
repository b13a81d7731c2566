"""From spectra and a FASTA to proteins."""

import re
import shutil

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom import _core
from mzloom.cli import execute
from mzloom.demo import write_demo
from mzloom.search import sage, stages
from searched import peptides, spectrum, write_fasta, write_spectra
from simulated import assert_same_tables
from writers import Scan, mzml


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_demo(tmp_path_factory.mktemp("study"))


def search(study, out, files=None, workflow=mzloom.run, report=False, **options):
    fasta = study / "proteins.fasta"
    return workflow(files or study, out, fasta=fasta, search=True, report=report, **options)


@pytest.fixture(scope="module")
def searched(study, tmp_path_factory):
    return search(study, tmp_path_factory.mktemp("searched"), report=True)


def assert_known_changes(result):
    wide = result.wide("proteins").drop_nulls()
    treated, control = (pl.mean_horizontal(f"^{group}_.*$") for group in ("treated", "control"))
    true = pl.when(pl.col("protein_group").str.slice(1).cast(int) % 5 == 0).then(4).otherwise(1)
    errors = wide.select((treated / control / true).log(2).abs()).to_series()
    assert len(errors) >= 55 and errors.quantile(0.95) < 0.25


def test_the_planted_peptides_and_changes_are_found(study, searched):
    planted = pl.concat(
        pl.read_csv(file, separator="\t").with_columns(run=pl.lit(file.name.split(".")[0]))
        for file in study.glob("*.psms.tsv")
    ).filter(pl.col("score") > 30)
    psms = searched.psms.filter("accepted", decoy=False).collect()
    psms = psms.with_columns(scan=pl.col("spectrum").str.strip_prefix("scan=").cast(int))
    pairs = planted.join(psms, on=["run", "scan"])
    assert len(pairs) > 0.99 * len(planted) and (pairs["peptide"] == pairs["peptidoform"]).all()
    assert_known_changes(searched)
    assert searched.manifest["settings"]["search"]["fixed"] == ["Carbamidomethyl@C"]
    assert "searched with Sage" in (searched.path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_target_searches_too(study, tmp_path):
    assert_known_changes(search(study, tmp_path, workflow=mzloom.target))


def test_a_spectra_file_is_read_once_and_its_fragments_again_for_the_psms(
    study, tmp_path, monkeypatch
):
    opened = []
    for name in ("read_run", "Fragments"):
        original = getattr(_core, name)
        monkeypatch.setattr(
            _core,
            name,
            lambda *given, f=original, n=name: opened.append((n, given[1])) or f(*given),
        )
    search(study, tmp_path, files := sorted(study.glob("*.mzML"))[:2])
    assert sorted(opened) == [(name, file) for name in ("Fragments", "read_run") for file in files]


@pytest.mark.slow
def test_only_added_runs_are_searched_and_the_tables_are_a_fresh_runs(
    study, searched, tmp_path, monkeypatch
):
    search(study, tmp_path, sorted(study.glob("*.mzML"))[:2], threads=1)
    calls = []
    for name in ("first_pass", "Index"):
        original = getattr(stages, name)
        monkeypatch.setattr(
            stages, name, lambda *given, n=name, f=original: calls.append(n) or f(*given)
        )
    assert_same_tables(search(study, tmp_path, threads=1), searched)
    assert calls == ["Index", "first_pass", "first_pass"] and not stages._indexes


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_cluster_gives_the_same_tables(study, searched, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
            **local,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert_same_tables(search(study, tmp_path, scheduler=client), searched)
        assert not any(
            client.run(eval, "len(__import__('mzloom').search.stages._indexes)").values()
        )


def test_the_psms_are_exported_with_their_engine(searched, tmp_path):
    text = mzloom.export_result(searched, "mzidentml", tmp_path / "a.mzid").read_text("utf-8")
    assert 'name="Sage"' in text and 'name="Trypsin"' in text
    assert text.count("<SpectrumIdentificationItem ") == len(searched.psms.collect())
    assert text.count("<SearchModification ") == 3 and "<ParentTolerance>" in text
    assert 'name="count of identified proteins" value="60"' in text
    text = mzloom.export_result(searched, "mztab", tmp_path / "a.mzTab").read_text("utf-8")
    assert "fixed_mod[1]\t[UNIMOD, UNIMOD:4, Carbamidomethyl, ]" in text


def test_a_broken_run_and_one_without_fragments_do_not_stop_the_others(study, cohort, tmp_path):
    (broken := tmp_path / "broken.mzML").write_text("<mzML><run>")
    files = [study / "control_1.mzML", broken, *cohort.files("a1")]
    with pytest.warns() as warned:
        result = search(study, tmp_path / "out", files)
    assert any(
        "no fragment (MS2) spectra, and get only transfers: a1" in str(w.message) for w in warned
    )
    assert result.searches.collect()["run"].to_list() == ["control_1"]
    assert result.runs.filter(status="failed").collect()["run"].to_list() == ["broken"]
    assert len(result.proteins.collect()) > 40


@pytest.mark.parametrize("proteins", [["WWWWWWWWWWWWWWWWWWWWWWWWK"], peptides(500, 9)])
def test_a_search_in_the_wrong_fasta_fails(study, tmp_path, capsys, proteins):
    fasta = write_fasta(tmp_path / "other.fasta", proteins)
    options = ["--search", "--fasta", str(fasta), "-o", str(tmp_path / "out")]
    assert execute(["run", str(study / "control_1.mzML"), *options]) == 2
    assert "not of the sample's organism" in " ".join(capsys.readouterr().err.split())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"enzyme": "asp-n"}, "Search with search.enzyme=trypsin"),
        ({"fixed": "TMT6plex@N-term"}, "Search with search.fixed="),
        ({"fragments": "high", "fragment_tolerance": 0.01}, "search.fragment_tolerance at auto"),
    ],
)
@pytest.mark.slow
def test_a_search_that_finds_nothing_names_the_setting(study, tmp_path, settings, message):
    with pytest.raises(mzloom.InputError, match=f"identified nothing in control_1.*{message}"):
        search(
            study, tmp_path, study / "control_1.mzML", mzloom.target, settings={"search": settings}
        )


@pytest.mark.filterwarnings("ignore")
def test_another_reagent_and_a_large_offset_are_searched_with_and_recorded(tmp_path):
    texts, rng, scans = peptides(100), np.random.default_rng(5), []
    errors = {"cysteine": 45.987721, "precursor": (70, 1), "fragment": (70, 3)}
    made = [spectrum(rng, text, **errors) for text in texts]
    apexes, isotopes = 10.0 + np.arange(100), np.arange(4) * 1.00335 / 2
    mz = np.add.outer([picked for *_, picked in made], isotopes).ravel()
    for time in range(120):
        heights = np.outer(
            1e6 * np.exp(-0.5 * ((time - apexes) / 3) ** 2), [1, 0.7, 0.3, 0.1]
        ).ravel()
        scans.append(Scan(time, mz[heights > 100], heights[heights > 100]))
        if 10 <= time < 110:
            *peaks, picked = made[time - 10]
            scans.append(Scan(time + 0.5, *peaks, 2, precursor=(picked, 2)))
    (tmp_path / "a.mzML").write_text(mzml(scans))
    write_fasta(
        tmp_path / "proteins.fasta", ["".join(texts[at : at + 10]) for at in range(0, 100, 10)]
    )
    result = search(tmp_path, tmp_path / "out", workflow=mzloom.target)
    assert result.manifest["settings"]["search"]["fixed"] == ["Methylthio@C"]
    ions = result.ions.drop_nulls("intensity").collect()
    assert (
        len(set(ions["peptidoform"]) & {text.replace("C", "C[UNIMOD:39]") for text in texts}) >= 95
    )

    told = {"search.fixed": "Carbamidomethyl@C"}
    result = search(tmp_path, tmp_path / "told", workflow=mzloom.target, settings=told)
    assert result.manifest["settings"]["search"]["fixed"] == ["Carbamidomethyl@C"]
    assert any("put Methylthio@C in search.fixed" in text for text in result.manifest["warnings"])


@pytest.mark.filterwarnings("ignore")
def test_ibaq_digests_with_the_enzyme_of_the_search(study, tmp_path):
    def ibaq(**settings):
        ids, settings = study / "control_1.psms.tsv", {"proteins": {"method": "ibaq"}, **settings}
        result = mzloom.target(
            study / "control_1.mzML",
            tmp_path,
            ids=ids,
            fasta=study / "proteins.fasta",
            settings=settings,
            report=False,
        )
        return result.proteins.filter(protein_group="P000").collect()["intensity"].item()

    text = (study / "proteins.fasta").read_text().splitlines()[1]
    trypsin, glu_c = (
        sum(6 <= len(piece) <= 30 for piece in re.split(f"(?<=[{sites}])(?!P)", text))
        for sites in ("KR", "E")
    )
    assert trypsin != glu_c
    assert ibaq(search={"enzyme": "glu-c"}) / ibaq() == pytest.approx(trypsin / glu_c)


@pytest.mark.slow
def test_a_target_with_a_decoys_name_is_quantified(study, tmp_path):
    fasta = tmp_path / "hiv.fasta"
    fasta.write_text((study / "proteins.fasta").read_text().replace(">P000", ">REV_HV1H2"))
    result = mzloom.run(study, tmp_path / "out", fasta=fasta, search=True, report=False)
    groups = set(result.proteins.collect()["protein_group"])
    assert "REV_HV1H2" in groups and len(groups) >= 55


def test_an_export_cannot_replace_the_spreadsheet(searched, capsys):
    target = searched.path / "protein_table.tsv"
    options = ["--format", "tsv", "--table", "ions", "-o", str(target), "--overwrite"]
    assert execute(["export", str(searched.path), *options]) == 2
    assert "belongs to the result" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_single_protein_is_found_without_any_decoy_match(study, tmp_path):
    fasta = tmp_path / "one.fasta"
    fasta.write_text("\n".join((study / "proteins.fasta").read_text().splitlines()[:2]))
    result = mzloom.run(study, tmp_path / "out", fasta=fasta, search=True, report=False)
    assert set(result.proteins.collect()["protein_group"]) == {"P000"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--search needs the protein sequences"),
        (["--fasta", "{}/proteins.fasta", "--ids", "{}"], "Give only one"),
        (["--fasta", "{}/proteins.fasta", "--set", "search.fragment_tolerance=5"], "has no unit"),
        (["--fasta", "{}/proteins.fasta", "--set", "search.fixed=Nonsense@C"], "search.fixed"),
        (["--fasta", "{}/short.fa"], "gives no peptide"),
        (["--fasta", "{}/genes.fa"], "holds DNA or RNA"),
    ],
)
def test_a_search_that_cannot_work_says_why(study, tmp_path, capsys, options, message):
    folder = shutil.copytree(study, tmp_path / "copy", ignore=shutil.ignore_patterns("treated*"))
    (folder / "short.fa").write_text(">A\nPEP\n")
    (folder / "genes.fa").write_text(">A\nATGGCCTTAGGCATTAGC\n")
    options = [option.format(folder) for option in options]
    assert execute(["run", str(folder), "--search", "-o", str(tmp_path / "out"), *options]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_a_missing_engine_or_too_little_memory_says_what_to_do(study, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "total_memory", lambda: 1e3)
    with pytest.raises(mzloom.InputError, match="Raise the limit"):
        search(study, tmp_path)
    monkeypatch.setattr(sage, "is_installed", lambda: False)
    with pytest.raises(mzloom.InputError, match=r'pip install "mzloom\[search\]"'):
        search(study, tmp_path)


@pytest.mark.filterwarnings("ignore:.*(have no decoys|few of their PSMs pass|from a closed search)")
def test_an_open_search_with_sage_arrives_at_carbamidomethyl(tmp_path):
    texts, rng = peptides(400), np.random.default_rng(4)
    spectra = write_spectra(tmp_path / "a.mzML", [spectrum(rng, text) for text in texts])
    proteins = ["".join(texts[at : at + 10]) for at in range(0, 400, 10)]
    fasta = write_fasta(tmp_path / "proteins.fasta", proteins)
    result = mzloom.open_search(spectra, tmp_path / "out", fasta=fasta, engine="sage", report=False)
    steps = result.search_steps.collect()
    assert steps["fixed"].to_list() == [[], ["57.0215@C"]] and steps["unmodified"][1] >= 395
    with pytest.raises(mzloom.InputError, match="for Comet or MSFragger"):
        mzloom.open_search(spectra, tmp_path / "out", fasta=fasta, engine="sage", params=fasta)
