"""A methods paragraph for a paper, from what was measured and set."""

from pathlib import PurePath

import polars as pl

from mzloom.detect.status import UNDECIDED
from mzloom.identify.acceptance import is_listed
from mzloom.report.comparison_methods import comparison_sentences
from mzloom.report.data import Cohort
from mzloom.report.label_methods import label_sentences
from mzloom.report.verdict import about_channels
from mzloom.result import Result, is_isobaric, regulated_modifications

SAMPLED_RUNS = 20
"""Runs whose PSMs are checked for q-values, so that a large cohort is not read whole."""

_PROTEIN_METHODS = {
    "maxlfq": "with MaxLFQ (Cox et al. 2014)",
    "top": "as the {aggregate} of their {chosen} peptides",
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
    sentences = _from_spectra(cohort) if cohort.has_spectra else _from_quantities(cohort)
    sentences += _sites(cohort) + comparison_sentences(cohort.result)
    if cohort.identified and cohort.has_features:
        sentences += [
            "Peaks and features were detected as well, and took no part in the peptides' "
            "quantities.",
            *_features(cohort),
        ]
    return " ".join(sentences)


def _from_quantities(cohort: Cohort) -> list[str]:
    manifest, count = cohort.result.manifest, len(cohort.runs)
    given, settings = manifest["quantities"], manifest["settings"]
    sentences = [
        f"The quantities of {'one LC-MS run' if count == 1 else f'{count:,} LC-MS runs'} were "
        f"taken from {given['tool']} (column: {given['column']}) and processed with mzloom "
        f"{manifest['package_version']}."
    ]
    # The reader words these reasons as in "Q.Value above 0.01".
    failed = {reason: rows for reason, rows in given["dropped"].items() if " above " in reason}
    removed = f"{sum(failed.values()):,} of its rows ({', '.join(failed)})" if failed else "nothing"
    sentences.append(
        f"Any q-values in the table were limited to {_percent(settings['identify']['psm_fdr'])} "
        f"for precursors, {_percent(settings['identify']['peptide_fdr'])} for peptides and "
        f"{_percent(settings['proteins']['fdr'])} for protein groups, which removed {removed}."
    )
    if given["is_normalized"]:
        sentences.append("That tool normalises these quantities by default.")
    return [*sentences, *_quantities(cohort)]


def _from_spectra(cohort: Cohort) -> list[str]:
    manifest, runs = cohort.result.manifest, cohort.runs
    settings = manifest["settings"]
    count = "One LC-MS run was" if len(runs) == 1 else f"The {len(runs):,} LC-MS runs were"
    processed = f"{count} processed with mzloom {manifest['package_version']}"
    if is_isobaric(cohort.result):
        return [f"{processed}.", *_identified(cohort)]
    if not _has_chromatograms(cohort):
        return [
            f"{processed}.",
            *(_identified(cohort) if cohort.identified else _reporters(cohort)),
        ]
    resolution, width = runs.select(pl.median("resolution", "fwhm_rt")).row(0)
    analyzers = " and ".join(_ANALYZERS[name] for name in runs["analyzer"].unique().sort())
    instrument = (
        f"{analyzers} data, effective resolution {float(f'{resolution:.2g}'):,.0f} "
        f"at m/z {settings['instrument']['reference_mz']:g}, typical peak width {width:.1f} s"
    )
    sentences = [f"{processed} ({instrument})."]
    if voltages := sorted({voltage for run in runs["faims_cvs"] for voltage in run}):
        listed = ", ".join(f"{voltage:g}" for voltage in voltages)
        added = " and added up for each peptide" if cohort.identified else ""
        sentences.append(f"The FAIMS voltages ({listed} V) were traced separately{added}.")
    if len(runs) > 1 and settings["align"]["enabled"] and not _by_hits(cohort):
        by_ids = settings["align"]["method"] == "identifications"
        model = settings["rt_model"]["type"].replace("_", "-")
        how = (
            f"by shared peptides, with a {model} model"
            if by_ids
            else "with Warp2D (Suits et al. 2008)"
        )
        sentences.append(f"Retention times were aligned {how}.")
    if cohort.identified:
        return sentences + _identified(cohort)
    return sentences + _reporters(cohort) + _features(cohort) + _small_molecules(cohort)


def _has_chromatograms(cohort: Cohort) -> bool:
    """Without them, the widths in `runs` are only assumed."""
    return bool((cohort.runs["ms1_spectra"] > 1).any())


def _reporters(cohort: Cohort) -> list[str]:
    sentence = "The reporter ions of each fragment spectrum were read, without any correction."
    return [sentence] * ("reporters" in cohort.result.tables)


def _features(cohort: Cohort) -> list[str]:
    match, is_cohort = cohort.result.manifest["settings"]["match"], len(cohort.runs) > 1
    sentences = ["Peaks were fitted as Gaussians and grouped into isotope features."]
    if is_cohort:
        share = match["min_share"]
        kept = f", and kept if found in {_percent(share)} of the runs of a group" if share else ""
        sentences.append(f"They were matched between runs with MetaMatch{kept}.")
    if match["fdr"] < 1:
        sentences.append(
            "Peaks and features were filtered against noise "
            f"to a false discovery rate (FDR) of {_percent(match['fdr'])}."
        )
    if match["remeasure"]:
        where = " in every run, using common integration bounds" * is_cohort
        sentences.append(
            f"Each peak was integrated above its baseline{where}, and each feature was "
            "quantified from its peaks."
        )
    return sentences


def _small_molecules(cohort: Cohort) -> list[str]:
    result, sentences = cohort.result, []
    if cohort.runs["normalized_by"].count():
        sentences.append("Runs were normalised by their probabilistic quotient.")
    sentences += _undecided(cohort.runs)
    clusters = result["peak_clusters"].collect()
    if (clusters["correction"] != "none").any():
        sentences.append(
            "Drift and batch effects were corrected by local linear regression on the QC runs, "
            "for each ion where this lowered the error in held-out QC runs."
        )
    if "compounds" in result.tables:
        sentences.append(
            "Isotopes, adducts, multimers and in-source losses were grouped by their masses and "
            f"their co-elution{', and by their correlation across runs' * (len(cohort.runs) > 2)}."
        )
        done = result["compounds"].select("fragment_evidence", over=pl.col("overlap") > 0)
        fragments, overlaps = (
            done.select(pl.count("fragment_evidence"), pl.any("over")).collect().row(0)
        )
        if fragments:
            sentences.append(
                "Other in-source fragments were recognised in their parents' MS/MS spectra, or by "
                "a constant ratio or a small neutral loss."
            )
        if overlaps:
            sentences.append("Overlapping M+2 isotopes were subtracted.")
        if result["compound_quant"].select(pl.any("saturated")).collect().item():
            sentences.append("Saturated peaks were restored from their isotopes where possible.")
    if result.manifest["rows"].get("compound_annotations.parquet"):
        sentences.append(
            "Compounds were annotated from local libraries, by accurate mass and retention time or "
            "by the entropy similarity of their MS/MS spectra."
        )
    if result.manifest.get("library_errors") and result.manifest["rows"].get(
        "compound_annotations.parquet"
    ):
        sentences.append(
            "Mass and time offsets were learned from the confident matches, and the annotations' "
            "FDR was estimated with implausible adducts and shifted retention times."
        )
    if "listed_compounds" in result.tables:
        listed = result["listed_compounds"].collect()
        if listed["internal_standard"].count():
            sentences.append("Compounds with an internal standard were divided by its intensity.")
        if listed["slope"].count():
            sentences.append(
                "Concentrations were calculated from linear calibration curves with the weights "
                "1/x², within the range in which the standards were recovered to 20%."
            )
    return sentences


def _sites(cohort: Cohort) -> list[str]:
    if regulated_modifications(cohort.result.path).is_empty():
        return []
    sentences = [
        "Modification sites were given the search engine's probabilities or, where it gave none, "
        "probabilities from the likelihood of each arrangement's fragment ions."
    ] * cohort.has_spectra
    if not cohort.result.manifest["rows"].get("site_quant.parquet"):
        return sentences
    sentences.append("Sites were quantified by MaxLFQ over their least modified peptides.")
    if cohort.result.manifest["settings"]["proteins"]["modified"] == "exclude":
        sentences.append("Those peptides did not count for a protein that had others.")
    if cohort.result.manifest.get("comparisons", {}).get("protein_change"):
        sentences.append("Each site's values were divided by those of its protein.")
    return sentences


def _by_hits(cohort: Cohort) -> bool:
    return "hits" in cohort.result.tables


def _identified(cohort: Cohort) -> list[str]:
    settings = cohort.result.manifest["settings"]
    identify, quantify = settings["identify"], settings["quantify"]
    is_searched = ~is_listed()
    counts = cohort.table("psms", cohort.sample(SAMPLED_RUNS)).select(
        listed=is_listed().sum(),
        searched=is_searched.sum(),
        rated=pl.col("q_value").filter(is_searched).count(),
    )
    listed, searched, rated = counts.collect().row(0)
    filtered = (
        f"filtered to a false discovery rate (FDR) of {_percent(identify['psm_fdr'])}, "
        f"and peptides to {_percent(identify['peptide_fdr'])}"
    )
    model = "an exponential-Gaussian hybrid" if quantify["elution"] == "tailing" else "a Gaussian"
    sentences = [*_searched(cohort)]
    if searched or not listed:
        origin = "" if sentences else " of the search engine"
        sentences.append(
            f"The peptide-spectrum matches (PSMs){origin} were "
            f"{filtered if rated else 'used as given'}."
        )
    if listed:
        sentences.append(
            "Listed peptides were recognised by their MS1 signal alone, at an FDR of "
            f"{_percent(settings['target']['list_fdr'])}."
        )
    if is_isobaric(cohort.result):
        return [*sentences, *_quantities(cohort)]
    if not _has_chromatograms(cohort):
        return sentences
    sentences.append(
        f"Ions were quantified as the area of {model} fitted to the extracted ion chromatograms "
        "(XICs) of their interference-free isotopes."
    )
    if _by_hits(cohort):
        sentences[-1] = (
            "Ions were quantified as their summed heights in the MS1 scans within {window:g} s of "
            "their linearly calibrated retention time. A scan was used if {isotopes} isotopes were "
            "found within {ppm:g} ppm, and their intensities had a correlation of at least "
            "{min_correlation:g} with the theoretical isotope pattern. These matches have "
            "no FDR."
        ).format(**cohort.result.manifest["settings"]["target"])
    elif quantify["transfer"] != "none" and len(cohort.runs) > 1:
        scope = "between runs of a group" if quantify["transfer"] == "group" else "between runs"
        sentences.append(
            f"Identifications were transferred {scope} (match between runs, MBR) "
            f"at an FDR of {_percent(quantify['transfer_fdr'])} in each run."
        )
    return [*sentences, *_quantities(cohort)]


def _quantities(cohort: Cohort) -> list[str]:
    scaled = _normalisation(cohort.samples)
    if cohort.channels:
        scaled = [*map(about_channels, scaled)]
    return [*label_sentences(cohort.result), *scaled, _proteins(cohort)]


def _proteins(cohort: Cohort) -> str:
    proteins = cohort.result.manifest["settings"]["proteins"]
    groups = cohort.result["protein_groups"].select(pl.any("decoy"), pl.count("q_value"))
    decoys, rated = groups.collect().row(0)
    rate = f"a {'picked ' * proteins['picked']}protein FDR" if decoys else "an estimated FDR"
    accepted = f"accepted at {rate} of {_percent(proteins['fdr'])}, " if rated else ""
    database = "searches" not in cohort.result.tables and _database(cohort.result)
    source = f" from the sequences of {database}" if database else ""
    chosen = f"{proteins['top_n']} most intense" if proteins["top_n"] else ""
    method = _PROTEIN_METHODS[proteins["method"]].format(**proteins, chosen=chosen)
    return (
        f"Protein groups were inferred by parsimony{source}, {accepted}"
        f"and quantified {' '.join(method.replace('_', ' ').split())} "
        f"from {proteins['peptides'].replace('_', ' ')} peptides."
    )


def _database(result: Result) -> str:
    if not (fasta := result.manifest["inputs"].get("fasta")):
        return ""
    count = result.manifest.get("fasta_entries")
    return PurePath(fasta["path"]).name + (f" ({count:,} entries)" if count else "")


def _searched(cohort: Cohort) -> list[str]:
    if "searches" not in cohort.result.tables:
        return []
    search, searches = (
        cohort.result.manifest["settings"]["search"],
        cohort.result["searches"].collect(),
    )

    def tolerance(kind: str) -> str:
        by_unit = searches.group_by(f"{kind}_unit").agg(pl.median(f"{kind}_tolerance"))
        return " or ".join(f"{width:.2g} {unit}" for unit, width in sorted(by_unit.rows()))

    cleavage = {"full": search["enzyme"], "semi": f"semi-specific {search['enzyme']}"}
    digest = "no enzyme"
    if search["specificity"] in cleavage:
        missed = search["missed_cleavages"]
        digest = f"{cleavage[search['specificity']]}, up to {missed} missed cleavages"
    engine = cohort.result.manifest.get("search_engine", "Sage")
    fixed, variable = (", ".join(search[kind]) or "none" for kind in ("fixed", "variable"))
    return [
        f"Spectra were searched with {engine} (Lazear 2023) against {_database(cohort.result)} and "
        f"decoys ({digest}, {search['min_length']} to {search['max_length']} residues; fixed "
        f"modifications: {fixed}; variable: {variable}), with median tolerances of "
        f"{tolerance('precursor')} for precursors and {tolerance('fragment')} for fragments.",
        "The matches were rescored with their MS1 signal and retention times by cross-validated "
        "logistic regression.",
    ]


def _normalisation(cohort: Cohort) -> list[str]:
    runs, quantify = cohort.runs, cohort.result.manifest["settings"]["quantify"]
    used = runs["normalized_by"].drop_nulls()
    if used.is_empty():
        remark = cohort.result.manifest["remarks"].get("normalisation")
        return [remark] if remark and (runs["normalization"] != 1).any() else []
    by_pairs = "by a least-squares fit to the median log ratios of pairs of runs"
    named = ", ".join(quantify["normalize_proteins"])
    ways = {
        "median": f"{by_pairs}, using all shared ions",
        "mode": "by median ratios between replicates, and between groups by the peak of the "
        "protein ratios that was taken for the unchanged proteins",
        "proteins": f"{by_pairs}, using the ions of {named}",
    }
    methods = set(used.str.strip_suffix("+time")) - {UNDECIDED} or {"mode"}
    scopes = ["fraction"] if runs["fraction"].n_unique() > 1 else []
    if quantify["normalize_within"] == "group":
        scopes.append("group")
    within = f" within each {' and '.join(scopes)}" if scopes else ""
    sentences = [
        f"Runs were normalised{within} {', or '.join(ways[name] for name in sorted(methods))}.",
        *_undecided(runs),
    ]
    if count := int(used.str.ends_with("+time").sum()):
        sentences.append(
            f"In {count:,} run{'s' * (count > 1)} with an uneven response, the factor was a "
            "piecewise linear function of retention time."
        )
    if count := len(runs) - len(used):
        sentences.append(f"{count:,} {'run was' if count == 1 else 'runs were'} not scaled.")
    return sentences


def _undecided(runs: pl.DataFrame) -> list[str]:
    waiting = runs.filter(pl.col("normalized_by").str.starts_with(UNDECIDED))
    if not (groups := waiting["group"].unique().sort().to_list()):
        return []
    return [
        f"Since two scalings fitted the data, {' and '.join(groups)} kept the measured level and "
        f"{'was' if len(groups) == 1 else 'were'} not compared."
    ]


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
