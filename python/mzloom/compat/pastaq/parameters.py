"""PASTAQ's parameters as mzloom's settings.

Filters and quantities mean the same in both tools, so they always apply. Tuning values belong to
PASTAQ's algorithms: those left at its defaults give way to mzloom's own.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from operator import attrgetter
from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.errors import InputError, suggestion
from mzloom.report.page import IMAGE_FORMATS, PALETTES
from mzloom.settings import Settings, resolve

MISSPELLING_SIMILARITY = 0.75
"""An unknown name this similar (0 to 1) to a parameter is taken for a typing error."""
ALL_RANKS = 1000
"""A limit on a PSM's rank that is high enough to stand for no limit."""
MAX_RESOLUTION_RATIO = 1.5
"""Stated and measured resolution may differ by this factor before the user is told."""
MAX_PEAK_WIDTH_RATIO = 2
"""The same for the peak width, which is looser because the stated one is only an average."""

_POINTS_PER_INCH = 72
_WIDTH = 7.08661
"""PASTAQ's default width of a figure, in inches (18 cm)."""
_ANALYZERS = {name: name for name in ("orbitrap", "tof", "fticr", "quad")}
_ANALYZERS |= {"quadrupole": "quad", "ft-icr": "fticr"}
_POLARITIES = {"both": "both", "": "both", "+-": "both", "-+": "both"}
_POLARITIES |= dict.fromkeys(("pos", "positive", "+"), "positive")
_POLARITIES |= dict.fromkeys(("neg", "negative", "-"), "negative")
FEATURE_QUANTITIES = {
    f"{peaks}_{size}": f"{peaks}_{size}"
    for peaks in ("monoisotopic", "total", "max")
    for size in ("height", "volume")
}
_PALETTES = {name: name for name in PALETTES}
_PALETTES |= {"husl": "sinebow", "hls": "sinebow", "tab10": "category10", "tab20": "category20"}


def _one_of(options: Mapping[str, str]) -> Callable[[Any], str]:
    def choose(value: Any) -> str:
        if (word := str(value).lower()) not in options:
            raise ValueError(f"one of {', '.join(filter(None, options))}")
        return options[word]

    return choose


