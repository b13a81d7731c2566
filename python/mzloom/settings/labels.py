"""The settings of labelled experiments."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.field import setting


@frozen_keywords
class Labelling:
    """For TMT, iTRAQ and dimethyl labels. SILAC's are target.lysine and target.arginine."""

    tag: Literal["auto", "none", "TMT6plex", "TMTpro", "iTRAQ4plex", "iTRAQ8plex"] = setting(
        "auto",
        "The isobaric tag. auto recognises it from the reporter ions and the peptides. TMT6plex is "
        "also the tag of TMT 10 and 11. none quantifies each run as one sample, from MS1.",
    )
    impurities: str = setting(
        "", "The file with the isotope impurities from the data sheet of the reagents' lot."
    )
    min_purity: float = setting(
        0.5,
        "A spectrum's reporter ions are used only if this share of what was isolated belongs to "
        "its peptide.",
        0,
        1,
    )
    dimethyl: Literal["auto", "0", "28+32", "28+34", "28+36", "28+32+36"] = setting(
        "auto", "The masses of the dimethyl labels, in Da. auto reads them from the peptides."
    )
