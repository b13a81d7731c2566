"""Experimental designs: the plain table, SDRF, and those of OpenMS, MaxQuant and FragPipe."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom._text import read_head
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.design_columns import choose_columns, covariate_name, factor_values
from mzloom.io.design_forms import Warn, find_design_header, is_manifest, read_any_form
from mzloom.io.design_labels import is_annotation, read_labels
from mzloom.io.groups import DEFAULT_GROUP, counts_in_each_group, role_of
from mzloom.io.numbers import MISSING
from mzloom.io.paths import natural_order, run_names
from mzloom.io.tables import FALSE, TRUE, key
from mzloom.io.typed import TypedTable

ROLES = ("sample", "blank", "qc", "library", "standard", "bridge")
_UNKNOWN_SUBJECT = ("", "unknown", "none", "?", "-")
"""Rows that share such a word are not from one subject."""
_ROLE_OF_TYPE = {
    **{role: role for role in ROLES if role not in ("standard", "bridge")},
    **dict.fromkeys(("study sample", "single cell", "unknown"), "sample"),
    **dict.fromkeys(("empty", "solvent", "solvent blank", "double blank"), "blank"),
    **dict.fromkeys(("quality control", "quality control sample", "pooled qc"), "qc"),
    "spectral library": "library",
}
"""What SDRF and instruments' sequence tables write. A negative control is no blank: it may be the
beads of a pull-down. A standard there may be a sample that is to be compared."""
_BRIDGE = re.compile(r"(?i)(bridge|bridging|norm|pool(ed)?|gis)([ _-]?(sample|channel))?[ _-]?\d*")
"""What a channel that all plexes share is called as a group or a sample, or typed as in SDRF."""
MAX_BRIDGES = 2
"""The channels that a plex spends on them."""
_POOLED = "characteristics[pooled sample]"
_NO_GROUPING = re.compile(
    r"comment\[.*|.*(replicate|fraction).*|rep|name|label|sample|(source|assay) name"
)
"""Columns that divide runs without being a condition."""
_GROUP_LIKE = re.compile(r"treat|condition|group|genotype|phenotype|disease|strain|class|cohort")
"""Names that suggest a condition even where each run has a value of its own."""
_NO_COVARIATES = ("file", "sample", "fraction", "reference", "role", "label")
_NUMBERED = re.compile(r"(?i)([a-z]?)[a-z]*[ ._#-]*(\d{1,9})(?:[.,]0{1,2})?")
_ALLELES = re.compile(r"(?i)[a-z]|(?:([a-z])/?\1)+")
COVARIATES = pl.List(pl.Struct({"name": pl.String, "value": pl.String}))
SCHEMA = pl.Schema(
    {
        "run": pl.String(),
        "file": pl.String(),
        "label": pl.String(),
        "sample": pl.String(),
        "group": pl.String(),
        "fraction": pl.Int32(),
        "replicate": pl.Int32(),
        "subject": pl.String(),
        "role": pl.String(),
        "reference": pl.Boolean(),
        "covariates": COVARIATES,
    }
)


@frozen
class _Row:
    table: TypedTable
    columns: dict[str, int]
    number: int
    label: str | None

    @property
    def place(self) -> str:
        return self.table.place(self.number)

    def cell(self, at: int | None) -> str:
        return "" if at is None else self.table.columns[at][self.number]

    def value(self, meaning: str) -> str:
        """Empty if it is missing."""
        cell = self.cell(self.columns.get(meaning))
        return "" if cell.lower() in MISSING else cell

    def require(self, meaning: str) -> None:
        """A column that is there must be filled. An empty cell may be part of a merged one."""
        if (at := self.columns.get(meaning)) is not None and not self.cell(at):
            name = self.table.headers[at]
            raise InputError(f'{self.place}: the column "{name}" is empty. Fill it in.')


def is_design(path: Path) -> bool:
    head = read_head(path)
    return bool(find_design_header(head)) or is_manifest(path, head) or is_annotation(path)


def read_design(
    path: Path,
    warn: Warn = lambda message: None,
    inform: Warn = lambda sentence: None,
    spectra: Sequence[Path] = (),
    has_formula: bool = False,
) -> pl.DataFrame:
    """One row for each run, or with labels for each label of a run. Runs of the same sample and
    replicate are fractions of each other. `inform` is told how the file was understood, a sentence
    at a time. The `spectra` are for a design that names no files. One that `has_formula` needs no
    groups."""
    table = read_any_form(path, warn, spectra)
    columns = choose_columns(table)
    if not table.lines:
        raise InputError(f"{path}: the design has a header but no rows. Add a row for each run.")
    if "file" not in columns:
        raise InputError(f"{table.place(0)}: the row names no file. Fill it in.")
    if "group" not in columns and "group" in map(key, table.headers):
        raise InputError(
            f'{table.place(0)}: the column "group" is empty. Fill it in, or remove it.'
        )
    rows = [_Row(table, columns, *row) for row in enumerate(read_labels(table))]
    design = _with_samples(_with_one_spelling(_entries(rows), path, warn), table, columns)
    _check_runs(rows, design)
    design = design.unique(["run", "label"], keep="first", maintain_order=True)
    design = design.with_columns(design_row=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))
    design = design.sort("run", "design_row")
    if not has_formula:
        _warn_of_unread_groups(table, design, warn)
    for sentence in table.description("Kept as factors, covariates or concentrations"):
        inform(sentence)
    if set(design["group"]) != {DEFAULT_GROUP} or not has_formula:
        inform(_summary(design))
    # Repeats of a sample's fraction are technical replicates, in the stated order or else by name.
    order = pl.struct(pl.col("replicate").fill_null(0), "run").rank("ordinal")
    stated = pl.col("replicate").rank("dense").over("sample")
    unique = pl.col("replicate").is_not_null() & (
        pl.len().over("sample", "fraction", "replicate") == 1
    )
    replicate = pl.when(unique.all().over("sample")).then(stated)
    return design.with_columns(
        replicate=replicate.otherwise(order.over("sample", "fraction")).cast(pl.Int32)
    )


def _entries(rows: Sequence[_Row]) -> pl.DataFrame:
    """What each row says. Its sample and subject are null if it does not name them."""
    table, columns = rows[0].table, rows[0].columns
    levels = factor_values(table)
    biological = next((m for m in ("subject", "bioreplicate", "replicate") if m in columns), "")
    covariates = {
        covariate_name(header): at
        for at, header in enumerate(table.headers)
        if header
        and table.used.get(at) not in _NO_COVARIATES
        and key(header) != "group"
        and key(header) not in ("subject", "bioreplicate", "msstats bioreplicate")
        and any(cell.lower() not in MISSING for cell in table.columns[at])
    } | {name: columns[name] for name in ("batch", "order") if name in columns}
    if "replicate" in table.candidates:
        covariates["replicate"] = table.candidates["replicate"][0]
    entries: list[dict[str, Any]] = []
    groups = [row.cell(columns.get("group")) or "|".join(map(row.cell, levels)) for row in rows]
    bridges = _bridge_groups(rows, groups)
    for row, group in zip(rows, groups, strict=True):
        role = _role(row) or role_of(group) or _role_of_channel(row, group, bridges)
        row.require("file")
        if role not in ROLES[1:]:
            for meaning in ("sample", "group", biological):
                row.require(meaning)
        elif group.lower() in MISSING and "group" in columns:
            group = role or ""
        if (reference := (row.value("reference") or "no").lower()) not in (*TRUE, *FALSE):
            raise InputError(f'{row.place}: reference is "{reference}". Write true or false.')
        subject = row.value(biological)
        entries.append(
            {
                "file": row.cell(columns["file"]).replace("\\", "/"),
                "label": row.label,
                "sample": row.value("sample") or None,
                "group": group or DEFAULT_GROUP,
                "subject": None if subject.lower() in _UNKNOWN_SUBJECT else subject,
                "role": role,
                "reference": reference in TRUE,
                "covariates": [
                    {"name": name, "value": row.cell(at)}
                    for name, at in sorted(covariates.items())
                    if row.cell(at).lower() not in ("", "not available", "not applicable")
                ],
            }
        )
    return pl.DataFrame(entries, SCHEMA).with_columns(
        run=pl.Series(run_names([Path(entry["file"]) for entry in entries])),
        fraction=_numbered(rows, "fraction").fill_null(1),
        replicate=_numbered(rows, "injection"),
    )


def _role(row: _Row) -> str | None:
    if not (word := key(row.value("role"))):
        # Such a column may as well say "plasma", which is no mistake.
        term = re.sub(r"^(?:.*;)?\s*nt=([^;]*).*", r"\1", key(row.value("type")))
        return _ROLE_OF_TYPE.get(term)
    if word not in ROLES:
        raise InputError(
            f'{row.place}: the role is "{row.value("role")}".{suggestion(word, ROLES)} '
            "Write sample, blank, qc, library, standard or bridge, or leave it empty."
        )
    if word == "bridge" and not row.label:
        raise InputError(
            f"{row.place}: a bridge is a channel that several plexes share, but the design names "
            "no labels. Add a column named label, or write qc for a pooled run."
        )
    return "bridge" if word == "standard" and row.label else word


def _bridge_groups(rows: Sequence[_Row], groups: Sequence[str]) -> set[str]:
    """Norm may as well be normoxia. It is if it fills a plex, or if one group needs it."""
    named = {group for group in groups if _BRIDGE.fullmatch(group)}
    places = Counter(zip(groups, (row.value("file") for row in rows), strict=True))
    samples = {row.value("sample") for row, it in zip(rows, groups, strict=True) if it in named}
    if len(set(groups) - named) == 1 and len(samples) > 1:
        return set()
    return named - {group for (group, _), count in places.items() if count > MAX_BRIDGES}


def _role_of_channel(row: _Row, group: str, bridges: set[str]) -> str | None:
    """Without a role of its own. MSstatsTMT's conditions Norm and Empty are roles."""
    has_group, kind = group.lower() not in MISSING, row.value("type")
    name, headers = group if has_group else row.value("sample"), [*map(key, row.table.headers)]
    pooled = key(row.cell(headers.index(_POOLED) if _POOLED in headers else None))
    is_pool = _BRIDGE.fullmatch(name) or pooled.startswith(("pooled", "sn="))
    is_bridge = group in bridges if has_group else is_pool
    if row.label and (is_bridge or _BRIDGE.fullmatch(kind) or key(kind) == "reference"):
        return "bridge"
    return "blank" if row.label and key(name) in ("empty", "unused") else None


