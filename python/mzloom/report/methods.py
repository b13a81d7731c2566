"""A methods paragraph for a paper, from what was measured and set."""

import polars as pl

from mzloom.report.data import Cohort

_PROTEIN_METHODS = {
    "maxlfq": "with MaxLFQ",
    "top": "as the {aggregate} of their {top_n} most intense peptides",
    "sum": "as the sum of their peptides",
    "ibaq": "by iBAQ",
    "spectral_count": "by spectral counts",
}
_ANALYZERS = {
    "orbitrap": "Orbitrap",
    "tof": "time-of-flight",
    "fticr": "FT-ICR",
    "quad": "quadrupole or ion trap",
}


def methods_paragraph(cohort: Cohort) -> str:
    manifest, runs = cohort.result.manifest, cohort.runs
    settings = manifest["settings"]
    resolution, width = runs.select(pl.median("resolution", "fwhm_rt")).row(0)
    analyzers = " and ".join(_ANALYZERS[name] for name in runs["analyzer"].unique().sort())
    sentences = [
        f"{'One LC-MS run was' if len(runs) == 1 else f'The {len(runs):,} LC-MS runs were'} "
        f"processed with mzloom {manifest['package_version']}.",
        f"Peaks were fitted as Gaussians ({analyzers} data, "
        f"effective resolution {float(f'{resolution:.2g}'):,.0f} "
        f"at m/z {settings['instrument']['reference_mz']:g}, "
        f"typical width {width:.1f} s) and grouped into isotope features.",
    ]
    if len(runs) > 1:
        if settings["align"]["enabled"]:
            sentences.append("Retention times were aligned with Warp2D.")
        sentences.append(
            "Peaks and features were matched with MetaMatch, and kept if found in "
            f"{settings['match']['min_fraction']:.0%} of the runs of a group."
        )
    return " ".join([*sentences, *(_identified(cohort) if cohort.identified else [])])


def _identified(cohort: Cohort) -> list[str]:
    identify, quantify, proteins = (
        cohort.result.manifest["settings"][name] for name in ("identify", "quantify", "proteins")
    )
    psms = cohort.table("psms", cohort.sample(20)).select(pl.count("q_value")).collect().item()
    filtered = (
        f"filtered to an FDR of {_percent(identify['psm_fdr'])}, "
        f"and peptides to {_percent(identify['peptide_fdr'])}"
    )
    model = "an exponential-Gaussian hybrid" if quantify["elution"] == "tailing" else "a Gaussian"
    sentences = [
        f"PSMs were {filtered if psms else 'used as given'}.",
        f"Ions were quantified as the area of {model} fitted to their undisturbed isotopes.",
    ]
    if quantify["transfer"] != "none" and len(cohort.runs) > 1:
        scope = "between runs of a group" if quantify["transfer"] == "group" else "between runs"
        sentences.append(
            f"Identifications were transferred {scope} "
            f"at an FDR of {_percent(quantify['transfer_fdr'])} in each run."
        )
    if (cohort.runs["normalization"] != 1).any():
        sentences.append(
            f"Runs were normalised by the {quantify['normalize']} of their ions' log ratios."
        )
    decoys = cohort.result["protein_groups"].select(pl.any("decoy")).collect().item()
    rate = f"a {'picked ' * proteins['picked']}protein FDR" if decoys else "a best-PSM q-value"
    method = _PROTEIN_METHODS[proteins["method"]].format(
        **proteins | {"top_n": proteins["top_n"] or ""}
    )
    sentences.append(
        "Protein groups were inferred by parsimony, "
        f"accepted at {rate} of {_percent(proteins['fdr'])}, "
        f"and quantified {' '.join(method.replace('_', ' ').split())} "
        f"from {proteins['peptides'].replace('_', ' ')} peptides."
    )
    return sentences


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
