"""Unsure quantities are checked against how the same ion behaves in the fraction's other runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from mzloom._frames import reduce_in_batches
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.quantify import charge_ratios, protein_ratios
from mzloom.quantify.ions import RunIons, store_ions


@dataclass(frozen=True)
class UsualRatios:
    to_charges: StoredTable
    to_proteins: StoredTable


def cross_check(
    runner: Runner,
    chosen: Mapping[str, StoredTable],
    accepted: Mapping[str, AcceptedRun],
    library: StoredTable,
) -> dict[str, RunIons]:
    candidates = dict(sorted(chosen.items()))
    usual = runner.call(find_usual_ratios, candidates, library)
    return runner.map(check_run_ions, each(candidates), each(accepted), library, usual)


@stage("Comparing ions over the runs")
def find_usual_ratios(candidates: Mapping[str, StoredTable], library: StoredTable) -> UsualRatios:
    tables = candidates.values()
    to_charges = reduce_in_batches(
        (charge_ratios.of_run(table.read()) for table in tables), charge_ratios.pooled
    )
    to_proteins = reduce_in_batches(
        (protein_ratios.of_run(table.read(), library.shared()) for table in tables),
        protein_ratios.pooled,
    )
    return UsualRatios(
        store_interim(to_charges, "to_charges"), store_interim(to_proteins, "to_proteins")
    )


@stage("Checking unsure ions")
def check_run_ions(
    candidates: StoredTable, accepted: AcceptedRun, library: StoredTable, usual: UsualRatios
) -> RunIons:
    measured = candidates.read()
    ions = charge_ratios.with_other_charges(measured, usual.to_charges.shared())
    ions = protein_ratios.without_outliers(
        ions, measured, library.shared(), usual.to_proteins.shared()
    )
    return store_ions(ions, accepted.accepted.read())
