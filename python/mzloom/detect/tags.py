"""Whether a run's fragment spectra show the reporter ions of an isobaric tag."""

import polars as pl

MIN_SHARE, MIN_SPECTRA = 0.25, 2
"""Of the sampled spectra of one MS level. Most of a tagged run's have reporters, and hardly any of
another's."""
MIN_HEAVY_SHARE = 0.3
"""Of those, the ones that show the channels which only the larger tag has."""


def sighted_tag(levels: pl.DataFrame) -> str | None:
    """`levels` has the core's counts for MS2 and for MS3."""
    whole_tmt, whole_tmtpro = levels.select("whole_tmt", "whole_tmtpro").sum().row(0)
    for level in levels.reverse().iter_rows(named=True):
        count = max(level["tmt"], level["itraq"])
        if count >= max(MIN_SHARE * level["spectra"], MIN_SPECTRA):
            is_large = level["heavy_reporters"] > MIN_HEAVY_SHARE * count
            if level["itraq"] > level["tmt"]:
                return "iTRAQ8plex" if is_large else "iTRAQ4plex"
            return "TMTpro" if is_large or whole_tmtpro > whole_tmt else "TMT6plex"
    return None
