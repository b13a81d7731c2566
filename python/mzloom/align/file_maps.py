"""The runs in a list of files of any kind, and a map of retention times for each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom import _core
from mzloom._frozen import frozen
from mzloom.align.anchors import EXTRA, anchor_times
from mzloom.align.consensus import align_by_anchors
from mzloom.align.fit import Fitted, Span, from_knots
from mzloom.align.models import time_map
from mzloom.align.warp import make_landmarks
from mzloom.align.warp2d import Fraction, RunLandmarks, choose_references, warp_runs
from mzloom.detect import find_features, find_peaks, read_run
from mzloom.detect.stages import DetectSettings
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.identify.decoys import decoy_pattern
from mzloom.identify.pairing import pair_results, result_name, run_named_by
from mzloom.io.design import read_design
from mzloom.io.paths import (
    SPECTRA,
    PathLike,
    Paths,
    as_paths,
    distinct_names,
    expand,
    is_thermo,
    listed,
    one_form_each,
    refuse_vendor_file,
    spectra_files,
)
from mzloom.io.psms import is_xml, read_results, result_files
from mzloom.io.retime import time_span
from mzloom.io.trafo import Trafo, read_trafo
from mzloom.settings import Settings
from mzloom.settings.alignment import Anchors

_MAPS = re.compile(r"\.(feature|consensus)xml(\.gz|\.bz2)?$", re.IGNORECASE)
_TRAFOS = re.compile(r"\.trafoxml(\.gz|\.bz2)?$", re.IGNORECASE)
_REFERENCE = "the reference"


@frozen
class RunMap:
    run: str
    file: Path
    source: str | None
    """Which of the file's runs this is; None for the whole file."""
    span: Span
    fitted: Fitted


@frozen
class _SearchedRun:
    """One run of a file of search results."""

    run: str
    source: str | None
    span: Span
    searched: str
    """The spectra file that the results name, if they name one."""
    anchors: StoredTable


def alignable_files(paths: Paths) -> list[Path]:
    """Files in the order given. Of a folder, its search results, or else its maps or spectra."""
    files: list[Path] = []
    for path in as_paths(paths):
        refuse_vendor_file(path)
        try:
            found = [*spectra_files(path).values()] if is_thermo(path) else result_files(path)
        except InputError:
            if not path.is_dir() or not (found := listed(path, _MAPS) or _spectra_in(path)):
                raise
        files += [file.absolute() for file in found]
    if not files:
        raise InputError("No files were given. Name search results, feature maps or spectra.")
    return list(dict.fromkeys(files))


def _spectra_in(folder: Path) -> list[Path]:
    files = listed(folder, SPECTRA)
    return [file for file in files if not is_thermo(file) or file in one_form_each(files)]


def _is_spectra(file: Path) -> bool:
    roots = ("mzML", "indexedmzML", "mzXML", "msRun")
    return is_thermo(file) or (is_xml(file) and _core.root_element(file) in roots)


def _run_names(files: Sequence[Path]) -> list[str]:
    names = [result_name(name) for name in distinct_names(files)]
    return [
        name if names.count(name) == 1 else whole
        for name, whole in zip(names, distinct_names(files), strict=True)
    ]


def given_maps(files: Sequence[Path], trafos: Paths) -> list[RunMap]:
    """One trafoXML serves all files. Several are matched by name, or else taken in order."""
    paths, names = expand(trafos, _TRAFOS, "trafoXML files"), _run_names(files)
    stems = {_TRAFOS.sub("", path.name): path for path in paths}
    by_name = {run_named_by(Path(stem), names): path for stem, path in stems.items()}
    for name in names:
        if stem := name if name in stems else run_named_by(Path(name), list(stems)):
            by_name[name] = stems[stem]
    if len(paths) == 1:
        paths *= len(files)
    elif all(name in by_name for name in names):
        paths = [by_name[name] for name in names]
    elif len(paths) != len(files) or any(
        by_name.get(name, path) != path for name, path in zip(names, paths, strict=True)
    ):
        raise InputError(
            f"There is no trafoXML named after {listing(sorted(set(names) - set(by_name)))}. "
            "Give one for all files, one named after each, or one for each in their order."
        )
    maps = []
    for name, file, path in zip(names, files, paths, strict=True):
        try:
            time_map(trafo := read_trafo(path))
        except ValueError as error:
            raise InputError(f"{path}: {error}. Write it again.") from None
        has_times = is_thermo(file) or is_xml(file)
        span = time_span(file) if has_times else _span(file, read_results(file).psms)
        maps.append(RunMap(name, file, None, span, Fitted(trafo)))
    return maps


