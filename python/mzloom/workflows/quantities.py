"""`mzloom run --quantities`: from another tool's ions or peptides to proteins and comparisons."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mzloom.engine import losses
from mzloom.engine.cache_key import versioned_key
from mzloom.engine.engine import start_engine
from mzloom.engine.executor import Observer, import_in_background, thread_count
from mzloom.engine.memory import Budget, Needs, parse_memory
from mzloom.errors import InputError
from mzloom.identify.decoys import decoy_pattern
from mzloom.io.cohort import compared_rows, list_quantified_runs, split_labels
from mzloom.io.design import read_design
from mzloom.io.fasta import read_fasta
from mzloom.io.quantities import Limits
from mzloom.labels.imported import quantify_imported_channels
from mzloom.proteins.imported import as_source, import_quantities, quantify_imported
from mzloom.report.script import prepare_script
from mzloom.result import Result
from mzloom.settings import Settings
from mzloom.workflows.cohort import (
    Inputs,
    Machine,
    commit_cohort,
    file_record,
    is_up_to_date,
    later_modules,
    result_folder,
    with_report,
)
from mzloom.workflows.comparing import Comparing
from mzloom.workflows.experiment import Finished

TASK_BYTES = 300e6
"""What reading a piece of the table takes, or a batch of proteins."""


def run_quantities(
    inputs: Inputs,
    out: Path,
    settings: Settings,
    machine: Machine,
    observer: Observer,
    overwrite: bool,
) -> Result:
    _check(inputs, settings)
    threads, memory = thread_count(machine.threads), parse_memory(machine.memory)
    given = as_source(inputs.quantities)
    design, fasta = inputs.design_and_fasta()
    if design:
        read_design(design, spectra=[design])  # So that a fault in it shows at once.
    with result_folder("run", out, settings, machine, overwrite) as folder:
        if folder.earlier and "quantities" not in folder.earlier:
            folder.refuse_loss(
                "--quantities would replace a result that was made from spectra", "Give those"
            )
        losses.check_design(folder, design)
        comparing = Comparing.of(folder, settings.compare, inputs.named_settings)
        observer.step("Checking the files")
        paths = [path for path in (given, design, fasta) if isinstance(path, Path)]
        files = folder.cache.input_files(paths, threads, observer)
        source = files[given] if isinstance(given, Path) else given
        recorded: dict[str, Any] = {
            "quantities": file_record(files[given]) if isinstance(given, Path) else None,
            "design": design and str(design),
            "fasta": fasta and file_record(files[fasta]),
        }
        request = versioned_key(
            replace(settings, compare=comparing.settings),
            recorded,
            source,
            [*files.values()],
            comparing.checksum(),
        )
        if not is_up_to_date(folder, request, observer):
            if machine.report:
                prepare_script()
            import_in_background(*later_modules(True, machine.report))
            proteins = read_fasta(fasta) if fasta else None
            decoys = decoy_pattern(settings.identify.decoy_tag, proteins)
            fdrs = settings.identify.psm_fdr, settings.identify.peptide_fdr, settings.proteins.fdr
            size = given.stat().st_size if isinstance(given, Path) else given.estimated_size()
            budget = Budget(threads, memory, Needs(TASK_BYTES, size))
            with start_engine(folder, budget, observer, machine.scheduler) as engine:
                observer.step("Reading the quantities")
                imported = engine.call(import_quantities, source, Limits(*fdrs, decoys))
                observer.inform(imported.description())
                runs, labelled = split_labels(
                    list_quantified_runs(
                        imported.stated_runs(),
                        design,
                        engine.warn,
                        observer.inform,
                        bool(comparing.settings.formula),
                    )
                )
                if labelled is not None and not imported.has_labels:
                    raise InputError(
                        f"{design} names labels, but the quantities have none. Give them a column "
                        "named label."
                    )
                dropped = set(losses.earlier_runs(folder)) - set(runs["run"])
                losses.check_runs(folder, dropped, "Keep them in the table and in the design")
                comparing = comparing.fitted_to(
                    folder, compared_rows(runs, labelled), observer, False
                )
                settings = replace(settings, compare=comparing.settings)
                observer.step("Quantifying")
                given_as, channels = (imported, proteins, decoys, settings), None
                if imported.has_labels:
                    runs, channels = quantify_imported_channels(engine, runs, labelled, *given_as)
                else:
                    runs = quantify_imported(engine, runs, *given_as)
            details: dict[str, Any] = {"inputs": recorded, "quantities": imported.record()}
            if proteins is not None:
                details["fasta_entries"] = len(proteins)
            losses.check_quantities(folder)
            finished = Finished(runs, {}, settings, {}, channels=channels)
            commit_cohort(engine, finished, comparing, {}, details, request, machine)
        return with_report(out, settings, machine, observer)


def _check(inputs: Inputs, settings: Settings) -> None:
    if inputs.spectra or inputs.ids or inputs.search or inputs.library or inputs.features:
        raise InputError(
            "--quantities takes the place of spectra, --search, --ids, --library and --features. "
            "Give either the table or those."
        )
    if settings.proteins.method == "spectral_count":
        raise InputError(
            "proteins.method = spectral_count needs PSMs, which --quantities does not read. Choose "
            "another method, or give spectra and search results."
        )
    if settings.proteins.method == "ibaq" and not inputs.fasta:
        raise InputError("proteins.method = ibaq needs the protein sequences. Add --fasta.")
