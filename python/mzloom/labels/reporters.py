"""Each run's reporter ions, within the tolerance that its own spectra show."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from mzloom import _core, schema
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.reporters import Kit, kit_for, reporters_of
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.labels.loads import empty_channels, loads_of
from mzloom.settings.sections import Read

MAX_RESOLVED_SCATTER = 0.0015
"""In Th. N and C lie 0.0063 apart, and a peak in which they have merged lies between them."""
TOLERANCE_PER_SCATTER = 3
"""Faint peaks scatter more than the strong ones that are measured."""
MIN_TOLERANCE, MAX_RESOLVED_TOLERANCE, MAX_TOLERANCE = 0.002, 0.003, 0.45
"""In Th. The second is under half the way from N to C, and the third from one mass to the next."""
MIN_PAIRED_SHARE = 0.2
"""Of the spectra that have the N or the C channel of a mass, those that must have both."""


@frozen
class RunReporters:
    spectra: StoredTable
    """A row for each MSn spectrum, with a column for each channel in which 0 is no peak."""
    loads: dict[str, float]
    tolerance: float | None
    """In Th. None if the run has no reporter ions."""


@frozen
class Reporters:
    runs: dict[str, RunReporters]
    kit: Kit
    tag: str


def measure_reporters(
    engine: Engine,
    files: Mapping[str, InputFile],
    tag: str,
    labelled: pl.DataFrame | None,
    settings: Read,
) -> Reporters:
    """Also writes the table reporters. The kit is the smallest that has the design's channels and
    all those with signal."""
    listed = set() if labelled is None else set(labelled["label"])
    stated = kit_for(listed, tag) if listed else None
    if listed and not stated:
        raise InputError(
            f"The runs are labelled with {tag}, which lacks some of the design's labels: "
            f"{listing(sorted(listed))}. Correct the column label, or set labels.tag."
        )
    runs = engine.map(read_reporters, each(files), tag, stated, settings)
    if len(bare := [name for name, run in runs.items() if not run.tolerance]) == len(runs):
        raise InputError(
            f"The runs are labelled with {tag}, but no fragment spectrum of {listing(bare)} has "
            "reporter ions. Convert the raw files again with all MS levels. To quantify each run "
            "as one sample from its MS1 peaks, set labels.tag = none."
        )
    if bare:
        engine.warn(f"These runs have no reporter ions, and give no quantities: {listing(bare)}.")
    loaded = {
        channel for run in runs.values() for channel in run.loads.keys() - empty_channels(run.loads)
    }
    is_numbered = any(label.startswith("#") for label in listed)
    kit = stated if is_numbered else kit_for(loaded | listed, tag)
    assert kit  # The largest one of a make has all its channels.
    names = {name: name for name in runs}
    engine.write_parts("reporters", engine.map(_table, each(names), each(runs), kit).values())
    engine.observer.inform(f"The runs are labelled with {kit.name}.")
    return Reporters(runs, kit, tag)


@stage("Reading reporter ions")
def read_reporters(file: InputFile, tag: str, stated: Kit | None, settings: Read) -> RunReporters:
    regions, channels = _core.ReporterRegions(pool(), file.path, settings), reporters_of(tag)
    offset, scatter = regions.errors([*channels.values()]) or (0.0, 0.0)
    places, widest = channels, MAX_RESOLVED_TOLERANCE
    if scatter > MAX_RESOLVED_SCATTER:
        if tag.startswith("TMT") and (not stated or stated.has_pairs):
            raise _unresolved(file, f"they scatter by {1000 * scatter:.1f} mTh", stated)
        places = {
            name: mz for name, mz in channels.items() if not stated or name in stated.channels
        }
        offset, scatter = regions.errors([*places.values()]) or (0.0, 0.0)
        widest = MAX_TOLERANCE
    tolerance = float(np.clip(TOLERANCE_PER_SCATTER * scatter, MIN_TOLERANCE, widest))
    found = regions.intensities([mz + offset for mz in places.values()], tolerance)

    columns = regions.spectra()
    sps = columns.pop("sps_mz")
    spectra = pl.DataFrame(columns, schema_overrides={"spectrum": pl.String}).fill_nan(None)
    values = found.reshape(-1, len(places)) * spectra["is_source"].to_numpy()[:, None]
    spectra = spectra.with_columns(
        *(pl.repeat(0, len(spectra), dtype=pl.Float32).alias(name) for name in channels),
        sps_mz=pl.Series(
            np.split(sps, np.cumsum(columns["n_sps"])[:-1]) if len(sps) else [None] * len(spectra),
            dtype=pl.List(pl.Float64),
        ),
    ).with_columns(pl.DataFrame(values, [*places], orient="row"))
    if stated and stated.has_pairs and not _shows_pairs(spectra, stated):
        raise _unresolved(file, "no mass has both", stated)
    loads = dict(zip(places, loads_of(values).tolist(), strict=True))
    return RunReporters(
        store_interim(spectra, "spectra"), loads, tolerance if values.any() else None
    )


def _shows_pairs(spectra: pl.DataFrame, kit: Kit) -> bool:
    """A merged peak whose halves are very unequal lies at the stronger one's place."""
    has = spectra.select(pl.col(*kit.channels) > 0)
    shares = [
        (has[name] & has[other]).filter(has[name] | has[other]).to_numpy()
        for name in kit.channels
        if name.endswith("N") and (other := name[:3] + "C") in kit.channels
    ]
    return max((both.mean() for both in shares if len(both)), default=1) >= MIN_PAIRED_SHARE


def _unresolved(file: InputFile, sign: str, stated: Kit | None) -> InputError:
    advice = "If the kit is a TMT 6-plex, give a design with the labels 126 to 131. Other kits"
    return InputError(
        f"{file.path}: the spectra do not part the N and C reporter ions ({sign}), so those "
        f"channels would be mixed. {f'A {stated.name}' if stated else advice} must be acquired in "
        "an Orbitrap at a resolution of 45,000 or more."
    )


@stage("Writing reporter ions")
def _table(run: str, reporters: RunReporters, kit: Kit) -> StoredTable:
    wide = reporters.spectra.read("spectrum", *kit.channels).rename(kit.channels).with_row_index()
    rows = wide.unpivot(index=["index", "spectrum"], variable_name="label", value_name="raw")
    rows = rows.filter(pl.col("raw") > 0).sort("index", maintain_order=True)
    rows = rows.with_columns(run=pl.lit(run), intensity_raw="raw")
    return store(schema.TABLES["reporters"].conform(rows), "reporters")