def _numbered(rows: Sequence[_Row], meaning: str) -> pl.Series:
    """From numbers such as 2, F2 or "Fraction 2", or else from names in their natural order."""
    cells = [row.value(meaning).casefold() for row in rows]
    filled = [cell for cell in cells if cell]
    found = {cell: parts for cell in filled if (parts := _NUMBERED.fullmatch(cell))}
    prefixes = {parts[1] for parts in found.values()} - {""}
    if len(found) == len(set(filled)) and len(prefixes) <= 1:
        numbers = {cell: int(parts[2]) for cell, parts in found.items()}
    # Names that no two runs share would keep every run apart.
    elif len(set(filled)) < len(filled) and (len(prefixes) > 1 or not found):
        numbers = {cell: at for at, cell in enumerate(sorted(set(filled), key=natural_order), 1)}
    else:
        odd = next((cell for cell in filled if cell not in found), filled[-1])
        row = rows[cells.index(odd)]
        name = row.table.headers[row.columns[meaning]]
        raise InputError(f'{row.place}: {name} is "{row.value(meaning)}". Give a whole number.')
    return pl.Series([numbers.get(cell) for cell in cells], dtype=pl.Int32)


def _with_samples(design: pl.DataFrame, table: TypedTable, columns: dict[str, int]) -> pl.DataFrame:
    """Fill in the samples and subjects that the design does not name."""
    in_group = pl.concat_str("group", "subject", separator="_")
    samples = design.filter(is_of_sample())
    sample = pl.col("sample")

    def of_label(name: pl.Expr) -> pl.Expr:
        return pl.concat_str(
            name, pl.col("label").str.strip_prefix("#"), separator="_", ignore_nulls=True
        )

    if "injection" in columns and key(table.headers[columns["injection"]]) == "fraction group":
        stated = pl.col("replicate").cast(pl.String)
        sample = pl.coalesce(sample, pl.when(stated.is_not_null()).then(of_label(stated)))
    elif "plex" in columns and design["label"].count():
        sample = pl.coalesce(sample, of_label(pl.lit(pl.Series(table.columns[columns["plex"]]))))
    elif "sample" not in columns:
        for name, parts in (("fraction", "fractions"), ("replicate", "technical replicates")):
            is_split = samples[name].drop_nulls().n_unique() > 1
            if is_split and samples["subject"].has_nulls() and samples["group"].n_unique() > 1:
                raise InputError(
                    f"{table.place()}: the design has {parts}, but does not say which belong "
                    "together, so they would be tested as samples. Add a column named sample."
                )
            sample = in_group if is_split else sample
    design = design.with_columns(sample=pl.coalesce(sample, of_label(pl.col("run"))))
    if "replicate" in columns:
        design = design.with_columns(subject=in_group)
    elif "bioreplicate" in columns:
        design = with_own_replicates(design)
    return design.with_columns(subject=pl.coalesce("subject", "sample"))


