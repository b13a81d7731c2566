"""The modifications that cells regulate, and modifications' names."""

import re

import polars as pl

from mzloom.chemistry.masses import TAG, parse_tag

PHOSPHO, OXIDATION = "[UNIMOD:21]", "[UNIMOD:35]"
REGULATED = {
    PHOSPHO: "STY",
    "[UNIMOD:1]": "K",  # Acetyl
    "[UNIMOD:121]": "K",  # GG, which trypsin leaves of ubiquitin
    "[UNIMOD:535]": "K",  # LRGG
    "[UNIMOD:34]": "KR",  # Methyl
    "[UNIMOD:36]": "R",  # Dimethyl, which on lysines is mostly a label
    "[UNIMOD:37]": "K",  # Trimethyl
    "[UNIMOD:43]": "ST",  # HexNAc
    "[UNIMOD:64]": "K",  # Succinyl
    "[UNIMOD:747]": "K",  # Malonyl
    "[UNIMOD:1363]": "K",  # Crotonyl
    "[UNIMOD:40]": "Y",  # Sulfo
    "[UNIMOD:213]": "DEKRS",  # ADP-ribosyl
}
"""With their usual residues. Others, such as oxidation, mostly arise in the preparation."""
LOSSES = {(PHOSPHO, "S"): 97.976896, (PHOSPHO, "T"): 97.976896, (OXIDATION, "M"): 63.998285}
"""In Da: phosphoric acid and methanesulfenic acid, which collisions split off."""


def is_regulated(peptidoform: pl.Expr) -> pl.Expr:
    forms = (f"[{residues}](?:{TAG})*{re.escape(tag)}" for tag, residues in REGULATED.items())
    return peptidoform.str.contains("|".join(forms))


def name_of(tag: str) -> str:
    """Such as Phospho. A mass, or another tool's text, stays as it is."""
    found = parse_tag(tag) if tag.startswith("[UNIMOD:") else 0.0
    return tag[1:-1] if isinstance(found, float) else found.name


def with_names(peptidoforms: pl.Series) -> pl.Series:
    """As in AM[Oxidation]K."""
    tags = peptidoforms.str.extract_all(r"\[UNIMOD:\d+\]").explode().drop_nulls().unique()
    return peptidoforms.str.replace_many({tag: f"[{name_of(tag)}]" for tag in tags} or {"[": "["})
