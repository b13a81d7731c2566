"""ProteomicsLFQ."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mzloom.compat.openms.alignment import alignment_settings
from mzloom.compat.openms.lfq_options import OPTIONS, PEPTIDES
from mzloom.compat.openms.topp import Tool, Values
from mzloom.compat.options import Warn
from mzloom.compat.status import DONE, INCOMPLETE
from mzloom.errors import InputError
from mzloom.settings import resolve

_EXPORTS = {
    "out": "mztab",
    "out_msstats": "msstats",
    "out_triqler": "triqler",
    "out_cxml": "consensusxml",
}


def settings_of(values: Values, warn: Warn) -> dict[str, Any]:
    bayesian = values["protein_inference"] == "bayesian"
    by_peptide = bayesian or values["FDR_type"] == "PSM+peptide"
    method = values["ProteinQuantification:method"].lower()
    if values["quantification_method"] == "spectral_counting":
        method = "spectral_count"
        values.warn_if_changed("ProteinQuantification:method", "spectra are counted", warn)
    if method != "top":
        values.warn_if_changed("ProteinQuantification:top", f"the method is {method}", warn)
    transfers = not values["targeted_only"] or values["transfer_ids"] == "mean"
    # MSstats and Triqler normalise by themselves.
    raw = values["out_msstats"] or values["out_triqler"]
    normalized = values["ProteinQuantification:consensus:normalize"] or not raw
    settings = values.settings() | {
        "identify.psm_fdr": 1 if by_peptide else values["psmFDR"],
        "identify.peptide_fdr": values["psmFDR"] if by_peptide else 1,
        "proteins.inference": "bayesian" if bayesian else "best",
        "proteins.peptides": PEPTIDES[values["protein_quantification"]],
        "proteins.method": method,
        "quantify.transfer": "all" if transfers else "none",
        "quantify.normalize": "median" if normalized else "none",
    }
    if method == "top" and not values["ProteinQuantification:top:include_all"]:
        settings["proteins.min_peptides"] = max(values["ProteinQuantification:top:N"], 1)
    if values["PeptideQuantification:model:type"] == "none":
        warn("-PeptideQuantification:model:type none has no counterpart. A model is always fitted.")
    if values.changed("Alignment") or values.changed("alignment_order"):
        type_option = "Alignment:model_type"
        kind = values[type_option if values.changed(type_option) else "Alignment:model:type"]
        if kind != values["Alignment:model:type"]:
            values.warn_if_changed("Alignment:model:type", f"-{type_option} is {kind}", warn)
        settings |= alignment_settings(
            values, "Alignment:align_algorithm:", "Alignment:model:", kind, warn
        )
        settings["align.method"] = "identifications"
        settings["anchors.order"] = "tree" if values.changed("alignment_order") else "star"
        return settings
    # OpenMS's defaults for these would have no effect, and so be warned of.
    return {key: it for key, it in settings.items() if not key.startswith(("anchors", "rt_model"))}


def _work(values: Values, warn: Warn) -> int:
    values.require("in", "ids", "out")
    if len(values["in"]) != len(values["ids"]):
        raise InputError(
            f"-in has {len(values['in'])} files and -ids has {len(values['ids'])}. "
            "Give one file of results for each, in the same order."
        )
    settings = resolve(settings_of(values, warn))
    from mzloom.engine.executor import Observer
    from mzloom.engine.progress import progress_bars
    from mzloom.export import export_result
    from mzloom.workflows.cohort import Inputs, Machine, run_observed

    ids = dict(zip(values["in"], values["ids"], strict=True))
    folder = Path(values["out"]).absolute().with_suffix(".mzloom")
    # The tool has no option to ask for them, so a folder that has features keeps them.
    features = (folder / "features.parquet").exists()
    design, fasta = values["design"] or None, values["fasta"] or None
    inputs = Inputs(values["in"], ids, design, fasta, features=features)
    with nullcontext(Observer(warn)) if values["no_progress"] else progress_bars() as observer:
        result = run_observed(
            inputs, folder, settings, Machine(values["threads"] or None), observer
        )
    for name, format in _EXPORTS.items():
        if values[name]:
            print(export_result(result, format, values[name], overwrite=True))
    print(f"The tables and the report are in {result.path}")
    return INCOMPLETE if "failed" in result["runs"].collect()["status"] else DONE


TOOL = Tool("ProteomicsLFQ", OPTIONS, _work)
