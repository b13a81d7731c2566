"""A finished result folder."""

from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from mzloom._frames import pivoted
from mzloom.chemistry.masses import sequence
from mzloom.engine.folder import MANIFEST, WORK, read_manifest, recover
from mzloom.engine.migrations import current_table
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.paths import PathLike
from mzloom.schema import FEATURE_TABLES, RUNS, TABLES, Frame
from mzloom.schema.attributes import Tables
from mzloom.schema.comparisons import other_comparisons

PROTEIN_NAMES = ("gene", "description", "organism", "contaminant")
SHOWN_WARNINGS = 3
"""In a result's summary. The manifest has them all."""
PIVOTS = {
    "peak_quant": (["cluster_id"], "run"),
    "feature_quant": (["cluster_id"], "run"),
    "compound_quant": (["compound_id"], "run"),
    "concentrations": (["compound_id"], "run"),
    "ions": (["peptidoform", "charge", "polarity", "faims_cv"], "run"),
    "peptides": (["peptidoform"], "sample"),
    "proteins": (["protein_group"], "sample"),
    "site_quant": (["site"], "sample"),
}
RATIO_PIVOTS = {
    "peptide_ratios": (["peptidoform"], "sample"),
    "protein_ratios": (["protein_group"], "sample"),
}

WideTable: TypeAlias = Literal[
    "proteins",
    "peptides",
    "ions",
    "site_quant",
    "compound_quant",
    "concentrations",
    "feature_quant",
    "peak_quant",
    "peptide_ratios",
    "protein_ratios",
]


class Result(Tables):
    """Each table is an attribute, as a polars LazyFrame: `result.features.collect()`."""

    path: Path
    manifest: dict[str, Any]

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        recover(self.path)
        if (manifest := read_manifest(self.path)) is None:
            unfinished = (self.path / WORK).is_dir()
            raise InputError(
                f"{path}: it has no readable {MANIFEST} from mzloom. "
                + ("Repeat the command to finish it." if unfinished else "Check the path.")
            )
        self.manifest = manifest

    @property
    def tables(self) -> list[str]:
        """The names of the tables that this result has."""
        files = self.manifest["files"]
        return [name.removesuffix(".parquet") for name in files if name.endswith(".parquet")]

    def __getitem__(self, name: str) -> pl.LazyFrame:
        if name in FEATURE_TABLES and lacks_features(self):
            raise InputError(
                f"{self.path} has no table {name}, since it was made without peaks and features. "
                "Repeat the command with --features, or the call with features=True."
            )
        if name not in self.tables:
            raise InputError(
                f"{self.path} has no table {name}.{suggestion(name, self.tables)} "
                f"It has {', '.join(self.tables)}."
            )
        if not (path := self.path / f"{name}.parquet").exists():
            raise InputError(f"{path} is missing. Repeat the command that made the result.")
        try:
            return current_table(self.path, name)
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{path} cannot be read. Repeat the command that made the result."
            ) from None

    if not TYPE_CHECKING:  # So that a misspelt table is marked in an editor.

        def __getattr__(self, name: str) -> pl.LazyFrame:
            if name.startswith("_") or name in ("path", "manifest", "tables"):
                raise AttributeError(name)
            try:
                return self[name]
            except InputError as error:
                raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def __repr__(self) -> str:
        lines = (f"  {name}: {text}" for name, text in self._summary())
        return "\n".join([f"Result({str(self.path)!r})", *lines])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
        rows = (cell("th", escape(name)) + cell("td", escape(it)) for name, it in self._summary())
        head = f"<caption>mzloom result in {escape(str(self.path))}</caption>"
        return f"<table>{head}{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def _summary(self) -> Iterator[tuple[str, str]]:
        try:
            yield from _findings(self)
        except InputError as error:
            yield "Damaged", str(error)
        if warnings := self.manifest.get("warnings"):
            more = " …" * (len(warnings) > SHOWN_WARNINGS)
            yield "Warnings", " ".join(warnings[:SHOWN_WARNINGS]) + more
        rows = self.manifest["rows"]
        yield "Tables", ", ".join(f"{name} ({rows[f'{name}.parquet']:,})" for name in self.tables)

    def wide(
        self, name: WideTable, *, describe: bool = False, values: str | None = None
    ) -> pl.DataFrame:
        """A quantity table with one intensity column for each run or sample, in the design's order.

        Missing is null. `values` gives another column instead, such as n_peptides or evidence.
        `describe=True` adds gene, description, organism and contaminant to proteins, and to
        peptides and ions their sequence and protein_group too. The tables of ratios give each
        mixture's `ratio`.
        """
        pivots = PIVOTS | RATIO_PIVOTS
        if name not in pivots:
            raise InputError(f"{name} has no wide form. Choose from {', '.join(pivots)}.")
        index, on = pivots[name]
        rows = with_column_names(self, name, self[name])
        others = [it for it in rows.collect_schema() if it not in (*index, on)]
        if (values := values or shown_intensity(name)) not in others:
            raise InputError(f"{name} has no values {values}. Choose from {', '.join(others)}.")
        about = _described(self, name, index) if describe else rows.select(index).head(0)
        names = in_design_order(columns_of(self, name), on)
        if clashes := sorted(set(names) & {*index, *about.collect_schema()}):
            raise InputError(
                f'The {on} "{clashes[0]}" has the name of a key column of {name}. '
                "Rename it, or pivot the table yourself."
            )
        wide = pivoted(
            rows.select(*index, on, values).collect(), index, on, names.to_list(), values
        )
        if not describe:
            return wide
        keys = wide.select(index).join(
            about.collect(), on=index[0], how="left", maintain_order="left"
        )
        return keys.hstack(wide.get_columns()[len(index) :])


