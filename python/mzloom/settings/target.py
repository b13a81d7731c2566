"""The settings of targeted quantification."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting


@frozen_keywords
class Target:
    """These apply to `mzloom target`, and to SILAC and dimethyl runs in `mzloom run` too."""

    method: Literal["fit", "hits"] = setting(
        "fit",
        "fit fits a peak shape to each ion and gives q-values. hits follows PepQuant2: it "
        "sums the scans that show the ion's isotope pattern, and aligns the runs by "
        "straight lines.",
    )
    lysine: Literal["auto", "0", "4", "6", "8", "4+8"] = setting(
        "auto",
        "The mass that heavy lysine adds, in Da. 4+8 is medium and heavy. auto reads it from the "
        "peptides.",
    )
    arginine: Literal["auto", "0", "6", "10", "6+10"] = setting("auto", "The same for arginine.")
    max_charge: int = setting(
        4, "Each peptide is also sought at every charge from 1 to this.", 1, 50
    )
    merge_isomers: bool = setting(
        False,
        "Add up peptides that differ only in the sites of their modifications. S and T "
        "count as the same residue.",
    )
    list_fdr: float = setting(
        0.1,
        "The FDR limit for peptides from a list. A match by mass alone seldom reaches 0.01.",
        0,
        1,
    )
    window: float = setting(
        150.0,
        "A listed peptide is sought within this many seconds of its retention time. For "
        "hits, the scans within this many seconds are summed.",
        0.1,
    )
    isotopes: int = setting(
        4, "For hits: this many of the highest isotopes must all be present in a scan.", 1, 20
    )
    ppm: float = setting(10.0, "For hits: the m/z tolerance, in ppm.", 0.01, 5000)
    min_correlation: float = setting(
        0.99, "For hits: the lowest correlation with the theoretical isotope pattern.", -1, 1
    )
    min_intensity: float = setting(
        1e6, "For hits: the lowest summed intensity of the isotopes.", 0, 1e30
    )
    neighbour: float = setting(
        30.0,
        "For hits: the highest scan counts only if another hit is within this many seconds.",
        0,
    )
    agreement: float = setting(
        90.0, "For hits: the MS1 time is used if it is within this many seconds of the MS2 time.", 0
    )
