"""From each run's candidates to search results like any engine's."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.chemistry.labels import label_counts
from mzloom.detect.stages import RunSignal
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import InputFile
from mzloom.identify.fitting import Elution
from mzloom.identify.psm_pep import all_false
from mzloom.identify.search_results import Searches, SearchResults
from mzloom.io.psms import empty_psms
from mzloom.search.chance import expected_false
from mzloom.search.ms1_evidence import RunEvidence, gather_evidence
from mzloom.search.other_runs import SharedTimes, share_times
from mzloom.search.rescoring_model import Model, best_of_spectra, learn
from mzloom.search.stages import SearchedRun

SCORE_NAME = "mzloom"
TRAINING_SPECTRA, TRAINING_RUNS = 100_000, 50
"""A sample of the experiment. More would not change thirty weights."""


@frozen
class Scoring:
    model: Model
    log_total_odds: float | None
    """Only if no decoy matches any spectrum, as with a FASTA of a few proteins. One false match is
    then expected, and the PSMs share it by their odds of being false, whose sum this is."""
    min_pep: float = 0


def rescore_runs(
    runner: Runner,
    runs: pl.DataFrame,
    files: Mapping[str, InputFile],
    searched: Mapping[str, SearchedRun],
    signals: Mapping[str, RunSignal],
    elution: Elution,
) -> Searches:
    names = {name: name for name in searched if name in signals}
    evidence = runner.map(
        gather_evidence, each({name: signals[name] for name in names}), each(searched), elution
    )
    times: dict[str, SharedTimes] = {}
    for fraction in runs.filter(pl.col("run").is_in(names)).partition_by("fraction"):
        members = {name: evidence[name] for name in fraction["run"]}
        times |= dict.fromkeys(members, runner.call(share_times, members))
    sample = list(names)[:: len(names) // TRAINING_RUNS + 1]
    scoring = runner.call(learn_scoring, {name: (evidence[name], times[name]) for name in sample})
    chance = {name: searched[name].chance for name in names}
    if None in chance.values():
        chance = dict.fromkeys(names)
    of_runs = each(names), each(evidence), each(times), each(chance)
    results = runner.map(rescore_run, *of_runs, scoring)
    pairings = [(str(files[name].path), name, name, "own search") for name in names]
    return Searches(
        {files[name].path: files[name] for name in names},
        {files[name].path: results[name] for name in names},
        pl.DataFrame(pairings, schema.PAIRINGS.empty().schema, orient="row"),
    )


def _candidates(name: str, evidence: RunEvidence, times: SharedTimes) -> pl.DataFrame:
    candidates = evidence.read()
    return candidates.with_columns(shared_time_z=times.errors(name, candidates))


@stage("Learning to score matches")
def learn_scoring(runs: dict[str, tuple[RunEvidence, SharedTimes]]) -> Scoring:
    parts = []
    for number, (name, run) in enumerate(runs.items()):
        candidates = _candidates(name, *run).drop("proteins", "spectrum")
        spectrum = pl.col("spectrum_row").rank("dense").cast(pl.Int64)
        step = candidates["spectrum_row"].n_unique() * len(runs) // TRAINING_SPECTRA + 1
        sampled = candidates.filter(spectrum % step == 0)
        parts.append(sampled.with_columns(spectrum * len(runs) + number))
    if not parts:
        return Scoring(Model([]), None)
    model = learn(sample := pl.concat(parts))
    best = best_of_spectra(sample.with_columns(score=model.score(sample)))
    if best["decoy"].any() or best.is_empty():
        return Scoring(model, None)
    return Scoring(
        model, float(np.logaddexp.reduce(-best["score"].to_numpy())), all_false(len(best))
    )


@stage("Scoring matches", is_kept=False)
def rescore_run(
    name: str,
    evidence: RunEvidence,
    times: SharedTimes,
    chance: list[float] | None,
    scoring: Scoring,
) -> SearchResults:
    """With `chance` scores, those rate the targets in place of the decoys."""
    candidates = _candidates(name, evidence, times)
    best = best_of_spectra(candidates.with_columns(score=scoring.model.score(candidates)))
    odds = pl.lit(scoring.log_total_odds, pl.Float64)
    pep = (-pl.col("score") - odds).exp().clip(scoring.min_pep, 1)
    if chance is not None:
        best = best.filter(~pl.col("decoy")).with_columns(
            score=pl.col("fragment_score").cast(pl.Float64)
        )
        pep = pl.lit(pl.Series(expected_false(best["score"].to_numpy(), chance)))
    psms = best.select(
        "spectrum",
        "rt",
        "precursor_mz",
        "peptidoform",
        "charge",
        "proteins",
        "decoy",
        "score",
        source=pl.lit(name),
        score_name=pl.lit(SCORE_NAME),
        higher_is_better=True,
        is_filtered=False,
        states_q=False,
        stated_pep=pep,
    )
    psms = pl.concat([empty_psms(), psms], how="diagonal_relaxed")
    labels = dict(label_counts(psms["peptidoform"]))
    return SearchResults([store_interim(psms, "psms")], {name: len(psms)}, labels)