def is_of_sample() -> pl.Expr:
    return pl.col("role").fill_null("sample") == "sample"


def with_own_replicates(runs: pl.DataFrame) -> pl.DataFrame:
    """Where each group counts its replicates from 1, they are different subjects. Their numbers
    are kept as the covariate bioreplicate, by which `compare.paired` can pair them."""
    named = runs.filter(is_of_sample()).drop_nulls("subject")
    is_counted = counts_in_each_group(named.select("group", "subject").rows())
    # Without groups, a formula's factors may still count them.
    if not is_counted and named["group"].n_unique() != 1:
        return runs
    number = pl.struct(name=pl.lit("bioreplicate"), value="subject")
    return runs.with_columns(
        subject=pl.concat_str("group", "subject", separator="_") if is_counted else "subject",
        covariates=pl.when(pl.col("subject").is_null())
        .then("covariates")
        .otherwise(pl.concat_list("covariates", number)),
    )


def _check_runs(rows: Sequence[_Row], design: pl.DataFrame) -> None:
    runs: dict[tuple[str, str | None], dict[str, Any]] = {}
    fractions: dict[str, int] = {}
    samples: dict[str, dict[str, Any]] = {}
    for row, entry in zip(rows, design.iter_rows(named=True), strict=True):
        if runs.setdefault((entry["run"], entry["label"]), entry) != entry:
            what = "label of the run" if row.label else "run"
            raise InputError(
                f'{row.place}: the {what} "{entry["run"]}" is listed twice, with different values. '
                f"Give each {what} one row."
            )
        if fractions.setdefault(entry["run"], entry["fraction"]) != entry["fraction"]:
            raise InputError(
                f'{row.place}: the run "{entry["run"]}" is in two fractions. Give all its labels '
                "the same one."
            )
        first = samples.setdefault(entry["sample"], entry)
        if (first["role"] == "blank") != (entry["role"] == "blank"):
            raise InputError(
                f'{row.place}: only some runs of the sample "{entry["sample"]}" are blanks, and '
                "they would be averaged with the others. Give the blanks their own sample name."
            )
        for name in ("group", "subject"):
            if first[name] != entry[name] and (name == "group" or entry["role"] not in ROLES[1:]):
                raise InputError(
                    f'{row.place}: the sample "{entry["sample"]}" is in the {name}s '
                    f'"{first[name]}" and "{entry[name]}". Give different samples different names.'
                )


