"""The tables that search results add."""

import polars as pl

from mzloom.schema.table import CHANNEL, RUN, Column, Table

PEPTIDOFORM: dict[str, Column] = {
    "peptidoform": (pl.String, "The modified sequence in ProForma, such as `AM[UNIMOD:35]K`.")
}
ION: dict[str, Column] = {**PEPTIDOFORM, "charge": (pl.Int8, "The charge, without its sign.")}
SAMPLE: dict[str, Column] = {"sample": (pl.String, "The sample, as in `runs`.")}
GROUP: dict[str, Column] = {
    "protein_group": (pl.String, "The accessions of the group's proteins, joined by `;`.")
}
_FILE: dict[str, Column] = {"file": (pl.String, "The file of search results.")}
_SPECTRUM: dict[str, Column] = {"spectrum": (pl.String, "The spectrum's identifier in the run.")}
_FIT: dict[str, Column] = {
    **RUN,
    **ION,
    "label": (
        pl.String,
        "The channel, such as `127N` or `heavy`. It is null without labels, and for a peptide "
        "that has no site to label or is only partly labelled.",
    ),
    "intensity": (
        pl.Float64,
        "The normalised area of the peak over all isotopes, or the sum of its reporter ions. With "
        "labels it is on the scale of all plexes, and null if it is not used.",
    ),
    "intensity_raw": (pl.Float64, "That value before normalisation."),
    "rt": (pl.Float64, "The retention time of the apex, not aligned."),
    "rt_start": (pl.Float64, "The time at which the peak rises to about 5% of its height."),
    "rt_end": (pl.Float64, "The time at which it falls to that level again."),
    "evidence": (
        pl.String,
        "`msms` if a spectrum identified the ion in this run, otherwise `transfer`.",
    ),
    "q_value": (pl.Float64, "The q-value of its best PSM, or of the transfer."),
    "score": (
        pl.Float64,
        "The transfer score. It is null if the ion was measured only at the time of its PSM.",
    ),
    "mz": (pl.Float64, "The theoretical monoisotopic m/z."),
    "mz_error_ppm": (pl.Float32, "The m/z error after recalibration."),
    "relative_error": (
        pl.Float32,
        "The estimated standard error of ln(area), including a poor fit of the peak's shape and "
        "interference. 0.1 means about 10%.",
    ),
    **CHANNEL,
    "truncated": (
        pl.Boolean,
        "Whether the run starts or ends within the peak, so that part of its area is a guess.",
    ),
    "saturated": (
        pl.Boolean,
        "Whether the peak was too high for the detector, so that its area rests on its minor "
        "isotopes or its flanks.",
    ),
    "light_form": (pl.String, "With SILAC or dimethyl labels, the peptidoform's light form."),
}

