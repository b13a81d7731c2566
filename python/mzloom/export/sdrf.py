"""SDRF-Proteomics, which PRIDE takes with a submission: a row for each file and label."""

from operator import contains
from pathlib import Path, PurePath

import polars as pl

from mzloom.chemistry.labels import DIMETHYL, Labels
from mzloom.chemistry.modifications import name_of
from mzloom.chemistry.reporters import MS1_LABELS
from mzloom.errors import listing
from mzloom.export.formulas import names_as_text
from mzloom.export.own_search import OwnSearch, own_search
from mzloom.export.source import Source
from mzloom.export.text import refuse, write_header, write_rows
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.search.modifications import SiteModification

UNKNOWN = "not available"
_CHARACTERISTICS = ("organism", "organism part", "disease", "cell type")
_COMMENTS = ("instrument", "cleavage agent details")
"""With the characteristics, the columns that must be there and that a design may fill."""
_ENZYMES = {
    "trypsin": "NT=Trypsin;AC=MS:1001251",
    "trypsin/p": "NT=Trypsin/P;AC=MS:1001313",
    "lys-c": "NT=Lys-C/P;AC=MS:1001310",
    "lys-n": "NT=Lys-N;AC=MS:1003093",
    "arg-c": "NT=Arg-C;AC=MS:1001303",
    "asp-n": "NT=Asp-N;AC=MS:1001304",
    "glu-c": "NT=glutamyl endopeptidase;AC=MS:1001917",
    "chymotrypsin": "NT=Chymotrypsin;AC=MS:1001306",
}
_PLACES = {
    "": "Anywhere",
    "n-term": "Any N-term",
    "c-term": "Any C-term",
    "protein n-term": "Protein N-term",
    "protein c-term": "Protein C-term",
}
_SAMPLE_TYPES = {"blank": "empty", "qc": "quality control sample", "bridge": "bridge"}
_WRITTEN_ANEW = (
    *("replicate", "bioreplicate", "biological replicate", "technical replicate"),
    *("label", "technology type", "assay name"),
)
_OF_RUNS = ("batch", "order", "file uri")


def write(source: Source, path: Path) -> None:
    rows, search = _rows(source), own_search(source) if source.has_spectra else None
    given = _design_columns(source, rows["key"])
    known = {"organism": _organism(source)}
    if search and search.settings["specificity"] != "none":
        known["cleavage agent details"] = _ENZYMES[search.settings["enzyme"]]

    def cells(name: str) -> pl.Series:
        return given.get(name, pl.Series([known.get(name)] * len(rows), dtype=pl.String))

    others = sorted(given.keys() - {*_CHARACTERISTICS, *_COMMENTS, *_WRITTEN_ANEW, *_OF_RUNS})
    has_kinds = "sample type" not in others and (rows["kind"] != "study sample").any()
    columns: list[tuple[str, pl.Series | str]] = [
        ("source name", rows["sample"]),
        *((f"characteristics[{name}]", cells(name)) for name in (*_CHARACTERISTICS, *others)),
        ("characteristics[biological replicate]", rows["number"]),
        *[("characteristics[individual]", rows["subject"])] * _has_individuals(rows, given),
        *[("characteristics[sample type]", rows["kind"])] * has_kinds,
        ("assay name", rows["run"]),
        ("technology type", "proteomic profiling by mass spectrometry"),
        ("comment[label]", rows["label"]),
        *((f"comment[{name}]", cells(name)) for name in _COMMENTS),
        *(_searched(search) if search else ()),
        *((f"comment[{name}]", cells(name)) for name in _OF_RUNS if name in given),
        ("comment[technical replicate]", rows["replicate"]),
        ("comment[fraction identifier]", rows["fraction"]),
        ("comment[data file]", pl.Series([PurePath(it).name for it in rows["path"]])),
        *((f"factor value[{name}]", values) for name, values in _factors(source, rows, given)),
    ]
    table = rows.select(
        pl.lit(values).cast(pl.String).fill_null(UNKNOWN).alias(str(at))
        for at, (_, values) in enumerate(columns)
    )
    for column in table:
        refuse(column.unique(), r"[\t\n\r]", "a cell of SDRF is one line without tabs")
    table = names_as_text(table, *table.columns, warn=source.warn)
    with path.open("wb") as file:
        write_header(file, [name for name, _ in columns], "\t")
        write_rows(file, table, "\t")
    if lacking := [name for name in (*_CHARACTERISTICS, *_COMMENTS) if not cells(name).count()]:
        source.warn(
            f'These are written as "{UNKNOWN}": {listing(lacking, len(lacking))}. Fill in those '
            "that apply before you submit the file, or give the design columns of these names."
        )


