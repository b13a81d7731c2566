"""Search results in any format, as one table."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl
from polars.datatypes import DataType, DataTypeClass

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._text import read_head
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError, listing
from mzloom.io.parquet import is_parquet
from mzloom.io.paths import Paths, as_paths, expand
from mzloom.io.psms.engines import (
    find_engine,
    is_sage_parquet,
    read_engine_table,
    read_sage_parquet,
)
from mzloom.io.psms.folders import final_results
from mzloom.io.psms.record import MAX_CHARGE, Hits
from mzloom.io.psms.scores import rank_scores, score_columns
from mzloom.io.psms.statquest import is_statquest, read_statquest
from mzloom.io.tables import find_header, key

_NAMES = re.compile(
    r"\.(idxml|mzid|mzidentml|pep\.?xml|pout|psmtsv|psms|tsv|csv|txt|sage\.parquet)(\.gz|\.bz2)?$",
    re.IGNORECASE,
)
_Schema = dict[str, DataType | DataTypeClass]
_Names = Mapping[str, str] | None
_SCHEMA: _Schema = {
    "source": pl.String,
    "spectrum": pl.String,
    "scan": pl.Int64,
    "rt": pl.Float64,
    "precursor_mz": pl.Float64,
    "peptidoform": pl.String,
    "charge": pl.Int8,
    "stated_mass": pl.Float64,
    "proteins": pl.List(pl.String),
    "decoy": pl.Boolean,
    "rank": pl.Int32,
    "passes": pl.Boolean,
    "is_filtered": pl.Boolean,
    "score": pl.Float64,
    "score_name": pl.String,
    "higher_is_better": pl.Boolean,
    "stated_q": pl.Float64,
    "states_q": pl.Boolean,
    "highest_q": pl.Float64,
    "stated_pep": pl.Float64,
    "stated_sites": pl.String,
    "fault": pl.String,
}
_EXTRA: _Schema = {
    "file line": pl.UInt32,
    "query": pl.UInt32,
    "order": pl.Float64,
    "peptide": pl.String,
    "adduct": pl.String,
    "feature": pl.UInt32,
    "feature_rt": pl.Float64,
    "title": pl.String,
    "measured_mass": pl.Float64,
    "mass_shift": pl.Float64,
    "before": pl.String,
    "after": pl.String,
}
"""A hit's line in a table, or its spectrum's number in XML and its order there; the peptide in the
engine's notation; the feature of a map that it is assigned to; and what open searches add: the
precursor's neutral mass, its excess over the peptide's, and the residues around the peptide."""
_OPENMS = ("idXML", "featureXML", "consensusXML")
_LAST_RANK = 1_000_000
"""Higher ranks are cut to this, so that a corrupt one still fits the column's 32 bits."""


@frozen
class Results:
    format: str
    sources: list[str]
    """The spectra files that the results name; "" stands for PSMs that name none."""
    psms: pl.DataFrame
    """Null is "not stated". `fault` says why a PSM cannot be used. `is_filtered` PSMs may be
    accepted without an error rate, and `highest_q` is the FDR that the engine has filtered at."""


def empty_psms() -> pl.DataFrame:
    return pl.DataFrame(schema=_SCHEMA)


def is_xml(path: Path) -> bool:
    return not is_parquet(path) and read_head(path).lstrip().startswith("<")


def _reader(path: Path) -> Callable[[Path], Iterator[Hits]] | None:
    if is_parquet(path):
        return read_sage_parquet
    head = read_head(path)
    if head.lstrip().startswith("<"):
        return _read_xml
    return (
        read_engine_table if find_engine(head) else read_statquest if is_statquest(head) else None
    )


def _format(path: Path) -> str | None:
    if is_parquet(path):
        return "Sage" if is_sage_parquet(path) else None
    found = find_engine(read_head(path))
    return "XML" if is_xml(path) else found[0] if found else None


def result_files(
    paths: Paths, names: _Names = None, inform: Callable[[str], None] = lambda _: None
) -> list[Path]:
    """The files given, and each folder's files that hold PSMs or have all the columns `names`.

    Of a search engine's output folder, only its final results are taken, and `inform` is told.
    """
    wanted = {key(name) for name in (names or {}).values()}

    def holds_psms(file: Path) -> bool:
        named = (
            wanted
            and not is_parquet(file)
            and find_header(read_head(file), lambda keys: wanted <= set(keys))
        )
        return bool(named or _reader(file))

    files = []
    for given in as_paths(paths):
        if given.is_dir() and (output := final_results(given, _NAMES, _format)):
            engine, final = output
            shown = listing(file.relative_to(given).as_posix() for file in final)
            inform(f"{given} is {engine}'s output. Only its final results are read: {shown}.")
            files += expand(final, _NAMES, "search results")
            continue
        found = expand(given, _NAMES, "search results")
        if given.is_dir():
            found = list(filter(holds_psms, found))
            if not found:
                raise InputError(f"{given}: the folder has no search results. Check the path.")
        files += found
    for file in files:
        if file.suffix.lower() == ".oms":
            raise InputError(
                f"{file}: OpenMS's SQLite format is not read. Convert it: "
                f'IDFileConverter -in "{file.name}" -out "{file.stem}.idXML", or for a feature map '
                f'FileConverter -in "{file.name}" -out "{file.stem}.featureXML"'
            )
    return sorted(set(files))


def read_results(path: Path, extra: Sequence[str] = (), names: _Names = None) -> Results:
    """`extra` are columns of `_EXTRA` to keep too; `names` are as in `read_engine_table`."""
    pieces = list(read_pieces(path, extra, names))
    sources = sorted({source for piece in pieces for source in piece.sources})
    return Results(pieces[0].format, sources, pl.concat(piece.psms for piece in pieces))


