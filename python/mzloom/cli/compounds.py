"""What a finished run prints of its peaks and compounds."""

from collections.abc import Iterator

import polars as pl

from mzloom.errors import counted
from mzloom.result import Result, described_compounds


def cluster_findings(result: Result) -> Iterator[str]:
    rows = result.manifest["rows"]
    features, peaks = (rows[f"{kind}_clusters.parquet"] for kind in ("feature", "peak"))
    yield f"Matched across runs: {counted(features, 'feature')} and {counted(peaks, 'peak')}."
    removed = result.manifest.get("removed_clusters", {})
    for setting, why in (("fdr", "as noise"), ("min_share", "as they are in too few runs")):
        if any(counts[setting] for counts in removed.values()):
            features, peaks = (
                counted(removed[kind][setting], kind) for kind in ("feature", "peak")
            )
            yield f"Left out {why}, by match.{setting}: {features} and {peaks}."


def compound_findings(result: Result) -> Iterator[str]:
    is_chosen = result.manifest["settings"]["features"]["molecules"] == "auto"
    molecules, n_peaks = result["runs"].select("molecules", "n_peaks").collect()
    is_chosen = is_chosen and n_peaks.sum() > 0
    if is_chosen and "small_molecules" in molecules:
        yield (
            "The runs are taken for small molecules, since most of their ions have one charge. If "
            "they are of peptides, set features.molecules = peptides."
        )
    elif is_chosen:
        formed = (
            "Compounds are formed too"
            if "compounds" in result.tables
            else "No compounds are formed"
        )
        yield (
            f"The runs are taken for peptides, since many of their ions have several charges. "
            f"{formed}. If they are of small molecules, set features.molecules = small_molecules."
        )
    if "compounds" not in result.tables:
        return
    compounds = described_compounds(result)
    named = compounds.drop_nulls("name_evidence")
    if "listed_compounds" in result.tables:
        listed = result["listed_compounds"].collect()
        curves = (
            f" With a calibration curve: {count:,}." if (count := listed["slope"].count()) else ""
        )
        yield f"Listed compounds found: {len(named):,} of {len(listed):,}.{curves}"
    else:
        annotated = f", {len(named):,} of them annotated" if len(named) else ""
        yield f"The peaks belong to {counted(len(compounds), 'compound')}{annotated}."
    by_evidence = named.group_by("name_evidence").agg(pl.len(), pl.max("name_q_value")).drop_nulls()
    if len(by_evidence):
        kinds = (
            f"{count:,} by {kind} ({q:.0%})"
            for kind, count, q in by_evidence.sort("name_evidence", descending=True).rows()
        )
        yield f"Names, with their estimated share of chance matches: {', '.join(kinds)}."
    for errors in result.manifest.get("library_errors", [])[:1]:
        yield from _library_errors(errors)
    if saturated := result["compound_quant"].select(pl.sum("saturated")).collect().item():
        yield f"Saturated peaks are restored from their isotopes: {counted(saturated, 'value')}."


def _library_errors(errors: dict[str, float | None]) -> Iterator[str]:
    for what, kind, unit in (("masses", "ppm", "ppm"), ("times", "time", "s")):
        if (tolerance := errors[f"{kind}_tolerance"]) is not None:
            offset = errors[f"{kind}_offset"]
            usual = f", around their usual difference of {offset:+.1f} {unit}" if offset else ""
            yield f"The {what} had to match the library's within {tolerance:.3g} {unit}{usual}."
