"""FASTA entries that share a name, have stop codons, or come with too few decoys."""

import polars as pl
from mzloom.identify.database import observable_peptides, with_database_proteins
from mzloom.identify.decoy_database import write_with_decoys
from mzloom.io.fasta import read_fasta

ANTIBODY = ">mAb heavy\nEVQLVESGGK\n>mAb light\nDIQMTQSPSK\n>mAb heavy again\nEVQLVESGGK\n"


def saved(folder, text):
    (path := folder / "db.fasta").write_text(text)
    return path


def test_entries_that_share_a_first_word_stay_apart(tmp_path):
    fasta = read_fasta(saved(tmp_path, ANTIBODY))
    assert fasta.rows() == [
        ("mAb", ">mAb heavy", "EVQLVESGGK"),
        ("mAb#2", ">mAb#2 light", "DIQMTQSPSK"),
    ]
    peptides = pl.DataFrame(
        {"sequence": ["DIQMTQSPSK", "EVQLVESGGK", "WWWK"], "proteins": [["X", "mAb"], ["mAb"], []]}
    )
    named = with_database_proteins(peptides, fasta)["proteins"].to_list()
    assert named == [["X", "mAb#2"], ["mAb"], []]


def test_ibaq_counts_the_peptides_on_both_sides_of_a_stop_codon(tmp_path):
    fasta = read_fasta(saved(tmp_path, ">A\nADEFGH*STVWYK*\n"))
    assert observable_peptides(fasta, "trypsin", (6, 30)).rows() == [("A", 2)]


def test_another_engine_gets_a_decoy_for_every_target(tmp_path):
    fasta = saved(tmp_path, ">A\nADK\n>B\nEFK\n>DECOY_A\nKDA\n")
    write_with_decoys(fasta, out := tmp_path / "out.fasta", "", print)
    assert out.read_text().split() == [">A", "ADK", ">B", "EFK", ">rev_A", "KDA", ">rev_B", "KFE"]
