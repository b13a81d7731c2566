"""Match between runs (MBR): every identified ion is sought in every run of its fraction.

1. The runs that identified an ion give its time and shape to a library.
2. Each library ion, and its decoy positions, are fitted in each run.
3. A score is learned from those fits, and each run's ions are chosen by it and by the PSMs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal

import polars as pl

from mzloom._frames import reduce_in_batches
from mzloom.chemistry.labels import Labels
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun, is_within
from mzloom.identify.peptide_fdr import ErrorRates
from mzloom.quantify import library
from mzloom.quantify.context import with_context
from mzloom.quantify.cross_checks import cross_check
from mzloom.quantify.decoy_positions import with_decoy_positions
from mzloom.quantify.extract import UNKNOWN_SHAPE, Elution
from mzloom.quantify.ions import RunIons, choose_ions, store_ions
from mzloom.quantify.runs import AlignedRun, Fraction
from mzloom.quantify.shared_peaks import with_claims
from mzloom.quantify.stand_ins import with_stand_ins
from mzloom.quantify.transfer_fdr import ErrorModel, learn_errors
from mzloom.quantify.transfer_score import Weights, learn_weights, score
from mzloom.schema import FWHM_PER_SIGMA
from mzloom.schema.keys import ION
from mzloom.settings import Settings
from mzloom.settings.sections import Identify, Quantify

Scope = Literal["all", "group", "none"]
LIBRARY_FDR = 0.05
"""Ions are extracted up to this PSM and peptide FDR, so a stricter one redoes no extraction."""
DONOR_REACH_SDS, MIN_DONOR_REACH = 6, 0.5
"""Donors agree within so many of the alignment's standard deviations, or so many peak widths.
Further apart, they have identified different peaks."""
TRAINING_RUNS, TRAINING_ROWS = 8, 20_000
"""The runs and the fits of each that are learned from: enough for a hundred decoy peptides."""
UNUSUAL_LOG_WIDTH = 0.4
"""An ion whose donors were this much wider or narrower than usual, as overloaded peaks are, is
sought with the usual shape too if theirs finds nothing."""
_SPENT = (
    *("time", "donor_sd", "log_width", "tail", "tail_sd", "usual_misfit", "log_amount", "mass"),
    *("protein", "height", "model_area", "model_error", "integral", "scans"),
)
"""Columns of the fits that no later step reads."""


@dataclass(frozen=True)
class TransferModel:
    weights: Weights
    errors: ErrorModel
    donated: StoredTable
    """The ions that each group of runs may be given, and whether they are decoys."""


@dataclass(frozen=True)
class Matched:
    library: StoredTable
    model: TransferModel
    ions: dict[str, RunIons]


def match_fractions(
    runner: Runner, fractions: Sequence[Fraction], rates: ErrorRates, settings: Settings
) -> dict[str, RunIons]:
    ions: dict[str, RunIons] = {}
    for fraction in fractions:
        library, fits = _extracted(runner, fraction, rates, settings.identify, settings.quantify)
        transfer, transfer_fdr = settings.quantify.transfer, settings.quantify.transfer_fdr
        ions |= runner.call_group(_checked_ions, fraction, library, fits, transfer, transfer_fdr)
    return ions


def match_between_runs(
    runner: Runner, fraction: Fraction, rates: ErrorRates, limits: Identify, settings: Quantify
) -> Matched:
    library, fits = _extracted(runner, fraction, rates, limits, settings)
    model, chosen = _chosen(runner, fraction, fits, settings.transfer, settings.transfer_fdr)
    return Matched(library, model, runner.map(_as_ions, each(chosen), each(fraction.accepted)))


def _extracted(
    runner: Runner, fraction: Fraction, rates: ErrorRates, limits: Identify, settings: Quantify
) -> tuple[StoredTable, dict[str, StoredTable]]:
    """The library, and each run's fits of it."""
    runs, labels = fraction.runs, fraction.labels
    fdrs = max(LIBRARY_FDR, limits.psm_fdr), max(LIBRARY_FDR, limits.peptide_fdr)
    donors = runner.map(collect_donors, each(runs), rates, *fdrs, labels)
    reach = median(
        max(DONOR_REACH_SDS * run.rt_scatter, MIN_DONOR_REACH * run.signal.fwhm_rt)
        for run in runs.values()
    )
    ions = runner.call(build_library, donors, rates, reach)
    transfers = settings.transfer != "none"
    return ions, runner.map(
        extract_ions, each(runs), each(donors), ions, settings.elution, transfers
    )


def _chosen(
    runner: Runner, fraction: Fraction, fits: dict[str, StoredTable], scope: Scope, fdr: float
) -> tuple[TransferModel, dict[str, StoredTable]]:
    runs, accepted = fraction.runs, fraction.accepted
    groups = fraction.groups if scope == "group" else dict.fromkeys(runs, "")
    psms = {name: run.accepted for name, run in accepted.items()}
    model = runner.call(learn_transfers, fits, psms, groups, scope, fraction.labels)
    chosen = runner.map(
        choose_run_ions,
        each(runs),
        each(accepted),
        each(fits),
        each(groups),
        model,
        fdr,
    )
    return model, chosen


def _checked_ions(
    runner: Runner,
    fraction: Fraction,
    library: StoredTable,
    fits: dict[str, StoredTable],
    scope: Scope,
    fdr: float,
) -> dict[str, RunIons]:
    """Cached as a group, so that each run's ions are kept only once."""
    _, chosen = _chosen(runner, fraction, fits, scope, fdr)
    return cross_check(runner, chosen, fraction.accepted, library)


