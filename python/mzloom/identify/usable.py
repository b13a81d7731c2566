"""Which of a run's PSMs can be used, and which of those are trusted to calibrate and align it."""

from collections.abc import Callable, Sequence
from typing import Self

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry import reporters
from mzloom.chemistry.labels import DIMETHYL, Labels, label_counts
from mzloom.identify.decoys import is_decoy
from mzloom.identify.locate import locate
from mzloom.identify.psm_fdr import error_rates, tally, with_error_rates
from mzloom.io.psms.engines import OWN_TRANSFER
from mzloom.settings.sections import Identify
from mzloom.stats.q_values import passes

TRUSTED_Q_VALUE = 0.02
"""Within the run. A few wrong PSMs do no harm to the robust fits that the trusted ones feed."""
PSMS_FOR_TIME_UNIT = 200
"""The best PSMs, whose MS1 peaks show whether a file's times are seconds or minutes."""
_LOW_RANK, _REPEAT = "it is not its spectrum's best hit", "it repeats another PSM"
_FAILING = "it fails the search's own threshold"
EXPECTED_LOSSES = (_LOW_RANK, _FAILING, OWN_TRANSFER)
"""These were never identifications, so the user is not warned of them."""


@frozen
class PsmRules:
    """What placing PSMs depends on. The FDR limits are not among it, so they can change freely."""

    decoy_pattern: str
    max_rank: int
    require_threshold: bool
    recalibrate: bool
    labels: Labels
    tag: str | None

    @classmethod
    def of(cls, settings: Identify, decoy_pattern: str, labels: Labels, tag: str | None) -> Self:
        return cls(
            decoy_pattern,
            settings.max_rank,
            settings.require_threshold,
            settings.recalibrate,
            labels,
            tag,
        )


def usable_psms(
    results: Sequence[tuple[str, pl.DataFrame]],
    run: str,
    headers: pl.DataFrame,
    share_with_peak: Callable[[pl.DataFrame], float],
    rules: PsmRules,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The usable PSMs of several files, and the others' file number, fault and peptidoform."""

    def seen_in_ms1(psms: pl.DataFrame) -> float:
        ranked = _rated(psms).sort("confidence", descending=True, maintain_order=True)
        return share_with_peak(ranked.head(PSMS_FOR_TIME_UNIT))

    parts = []
    for index, (file, psms) in enumerate(results):
        psms = _one_row_a_psm(_with_labels_written(psms, rules)).with_columns(
            pl.col("rank").fill_null(1).clip(1), decoy=is_decoy(rules.decoy_pattern)
        )
        located = locate(psms, headers, seen_in_ms1, f"{file} and the run {run}", rules.labels)
        # Comet marks every hit as failing, which says nothing.
        failed = ~pl.col("passes") & pl.col("passes").any() & rules.require_threshold
        reason = pl.coalesce(
            pl.when(pl.col("rank") > rules.max_rank).then(pl.lit(_LOW_RANK)),
            pl.when(failed).then(pl.lit(_FAILING)),
            "fault",
        )
        parts.append(located.with_columns(fault=reason, file=index))
    psms = _rated(pl.concat(parts, how="diagonal_relaxed"))
    psms = psms.sort(pl.col("fault").is_not_null(), -pl.col("confidence"), maintain_order=True)
    repeated = ~pl.struct("spectrum", "rt", "peptidoform", "charge").is_first_distinct()
    psms = psms.with_columns(fault=pl.coalesce("fault", pl.when(repeated).then(pl.lit(_REPEAT))))
    dropped = psms.drop_nulls("fault").select("file", "fault", "peptidoform")
    kept = psms.filter(pl.col("fault").is_null()).sort("rt", maintain_order=True)
    kept = kept.with_columns(
        pl.col("faims_cv").cast(pl.Float32),
        psm_id=pl.int_range(pl.len(), dtype=pl.Int32),
        trusted=passes("q_value", TRUSTED_Q_VALUE) & ~pl.col("decoy") & (pl.col("rank") == 1),
    )
    kept = kept.drop(
        "q_value", "pep", "confidence", "fault", "source", "scan", "stated_mass", "passes"
    )
    return kept, dropped


def _with_labels_written(psms: pl.DataFrame, rules: PsmRules) -> pl.DataFrame:
    """Some engines leave out a tag that all peptides have, or merge a label with a modification."""
    if not rules.labels and not rules.tag:
        return psms
    psms = psms.with_columns(peptidoform=rules.labels.separated(psms["peptidoform"]))
    counts = label_counts(psms["peptidoform"])
    if rules.tag and not any(counts[tag] for tag in reporters.TAGS):
        written = reporters.written_tag(rules.tag)
    elif rules.labels.dimethyl and not any(counts[f"dimethyl{mass}"] for mass in DIMETHYL):
        written = DIMETHYL[rules.labels.light_dimethyl]
    else:
        return psms
    # MaxQuant's masses lack it too.
    unknown = dict.fromkeys(("stated_mass", "precursor_mz"), pl.lit(None, pl.Float64))
    return psms.with_columns(reporters.on_amines(pl.col("peptidoform"), written), **unknown)


def _one_row_a_psm(psms: pl.DataFrame) -> pl.DataFrame:
    """Some tables repeat a PSM for each of its proteins."""
    key = ["spectrum", "scan", "rt", "peptidoform", "charge", "score"]
    if not psms.select(key).is_duplicated().any():
        return psms
    # A row that names the same proteins again is a true repeat, and is counted as one.
    repeat = pl.int_range(pl.len()).over(*key, pl.col("proteins").list.join("\n")).alias("repeat")
    merged = (
        psms.with_columns(repeat)
        .group_by(*key, "repeat", maintain_order=True)
        .agg(
            pl.exclude("proteins", "decoy", "rank").first(),
            pl.col("proteins").explode().drop_nulls().unique().sort(),
            pl.min("decoy", "rank"),
        )
    )
    return merged.select(psms.columns)


def _rated(psms: pl.DataFrame) -> pl.DataFrame:
    counts = tally(psms.filter(pl.col("fault").is_null()))
    return with_error_rates(psms, error_rates(counts, TRUSTED_Q_VALUE))
