import itertools
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from mzloom import InputError, read_spectra
from mzloom.identify import bayesian
from mzloom.identify.calibrate import calibrate
from mzloom.identify.database import coverage, observable_peptides, with_database_proteins
from mzloom.identify.experiment_fdr import WRONG_PSMS
from mzloom.identify.inference import infer
from mzloom.identify.locate import locate
from mzloom.identify.pairing import pair_results
from mzloom.identify.psm_fdr import add_tallies, error_rates, tally, with_error_rates
from mzloom.io.psms import read_results
from mzloom.settings.sections import Proteins
from pyteomics import auxiliary, mass
from writers import Scan, mzml

RUNS = ["A_1", "A_10", "A_1_F2", "B 2"]


def paired(sources):
    by_path = {Path(file): names for file, names in sources.items()}
    return pair_results(by_path, RUNS)["run"].to_list()


def test_names_inside_the_file_come_first():
    inside = [
        "C:\\raw\\a_10.RAW",
        "file:///x/B%202.mzML",
        "interact-A_1_F2.pep.xml",
        "missing.mzML",
    ]
    assert paired({"A_1.mzid": inside}) == ["A_10", "B 2", "A_1_F2", None]


def test_file_and_folder_names_are_the_fallback():
    files = ["A_10_comet.pout", "x/A_1_F2.target.psms.txt", "A_1.tsv", "B 2/psm.tsv"]
    assert paired({file: [""] for file in files}) == ["A_10", "A_1_F2", "A_1", "B 2"]
    assert paired({"A_1.idXML": ["renamed.mzML"]}) == ["A_1"]
    assert paired({"x.idXML": ["A_1"], "A_1_rerun.idXML": ["A_1_rerun"]}) == ["A_1", None]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"A_10+B 2.tsv": [""]}, "could mean any of"),
        ({"x.tsv": [""]}, "do not say which run"),
        ({"x.tsv": ["C"]}, "results are for C"),
    ],
)
def test_an_ambiguous_or_impossible_pairing_is_refused(sources, message):
    with pytest.raises(InputError, match=message):
        paired(sources)


