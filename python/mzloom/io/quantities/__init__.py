"""Other tools' quantities of ions or peptides.

The table is read once, in pieces, and its values go to disk as numbers. Its distinct text is then
interpreted, and the values are put in order one run at a time.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from mzloom.errors import InputError
from mzloom.io.quantities.combine import Fragments, without_repeats
from mzloom.io.quantities.formats import PLAIN
from mzloom.io.quantities.header import Columns, Header, recognize
from mzloom.io.quantities.ions import ION, interpret, ion_table, numbered, protein_names
from mzloom.io.quantities.peptides import told_apart
from mzloom.io.quantities.record import Limits, Quantities
from mzloom.io.quantities.runs import name_runs
from mzloom.io.quantities.scan import Scan
from mzloom.io.quantities.source import Source
from mzloom.io.quantities.spill import Spill

__all__ = ["Limits", "Quantities", "is_quantities", "read_quantities"]


def is_quantities(path: Path) -> bool:
    """Whether the file's header is that of a table of ions' or peptides' quantities."""
    try:
        return Header(Source(path).header).match() is not None
    except InputError:
        return False


def read_quantities(
    source: Path | pl.DataFrame | pl.LazyFrame, limits: Limits, scratch: Path
) -> Quantities:
    """The result keeps its values in a file in the folder `scratch`, which the caller removes."""
    table = Source(source)
    columns = recognize(table.name, table.header)
    scan = Scan(table, columns, limits, scratch)
    try:
        return _assemble(table, columns, scan, limits)
    finally:
        scan.spill.path.unlink()


def _assemble(source: Source, columns: Columns, scan: Scan, limits: Limits) -> Quantities:
    form, dropped = columns.format, scan.dropped
    found, entries = scan.read()
    runs, numbers = name_runs(source, found)
    entries = interpret(source, form, entries, limits.decoy_pattern)
    entries = _spellings_apart(entries, scan.spill, numbers, form is PLAIN)
    entries = numbered(entries, scan.fragment)
    ions = ion_table(entries)

    def each_run(counts: Counter[str]) -> Iterator[pl.DataFrame]:
        for run, parts in zip(runs["run"], numbers, strict=True):
            rows = scan.spill.read(parts)
            rows = rows.with_columns(entries["feature"].gather(rows["entry"]))
            if rows["feature"].has_nulls():
                unused = rows.filter(pl.col("feature").is_null())["entry"]
                counts.update(dict(entries["left_out"].gather(unused).value_counts().rows()))
                rows = rows.drop_nulls("feature")
            distinct = without_repeats(rows, columns.repeats == "sum", counts)
            if columns.repeats == "refuse" and len(distinct) < len(rows):
                _refuse_conflicts(source, run, rows, ions)
            yield distinct

    features = entries.drop_nulls("ion").unique("feature").sort("feature")["ion"].to_numpy()
    fragments = None
    if len(features) > len(ions):
        fragments = Fragments(features, lambda: each_run(Counter()))
    spill = Spill(scan.spill.path.parent, ["ion", "intensity", *scan.details])
    for number, rows in enumerate(each_run(dropped)):
        rows = fragments.summed(rows, dropped) if fragments else rows.rename({"feature": "ion"})
        spill.write(number, rows)
    reasons = dict(sorted((+dropped).items()))
    if ions.is_empty():
        causes = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        raise InputError(
            f"{source.name}: no value is left ({causes}). "
            "Check that the tool quantified these runs, and the limits for q-values."
        )
    return Quantities(
        form.tool,
        columns.quantity_name,
        columns.quantity.is_normalized,
        ions,
        protein_names(entries),
        runs,
        reasons,
        spill,
        {run: number for number, run in enumerate(runs["run"])},
    )


def _spellings_apart(
    entries: pl.DataFrame, spill: Spill, runs: list[list[int]], may_mix: bool
) -> pl.DataFrame:
    """A tool has one spelling for an ion, so two spellings are two ions.

    A table that `may_mix` notations shows that only by giving them different values in one run.
    """
    is_used = pl.col("peptidoform").is_not_null()
    differ = is_used & (pl.col("peptide").n_unique().over(ION) > 1)
    clashes = entries.select(differ).to_series()
    if may_mix and clashes.any():
        doubtful = entries.select("peptide", *ION).with_row_index("entry").filter(clashes)
        proven = [
            spill.read(parts)
            .join(doubtful, "entry")
            .filter(differ, pl.col("intensity").n_unique().over(ION) > 1)["peptidoform"]
            .unique()
            for parts in runs
        ]
        clashes &= entries["peptidoform"].is_in(pl.concat(proven).implode())
    # All charges of a spelling keep one peptidoform.
    clashes = entries["peptide"].is_in(entries["peptide"].filter(clashes).implode())
    forms = told_apart(entries["peptidoform"], entries["peptide"], clashes)
    return entries.with_columns(peptidoform=forms)


def _refuse_conflicts(source: Source, run: str, rows: pl.DataFrame, ions: pl.DataFrame) -> None:
    distinct = rows.sort("line").unique(["feature", "intensity"], keep="first", maintain_order=True)
    if len(twice := distinct.filter(pl.col("feature").is_duplicated())):
        pair = twice.filter(pl.col("feature") == pl.col("feature").min()).head(2)
        peptidoform, charge = ions[ION].row(pair["feature"][0])
        ion = f"{peptidoform} with charge {charge}" if charge else peptidoform
        raise InputError(
            f"{source.place(*pair['line'])}: {ion} has two intensities in the run "
            f'"{run}" ({pair["intensity"][0]:.10g} and {pair["intensity"][1]:.10g}). Keep one, add '
            "them up, or add the column that tells them apart, such as the charge."
        )
