"""The modifications that a search looks for, from text such as Phospho@STY."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mzloom.chemistry.masses import RESIDUES
from mzloom.chemistry.proforma import spell
from mzloom.chemistry.unimod import C_TERM, N_TERM, Modification, unimod
from mzloom.errors import InputError, suggestion

MAX_MASS_DA = 5000
"""Heavier than the peptides themselves, so surely a mistyped number."""
SAME_MASS_DA = 0.002
"""Between a typed mass and Unimod's. It allows for rounding to three decimals."""
_SITE = re.compile(r"(?i:((?:protein )?[NC]-term))(?: +([A-Z]))?|([A-Z]+)")


@dataclass(frozen=True, order=True)
class SiteModification:
    terminus: str
    """Such as "n-term" or "protein c-term"; empty for anywhere."""
    residue: str
    """Empty for any residue at the terminus."""
    mass: float
    tag: str
    """As a peptidoform has it."""
    name: str = ""
    """Unimod's; empty if a mass was given."""

    @property
    def end(self) -> str:
        """ "n" or "c" for one that is bound to a terminus."""
        return self.terminus.removesuffix("-term")[-1:]

    @property
    def site(self) -> str:
        return self.residue or {"n": N_TERM, "c": C_TERM}[self.end]


def parse_modifications(texts: Sequence[str], setting: str) -> tuple[SiteModification, ...]:
    found = set()
    for text in texts:
        name, _, site = (part.strip() for part in text.rpartition("@"))
        parts = _SITE.fullmatch(site)
        if not name or not parts or not set(parts[2] or parts[3] or "") <= RESIDUES.keys():
            raise InputError(
                f'{setting}: "{text}" is not a valid modification. Write a Unimod name or a mass, '
                "then @, then residues or a terminus, as in Phospho@STY, 57.0215@C, "
                "Acetyl@Protein N-term or Gln->pyro-Glu@N-term Q."
            )
        known = _look_up(name, setting)
        mass, name = (known.mass, known.name) if isinstance(known, Modification) else (known, "")
        terminus = (parts[1] or "").lower()
        for residue in parts[3] or [parts[2] or ""]:
            found.add(SiteModification(terminus, residue, mass, spell([known]), name))
    return tuple(sorted(found))


def parse_fixed(texts: Sequence[str]) -> tuple[SiteModification, ...]:
    fixed = parse_modifications(texts, "search.fixed")
    sites = [f"{entry.terminus} {entry.residue}".strip() for entry in fixed]
    if twice := [site for site in sites if sites.count(site) > 1]:
        raise InputError(
            f"search.fixed gives two modifications for {twice[0]}, which can have only one. "
            "Move one of them to search.variable."
        )
    return fixed


def on_fixed(variable: SiteModification, fixed: Sequence[SiteModification]) -> SiteModification:
    """All that a site carries when it has this variable modification.

    Unimod's masses are counted from the bare residue, so one such as Pyro-carbamidomethyl or heavy
    Dimethyl takes the fixed modification's place. Heavy isotopes, a loss, and a mass that means
    nothing on the bare residue come on top of it.
    """
    under = [
        each for each in fixed if each.site == variable.site and each.end in ("", variable.end)
    ]
    if not under:
        return variable

    def named(mass: float) -> Modification | None:
        return unimod().by_mass(mass, SAME_MASS_DA, variable.site)

    total, alone = under[0].mass + variable.mass, named(variable.mass)
    name = variable.name or (alone.name if alone else "")
    is_label, whole = name.startswith("Label:"), named(total)
    is_loss = variable.mass < 0 and bool(variable.end or whole)
    if name and not is_label and not is_loss:
        return variable
    # SILAC is recognised by its label's own tag.
    if whole and not (is_label and variable.name):
        return replace(variable, mass=total, tag=spell([whole]))
    return replace(variable, mass=total, tag="".join(sorted([under[0].tag, variable.tag])))


def _look_up(name: str, setting: str) -> Modification | float:
    if accession := re.fullmatch(r"(?i)unimod:(\d+)", name):
        known = unimod().by_accession.get(int(accession[1]))
    else:
        known = unimod().by_name.get(name.lower())
    if known:
        return known
    try:
        mass = float(name)
    except ValueError:
        mass = math.nan
    if not abs(mass) < MAX_MASS_DA or not spell([mass]):
        names = [entry.name for entry in unimod().by_accession.values()]
        raise InputError(
            f'{setting}: "{name}" is neither a Unimod name nor the mass of a modification.'
            f"{suggestion(name, names)} Use the name that unimod.org gives, or a mass in Da."
        )
    return mass
