"""LC-MS runs to Parquet tables. The names in `__all__` are the public API; modules are not."""

import importlib
from typing import TYPE_CHECKING, Any

from mzloom._core import VERSION as __version__
from mzloom.errors import InputError

if TYPE_CHECKING:
    from mzloom.align import align_runs
    from mzloom.chemistry.isotopes import isotope_pattern
    from mzloom.detect import Grid, Run, find_features, find_peaks, read_run, resample
    from mzloom.export import export_result
    from mzloom.io.spectra import Spectra, read_spectra
    from mzloom.match import match_runs
    from mzloom.report.notebook import (
        plot_cluster,
        plot_peptide,
        plot_protein,
        plot_region,
        report_charts,
    )
    from mzloom.report.save import save_figures
    from mzloom.report.spectra import plot_spectrum
    from mzloom.result import Result, open
    from mzloom.workflows.align import align_files
    from mzloom.workflows.compare import compare
    from mzloom.workflows.open_search import open_search
    from mzloom.workflows.run import run, target
    from mzloom.workflows.shifts import find_shifts

__all__ = [
    "Grid",
    "InputError",
    "Result",
    "Run",
    "Spectra",
    "__version__",
    "align_files",
    "align_runs",
    "compare",
    "export_result",
    "find_features",
    "find_peaks",
    "find_shifts",
    "isotope_pattern",
    "match_runs",
    "open",
    "open_search",
    "plot_cluster",
    "plot_peptide",
    "plot_protein",
    "plot_region",
    "plot_spectrum",
    "read_run",
    "read_spectra",
    "report_charts",
    "resample",
    "run",
    "save_figures",
    "target",
]

# Imported on first use, so that `import mzloom` and `mzloom --help` do not wait for polars.
_MODULES = {
    "align": ("align_runs",),
    "chemistry.isotopes": ("isotope_pattern",),
    "detect": ("Grid", "Run", "find_features", "find_peaks", "read_run", "resample"),
    "export": ("export_result",),
    "io.spectra": ("Spectra", "read_spectra"),
    "match": ("match_runs",),
    "workflows.compare": ("compare",),
    "workflows.run": ("run", "target"),
    "workflows.align": ("align_files",),
    "workflows.open_search": ("open_search",),
    "workflows.shifts": ("find_shifts",),
    "report.notebook": (
        "plot_cluster",
        "plot_peptide",
        "plot_protein",
        "plot_region",
        "report_charts",
    ),
    "report.save": ("save_figures",),
    "report.spectra": ("plot_spectrum",),
    "result": ("Result", "open"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"mzloom.{module}"), name)
        raise AttributeError(f"module 'mzloom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
