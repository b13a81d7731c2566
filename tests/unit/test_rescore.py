"""No peptide may vouch for itself in the evidence that rescoring uses."""

import numpy as np
import polars as pl
from mzloom.engine.stored import TableInMemory
from mzloom.search.ms1_evidence import RunEvidence
from mzloom.search.other_runs import share_times
from mzloom.search.predicted_time import time_errors
from searched import peptides


def eluting(count):
    texts, rng = peptides(count), np.random.default_rng(0)
    coefficients = {"F": 1.05, "I": 0.9, "L": 0.9, "W": 1.1, "V": 0.5, "Y": 0.4, "H": -0.13}
    stickiness = np.array([sum(coefficients.get(letter, 0) for letter in text) for text in texts])
    times = 3000 / (1 + np.exp(-(stickiness + rng.normal(0, 0.2, count) - 3) / 2))
    return pl.DataFrame({"peptidoform": texts, "time": times, "trusted": True})


def test_residues_predict_the_time_along_a_curved_gradient():
    right = eluting(600)
    wrong = right.with_columns(pl.col("time").shuffle(1), trusted=False)
    errors = time_errors(pl.concat([right, wrong])).abs()
    assert (errors.head(600) > 3).mean() < 0.02 and (errors.tail(600) > 3).mean() > 0.7


def test_being_trusted_does_not_bring_a_peptide_nearer_to_its_prediction():
    table = eluting(120).with_columns(pl.col("time").shuffle(1))
    others = pl.DataFrame({"peptidoform": peptides(2000, 5), "trusted": False})
    others = others.with_columns(time=table["time"].sample(2000, with_replacement=True, seed=2))
    errors = time_errors(pl.concat([table, others], how="diagonal")).abs()
    assert errors.head(120).mean() > 0.9 * errors.tail(2000).mean()


def test_only_other_runs_say_where_a_peptide_elutes():
    table = eluting(100).with_columns(excess=1.0)
    tables = {"a": table, "b": table.tail(99).with_columns(pl.col("time") + 200)}
    tables["b"][0, "time"] += 100
    shared = share_times(
        {
            name: RunEvidence(None, None, TableInMemory(t), len(t), 10.0)
            for name, t in tables.items()
        }
    )
    errors = shared.errors("a", table)
    assert errors[0] is None and errors[1] > 9 and errors.tail(98).abs().max() < 0.1
