"""Reading a result of any release as if this one had written it. The folder is not changed.

All that the package knows of older results is here. Each step goes by what a result lacks, so it
can be taken twice: `compare` writes a manifest back beside the older tables.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl

from mzloom import schema
from mzloom.engine.files import scan
from mzloom.schema.comparisons import KEYS
from mzloom.settings import Settings

_BEFORE_THE_SETTING: dict[str, dict[str, Any]] = {
    "match": {"fdr": 1.0, "remeasure": False},
    "compounds": {"correct_drift": False},
    "compare": {"method": "limma"},
    "proteins": {"modified": "include"},
}
"""What was done before a setting existed, where that is not its default."""
_CLUSTER_MEMBERS = {"peak_quant": "peak", "feature_quant": "feature"}


def current_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    recorded, defaults = manifest.get("settings", {}), asdict(Settings())
    settings = {
        name: section | _BEFORE_THE_SETTING.get(name, {}) | recorded.get(name, {})
        for name, section in defaults.items()
    }
    # It was not recorded whether `compare` or `run` chose these, so all are kept.
    chosen = {
        key: value
        for key, value in recorded.get("compare", {}).items()
        if (tuple(value) if isinstance(value, list) else value) != defaults["compare"].get(key)
    }
    lacking = {"compare_settings": chosen, "remarks": _remarks(manifest)}
    if "sources" not in manifest:
        lacking["sources"] = _sources(manifest.get("inputs", {}))
    current = lacking | manifest | {"settings": settings}
    if "comparisons" in manifest:
        current["comparisons"] = {"method": "limma"} | manifest["comparisons"]
    return current


def _sources(inputs: dict[str, Any] | list[str]) -> dict[str, dict[str, Any]]:
    """Only `run` and `target` recorded checksums."""
    if not isinstance(inputs, list):
        inputs = [*inputs.get("results", ()), *inputs.get("spectra", ())]
    entries: list[dict[str, Any]] = [
        {"run": entry, "path": entry, "checksum": None} if isinstance(entry, str) else entry
        for entry in inputs
    ]
    return {entry["run"]: {key: entry[key] for key in ("path", "checksum")} for entry in entries}


def _remarks(manifest: dict[str, Any]) -> dict[str, str]:
    """What `compare` and the report's methods must say of a result of the first release."""
    settings = manifest.get("settings", {})
    if "centroids" not in manifest or "fdr" in settings["match"]:
        return {}
    remarks = {
        "compare": "This result is from an earlier release, which did not keep the design's other "
        "columns or normalise clusters. If you have batches or compare clusters, repeat the run "
        "first."
    }
    if (centre := settings["quantify"]["normalize"]) != "none":
        remarks["normalisation"] = (
            f"Runs were normalised by the {centre} of their ions' log ratios."
        )
    return remarks


def parts_of(folder: Path, name: str) -> list[Path]:
    path = folder / f"{name}.parquet"
    return sorted(path.glob("*.parquet")) if path.is_dir() else [path]


def current_table(folder: Path, name: str, parts: Sequence[Path] | None = None) -> pl.LazyFrame:
    """A table, or some of its files, with today's columns. What was not recorded is null."""
    table = scan(folder / f"{name}.parquet" if parts is None else parts)
    stored = table.collect_schema()
    columns = schema.TABLES[name].columns if name in schema.TABLES else {}
    wanted = [key for key in columns if key in stored or name != "comparisons" or key not in KEYS]
    if not (absent := set(wanted) - set(stored)):
        return table
    if _is_of_members(name, stored):
        kind = _CLUSTER_MEMBERS[name]
        key, bounds = ["run", f"{kind}_id"], ["rt_start", "rt_end"]
        members = scan(folder / f"{kind}s.parquet").select(*key, *bounds)
        table = table.join(members, on=key, how="left", maintain_order="left")
        table = table.with_columns(evidence=pl.lit("detected"))
        absent -= {"evidence", *bounds}
    if name == "compounds" and "name_evidence" in absent:
        best = scan(folder / "compound_annotations.parquet").filter(rank=1).group_by("compound_id")
        table = table.join(
            best.agg(name_evidence=pl.first("evidence")),
            on="compound_id",
            how="left",
            maintain_order="left",
        )
        absent.remove("name_evidence")
    nulls = (pl.lit(None, columns[column][0]).alias(column) for column in absent)
    return table.with_columns(nulls).select(*wanted, pl.exclude(wanted))


def rows_of_runs(
    folder: Path, name: str, runs: Sequence[str], parts: Sequence[Path]
) -> pl.LazyFrame:
    """Of a table that has a file for each run, of which `parts` are those of `runs`."""
    if name in _CLUSTER_MEMBERS:
        first = scan(folder / f"{name}.parquet" / "part-000000.parquet")
        if _is_of_members(name, first.collect_schema()):
            return current_table(folder, name).filter(pl.col("run").is_in(runs))
    return current_table(folder, name, parts)


def _is_of_members(name: str, columns: Collection[str]) -> bool:
    """The first release gave a cluster only its members' values, in files by m/z and not by run."""
    return name in _CLUSTER_MEMBERS and "evidence" not in columns
