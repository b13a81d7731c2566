from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from mzloom.proteins.rollup import protein_quantities
from mzloom.settings.sections import Proteins


def protein_ions(rows):
    table = pl.DataFrame(rows, ["sample", "peptidoform", "intensity"], orient="row")
    return table.with_columns(
        pl.col("intensity").cast(pl.Float64),
        charge=2,
        protein_group=pl.lit("P"),
        sequence="peptidoform",
        identified=True,
        truncated=False,
    )


@pytest.mark.parametrize("samples", [5, 300])
def test_maxlfq_keeps_true_ratios_where_a_sum_does_not(samples):
    rng = np.random.default_rng(1)
    amount, response = rng.lognormal(0, 1, samples), rng.lognormal(12, 2, 12)
    rows = [
        (f"{s:03d}", f"P{i}", amount[s] * response[i])
        for s in range(samples)
        for i in range(12)
        if rng.random() < 0.6
    ]
    ions = protein_ions(rows)

    def spread(settings):
        return np.ptp(
            np.log(protein_quantities(ions, samples, settings)["intensity"].to_numpy() / amount)
        )

    assert spread(Proteins()) < 1e-6 < 0.5 < spread(replace(Proteins(), method="sum"))


def test_samples_that_share_no_ion_with_the_others_get_no_value():
    rows = [("a", "AK", 1), ("b", "AK", 2), ("c", "AK", 3), ("f", "EK", 7000)]
    rows += [("d", "CK", 100), ("d", "DK", 200), ("e", "CK", 200)]
    found = protein_quantities(protein_ions(rows), 6, Proteins())
    assert dict(found.select("sample", "intensity").rows()) == pytest.approx(
        {"d": 500 / 3, "e": 1000 / 3}
    )


def test_a_value_says_what_it_rests_on():
    rows = [(sample, peptide, 10) for sample in "abc" for peptide in ("AK", "CK", "DK")]
    ions = protein_ions(rows[:-1]).with_columns(
        identified=pl.Series([True, False, False, False, False, False, True, True]),
        truncated=pl.Series([True, False, False, False, False, False, True, False]),
    )
    found = protein_quantities(ions, 3, Proteins()).select("n_peptides", "evidence", "truncated")
    assert found.rows() == [(3, "msms", False), (3, "transfer", False), (2, "msms", True)]


def test_a_blank_has_no_say_in_which_peptides_are_fixed():
    rows = [
        ("a", "AK", 10),
        ("b", "AK", 20),
        ("blank", "AK", 1),
        ("a", "CK", 5),
        ("blank", "CK", 2),
    ]
    settings = Proteins(method="sum", fix_peptides=True)
    found = protein_quantities(protein_ions(rows), 2, settings, ["blank"])
    assert found["intensity"].to_list() == [10, 20, 1]
