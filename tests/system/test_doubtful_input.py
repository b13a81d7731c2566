"""Search results and runs that would give wrong numbers if they were taken as they come."""

import warnings

import mzloom
import polars as pl
import pytest
from mzloom.identify.mismatches import warn_of_other_fasta
from planted import Peak, random_peptides, write_planted
from simulated import gaussian_scans
from writers import Scan, mzml, term

KNOWN = {"instrument.analyzer": "orbitrap", "instrument.resolution": 120_000}
PEPTIDES = random_peptides(60, 1)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """A run, and its PSMs with PEPs. The tests share one result folder, and so its cache."""
    folder = tmp_path_factory.mktemp("doubtful")
    peaks = [Peak(form, f"P{n % 6}", 20 + n, 1e6, form) for n, form in enumerate(PEPTIDES)]
    write_planted(folder / "a.mzML", peaks, 0, 100)
    psms = pl.read_csv(folder / "a.csv").with_columns(pep=1e-4, scan=pl.int_range(pl.len()) + 1)

    def run(table, name="a.csv", **settings):
        table.write_csv(folder / name)
        settings = KNOWN | {f"identify.{key}": value for key, value in settings.items()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = mzloom.run(
                folder / "a.mzML",
                folder / "out",
                ids=folder / name,
                settings=settings,
                report=False,
            )
        return result.psms.filter("accepted").collect(), " ".join(str(w.message) for w in caught)

    return psms, run


def test_a_row_for_each_protein_is_one_shared_psm(planted):
    psms, run = planted
    found, said = run(pl.concat([psms, psms.head(10).with_columns(protein=pl.lit("Q"))]))
    assert len(found) == 60 and "cannot be used" not in said
    assert (found["proteins"].list.len() == 2).sum() == 10


@pytest.mark.parametrize("name", ["score", "my_engine_score"])
def test_scores_without_an_error_rate_need_the_users_word(planted, name):
    psms, run = planted
    scored = psms.drop("q_value", "pep").with_columns(pl.col("scan").alias(name))
    with pytest.raises(mzloom.InputError, match=r"60 PSMs .* identify\.assume_filtered"):
        run(scored)
    assert len(run(scored, assume_filtered=True)[0]) == 60


def test_a_loss_of_over_one_percent_is_a_warning(planted):
    psms, run = planted
    peptide = pl.when(scan=1).then(pl.lit("A[Nonsense]K")).otherwise("peptide")
    found, said = run(psms.with_columns(peptide=peptide))
    assert len(found) == 59 and "1 of 60 PSMs cannot be used" in said and "Nonsense" in said


def test_fragpipes_filtered_psms_are_not_filtered_again(planted):
    psms, run = planted

    def accepted(doubtful):
        table = psms.select(
            "peptide",
            "charge",
            "protein",
            spectrum=pl.format("a.{}.{}.2", "scan", "scan"),
            retention="rt",
            assigned_modifications=None,
            probability=pl.when(pl.col("scan") <= doubtful).then(0.5).otherwise(0.9999),
        )
        return len(run(table)[0])

    assert (accepted(2), accepted(20)) == (60, 40)


def said_by(check, *arguments):
    said = []
    check(*arguments, said.append)
    return " ".join(said)


@pytest.mark.parametrize(
    ("accession", "sequence", "expected"),
    [("P1", "AAKCCK", ""), ("x", "AAKCCK", "under other names"), ("x", "GGR", "another database")],
)
def test_a_fasta_without_the_proteins_is_named(accession, sequence, expected):
    peptides = pl.DataFrame({"sequence": ["AAK", "CCK"], "decoy": False, "proteins": [["P1"]] * 2})
    fasta = pl.DataFrame({"accession": [accession], "sequence": [sequence]})
    said = said_by(warn_of_other_fasta, peptides, fasta)
    assert expected in said and bool(said) == bool(expected)


def test_dia_is_named(tmp_path):
    scans = gaussian_scans([(500 + k * 0.5017, 60, 3, 1e6 / (1 + k)) for k in range(3)])
    windows = [Scan(s.rt + 0.1, [], [], 2, precursor=(mz, 0)) for s in scans for mz in (450, 550)]
    (tmp_path / "a.mzML").write_text(mzml(sorted(scans + windows, key=lambda scan: scan.rt)))
    with pytest.warns(UserWarning, match=r"\(DIA\) or PRM: a\."):
        mzloom.run(tmp_path / "a.mzML", tmp_path / "out", settings=KNOWN, report=False)


def test_lock_spray_scans_are_not_the_samples(tmp_path):
    text = mzml([Scan(rt, [mz], [1e4]) for rt, mz in ((1, 300), (2, 556.2771), (3, 300))])
    second = 'id="scan=2" defaultArrayLength="1">'
    (tmp_path / "a.mzML").write_text(text.replace(second, second + term(1000928)))
    assert mzloom.read_spectra(tmp_path / "a.mzML").headers["ms_level"].to_list() == [1, 0, 1]
