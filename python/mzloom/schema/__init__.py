"""The tables of a result: each column's type and meaning. The manual's page is made from these."""

from mzloom.schema.comparisons import COMPARISONS, GENE_SETS
from mzloom.schema.compounds import COMPOUND_TABLES
from mzloom.schema.identified import IDENTIFIED_TABLES, PAIRINGS
from mzloom.schema.labelled import LABELLED_TABLES
from mzloom.schema.shifts import SHIFT_TABLES
from mzloom.schema.signal import ALIGNMENT, FEATURES, PEAKS, RUNS, SIGNAL_TABLES
from mzloom.schema.sites import SITE_TABLES
from mzloom.schema.table import Frame, channel_code, channel_of
from mzloom.schema.targeted import TARGETED_TABLES

__all__ = [
    "ALIGNMENT",
    "FEATURES",
    "FEATURE_TABLES",
    "FWHM_PER_SIGMA",
    "PAIRINGS",
    "PEAKS",
    "RUNS",
    "TABLES",
    "Frame",
    "channel_code",
    "channel_of",
]

TABLES = (
    SIGNAL_TABLES
    | IDENTIFIED_TABLES
    | COMPOUND_TABLES
    | {"comparisons": COMPARISONS, "gene_sets": GENE_SETS}
    | SITE_TABLES
    | LABELLED_TABLES
    | TARGETED_TABLES
    | SHIFT_TABLES
)
FEATURE_TABLES = (
    "annotations",
    *(
        kind + name
        for kind in ("peak", "feature")
        for name in ("s", "_clusters", "_quant", "_identities")
    ),
)
"""With identifications, only --features gives these."""
FWHM_PER_SIGMA = 2.3548
