"""SILAC and dimethyl labels: the light, medium and heavy forms of a peptide."""

import re
from functools import cache

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry import reporters
from mzloom.chemistry.masses import TAG, compositions, parse_tag, tags_mass
from mzloom.chemistry.proforma import spell
from mzloom.chemistry.unimod import Modification, unimod

TAGS = {
    "K": {4: "[UNIMOD:481]", 6: "[UNIMOD:188]", 8: "[UNIMOD:259]"},
    "R": {6: "[UNIMOD:188]", 10: "[UNIMOD:267]"},
}
"""By residue and nominal mass."""
DIMETHYL = {28: "[UNIMOD:36]", 32: "[UNIMOD:199]", 34: "[UNIMOD:510]", 36: "[UNIMOD:330]"}
"""By nominal mass. It sits on lysine and on the N-terminus."""
SAME_MASS_DA = 0.003
"""Between a sum of masses that a search has rounded, and Unimod's."""
_OTHER_TAGS = f"(?:{TAG})*"


def carries(form: pl.Expr, residue: str, tag: str) -> pl.Expr:
    return form.str.contains(residue + _OTHER_TAGS + re.escape(tag))


@frozen
class Labels:
    """The nominal masses that the labels add. The lightest dimethyl stands for the peptide."""

    lysine: int = 0
    arginine: int = 0
    medium_lysine: int = 0
    medium_arginine: int = 0
    dimethyl: int = 0
    medium_dimethyl: int = 0
    light_dimethyl: int = 0

    def __bool__(self) -> bool:
        return bool(self.lysine or self.arginine or self.dimethyl)

    @property
    def names(self) -> tuple[str, ...]:
        has_medium = self.medium_lysine or self.medium_arginine or self.medium_dimethyl
        return reporters.MS1_LABELS if has_medium else ("light", "heavy")

    @property
    def has_deuterium(self) -> bool:
        return bool(self.dimethyl) or 4 in (self.lysine, self.medium_lysine)

    def describe(self) -> str:
        def of(name: str, *masses: int) -> list[str]:
            added = [f"+{mass}" for mass in masses if mass]
            return [f"{name} {' and '.join(added)}"] if added else []

        return ", ".join(
            of("lysine", self.medium_lysine, self.lysine)
            + of("arginine", self.medium_arginine, self.arginine)
            + of("dimethyl", self.light_dimethyl, self.medium_dimethyl, self.dimethyl)
        )

    def _residue_tags(self, label: str) -> dict[str, str]:
        """With one heavy form of a residue, the medium channel has that too."""
        masses = {"K": self.lysine, "R": self.arginine}
        if label == "medium":
            masses = {"K": self.medium_lysine or self.lysine, "R": self.medium_arginine}
            masses["R"] = masses["R"] or self.arginine
        return {residue: TAGS[residue][mass] for residue, mass in masses.items() if mass}

    def light(self, form: pl.Expr) -> pl.Expr:
        for label in self.names[1:]:
            for residue, tag in self._residue_tags(label).items():
                form = form.str.replace_all(f"({residue}{_OTHER_TAGS}?){re.escape(tag)}", "$1")
        for mass in filter(None, (self.medium_dimethyl, self.dimethyl)):
            form = form.str.replace_all(DIMETHYL[mass], DIMETHYL[self.light_dimethyl], literal=True)
        return form

    def _labelled(self, light: str, label: str) -> str:
        if self.dimethyl:
            mass = self.dimethyl if label == "heavy" else self.medium_dimethyl
            sites = rf"(^|K){re.escape(DIMETHYL[self.light_dimethyl])}"
            return re.sub(sites, lambda found: found[1] + DIMETHYL[mass], light)
        tags = self._residue_tags(label)

        def labelled(found: re.Match[str]) -> str:
            return found[1] + "".join(sorted([*re.findall(TAG, found[2]), tags[found[1]]]))

        return re.sub(f"([{''.join(tags)}])({_OTHER_TAGS})", labelled, light)

    def _channels(self, peptidoforms: pl.Series) -> pl.DataFrame:
        """Each distinct peptidoform, its form in each channel, and whether those all differ."""
        table = peptidoforms.drop_nulls().unique().sort().to_frame("peptidoform")
        table = table.with_columns(light=self.light(pl.col("peptidoform")))
        table = table.with_columns(
            pl.Series(label, [self._labelled(light, label) for light in table["light"]], pl.String)
            for label in self.names[1:]
        )
        foreign = (
            carries(pl.col("light"), residue, tag)
            for residue in TAGS
            for tag in TAGS[residue].values()
        )
        differ = pl.concat_list(self.names).list.n_unique() == len(self.names)
        return table.with_columns(differ=differ & ~pl.any_horizontal(foreign))

    def forms(self, peptidoforms: pl.Series) -> pl.DataFrame:
        """For each distinct peptidoform: its `light` form and its `label`.

        The label is null if the peptide has no site to label, or is only partly labelled. Without
        labels, the table is empty.
        """
        if not self:
            return pl.DataFrame(schema=dict.fromkeys(("peptidoform", "light", "label"), pl.String))
        fitting = (
            pl.when("differ", pl.col("peptidoform") == pl.col(name)).then(pl.lit(name))
            for name in self.names
        )
        return self._channels(peptidoforms).select(
            "peptidoform", "light", label=pl.coalesce(fitting)
        )

    def partners(self, peptidoforms: pl.Series) -> pl.DataFrame:
        """A row for each distinct peptidoform and each other channel's form, its `partner`.
        A partly labelled form has the forms of all the channels as its partners."""
        if not self:
            return pl.DataFrame(schema=dict.fromkeys(("peptidoform", "partner"), pl.String))
        forms = self._channels(peptidoforms).filter("differ")
        pairs = forms.unpivot(self.names, index="peptidoform", value_name="partner")
        return pairs.filter(pl.col("partner") != pl.col("peptidoform")).drop("variable")

    def added_mass(self, peptidoforms: pl.Series) -> pl.DataFrame:
        """For each peptidoform, each heavier `partner` and their difference, `label_mass`."""
        pairs = self.partners(peptidoforms)
        if pairs.is_empty():
            return pairs.with_columns(label_mass=pl.lit(None, pl.Float64))
        masses = compositions(pl.concat(pairs.iter_columns()))

        def mass(column: str) -> pl.Expr:
            return pl.col(column).replace_strict(
                masses["peptidoform"], masses["mass"], return_dtype=pl.Float64
            )

        pairs = pairs.with_columns(label_mass=mass("partner") - mass("peptidoform"))
        return pairs.filter(pl.col("label_mass") > 0)

    def with_partners(self, table: pl.DataFrame, key: list[str]) -> pl.DataFrame:
        """Add a copy of each row for each of its partners, unless a row has that `key` already."""
        if not self:
            return table
        partners = table.join(
            self.partners(table["peptidoform"]), on="peptidoform", maintain_order="left_right"
        )
        partners = partners.with_columns(peptidoform="partner").select(table.columns)
        new = partners.join(table, on=key, how="anti", nulls_equal=True, maintain_order="left")
        return pl.concat([table, new])

    def separated(self, peptidoforms: pl.Series) -> pl.Series:
        """With two tags wherever a search has written a label and a modification as one."""
        labels = {
            (residue, tag)
            for label in self.names[1:]
            for residue, tag in self._residue_tags(label).items()
        }
        written = peptidoforms.str.extract_all(f"[KR]{TAG}").explode().drop_nulls().unique()
        seen = frozenset(written)
        parted = {
            site: apart
            for site in sorted(seen)
            for residue, label in sorted(labels)
            if site[0] == residue and (apart := _without_label(site, label, seen))
        }
        return peptidoforms.str.replace_many(parted) if parted else peptidoforms


