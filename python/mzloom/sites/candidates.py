"""The residues to which a peptide's modifications could be moved."""

import re
from collections.abc import Collection

import polars as pl

from mzloom.chemistry import reporters
from mzloom.chemistry.labels import DIMETHYL, TAGS, Labels
from mzloom.chemistry.masses import TAG, parts, sequence, tags_mass
from mzloom.chemistry.modifications import LOSSES, OXIDATION, REGULATED
from mzloom.chemistry.modify import respelt

FIXED_SHARE = 0.9
"""Of a kind of residue. A modification that more of them have is taken as fixed."""
MIN_RESIDUE_SHARE = 0.01
"""Of a modification's sites. A rarer residue is a stray, and no rival for the others."""
DECOY_RESIDUE = "A"
"""It carries no modification, and is about as common as serine."""
KEY = ["tag", "position"]
_USUAL = REGULATED | {OXIDATION: "M"}
_KNOWN_TAG = r"\[(?:UNIMOD:\d+|[+-][\d.]+)\]"


def label_tags(labels: Labels) -> frozenset[str]:
    silac = (tag for by_mass in TAGS.values() for tag in by_mass.values())
    dimethyl = DIMETHYL.values() if labels.dimethyl else ()
    return frozenset((*silac, *dimethyl, *map(reporters.written_tag, reporters.TAGS)))


def variable_modifications(peptidoforms: pl.Series, labels: Collection[str]) -> dict[str, str]:
    """The tags that vary among these peptides, each with the residues that may carry it."""
    forms = peptidoforms.unique().to_frame("form")
    part = pl.col("form").str.extract_all(f"[A-Z](?:{TAG})+").explode().drop_nulls()
    seen = forms.lazy().select(residue=part.str.head(1), tag=part.str.extract_all(_KNOWN_TAG))
    seen = seen.explode("tag").filter(~pl.col("tag").is_in([*labels]))
    counted = seen.group_by("tag", "residue").len().collect(engine="in-memory").rows()
    letters, found = forms.select(sequence(pl.col("form")).str.join("")).item(), {}
    for tag in sorted({tag for tag, _, _ in counted}):
        counts = {residue: count for own, residue, count in counted if own == tag}
        usual, total = _USUAL.get(tag, ""), sum(counts.values())
        varying = {
            residue
            for residue, count in counts.items()
            if MIN_RESIDUE_SHARE * total <= count < FIXED_SHARE * letters.count(residue)
        }
        if residues := varying | set(usual if set(usual) & counts.keys() else ""):
            found[tag] = "".join(sorted(residues))
    return found


def candidates(peptidoforms: pl.Series, variable: dict[str, str]) -> pl.DataFrame:
    """A row for each peptidoform, variable `tag` and `position`, with the columns that the core
    takes. Where the tag stands in the place of a fixed one, it `replaces` that."""
    tags = "|".join(map(re.escape, variable)) or "^$"
    form, tag, residue, rest = map(pl.col, ("peptidoform", "tag", "residue", "rest"))
    forms = peptidoforms.unique().to_frame("peptidoform").filter(form.str.contains(tags))
    rows = _residues(forms).filter(residue != "-", residue != "[")
    rows = rows.with_columns(own=pl.col("part").str.extract(f"({tags})")).with_columns(
        rest=pl.col("part").str.slice(1).str.replace(tags, "")
    )
    kinds = rows.drop_nulls("own").unique(["peptidoform", "own"], keep="first")
    rows = rows.join(kinds.select(form, tag="own", its_residue=residue, its_rest=rest), on=form)

    is_placed, is_alike = pl.col("own").eq_missing(tag), residue == pl.col("its_residue")
    allowed = tag.replace_strict(variable, return_dtype=pl.String)
    is_possible = is_placed | allowed.str.contains(residue, literal=True)
    is_decoy = ~is_possible & (residue == DECOY_RESIDUE) & tag.is_in([*REGULATED])
    fixed = pl.when(is_alike, pl.col("own").is_null(), its_rest="").then(rest).otherwise(pl.lit(""))
    replaces = pl.col("replaces")
    is_bare = (rest == "") | (is_alike & (rest == pl.col("its_rest")))
    is_free = pl.when(replaces != "").then(is_alike & (rest == replaces)).otherwise(is_bare)
    rows = rows.filter(is_possible | is_decoy).with_columns(replaces=fixed.max().over(form, tag))
    rows = rows.filter(is_placed | is_free)

    def mass(column: str) -> pl.Expr:
        masses = {text: float(tags_mass(text)) for text in rows[column].unique()}
        return pl.col(column).replace_strict(masses, default=0.0).cast(pl.Float64)

    losses = {"".join(key): loss for key, loss in LOSSES.items()}
    # A decoy loses what serine does, or it would explain fewer peaks than a wrong site.
    like = pl.when(is_decoy).then(pl.lit("S")).otherwise(residue)
    return rows.sort(form, *KEY).select(
        form,
        tag,
        pl.col("position").cast(pl.UInt16),
        residue,
        replaces,
        kind=tag.rank("dense").cast(pl.UInt32),
        mass=mass("tag") - mass("replaces"),
        loss=(tag + like).replace_strict(losses, default=0.0, return_dtype=pl.Float64),
        is_placed=is_placed,
        is_decoy=is_decoy,
    )


def _residues(forms: pl.DataFrame) -> pl.DataFrame:
    """With a row for each `part`: the N-terminus at position 0, each residue and the C-terminus."""
    rows = forms.with_columns(part=parts(pl.col("peptidoform")))
    rows = rows.with_columns(position=pl.int_ranges(pl.col("part").list.len(), dtype=pl.UInt16))
    return rows.explode("part", "position").with_columns(residue=pl.col("part").str.head(1))


def rearranged(moves: pl.DataFrame) -> pl.DataFrame:
    """Each psm_id's new peptidoform. `moves` are the candidates that it gains or loses."""
    is_gained = pl.col("is_chosen")
    changes = moves.group_by("psm_id", "position").agg(
        added=pl.when(is_gained).then("tag").otherwise("replaces").sort().str.join(""),
        removed=pl.when(is_gained).then("replaces").otherwise("tag"),
    )
    rows = _residues(moves.select("psm_id", "peptidoform").unique())
    rows = rows.join(changes, on=["psm_id", "position"], how="left").sort("psm_id", "position")
    kept = pl.col("part").str.extract_all(TAG).list.set_difference("removed").list.join("")
    changed = pl.col("residue") + kept + pl.col("added")
    part = pl.when(pl.col("added").is_null()).then("part").otherwise(changed)
    forms = rows.group_by("psm_id", maintain_order=True).agg(peptidoform=part.str.join(""))
    return forms.with_columns(respelt(forms["peptidoform"]))
