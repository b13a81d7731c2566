"""The tools' modified sequences as ProForma, without refusing or merging any."""

import polars as pl

from mzloom.chemistry.proforma import info_tag, to_proforma, with_unknown_tags

CHARGE_SUFFIX = r"(?:_\.|/)(\d+)$"
"""As in Spectronaut's _PEPTIDE_.2 and ProForma's PEPTIDE/2."""
_NUMBERED = r"^[A-Za-z]+-\d+$"
"""A name such as pep-17, which would otherwise be read as three residues and a loss of 17 Da."""


def written(entries: pl.DataFrame) -> pl.Series:
    """Each entry's peptide in one piece of text, without its charge."""
    peptides = entries["peptide"].str.replace(r"^(_.*_)\.\d+$|^(.*[A-Z\])])/\d+$", "$1$2")
    if not entries["mods"].count():
        return peptides
    rows = entries.select(peptides, "mods", "mod_sites")
    distinct = rows.drop_nulls(["peptide", "mods"]).unique()
    placed = pl.Series("placed", [_placed(*row) for row in distinct.rows()], pl.String)
    joined = rows.join(
        distinct.with_columns(placed), rows.columns, "left", nulls_equal=True, maintain_order="left"
    )
    return joined["placed"].fill_null(peptides)


def _placed(sequence: str, mods: str, sites: str | None) -> str:
    """alphaDIA lists Oxidation@M;Acetyl@Protein_N-term at 3;0, and the C-terminus as -1."""
    parts = ["", *sequence, ""]
    try:
        for name, site in zip(mods.split(";"), (sites or "").split(";"), strict=True):
            parts[int(float(site))] += f"[{name.partition('@')[0]}]"
    except (ValueError, IndexError, OverflowError):
        return sequence + info_tag(f"{mods} at {sites}")
    return "-".join(filter(None, (parts[0], "".join(parts[1:-1]), parts[-1])))


def peptidoforms(peptides: pl.Series) -> pl.Series:
    """Two spellings may give one peptidoform; `told_apart` undoes that."""
    # Free text in a tag counts as no modification, and would be lost.
    table = to_proforma(peptides.filter(~peptides.str.contains(rf"{_NUMBERED}|\[INFO:")))
    refused = table.filter(pl.col("peptidoform").is_null())["peptide"]
    kept = pl.Series([with_unknown_tags(text) for text in refused], dtype=pl.String)
    table = table.drop_nulls("peptidoform")
    return peptides.replace(
        pl.concat([table["peptide"], refused]), pl.concat([table["peptidoform"], kept])
    )


def told_apart(forms: pl.Series, peptides: pl.Series, clashes: pl.Series) -> pl.Series:
    """Where `clashes`, the peptidoform gets the tool's own spelling as a last tag."""
    at = (clashes & (forms != peptides)).arg_true()
    tagged = [form + info_tag(text) for form, text in zip(forms[at], peptides[at], strict=True)]
    return forms.clone().scatter(at, tagged) if tagged else forms