def _described(result: Result, table: str, index: list[str]) -> pl.LazyFrame:
    """By the first column of the `index`. A peptide is described by its razor protein group."""
    if index[0] == "protein_group":
        return named_groups(result).lazy()
    if index[0] == "site":
        return result["sites"].select(
            "site", "protein_group", "gene", "residue", "position", "modification", "probability"
        )
    if index[0] == "compound_id":
        return described_compounds(result).lazy()
    if index[0] == "cluster_id":
        return result[table.replace("quant", "clusters")].select(
            "cluster_id", "mz", "rt_aligned", "q_value"
        )
    members = (
        result["protein_peptides"].filter("razor").select("sequence", "protein_group", "unique")
    )
    members = members.join(named_groups(result).lazy(), on="protein_group")
    forms = result[table].select(pl.col("peptidoform").unique())
    forms = forms.with_columns(sequence=sequence(pl.col("peptidoform")))
    return forms.join(members, on="sequence", how="left")


def _findings(result: Result) -> Iterator[tuple[str, str]]:
    def count(table: str, key: str) -> int:
        keys = result[table].drop_nulls("intensity").select(pl.n_unique(key))
        return int(keys.collect(engine="streaming").item())

    if "runs" not in result.tables:
        return
    runs, samples = result["runs"].collect(), design_of(result.path)
    states = runs.filter(pl.col("status") != "ok")["status"].value_counts().sort("status").rows()
    yield "Runs", ", ".join([f"{len(runs):,}", *(f"{it:,} {status}" for status, it in states)])
    sizes = dict(samples.group_by("group").agg(pl.n_unique("sample")).rows())
    groups = (f"{sizes[group]:,} in {group}" for group in in_design_order(samples, "group"))
    yield "Samples", listing(groups, 12) if len(sizes) > 1 else f"{sum(sizes.values()):,}"
    kinds = {
        "proteins": "protein groups",
        "peptides": "peptides",
        "site_quant": "sites",
        "compound_quant": "compounds",
        "feature_quant": "features",
    }
    counts = {
        noun: count(name, PIVOTS[name][0][0])
        for name, noun in kinds.items()
        if name in result.tables
    }
    quantified = ", ".join(f"{it:,} {noun}" for noun, it in counts.items() if it)
    yield "Quantified", quantified or "nothing"
    if "comparisons" in result.tables:
        fdr = result.manifest["settings"]["compare"]["fdr"]
        level = result.manifest["comparisons"]["level"]
        by_contrast = result["comparisons"].group_by("contrast", maintain_order=True)
        calls = by_contrast.agg(pl.count("q_value"), called=(pl.col("q_value") <= fdr).sum())
        for contrast, tested, called in calls.collect().rows():
            yield contrast, f"{called:,} of {tested:,} tested {level} at q <= {fdr:g}"


def shown_intensity(table: str) -> str:
    """The column that a wide table holds. Those of peaks and features are as measured."""
    shown = {"compound_quant": "intensity_corrected", "concentrations": "concentration"}
    return "ratio" if table in RATIO_PIVOTS else shown.get(table, "intensity")


def columns_of(result: Result, table: str) -> pl.DataFrame:
    """The design's rows that a wide table has its columns for, each under its `run` or `sample`."""
    if "channels" in result.tables and table in ("ions", "peptides", "proteins", "site_quant"):
        rows = result["channels"].drop_nulls("sample").collect()
        return with_column_names(result, "ions", rows)
    return result["runs"].filter(pl.col("status") != "failed").collect()


def with_column_names(result: Result, table: str, rows: Frame) -> Frame:
    """The wide table of labelled ions has a column for each run and label."""
    if table != "ions" or "channels" not in result.tables:
        return rows
    return rows.with_columns(run=pl.concat_str("run", "label", separator=" ")).drop_nulls("run")


def as_runs(channels: pl.DataFrame) -> pl.DataFrame:
    """A row for each channel that has a sample, as if it were a label-free run of that name."""
    rows = channels.drop_nulls("sample").unique("channel", keep="first", maintain_order=True)
    rows = rows.with_columns(run="channel", fraction=pl.lit(1, pl.Int32)).sort("run")
    return rows.with_columns(replicate=pl.int_range(1, pl.len() + 1, dtype=pl.Int32).over("sample"))


def design_of(folder: Path) -> pl.DataFrame:
    """The table runs, or for a labelled result its channels `as_runs`."""
    if not (folder / "channels.parquet").exists():
        return current_table(folder, "runs").collect()
    return RUNS.completed(as_runs(current_table(folder, "channels").collect()))