PAIRINGS = Table(
    "This shows which run each file of search results was paired with.",
    {
        **_FILE,
        "source": (pl.String, "The spectra file that the results name, if they do."),
        "run": (pl.String, "The run. It is null if its spectra file was not given."),
        "paired_by": (
            pl.String,
            "`name inside the file`, `file name`, `only run`, `given` or `own search`.",
        ),
    },
)
IDENTIFIED_TABLES = {
    "pairings": PAIRINGS,
    "searches": Table(
        "With `--search`, each row is a run that was searched, with the mass tolerances that were "
        "measured or set for it.",
        {
            **RUN,
            "spectra": (pl.Int64, "The number of MS2 spectra that were searched."),
            **{
                f"{kind}_{name}": (dtype, meaning.format(kind))
                for kind in ("precursor", "fragment")
                for name, dtype, meaning in (
                    ("offset", pl.Float64, "The usual error of a {}: recorded minus true."),
                    ("tolerance", pl.Float64, "How far from that offset a {} may be."),
                    ("unit", pl.String, "The unit of both: `ppm`, or `Da` for an ion trap."),
                )
            },
        },
    ),
    "psms": Table(
        "Each row is a usable PSM. Decoys and PSMs that fail the FDR limits are included.",
        {
            **RUN,
            "psm_id": (pl.Int32, "The PSM's number, unique in the run."),
            **_SPECTRUM,
            "rt": (pl.Float64, "The retention time of the spectrum."),
            **ION,
            "proteins": (pl.List(pl.String), "The protein accessions from the search."),
            "score": (pl.Float64, "The search engine's score, or with `--search`, mzloom's own."),
            "score_name": (
                pl.String,
                "The name of that score. It is `MS1` for a peptide that was found from a list.",
            ),
            "q_value": (
                pl.Float64,
                "The search engine's q-value, or else one computed from the decoys or the PEPs. It "
                "is null if there are none of these.",
            ),
            "pep": (
                pl.Float64,
                "The search engine's posterior error probability (PEP), or else one computed from "
                "the decoys. It is null if there is neither.",
            ),
            "peptide_q_value": (
                pl.Float64,
                "The q-value of the peptidoform, over the whole experiment. Without decoys it is "
                "estimated from the PEPs, or null if there are none, and `identify.peptide_fdr` "
                "is applied to the q-value of the best PSM instead.",
            ),
            "decoy": (pl.Boolean, "Whether all its proteins are decoys."),
            "accepted": (
                pl.Boolean,
                "Whether it is its spectrum's best hit and passes the PSM and peptide FDR limits.",
            ),
            "rank": (pl.Int32, "Its rank among the spectrum's hits. The best is 1."),
            "mz": (pl.Float64, "The theoretical monoisotopic m/z."),
            "precursor_mz": (pl.Float64, "The recorded precursor m/z."),
            **CHANNEL,
        },
    ),
    "dropped_psms": Table(
        "This counts the PSMs that could not be used, by reason.",
        {
            **_FILE,
            "run": (pl.String, "The run. It is null if its spectra file was not given."),
            "reason": (pl.String, "Why the PSMs were dropped."),
            "psms": (pl.Int64, "The number of PSMs."),
        },
    ),
    "calibration": Table(
        "Each run's m/z error is the sum of two curves, one over retention time and one "
        "over m/z. Each row is a point on one of them.",
        {
            **RUN,
            "axis": (pl.String, "The curve: `rt` or `mz`."),
            "value": (pl.Float64, "The retention time or m/z of the point."),
            "ppm": (pl.Float64, "The error there: recorded minus true m/z, in ppm."),
        },
    ),
    "annotations": Table(
        "Each row links a fragment spectrum or a PSM to a peak or feature.",
        {
            **RUN,
            **_SPECTRUM,
            "psm_id": (pl.Int32, "The PSM in `psms`. It is null for a spectrum without one."),
            **ION,
            "linked_by": (
                pl.String,
                "`precursor` if the recorded m/z made the link, `peptide` if the theoretical m/z "
                "did.",
            ),
            "peak_id": (pl.Int32, "The peak in `peaks`."),
            "feature_id": (pl.Int32, "The feature in `features`."),
            "charge_agrees": (pl.Boolean, "Whether the feature has this charge."),
        },
    ),
    **{
        f"{kind}_identities": Table(
            f"This lists the peptides that accepted PSMs assign to each {kind} cluster.",
            {
                "cluster_id": (pl.Int64, f"The cluster in `{kind}_clusters`."),
                **ION,
                "n_runs": (pl.Int32, "The number of runs that give it this identity."),
                "consensus": (
                    pl.Boolean,
                    "Whether more runs give this identity than any other, and at least "
                    "`link.consensus_min_runs` do.",
                ),
            },
        )
        for kind in ("peak", "feature")
    },
    "ions": Table(
        "Each row is an accepted target ion (a peptidoform at one charge) in one run. With "
        "`--quantities`, whatever the other tool does not state is null, here and in the tables "
        "that follow from this one.",
        _FIT,
        optional=("label", "light_form"),
    ),
    "rejected_ions": Table(
        "These are the ions that were measured but not accepted, and the decoys.",
        {
            **_FIT,
            "rejected": (
                pl.String,
                "The reason: `q-value`, `decoy peptide`, `decoy position` or `another ion's peak`.",
            ),
        },
        optional=("label", "light_form"),
    ),
    "peptides": Table(
        "Each row is a peptidoform in one sample. Its ions are averaged over technical "
        "replicates, then summed over fractions and charges.",
        {
            **SAMPLE,
            **PEPTIDOFORM,
            "intensity": (pl.Float64, "The normalised intensity."),
            "intensity_raw": (pl.Float64, "The intensity before normalisation."),
            "n_ions": (pl.Int32, "The number of charge states in the sum. With labels it is 1."),
            "n_psms": (pl.Int32, "The number of its accepted PSMs in this sample."),
            "evidence": (
                pl.String,
                "`msms` if any of its ions was identified in this sample, otherwise `transfer`.",
            ),
            "sequence": (
                pl.String,
                "The sequence without modifications, as in `protein_peptides`.",
            ),
        },
    ),
    "proteins": Table(
        "Each row is an accepted target protein group in one sample. With MaxLFQ, a sample has no "
        "row if its ions cannot be compared with the other samples', or are likely to be false.",
        {
            **SAMPLE,
            **GROUP,
            "intensity": (
                pl.Float64,
                "The quantity that `proteins.method` chooses, MaxLFQ by default.",
            ),
            "n_peptides": (
                pl.Int32,
                "The number of its peptide sequences in this sample, of those that "
                "`proteins.peptides` allows.",
            ),
            "n_psms": (pl.Int32, "The number of accepted PSMs of those peptides in this sample."),
            "q_value": (
                pl.Float64,
                "The q-value of the group, over the whole experiment. It is null without decoys or "
                "PEPs, and with `--quantities`.",
            ),
            "evidence": (
                pl.String,
                "`msms` if any of those peptides was identified in this sample, and `transfer` if "
                "the value rests on transfers only.",
            ),
            "truncated": (
                pl.Boolean,
                "Whether the start or end of a run cuts off at least half of their ions.",
            ),
            "is_modified": (
                pl.Boolean,
                "Whether it has only peptides with a regulated modification. It is then not "
                "compared.",
            ),
        },
    ),
    "protein_groups": Table(
        "Each row is a protein group. Decoys and groups that fail the FDR limit are included.",
        {
            **GROUP,
            "kind": (
                pl.String,
                "`reported`, or why it is not: `subset` if one other group has all its peptides, "
                "`subsumed` if several others have them.",
            ),
            "n_peptides": (
                pl.Int32,
                "The number of its accepted sequences, including shared ones.",
            ),
            "coverage": (
                pl.Float64,
                "The sequence coverage of its first protein, from 0 to 1. It needs the FASTA.",
            ),
            "score": (
                pl.Float64,
                "-log10 of its best unique peptide's PEP, which is null if there is none. Further "
                "peptides that are as good add up to 0.01. With Bayesian inference it is the log "
                "odds.",
            ),
            "q_value": (
                pl.Float64,
                "The group's q-value. It is null if the group is not `reported`, if it lost to "
                "its decoy or target counterpart in the picked FDR, or without decoys or PEPs.",
            ),
            "decoy": (pl.Boolean, "Whether it is a decoy."),
            "accepted": (pl.Boolean, "Whether it passes `proteins.fdr`."),
            "gene": (
                pl.String,
                "Its proteins' genes, joined by `;`, from the FASTA or else the search results.",
            ),
            "description": (pl.String, "The name of its first protein that has one."),
            "organism": (pl.String, "Its proteins' organisms, joined by `;`."),
            "contaminant": (
                pl.Boolean,
                "Whether any of its proteins has a contaminant's tag, or is listed in "
                "`proteins.contaminants`.",
            ),
        },
    ),
    "protein_peptides": Table(
        "This lists the peptide sequences of each reported protein group.",
        {
            **GROUP,
            "sequence": (pl.String, "The sequence without modifications."),
            "unique": (pl.Boolean, "Whether it is in no other reported group."),
            "strictly_unique": (pl.Boolean, "Whether it is in only one protein."),
            "razor": (
                pl.Boolean,
                "Whether it is unique, or was given to this group as a razor peptide.",
            ),
        },
    ),
}
