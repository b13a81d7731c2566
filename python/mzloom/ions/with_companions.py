"""What `target` and labels add to the matched ions: their companions, and each peptide's times."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mzloom import schema
from mzloom.align.warp import moved
from mzloom.chemistry.isomers import merged_isomers
from mzloom.chemistry.labels import Labels
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.fitting import fitter
from mzloom.ions import companions
from mzloom.ions.candidates import RunIons, is_accepted, store_ions
from mzloom.ions.library import Library
from mzloom.ions.match_between_runs import Matched, TransferModel
from mzloom.ions.runs import AlignedRun, Fraction
from mzloom.ions.windows import ms2_times
from mzloom.settings import Settings
from mzloom.settings.sections import Quantify
from mzloom.settings.target import Target


def with_companions(
    engine: Engine, fractions: Sequence[Fraction], matches: Sequence[Matched], settings: Settings
) -> dict[str, RunIons]:
    """Also writes peptide_times."""
    completed: dict[str, tuple[RunIons, StoredTable]] = {}
    for fraction, matched in zip(fractions, matches, strict=True):
        completed |= engine.map(
            add_companions,
            each(fraction.runs),
            each(fraction.accepted),
            each(matched.ions),
            matched.library,
            matched.model,
            fraction.labels,
            settings.quantify,
            settings.target,
        )
    engine.write_parts("peptide_times", (completed[run][1] for run in sorted(completed)))
    return {run: ions for run, (ions, _) in completed.items()}


@stage("Adding charges and partners")
def add_companions(
    run: AlignedRun,
    accepted: AcceptedRun,
    chosen: RunIons,
    library: Library,
    model: TransferModel,
    labels: Labels,
    quantify: Quantify,
    settings: Target,
) -> tuple[RunIons, StoredTable]:
    """The run's ions, and its part of peptide_times."""
    search = companions.Search(
        fitter(run.signal, quantify.elution, run.identified.tolerances),
        model.learned[0],
        quantify.transfer_fdr,
        run.signal.fwhm_rt,
    )
    ions = companions.add_charges(chosen.candidates.read(), search, settings.max_charge)
    if labels:
        ions = companions.add_partners(ions, search, labels)
    share = companions.incorporation(ions, search, labels) if labels else None
    psms = accepted.accepted.read().filter(~pl.col("decoy"))
    is_donated = pl.col("ion").is_in(model.donated.shared()["ion"].implode())
    sought = library.ions.shared().filter(is_donated, ~model.ions.shared()["decoy"])
    sought = sought.with_columns(library.peptides.shared()["time"][sought["peptide"]].cast(float))
    if settings.merge_isomers:
        ions = companions.merge_isomers(ions)
        psms, sought = (
            table.with_columns(merged_isomers(table["peptidoform"])) for table in (psms, sought)
        )
    stored = replace(store_ions(ions, psms), incorporation=share)
    return stored, store(_times(run, ions, psms, sought), "peptide_times")


def _times(
    run: AlignedRun, ions: pl.DataFrame, psms: pl.DataFrame, sought: pl.DataFrame
) -> pl.DataFrame:
    apexes = ions.filter(is_accepted()).sort("area", "apex")
    apexes = apexes.group_by("peptidoform").agg(ms1_rt=pl.last("apex"))
    times = sought.group_by("peptidoform").agg(pl.min("time"))
    times = times.with_columns(time=moved(times["time"], run.knots[1], run.knots[0]))
    for measured in (apexes, ms2_times(psms.filter(~pl.col("listed")))):
        times = times.join(measured, on="peptidoform", how="full", coalesce=True)
    times = times.with_columns(
        pl.col("n_psms").fill_null(0),
        run=pl.lit(run.signal.name),
        rt=pl.coalesce("ms1_rt", "time", "ms2_rt"),
    )
    return schema.TABLES["peptide_times"].conform(times.sort("peptidoform"))
