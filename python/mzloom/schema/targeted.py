"""The tables that `mzloom target` adds."""

import polars as pl

from mzloom.schema.identified import ION, PEPTIDOFORM
from mzloom.schema.table import CHANNEL, RUN, Table

TARGETED_TABLES = {
    "peptide_times": Table(
        "This shows where each accepted peptide was found or sought, in each run of its fraction.",
        {
            **RUN,
            **PEPTIDOFORM,
            "n_psms": (pl.Int32, "The number of its accepted PSMs in this run."),
            "ms2_rt": (
                pl.Float64,
                "Their mean retention time, weighted by total ion current if the file has it.",
            ),
            "ms1_rt": (pl.Float64, "The apex of its most intense ion, or its highest hit."),
            "rt": (
                pl.Float64,
                "The retention time used: one of those two, or one predicted from the other runs.",
            ),
        },
    ),
    "hits": Table(
        "With `target.method = hits`, each row is a scan that shows an ion's isotope pattern.",
        {
            **RUN,
            **ION,
            "rt": (pl.Float64, "The retention time of the scan."),
            "scan": (
                pl.Int64,
                "The scan number, or else its position in the file, counted from 1.",
            ),
            "intensity": (pl.Float32, "The summed height of the isotopes."),
            "correlation": (pl.Float32, "Their correlation with the theoretical pattern."),
            **CHANNEL,
        },
    ),
    "time_lines": Table(
        "With `target.method = hits`, each run is aligned by a straight line: `time in the "
        "run = intercept + slope * median time over the runs`.",
        {
            **RUN,
            "table": (pl.String, "The kind of retention time: `ms1` or `ms2`."),
            "intercept": (pl.Float64, "The intercept, in seconds."),
            "slope": (pl.Float64, "The slope."),
        },
    ),
}
