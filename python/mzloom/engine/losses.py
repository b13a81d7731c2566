"""What a command would lose of the earlier result in its folder.

Adding runs or changing a setting loses nothing. Dropping or exchanging runs does, and so does
dropping the design or comparisons. Each check refuses unless `--overwrite` was given.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from mzloom.engine.folder import Folder
from mzloom.engine.migrations import current_table
from mzloom.engine.stored import InputFile
from mzloom.errors import listing

MIN_UNCHANGED_SHARE = 0.5
"""Of the earlier files. If this share is as it was, the others were repaired, and are no other
study."""
CHECKED_RUNS = 8
"""Runs of a table of quantities that are held against the earlier ones. Another study differs in
all of them."""
MAX_LOG2_SCATTER = 0.05
"""Median deviation between two readings of one run's ions. Two injections differ by more."""


def source_records(files: Mapping[str, InputFile]) -> dict[str, dict[str, str]]:
    """For the manifest's `sources`: the files whose data the result holds, by name."""
    return {
        name: {"path": str(file.path), "checksum": file.checksum} for name, file in files.items()
    }


def earlier_runs(folder: Folder) -> dict[str, str | None]:
    """The runs that the earlier result has data of, with the times at which they were acquired."""
    try:
        runs = current_table(folder.path, "runs").filter(pl.col("status") != "failed")
        return dict(runs.select("run", "acquired").collect().iter_rows())
    except (OSError, pl.exceptions.PolarsError):
        # Not every command writes this table, and repeating one mends it if it is damaged.
        return dict.fromkeys(folder.earlier.get("sources", ()))


def check_sources(
    folder: Folder,
    files: Mapping[str, InputFile],
    acquired: Callable[[Path], str | None] = lambda _: None,
) -> None:
    """Each earlier file must be among `files`: unchanged under any name, or under its own name as
    a repaired or newly converted file of the same acquisition."""
    if "quantities" in folder.earlier:
        folder.refuse_loss(
            "the spectra would replace the quantities of the earlier result", "Give --quantities"
        )
    times, sources = earlier_runs(folder), folder.earlier.get("sources", {})
    checksums = {file.checksum for file in files.values()}
    file_names = {file.path.name for file in files.values()}
    held = {name: source for name, source in sources.items() if name in times}
    changed = [
        name
        for name, source in held.items()
        if source["checksum"] not in checksums
        and (source["checksum"] or Path(source["path"]).name not in file_names)
    ]
    check_runs(folder, [name for name in changed if name not in files], "Give their files too")
    # Some converters give every file the same time.
    time_counts = Counter(times.values())

    def is_same_run(name: str) -> bool:
        if times[name] and time_counts[times[name]] == 1 and (now := acquired(files[name].path)):
            return now == times[name]
        return len(changed) <= (1 - MIN_UNCHANGED_SHARE) * len(held)

    _check_exchanged(folder, [name for name in changed if name in files and not is_same_run(name)])


def check_runs(folder: Folder, dropped: Collection[str], remedy: str) -> None:
    if dropped:
        folder.refuse_loss(
            f"this command would drop {listing(sorted(dropped))} from the earlier result", remedy
        )


def check_none_failed(folder: Folder, runs: pl.DataFrame) -> None:
    failed = set(runs.filter(status="failed")["run"]) & set(earlier_runs(folder))
    check_runs(folder, failed, "Their files can no longer be read. Repair them")


def check_quantities(folder: Folder) -> None:
    """The staged ions must be those of the earlier runs. A table has no checksum for each run, and
    changes as runs are added to it, so the values are compared."""
    names = sorted(earlier_runs(folder))[:CHECKED_RUNS]
    if not names or not folder.has_rows("ions"):
        return
    key = ["run", "peptidoform", "charge"]
    old, new = (
        current_table(place, "ions")
        .filter(pl.col("run").is_in(names), pl.col("intensity_raw") > 0)
        .group_by(key)
        .agg(pl.sum("intensity_raw").log(2))
        for place in (folder.path, folder.staged())
    )
    ratio = pl.col("intensity_raw") - pl.col("intensity_raw_right")
    scatters = (
        old.join(new, on=key, how="left", nulls_equal=True)
        .group_by("run")
        .agg(scatter=(ratio - ratio.median()).abs().median())
    )
    other = scatters.filter(pl.col("scatter").is_null() | (pl.col("scatter") > MAX_LOG2_SCATTER))
    _check_exchanged(folder, other.collect()["run"].to_list())


def _check_exchanged(folder: Folder, names: Collection[str]) -> None:
    if names:
        folder.refuse_loss(
            f"the earlier result has other data under the same names ({listing(sorted(names))}), "
            "as if it were of another study",
            "Give the earlier files",
        )


def check_design(folder: Folder, design: Path | None) -> None:
    if design is None and (earlier := folder.earlier.get("inputs", {}).get("design")):
        folder.refuse_loss(
            "without a design, this command would drop the samples, groups and any comparisons "
            "of the earlier result",
            f"Add --design {earlier}",
        )


def check_contrasts(
    folder: Folder, groups: Collection[str], compared: Mapping[str, Any], why: str
) -> None:
    """`compared` describes the new comparisons. A contrast may go with a renamed group."""
    pairs = [set(contrast["groups"]) for contrast in compared["contrasts"] if contrast["groups"]]
    names = {contrast["name"] for contrast in compared["contrasts"]}
    if lost := [
        contrast["name"]
        for contrast in folder.earlier.get("comparisons", {}).get("contrasts", ())
        if contrast["name"] not in names
        and set(contrast["groups"]) not in pairs
        and ("meaning" in contrast or set(contrast["groups"]) <= set(groups))
    ]:
        folder.refuse_loss(
            f"this command would drop {listing(lost)} from the earlier result's comparisons",
            f"{why} Name the ones to test in compare.contrasts or compare.formula".strip(),
        )


def check_no_comparisons(folder: Folder, why: str) -> None:
    """For a command that writes none. `why` is whole sentences."""
    if "comparisons" in folder.earlier:
        folder.refuse_loss(
            "this command compares no groups, and would drop the earlier result's comparisons",
            f"{why} Change that",
        )
