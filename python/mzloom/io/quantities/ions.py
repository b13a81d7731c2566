"""From a table's distinct entries to ions with their proteins."""

import polars as pl

from mzloom.errors import InputError
from mzloom.io.quantities.formats import Format
from mzloom.io.quantities.header import LABELLED
from mzloom.io.quantities.peptides import CHARGE_SUFFIX, peptidoforms, written
from mzloom.io.quantities.runs import if_unanimous
from mzloom.io.quantities.source import LINE, Source
from mzloom.io.tables import FALSE, TRUE

ION = ["peptidoform", "charge"]
MAX_CHARGE = 127
"""The most that the column holds, and more than any peptide carries."""
_BLANK = ("na", "nan", "n/a", "#n/a", "null", "none", "-")
_NAMES = ("gene", "description", "organism")
HEAVY = "a heavy-labelled standard (only light peptides are used)"


def interpret(source: Source, form: Format, entries: pl.DataFrame, decoys: str) -> pl.DataFrame:
    """Adds the peptidoform and why an entry is `left_out`; charge and proteins get their types."""

    def refuse(is_wrong: pl.Expr, role: str, fault: str) -> None:
        if len(bad := entries.filter(is_wrong)):
            cell = (bad[role][0] or "")[:60]
            raise InputError(f'{source.place(bad[LINE][0])}: the {role} "{cell}" {fault}')

    for role, pattern in form.labelled_cells.items():
        refuse(pl.col(role).str.contains(pattern), role, f"shows labelled samples. {LABELLED}")
    refuse(pl.col("peptide").is_null() & pl.col("passes"), "peptide", "is empty. Fill it in.")
    flag = pl.col("decoy").str.to_lowercase()
    is_flag = flag.is_in([*TRUE, *FALSE, *_BLANK, "decoy", "target"])
    refuse(~is_flag, "decoy", "is neither true nor false. Change it to true or false.")
    stated = pl.col("charge").str.replace(f"^.*{CHARGE_SUFFIX}", "$1").str.strip_chars("+")
    charge = stated.str.replace(r",0+$", "").cast(pl.Float64, strict=False)
    # Sage writes -1 where it has combined the charges, and others 0.
    is_charge = charge.is_in(pl.int_range(-1, MAX_CHARGE + 1).cast(pl.Float64).implode())
    is_wrong = ~is_charge.fill_null(False) & ~stated.str.to_lowercase().is_in(_BLANK)
    refuse(is_wrong, "charge", "is not a peptide's charge. Write a whole number, or nothing.")
    suffix = pl.col("peptide").str.extract(rf"[A-Z\])]{CHARGE_SUFFIX}").cast(pl.Int8, strict=False)
    charge = pl.when(charge.is_between(1, MAX_CHARGE)).then(charge).cast(pl.Int8).fill_null(suffix)

    refuse(_site_probability() > 1, "site_probability", "is above 1. Write 0.98 for 98%.")

    entries = entries.with_columns(
        site_probability=_site_probability(),
        peptide=written(entries),
        charge=charge,
        listed=pl.concat_str("proteins", "more_proteins", separator=";", ignore_nulls=True),
        contaminant=pl.col("contaminant").str.to_lowercase().is_in(TRUE).fill_null(False),
    )
    proteins = _accessions(entries["listed"].unique(), form.separators, decoys)
    entries = entries.drop("proteins").join(proteins, "listed", "left", maintain_order="left")
    is_heavy = ~pl.col("isotope").str.to_lowercase().is_in(["l", "light", *_BLANK])
    entries = entries.with_columns(
        left_out=pl.when(flag.is_in([*TRUE, "decoy"]) | pl.col("only_decoys"))
        .then(pl.lit("a decoy"))
        .when(is_heavy)
        .then(pl.lit(HEAVY))
    )
    used = entries.select(pl.when("passes", pl.col("left_out").is_null()).then("peptide"))
    return entries.with_columns(peptidoform=peptidoforms(used.to_series()))


def _site_probability() -> pl.Expr:
    """A number, or from MaxQuant's AS(0.98)T(0.02)K that of the least sure modification."""
    text = pl.col("site_probability").str.replace_all(",", ".")
    each = text.str.extract_all(r"\d[\d.]*").cast(pl.List(pl.Float32), strict=False)
    last = each.list.sum().round().cast(pl.Int64, strict=False).clip(1) - 1
    least = each.list.sort(descending=True).list.get(last, null_on_oob=True)
    return pl.coalesce(text.cast(pl.Float32, strict=False), least).fill_nan(None)


def _accessions(listed: pl.Series, separators: str, decoys: str) -> pl.DataFrame:
    text = pl.col("listed")
    # OpenSWATH's libraries count the proteins first, as in 2/P1/P2.
    counted = text.str.replace(r"^\d+/", "").str.replace_all("/", ";")
    text = pl.when(text.str.contains(r"^\d+/\D")).then(counted).otherwise(text)
    each = text.str.extract_all(rf"[^{separators}\s](?:[^{separators}]*[^{separators}\s])?")
    table = listed.to_frame().with_columns(
        all=each.list.filter(~pl.element().str.to_lowercase().is_in(_BLANK))
    )
    is_decoy = pl.element().str.contains(decoys) if decoys else pl.element().is_null()
    proteins = pl.col("all").list.filter(~is_decoy)
    only_decoys = (proteins.list.len() == 0) & (pl.col("all").list.len() > 0)
    return table.select("listed", proteins=proteins, only_decoys=only_decoys)


def numbered(entries: pl.DataFrame, fragment: list[str]) -> pl.DataFrame:
    """Adds the `ion` and its `feature`, which is a fragment or else the ion, in sorted order."""

    def number(columns: list[str]) -> pl.Expr:
        is_used = pl.col("peptidoform").is_not_null()
        return pl.when(is_used).then(pl.struct(columns).rle_id())

    order = [*ION, *fragment]
    # Unused entries come last, and so take no numbers from the others.
    ordered = entries.with_row_index("entry").sort(pl.col("peptidoform").is_null(), *order)
    return ordered.with_columns(ion=number(ION), feature=number(order)).sort("entry")


def ion_table(entries: pl.DataFrame) -> pl.DataFrame:
    used = entries.drop_nulls("ion").sort("ion")
    pairs = used.select("ion", "proteins").explode("proteins").drop_nulls().unique()
    proteins = pairs.sort("ion", "proteins").group_by("ion").agg("proteins")
    marked = used.filter("contaminant")["ion"]
    ions = used.filter(pl.col("ion").is_first_distinct()).select("ion", *ION)
    ions = ions.join(
        used.group_by("ion").agg(pl.max("site_probability")), "ion", maintain_order="left"
    )
    return ions.join(proteins, "ion", "left", maintain_order="left").select(
        *ION,
        pl.col("proteins").fill_null([]),
        pl.col("ion").is_in(marked.implode()).alias("contaminant"),
        "site_probability",
    )


def protein_names(entries: pl.DataFrame) -> pl.DataFrame:
    """Of several proteins in one cell, tools do not list the names in step."""
    named = entries.drop_nulls(["ion", "named"]).select(*_NAMES, accession="named").unique()
    return (
        named.filter(~pl.col("accession").str.contains(r";|^\d+/"))
        .with_columns(pl.col(*_NAMES).replace(["#N/A", "NaN", "NA"], None))
        .group_by("accession")
        .agg(map(if_unanimous, _NAMES))
        .filter(pl.any_horizontal(pl.col(*_NAMES).is_not_null()))
        .sort("accession")
    )
