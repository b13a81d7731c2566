"""The tools' modified sequences as ProForma, without refusing or merging any."""

import polars as pl

from mzloom.chemistry.proforma import info_tag, to_proforma, with_unknown_tags

CHARGE_SUFFIX = r"(?:_\.|/)(\d+)$"
"""As in Spectronaut's _PEPTIDE_.2 and ProForma's PEPTIDE/2."""
_NUMBERED = r"^[A-Za-z]+-\d+$"
"""A name such as pep-17, which would otherwise be read as three residues and a loss of 17 Da."""
_COMMONEST = {
    f"{residue}{opening}{name}{closing}": f"{residue}[UNIMOD:{accession}]"
    for residue, title, accession in (("C", "Carbamidomethyl", 4), ("M", "Oxidation", 35))
    for name in (title, f"UniMod:{accession}")
    for opening, closing in ("[]", "()")
}
"""Most tables have no other modifications, and loading Unimod takes longer than reading them."""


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
    quick = peptides.str.replace_many(_COMMONEST)
    is_done = quick.str.contains(r"^(?:[A-Z]|C\[UNIMOD:4\]|M\[UNIMOD:35\])+$")
    # Free text in a tag counts as no modification, and would be lost.
    is_kept = peptides.str.contains(rf"{_NUMBERED}|\[INFO:")
    if (rest := peptides.filter(~is_done & ~is_kept)).is_empty():
        return quick.zip_with(is_done, peptides)
    table = to_proforma(rest)
    refused = table.filter(pl.col("peptidoform").is_null())["peptide"]
    kept = pl.Series([with_unknown_tags(text) for text in refused], dtype=pl.String)
    table = table.drop_nulls("peptidoform")
    old, new = pl.concat([table["peptide"], refused]), pl.concat([table["peptidoform"], kept])
    return quick.zip_with(is_done, peptides.replace(old, new))


def told_apart(forms: pl.Series, peptides: pl.Series, clashes: pl.Series) -> pl.Series:
    """Where `clashes`, the peptidoform gets the tool's own spelling as a last tag."""
    at = (clashes & (forms != peptides)).arg_true()
    tagged = [form + info_tag(text) for form, text in zip(forms[at], peptides[at], strict=True)]
    return forms.clone().scatter(at, tagged) if tagged else forms
