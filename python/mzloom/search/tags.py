"""Searching runs that carry an isobaric tag."""

from dataclasses import replace

import numpy as np

from mzloom.chemistry.reporters import TAGS, reporters_of, tagged_share, written_tag
from mzloom.search.cysteines import commonest_proteins
from mzloom.search.database import SearchSpace
from mzloom.search.first_pass import FRAGMENT_SDS, MIN_CONFIDENT, FirstPass
from mzloom.search.index import Index
from mzloom.search.modifications import SiteModification
from mzloom.search.sage import Tolerance
from mzloom.search.scores import confident, with_fragment_scores
from mzloom.search.spectra import FragmentSpectra
from mzloom.settings.search import USUAL_FIXED, Search
from mzloom.stats.robust import robust_sd_of

MIN_PSMS = 50
"""Fewer give no share to within a few percent."""
MIN_REPORTERS, REPORTER_REACH_PPM = 30, 24
"""Peaks that show the errors. They are nearer to their reporter than to its N or C twin."""
MIN_FRAGMENT_PPM = 20.0
"""Heavier and fainter fragments are measured less exactly than reporters."""
MAX_TAGS = 3
"""On one peptide: its N-terminus and two lysines."""
_TAG_MASSES = (144.1, 229.2, 304.2)
"""To a decimal, of iTRAQ 4-plex, of TMT, and of both TMTpro and iTRAQ 8-plex."""


def chosen_tag(setting: str, sighted: str | None) -> str | None:
    return {"auto": sighted, "none": None}.get(setting, setting)


def _is_tag(modification: SiteModification) -> bool:
    return round(modification.mass, 1) in _TAG_MASSES


def with_tag(settings: Search, tag: str | None) -> Search:
    """Fixed on lysines and N-termini, unless the user has set a tag or something else there."""
    if not tag or any(map(_is_tag, (space := SearchSpace.of(settings)).fixed + space.variable)):
        return settings
    taken = {modification.site for modification in space.fixed}
    added = (f"{tag}@{site}" for site in ("K", "N-term") if site not in taken)
    fixed = USUAL_FIXED if settings.fixed is None else settings.fixed
    return replace(settings, fixed=(*fixed, *added))


def _fixed_tag(space: SearchSpace) -> str | None:
    written = {modification.tag for modification in space.fixed}
    return next((name for name in TAGS if written_tag(name) in written), None)


def by_reporters(first: FirstPass, space: SearchSpace, spectra: FragmentSpectra) -> FirstPass:
    """Where too few PSMs show the fragments' errors, the reporter ions do."""
    tag = _fixed_tag(space)
    if not tag or len(first.confident) >= MIN_CONFIDENT or first.fragment.unit != "ppm":
        return first
    known = np.array([*reporters_of(tag).values()])
    near = spectra.mz[(spectra.mz > known[0] - 1) & (spectra.mz < known[-1] + 1)]
    errors = 1e6 * (near[:, None] / known - 1)
    errors = errors[np.abs(errors) < REPORTER_REACH_PPM]
    if len(errors) < MIN_REPORTERS:
        return first
    centre = float(np.median(errors))
    width = max(FRAGMENT_SDS * robust_sd_of(errors - centre), MIN_FRAGMENT_PPM)
    return replace(first, fragment=Tolerance(round(centre, 1), round(width, 1), "ppm"))


def labelling_efficiency(index: Index, spectra: FragmentSpectra, first: FirstPass) -> float | None:
    """The share of the sites that have a fixed tag, by a search of the commonest proteins in which
    it is variable."""
    tags = tuple(filter(_is_tag, (space := index.space).fixed))
    if not (name := _fixed_tag(space)) or len(first.confident) < MIN_PSMS:
        return None
    fixed = tuple(each for each in space.fixed if each not in tags)
    free = replace(space, fixed=fixed, variable=tags, max_variable=MAX_TAGS)
    index.make_room()
    psms = Index(commonest_proteins(index, first.confident), free, index.room).search(
        spectra, first.queries, first.precursor, first.fragment, first.isotope_errors
    )
    found = confident(with_fragment_scores(psms, spectra, first.fragment))
    return tagged_share(found["peptidoform"], name)
