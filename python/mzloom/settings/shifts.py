"""The settings of open searches and their mass shifts."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting


@frozen_keywords
class Columns:
    """For `mzloom shifts`: the column names in your table, if they differ from the usual ones."""

    spectrum: str = setting("", "The spectrum identifier (usually spectrum).")
    peptide: str = setting("", "The peptide sequence (usually peptide).")
    modifications: str = setting("", "The modifications (usually modifications).")
    proteins: str = setting("", "The protein accessions (usually protein).")
    charge: str = setting("", "The precursor charge (usually assumed_charge).")
    rt: str = setting("", "The retention time (usually retention_time_sec).")
    measured_mass: str = setting("", "The measured neutral mass (usually precursor_neutral_mass).")
    calculated_mass: str = setting(
        "", "The calculated neutral mass (usually calc_neutral_pep_mass)."
    )
    mass_shift: str = setting("", "The mass shift (usually massdiff).")
    before: str = setting("", "The residue before the peptide (usually peptide_prev_aa).")
    after: str = setting("", "The residue after the peptide (usually peptide_next_aa).")
    score: str = setting("", "The search score (usually expect).")
    better: Literal["auto", "lower", "higher"] = setting(
        "auto", "Whether lower or higher scores are better, in case the decoys do not show it."
    )


@frozen_keywords
class Shifts:
    """Finding mass shifts. Masses are in Da, and SD is the standard deviation of a peak."""

    fdr: float = setting(0.02, "The FDR limit for PSMs, within each mass shift.", 0, 1)
    max_fdr: float = setting(
        0.1,
        "If few PSMs of a shift pass fdr, its limit may be raised up to this, with a warning.",
        0,
        1,
    )
    fdr_correction: bool = setting(
        True, "Make the FDR more cautious by adding up to one to each shift's count of decoys."
    )
    fixed: tuple[str, ...] = setting(
        ("57.02146@C",),
        "The search's fixed modifications. They are added to peptides whose stated mass "
        "includes them but whose sequence does not show them.",
    )
    calibration: Literal["auto", "gauss_frequency", "gauss_relative", "gauss", "simple", "off"] = (
        setting(
            "auto",
            "How a run's mass error is estimated: as the centre of a Gaussian in frequency "
            "(gauss_frequency), ppm (gauss_relative) or Da (gauss), or as the mean in Da "
            "(simple). auto takes the Gaussian that leaves the least scatter.",
        )
    )
    zero_window: float = setting(
        0.05, "Unmodified peptides are sought within this distance of a shift of 0.", 1e-4, 0.5
    )
    calibration_peptides: int = setting(
        10, "A run needs this many unmodified peptides to be calibrated.", 2
    )
    clustering: bool = setting(
        True, "If the mass error changes during a run, calibrate its parts separately."
    )
    cluster_span: float = setting(
        0.02, "Each such part must last at least this share of the run.", 0, 1
    )
    min_shift: float | None = setting(
        None, "The lowest mass shift to report. The reference shift is always reported."
    )
    max_shift: float | None = setting(None, "The highest mass shift to report.")
    bin_width: float | None = setting(
        None, "The bin width of the histograms in the report.", 1e-5, 1
    )
    window: float | None = setting(
        None, "The range that is fitted on each side of a peak. auto is 15 SD.", 1e-3, 1
    )
    min_distance: float | None = setting(
        None, "Peaks closer than this count as one. auto is 3 SD.", 1e-4, 1
    )
    min_psms: int = setting(5, "A peak needs this many PSMs to be fitted.", 3)
    min_peptides: int = setting(4, "A shift needs this many accepted peptide sequences.", 1)
    max_center_error: float = setting(
        0.015, "The largest standard error that a peak's centre may have.", 0
    )
    max_sigma_error: float = setting(
        0.5, "The largest relative standard error that a peak's width may have.", 0
    )
    max_height_error: float = setting(
        0.6, "The largest relative standard error that a peak's height may have.", 0
    )
    tolerance: float = setting(
        0.005,
        "The tolerance for comparing shifts with each other and with Unimod. It is widened "
        "by their standard errors.",
        1e-4,
        0.5,
    )
    reference_share: float = setting(
        0.05,
        "The unmodified peptides are the reference if there are at least this many of them, "
        "as a share of the peptides of the most common shift.",
        0,
        1,
    )
    cleavage: str = setting(
        "trypsin",
        "Peptides are fully cleaved by this rule before their residues are counted. Give an "
        "enzyme's name in ExPASy, or a Python regular expression.",
    )
    enrichment: float = setting(
        1.5,
        "A residue is enriched if it is at least this many times as frequent as in the reference.",
        1,
    )


@frozen_keywords
class Localize:
    """Finding the site of a mass shift from the fragment ions."""

    ions: tuple[Literal["a", "b", "c", "x", "y", "z"], ...] = setting(
        ("b", "y"), "The fragment ion series to match, from a, b, c, x, y and z."
    )
    tolerance: float | None = setting(None, "The m/z tolerance for fragment ions.", 1e-4, 2)
    min_matched: int = setting(
        4, "A site is reported only if it explains this many fragment peaks.", 1, 1000
    )
    min_probability: float = setting(
        0.9, "A site is reported only if its probability is at least this.", 0, 1
    )
    sites: Literal["learned", "any"] = setting(
        "learned",
        "learned favours the residues that carry the shift in its other PSMs. any treats "
        "all residues alike.",
    )


@frozen_keywords
class Recommend:
    """Recommending modifications for a closed search."""

    variable: int = setting(5, "The largest number of variable modifications to recommend.", 0)
    several_per_site: bool = setting(
        True, "Allow several variable modifications on the same residue or terminus."
    )
    min_count: int = setting(10, "A variable modification needs this many localised PSMs.", 1)
    fixed_share: float = setting(
        0.03,
        "A residue may have a fixed modification if under this share of the reference "
        "peptides contain it.",
        0,
        1,
    )
    fixed_factor: float = setting(
        2.0,
        "For a fixed modification, the shift must have this many times as many peptides "
        "with the residue as the reference has.",
        1,
    )
    isotope_share: float = setting(
        0.1, "Recommend an isotope error if its PSMs amount to this share of the reference's.", 0
    )
