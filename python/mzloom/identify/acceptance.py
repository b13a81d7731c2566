"""The PSMs that are within the FDR limits."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.peptide_fdr import LISTED_SCORE, ErrorRates
from mzloom.identify.placement import IdentifiedRun
from mzloom.schema.keys import ION
from mzloom.settings.sections import Identify
from mzloom.stats.q_values import is_too_short, passes

LIBRARY_FDR = 0.05
"""Ions are extracted up to this PSM and peptide FDR, so a stricter one redoes no extraction."""
MAX_EXCESS_FDR = 2
"""Times the limit. An estimate from PEPs is too rough to warn of a smaller excess."""


@frozen
class AcceptedRun:
    accepted: StoredTable
    """The accepted PSMs, decoys included."""
    plausible: StoredTable
    """Those within `LIBRARY_FDR`."""
    psms: StoredTable
    """The run's part of the result's table."""
    n_psms: int
    n_listed: int
    highest_peptide_q_value: float


def is_listed() -> pl.Expr:
    return pl.col("score_name").eq_missing(LISTED_SCORE)


def is_within(psm_fdr: float, peptide_fdr: float) -> pl.Expr:
    """Of rated PSMs. Listed peptides have a separate limit, which `trusted` records."""
    rated = passes("q_value", psm_fdr) & passes("lowest_limit", peptide_fdr)
    return pl.when(is_listed()).then("trusted").otherwise(rated) & (pl.col("rank") == 1)


def accept_runs(
    engine: Engine,
    runs: Mapping[str, IdentifiedRun],
    rates: ErrorRates,
    limits: Identify,
) -> dict[str, AcceptedRun]:
    """Also writes the table psms."""
    accepted = engine.map(accept_psms, each(runs), rates, limits)
    engine.write_parts("psms", (run.psms for run in accepted.values()))
    if not any(run.n_psms or run.n_listed for run in accepted.values()):
        engine.warn(
            "No PSM is accepted, so there are no ions, peptides or proteins. The tables psms and "
            "dropped_psms say why; identify.psm_fdr and identify.peptide_fdr set the limits, and "
            "target.list_fdr that of a list of peptides."
        )
    n_psms = sum(run.n_psms for run in accepted.values())
    if rates.has_decoys and limits.psm_fdr < 1 and is_too_short(n_psms, limits.psm_fdr):
        engine.warn(
            f"Only {n_psms:,} PSMs are accepted, too few for decoys to confirm an FDR of "
            f"{100 * limits.psm_fdr:g}%. The q-values of so small a search are rough estimates."
        )
    highest = max(run.highest_peptide_q_value for run in accepted.values())
    if highest > MAX_EXCESS_FDR * limits.peptide_fdr:
        engine.warn(
            "The search results have no decoys, so peptides are accepted by their best PSM. The "
            f"search engine's error probabilities suggest that {highest:.1%} of the peptides are "
            "false. For a stricter list, filter the table psms by peptide_q_value."
        )
    return accepted


@stage("Accepting identifications", is_kept=False)
def accept_psms(run: IdentifiedRun, rates: ErrorRates, limits: Identify) -> AcceptedRun:
    name = pl.lit(run.name).alias("run")
    psms = rates.rated(run.psms.read()).with_columns(
        name, accepted=is_within(limits.psm_fdr, limits.peptide_fdr)
    )
    kept = *ION, "psm_id", "rt", "confidence"
    accepted = psms.filter("accepted").select(
        *kept, "decoy", "q_value", "total_ion_current", listed=is_listed()
    )
    fdrs = (max(LIBRARY_FDR, limit) for limit in (limits.psm_fdr, limits.peptide_fdr))
    plausible = psms.filter(is_within(*fdrs)).select(kept)
    highest = psms.filter("accepted", ~is_listed()).select(pl.max("peptide_q_value")).item()
    if not limits.keep_decoys:
        psms = psms.filter(~pl.col("decoy"))
    targets = accepted.filter(~pl.col("decoy"))
    n_listed = len(targets.filter("listed"))
    return AcceptedRun(
        store_interim(accepted, "accepted"),
        store_interim(plausible, "plausible"),
        store(schema.TABLES["psms"].conform(psms), "psms"),
        len(targets) - n_listed,
        n_listed,
        highest or 0,
    )