@stage("Collecting donors")
def collect_donors(
    run: AlignedRun, rates: ErrorRates, psm_fdr: float, peptide_fdr: float, labels: Labels
) -> StoredTable:
    psms = rates.rated(run.identified.psms.read()).filter(is_within(psm_fdr, peptide_fdr))
    psms, fits = run.psm_fits.with_peaks(psms), run.psm_fits.fits.read()
    donors = library.donors(psms, fits, run.signal.name, run.knots, run.signal.fwhm_rt)
    return store_interim(labels.with_partners(donors, ION), "donors")


@stage("Building the library")
def build_library(
    donors: Mapping[str, StoredTable], rates: ErrorRates, reach: float
) -> StoredTable:
    best = reduce_in_batches((table.read() for table in donors.values()), library.best_donors)
    peptides = rates.peptides.shared().sort("decoy").unique("peptidoform", keep="first")
    # Shared peptides follow neither protein, so they form a set of their own.
    proteins = peptides.filter(pl.col("proteins").list.len() > 0).select(
        "peptidoform", protein=pl.col("proteins").list.join(";").rank("dense")
    )
    ions = library.build_library(best, reach)
    return store_interim(
        ions.join(proteins, on="peptidoform", how="left", maintain_order="left"), "library"
    )


@stage("Extracting ions")
def extract_ions(
    run: AlignedRun, donors: StoredTable, ions: StoredTable, elution: Elution, transfers: bool
) -> StoredTable:
    """The run's measurable fits. Without `transfers`, only the ions of its PSMs are sought."""
    sought, identified, fwhm_rt = ions.shared(), donors.read(), run.signal.fwhm_rt
    deviation = library.measure_deviation(identified, sought, fwhm_rt, run.rt_scatter)
    targets = library.library_targets(sought, run.knots, deviation, fwhm_rt)
    if not transfers:
        psms = run.identified.psms.read()
        targets = targets.join(psms, on=ION, how="semi", nulls_equal=True, maintain_order="left")
    targets = with_decoy_positions(targets, len(targets) if transfers else None).with_columns(
        is_donor=pl.col("peptidoform").is_in(identified["peptidoform"].implode())
    )
    centroids = run.signal.centroids()
    fit, key = run.fitter(elution, centroids), [*ION, "position"]
    fits, usual_sigma = fit(targets), fwhm_rt / FWHM_PER_SIGMA
    unusual = targets.filter((pl.col("sigma") / usual_sigma).log().abs() > UNUSUAL_LOG_WIDTH)
    missed = unusual.join(fits, on=key, how="anti", nulls_equal=True, maintain_order="left")
    again = missed.with_columns(sigma=usual_sigma, usual_misfit=None, **UNKNOWN_SHAPE)
    fits = with_context(pl.concat([fits, fit(again.cast(targets.schema))]), sought)
    fits = with_stand_ins(with_claims(fits), centroids, run.identified.calibration, fwhm_rt)
    return store_interim(fits.drop(_SPENT), "fits")


@stage("Scoring transfers")
def learn_transfers(
    fits: Mapping[str, StoredTable],
    accepted: Mapping[str, StoredTable],
    groups: Mapping[str, str],
    scope: Scope,
    labels: Labels,
) -> TransferModel:
    donated = reduce_in_batches(
        (
            psms.read().select(*ION, pl.lit(groups[run]).alias("group"), "decoy")
            for run, psms in accepted.items()
        ),
        lambda ions: ions.group_by(*ION, "group").agg(pl.all("decoy")),
    )
    donated = labels.with_partners(donated.filter(scope != "none"), [*ION, "group"])
    sample = [*fits][:: -(-len(fits) // TRAINING_RUNS)]
    examples = pl.concat(_thinned(fits[run].read()).with_columns(run=pl.lit(run)) for run in sample)
    examples = examples.filter(~pl.col("is_claimed"))
    weights = learn_weights(examples)
    kinds = donated.group_by(ION).agg(pl.all("decoy"))
    candidates = examples.filter(~pl.col("is_donor")).join(
        kinds, on=ION, nulls_equal=True, maintain_order="left"
    )
    errors = learn_errors(candidates.with_columns(score=score(candidates, weights)))
    return TransferModel(weights, errors, store_interim(donated.sort(*ION, "group"), "donated"))


def _thinned(fits: pl.DataFrame) -> pl.DataFrame:
    """Whole peptides, so that each ion keeps its decoys."""
    return fits.filter(pl.col("peptidoform").rank("dense") % (len(fits) // TRAINING_ROWS + 1) == 0)


@stage("Choosing ions")
def choose_run_ions(
    run: AlignedRun,
    accepted: AcceptedRun,
    fits: StoredTable,
    group: str,
    model: TransferModel,
    transfer_fdr: float,
) -> StoredTable:
    """All the candidates, as `RunIons` has them."""
    psms = run.psm_fits.with_peaks(accepted.accepted.read())
    donated = model.donated.shared().filter(group=group).drop("group")
    candidates = choose_ions(
        psms,
        run.psm_fits.fits.read(),
        fits.read(),
        donated,
        model.weights,
        model.errors,
        transfer_fdr,
    )
    return store_interim(candidates, "candidates")


@stage()
def _as_ions(candidates: StoredTable, accepted: AcceptedRun) -> RunIons:
    return store_ions(candidates.read(), accepted.accepted.read())
