"""The columns of a design: their names, and which of them is used for what."""

import difflib
import re
from collections.abc import Sequence

from mzloom.errors import InputError
from mzloom.io.headers import Names, letters
from mzloom.io.numbers import MISSING
from mzloom.io.typed import TypedTable

MISSPELLING_SIMILARITY = 0.8
"""Of a header to a missing one, from 0 to 1: that of five letters with two of them swapped."""
_SDRF = "(characteristics|comment)?"
NAMES = Names(
    file=(
        "file",
        "spectra filepath",
        "comment data file",
        "(raw|raw data|data|ms|spectra|spectrum|mzml|mzxml|r) file|file path|raw path",
        "raw|mzml",
        "path",
        "(ms)? run",
    ),
    sample=("sample", "source name", "(bio|biological) sample", "specimen"),
    group=(
        "group",
        "msstats condition",
        "(r)? condition",
        "(experimental|sample|study|treatment) (group|condition)|grouping",
    ),
    factor=("treatment|genotype|phenotype|disease|diagnosis|strain|(sample)? class",),
    fraction=("fraction", "comment fraction identifier", "frac"),
    subject=(
        "subject",
        f"{_SDRF} (individual|patient|donor|participant|person|volunteer)",
        "pair|pairing",
    ),
    bioreplicate=("(msstats)? (bio|biol|biological) (replicate|rep)", "animal|mouse|rat"),
    replicate=("replicate|rep",),
    injection=("fraction group", f"{_SDRF} (technical|tech) (replicate|rep)(mixture)?"),
    batch=(f"{_SDRF} batch", ".+ batch"),
    order=(f"{_SDRF} order", f"{_SDRF} (injection|inj|run|acquisition|measurement) order"),
    role=("(sample)? role",),
    type=(f"{_SDRF} sample type", "(injection|run)? type"),
    reference=("reference",),
    plex=("plex|(msstats)? mixture|tmt set",),
)
"""A `factor` is the group if there is no other. A `subject` is the same in every group, whereas
each group may count its own `bioreplicate` or `replicate`. An `injection` is a technical one."""
MAXQUANT_NAMES = Names(
    **{**NAMES.names, "file": ("name",), "sample": ("sample", "experiment"), "ptm": ("ptm",)}
)
_SPELLED = {
    **{name: name for name in ("sample", "group", "fraction", "subject", "batch")},
    "condition": "group",
}


def choose_columns(table: TypedTable) -> dict[str, int]:
    """The column of each meaning that the design has."""
    _check_spelling(table)
    found = dict(table.candidates)
    is_fractionated = any(_varies(table.columns[at]) for at in found.get("fraction", ()))
    for meaning in ("sample", "subject", "bioreplicate", "batch"):
        if meaning == "bioreplicate" and found.get("subject"):
            found.pop(meaning, None)
        elif meaning in found:
            found[meaning] = _dividing(table, meaning, meaning == "sample" and is_fractionated)
    factors = [at for at in found.pop("factor", ()) if _varies(table.columns[at])]
    if "group" not in found and len(factors) == 1 and not factor_values(table):
        found["group"] = factors
    if found.get("subject") or found.get("bioreplicate") or found.get("sample"):
        found.pop("replicate", None)
    found["reference"] = [
        at for at in found.get("reference", ()) if letters(table.headers[at]) == "reference"
    ]
    chosen = {meaning: columns[0] for meaning, columns in found.items() if columns}
    for meaning, at in chosen.items():
        table.choose(meaning, at)
    shown = {"injection": "technical replicate", "type": "sample type"}
    table.used |= {at: shown[meaning] for meaning, at in chosen.items() if meaning in shown}
    if "group" not in chosen:
        table.used |= dict.fromkeys(factor_values(table), "group")
    return chosen


def factor_values(table: TypedTable) -> list[int]:
    """SDRF's columns of conditions."""
    return [at for at, name in enumerate(table.headers) if letters(name).startswith("factorvalue")]


def _varies(cells: Sequence[str]) -> bool:
    return len({cell for cell in cells if cell.lower() not in MISSING}) > 1


def _dividing(table: TypedTable, meaning: str, may_be_one: bool) -> list[int]:
    """The candidates that tell runs apart. An instrument's sequence gives all one Sample ID."""
    first, *_ = candidates = table.candidates[meaning]
    if letters(table.headers[first]) in (meaning, "sourcename", "experiment", f"msstats{meaning}"):
        return candidates
    varied = [at for at in candidates if _varies(table.columns[at])]
    for other in varied[1:]:
        ours, theirs = table.columns[varied[0]], table.columns[other]
        if not len(set(ours)) == len(set(theirs)) == len(set(zip(ours, theirs, strict=True))):
            raise InputError(
                f'{table.place()}: "{table.headers[varied[0]]}" and "{table.headers[other]}" may '
                f'both be the {meaning}, and divide the runs differently. Name one "{meaning}".'
            )
    return varied or (candidates if may_be_one else [])


def _check_spelling(table: TypedTable) -> None:
    """Other columns are allowed, so a misspelt one would be ignored."""
    missing = [name for name, meaning in _SPELLED.items() if meaning not in table.candidates]
    for header in table.headers:
        text = letters(header)
        alike = [name for name in missing if name[0] == text[:1] and abs(len(name) - len(text)) < 2]
        near = difflib.get_close_matches(text, alike, 1, MISSPELLING_SIMILARITY)
        if near and not NAMES.meaning(header):
            raise InputError(
                f'{table.place()}: the column "{header}" is not known. Did you mean {near[0]}? '
                "Rename it."
            )


def covariate_name(header: str) -> str:
    """As `compare.covariates` names a column. SDRF's characteristics[age] is called age."""
    name = re.sub(r"[\s_\-]+", " ", header.lower()).strip()
    return re.sub(r"^(?:characteristics|comment|factor ?value) ?\[(.*)\]$", r"\1", name)
