"""Match between runs (MBR): every identified ion is sought in every run of its fraction.

1. The runs that identified an ion give its time and shape to a library.
2. Each library ion, and its decoy positions, are fitted in each run.
3. The ions' usual amounts and a score are learned from those fits.
4. Each run's ions are chosen by that score and by the PSMs.
"""

from collections.abc import Mapping
from statistics import median
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frames import reduce_in_batches, shortened
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.chemistry.labels import Labels
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.fitting import Elution, fitter
from mzloom.identify.peptide_fdr import ErrorRates
from mzloom.identify.placement import IdentifiedRun
from mzloom.ions.candidates import RunIons, as_candidates, store_ions
from mzloom.ions.library import Library, build_library, donors
from mzloom.ions.runs import AlignedRun, Fraction
from mzloom.schema.keys import ION
from mzloom.settings.sections import Quantify

DONOR_REACH_SDS, MIN_DONOR_REACH = 6, 0.5
"""Donors agree within this many of the alignment's standard deviations, or of peak widths.
Further apart, they have identified different peaks."""
TRAINING_RUNS, TRAINING_IONS = 8, 150_000
"""The most runs that are learned from, and ions in them all: enough for a hundred wrong donors."""
LEVEL_ROUNDS = 3
"""Of estimating the ions' levels and the runs' terms in turns, before all runs join in."""
_TIMES = ("apex", "rt_start", "rt_end")
_QUANTITIES = ("height", "area", "sigma")


@frozen
class Extracted:
    fits: StoredTable
    positions: int
    """The decoy positions of an ion."""


@frozen
class TransferModel:
    learned: tuple[list[list[float]], list[float], list[float]]
    """The score's weights, and the models of wrong peaks and of wrong donors."""
    ions: StoredTable
    """Row for row with the library: the usual amount, and whether it is a decoy."""
    donated: StoredTable
    """The `ion` numbers that each `group` of runs may be given."""


@frozen
class Matched:
    library: Library
    model: TransferModel
    ions: dict[str, RunIons]


def match_between_runs(
    runner: Runner, fraction: Fraction, rates: ErrorRates, settings: Quantify
) -> Matched:
    runs, labels, transfers = fraction.runs, fraction.labels, settings.transfer != "none"
    plausible = {name: run.plausible for name, run in fraction.accepted.items()}
    reach = median(
        max(DONOR_REACH_SDS * run.rt_scatter, MIN_DONOR_REACH * run.signal.fwhm_rt)
        for run in runs.values()
    )
    with_psms = {name: (run, plausible[name]) for name, run in runs.items()}
    library = runner.call(build_library, with_psms, rates.peptides, labels, reach)
    fits = runner.map(
        extract_ions, each(runs), each(plausible), library, labels, settings.elution, transfers
    )
    groups = fraction.groups if settings.transfer == "group" else dict.fromkeys(runs, "")
    psms = {name: run.accepted for name, run in fraction.accepted.items()}
    model = runner.call(learn_transfers, fits, psms, groups, library, labels, transfers)
    identified = {name: run.identified for name, run in runs.items()}
    of_runs = each(identified), each(psms), each(fits), each(groups)
    ions = runner.map(choose_ions, *of_runs, library, model, settings.transfer_fdr)
    return Matched(library, model, ions)


@stage("Extracting ions")
def extract_ions(
    run: AlignedRun,
    psms: StoredTable,
    library: Library,
    labels: Labels,
    elution: Elution,
    transfers: bool,
) -> Extracted:
    """Without `transfers`, only the ions of the run's `psms` are sought."""
    own = library.numbered(donors(run, psms, labels))
    found, positions = fitter(run.signal, elution, run.identified.tolerances).extract(
        pool(), library.load(), columns(own), (*run.knots, run.rt_scatter), transfers
    )
    fits = pl.DataFrame(found)
    evidence = {it.name for it in fits if it.dtype == pl.Float32} - {*_TIMES, *_QUANTITIES}
    fits = shortened(shortened(fits, *_QUANTITIES), *evidence, kept_bytes=2)
    return Extracted(store_interim(fits, "fits"), positions)


@stage("Scoring transfers")
def learn_transfers(
    runs: Mapping[str, Extracted],
    accepted: Mapping[str, StoredTable],
    groups: Mapping[str, str],
    library: Library,
    labels: Labels,
    transfers: bool,
) -> TransferModel:
    def named_by(run: str) -> pl.DataFrame:
        ions = labels.with_partners(accepted[run].read(*ION, "decoy"), ION)
        return library.numbered(ions).select("ion", "decoy", group=pl.lit(groups[run]))

    donated = reduce_in_batches(
        map(named_by, runs), lambda ions: ions.group_by("ion", "group").agg(pl.all("decoy"))
    )
    core, ions = library.load(), library.ions.shared().select("ion")
    count = min(TRAINING_IONS // max(len(ions), 1) + 1, TRAINING_RUNS)
    sample = {run: columns(runs[run].fits.read()) for run in [*runs][:: -(-len(runs) // count)]}
    levels = dict.fromkeys(("level", "weight"), np.zeros(len(ions), np.float32))
    for names in [sample] * LEVEL_ROUNDS + [runs]:
        sums, weights = np.zeros((2, len(ions)))
        for run in names:
            implied = core.implied_levels(levels, sample.get(run) or columns(runs[run].fits.read()))
            sums += implied["level"] * implied["weight"]
            weights += implied["weight"]
        means = sums / np.where(weights > 0, weights, 1)
        levels = {"level": means.astype(np.float32), "weight": weights.astype(np.float32)}

    is_decoy = ~pl.col("ion").is_in(donated.filter(~pl.col("decoy"))["ion"].implode())
    ions = ions.with_columns(decoy=is_decoy).hstack(pl.DataFrame(levels))
    donated = donated.filter(transfers).select("group", "ion").sort("group", "ion")
    positions = next(iter(runs.values())).positions
    learned = core.learn(pool(), _standings(ions, donated), [*sample.values()], positions)
    return TransferModel(learned, store_interim(ions, "ions"), store_interim(donated, "donated"))


def _standings(ions: pl.DataFrame, donated: pl.DataFrame) -> dict[str, NDArray[Any]]:
    return columns(ions.with_columns(may_transfer=pl.col("ion").is_in(donated["ion"].implode())))


@stage("Choosing ions", is_kept=False)
def choose_ions(
    run: IdentifiedRun,
    accepted: StoredTable,
    extracted: Extracted,
    group: str,
    library: Library,
    model: TransferModel,
    transfer_fdr: float,
) -> RunIons:
    psms = library.numbered(run.with_peaks(accepted.read()))
    found = library.load().choose(
        model.learned,
        _standings(model.ions.shared(), model.donated.shared().filter(group=group)),
        (columns(extracted.fits.read()), extracted.positions),
        columns(psms),
        transfer_fdr,
    )
    of_psms = psms.group_by("ion").agg(psm_q_value=pl.min("q_value"), listed=pl.all("listed"))
    ions = library.ions.shared()[*ION, "ion"]
    ions = ions.join(of_psms, on="ion", how="left", maintain_order="left").drop("ion")
    # No spectrum has identified a listed peptide.
    evidence = pl.when("is_identified", ~pl.col("listed")).then(pl.lit("msms"))
    candidates = as_candidates(found, ions).with_columns(
        evidence=evidence.otherwise(pl.lit("transfer")),
        q_value=pl.when("is_identified").then("psm_q_value").otherwise("q_value"),
    )
    return store_ions(candidates.drop("is_identified", "listed", "psm_q_value"), psms)
