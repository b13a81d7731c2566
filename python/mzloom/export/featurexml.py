"""OpenMS's featureXML 1.9: each run's features, at their recorded times."""

from pathlib import Path
from typing import BinaryIO

import polars as pl

from mzloom._native import available_threads
from mzloom.engine.executor import side_by_side
from mzloom.export.identities import SIGNED_CHARGE
from mzloom.export.openms import (
    DECLARATION,
    Identifications,
    check_names,
    identification,
    parameter,
    spectra_data,
    unique_id,
)
from mzloom.export.source import Source
from mzloom.export.text import refuse, write_lines
from mzloom.io.paths import NO_FILE_NAME
from mzloom.schema import FWHM_PER_SIGMA

MAX_RUNS_AT_ONCE = 4
"""More would only wait for the disk, and each takes memory."""
_FEATURES_AT_ONCE = 20_000
"""Features turned into XML at a time, which bounds the memory that their text takes."""


def write(source: Source, folder: Path) -> None:
    source.require("features")
    check_names(source.runs["path"])
    refuse(source.runs["run"], NO_FILE_NAME, "a run's name must serve as a file's")
    known = Identifications(source) if source.identified else None
    folder.mkdir()

    def write_run(row: tuple[int, str, str]) -> None:
        number, run, path = row
        # Where case is ignored, two runs could come to one file.
        with (folder / f"{run}.featureXML").open("xb") as file:
            file.write(f'{DECLARATION}<featureMap version="1.9" id="fm_{number + 1}">\n'.encode())
            file.write(spectra_data([path]).encode())
            features = source.of_run("features", run).with_columns(psms=pl.lit(""))
            if known:
                file.write(known.header([path]).encode())
                features = _with_psms(file, features, known.linked_psms(run))
            file.write(f'<featureList count="{len(features)}">\n'.encode())
            peaks = source.of_run("peaks", run)
            for batch in features.iter_slices(_FEATURES_AT_ONCE):
                write_lines(file, _with_hulls(batch, peaks).select(_feature(number)))
            file.write(b"</featureList>\n</featureMap>\n")

    runs = source.runs.select("number", "run", "path").rows()
    side_by_side(write_run, runs, min(available_threads(), MAX_RUNS_AT_ONCE))


def _with_psms(file: BinaryIO, features: pl.DataFrame, psms: pl.DataFrame) -> pl.DataFrame:
    """Add each feature's PSMs as XML. Unassigned PSMs are written now, as they come first."""
    unassigned = psms.filter(pl.col("feature_id").is_null())
    write_lines(file, unassigned.select(identification("UnassignedPeptideIdentification")))
    texts = psms.select("feature_id", psms=identification("PeptideIdentification"))
    texts = texts.group_by("feature_id").agg(pl.col("psms").str.join(""))
    return features.update(texts, on="feature_id")


def _with_hulls(features: pl.DataFrame, peaks: pl.DataFrame) -> pl.DataFrame:
    """Add a convex hull for each isotope peak: its time range by its FWHM in m/z."""
    members = features.select(
        "feature_id", peak_id="peak_ids", nr=pl.int_ranges(pl.col("peak_ids").list.len())
    ).explode("peak_id", "nr")
    half = pl.col("sigma_mz") * FWHM_PER_SIGMA / 2
    low, high = ((pl.col("mz") + side * half).round(6) for side in (-1, 1))
    start, end = (pl.col(name).round(4) for name in ("rt_start", "rt_end"))
    box = pl.format(
        '<convexhull nr="{}">' + 4 * '<pt x="{}" y="{}"/>' + "</convexhull>",
        *("nr", start, low, start, high, end, high, end, low),
    )
    boxes = members.join(peaks, on="peak_id", maintain_order="left").select("feature_id", hulls=box)
    hulls = boxes.group_by("feature_id").agg(pl.col("hulls").str.join(""))
    return features.join(hulls, on="feature_id", how="left", maintain_order="left")


def _feature(number: int) -> pl.Expr:
    return pl.format(
        '<feature id="f_{}"><position dim="0">{}</position><position dim="1">{}</position>'
        "<intensity>{}</intensity><overallquality>{}</overallquality><charge>{}</charge>"
        "{}{}{}{}{}</feature>",
        unique_id(number, pl.col("feature_id")),
        *("rt", "mz", "intensity", "score", SIGNED_CHARGE, "hulls", "psms"),
        parameter("int", "mzloom_feature_id", pl.col("feature_id")),
        parameter("float", "FWHM", pl.col("sigma_rt") * FWHM_PER_SIGMA),
        parameter("float", "FAIMS_CV", pl.col("faims_cv")),
    )
