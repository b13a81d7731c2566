"""One run's measured ions, accepted or not."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom.engine.stage import store_interim
from mzloom.engine.stored import StoredTable
from mzloom.schema.keys import ION

_REASONS = pl.Series([None, "decoy position", "decoy peptide", "q-value", "another ion's peak"])
"""In the order of the core's verdicts."""
_MEASURED = ("sigma", "tail", "area", "area_error", "ppm", "score")


@frozen
class RunIons:
    candidates: StoredTable
    """`rejected` is null for those that are accepted."""
    amounts: StoredTable
    """The ions that have a quantity or accepted PSMs."""
    n_identified: int
    n_transferred: int
    incorporation: float | None = None
    """With SILAC, the share of the heavy cells' residues that are heavy."""


def is_accepted() -> pl.Expr:
    return pl.col("rejected").is_null()


def as_candidates(found: Mapping[str, Any], ions: pl.DataFrame) -> pl.DataFrame:
    """What the core has chosen, with the columns of the `ions` that it has numbered."""
    table = pl.DataFrame(dict(found))
    table = shortened(table, *_MEASURED)
    return (
        ions[table["ion"]]
        .hstack(table.drop("ion", "verdict"))
        .with_columns(
            pl.col("score", "q_value").fill_nan(None).cast(pl.Float64),
            rejected=_REASONS.gather(table["verdict"]),
        )
    )


def store_ions(candidates: pl.DataFrame, psms: pl.DataFrame) -> RunIons:
    counts = psms.filter(~pl.col("decoy"), ~pl.col("listed")).group_by(ION).agg(n_psms=pl.len())
    kept = candidates.filter(is_accepted()).select(
        *ION,
        "truncated",
        identified=pl.col("evidence") == "msms",
        rt=pl.col("apex").cast(pl.Float64),
        intensity_raw=pl.col("area").cast(pl.Float64),
    )
    amounts = kept.join(counts, on=ION, how="full", coalesce=True, nulls_equal=True)
    n_identified = int(kept["identified"].sum())
    return RunIons(
        store_interim(candidates, "candidates"),
        store_interim(amounts.sort(ION), "amounts"),
        n_identified,
        len(kept) - n_identified,
    )
