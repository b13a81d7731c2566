"""From files to a result folder."""

from dataclasses import asdict, dataclass
from pathlib import Path

import polars as pl

from mzloom import schema
from mzloom._native import available_threads
from mzloom.align.reference import named_references
from mzloom.errors import InputError
from mzloom.io.cohort import list_runs
from mzloom.io.fasta import read_fasta
from mzloom.io.paths import PathLike, Paths
from mzloom.io.psms import result_files
from mzloom.pipeline.executor import Executor, Observer
from mzloom.pipeline.job import Job
from mzloom.pipeline.stages import run_stages
from mzloom.result import Result
from mzloom.settings import Settings, SettingsLike, resolve
from mzloom.store.folder import locked


def run(
    spectra: Paths = (),
    out: PathLike | None = None,
    *,
    ids: Paths = (),
    design: PathLike | None = None,
    fasta: PathLike | None = None,
    settings: SettingsLike = None,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Run the pipeline on mzML or mzXML files, or folders of them, and write the folder `out`.

    `ids` are search results, which add ions, peptides and proteins.
    With a design and no spectra, the files are found from the design. Work that an earlier call
    left in `out` is used again. A run that cannot be read, is blank or cannot be aligned is marked
    in `result.runs` and raises a warning; other bad input raises `InputError`.
    """
    if out is None:
        raise InputError("No output folder was given. Pass one as `out`.")
    inputs = Inputs(spectra, ids, design, fasta)
    if not progress:
        return run_observed(inputs, Path(out), resolve(settings), threads, Observer())
    from mzloom.pipeline.progress import progress_bars

    with progress_bars() as observer:
        return run_observed(inputs, Path(out), resolve(settings), threads, observer)


@dataclass(frozen=True)
class Inputs:
    spectra: Paths
    ids: Paths = ()
    design: PathLike | None = None
    fasta: PathLike | None = None


def run_observed(
    inputs: Inputs, out: Path, settings: Settings, threads: int | None, observer: Observer
) -> Result:
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads must be at least 1, not {threads}.")
    design = None if inputs.design is None else Path(inputs.design)
    runs = list_runs(inputs.spectra, design, observer.warn)
    if named := named_references(settings.align, runs["run"].to_list()):
        runs = runs.with_columns(reference=pl.col("run").is_in(named))

    id_files = result_files(inputs.ids)
    fasta = None if inputs.fasta is None else read_fasta(Path(inputs.fasta))
    if id_files and fasta is None and settings.proteins.method == "ibaq":
        raise InputError("proteins.method = ibaq needs the protein sequences. Add --fasta.")
    if fasta is not None and not id_files:
        observer.warn("The FASTA is not used, since no search results were given with --ids.")

    with locked(out.absolute()) as folder:
        folder.check_free([f"{name}.parquet" for name in schema.TABLES])
        job = Job(settings, folder, Executor(threads or available_threads(), observer))
        checksums = _checksums(job, [*map(Path, runs["path"]), *id_files])
        runs = runs.with_columns(checksum=pl.Series([checksums[Path(own)] for own in runs["path"]]))
        folder.begin()
        runs = run_stages(job, runs, {file: checksums[file] for file in id_files}, fasta)
        _warn_of_runs(runs, job)
        job.write("runs", runs)
        folder.commit(
            {
                "settings": asdict(settings),
                "inputs": {
                    "spectra": runs.select("run", "path", "checksum").to_dicts(),
                    "ids": [{"path": str(file), "checksum": checksums[file]} for file in id_files],
                    "design": design and str(design.absolute()),
                    "fasta": inputs.fasta and str(Path(inputs.fasta).absolute()),
                },
                "warnings": job.warnings,
            }
        )
        folder.cache.keep_only(job.used)
    return Result(out)


def _checksums(job: Job, paths: list[Path]) -> dict[Path, str]:
    def checksum(path: Path) -> str:
        try:
            return job.folder.digests.of(path)
        except OSError:
            return ""  # The reader will name the fault.

    checksums = job.executor.map("Checking files", checksum, paths)
    job.folder.digests.save()
    return dict(zip(paths, checksums, strict=True))


def _warn_of_runs(runs: pl.DataFrame, job: Job) -> None:
    for name, status, message in runs.select("run", "status", "message").drop_nulls().iter_rows():
        state = {"ok": "", "failed": " was left out"}.get(status, f" is {status}")
        job.warn(f"Run {name}{state}: {message}")
