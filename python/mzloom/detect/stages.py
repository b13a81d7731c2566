"""Each run is read once. Its centroids, headers, peaks and features stay on disk."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Literal, Self

import polars as pl

from mzloom import _core, schema
from mzloom._allocators import release_free_memory
from mzloom._frozen import frozen, frozen_keywords
from mzloom.detect.decoys import find_decoys
from mzloom.detect.features import features_and_molecules
from mzloom.detect.peaks import peaks_of
from mzloom.detect.run import NO_MS1, ReadSettings, Run, chromatograms, read_with_fragments
from mzloom.engine.engine import Engine
from mzloom.engine.folder import CENTROIDS
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_file, store_interim
from mzloom.engine.stored import InputFile, StoredFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.settings import Settings
from mzloom.settings.sections import Features, Match, Peaks, Resample

MIN_FEATURES_PER_PEAK = 0.02
"""With fewer, the feature tables hold so little of the signal that the user is told."""
MIN_WINDOW_REPEATS, MIN_WINDOW_SHARE = 20, 0.9
"""In DIA, nine in ten MS2 spectra have a precursor m/z that recurs exactly, 20 times or more. A
measured precursor differs in its last digits, and is soon excluded."""


@frozen
class DetectSettings:
    """The sections that detection depends on."""

    resample: Resample
    peaks: Peaks
    features: Features

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.resample, settings.peaks, settings.features)

    def as_settings(self) -> Settings:
        return Settings(**vars(self))


@frozen_keywords
class RunSummary:
    """What reading adds to the `runs` table."""

    analyzer: str
    resolution: float
    resolution_from: str
    profile: bool
    fwhm_rt: float
    acquired: str | None
    faims_cvs: list[float]
    ms1_spectra: int
    msn_spectra: int
    ms2_spectra: int
    ms1_injection_time: float | None
    ms2_injection_time: float | None
    rt_start: float
    rt_end: float
    message: str | None


@frozen
class RunSignal:
    """A run as it was read: its MS1 centroids and the headers of all its spectra."""

    name: str
    summary: RunSummary
    centroid_file: StoredFile
    centroid_count: int
    headers: StoredTable
    chromatograms: StoredTable
    has_fixed_windows: bool
    tag: str | None
    """The isobaric tag whose reporter ions its spectra show."""

    @property
    def fwhm_rt(self) -> float:
        return self.summary.fwhm_rt

    @property
    def span(self) -> tuple[float, float]:
        return self.summary.rt_start, self.summary.rt_end

    def centroids(self) -> _core.Centroids:
        return _core.Centroids(self.centroid_file.path)


@frozen
class DetectedRun(RunSignal):
    peaks: StoredTable
    features: StoredTable
    """With the default quantity as their intensity."""
    decoys: StoredTable
    mz_tolerance: float
    """How far the centroids of one ion scatter, in peak widths."""
    molecules: str
    n_peaks: int
    n_features: int


def read_runs(
    engine: Engine,
    runs: pl.DataFrame,
    files: Mapping[str, InputFile],
    settings: Settings,
    has_sites: Callable[[], bool] = bool,
) -> tuple[pl.DataFrame, dict[str, RunSignal]]:
    """If the runs' PSMs have sites to localise, fragment spectra alone are worth reading."""
    engine.observer.step("Reading the spectra")
    names, reading = {name: name for name in files}, ReadSettings.of(settings)
    outcomes = engine.try_map(read_signal, each(names), each(files), reading)
    errors = (str(it) if isinstance(it, InputError) else "" for it in outcomes.values())
    if all(error.endswith(NO_MS1) for error in errors) and has_sites():
        engine.warn(
            "The runs have no MS1 spectra, so their sites get probabilities but no quantities."
        )
        reading = replace(reading, needs_ms1=False)
        outcomes = engine.try_map(read_signal, each(names), each(files), reading)
    return summarised(engine, runs, outcomes)


def detect_signals(
    runner: Runner, signals: Mapping[str, RunSignal], settings: Settings, has_decoys: bool = True
) -> dict[str, DetectedRun]:
    """Only matching needs the decoys."""
    options = DetectSettings.of(settings)
    detected = runner.map(detect_run, each(signals), options, has_decoys)
    # A blank or a sparse run may be misjudged, and would then have another kind of features.
    usual = _usual_molecules(detected)
    misjudged = {name: signals[name] for name, run in detected.items() if run.molecules != usual}
    told = replace(options, features=replace(settings.features, molecules=usual))
    return detected | runner.map(detect_run, each(misjudged), told, has_decoys)


def detect_ahead(runner: Runner, signals: Mapping[str, RunSignal], settings: Settings) -> None:
    """Into the cache, for a later `detect_signals` without decoys."""
    runner.map(detect_run, each(signals), DetectSettings.of(settings), False)


def detect_runs(
    engine: Engine, runs: pl.DataFrame, signals: Mapping[str, RunSignal], settings: Settings
) -> tuple[pl.DataFrame, dict[str, DetectedRun]]:
    """Writes peaks and features. Returns `runs` with their counts, and the detected runs."""
    engine.observer.step("Finding peaks")
    detected = detect_signals(engine, signals, settings)
    release_free_memory()
    names = ("molecules", "n_peaks", "n_features")
    rows = [(name, *(getattr(run, it) for it in names)) for name, run in detected.items()]
    counts = pl.DataFrame(rows, ["run", *names], orient="row")
    runs = runs.join(counts, on="run", how="left", maintain_order="left")
    n_peaks, n_features = runs.select(pl.sum("n_peaks", "n_features")).row(0)
    if n_features < MIN_FEATURES_PER_PEAK * n_peaks:
        engine.warn(
            f"Only {n_features:,} features were found among {n_peaks:,} peaks, since few have "
            "isotopes beside them. The table peak_quant has them all."
        )
    features = {name: run.features for name, run in detected.items()}
    if (quantity := settings.match.feature_quantity) != Match.feature_quantity:
        features = engine.map(_with_intensity, each(features), quantity)
    engine.write_parts("peaks", (run.peaks for run in detected.values()))
    engine.write_parts("features", features.values())
    return runs, detected