def measure_maps(
    runner: Runner,
    files: Sequence[Path],
    reference: PathLike | int | None,
    design: PathLike | None,
    settings: Settings,
    whole_files: bool = False,
) -> list[RunMap]:
    """Spectra follow the results of their run, or are aligned by Warp2D if there are none.

    With `whole_files`, a file is one run even if it has the results of several.
    """
    reference = _reference_file(files, reference, settings)
    outside = [reference] if isinstance(reference, Path) and reference not in files else []
    spectra = [file for file in files if _is_spectra(file)]
    if len(spectra) == len(files):
        inputs = runner.input_files([*files, *outside])
        return _by_warp2d(runner, inputs, files, reference, design, settings)
    results = [file for file in files if file not in spectra]
    file_names = dict(zip(results, _run_names(results), strict=True))
    file_names |= dict.fromkeys(outside, _REFERENCE)
    read = runner.map(
        _read_anchors,
        each(runner.input_files(list(file_names))),
        each(file_names),
        each({file: whole_files or file in outside for file in file_names}),
        settings.identify.decoy_tag,
        settings.anchors,
    )
    runs = [run for file in results for run in read[file]]
    maps = [
        RunMap(run.run, file, run.source, run.span, Fitted(Trafo()))
        for file in results
        for run in read[file]
    ]
    names, searched = [run.run for run in runs], [run.searched for run in runs]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Several files have results for {listing(twice)}. Give each run once.")
    followers = dict(zip(spectra, _runs_of(spectra, maps, searched), strict=True))
    for (file, run_name), name in zip(followers.items(), _run_names(spectra), strict=True):
        reference = run_name if reference in (file, name) else reference
    named = _reference_run(reference, maps)
    outside_anchors = {_REFERENCE: read[outside[0]][0].anchors.read()} if outside else {}
    if len(runs) + len(outside) == 1:
        raise InputError(f"{files[0]}: one run cannot be aligned. Add others, or a reference.")

    fitted: dict[str, Fitted] = {}
    spans = {run.run: run.span for run in runs}
    for members in _fractions(maps, searched, design):
        anchors = {run.run: run.anchors.read() for run in runs if run.run in members}
        axis = _REFERENCE if outside else named if named in anchors else None
        fitted |= align_by_anchors(
            anchors | outside_anchors, spans, axis, settings.anchors, settings.rt_model
        )
    return [replace(run_map, fitted=fitted[run_map.run]) for run_map in maps] + [
        RunMap(name, file, None, time_span(file), fitted[name]) for file, name in followers.items()
    ]


def _reference_file(
    files: Sequence[Path], reference: PathLike | int | None, settings: Settings
) -> Path | str | None:
    """A file, or the name of a run."""
    if reference is None:
        reference = next(iter(settings.align.reference), None)
    if isinstance(reference, int):
        if not 1 <= reference <= len(files):
            raise InputError(f"The reference's number must be from 1 to {len(files)}.")
        return files[reference - 1]
    if reference is None or not Path(reference).is_file():
        return None if reference is None else str(reference)
    return next((file for file in files if file.samefile(reference)), Path(reference))


def _reference_run(reference: Path | str | None, maps: list[RunMap]) -> str | None:
    named = [run_map.run for run_map in maps if reference in (run_map.file, run_map.run)]
    if len(named) > 1 or (isinstance(reference, str) and not named):
        raise InputError(
            f"The reference {reference} is not one file or run. Name one of "
            f"{listing(named or [run_map.run for run_map in maps])}, or another file."
        )
    return next(iter(named), None)


def _span(file: Path, psms: pl.DataFrame) -> Span:
    if len(psms) and not psms["rt"].count():
        raise InputError(
            f"{file}: its PSMs have no retention times. `mzloom run` takes them from the spectra; "
            "set align.method = identifications there."
        )
    return psms.select(pl.min("rt").fill_null(0), end=pl.max("rt").fill_null(0)).row(0)


