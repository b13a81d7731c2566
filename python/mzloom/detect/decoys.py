"""The peaks and features that noise alone makes, found in a run whose scans are shuffled."""

from dataclasses import replace
from typing import Literal

import polars as pl

from mzloom import _core
from mzloom._native import columns
from mzloom.detect.features import features_and_molecules
from mzloom.detect.peaks import peaks_of
from mzloom.detect.run import in_channel
from mzloom.settings import Settings

TALLY_DIGITS = 2
"""Significant digits of a counted signal-to-noise ratio, which keeps the table small."""
_SCHEMA = {"kind": pl.String, "signal_to_noise": pl.Float32, "weight": pl.Float64}


def find_decoys(
    detector: _core.Detector, peaks: pl.DataFrame, molecules: str, settings: Settings
) -> pl.DataFrame:
    """For each kind (peak or feature) and signal-to-noise ratio, the decoys that were found, and
    their `weight`: how many the whole run would have."""
    # A shuffled run has too few envelopes to tell what its molecules are.
    assumed: Literal["peptides", "small_molecules"]
    assumed = "peptides" if "peptides" in molecules else "small_molecules"
    settings = replace(
        settings,
        peaks=replace(settings.peaks, max_peaks=None),
        features=replace(settings.features, molecules=assumed),
    )
    parts = [pl.DataFrame(schema=_SCHEMA)]
    for index, channel in enumerate(detector.centroids.channels()):
        sample = detector.shuffled(index, columns(peaks.filter(in_channel(*channel))))
        if sample is None:
            continue
        shuffled, weight = sample
        decoy_peaks = peaks_of(shuffled, "", settings)
        decoy_features, _ = features_and_molecules(shuffled, decoy_peaks, settings)
        parts += [
            decoys.select(kind=pl.lit(kind), signal_to_noise="signal_to_noise", weight=weight)
            for kind, decoys in (("peak", decoy_peaks), ("feature", decoy_features))
            if len(decoys)
        ]
    rounded = pl.col("signal_to_noise").round_sig_figs(TALLY_DIGITS)
    tally = pl.concat(parts).group_by("kind", rounded, maintain_order=True)
    return tally.agg(pl.sum("weight"), count=pl.len())
