"""Where in a run the peptides of a list elute. Each one's best peak takes the place of a PSM."""

import polars as pl

from mzloom._native import pool
from mzloom.detect.hits import as_ions, lenient_rules
from mzloom.detect.stages import RunSignal
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.fitting import Elution, fitter, ion_columns
from mzloom.identify.peptide_fdr import LISTED_SCORE
from mzloom.ions.candidates import as_candidates
from mzloom.schema.keys import ION


@stage("Looking for listed peptides")
def find_listed(
    run: RunSignal,
    peptides: StoredTable,
    window: float,
    max_charge: int,
    fdr: float,
    elution: Elution,
    recalibrate: bool,
) -> StoredTable:
    """Rows like those of usable PSMs."""
    core = fitter(run, elution)
    ions = as_ions(peptides.shared(), core.centroids, max_charge).sort(*ION, "rt")
    rules = lenient_rules(core.centroids)
    found = core.listed(pool(), ion_columns(ions, "rt"), window, rules, recalibrate)
    peaks = as_candidates(found, ions.select(*ION, "proteins")).filter(position=0)
    rows = peaks.select(
        *ION,
        "mz",
        "proteins",
        "score",
        decoy=False,
        stated_q="q_value",
        rt=pl.col("apex").cast(pl.Float64),
        rank=pl.lit(1, pl.Int32),
        score_name=pl.lit(LISTED_SCORE),
        higher_is_better=True,
        trusted=pl.col("q_value") <= fdr,
    )
    return store_interim(rows, "psms")