def _design_columns(source: Source, runs: pl.Series) -> dict[str, pl.Series]:
    """The design's other columns, each with a cell for each of the `runs`."""
    if "covariates" not in source.result.tables:
        return {}
    rows = runs.to_frame("run")
    return {
        name: rows.join(cells, on="run", how="left", maintain_order="left")["value"]
        for (name,), cells in source.read("covariates").partition_by("name", as_dict=True).items()
    }


def _factors(
    source: Source, rows: pl.DataFrame, given: dict[str, pl.Series]
) -> list[tuple[str, pl.Series]]:
    """Those of the formula, or the columns that the groups were read from, or the groups."""
    parts = rows["group"].str.split("|")
    sources = [name for name, cells in given.items() if all(map(contains, parts.to_list(), cells))]
    names = source.result.manifest.get("comparisons", {}).get("factors") or sources
    names = names or ["group"] * (set(rows["group"]) != {DEFAULT_GROUP})
    return [(name, given.get(name, rows["group"])) for name in names]


def _rows(source: Source) -> pl.DataFrame:
    """Failed runs too, since they are submitted with the others. `key` is the run of covariates."""
    rows = source.read("runs").with_columns(key="run", label=pl.lit("label free sample"))
    if "channels" in source.result.tables:
        channels = source.read("channels").drop_nulls("sample")
        rows = channels.join(rows.select("run", "path"), on="run").with_columns(
            _label(source, channels),
            key="channel",
            replicate=pl.col("run").rank("dense").over("sample", "fraction", "label"),
        )
    rows = rows.sort("design_row", "run").with_row_index()
    subject = pl.coalesce("subject", "sample")
    return rows.with_columns(
        number=pl.col("index").min().over(subject).rank("dense").over("group"),
        kind=pl.col("role").replace_strict(_SAMPLE_TYPES, default="study sample"),
    )


def _label(source: Source, channels: pl.DataFrame) -> pl.Expr:
    label = pl.col("label")
    if "peptide_ratios" in source.result.tables:
        labels = Labels(**source.result.manifest["labels"])
        masses = labels.light_dimethyl, labels.medium_dimethyl, labels.dimethyl
        names = {
            it: f"DIMETHYL{mass - min(DIMETHYL)}"
            for it, mass in zip(MS1_LABELS, masses, strict=True)
        }
        return label.replace(names) if labels.dimethyl else ("SILAC " + label).alias("label")
    if channels["label"].str.starts_with("#").any():
        raise source.error("its channels are only numbered. Name their labels in the design.")
    return pl.when(label < "126").then("ITRAQ" + label).otherwise("TMT" + label).alias("label")


def _has_individuals(rows: pl.DataFrame, given: dict[str, pl.Series]) -> bool:
    """Whether a subject has several samples. Replicates that are only numbered are no subjects."""
    is_shared = rows.drop_nulls("subject").unique("sample")["subject"].is_duplicated().any()
    is_numbered = (
        "replicate" in given and (rows["subject"] == rows["group"] + "_" + given["replicate"]).all()
    )
    return is_shared and not is_numbered and not given.keys() & {"individual", "bioreplicate"}


def _organism(source: Source) -> str | None:
    """If the proteins that are no contaminants leave no doubt."""
    groups = source.read("protein_groups").filter(
        "accepted", ~pl.col("decoy"), ~pl.col("contaminant")
    )
    names = groups["organism"].drop_nulls().unique()
    return names[0].partition(" (")[0] if len(names) == 1 else None


def _searched(search: OwnSearch) -> list[tuple[str, str]]:
    def described(it: SiteModification, kind: str) -> tuple[str, str]:
        accession = f";AC={it.tag[1:-1]}" * it.tag.startswith("[UNIMOD")
        residue = f";TA={it.residue}" * bool(it.residue)
        text = f"NT={name_of(it.tag)}{accession}{residue};PP={_PLACES[it.terminus]};MT={kind}"
        return "comment[modification parameters]", text

    windows = {"precursor": search.precursor, "fragment": search.fragment}
    return [
        *(described(it, "Fixed") for it in search.fixed),
        *(described(it, "Variable") for it in search.variable),
        *(
            (f"comment[{kind} mass tolerance]", f"{max(it.minus, it.plus):.3g} {it.unit}")
            for kind, it in windows.items()
        ),
    ]
