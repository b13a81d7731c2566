"""Each run is read once. Its centroids, headers, peaks and features stay on disk."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Literal, Self, TypeVar

import polars as pl

from mzloom import _core, schema
from mzloom.detect.blanks import flag_blanks, flag_blanks_by_signal
from mzloom.detect.decoys import find_decoys
from mzloom.detect.features import features_and_molecules
from mzloom.detect.peaks import find_peaks
from mzloom.detect.run import Run, chromatograms, read_run
from mzloom.engine.engine import Engine
from mzloom.engine.folder import CENTROIDS
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_file, store_interim
from mzloom.engine.stored import InputFile, StoredFile, StoredTable
from mzloom.errors import InputError, listing
from mzloom.io.spectra import start_time
from mzloom.settings import Settings
from mzloom.settings.sections import Features, Instrument, Match, Peaks, Read, Resample

MIN_FEATURES_PER_PEAK = 0.02
"""With fewer, the feature tables hold so little of the signal that the user is told."""
MIN_WINDOW_REPEATS, MIN_WINDOW_SHARE = 20, 0.9
"""In DIA, that share of the MS2 spectra has one very same precursor m/z so many times. A measured
precursor differs in its last digits, and is soon excluded."""


@dataclass(frozen=True)
class DetectSettings:
    """The sections that detection depends on."""

    read: Read
    instrument: Instrument
    resample: Resample
    peaks: Peaks
    features: Features

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(
            settings.read, settings.instrument, settings.resample, settings.peaks, settings.features
        )

    def as_settings(self) -> Settings:
        return Settings(**vars(self))


@dataclass(frozen=True, kw_only=True)
class RunSummary:
    """What reading and detection add to the `runs` table."""

    analyzer: str
    resolution: float
    resolution_from: str
    profile: bool
    fwhm_rt: float
    acquired: str | None
    faims_cvs: list[float]
    ms1_spectra: int
    msn_spectra: int
    rt_start: float
    rt_end: float
    message: str | None
    molecules: str | None = None
    n_peaks: int | None = None
    n_features: int | None = None


@dataclass(frozen=True)
class RunSignal:
    """A run as it was read: its MS1 centroids and the headers of all its spectra."""

    name: str
    summary: RunSummary
    total_signal: float
    centroid_file: StoredFile
    headers: StoredTable
    chromatograms: StoredTable
    has_fixed_windows: bool

    @property
    def fwhm_rt(self) -> float:
        return self.summary.fwhm_rt

    @property
    def span(self) -> tuple[float, float]:
        return self.summary.rt_start, self.summary.rt_end

    def centroids(self) -> _core.Centroids:
        return _core.Centroids(self.centroid_file.path)


@dataclass(frozen=True)
class DetectedRun(RunSignal):
    peaks: StoredTable
    features: StoredTable
    """With the default quantity as their intensity."""
    decoys: StoredTable
    mz_tolerance: float
    """How far the centroids of one ion scatter, in peak widths."""


Signal = TypeVar("Signal", bound=RunSignal)


def detect_runs(
    engine: Engine, runs: pl.DataFrame, files: Mapping[str, InputFile], settings: Settings
) -> tuple[pl.DataFrame, dict[str, DetectedRun]]:
    """Writes chromatograms, peaks and features. Returns `runs` with what was measured and with a
    status, and the runs that could be read."""
    names = {name: name for name in files}
    engine.observer.step("Finding peaks")
    outcomes = engine.try_map(detect_run, each(names), each(files), DetectSettings.of(settings))
    # A blank or a sparse run may be misjudged, and would then have another kind of features.
    usual = _usual_molecules(outcomes)
    if misjudged := [
        name
        for name, run in outcomes.items()
        if isinstance(run, DetectedRun) and run.summary.molecules != usual
    ]:
        told = replace(
            DetectSettings.of(settings), features=replace(settings.features, molecules=usual)
        )
        outcomes |= engine.try_map(
            detect_run, each({name: name for name in misjudged}), each(files), told
        )
    runs, detected = _summarised(engine, runs, outcomes)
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
    return flag_blanks(runs), detected


def count_peaks(runs: Mapping[str, DetectedRun]) -> int:
    return sum(run.summary.n_peaks or 0 for run in runs.values())


def _usual_molecules(
    outcomes: Mapping[str, DetectedRun | InputError],
) -> Literal["peptides", "small_molecules"]:
    """By a vote of the runs, each with the weight of its peaks."""
    lead = sum(
        (run.summary.n_peaks or 0) * (1 if "peptides" in (run.summary.molecules or "") else -1)
        for run in outcomes.values()
        if isinstance(run, DetectedRun)
    )
    return "peptides" if lead >= 0 else "small_molecules"


def read_runs(
    engine: Engine, runs: pl.DataFrame, files: Mapping[str, InputFile], settings: Settings
) -> tuple[pl.DataFrame, dict[str, RunSignal]]:
    """Like `detect_runs`, but without peaks and features."""
    names = {name: name for name in files}
    engine.observer.step("Reading the spectra")
    outcomes = engine.try_map(read_signal, each(names), each(files), DetectSettings.of(settings))
    runs, signals = _summarised(engine, runs, outcomes)
    return flag_blanks_by_signal(runs), signals


@stage("Finding peaks and features")
def detect_run(name: str, file: InputFile, settings: DetectSettings) -> DetectedRun:
    options = settings.as_settings()
    run = replace(read_run(file.path, options), name=name)
    signal = _stored_signal(run, file)
    peaks = find_peaks(run, options)
    features, molecules = features_and_molecules(run, peaks, options)
    decoys, mz_tolerance = find_decoys(run, peaks, molecules, options), run._signal.mz_tolerance()
    del run  # Its centroids make room for writing the tables.
    summary = replace(
        signal.summary, molecules=molecules, n_peaks=len(peaks), n_features=len(features)
    )
    return DetectedRun(
        **vars(replace(signal, summary=summary)),
        peaks=store(peaks, "peaks"),
        features=store(features, "features"),
        decoys=store_interim(decoys, "decoys"),
        mz_tolerance=mz_tolerance,
    )


@stage("Reading spectra")
def read_signal(name: str, file: InputFile, settings: DetectSettings) -> RunSignal:
    return _stored_signal(replace(read_run(file.path, settings.as_settings()), name=name), file)


@stage("Writing features")
def _with_intensity(features: StoredTable, quantity: str) -> StoredTable:
    return store(schema.FEATURES.conform(features.read().with_columns(intensity=quantity)), "table")


def _stored_signal(run: Run, file: InputFile) -> RunSignal:
    totals = chromatograms(run)
    counts = run.headers.select(
        ms1_spectra=(pl.col("ms_level") == 1).sum(),
        msn_spectra=(pl.col("ms_level") > 1).sum(),
        rt_start=pl.min("rt"),
        rt_end=pl.max("rt"),
    )
    summary = RunSummary(
        analyzer=run.analyzer,
        resolution=run.resolution,
        resolution_from=run.resolution_from,
        profile=run.profile,
        fwhm_rt=run.fwhm_rt,
        acquired=start_time(file.path),
        faims_cvs=totals["faims_cv"].drop_nulls().unique().sort().to_list(),
        message=" ".join(run.warnings) or None,
        **counts.row(0, named=True),
    )
    return RunSignal(
        run.name,
        summary,
        float(totals["total"].to_numpy().sum(dtype=float)),
        store_file(run._signal.save, CENTROIDS),
        store(run.headers, "headers"),
        store(totals, "chromatograms"),
        _has_fixed_windows(run.headers),
    )


def _has_fixed_windows(headers: pl.DataFrame) -> bool:
    """Whether the same m/z windows are fragmented in turn, whatever elutes."""
    windows = headers.filter(ms_level=2).drop_nulls("precursor_mz")
    repeated = windows.filter(pl.len().over("precursor_mz") >= MIN_WINDOW_REPEATS)
    return len(repeated) > MIN_WINDOW_SHARE * len(windows)


def _summarised(
    engine: Engine, runs: pl.DataFrame, outcomes: Mapping[str, Signal | InputError]
) -> tuple[pl.DataFrame, dict[str, Signal]]:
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
        else {"status": "ok", "total_signal": run.total_signal, **asdict(run.summary)}
        for run in outcomes.values()
    ]
    columns = {
        name: schema.RUNS.columns[name][0] for name in ("status", *RunSummary.__annotations__)
    }
    return runs.hstack(pl.DataFrame(rows, columns | {"total_signal": pl.Float64})), signals
