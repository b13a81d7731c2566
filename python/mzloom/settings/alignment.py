"""The settings of retention time alignment."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting


@frozen_keywords
class Align:
    """Retention time alignment. The settings from slack onwards tune Warp2D."""

    enabled: bool = setting(
        True, "Align the runs. If false, retention times are compared as they were recorded."
    )
    method: Literal["warp2d", "identifications"] = setting(
        "warp2d",
        "warp2d aligns by the peaks of identified ions, or by features where those are few. "
        "identifications aligns by shared peptides as set in the sections anchors and rt_model.",
    )
    reference: tuple[str, ...] = setting(
        (),
        "The run to align the others to. If you name several, or none, the best is chosen "
        "from those, or from all runs.",
    )
    slack: float | None = setting(
        None,
        "The largest retention time shift that the first, coarse search tries, in seconds.",
        0.1,
        1e6,
    )
    window: float | None = setting(
        None, "The length of the segments that are stretched or compressed, in seconds.", 1, 1e6
    )
    step: float | None = setting(
        None, "The smallest step by which a segment is shifted, in seconds.", 0.001, 1e4
    )
    peaks_per_window: int = setting(
        100, "The number of highest peaks that are compared in each segment.", 1, 10**5
    )
    expand: float = setting(
        0.02, "Extend the time range at each end by this share of the run's length.", 0, 1
    )
    refine: bool = setting(
        True, "After Warp2D, fit a smooth curve through the peaks that it has paired."
    )
    similarity_peaks: int = setting(
        2000,
        "The number of highest peaks from which the similarity of two runs is computed.",
        1,
        30_000,
    )


@frozen_keywords
class Anchors:
    """For alignment by identifications: which shared peptides (anchors) are used."""

    order: Literal["star", "tree"] = setting(
        "star",
        "star aligns each run directly to the reference or the consensus. tree aligns the "
        "most similar runs to each other first.",
    )
    fdr: float = setting(
        0.05,
        "For `mzloom align`: the FDR limit for PSMs in a file with decoys. At 1, decoys are "
        "used too.",
        0,
        1,
    )
    min_score: float | None = setting(None, "Leave out PSMs whose search score is worse than this.")
    min_run_occur: int = setting(
        2, "A peptide must be identified in this many runs, counting the reference.", 2, 10**6
    )
    max_rt_shift: float = setting(
        0.5,
        "Leave out a peptide whose retention time differs from the reference's by more than "
        "this. A value above 1 is in seconds, a value up to 1 is a share of the reference's "
        "time range, and 0 is no limit.",
        0,
    )
    times: Literal["feature", "psm"] = setting(
        "feature",
        "Take a peptide's retention time from its feature's apex, where there are features, "
        "or from its PSMs.",
    )
    unassigned: bool = setting(
        True, "With times = psm, also use the PSMs that belong to no feature."
    )
    adducts: bool = setting(
        True, "For `mzloom align`: treat each adduct of a molecule as a separate anchor."
    )


@frozen_keywords
class RtModel:
    """For alignment by identifications: the curve from a run's times (x) to aligned times (y)."""

    type: Literal["smooth", "linear", "b_spline", "lowess", "interpolated"] = setting(
        "smooth",
        "The kind of curve. smooth resists outliers and chooses its own smoothness. The "
        "others are the models of OpenMS.",
    )
    increasing: bool = setting(
        False,
        "Correct a curve that would reverse the elution order. smooth never reverses it, "
        "and `mzloom run` always corrects it.",
    )
    symmetric: bool = setting(
        False, "For linear: regress y - x on y + x, which treats both runs alike."
    )
    x_weight: Literal["x", "1/x", "1/x2", "ln(x)"] = setting(
        "x", "For linear: the transformation of x before the fit."
    )
    y_weight: Literal["y", "1/y", "1/y2", "ln(y)"] = setting(
        "y", "For linear: the transformation of y before the fit."
    )
    x_min: float = setting(
        1e-15, "For linear with a transformation: smaller values of x are raised to this."
    )
    x_max: float = setting(
        1e15, "For linear with a transformation: larger values of x are lowered to this."
    )
    y_min: float = setting(
        1e-15, "For linear with a transformation: smaller values of y are raised to this."
    )
    y_max: float = setting(
        1e15, "For linear with a transformation: larger values of y are lowered to this."
    )
    nodes: int = setting(
        5, "For b_spline: the number of nodes. If it is under 2, the wavelength sets it.", 0, 10**5
    )
    wavelength: float = setting(
        0.0,
        "For b_spline: smooth away bends shorter than this, in seconds. 0 gives two nodes "
        "per peptide.",
        0,
    )
    boundary: int = setting(
        2, "For b_spline: which derivative of the curve is zero at its ends.", 0, 2
    )
    spline_ends: Literal["linear", "b_spline", "constant", "global_linear"] = setting(
        "linear",
        "For b_spline: how the curve continues before the first and after the last peptide.",
    )
    span: float = setting(2 / 3, "For lowess: the share of the peptides in each local fit.", 0, 1)
    iterations: int = setting(
        3, "For lowess: the number of rounds in which outliers are given less weight.", 0, 1000
    )
    delta: float | None = setting(
        None,
        "For lowess: points closer than this many seconds are interpolated, not fitted. "
        "auto is 1% of the time range.",
        0,
    )
    interpolation: Literal["cspline", "linear", "akima"] = setting(
        "cspline", "For lowess and interpolated: how the curve runs between points."
    )
    ends: Literal["auto", "two-point-linear", "four-point-linear", "global-linear"] = setting(
        "auto",
        "For lowess and interpolated: the line that continues the curve beyond its ends. It "
        "goes through the first and last point (two-point), the outer two at each end "
        "(four-point), or is fitted to all (global). auto is four-point for lowess and "
        "two-point for interpolated.",
    )