def _flag(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("True or False")
    return bool(value)


def _number(value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise ValueError("a number")


def _count(value: Any) -> int:
    if _number(value) < 0 or value != int(value):
        raise ValueError("a whole number of at least 0")
    return int(value)


def _limit(value: Any) -> float | None:
    """PASTAQ reads a negative limit as none."""
    return None if _number(value) < 0 else value


def _alpha(value: Any) -> Any:
    return None if value == "dynamic" else value


def _points(inches: Any) -> int:
    return round(_POINTS_PER_INCH * _number(inches))


@frozen
class Parameter:
    default: Any
    setting: str | None = None
    convert: Callable[[Any], Any] = lambda value: value
    always: bool = False
    """Whether PASTAQ's default is passed on too."""
    tuning: bool = False
    instead: str | None = None
    """What happens, if the parameter has no counterpart."""


_WARP = "mzloom takes the alignment's scale from the data. The key align.{} sets it, in seconds."
PARAMETERS = {
    "instrument_type": Parameter("orbitrap", "instrument.analyzer", _one_of(_ANALYZERS)),
    "resolution_ms1": Parameter(70000, convert=_number),
    "resolution_msn": Parameter(30000, instead="Only the precursors of MS/MS spectra are read."),
    "reference_mz": Parameter(200, "instrument.reference_mz", always=True),
    "avg_fwhm_rt": Parameter(9, convert=_number),
    "num_samples_mz": Parameter(5, "resample.samples_mz", tuning=True),
    "num_samples_rt": Parameter(5, "resample.samples_rt", tuning=True),
    "smoothing_coefficient_mz": Parameter(0.4, "resample.smoothing_mz", tuning=True),
    "smoothing_coefficient_rt": Parameter(0.4, "resample.smoothing_rt", tuning=True),
    "warp2d_slack": Parameter(30, instead=_WARP.format("slack")),
    "warp2d_window_size": Parameter(100, instead=_WARP.format("window")),
    "warp2d_num_points": Parameter(2000, instead=_WARP.format("step")),
    "warp2d_rt_expand_factor": Parameter(0.2, "align.expand", tuning=True),
    "warp2d_peaks_per_window": Parameter(100, "align.peaks_per_window", tuning=True),
    "metamatch_fraction": Parameter(0.7, "match.min_share", always=True),
    "metamatch_n_sig_mz": Parameter(1.5, "match.n_sigma_mz", tuning=True),
    "metamatch_n_sig_rt": Parameter(1.5, "match.n_sigma_rt", tuning=True),
    "feature_detection_charge_states": Parameter([5, 4, 3, 2, 1], "features.charges", always=True),
    "max_peaks": Parameter(1000000, "peaks.max_peaks"),
    "polarity": Parameter("both", "read.polarity", _one_of(_POLARITIES), always=True),
    "min_mz": Parameter(0, "read.min_mz", _limit),
    "max_mz": Parameter(100000, "read.max_mz", _limit),
    "min_rt": Parameter(0, "read.min_rt", _limit),
    "max_rt": Parameter(100000, "read.max_rt", _limit),
    "link_n_sig_mz": Parameter(3, "link.n_sigma_mz", tuning=True),
    "link_n_sig_rt": Parameter(3, "link.n_sigma_rt", tuning=True),
    "ident_max_rank_only": Parameter(
        True, "identify.max_rank", lambda only: 1 if _flag(only) else ALL_RANKS, always=True
    ),
    "ident_require_threshold": Parameter(True, "identify.require_threshold", _flag, always=True),
    "ident_ignore_decoy": Parameter(
        True, "identify.keep_decoys", lambda ignore: not _flag(ignore), always=True
    ),
    "similarity_num_peaks": Parameter(2000, "align.similarity_peaks"),
    "qc_plot_palette": Parameter("husl", "report.palette", _one_of(_PALETTES)),
    "qc_plot_extension": Parameter(
        "png", convert=lambda extension: str(extension).lower().lstrip(".")
    ),
    "qc_plot_fill_alpha": Parameter("dynamic", "report.opacity", _alpha),
    "qc_plot_line_alpha": Parameter(0.5, "report.opacity", _alpha),
    "qc_plot_scatter_alpha": Parameter(0.3, "report.opacity", _alpha),
    # A peak's point has a fifth of the area that this setting gives.
    "qc_plot_scatter_size": Parameter(2, "report.point_size", lambda area: 5 * _number(area)),
    "qc_plot_min_dynamic_alpha": Parameter(0.1, "report.min_opacity"),
    "qc_plot_per_file": Parameter(False, convert=_flag),
    "qc_plot_line_style": Parameter("fill", "report.style"),
    "qc_plot_dpi": Parameter(300, "report.dpi", always=True),
    "qc_plot_font_family": Parameter("sans-serif", "report.font"),
    "qc_plot_font_size": Parameter(7, "report.font_size"),
    "qc_plot_fig_size_x": Parameter(_WIDTH, "report.width", _points),
    "qc_plot_fig_size_y": Parameter(_WIDTH / 1.618034, "report.height", _points),
    "qc_plot_fig_legend": Parameter(False, "report.legend", _flag),
    "qc_plot_mz_vs_sigma_mz_max_peaks": Parameter(200000, "report.max_points"),
    "quant_isotopes": Parameter("height", "match.peak_quantity", always=True),
    "quant_features": Parameter(
        "max_height", "match.feature_quantity", _one_of(FEATURE_QUANTITIES), always=True
    ),
    "quant_features_charge_state_filter": Parameter(True, "link.charge_filter", _flag, always=True),
    "quant_ident_linkage": Parameter(
        "msms_event",
        "link.by",
        _one_of({"msms_event": "precursor", "theoretical_mz": "peptide"}),
        always=True,
    ),
    "quant_consensus": Parameter(True, convert=_flag),
    "quant_consensus_min_ident": Parameter(
        2, "link.consensus_min_runs", lambda runs: max(_count(runs), 1), always=True
    ),
    "quant_save_all_annotations": Parameter(True, convert=_flag),
    # Not proteins.min_peptides, which counts within each sample.
    "quant_proteins_min_peptides": Parameter(1, convert=_count),
    "quant_proteins_remove_subset_proteins": Parameter(
        True, instead="A protein whose peptides all belong to a larger one is never quantified."
    ),
    "quant_proteins_ignore_ambiguous_peptides": Parameter(
        True, instead="With razor, a peptide that fits several groups equally goes to one."
    ),
    "quant_proteins_quant_type": Parameter(
        "razor",
        "proteins.peptides",
        _one_of({rule: rule for rule in ("unique", "razor", "all")}),
        always=True,
    ),
}


def default_parameters(instrument: str = "orbitrap", avg_fwhm_rt: float = 9) -> dict[str, Any]:
    """PASTAQ's parameters with its defaults, to be edited and passed to `dda_pipeline`."""
    defaults = {name: deepcopy(parameter.default) for name, parameter in PARAMETERS.items()}
    _converted("instrument_type", instrument)
    return defaults | {"instrument_type": instrument, "avg_fwhm_rt": avg_fwhm_rt}


@frozen
class Translation:
    settings: Settings
    values: dict[str, Any]
    """Every parameter that is in use, checked and converted."""
    warnings: list[str]


def translate(parameters: Mapping[str, Any]) -> Translation:
    """Convert PASTAQ's parameters. A key with a dot is an mzloom setting, and overrides them."""
    if not isinstance(parameters, Mapping):
        raise InputError("The parameters must be a dictionary. Start from default_parameters().")
    overrides = {name: value for name, value in parameters.items() if "." in str(name)}
    warnings = list(_unknown(set(parameters) - set(overrides)))
    values: dict[str, Any] = {}
    # In PASTAQ's tables, a cluster's values are those of its members.
    settings: dict[str, Any] = {"match.remeasure": False}
    # PASTAQ has no FDR of its own, so its users' results are filtered.
    settings["identify.assume_filtered"] = True
    for name, parameter in PARAMETERS.items():
        value = parameters.get(name, parameter.default)
        changed = str(value).lower() != str(parameter.default).lower() and _differs(
            value, parameter.default
        )
        if instead := parameter.instead or _undrawable(name, value):
            warnings += [f"{name} = {value!r} is not used. {instead}"] * changed
            continue
        values[name] = _converted(name, value)
        if (
            parameter.setting is None
            or parameter.setting in overrides
            or not (changed or parameter.always)
        ):
            continue
        if settings.setdefault(parameter.setting, values[name]) != values[name]:
            warnings.append(
                f"{name} = {value!r} is not used. Lines, areas and points share one opacity, "
                f"which is {settings[parameter.setting] or 'dynamic'}."
            )
        if parameter.tuning and values[name] != (
            usual := attrgetter(parameter.setting)(Settings())
        ):
            warnings.append(
                f"{name} = {value!r} is passed on as {parameter.setting}. A value that suits "
                f"PASTAQ may give worse results here; without it, mzloom uses {usual:g}."
            )
    if (extension := values["qc_plot_extension"]) not in IMAGE_FORMATS:
        values["qc_plot_extension"] = "pdf" if extension in ("eps", "ps") else "png"
        warnings.append(
            f"qc_plot_extension = {extension!r} is not used. mzloom saves png, svg or pdf, "
            f"so the figures are {values['qc_plot_extension']}."
        )
    return Translation(resolve(settings | overrides), values, warnings)


def _differs(value: Any, default: Any) -> bool:
    """A list of charges may come as an array, whose comparison is not a truth value."""
    return isinstance(default, list) or bool(value != default)


def _converted(name: str, value: Any) -> Any:
    parameter = PARAMETERS[name]
    try:
        converted = parameter.convert(value)
        if parameter.setting:
            resolve({parameter.setting: converted})
    except ValueError as expected:
        raise InputError(f"The parameter {name} must be {expected}, not {value!r}.") from None
    except InputError as error:
        cause = str(error).removeprefix("settings: ")
        raise InputError(f"The parameter {name} cannot be {value!r}: {cause}") from None
    return converted


def _undrawable(name: str, value: Any) -> str | None:
    if name == "qc_plot_palette" and str(value).lower() not in _PALETTES:
        return f"The figures keep their palette. Choose from {', '.join(_PALETTES)}."
    return None


def _unknown(names: set[str]) -> Iterator[str]:
    """PASTAQ passes over other keys. A likely misspelling would change the results, so it stops."""
    for name in sorted(map(str, names - {*PARAMETERS, "input_files"})):
        if hint := suggestion(name.lower(), PARAMETERS, cutoff=MISSPELLING_SIMILARITY):
            raise InputError(f"There is no parameter {name}.{hint}")
        yield f"There is no parameter {name}, so it is not used.{suggestion(name, PARAMETERS)}"


def disagreements(translation: Translation, runs: pl.DataFrame) -> Iterator[str]:
    """Warnings for stated estimates that are far from the measured values that mzloom used."""
    for name, column, factor in (
        ("resolution_ms1", "resolution", MAX_RESOLUTION_RATIO),
        ("avg_fwhm_rt", "fwhm_rt", MAX_PEAK_WIDTH_RATIO),
    ):
        stated, used = translation.values[name], runs.select(pl.median(column)).item()
        measured = getattr(translation.settings.instrument, column) is None
        changed = stated != PARAMETERS[name].default
        if measured and changed and used and not 1 / factor <= stated / used <= factor:
            yield (
                f"{name} = {stated:g} is not used. mzloom measured {round(used, 1):g} in the runs "
                f"and used that. The key instrument.{column} forces a value."
            )