def _usual_molecules(runs: Mapping[str, DetectedRun]) -> Literal["peptides", "small_molecules"]:
    """By a vote of the runs, each with the weight of its peaks."""
    lead = sum(run.n_peaks * (1 if "peptides" in run.molecules else -1) for run in runs.values())
    return "peptides" if lead >= 0 else "small_molecules"


@stage("Reading spectra")
def read_signal(name: str, file: InputFile, settings: ReadSettings) -> RunSignal:
    return stored_signal(name, read_with_fragments(file.path, settings, wanted=False)[0])


@stage("Finding peaks and features")
def detect_run(signal: RunSignal, settings: DetectSettings, has_decoys: bool) -> DetectedRun:
    options, detector = settings.as_settings(), _core.Detector(signal.centroids(), signal.fwhm_rt)
    peaks = peaks_of(detector, signal.name, options)
    features, molecules = features_and_molecules(detector, peaks, options)
    decoys = find_decoys(detector, peaks, molecules, options) if has_decoys else pl.DataFrame()
    mz_tolerance = detector.centroids.mz_tolerance()
    keep = store if has_decoys else store_interim  # Or they are only for the alignment.
    del detector  # Its centroids make room for writing the tables.
    return DetectedRun(
        **vars(signal),
        peaks=keep(peaks, "peaks"),
        features=keep(features, "features"),
        decoys=store_interim(decoys, "decoys"),
        mz_tolerance=mz_tolerance,
        molecules=molecules,
        n_peaks=len(peaks),
        n_features=len(features),
    )


@stage("Writing features")
def _with_intensity(features: StoredTable, quantity: str) -> StoredTable:
    return store(schema.FEATURES.conform(features.read().with_columns(intensity=quantity)), "table")


def stored_signal(name: str, run: Run) -> RunSignal:
    totals = chromatograms(replace(run, name=name))
    injection = pl.when(pl.col("injection_time") > 0).then("injection_time")
    counts = run.headers.select(
        ms1_spectra=(pl.col("ms_level") == 1).sum(),
        msn_spectra=(pl.col("ms_level") > 1).sum(),
        ms2_spectra=(pl.col("ms_level") == 2).sum(),
        ms1_injection_time=injection.filter(ms_level=1).median(),
        ms2_injection_time=injection.filter(ms_level=2).median(),
        rt_start=pl.min("rt"),
        rt_end=pl.max("rt"),
    )
    summary = RunSummary(
        analyzer=run.analyzer,
        resolution=run.resolution,
        resolution_from=run.resolution_from,
        profile=run.profile,
        fwhm_rt=run.fwhm_rt,
        acquired=run._started,
        faims_cvs=totals["faims_cv"].drop_nulls().unique().sort().to_list(),
        message=" ".join(run.warnings) or None,
        **counts.row(0, named=True),
    )
    return RunSignal(
        name,
        summary,
        store_file(run._detector.centroids.save, CENTROIDS),
        run._detector.centroids.point_count(),
        store(run.headers, "headers"),
        store(totals, "chromatograms"),
        _has_fixed_windows(run.headers),
        run._tag,
    )


def _has_fixed_windows(headers: pl.DataFrame) -> bool:
    """Whether the same m/z windows are fragmented in turn, whatever elutes."""
    windows = headers.filter(ms_level=2).drop_nulls("precursor_mz")
    repeated = windows.filter(pl.len().over("precursor_mz") >= MIN_WINDOW_REPEATS)
    return len(repeated) > MIN_WINDOW_SHARE * len(windows)


def summarised(
    engine: Engine, runs: pl.DataFrame, outcomes: Mapping[str, RunSignal | InputError]
) -> tuple[pl.DataFrame, dict[str, RunSignal]]:
    """Writes chromatograms. Returns `runs` with what was measured and with a status, and the runs
    that could be read."""
    signals = {name: run for name, run in outcomes.items() if not isinstance(run, InputError)}
    if not signals:
        raise InputError("\n".join(map(str, outcomes.values())))
    if windowed := [name for name, run in signals.items() if run.has_fixed_windows]:
        engine.warn(
            "These runs fragment the same m/z windows in turn, as in data-independent acquisition "
            f"(DIA) or PRM: {listing(windowed)}. mzloom measures only their MS1 spectra, which "
            "are few and crowded in such runs. To quantify from the fragments, use a tool for DIA, "
            "and give its report with --quantities."
        )
    engine.write_parts("chromatograms", (run.chromatograms for run in signals.values()))
    rows = [
        {"status": "failed", "message": str(run)}
        if isinstance(run, InputError)
        else {"status": "ok", **asdict(run.summary)}
        for run in outcomes.values()
    ]
    columns = {
        name: schema.RUNS.columns[name][0] for name in ("status", *RunSummary.__annotations__)
    }
    return runs.hstack(pl.DataFrame(rows, columns)), signals
