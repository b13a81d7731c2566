import numpy as np
import polars as pl
import pytest
from mzloom.ions import charge_ratios, protein_ratios
from mzloom.ions.transfer_fdr import learn_errors, rate_transfers, transfer_q_values
from mzloom.stats.logistic import fit_logistic


def test_q_values_count_decoy_positions_plus_one_over_the_positions_of_an_ion():
    table = pl.DataFrame({"position": [0] * 8 + [1, 0, 2, 3, 0]}).with_columns(
        score=-pl.int_range(pl.len()), n_positions=4
    )
    targets = transfer_q_values(table).filter(table["position"] == 0)
    assert targets.to_list() == pytest.approx([0.25 / 8] * 8 + [0.5 / 9, 1 / 10])


def test_logistic_regression_recovers_the_weights_that_made_the_data():
    rng = np.random.default_rng(0)
    values = rng.normal(1, 1, (20_000, 2))
    positive = rng.random(len(values)) < 1 / (1 + np.exp(-(values @ [2, -1] + 0.5)))
    assert fit_logistic(values, positive, np.zeros(2)) == pytest.approx([2, -1, 0.5], abs=0.1)


def test_the_stated_fdr_holds_for_wrong_peaks_and_wrong_donors_together():
    rng = np.random.default_rng(0)
    # Wrong donors are seen in few runs, and have peaks as good as any.
    kinds = [
        ("right", 4000, 4, 24, False, 0),
        ("wrong peak", 1000, 0, 24, False, 0),
        ("decoy position", 1000, 0, 24, False, 1),
        ("wrong donor", 100, 4, 1, False, 0),
        ("decoy peptide", 100, 4, 1, True, 0),
    ]
    candidates = pl.concat(
        pl.DataFrame({"score": rng.normal(mean, 1, count)}).with_columns(
            kind=pl.lit(kind), donors=donors, decoy=decoy, position=position
        )
        for kind, count, mean, donors, decoy, position in kinds
    ).with_columns(n_positions=1, confidence=2.0)
    q_values = rate_transfers(candidates, learn_errors(candidates))
    accepted = candidates.filter(q_values <= 0.01, position=0, decoy=False)["kind"]
    assert (accepted == "right").sum() > 3800 and (accepted != "right").mean() < 0.015


def run_of(seed, spread=0.03, charges=(2, 3), changes=()):
    """200 peptides of 20 proteins. `changes` are (peptide, charge, factor, stated error)."""
    rng = np.random.default_rng(seed)
    rows = []
    for number in range(200):
        for charge in charges:
            change = [row[2:] for row in changes if row[:2] == (number, charge)]
            factor, error = change[0] if change else (rng.lognormal(0, spread), 0.03 + charge / 1e3)
            rows.append((str(number), charge, factor * (1 + number) * 1e3 / charge, error))
    table = pl.DataFrame(rows, ["peptidoform", "charge", "area", "area_error"], orient="row")
    return table.with_columns(
        polarity=pl.lit("+"),
        faims_cv=pl.lit(None, pl.Float32),
        apex=50.0,
        fitted_sigma=3.0,
        evidence=pl.lit("transfer"),
        rejected=pl.lit(None, pl.String),
    )


def first_ion_with_other_charges(spread, runs=6):
    """Its area over the true one, and its error. It was measured twice too high."""
    tables = [run_of(0, spread, changes=[(0, 2, 2, 0.4), (0, 3, 1, 0.03)])]
    tables += [run_of(seed, spread) for seed in range(1, runs)]
    usual = charge_ratios.pooled(pl.concat(map(charge_ratios.of_run, tables)))
    ions = charge_ratios.with_other_charges(tables[0], usual)
    assert ions.row(1) == tables[0].row(1)
    return ions["area"][0] / 500, ions["area_error"][0]


def test_a_clean_charge_state_corrects_a_disturbed_one_as_far_as_ratios_carry_over():
    steady, unsteady = first_ion_with_other_charges(0.03), first_ion_with_other_charges(0.5)
    assert steady[0] == pytest.approx(1, abs=0.15) and steady[1] < 0.15
    assert unsteady[0] > 1.4 and unsteady[1] > 0.3
    assert first_ion_with_other_charges(0.03, runs=1) == (2, 0.4)


def refused(tables):
    """The peptides that the first run loses."""
    library = run_of(0, 0, [2]).with_columns(
        protein=pl.col("peptidoform").cast(int) % 20, log_amount=pl.col("area").log()
    )
    usual = protein_ratios.pooled(pl.concat(protein_ratios.of_run(t, library) for t in tables))
    ions = protein_ratios.without_outliers(tables[0], tables[0], library, usual)
    return ions.drop_nulls("rejected")["peptidoform"].cast(int).to_list()


def test_only_an_unsure_transfer_that_nothing_bears_out_is_refused():
    changes = [
        (0, 2, 2.0, 0.3),  # Unsure, and alone in its change.
        (1, 2, 2.0, 0.05),  # Sure.
        (2, 2, 1.1, 0.3),  # Unsure, but as usual.
        (3, 2, 2.0, 0.3),  # Another run shows the same clearly.
        *((number, 2, 5.0, 0.3) for number in range(4, 200, 20)),  # Its whole protein changes.
    ]
    first, second = (run_of(0, 0.03, [2], rows) for rows in (changes, [(3, 2, 2.0, 0.05)]))
    others = [second, *(run_of(seed, 0.03, [2]) for seed in range(2, 6))]
    assert refused([first, *others]) == [0]
    assert refused([first.with_columns(evidence=pl.lit("msms")), *others]) == []


def test_where_peptides_differ_from_their_proteins_an_unsure_transfer_may_too():
    tables = [run_of(0, 0.5, [2], [(0, 2, 2.0, 0.3)]), run_of(1, 0.5, [2], [(0, 2, 1.0, 0.05)])]
    assert refused(tables) == []
