"""Isobaric tags, the reporter ions of their kits, and the names that designs give to channels."""

import re
from collections.abc import Collection

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.masses import CARBON_13

NITROGEN_15 = 0.9970349
_TMT_126 = 126.127726
TMT = {"126": _TMT_126} | {
    f"{126 + step}{atom}": _TMT_126 + (step - 1) * CARBON_13 + last
    for step in range(1, 10)
    for atom, last in (("N", NITROGEN_15), ("C", CARBON_13))
    if (step, atom) != (9, "C")
}
ITRAQ = {
    **{"113": 113.1073, "114": 114.1107, "115": 115.1077, "116": 116.1111},
    **{"117": 117.1144, "118": 118.1115, "119": 119.1148, "121": 121.1215},
}
"""The m/z of each channel, in ascending order."""
MS1_LABELS = ("light", "medium", "heavy")
TAGS = {
    "TMT6plex": (737,),
    "TMTpro": (2016,),
    "iTRAQ4plex": (214, 532, 533),
    "iTRAQ8plex": (730, 731),
}
"""By Unimod's name, with the accessions that searches use for each. TMT6plex is also the tag of
the kits of 10 and 11."""
_TMT6 = {"127": "127N", "128": "128C", "129": "129N", "130": "130C", "131": "131N"}
_KIT_PREFIX = r"(?:tmt(?:pro)?|itraq)?[ _-]*(?:\d\d? ?-?plex|(?:4|6|8|10|11|16|18)(?=[ _-]))?"
_REPORTER = re.compile(_KIT_PREFIX + r"[ _-]*(1[123]\d)(?:\.0)?[ _-]?([nc]?)")
_MS1 = re.compile(r"(?:(?:silac|dimethyl)[ _-]*)?(l|light|m|medium|intermediate|h|heavy)(?: .:.*)?")


@frozen
class Kit:
    name: str
    tags: tuple[str, ...]
    channels: dict[str, str]
    """Each channel of `TMT` or `ITRAQ`, with the name that this kit gives it."""

    @property
    def has_pairs(self) -> bool:
        """Whether N and C channels of one nominal mass must be told apart."""
        return len({channel[:3] for channel in self.channels}) < len(self.channels)


def _kit(name: str, tags: tuple[str, ...], channels: Collection[str], **renamed: str) -> Kit:
    names = {channel: name for name, channel in renamed.items()}
    return Kit(name, tags, {channel: names.get(channel, channel) for channel in channels})


KITS = (
    _kit("TMT 6-plex", ("TMT6plex",), ["126", *_TMT6.values()], **_TMT6),
    _kit("TMT 10-plex", ("TMT6plex",), [*TMT][:10], **{"131": "131N"}),
    _kit("TMT 11-plex", ("TMT6plex",), [*TMT][:11]),
    _kit("TMTpro 16-plex", ("TMTpro",), [*TMT][:16]),
    _kit("TMTpro 18-plex", ("TMTpro",), TMT),
    _kit("iTRAQ 4-plex", ("iTRAQ4plex",), [*ITRAQ][1:5]),
    _kit("iTRAQ 8-plex", ("iTRAQ8plex",), ITRAQ),
)


def reporters_of(tag: str) -> dict[str, float]:
    """The channels of all the kits of the tag's make."""
    return TMT if tag.startswith("TMT") else ITRAQ


def kit_for(channels: Collection[str], tag: str | None = None) -> Kit | None:
    """The smallest kit that has the channels, preferably of this tag. Channels such as #3 are
    places in a kit."""
    places = [int(channel[1:]) for channel in channels if channel.startswith("#")]
    fitting = [
        kit
        for kit in KITS
        if (max(places) <= len(kit.channels) if places else set(channels) <= kit.channels.keys())
        and (tag is None or reporters_of(tag) is reporters_of(kit.tags[0]))
    ]
    return min(fitting, key=lambda kit: (tag not in kit.tags, len(kit.channels)), default=None)


def parse_label(text: str) -> str | None:
    """A channel of `TMT`, `ITRAQ` or `MS1_LABELS`, from text such as TMT127N or SILAC heavy."""
    text = re.sub(r"^(?:.*;)?\s*nt=([^;]*).*", r"\1", text.lower()).strip()
    if found := _MS1.fullmatch(text):
        return {"l": "light", "h": "heavy"}.get(found[1][0], "medium")
    if not (found := _REPORTER.fullmatch(text)):
        return None
    channel = "126" if found[1] == "126" else found[1] + found[2].upper()
    channel = _TMT6.get(channel, channel)
    return channel if channel in TMT or channel in ITRAQ else None


def carries_tag(form: pl.Expr, tag: str) -> pl.Expr:
    return form.str.contains_any([f"[UNIMOD:{accession}]" for accession in TAGS[tag]])


def written_tag(tag: str) -> str:
    return f"[UNIMOD:{TAGS[tag][0]}]"


def on_amines(form: pl.Expr, written: str) -> pl.Expr:
    """With this modification on the N-terminus and on each lysine that has no other."""
    form = form.str.replace_all("K", f"K{written}", literal=True)
    form = form.str.replace_all(f"K{written}[", "K[", literal=True)
    return form.str.replace("^([A-Z])", f"{written}-$1")


def tagged_share(peptidoforms: pl.Series, tag: str) -> float | None:
    """Of the N-termini and lysines that nothing else blocks. None if there are none."""
    form = pl.col("form")
    written = "|".join(rf"\[UNIMOD:{accession}\]" for accession in TAGS[tag])
    # Pyroglutamate has no amine left.
    is_open = form.str.contains("^[A-Z]") & ~form.str.contains(r"^[QE]\[")
    lysines = form.str.count_matches("K") - form.str.count_matches(r"K\[")
    tagged, bare = (
        peptidoforms.to_frame("form")
        .select(tagged=form.str.count_matches(f"(?:^|K)(?:{written})"), bare=is_open + lysines)
        .sum()
        .row(0)
    )
    return tagged / (tagged + bare) if tagged + bare else None
