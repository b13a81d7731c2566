"""ProForma peptidoforms in the notations of OpenMS and mzTab."""

import re

import polars as pl

from mzloom.chemistry.masses import TAG, parse_tag
from mzloom.chemistry.unimod import C_TERM, N_TERM, Modification, unimod

GLU_OFFSET_DA = 1e-5
"""Added to Unimod's Glu on E: OpenMS takes the exact mass for the residue itself, and drops it."""


_RINGS = {26: "C", 27: "E", 28: "Q", 385: "C"}
"""They close on the first residue, and OpenMS counts them as the terminus's."""
_AT_TERMINUS_ONLY = {*_RINGS.items(), (7, "F"), (10, "M"), (11, "M"), (23, "C")}
_NEWEST_IN_OPENMS = 2016
"""The highest Unimod accession that OpenMS is trusted to know; later ones go by their mass."""
_KNOWN_TAG = r"\[(?:UNIMOD:\d+|[+-][\d.]+)\]"


def is_peptide(peptidoform: pl.Expr, tag: str = _KNOWN_TAG) -> pl.Expr:
    """Whether it is a sequence whose modifications are known, or else match `tag`.

    Another tool's table may have any name, and modifications that are only text.
    """
    return peptidoform.str.contains(f"^(?:(?:{tag})+-)?(?:[A-Z](?:{tag})*)+(?:-(?:{tag})+)?$")


def sites(peptidoforms: pl.Series) -> pl.DataFrame:
    """A row for each terminus and residue of each distinct peptidoform.

    The columns are peptidoform, position (0 is the N-terminus), site and tags.
    """
    form, token = pl.col("peptidoform"), pl.col("token")
    head, tail = f"^((?:{TAG})+)-", f"-((?:{TAG})+)$"
    # Each terminus as a residue of its own, named n or c.
    spelled = pl.concat_str(
        pl.lit("n"),
        form.str.extract(head),
        form.str.replace(head, "").str.replace(tail, ""),
        pl.lit("c"),
        form.str.extract(tail),
        ignore_nulls=True,
    )
    table = peptidoforms.unique().sort().alias("peptidoform").to_frame()
    table = table.with_columns(token=spelled.str.extract_all(f"[A-Znc](?:{TAG})*"))
    table = table.with_columns(position=pl.int_ranges(token.list.len()))
    return table.explode("token", "position").select(
        "peptidoform",
        "position",
        site=token.str.head(1).replace({"n": N_TERM, "c": C_TERM}),
        tags=token.str.slice(1),
    )


def modifications(found: pl.DataFrame) -> pl.DataFrame:
    """From `sites`, a row for each modification, with its mzTab `accession`."""
    tags = found.filter(pl.col("tags") != "").with_columns(pl.col("tags").str.extract_all(TAG))
    accession = pl.col("tags").str.strip_chars("[]").str.replace(r"^([+-])", "CHEMMOD:$1")
    return tags.explode("tags").select("peptidoform", "position", "site", accession=accession)


def accession_of(tag: str) -> str:
    """As `modifications` gives it: UNIMOD:35, or CHEMMOD:+3.2100 for a mass without a name."""
    return re.sub(r"^(?=[+-])", "CHEMMOD:", tag.strip("[]"))


def named(accession: str) -> Modification | None:
    vocabulary, _, number = accession.partition(":")
    return unimod().by_accession[int(number)] if vocabulary == "UNIMOD" else None


def mztab_modifications(found: pl.DataFrame) -> pl.DataFrame:
    """From `sites`, the columns peptidoform and modifications, for those that have any."""
    text = pl.format("{}-{}", "position", "accession").str.join(",")
    return modifications(found).group_by("peptidoform").agg(modifications=text)


def openms_sequences(peptidoforms: pl.Series, *, parsed: bool) -> pl.DataFrame:
    """Columns peptidoform and `openms`, such as `.(Acetyl)AM(Oxidation)K[+1.5000]`.

    OpenMS refuses a whole file for one name that it does not know on that site, and keeps one
    modification a site. So for text that it is to have `parsed`, only Unimod's common
    modifications keep their names, and the rest of a site's are given as their summed mass.
    """
    rings = "|".join(rf"{residue}\[UNIMOD:{number}\]" for number, residue in _RINGS.items())
    found = sites(peptidoforms)
    has_ring = pl.col("peptidoform").str.contains(rf"^(?:{rings})(?:[A-Z-]|$)")
    position, tags = pl.col("position"), pl.col("tags")
    found = found.with_columns(ring=has_ring & (position == 0)).with_columns(
        tags=pl.when("ring")
        .then(tags.shift(-1))
        .when(has_ring, position == 1)
        .then(pl.lit(""))
        .otherwise(tags)
    )
    kinds = found.select("site", "tags", "ring").unique()
    texts = [
        _spell(site, site_tags, parsed and not ring) for site, site_tags, ring in kinds.iter_rows()
    ]
    kinds = kinds.with_columns(text=pl.Series(texts, dtype=pl.String))
    found = found.join(kinds, on=["site", "tags", "ring"], maintain_order="left")
    return found.group_by("peptidoform").agg(openms=pl.col("text").str.join(""))


def _spell(site: str, tags: str, parsed: bool) -> str:
    found = [parse_tag(tag) for tag in re.findall(TAG, tags)]
    if site in (N_TERM, C_TERM) and not found:
        return ""
    if parsed and found and not (len(found) == 1 and _openms_knows(found[0], site)):
        mass = sum(entry if isinstance(entry, float) else entry.mass for entry in found)
        offset = GLU_OFFSET_DA if (site, tags) == ("E", "[UNIMOD:450]") else 0
        text = f"[{mass + offset:+.6f}]"
    else:
        text = "".join(
            f"[{entry:+.4f}]" if isinstance(entry, float) else f"({entry.name})" for entry in found
        )
    return ("." if site in (N_TERM, C_TERM) else site) + text


def _openms_knows(found: Modification | float, site: str) -> bool:
    return (
        isinstance(found, Modification)
        and found.sites.get(site, False)
        and found.accession <= _NEWEST_IN_OPENMS
        and (found.accession, site) not in _AT_TERMINUS_ONLY
    )
