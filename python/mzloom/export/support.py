"""What a protein's value in a sample rests on, as the spreadsheet, report and viewer show it."""

import polars as pl

EVIDENCE = (None, "msms", "transfer", "cut off", "msms, cut off", "transfer, cut off")
"""By the number that `evidence_number` gives. The first is for a value of unknown origin."""


def evidence_number() -> pl.Expr:
    """The place of each row's evidence in `EVIDENCE`."""
    origin = (
        pl.when(evidence="msms")
        .then(EVIDENCE.index("msms"))
        .when(evidence="transfer")
        .then(EVIDENCE.index("transfer"))
        .otherwise(0)
    )
    cut_off = pl.when("truncated").then(EVIDENCE.index("cut off")).otherwise(0)
    return (origin + cut_off).cast(pl.UInt8)
