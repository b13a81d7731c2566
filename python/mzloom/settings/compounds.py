"""The settings for small molecules."""

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting


@frozen_keywords
class Compounds:
    """For runs without search results: correcting by the QC runs, and annotating with --library."""

    correct_drift: bool = setting(
        True, "Correct each cluster for drift and batches where the QC runs show that it helps."
    )
    ppm: float | None = setting(
        None,
        "The m/z tolerance for a library, in ppm. auto learns it from the confident matches.",
        0.1,
        5000,
    )
    seconds: float | None = setting(
        None,
        "The tolerance for a listed retention time. auto learns it, from two peak widths on.",
        0.01,
    )
    fragment_tolerance: float = setting(
        0.02, "The tolerance for the peaks of library spectra, in Da.", 1e-4, 1
    )
    min_similarity: float = setting(
        0.7, "The entropy similarity that a match of spectra needs.", 0, 1
    )