def with_conditions(result: Result, rows: pl.DataFrame) -> pl.DataFrame:
    """Where a formula was tested, each sample's `group` is its combination of the factors."""
    factors = [
        it for it in result.manifest.get("comparisons", {}).get("factors", ()) if it != "group"
    ]
    if not factors:
        return rows
    design = design_of(result.path).filter(pl.col("role").fill_null("sample") == "sample")
    cells = result["covariates"].filter(pl.col("name").is_in(factors)).collect()
    cells = cells.sort(pl.col("name").cast(pl.Enum(factors))).join(
        design, on="run", maintain_order="left"
    )
    cells = cells.unique(["sample", "name"], keep="first", maintain_order=True)
    named = cells.group_by("sample", "group").agg("value")
    if "group" in result.manifest["comparisons"]["factors"]:
        named = named.with_columns(value=pl.concat_list("group", "value"))
    names = dict(named.select("sample", pl.col("value").list.join(", ")).rows())
    return rows.with_columns(group=pl.col("sample").replace_strict(names, default=pl.col("group")))


def by_channel(ions: pl.LazyFrame, channels: pl.LazyFrame) -> pl.LazyFrame:
    """Labelled ions as those of the channels `as_runs`, and in their light form."""
    names = channels.select("run", "label", "channel").drop_nulls()
    return ions.join(names, on=["run", "label"], maintain_order="left").with_columns(
        run="channel",
        peptidoform=pl.coalesce("light_form", "peptidoform"),
    )


def in_design_order(runs: pl.DataFrame, column: str) -> pl.Series:
    """The distinct runs, samples or groups."""
    return runs.sort("design_row", column)[column].unique(maintain_order=True)


def named_groups(result: Result) -> pl.DataFrame:
    """Each target protein_group with `PROTEIN_NAMES`."""
    groups = result["protein_groups"].filter(~pl.col("decoy"))
    return groups.select("protein_group", *PROTEIN_NAMES).collect()


def described_compounds(result: Result) -> pl.DataFrame:
    """One row for each compound: what it is, and how good its values are."""
    about, quality = (
        ("compound_id", "name", "ion", "mz", "rt_aligned", "name_evidence"),
        ("qc_cv_corrected", "sample_to_blank"),
    )
    main = result["compounds"].filter("is_main")
    if "listed_compounds" in result.tables:
        rows = result["listed_compounds"].select(
            *about, *quality, "internal_standard", "unit", "loq", "reason"
        )
        rows = rows.join(
            main.select("compound_id", "neutral_mass", "name_q_value"), on="compound_id", how="left"
        )
    else:
        rows = main.select(*about, "cluster_id", "neutral_mass", "name_q_value")
        rows = rows.join(
            result["peak_clusters"].select("cluster_id", *quality), on="cluster_id"
        ).drop("cluster_id")
    first = *about[:2], "neutral_mass", *about[2:], "name_q_value"
    return rows.select(*first, pl.exclude(first)).sort("compound_id").collect()


def regulated_modifications(folder: Path) -> pl.DataFrame:
    """Their rows of site_summary."""
    if not (folder / "site_summary.parquet").exists():
        return TABLES["site_summary"].empty()
    return current_table(folder, "site_summary").filter("is_regulated").collect()


def comparisons_of(result: Result, level: str) -> pl.LazyFrame | None:
    if result.manifest.get("comparisons", {}).get("level") == level:
        return result["comparisons"]
    name = other_comparisons(level)
    return result[name] if name in result.tables else None


def is_isobaric(result: Result) -> bool:
    return "channels" in result.tables and "peptide_ratios" not in result.tables


def has_spectra(result: Result) -> bool:
    """False if it was made from another tool's quantities."""
    return "quantities" not in result.manifest


def lacks_features(result: Result) -> bool:
    """Whether --features would add them."""
    return "psms" in result.tables and "features" not in result.tables


def require_spectra(result: Result, consequence: str) -> None:
    if not has_spectra(result):
        raise InputError(
            f"{result.path} was made from a table of quantities (--quantities), without spectra "
            f"or PSMs, so {consequence}"
        )


def applied_settings(result: Result) -> dict[str, dict[str, Any]]:
    """The recorded settings by section, without those for spectra if the result has none."""
    settings: dict[str, dict[str, Any]] = result.manifest["settings"]
    if has_spectra(result):
        return settings
    in_part = {
        "identify": ("psm_fdr", "peptide_fdr", "decoy_tag"),
        "quantify": ("normalize", "normalize_within", "normalize_proteins"),
    }
    some = {name: {key: settings[name][key] for key in keys} for name, keys in in_part.items()}
    return some | {name: settings[name] for name in ("proteins", "compare", "report")}


def as_result(result: Result | PathLike) -> Result:
    """For the functions that take a result or its folder."""
    return result if isinstance(result, Result) else Result(result)


def open(path: PathLike) -> Result:
    """Open a result folder. The spectra files are not needed."""
    return Result(path)
