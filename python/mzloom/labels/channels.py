"""The sample in each channel of each run, and the plexes that the runs make up.

A plex is one mixture of samples. Its fractions make up an injection, and it may be injected
several times. A channel is one label in one injection, and is to a labelled experiment what a run
is to a label-free one.
"""

from collections.abc import Callable, Mapping, Sequence

import polars as pl

from mzloom.chemistry.reporters import MS1_LABELS
from mzloom.detect.status import is_sample
from mzloom.errors import InputError, listing
from mzloom.io.groups import DEFAULT_GROUP

DESIGN = ("sample", "group", "subject", "role", "replicate", "covariates", "design_row")
Say = Callable[[str], None]


def assign_channels(
    runs: pl.DataFrame, labelled: pl.DataFrame | None, names: Mapping[str, str], warn: Say
) -> pl.DataFrame:
    """A row for each run and label, with `DESIGN`, fraction, plex, injection and `is_listed`.

    `names` has the label for each way in which the design may write one, in the kit's order.
    The sample is null where the design lists no such channel.
    """
    labels = pl.DataFrame({"label": list(dict.fromkeys(names.values()))}).with_row_index("place")
    if labelled is None:
        rows = _without_labels(runs, labels, warn)
    else:
        listed = _with_plexes(_named(labelled, names).join(runs.select("run"), on="run"))
        of_runs = listed.select("run", "fraction", "plex", "injection").unique("run")
        rows = of_runs.join(labels, how="cross").join(
            listed.select("run", "label", *DESIGN), on=["run", "label"], how="left"
        )
        rows = rows.with_columns(is_listed=pl.col("sample").is_not_null())
    return rows.sort("run", "place").drop("place")


def ms1_names(labels: Sequence[str]) -> dict[str, str]:
    """The second of two channels is the heavy one, even if its reagent is sold as medium."""
    return {label: label for label in labels} | {"medium": labels[1]}


def _named(labelled: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
    labels = list(dict.fromkeys(names.values()))
    known = {f"#{place}": label for place, label in enumerate(labels, 1)} | dict(names)
    rows = labelled.with_columns(pl.col("label").replace_strict(known, default=None))
    if rows["label"].has_nulls() or rows.select("run", "label").is_duplicated().any():
        given = labelled["label"].str.strip_prefix("#").unique(maintain_order=True)
        raise InputError(
            f"The design has the labels {listing(given, len(given))}, but the runs have "
            f"{listing(labels, len(labels))}. Correct the column label, or the settings that name "
            "the labels."
        )
    return rows


def _with_plexes(rows: pl.DataFrame) -> pl.DataFrame:
    """Runs with the same samples under the same labels are one plex, named after the first."""
    is_own = pl.col("role").ne_missing("bridge") | (pl.col("role") == "bridge").all()
    content = pl.concat_str("label", "sample", separator="\t").filter(is_own).sort().str.join("\n")
    runs = rows.group_by("run").agg(
        pl.first("fraction"), pl.col("replicate").filter(is_own).min(), content=content
    )
    runs = runs.sort("replicate", "run").with_columns(
        plex=pl.min("run").over("content"),
        repeat=pl.int_range(pl.len()).over("content", "fraction"),
    )
    injection = pl.min("run").over("plex", "repeat")
    return rows.join(runs.select("run", "plex", injection=injection), on="run")


def _without_labels(runs: pl.DataFrame, labels: pl.DataFrame, warn: Say) -> pl.DataFrame:
    """Each sample of the design is a plex, and each of its channels a sample."""
    rows = runs.select("run", "fraction", *DESIGN).with_columns(
        plex="sample", injection=pl.min("run").over("sample", "replicate")
    )
    rows = rows.join(labels, how="cross").with_columns(is_listed=False)
    own = pl.concat_str("sample", "label", separator="_")
    has_groups = runs.filter(is_sample())["group"].n_unique() > 1
    if has_groups and labels["label"].to_list() == [MS1_LABELS[0], MS1_LABELS[-1]]:
        warn(
            "The design names no labels, so the groups are compared by their ratios of light to "
            "heavy, as if the heavy form were a standard that all runs share. If the samples are "
            "the heavy ones, a fold change has the opposite sign: give the design a column named "
            "label, with a row for each channel."
        )
        is_heavy = pl.col("label") == MS1_LABELS[-1]
        as_bridge = {"sample": own, "subject": own, "group": pl.lit("bridge")}
        return rows.with_columns(
            *(
                pl.when(is_heavy).then(new).otherwise(old).alias(old)
                for old, new in as_bridge.items()
            ),
            role=pl.when(is_heavy, is_sample()).then(pl.lit("bridge")).otherwise("role"),
        )
    if has_groups:
        warn(
            "The design gives each run one group, but a run holds several samples, so no groups "
            "are compared. Give the design a column named label, with a row for each channel."
        )
    place = pl.struct("design_row", "place").rank("dense").cast(pl.Int32)
    return rows.with_columns(sample=own, subject=own, group=pl.lit(DEFAULT_GROUP), design_row=place)


def with_status(rows: pl.DataFrame, warn: Say) -> pl.DataFrame:
    """From `is_empty`. Only a role in the design makes a sample of a channel that looks empty.
    Each channel that has a sample gets a name, `channel`."""
    is_empty = pl.col("is_empty").all().over("plex", "label")
    place = pl.concat_str("label", pl.lit("of"), "plex", separator=" ")

    def named(*conditions: pl.Expr) -> pl.Series:
        return rows.filter(*conditions).select(place).to_series().unique(maintain_order=True)

    if len(unlisted := named(pl.col("sample").is_null(), ~is_empty)):
        warn(f"These channels have signal but no row in the design: {listing(unlisted)}.")
    if len(empty := named(pl.col("is_listed"), is_empty, pl.col("role").is_null())):
        warn(
            "These channels hold no more than noise and their neighbours' isotopes, so they are "
            f"neither normalised nor compared: {listing(empty)}. If they are samples, write sample "
            "for them in a column named role in the design."
        )
    # A label-free design's groups stay, so that an empty sample is still seen to be one.
    is_kept = pl.col("is_listed") | ~is_empty | (pl.col("group") != DEFAULT_GROUP)
    is_blank = pl.col("role").eq_missing("blank") | (is_empty & pl.col("role").ne_missing("sample"))
    rows = rows.with_columns(
        pl.when(is_kept).then(pl.col("sample", "group", "subject")),
        status=pl.when(is_blank).then(pl.lit("blank")).otherwise(pl.lit("ok")),
    )
    is_only = pl.struct("injection", "label").n_unique().over("sample") == 1
    repeated = pl.format("{} ({} of {})", "sample", "label", "injection")
    return rows.with_columns(channel=pl.when(is_only).then("sample").otherwise(repeated))