def search(sign=1):
    rng = np.random.default_rng(0)
    score = np.concatenate([rng.normal(4, 1, 3000), rng.normal(0, 1, 4000)]).round(3) + 10
    table = pl.DataFrame(
        {"score": sign * score, "decoy": np.arange(7000) >= 5000, "wrong": np.arange(7000) >= 3000}
    )
    unstated = {"stated_q": pl.Float64, "stated_pep": pl.Float64, "higher_is_better": pl.Boolean}
    unstated |= {"states_q": pl.Boolean, "highest_q": pl.Float64}
    return table.with_columns(
        score_name=pl.lit("x"),
        rank=1,
        **{name: pl.lit(None, kind) for name, kind in unstated.items()},
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_q_values_are_those_of_pyteomics_in_either_direction(sign):
    psms = with_error_rates(search(sign), error_rates(tally(search(sign)))).sort(
        sign * pl.col("score"), descending=True
    )
    rows = psms.select("score", "decoy").rows()
    expected = auxiliary.qvalues(
        rows,
        key=lambda row: -sign * row[0],
        is_decoy=lambda row: row[1],
        remove_decoy=False,
        formula=1,
        correction=1,
    )
    assert psms["q_value"].to_numpy() == pytest.approx(expected["q"], abs=1e-9)
    targets = psms.filter(~pl.col("decoy"))
    assert targets.filter(pl.col("q_value") <= 0.05)["wrong"].mean() == pytest.approx(
        0.05, abs=0.012
    )
    assert targets["pep"].sum() == pytest.approx(2000, rel=0.07)
    assert psms["confidence"].is_sorted(descending=True)


def test_without_decoys_the_stated_errors_serve():
    psms = (
        search()
        .head(4)
        .with_columns(score=pl.Series([0.0, 0.02, 0.1, 0.4]), higher_is_better=False)
    )
    psms = psms.with_columns(stated_pep="score")
    assert with_error_rates(psms, error_rates(tally(psms)))["q_value"].to_list() == pytest.approx(
        [0, 0.01, 0.04, 0.13]
    )


def test_calibration_finds_a_drift_in_time_and_mass():
    rng = np.random.default_rng(0)
    ions = pl.DataFrame({"rt": rng.uniform(0, 3000, 2000), "mz": rng.uniform(400, 1200, 2000)})
    truth = 12 + 4 * np.sin(ions["rt"].to_numpy() / 500) + ions["mz"].to_numpy() / 200
    found = calibrate(ions.with_columns(ppm=truth + rng.normal(0, 1, 2000)))
    assert np.abs(found.ppm(ions) - truth).mean() < 0.15
    assert found.scatter == pytest.approx(1, rel=0.1)


def groups_of(peptides, **settings):
    rows = [
        (name, proteins, proteins[0].startswith("rev_"), 9.0 - at, 1e-4, 0.0, 0.0, True)
        for at, (name, proteins) in enumerate(peptides.items())
    ]
    columns = ["sequence", "proteins", "decoy", "confidence", "pep", *WRONG_PSMS, "has_decoys"]
    table = pl.DataFrame(rows, columns, orient="row")
    return infer(table, "^rev_", Proteins(**settings))


def test_a_few_decoys_among_equally_good_psms_do_not_cost_every_protein():
    rng = np.random.default_rng(0)
    owners = [f"P{at}" for at in range(400)] * 4 + [f"rev_D{at}" for at in range(8)]
    best = 3 - rng.uniform(0, 0.002, len(owners))
    best[-8:] = 3 - rng.uniform(0, 0.0002, 8)
    rows = [
        (f"s{at}", [name], name.startswith("rev_"), best[at], 1e-3, 5.0, 0.0, True)
        for at, name in enumerate(owners)
    ]
    columns = ["sequence", "proteins", "decoy", "confidence", "pep", *WRONG_PSMS, "has_decoys"]
    groups, _ = infer(pl.DataFrame(rows, columns, orient="row"), "^rev_", Proteins())
    assert len(groups.filter("accepted", decoy=False)) == 400


def test_groups_subsets_and_razor_peptides():
    groups, members = groups_of(
        {
            "a": ["A", "A2"],
            "b": ["A", "A2", "S"],
            "c": ["A", "A2", "B", "X"],
            "d": ["B"],
            "e": ["C", "X"],
            "f": ["C"],
            "g": ["C"],
        }
    )
    kinds = dict(groups.select("protein_group", "kind").rows())
    assert kinds == {
        "A;A2": "reported",
        "B": "reported",
        "C": "reported",
        "S": "subset",
        "X": "subsumed",
    }

    def having(column):
        return {
            group: "".join(sequences)
            for group, sequences in members.filter(column)
            .group_by("protein_group")
            .agg("sequence")
            .rows()
        }

    assert having("razor") == {"A;A2": "abc", "B": "d", "C": "efg"}
    assert having("unique") == {"A;A2": "ab", "B": "d", "C": "efg"}
    assert having("strictly_unique") == {"B": "d", "C": "fg"}


def test_picking_spares_targets_the_decoys_that_they_beat():
    peptides = {"a": ["A"], "b": ["rev_A"], "c": ["B"], "d": ["rev_C"], "e": ["C"]}
    plain, picked = (
        dict(groups_of(peptides, picked=picking)[0].select("protein_group", "q_value").rows())
        for picking in (False, True)
    )
    assert plain == pytest.approx({"A": 0, "rev_A": 1, "B": 1, "rev_C": 1, "C": 1})
    assert picked == {"A": 0, "rev_A": None, "B": 0, "rev_C": 1, "C": None}


def test_belief_propagation_equals_enumeration_on_a_tree():
    edges, pep = (
        np.array([(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (2, 3)]),
        np.array([0.01, 0.001, 0.3, 0.9]),
    )
    weights = {}
    for state in itertools.product([0, 1], repeat=3):
        parents = np.bincount(edges[:, 1], np.array(state)[edges[:, 0]])
        absent = (1 - bayesian.SPURIOUS) * (1 - bayesian.EMISSION) ** parents
        likelihood = (1 - absent) * (1 - pep) / bayesian.PEPTIDE_PRIOR + absent * pep / (
            1 - bayesian.PEPTIDE_PRIOR
        )
        weights[state] = likelihood.prod()
    expected = [
        np.log(
            sum(w for s, w in weights.items() if s[i])
            / sum(w for s, w in weights.items() if not s[i])
        )
        for i in range(3)
    ]
    assert bayesian.protein_log_odds(*edges.T, pep[edges[:, 1]]) == pytest.approx(
        expected, abs=1e-6
    )


def test_the_database_names_proteins_and_counts_their_peptides():
    fasta = pl.DataFrame(
        {"accession": ["sp|P1|A_X", "P2"], "sequence": ["MAAIKPGGRCCCCCCK", "AALKD"]}
    )
    peptides = pl.DataFrame({"sequence": ["CCCCCCK", "AAIK", "WWW"], "proteins": [["P1"], [], []]})
    assert with_database_proteins(peptides, fasta)["proteins"].to_list() == [
        ["sp|P1|A_X"],
        ["P2", "sp|P1|A_X"],
        [],
    ]
    assert observable_peptides(fasta, "trypsin", (6, 30))["observable"].to_list() == [2, 0]
    assert observable_peptides(fasta, "trypsin/p", (6, 30))["observable"].to_list() == [1, 0]


def test_a_fixed_modification_that_the_results_omit_is_inferred(tmp_path):
    forms = {"ACCDK": "AC[UNIMOD:4]C[UNIMOD:4]DK", "GCR": "GC[UNIMOD:4]R", "AAK": "AAK"}
    rows = "".join(f"{scan},{peptide},2\n" for scan, peptide in enumerate(forms, 1))
    (tmp_path / "x.csv").write_text("scan,peptide,charge\n" + rows)
    precursors = [
        mass.fast_mass(peptide, charge=2) + peptide.count("C") * 57.02146 / 2 for peptide in forms
    ]
    (tmp_path / "x.mzML").write_text(
        mzml([Scan(9, [], [], 2, precursor=(mz, 2)) for mz in precursors])
    )
    located = locate(
        read_results(tmp_path / "x.csv").psms,
        read_spectra(tmp_path / "x.mzML").headers,
        pytest.fail,
        "",
    )
    assert located.select("peptidoform", "fault").rows() == [
        (form, None) for form in forms.values()
    ]


def test_a_run_without_decoys_does_not_dilute_the_others():
    def run(scores, decoys):
        return pl.DataFrame({"score": scores, "decoy": decoys}).with_columns(
            rank=1, score_name=pl.lit("s"), higher_is_better=True, stated_pep=pl.lit(None, float)
        )

    raw = tally(run([float(n) for n in range(100)], [n < 50 and n % 2 == 0 for n in range(100)]))
    filtered = tally(run([90.0] * 5000, [False] * 5000))
    alone, pooled = (error_rates(add_tallies(tallies)) for tallies in ([raw], [raw, filtered]))
    assert pooled["q_value"].to_list() == alone["q_value"].to_list()
    assert pooled["q_value"].max() == pytest.approx((25 + 1) / 75)


def test_results_named_after_another_run_are_not_paired_by_a_similar_name():
    sources = {Path("s1_2.idXML"): ["s1_2.mzML"], Path("s2.idXML"): ["s2.mzML"]}
    assert pair_results(sources, ["s1", "s2"])["run"].to_list() == [None, "s2"]


@pytest.mark.parametrize(
    ("files", "runs", "expected"),
    [
        (["a.tsv", "b.tsv", "c.tsv"], ["a", "b"], ["a", "b", None]),
        (["a.tsv", "b.tsv"], ["a"], ["a", None]),
        (["a/psm.tsv", "b/psm.tsv"], ["b"], [None, "b"]),
        (["a.tsv", "percolator.pout"], ["a"], ["a", "a"]),
        (["a.tsv", "a_rerun.tsv"], ["a", "blank"], ["a", None]),
        (["a_rerun.tsv"], ["a"], ["a"]),
    ],
)
def test_results_named_after_a_run_that_was_not_given_are_left_out(files, runs, expected, tmp_path):
    (tmp_path / "a_rerun.mzML").touch()
    pairings = pair_results({tmp_path / file: [""] for file in files}, runs)
    assert pairings["run"].to_list() == expected


def test_a_misnamed_file_is_refused_while_a_run_has_no_results():
    with pytest.raises(InputError, match=r"bb\.tsv: its PSMs do not say which run"):
        pair_results({Path("a.tsv"): [""], Path("bb.tsv"): [""]}, ["a", "b"])


def test_coverage_counts_every_place_of_a_peptide():
    fasta = pl.DataFrame({"accession": ["A", "B"], "sequence": ["AAAAKGGILKCCCCGGLLKD", "MMMK"]})
    members = pl.DataFrame(
        {"protein_group": ["A", "A", "A", "B"], "sequence": ["GGLIK", "AAA", "WWK", "MMK"]}
    )
    assert dict(coverage(members, fasta).rows()) == {"A": 14 / 20, "B": 3 / 4}
