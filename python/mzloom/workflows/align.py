"""`mzloom align`: files in, and the same files on one time axis out."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from mzloom._frozen import frozen
from mzloom.align.file_maps import alignable_files, given_maps, measure_maps
from mzloom.align.write_files import warn_of_maps, write_copies, write_maps
from mzloom.detect.needs import estimate_needs
from mzloom.engine import losses
from mzloom.engine.engine import start_engine
from mzloom.engine.executor import Observer, thread_count
from mzloom.engine.folder import Folder, locked
from mzloom.engine.memory import Budget, parse_memory
from mzloom.engine.stored import InputFile
from mzloom.errors import InputError
from mzloom.io.paths import PathLike, Paths, distinct_names
from mzloom.io.retime import copy_name
from mzloom.result import Result
from mzloom.settings import SettingsLike, resolve


def align_files(
    files: Paths,
    out: PathLike,
    *,
    reference: PathLike | int | None = None,
    design: PathLike | None = None,
    trafos: Paths = (),
    keep_original: bool = False,
    settings: SettingsLike = None,
    overwrite: bool = False,
) -> Result:
    """Align search results, feature maps or spectra; write aligned copies and trafoXML to `out`.

    `reference` is a file, a run, or an input's number from 1; without one, identifications are
    aligned to their consensus. A design keeps fractions apart. With `trafos`, those maps are
    applied instead. `keep_original` records each time as it was beside the new one.
    `overwrite` replaces an earlier alignment in `out` even if that had other files.
    """
    request = Request(files, reference, design, trafos, keep_original, overwrite)
    return align_observed(request, Path(out), settings, Observer().warn)


@frozen
class Request:
    files: Paths
    reference: PathLike | int | None
    design: PathLike | None
    trafos: Paths
    keep_original: bool
    overwrite: bool


def align_observed(
    request: Request, out: Path, settings: SettingsLike, warn: Callable[[str], None]
) -> Result:
    settings, files = resolve(settings), alignable_files(request.files)
    if inside := [file for file in files if out.exists() and out.samefile(file.parent)]:
        raise InputError(f"{inside[0]}: its aligned copy would replace it. Choose another folder.")
    if request.trafos and (request.reference is not None or request.design):
        raise InputError("Given maps need no reference and no design. Leave out one or the other.")
    budget = Budget(thread_count(None), parse_memory(None), estimate_needs(files))
    with (
        locked(out.absolute(), "align", request.overwrite) as folder,
        start_engine(folder, budget, Observer(warn)) as engine,
    ):
        names = distinct_names(files, lambda file: copy_name(file.name))
        sources = dict(zip(names, map(engine.input_files(files).__getitem__, files), strict=True))
        _check_earlier(folder, sources)
        if request.trafos:
            maps = given_maps(files, request.trafos)
        else:
            maps = measure_maps(engine, files, request.reference, request.design, settings)
        warn_of_maps(maps, engine.warn)
        copies = [folder.staged(name) for name in names]
        write_copies(maps, dict(zip(files, copies, strict=True)), request.keep_original)
        write_maps(engine, maps)
        unaligned = sorted({run_map.run for run_map in maps if not run_map.fitted.aligned})
        inputs = [str(file) for file in files]
        details = {"inputs": inputs, "sources": losses.source_records(sources)}
        engine.commit({"settings": asdict(settings), **details, "unaligned": unaligned})
    return Result(out)


def _check_earlier(folder: Folder, sources: dict[str, InputFile]) -> None:
    written = folder.earlier.get("files", ())
    copies = [name for name in written if not name.endswith((".parquet", ".trafoXML"))]
    dropped = [name for name in copies if name not in sources]
    maps = [f"{Path(name).stem}.trafoXML" for name in dropped]
    folder.check_dropping([*dropped, *maps], "aligning only these files", "Give the others too")
    losses.check_sources(folder, sources)
