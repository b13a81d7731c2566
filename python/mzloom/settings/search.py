"""The settings of a database search."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting

EnzymeName = Literal[
    "trypsin", "trypsin/p", "lys-c", "lys-n", "arg-c", "asp-n", "glu-c", "chymotrypsin"
]
USUAL_FIXED = ("Carbamidomethyl@C",)


@frozen_keywords
class Search:
    """For --search and `mzloom open-search`. The first five apply wherever Sage searches."""

    enzyme: EnzymeName = setting("trypsin", "The protease. trypsin/p cuts before proline too.")
    specificity: Literal["full", "semi", "none"] = setting(
        "full", "Whether the enzyme has made both ends of a peptide, at least one, or neither."
    )
    missed_cleavages: int = setting(2, "The most uncut sites within a peptide.", 0, 10)
    min_length: int = setting(7, "The length of the shortest peptide that is sought.", 5, 100)
    max_length: int = setting(30, "The length of the longest peptide that is sought.", 5, 100)
    fixed: tuple[str, ...] | None = setting(
        None,
        "For --search: the modifications that every such site has. Write a Unimod name or a mass, "
        "then @, then residues or a terminus. auto is Carbamidomethyl@C, unless the spectra show "
        "that the cysteines carry something else.",
    )
    variable: tuple[str, ...] = setting(
        ("Oxidation@M", "Acetyl@Protein N-term"),
        "For --search: the modifications that a site may have, such as Phospho@STY or "
        "Gln->pyro-Glu@N-term Q.",
    )
    max_variable: int = setting(
        2, "For --search: the most variable modifications on one peptide.", 1, 5
    )
    precursor_ppm: float | None = setting(
        None, "For --search: the precursor tolerance, in ppm.", 0.1, 5000
    )
    fragments: Literal["auto", "high", "low"] = setting(
        "auto", "The resolution of MS2 spectra. Those of an ion trap have low resolution."
    )
    fragment_tolerance: float | None = setting(
        None,
        "For --search: the fragment tolerance, in ppm if fragments is high and in Da if it is low.",
        0.001,
        1000,
    )
    precursor_tolerance: float | None = setting(
        None,
        "For open-search without a parameter file: the precursor tolerance, in Da. auto is 250 for "
        "Comet and Sage, and 500 for MSFragger.",
        1,
        5000,
    )
    max_steps: int = setting(
        4,
        "For open-search: the largest number of searches. With 1, no search with fixed "
        "modifications follows.",
        1,
        20,
    )
    java: str = setting("java", "The Java program that runs MSFragger.")
    java_arguments: str = setting("", "The arguments for Java, such as -Xmx16G.")