@cache
def _without_label(site: str, label: str, seen: frozenset[str]) -> str | None:
    """A named modification is taken apart only if its name or the other PSMs speak for that."""
    residue, whole = site[0], parse_tag(site[1:])
    rest = tags_mass(site) - tags_mass(label)
    if site[1:] in TAGS[residue].values():
        return None
    alike = [tag[1:] for tag in sorted(seen) if tag[0] == residue]
    alike = [tag for tag in alike if abs(tags_mass(tag) - rest) <= SAME_MASS_DA]
    if not alike and (not isinstance(whole, Modification) or "Label:" in whole.name):
        known = unimod().by_mass(rest, SAME_MASS_DA, residue)
        alike = [spell([known])] if known else []
    return residue + "".join(sorted([alike[0], label])) if alike else None


NO_LABELS = Labels()


def label_counts(peptidoforms: pl.Series) -> dict[str, int]:
    """Count the peptidoforms: all of them, those with each residue (key "K"), with each SILAC
    label ("K8"), with each dimethyl on the N-terminus ("dimethyl32") and with each isobaric tag."""
    form = pl.col("form")
    counts = {
        "all": form.is_not_null(),
        **{residue: form.str.contains(residue, literal=True) for residue in TAGS},
        **{
            f"{residue}{mass}": carries(form, residue, tag)
            for residue in TAGS
            for mass, tag in TAGS[residue].items()
        },
        **{f"dimethyl{mass}": form.str.starts_with(tag) for mass, tag in DIMETHYL.items()},
        **{tag: reporters.carries_tag(form, tag) for tag in reporters.TAGS},
    }
    return peptidoforms.to_frame("form").select(**counts).sum().row(0, named=True)
