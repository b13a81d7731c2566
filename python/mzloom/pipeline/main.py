"""From files to a result folder."""

from dataclasses import asdict, dataclass
from pathlib import Path

import polars as pl

from mzloom import schema
from mzloom._native import available_threads
from mzloom.align.reference import named_references
from mzloom.errors import InputError
from mzloom.io.cohort import list_runs
from mzloom.io.paths import PathLike, Paths
from mzloom.pipeline import alignment, detection, matching
from mzloom.pipeline.executor import Executor, Observer
from mzloom.pipeline.job import Job
from mzloom.result import Result
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.store.folder import locked


def run(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    design: PathLike | None = None,
    settings: SettingsLike = None,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Run the pipeline on mzML or mzXML files, or folders of them, and write the folder `out`.

    With a design and no spectra, the files are found from the design. Work that an earlier call
    left in `out` is used again. A run that cannot be read, is blank or cannot be aligned is marked
    in `result.runs` and raises a warning; other bad input raises `InputError`.
    """
    if out is None:
        raise InputError("No output folder was given. Pass one as `out`.")
    inputs = Inputs(spectra, design)
    if not progress:
        return run_observed(inputs, Path(out), resolve(settings), threads, Observer())
    from mzloom.pipeline.progress import progress_bars

    with progress_bars() as observer:
        return run_observed(inputs, Path(out), resolve(settings), threads, observer)


@dataclass(frozen=True)
class Inputs:
    spectra: Paths
    design: PathLike | None = None


def run_observed(
    inputs: Inputs, out: Path, settings: Settings, threads: int | None, observer: Observer
) -> Result:
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads must be at least 1, not {threads}.")
    design = None if inputs.design is None else Path(inputs.design)
    runs = list_runs(inputs.spectra, design, observer.warn)
    if named := named_references(settings.align, runs["run"].to_list()):
        runs = runs.with_columns(reference=pl.col("run").is_in(named))

    with locked(out.absolute()) as folder:
        folder.check_free([f"{name}.parquet" for name in schema.TABLES])
        job = Job(settings, folder, Executor(threads or available_threads(), observer))
        runs = runs.with_columns(checksum=pl.Series(_checksums(job, runs["path"].to_list())))
        folder.begin()
        runs = _stages(job, runs)
        folder.write("runs", schema.RUNS.conform(runs))
        folder.commit(
            {
                "settings": asdict(settings),
                "inputs": {
                    "spectra": runs.select("run", "path", "checksum").to_dicts(),
                    "design": design and str(design.absolute()),
                },
            }
        )
        folder.cache.keep_only(job.used)
    _warn_of_runs(runs, observer)
    return Result(out)


def _checksums(job: Job, paths: list[str]) -> list[str]:
    def checksum(path: str) -> str:
        try:
            return job.folder.digests.of(Path(path))
        except OSError:
            return ""  # The reader will name the fault.

    checksums = job.executor.map("Checking files", checksum, paths)
    job.folder.digests.save()
    return checksums


def _stages(job: Job, runs: pl.DataFrame) -> pl.DataFrame:
    runs, detected = detection.detect(job, runs)
    runs, knots = alignment.align(job, runs, detected)
    job.folder.write("alignment", knots)
    detection.publish(job, detected)
    matching.match(job, "peak", runs, knots, detected)
    matching.match(job, "feature", runs, knots, detected)
    return runs


def _warn_of_runs(runs: pl.DataFrame, observer: Observer) -> None:
    for name, status, message in runs.select("run", "status", "message").drop_nulls().iter_rows():
        state = {"ok": "", "failed": " was left out"}.get(status, f" is {status}")
        observer.warn(f"Run {name}{state}: {message}")