@stage("Reading search results")
def _read_anchors(
    file: InputFile, name: str, whole: bool, decoy_tag: str, settings: Anchors
) -> list[_SearchedRun]:
    results = read_results(file.path, EXTRA)
    is_map = results.format in ("featureXML", "consensusXML")
    sources = results.psms["source"].unique().sort().to_list()

    def run(number: int, name: str, source: str | None, psms: pl.DataFrame) -> _SearchedRun:
        span = time_span(file.path) if is_map else _span(file.path, psms)
        searched = source or (sources[0] if len(sources) == 1 else "")
        anchors = anchor_times(psms, decoy_pattern(decoy_tag, None), settings)
        return _SearchedRun(name, source, span, searched, store(anchors, f"anchors-{number}"))

    if whole or len(sources) <= 1 or is_map:
        return [run(0, name, None, results.psms)]
    return [
        run(number, result_name(source) or name, source, results.psms.filter(source=source))
        for number, source in enumerate(sources)
    ]


def _paired(
    maps: Sequence[RunMap], searched: Sequence[str], runs: Sequence[str]
) -> list[str | None]:
    """For each map and the spectra file that it names, which of these runs it is."""
    sources = {
        run_map.file.with_name(run_map.run): [source]
        for run_map, source in zip(maps, searched, strict=True)
    }
    return pair_results(sources, runs, only_run=False)["run"].to_list()


def _runs_of(spectra: Sequence[Path], maps: Sequence[RunMap], searched: Sequence[str]) -> list[str]:
    names = _run_names(spectra)
    paired = _paired(maps, searched, names) if spectra else []
    for file, name in zip(spectra, names, strict=True):
        if paired.count(name) != 1:
            raise InputError(
                f"{file}: {paired.count(name)} of the results are for this run. Give exactly one."
            )
    return [maps[paired.index(name)].run for name in names]


def _fractions(
    maps: Sequence[RunMap], searched: Sequence[str], design: PathLike | None
) -> list[list[str]]:
    """The names of the runs of each fraction."""
    names = [run_map.run for run_map in maps]
    rows = None if design is None else read_design(Path(design))
    if rows is None or rows["fraction"].n_unique() == 1:
        return [sorted(names)]
    fraction_of = dict(rows.select("run", "fraction").iter_rows())
    design_rows = dict(zip(names, _paired(maps, searched, list(fraction_of)), strict=True))
    if lost := [name for name, row in design_rows.items() if row is None]:
        raise InputError(f"{design}: the design has no row for {listing(lost)}. Add the rows.")
    numbers = {name: fraction_of[row] for name, row in design_rows.items()}
    return [
        sorted(name for name in names if numbers[name] == number)
        for number in sorted(set(numbers.values()))
    ]


@stage("Finding peaks and features")
def _read_landmarks(file: InputFile, settings: DetectSettings) -> RunLandmarks:
    options = settings.as_settings()
    run = read_run(file.path, options)
    peaks = find_peaks(run, options)
    landmarks = make_landmarks(peaks.lazy(), find_features(run, peaks, options).lazy())
    span = run.headers.select(pl.min("rt"), end=pl.max("rt")).row(0)
    return RunLandmarks(store(landmarks, "landmarks"), span)


def _by_warp2d(
    runner: Runner,
    inputs: Mapping[Path, InputFile],
    files: Sequence[Path],
    reference: Path | str | None,
    design: PathLike | None,
    settings: Settings,
) -> list[RunMap]:
    """`inputs` has the files, and the reference if that is another one."""
    paths = dict(zip(_run_names(files), files, strict=True))
    outside = dict(zip([_REFERENCE], inputs.keys() - files, strict=False))
    by_name = {name: inputs[path] for name, path in (paths | outside).items()}
    runs = runner.map(_read_landmarks, each(by_name), DetectSettings.of(settings))
    maps = [
        RunMap(name, path, None, runs[name].span, Fitted(Trafo())) for name, path in paths.items()
    ]
    named = _reference_run(reference, maps)
    fractions = [
        Fraction(
            members, [*outside] or members, [*outside] or [run for run in members if run == named]
        )
        for members in _fractions(maps, list(paths), design)
    ]
    references = choose_references(runner, fractions, runs, settings.align)
    warps = warp_runs(runner, references, runs, settings.align)

    def fitted(run: str) -> Fitted:
        if references[run] == run:
            return Fitted(Trafo())
        warp = warps[run]
        why = "It has too little in common with the reference, so its times are as recorded."
        return Fitted(from_knots(*warp.knots), None if warp.aligned else why, warp.aligned)

    return [replace(run_map, fitted=fitted(run_map.run)) for run_map in maps]