def read_pieces(path: Path, extra: Sequence[str] = (), names: _Names = None) -> Iterator[Results]:
    """A table comes in pieces, since one may hold a whole cohort; an XML file comes whole."""
    choices = None
    reader = _reader(path) or read_engine_table
    for hits in read_engine_table(path, names) if reader is read_engine_table else reader(path):
        choices = choices or _score_choices(path, hits, (names or {}).get("score"))
        table = hits.table.with_columns(**score_columns(hits.scores, choices))
        yield _standard(hits, table, _SCHEMA | {name: _EXTRA[name] for name in extra})


def _score_choices(path: Path, hits: Hits, wanted: str | None) -> list[tuple[str, bool | None]]:
    """The score that the user named, if any. A plain table has it under our name already."""
    ranked, scores = rank_scores(hits), hits.scores.columns
    if not wanted or hits.format == "table" or hits.table.is_empty():
        return ranked
    if named := [(name, dict(ranked).get(name)) for name in scores if key(name) == key(wanted)]:
        return named
    raise InputError(
        f'{path}: it has no score "{wanted}". Name one of {listing(scores, len(scores))}.'
    )


def _standard(hits: Hits, table: pl.DataFrame, schema: _Schema) -> Results:
    absent = {name: pl.lit(None, kind) for name, kind in schema.items() if name not in table}
    table = table.with_columns(**absent).drop("peptidoform")
    table = table.join(
        to_proforma(table["peptide"]), on="peptide", how="left", maintain_order="left"
    )
    charge = pl.col("charge").abs()
    table = table.with_columns(
        source=pl.col("source").fill_null(""),
        states_q=pl.col("stated_q").is_not_null().any().over("score_name"),
        # A file that marks some hits as failing has been filtered by its engine.
        is_filtered=pl.col("is_filtered").fill_null(hits.scores.is_empty())
        | (pl.col("passes").any() & ~pl.col("passes").all()),
        scan=_scan_numbers(table),
        rt=pl.when(pl.col("rt") >= 0, pl.col("rt").is_finite()).then("rt"),
        precursor_mz=pl.when(pl.col("precursor_mz") > 0).then("precursor_mz"),
        charge=pl.when(charge.is_between(1, MAX_CHARGE), charge % 1 == 0).then(charge),
        rank=pl.col("rank").clip(0, _LAST_RANK),
        proteins=pl.col("proteins")
        .fill_null([])
        .list.eval(pl.element().str.extract(r"(\S+)").drop_nulls().unique().sort()),
        fault=pl.coalesce(
            "fault",
            "fault_right",
            pl.when(pl.col("peptide").is_null()).then(pl.lit("it has no peptide")),
        ),
    )
    table = table.select(pl.col(name).cast(kind) for name, kind in schema.items())
    return Results(hits.format, sorted({*hits.sources, *table["source"].unique()}), table)


def _scan_numbers(table: pl.DataFrame) -> pl.Series:
    """From the first of several places that has one. Most files need only the first."""
    title = pl.col("title" if "title" in table else "spectrum")
    text, stated = pl.coalesce("spectrum", title), pl.col("scan").cast(pl.Int64, strict=False)
    scans = pl.Series([None], dtype=pl.Int64).new_from_index(0, len(table))
    for place in (
        text.str.extract(r"(?:scan=|scanId=|scan:\s*)(\d+)"),
        pl.when(stated > 0).then(stated),
        pl.coalesce(title, "spectrum").str.extract(r"\.(\d+)\.\d+\.\d+\b"),
        title.str.extract(r"(?i)\bscans?[=:]\s*(\d+)"),
        text.str.extract(r"^(?:index=|spectrum=)?(\d+)(?:-\d+)?$"),
    ):
        if scans.has_nulls():
            scans = table.select(pl.coalesce(scans, place.cast(pl.Int64, strict=False))).to_series()
    return scans


def _read_xml(path: Path) -> Iterator[Hits]:
    if _core.root_element(path) == "percolator_output":
        raise InputError(
            f"{path}: Percolator's XML is not read. Give its tab-separated results, which "
            "--results-psms and --decoy-results-psms write."
        )
    found = _core.read_psms(path)

    def frame(columns: dict[str, object]) -> pl.DataFrame:
        texts = {name: pl.String for name, values in columns.items() if isinstance(values, list)}
        table = pl.DataFrame(columns, schema_overrides=texts, nan_to_null=True)
        return table.with_columns(pl.col(pl.String).replace("", None))

    hits = frame(found["hits"])
    table = hits.hstack(frame(found["queries"])[hits["query"]]).with_columns(
        pl.col("decoy", "passes").replace(-1, None).cast(pl.Boolean),
        pl.col("proteins").str.split("\n"),
    )
    scores, main = frame(dict(found["scores"])), dict(found["main_scores"])
    # idXML gives no ranks, and other formats give ties the same one.
    by_score = [
        scores[name] * (-1 if higher else 1) for name, higher in main.items() if name in scores
    ]
    order = pl.coalesce("rank", *by_score, pl.lit(0.0))
    table = table.with_columns(order=order).with_columns(
        rank=pl.col("order").rank("ordinal").over("query", "precursor_mz", "charge")
    )
    if found["format"] not in _OPENMS:
        table = table.with_columns(rank=pl.max_horizontal("rank", "order"))
    yield Hits(found["format"], table, scores, main, found["sources"])
