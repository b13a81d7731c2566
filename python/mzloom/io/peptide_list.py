"""Lists of peptides to look for: one a line, or a table without spectra."""

from collections.abc import Callable
from pathlib import Path

import polars as pl

from mzloom._text import read_head, read_text
from mzloom.chemistry.masses import compositions
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError
from mzloom.io.headers import TIMES, Names
from mzloom.io.psms import is_xml
from mzloom.io.psms.cells import Table, has
from mzloom.io.psms.plain import MODIFICATIONS, SCAN, SOURCE, SPECTRUM, plain_columns
from mzloom.io.psms.record import MAX_CHARGE
from mzloom.io.tables import Layout, key
from mzloom.io.typed import TypedTable, find_typed_header, read_sheet

SAMPLED_LINES = 200
"""Lines tried as peptides to recognise a list, so that a long file is not parsed twice."""
_NAMES = Names(
    peptidoform=(
        "peptidoform",
        "(peptide)? modified (peptide)? sequence",
        "full sequence",
        "modified peptide",
    ),
    peptide=("peptide", "(peptide|stripped|base)? (sequence|seq)"),
    charge=("charge", "(precursor|assumed)? charge (state)?|z"),
    rt=(*TIMES, "scan retention time"),
    proteins=(
        "proteins",
        "(protein|uniprot)? accession|protein id",
        "protein",
        "uniprot|protein (list|group)",
    ),
)
_SCHEMA = pl.Schema(
    {
        "peptide": pl.String(),
        "charge": pl.Float64(),
        "rt": pl.Float64(),
        "proteins": pl.List(pl.String),
    }
)


def is_peptide_list(path: Path) -> bool:
    """Whether it has a list's header, or at least half of its first lines are peptides."""
    if is_xml(path):
        return False
    if _find_header(head := read_head(path)):
        return True
    lines = _bare_lines(head)["peptide"].head(SAMPLED_LINES)
    return 2 * to_proforma(lines)["peptidoform"].count() > max(lines.n_unique(), 1) - 1


def _find_header(text: str) -> Layout | None:
    """That of a table of peptides which names no spectra and no runs."""
    layout = find_typed_header(text, _NAMES, lambda found: bool(found & {"peptide", "peptidoform"}))
    # In capitals and alone, a word such as PEPTIDES may be a peptide.
    if layout and len(layout.keys) == 1 and layout.headers[0].isupper():
        return layout if layout.keys[0] in ("peptide", "sequence") else None
    elsewhere = (*SPECTRUM, *SCAN, *SOURCE, "psmid", "spectral angle")
    return None if layout is None or has(elsewhere)(layout.keys) else layout


def _table_rows(path: Path, inform: Callable[[str], None]) -> pl.DataFrame:
    table = TypedTable(read_sheet(path, _find_header, "a column named peptide"), _NAMES)
    cells = {name: table.text(name) for name in ("peptidoform", "peptide", "proteins")}
    for at, header in enumerate(map(key, table.headers)):
        if MODIFICATIONS.fullmatch(header):
            cells[header], table.used[at] = table.columns[at], "modifications"
    texts = pl.DataFrame(cells, dict.fromkeys(cells, pl.String)).select(pl.all().replace("", None))
    columns = plain_columns(Table(path, texts))
    rows = texts.with_columns(
        peptide=columns["peptide"],
        charge=pl.coalesce(table.numbers("charge"), columns["charge"]),
        rt=table.seconds(),
        proteins=columns["proteins"],
    )
    for sentence in table.description():
        inform(sentence)
    return rows.select(pl.col(name).cast(dtype) for name, dtype in _SCHEMA.items())


def _bare_lines(text: str) -> pl.DataFrame:
    line = pl.col("peptide").str.strip_chars(' \t,;"\xa0')
    lines = pl.DataFrame({"peptide": text.split("\n")}).select(line)
    lines = lines.filter(line != "", ~line.str.starts_with("#"))
    charge = line.str.extract(r"/[+-]?(\d+)$").cast(pl.Float64)
    return pl.concat([_SCHEMA.to_frame(), lines.with_columns(charge=charge)], how="diagonal")


def read_peptide_list(path: Path, inform: Callable[[str], None] = lambda _: None) -> pl.DataFrame:
    """Columns peptide, peptidoform, charge, rt, proteins, and `fault`: why a row is unusable.
    `inform` is told how a table was understood, a sentence at a time."""
    is_table = _find_header(read_head(path))
    rows = _table_rows(path, inform) if is_table else _bare_lines(read_text(path))
    text = pl.col("peptide")
    rows = rows.drop_nulls("peptide").with_columns(
        pl.when(text.str.contains("^[a-z]+$")).then(text.str.to_uppercase()).otherwise(text)
    )
    if rows.is_empty():
        raise InputError(f"{path}: the list has no peptides. Write one peptide in each row.")
    if len(bad := rows.filter(~pl.col("charge").abs().is_between(1, MAX_CHARGE))):
        raise InputError(
            f"{path}: {bad['peptide'][0]} has the charge {bad['charge'][0]:g}. "
            f"Give a charge from 1 to {MAX_CHARGE}, or leave it out."
        )
    rows = rows.join(to_proforma(rows["peptide"]), on="peptide", maintain_order="left")
    masses = compositions(rows["peptidoform"]).select("peptidoform", "mass")
    unknown = pl.when(pl.col("mass").is_null()).then(pl.lit("a residue has no definite mass"))
    rows = rows.join(masses, on="peptidoform", how="left", maintain_order="left")
    return rows.with_columns(
        pl.col("charge").abs().cast(pl.Int8),
        pl.col("proteins").fill_null([]).list.eval(pl.element().str.strip_chars()),
        fault=pl.coalesce("fault", unknown),
    ).drop("mass")
