"""From each run's ions to the cohort's tables of ions, peptides and proteins."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.ions.candidates import RunIons, is_accepted
from mzloom.normalize.runs import Scaling
from mzloom.proteins.cohort import quantify_proteins
from mzloom.proteins.ion_index import IonIndex, number_ions
from mzloom.schema.keys import ION
from mzloom.settings import Settings

_COUNTS = ("n_identified", "n_transferred")


def quantify_cohort(
    engine: Engine,
    runs: pl.DataFrame,
    ions: Mapping[str, RunIons],
    groups: ProteinGroups,
    fasta: pl.DataFrame | None,
    settings: Settings,
) -> pl.DataFrame:
    """Write ions, peptides and proteins. Returns `runs` with its normalization."""
    names = {run: run for run in sorted(ions)}
    named = (run.amounts.read(*ION) for run in ions.values())
    distinct = reduce_in_batches(named, pl.DataFrame.unique)
    index = IonIndex(engine.share(number_ions(distinct, groups)))
    amounts = engine.map(_amounts, each(ions), index)
    runs, scalings = quantify_proteins(engine, runs, index, amounts, groups, fasta, settings)
    tables = engine.map(_ion_tables, each(names), each(ions), each(scalings)).values()
    engine.write_parts("ions", (accepted for accepted, _ in tables))
    engine.write_parts("rejected_ions", (rejected for _, rejected in tables))
    return runs


def with_ion_counts(
    runs: pl.DataFrame,
    identified: Mapping[str, IdentifiedRun],
    accepted: Mapping[str, AcceptedRun],
    ions: Mapping[str, RunIons],
) -> pl.DataFrame:
    """Runs with reporter ions have no `ions` here."""
    rows = [
        {
            "run": name,
            "n_psms": accepted[name].n_psms,
            **({key: getattr(ions[name], key) for key in _COUNTS} if ions else {}),
            "mz_error_ppm": run.mz_error_ppm,
            "mz_scatter_ppm": run.tolerances.calibration.scatter,
        }
        for name, run in identified.items()
    ]
    counts = pl.DataFrame(rows, infer_schema_length=None)
    return runs.join(counts, on="run", how="left", maintain_order="left")


@stage("Numbering ions", is_kept=False)
def _amounts(ions: RunIons, index: IonIndex) -> StoredTable:
    numbers = index.table.shared()[*ION, "ion"]
    amounts = ions.amounts.read().join(numbers, on=ION, nulls_equal=True).drop(ION)
    return store_interim(amounts.sort("ion"), "amounts")


@stage("Writing ions")
def _ion_tables(run: str, ions: RunIons, scaling: Scaling) -> tuple[StoredTable, StoredTable]:
    candidates = ions.candidates.read()
    intensity = pl.col("area").cast(pl.Float64) * scaling.of(candidates["apex"])
    return ion_tables(run, candidates.with_columns(intensity=intensity))


def ion_tables(run: str, candidates: pl.DataFrame) -> tuple[StoredTable, StoredTable]:
    """The run's parts of ions and rejected_ions, from its candidates with their intensity."""
    names = {"apex": "rt", "ppm": "mz_error_ppm", "area_error": "relative_error"}
    candidates = candidates.rename(names).with_columns(run=pl.lit(run), intensity_raw="area")

    def part(name: str, rows: pl.Expr) -> StoredTable:
        return store(schema.TABLES[name].conform(candidates.filter(rows)), name)

    return part("ions", is_accepted()), part("rejected_ions", ~is_accepted())
