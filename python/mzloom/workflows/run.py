"""`mzloom run` and `mzloom target`, as functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mzloom.engine.folder import GIVEN
from mzloom.errors import InputError
from mzloom.io.given_tables import TableOrPath, TablesOrPaths, saved
from mzloom.io.paths import PathLike, Paths
from mzloom.result import Result
from mzloom.settings import SettingsLike
from mzloom.workflows.cohort import Inputs, Machine, run_observed, start
from mzloom.workflows.quantities import run_quantities


def run(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    ids: TablesOrPaths | Mapping[str, TablesOrPaths] = (),
    design: TableOrPath | None = None,
    fasta: PathLike | None = None,
    search: bool = False,
    features: bool = False,
    library: TablesOrPaths = (),
    quantities: TableOrPath | None = None,
    settings: SettingsLike = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run the pipeline on mzML, mzXML or .raw files, or folders of them, and write `out`.

    `search=True` searches the spectra against `fasta`, which gives ions, peptides and proteins.
    So do search results in `ids`; a mapping from run names says whose they are. `features=True`
    then adds the peaks, features and clusters that a run without identifications gives.

    With a design and no spectra, the files are found from the design. `memory` is a budget such as
    "8GB". `scheduler` is a Dask scheduler's address or a `distributed.Client`.
    `report=False` skips report.html.

    `library` are lists of small molecules or spectral libraries, which annotate the compounds.

    `quantities` takes the place of the spectra. It is another tool's table of ions or peptides, and
    gives proteins and comparisons.

    `design`, `ids`, `library` and `quantities` may be polars tables with the columns of such files.

    Work that an earlier call left in `out` is used again. A call that would lose runs, the design
    or comparisons of that result is refused, unless `overwrite=True`.

    A run that cannot be read, is blank or cannot be aligned is marked in `result.runs` and raises
    a warning; other bad input raises `InputError`.
    """
    machine = Machine(threads, memory, scheduler, report)
    folder = _folder(out)
    files = _as_files(folder, ids=ids, design=design, library=library)
    inputs = Inputs(
        spectra, fasta=fasta, search=search, quantities=quantities, features=features, **files
    )
    command = run_observed if quantities is None else run_quantities
    return start(command, inputs, folder, settings, machine, progress, overwrite)


def target(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    ids: TablesOrPaths | Mapping[str, TablesOrPaths] = (),
    design: TableOrPath | None = None,
    fasta: PathLike | None = None,
    search: bool = False,
    features: bool = False,
    library: TablesOrPaths = (),
    settings: SettingsLike = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
    overwrite: bool = False,
) -> Result:
    """Like `run` with identifications, and add each peptide's other charges and SILAC ratios.

    The arguments are those of `run`; `ids` may also be lists of peptides. With a list of compounds
    as `library` instead, each of them gets a value in each run, or the reason that it has none.
    Internal standards in the list and concentrations in the design are then used too.
    """
    machine = Machine(threads, memory, scheduler, report)
    folder = _folder(out)
    files = _as_files(folder, ids=ids, design=design, library=library)
    inputs = Inputs(
        spectra, fasta=fasta, search=search, features=features, command="target", **files
    )
    return start(run_observed, inputs, folder, settings, machine, progress, overwrite)


def _folder(out: PathLike | None) -> Path:
    if out is None:
        raise InputError("No output folder was given. Pass one as `out`.")
    return Path(out)


def _as_files(folder: Path, **given: Any) -> dict[str, Any]:
    return {name: saved(value, folder / GIVEN, name) for name, value in given.items()}
