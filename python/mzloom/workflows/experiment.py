"""What the stages of a cohort are given, and what they leave."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.labels import NO_LABELS, Labels
from mzloom.detect.stages import RunSignal
from mzloom.engine.stored import InputFile
from mzloom.settings import Settings


@frozen
class Experiment:
    runs: pl.DataFrame
    labelled: pl.DataFrame | None
    """The design's rows, if they have labels."""
    design: Path | None
    spectra: dict[str, InputFile]
    results: dict[Path, InputFile]
    given_for: dict[Path, list[str]]
    """The runs that the user named for each file of results, if any."""
    lists: list[Path]
    """Of peptides, which only `target` takes."""
    proteins: pl.DataFrame | None
    search: bool
    """Whether mzloom searches the spectra itself."""
    libraries: list[InputFile]
    index_room: float
    """The bytes that the index of a search may take."""
    features: bool
    is_targeted: bool
    impurities: InputFile | None
    later_modules: list[str]
    """They are best imported while the cores work in Rust, which does not wait for Python."""


@frozen
class Finished:
    runs: pl.DataFrame
    signals: Mapping[str, RunSignal]
    """Of the runs that could be read."""
    settings: Settings
    details: dict[str, Any]
    """For the manifest."""
    labels: Labels = NO_LABELS
    channels: pl.DataFrame | None = None
