"""The ions that the runs of a fraction have identified, numbered, with their times and shapes."""

from collections.abc import Mapping

import polars as pl

from mzloom import _core
from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom._native import columns
from mzloom.align.warp import moved
from mzloom.chemistry.isotopes import FORMULA
from mzloom.chemistry.labels import Labels
from mzloom.chemistry.masses import mz, sequence, with_compositions
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.fitting import ion_columns
from mzloom.ions.runs import AlignedRun
from mzloom.schema.keys import ION

MAX_DONORS = 32
"""PSMs of an ion. More would add nothing to its time."""


@frozen
class Library:
    ions: StoredTable
    """In order of their `ion` numbers."""
    peptides: StoredTable

    def load(self) -> _core.Library:
        return _core.Library(ion_columns(self.ions.shared()), columns(self.peptides.shared()))

    def numbered(self, table: pl.DataFrame) -> pl.DataFrame:
        """The rows that are of the library's ions, with their numbers."""
        numbers = self.ions.shared()[*ION, "ion"]
        return table.join(numbers, on=ION, nulls_equal=True, maintain_order="left")


def donors(run: AlignedRun, psms: StoredTable, labels: Labels, number: int = 0) -> pl.DataFrame:
    """These PSMs of the run with their peaks, on the cohort's time axis."""
    seen = run.identified.with_peaks(psms.read())
    time = seen.select(pl.when("is_convincing").then("apex").otherwise("rt")).to_series()
    best = seen.select(
        *ION,
        "tail",
        "area",
        "points",
        "misfit",
        pl.col("confidence").cast(pl.Float32),
        run=pl.lit(number, pl.UInt32),
        has_peak="is_convincing",
        time=moved(time, *run.knots).cast(pl.Float32),
        psm_delay=((pl.col("rt") - pl.col("apex")) / pl.col("sigma")).cast(pl.Float32),
        log_width=(pl.col("sigma") / run.signal.fwhm_rt).log(),
    )
    return labels.with_partners(best, ION)


@stage("Building the library")
def build_library(
    runs: Mapping[str, tuple[AlignedRun, StoredTable]],
    rated_peptides: StoredTable,
    labels: Labels,
    reach: float,
) -> Library:
    """Donors whose times are within `reach` seconds have identified the same peak."""
    seen = reduce_in_batches(
        (donors(run, psms, labels, number) for number, (run, psms) in enumerate(runs.values())),
        _best_donors,
    )
    seen = seen.sort(ION).with_columns(ion=pl.struct(ION).rle_id())
    ions = seen.filter(pl.col("ion").is_first_distinct()).select(*ION, "ion")
    ions = with_compositions(ions).with_columns(
        peptide=pl.col("peptidoform").rle_id(), mz=mz(pl.col("mass"))
    )
    peptides = ions.filter(pl.col("peptide").is_first_distinct()).select("peptidoform", "mass")
    known = rated_peptides.shared().sort("decoy").unique("peptidoform", keep="first")
    peptides = peptides.join(known, on="peptidoform", how="left", maintain_order="left")
    # Shared peptides follow neither protein, so they form a set of their own.
    proteins = pl.col("proteins").list.join(";").replace("", None)
    letters = sequence(pl.col("peptidoform")).str.replace_all("I", "L", literal=True)
    identities = peptides.select(
        protein=proteins.rank("dense").fill_null(0),
        isomers=pl.struct("mass", letters).rank("dense"),
    )
    agreed = _core.consensus(columns(ions.select("peptide")), columns(seen), reach)
    return Library(
        store_interim(ions.select(*ION, "ion", "peptide", "mz", *FORMULA), "ions"),
        store_interim(identities.hstack(pl.DataFrame(agreed)), "peptides"),
    )


def _best_donors(donors: pl.DataFrame) -> pl.DataFrame:
    """Each ion's most confident donors. Applying it batch by batch gives the same result."""
    if donors["run"].n_unique() <= MAX_DONORS:
        return donors
    ranked = donors.sort(~pl.col("has_peak"), -pl.col("confidence"), "run", maintain_order=True)
    return ranked.filter(pl.int_range(pl.len()).over(ION) < MAX_DONORS)
