"""The sentences about each contrast, which the report and the terminal share."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from mzloom.differential.levels import LEVELS
from mzloom.errors import listing
from mzloom.result import Result

NAMED_SETS = 3
"""Their names are long."""


def significance(result: Result) -> float:
    return float(result.manifest["settings"]["compare"]["fdr"])


def smallest_change(result: Result) -> float:
    return float(result.manifest["settings"]["compare"]["min_fold_change"])


def counts_by_contrast(comparisons: pl.LazyFrame, fdr: float) -> pl.DataFrame:
    """Columns contrast, tested, called, higher, lower and exclusive."""
    is_called, change = pl.col("q_value") <= fdr, pl.col("log2_fold_change")
    return (
        comparisons.group_by("contrast", maintain_order=True)
        .agg(
            tested=pl.count("q_value"),
            called=is_called.sum(),
            higher=(is_called & (change > 0)).sum(),
            lower=(is_called & (change < 0)).sum(),
            exclusive=pl.count("only_in"),
        )
        .collect()
    )


def called(result: Result, count: Mapping[str, Any]) -> str:
    """From a row of `counts_by_contrast`."""
    noun = LEVELS[result.manifest["comparisons"]["level"]].noun
    if not count["tested"] and not count["exclusive"]:
        return f"No {noun} have enough values to be tested."
    found = f"{count['higher']:,} {noun} higher and {count['lower']:,} lower"
    if _details(result, count["contrast"]).get("joint"):
        found = f"{count['called']:,} {noun} called"
    only = f", and {count['exclusive']:,} in only one group" * bool(count["exclusive"])
    return f"{found} at q <= {significance(result):g}{only}. Tested: {count['tested']:,}."


def allowances(result: Result, contrast: str) -> list[str]:
    """Sentences on what a contrast asks, and what its tests allow for."""
    details = _details(result, contrast)
    sentences = [details["meaning"]] if details.get("meaning") else []
    if details.get("by_subject"):
        sentences.append("Each subject counts once, with the mean of its samples.")
    if (bias := details.get("shared_bias")) is not None:
        percent = float(f"{100 * (2**bias - 1):.2g}")
        sentences.append(
            f"The tests allow for a bias of about {percent:g}% that a protein's ions may share."
        )
    if result.manifest["comparisons"].get("protein_change"):
        sentences.append("Each protein's own change is taken out.")
    if (least := smallest_change(result)) > 1:
        sentences.append(f"A change counts only if it is clearly more than {least:g}-fold.")
    return sentences


def set_sentence(result: Result, sets: pl.DataFrame) -> str:
    """From one contrast's rows of gene_sets."""
    moved = sets.filter(pl.col("q_value") <= significance(result))
    higher = len(moved.filter(pl.col("t") > 0))
    clearest = f" Clearest: {listing(moved['gene_set'], NAMED_SETS)}." * bool(len(moved))
    return (
        f"{len(sets):,} gene sets tested, {higher:,} higher and {len(moved) - higher:,} lower at "
        f"q <= {significance(result):g}.{clearest}"
    )


def _details(result: Result, contrast: str) -> dict[str, Any]:
    contrasts: list[dict[str, Any]] = result.manifest["comparisons"]["contrasts"]
    return next(it for it in contrasts if it["name"] == contrast)
