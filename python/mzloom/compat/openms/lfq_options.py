"""The options of ProteomicsLFQ."""

from mzloom.compat.openms.alignment import MODELS, algorithm_options, model_options
from mzloom.compat.openms.topp import COMMON
from mzloom.compat.options import Option, as_setting, ignored

PEPTIDES = {
    "unique_peptides": "unique",
    "strictly_unique_peptides": "strictly_unique",
    "shared_peptides": "razor",
}
_QUANTITY, _PROTEIN = "PeptideQuantification:", "ProteinQuantification:"
_PREDICTORS = (
    "peak_apices_sum,var_xcorr_coelution,var_xcorr_shape,var_library_sangle,var_intensity_score,"
    "sn_ratio,var_log_sn_score,var_elution_model_fit_score,xx_lda_prelim_score,"
    "var_ms1_isotope_correlation_score,var_ms1_isotope_overlap_score,var_massdev_score,"
    "main_var_xx_swath_prelim_score"
)

OPTIONS = [
    Option("in", [], "The spectra."),
    Option("ids", [], "`--ids`, in the order of the spectra."),
    Option("design", "", "`--design`"),
    Option("fasta", "", "`--fasta`"),
    Option("out", "", "The `mztab` export. The result folder is beside it, ending in `.mzloom`."),
    Option("out_msstats", "", "The `msstats` export."),
    Option("out_triqler", "", "The `triqler` export."),
    Option("out_cxml", "", "The `consensusxml` export."),
    as_setting("proteinFDR", 0.05, "proteins.fdr"),
    as_setting("picked_proteinFDR", False, "proteins.picked"),
    Option("psmFDR", 1.0, "`identify.psm_fdr` or `identify.peptide_fdr`"),
    Option("FDR_type", "PSM", "Which of those two.", choices=("PSM", "PSM+peptide")),
    Option(
        "protein_inference",
        "aggregation",
        "`proteins.inference`",
        choices=("aggregation", "bayesian"),
    ),
    Option("protein_quantification", "unique_peptides", "`proteins.peptides`", choices=[*PEPTIDES]),
    Option(
        "quantification_method",
        "feature_intensity",
        "`proteins.method`",
        choices=("feature_intensity", "spectral_counting"),
    ),
    Option("targeted_only", False, "`quantify.transfer = none`, unless `transfer_ids` is mean."),
    Option(
        "transfer_ids", "false", "mean is `quantify.transfer = all`.", choices=("false", "mean")
    ),
    Option("mass_recalibration", False, "Has no effect: masses are always recalibrated."),
    Option("alignment_order", "star", "`anchors.order`", choices=("star", "treeguided")),
    *ignored("", {"keep_feature_top_psm_only": True}, "Each spectrum's best hit is kept."),
    Option("threads", 1, "`--threads`"),
    *ignored("", {"force": False}, "No check of the input can be turned off."),
    *COMMON,
    *ignored(
        "Seeding:",
        {"charge": "2:5", "intThreshold": 1e4, "traceRTTolerance": 3.0},
        "Ions are sought where the other runs have them, without seeds or a threshold.",
    ),
    *ignored(
        "Centroiding:",
        {
            "signal_to_noise": 0.0,
            "spacing_difference_gap": 4.0,
            "spacing_difference": 1.5,
            "missing": 1,
            "ms_levels": [],
            "report_FWHM": False,
            "report_FWHM_unit": "relative",
            "SignalToNoise:max_intensity": -1,
            "SignalToNoise:auto_max_stdev_factor": 3.0,
            "SignalToNoise:auto_max_percentile": 95,
            "SignalToNoise:auto_mode": 0,
            "SignalToNoise:win_len": 200.0,
            "SignalToNoise:bin_count": 30,
            "SignalToNoise:min_required_elements": 10,
            "SignalToNoise:noise_for_empty_window": 1e20,
            "SignalToNoise:write_log_messages": True,
        },
        "Profile MS1 spectra are centroided at their measured resolution, without a threshold.",
    ),
    Option(f"{_QUANTITY}quantify_decoys", False, "Has no effect: decoys are always quantified."),
    *ignored(
        _QUANTITY,
        {"candidates_out": "", "debug": 0},
        "The tables `ions` and `rejected_ions` have all candidates.",
    ),
    *ignored(_QUANTITY, {"min_psm_cutoff": "none"}, "Every PSM within `psmFDR` is used."),
    *ignored(
        _QUANTITY,
        {
            "extract:batch_size": 5000,
            "extract:mz_window": 10.0,
            "extract:n_isotopes": 2,
            "extract:isotope_pmin": 0.0,
            "extract:rt_quantile": 0.95,
            "extract:rt_window": 0.0,
            "detect:min_peak_width": 0.2,
            "detect:signal_to_noise": 0.8,
            "detect:mapping_tolerance": 0.0,
        },
        "Tolerances and peak widths are measured in each run, and the whole envelope is fitted.",
    ),
    *ignored(
        f"{_QUANTITY}svm:",
        {
            "samples": 10000,
            "no_selection": False,
            "xval_out": "",
            "kernel": "RBF",
            "xval": 5,
            "log2_C": ["-2", "5", "15"],
            "log2_gamma": ["-3", "-1", "2"],
            "log2_p": "-15 -12 -9 -6 -3.32192809489 0 3.32192809489 6 9 12 15".split(),  # noqa: SIM905
            "epsilon": 1e-3,
            "cache_size": 100.0,
            "no_shrinking": False,
            "predictors": _PREDICTORS,
            "min_prob": 0.9,
        },
        "Transfers are scored by logistic regression against decoys, and kept at an FDR of 1%. "
        "A transfer is a match between runs (MBR).",
    ),
    Option(
        f"{_QUANTITY}model:type",
        "symmetric",
        "A model that allows tailing is always fitted.",
        choices=("symmetric", "asymmetric", "none"),
    ),
    *ignored(
        _QUANTITY,
        {
            "model:add_zeros": 0.2,
            "model:unweighted_fit": False,
            "model:no_imputation": False,
            "model:each_trace": False,
            "model:check:min_area": 1.0,
            "model:check:boundaries": 0.5,
            "model:check:width": 10.0,
            "model:check:asymmetry": 10.0,
            "EMGScoring:max_iteration": 100,
            "EMGScoring:init_mom": False,
        },
        "One model is fitted to all isotopes, and an ion that it fits badly is left missing.",
    ),
    Option("Alignment:model_type", "b_spline", "`rt_model.type`", choices=MODELS),
    *model_options("Alignment:model:"),
    *algorithm_options("Alignment:align_algorithm:", 0.1, feature_rt=True),
    *ignored(
        "Linking:",
        {
            "use_identifications": True,
            "nr_partitions": 100,
            "min_nr_diffs_per_bin": 50,
            "min_IDscore_forTolCalc": 1.0,
            "noID_penalty": 0.0,
            "ignore_charge": False,
            "ignore_adduct": True,
            "distance_RT:exponent": 1.0,
            "distance_RT:weight": 1.0,
            "distance_MZ:max_difference": 10.0,
            "distance_MZ:unit": "ppm",
            "distance_MZ:exponent": 2.0,
            "distance_MZ:weight": 5.0,
            "distance_intensity:exponent": 1.0,
            "distance_intensity:weight": 0.1,
            "distance_intensity:log_transform": "disabled",
        },
        "Each ion is measured in every run, within measured tolerances, so nothing is linked.",
    ),
    Option(f"{_PROTEIN}method", "top", "`proteins.method`", choices=("top", "iBAQ")),
    as_setting(f"{_PROTEIN}best_charge_and_fraction", False, "proteins.best_charge_and_fraction"),
    as_setting(f"{_PROTEIN}top:N", 3, "proteins.top_n"),
    as_setting(f"{_PROTEIN}top:aggregate", "median", "proteins.aggregate"),
    Option(f"{_PROTEIN}top:include_all", True, "false sets `proteins.min_peptides` to N."),
    Option(
        f"{_PROTEIN}consensus:normalize",
        False,
        "`quantify.normalize = median`, which also holds without MSstats and Triqler output.",
    ),
    as_setting(f"{_PROTEIN}consensus:fix_peptides", False, "proteins.fix_peptides"),
]
