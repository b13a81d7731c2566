"""The tables of labelled experiments."""

import polars as pl

from mzloom.schema.identified import GROUP, ION
from mzloom.schema.table import RUN, Column, Table

_LABEL: dict[str, Column] = {"label": (pl.String, "The channel, such as `127N` or `heavy`.")}
_SPECTRUM: dict[str, Column] = {
    "spectrum": (pl.String, "The identifier of the MS2 or MS3 spectrum that has the reporter ions.")
}
_PLEX: dict[str, Column] = {"sample": (pl.String, "The mixture, as `plex` in `channels`.")}
_NORMALIZED: Column = (pl.Float64, "`ratio`, corrected for unequal mixing.")

LABELLED_TABLES = {
    "channels": Table(
        "With labels, each row is one label in one run. It has the design's columns, which `runs` "
        "has otherwise.",
        {
            **RUN,
            **_LABEL,
            "sample": (
                pl.String,
                "The sample in the design. The default is the run's name and the label. It is null "
                "for a channel that is not used.",
            ),
            "group": (pl.String, "The group in the design. The default is `all`."),
            "subject": (pl.String, "The biological replicate. The default is the sample."),
            "role": (pl.String, "The role in the design, which may also be `bridge`."),
            "design_row": (pl.Int32, "Its place in the design, from 1."),
            "fraction": (pl.Int32, "The run's fraction."),
            "plex": (
                pl.String,
                "The mixture that the run is of. It is named after its first run, or after its "
                "sample in a design without labels.",
            ),
            "injection": (
                pl.String,
                "The first of the runs that together are one pass through the plex's fractions.",
            ),
            "channel": (
                pl.String,
                "The name of this label in this injection, by which the report and `covariates` "
                "know it. It is the sample's, if that is measured once.",
            ),
            "status": (pl.String, "`ok`, or `blank` for a channel that holds nothing."),
            "load": (pl.Float64, "Its usual share of a peptide's signal in that injection."),
            "normalization": (pl.Float64, "The factor that corrects for its load."),
            "normalized_by": (pl.String, "What the factor comes from, as in `runs`."),
            "labelling_efficiency": (
                pl.Float64,
                "The share of the run's sites that carry the tag, or of the heavy cells' residues "
                "that are heavy. It is null if that cannot be measured.",
            ),
            "proline_conversion": (
                pl.Float64,
                "The share of its prolines that were made from labelled arginine.",
            ),
        },
    ),
    "reporters": Table(
        "Each row is a reporter ion of TMT or iTRAQ in one spectrum, identified or not.",
        {
            **RUN,
            **_SPECTRUM,
            **_LABEL,
            "intensity_raw": (pl.Float64, "The peak's height, before any correction."),
        },
    ),
    "reporter_spectra": Table(
        "Each row is the spectrum of reporter ions that belongs to an accepted PSM.",
        {
            **RUN,
            **_SPECTRUM,
            "psm_id": (pl.Int32, "The PSM in `psms`."),
            **ION,
            "purity": (
                pl.Float32,
                "The peptide's share of the MS1 signal in the isolation window. It is null without "
                "an MS1 spectrum nearby.",
            ),
            "sps_share": (
                pl.Float32,
                "For MS3, the share of the SPS ions that are the peptide's fragments.",
            ),
            "signal_to_noise": (
                pl.Float32,
                "The mean reporter ion over the spectrum's lowest other peak.",
            ),
            "left_out": (
                pl.String,
                "Why it is not used: `no reporter ions`, `too faint` or `impure`. Null if it is.",
            ),
        },
    ),
    "peptide_ratios": Table(
        "Each row is a peptide in one SILAC or dimethyl mixture. If any of its ions were found in "
        "all forms, only those are used.",
        {
            **_PLEX,
            "peptidoform": (pl.String, "The light form."),
            "heavy": (
                pl.Float64,
                "The heavy form's intensity, corrected for its labelling but not normalised. "
                "It is null if not found.",
            ),
            "light": (pl.Float64, "The light form's intensity."),
            "ratio": (pl.Float64, "`heavy / light`. It is null if no ion was found in both forms."),
            "n_pairs": (
                pl.Int32,
                "The number of ions found in both forms in the same run and at the same charge.",
            ),
            "ratio_normalized": _NORMALIZED,
            "medium": (pl.Float64, "The medium form's intensity, with three channels."),
            "medium_ratio": (pl.Float64, "`medium / light`."),
        },
    ),
    "protein_ratios": Table(
        "Each row is an accepted protein group in one SILAC or dimethyl mixture.",
        {
            **_PLEX,
            **GROUP,
            "heavy": (
                pl.Float64,
                "`total * ratio / (1 + ratio)`, where the total is over both forms of its paired "
                "peptides.",
            ),
            "light": (
                pl.Float64,
                "`total / (1 + ratio)`. Without any pair, `heavy` and `light` are the sums of what "
                "was found.",
            ),
            "ratio": (
                pl.Float64,
                "The median heavy-to-light ratio of its peptides: `exp(median(ln(ratio)))`.",
            ),
            "n_peptides": (pl.Int32, "The number of peptidoforms that have a ratio."),
            "ratio_normalized": _NORMALIZED,
            "medium": (pl.Float64, "`light * medium_ratio`, with three channels."),
            "medium_ratio": (pl.Float64, "The median medium-to-light ratio of its peptides."),
        },
    ),
}