def _summary(design: pl.DataFrame) -> str:
    samples = design.filter(is_of_sample())
    groups = samples.group_by("group").agg(pl.col("subject").n_unique(), pl.min("design_row"))
    counts = (f'{count} of "{group}"' for group, count, _ in groups.sort("design_row").iter_rows())
    text = f"Biological replicates: {listing(counts) or 'none'}."
    if samples.unique(["group", "subject"])["subject"].is_duplicated().any():
        text += " A subject that is in several groups makes a pair."
    for role in ROLES[1:]:
        if len(runs := design.filter(role=role)):
            text += (
                f" Not compared, as {role} channels: {listing(runs['sample'].unique().sort(), 3)}."
                if design["label"].count()
                else f" Not compared, as {role} runs: {listing(runs['run'], 3)}."
            )
    return text


def one_spelling(names: pl.Series) -> pl.Series:
    """As the groups get it, and with 24 h taken for 24h."""
    name = pl.col(names.name)
    first = name.first().over(name.str.to_lowercase().str.replace_all(" ", ""))
    return names.zip_with(_may_differ(names), names.to_frame().select(first).to_series())


def _may_differ(names: pl.Series) -> pl.Series:
    return pl.Series([bool(_ALLELES.fullmatch(text or "")) for text in names])


def _with_one_spelling(design: pl.DataFrame, path: Path, warn: Warn) -> pl.DataFrame:
    """Names that differ only in case are one, unless they are like the genotypes Aa and aa. Samples
    of different groups are never one."""
    for column, within in (("group", []), ("sample", ["group"]), ("subject", [])):
        name = pl.col(column)
        first = name.first().over(*within, name.str.to_lowercase())
        may_differ = _may_differ(design[column])
        slips = design.filter(~may_differ).select(name, first=first).filter(name != pl.col("first"))
        if len(slips):
            alike = (
                f'"{first}" and "{other}"' for other, first in slips.unique().sort(column).rows()
            )
            warn(
                f"{path}: the {column}s {listing(alike)} differ only in upper and lower case, and "
                "are taken as one. If they are not, give them different names."
            )
        design = design.with_columns(pl.when(may_differ).then(name).otherwise(first))
    return design


def _warn_of_unread_groups(table: TypedTable, design: pl.DataFrame, warn: Warn) -> None:
    """Only a warning, since such a column may as well hold batches, and nothing is compared."""
    if set(design["group"]) != {DEFAULT_GROUP} or "group" in table.used.values():
        return
    candidates = []
    for at, name in enumerate(map(key, table.headers)):
        if not name or at in table.used or _NO_GROUPING.fullmatch(name):
            continue
        cells = list(filter(None, table.columns[at]))
        levels = len(set(cells))
        # Numbers that only some runs have are the concentrations of standards.
        is_partial = len(cells) < len(table.lines) and any(cell[:1].isdigit() for cell in cells)
        if not is_partial and levels > 1 and (levels < len(cells) or _GROUP_LIKE.search(name)):
            candidates.append(f'"{name}"')
    if candidates:
        is_sdrf = "comment[data file]" in map(key, table.headers)
        column = "factor value[...]" if is_sdrf else "group"
        warn(
            f'{table.path}: there is no column "{column}", so all runs are in one group. If the '
            f'groups are in the column {" or ".join(candidates)}, rename it to "{column}", or name '
            "it in compare.formula."
        )
