"""What the methods paragraph says of the comparisons."""

import re
from pathlib import PurePath

from mzloom.io.gene_sets import MIN_PROTEINS
from mzloom.report.answers import significance, smallest_change
from mzloom.result import Result


def comparison_sentences(result: Result) -> list[str]:
    if not (compared := result.manifest.get("comparisons")):
        return []

    def some(kind: str) -> bool:
        return any(contrast.get(kind) for contrast in compared["contrasts"])

    formula = (
        re.sub(r"C\(`([^`]*)`\)", r"\1", compared.get("formula", "")).rpartition("~")[2].strip()
    )
    terms = [formula or "group", *["subject"] * some("paired"), *compared["covariates"]]
    model = f"the linear model ~ {' + '.join([*terms, *['plex'] * some('by_plex')])}"
    method, least = compared["method"], smallest_change(result)
    if method == "ions":
        sentences = [
            f"To compare the proteins, each ion's log2 intensities were fitted with {model}.",
            "A protein's change was estimated from its ions' changes, with t-distributed errors "
            "that combine moderated replicate noise with an intensity-dependent bias learned from "
            "the ions' disagreement. Ions lost in one group counted as evidence.",
            "The uncertainty included the biological variance between replicates, and a bias "
            "shared by a protein's ions that was learned from the data.",
        ]
    else:
        trend = " with an intensity trend and a robust prior" * (method == "limma_trend")
        sentences = [
            f"The log2 intensities of the {compared['level']} were averaged over any technical "
            f"replicates, fitted with {model}, and tested by moderated t-tests (Smyth 2004){trend}."
        ]
    if some("joint"):
        has_f = result["comparisons"].select("f").count().collect().item()
        test = "a moderated F-test" if has_f else "Simes's combination of pairwise tests"
        sentences.append(f"Questions about several differences at once were answered by {test}.")
    if some("by_subject"):
        sentences.append("Effects between subjects were tested on each subject's mean.")
    if least > 1:
        sentences.append(
            f"Changes were tested against a threshold of {least:g}-fold, as in limma's treat."
        )
    if "gene_sets" in result.tables:
        sentences.append(
            f"The sets of {PurePath(result.manifest['settings']['compare']['gene_sets']).name} "
            f"with at least {MIN_PROTEINS} tested proteins were compared with the other proteins, "
            "allowing for their correlation as in CAMERA (Wu and Smyth 2012)."
        )
    return [
        *sentences,
        "The p-values were adjusted within each contrast by the Benjamini-Hochberg method, and "
        f"called significant up to {significance(result):g}. Missing values were not imputed.",
    ]
