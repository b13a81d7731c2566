"""The searchable table of proteins, peptides or clusters, which the report and the viewer share."""

from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.chemistry.modifications import with_names
from mzloom.differential.levels import Level
from mzloom.export.support import evidence_number
from mzloom.report.answers import significance
from mzloom.report.names import short_names
from mzloom.result import (
    Result,
    columns_of,
    comparisons_of,
    described_compounds,
    named_groups,
    with_conditions,
)
from mzloom.sites.naming import LOCALIZED
from mzloom.stats.linear import Floats

MAX_TEXT = 90
"""Characters of a name or description; more would not fit the table."""
DIGITS = 3
"""Significant ones, in the table."""
MAX_BLANK_RATIO = 1e6
"""What no blank has is given this ratio, since JSON has no infinity."""
_OF_COMPOUNDS = {
    "name_evidence": ("Evidence", pl.col("name_evidence")),
    "name_q_value": ("Name's q-value", pl.col("name_q_value").round_sig_figs(2)),
    "qc_cv_corrected": ("QC CV (%)", (100 * pl.col("qc_cv_corrected").cast(pl.Float64)).round(1)),
    "sample_to_blank": (
        "Sample / blank",
        pl.col("sample_to_blank").cast(pl.Float64).clip(0, MAX_BLANK_RATIO).round_sig_figs(DIGITS),
    ),
}
_DETAILS = _OF_COMPOUNDS | {
    "probability": ("Probability", pl.col("probability").cast(pl.Float64).round(2))
}
"""The further columns of compounds and sites, each with its title."""


@frozen
class Rows:
    result: Result
    level: Level
    has_unquantified: bool = False
    """Whether the table also lists the peptides and sites that only have PSMs."""

    @cached_property
    def parts(self) -> list[pl.LazyFrame]:
        return self.level.batches(self.result.path)

    @cached_property
    def count(self) -> int:
        """No key is in two parts, so the whole table need never be in memory."""
        keys = pl.n_unique(self.level.key)
        return sum(part.select(keys).collect().item() for part in self.parts)

    @cached_property
    def samples(self) -> pl.DataFrame:
        """The samples or runs, with `group`, in the design's order within each group."""
        runs = with_conditions(self.result, columns_of(self.result, self.level.table))
        runs = runs.sort("design_row", self.level.by)
        ordered = runs.with_row_index().sort(pl.min("index").over("group"), "index")
        return ordered.select(self.level.by, "group").unique(self.level.by, maintain_order=True)

    def values(self, part: pl.LazyFrame) -> pl.LazyFrame:
        """As `Level.values`. Proteins also have n_peptides and the number of their `evidence`."""
        if self.level.name != "proteins":
            return self.level.values(part)
        return part.filter(pl.col("intensity") > 0).select(
            "protein_group",
            "sample",
            "n_peptides",
            value=pl.col("intensity").log(2),
            evidence=evidence_number(),
        )

    def matrix(self, keys: pl.Series, samples: pl.Series) -> Floats:
        """The log2 intensities of these keys in these samples or runs, with NaN for missing."""
        found = np.full((len(keys), len(samples)), np.nan)
        rows, columns = keys.to_frame().with_row_index("row"), samples.to_frame().with_row_index()
        for part in self.parts:
            values = self.level.values(part).filter(pl.col(keys.name).is_in(keys.implode()))
            cells = values.collect().join(rows, on=keys.name).join(columns, on=samples.name)
            found[cells["row"].to_numpy(), cells["index"].to_numpy()] = cells["value"].to_numpy()
        return found

    @cached_property
    def comparisons(self) -> pl.DataFrame | None:
        found = comparisons_of(self.result, self.level.name)
        return None if found is None else found.collect()

    @cached_property
    def table(self) -> pl.DataFrame:
        """The key, `part`, name, description, found and mean; the likeliest changes first."""
        key = self.level.key
        table = pl.concat(
            self.level.values(part)
            .group_by(key)
            .agg(found=pl.len(), mean=pl.mean("value").round(1))
            .with_columns(part=number)
            .collect()
            for number, part in enumerate(self.parts)
        )
        if self.has_unquantified and (identified := self._identified()) is not None:
            table = identified.join(table, on=key, how="full", coalesce=True)
            table = table.with_columns(pl.col("found", "part").fill_null(0))
        table = self._named(table).with_columns(
            pl.col("name", "description").fill_null("").str.head(MAX_TEXT)
        )
        if self.comparisons is None:
            return table.sort(-pl.col("mean"), key, nulls_last=True)
        best = self.comparisons.group_by(key).agg(p=pl.min("p_value"), only=pl.count("only_in"))
        # limma gives what is in only one group no p-value, but it must not be left out first.
        rank = pl.coalesce("p", pl.when(pl.col("only") > 0).then(significance(self.result)), 1)
        return (
            table.join(best, on=key, how="left")
            .sort(rank, -pl.col("mean"), key, nulls_last=True)
            .drop("p", "only")
        )

    def _identified(self) -> pl.DataFrame | None:
        if self.level.name == "sites":
            return self.result["sites"].select("site").collect()
        if self.level.name != "peptides" or "psms" not in self.result.tables:
            return None
        if "peptide_ratios" in self.result.tables:  # A heavy form is listed under its light one.
            return None
        psms = self.result["psms"].filter("accepted", ~pl.col("decoy"))
        return psms.select("peptidoform").unique().collect(engine="streaming")

    def _named(self, table: pl.DataFrame) -> pl.DataFrame:
        key = pl.col(self.level.key)
        if self.level.name == "proteins":
            mark = pl.when("contaminant").then(pl.lit("(contaminant)"))
            return table.join(named_groups(self.result), on="protein_group").with_columns(
                name=pl.coalesce("gene", key),
                description=pl.concat_str("description", mark, separator=" ", ignore_nulls=True),
            )
        if self.level.name == "peptides":
            groups = named_groups(self.result).select(
                "protein_group", protein=pl.coalesce("gene", "protein_group")
            )
            owners = self.result["protein_peptides"].collect().join(groups, on="protein_group")
            owners = owners.group_by("sequence").agg(
                description=pl.col("protein").sort().str.join(", ")
            )
            named = table.with_columns(
                name=with_names(table["peptidoform"]), sequence=sequence(key)
            )
            return named.join(owners, on="sequence", how="left")
        if self.level.name == "sites":
            place = pl.format("{} {}{}", pl.coalesce("gene", "accession"), "residue", "position")
            doubt = pl.when(pl.col("probability") < LOCALIZED).then(pl.lit(" (not localised)"))
            about = pl.concat_str("modification", "window", separator=", ", ignore_nulls=True)
            sites = self.result["sites"].select(
                key,
                "probability",
                name=pl.concat_str(pl.coalesce(place, key), doubt, ignore_nulls=True),
                description=about,
            )
            return table.join(sites.collect(), on="site")
        if self.level.name == "compounds":
            mass = pl.format("mass {}", pl.col("neutral_mass").round(4))
            place = pl.when(pl.col("name").is_not_null()).then(place_label())
            about = pl.concat_str(place, "ion", mass, separator=", ", ignore_nulls=True)
            compounds = described_compounds(self.result)
            if "reason" in compounds:
                about = pl.coalesce("reason", about)
            compounds = compounds.select(
                key, *_OF_COMPOUNDS, name=pl.coalesce("name", place_label()), description=about
            )
            table = compounds.join(table, on=self.level.key, how="left")
            return table.with_columns(pl.col("found", "part").fill_null(0))
        kind = self.level.name.removesuffix("s")
        if "compounds" in self.result.tables:
            peak = pl.col("peak_cluster_id" if kind == "feature" else "cluster_id")
            clusters = self.result[f"{kind}_clusters"].select(key, peak=peak, place=place_label())
            ions = self.result["compounds"].select(
                "name", "name_evidence", "ion", "isotope", peak="cluster_id"
            )
            known = pl.when(pl.col("name").is_not_null())
            ion = pl.when(~pl.col("ion").str.contains("?", literal=True)).then("ion")
            labels = clusters.join(ions, on="peak", how="left").select(
                key,
                name=pl.coalesce("name", "place"),
                description=pl.concat_str(
                    known.then("place"),
                    ion,
                    "isotope",
                    pl.format("named by {}", "name_evidence"),
                    separator=", ",
                    ignore_nulls=True,
                ),
            )
            return table.join(labels.collect(), on="cluster_id")
        clusters = self.result[f"{kind}_clusters"].select("cluster_id", name=place_label())
        table = table.join(clusters.collect(), on="cluster_id")
        if f"{kind}_identities" not in self.result.tables:
            return table.with_columns(description=pl.lit(""))
        peptides = self.result[f"{kind}_identities"].filter("consensus")
        named = peptides.select("cluster_id", description="peptidoform").collect()
        named = named.with_columns(with_names(named["description"]))
        return table.join(named, on="cluster_id", how="left")

    def index(
        self, max_rows: int | None = None, max_contrasts: int | None = None
    ) -> dict[str, Any]:
        """As explorer.js takes it."""
        table, key = self.table.slice(0, max_rows), self.level.key
        contrasts = []
        if self.comparisons is not None:
            for rows in self.comparisons.partition_by("contrast")[:max_contrasts]:
                shown = table.select(key).join(rows, on=key, how="left", maintain_order="left")
                columns = shown.select(
                    fold=pl.col("log2_fold_change").round(2),
                    q=pl.col("q_value").round_sig_figs(DIGITS),
                    only="only_in",
                )
                contrasts.append({"name": rows["contrast"][0], **columns.to_dict(as_series=False)})
        columns = table.select(
            "name", "description", "found", "mean", key=pl.col(key).cast(pl.String)
        )
        return {
            "noun": self.level.noun,
            "by": self.level.by,
            "total": len(self.table),
            "fdr": significance(self.result),
            "samples": self.samples[self.level.by].to_list(),
            "labels": [*short_names(self.samples[self.level.by]).values()],
            "groups": self.samples["group"].to_list(),
            "contrasts": contrasts,
            "details": [
                {"title": title, "values": table.select(values).to_series().to_list()}
                for name, (title, values) in _DETAILS.items()
                if name in table
            ],
            "maxBlankRatio": MAX_BLANK_RATIO,
            **columns.to_dict(as_series=False),
        }


def place_label() -> pl.Expr:
    return pl.format(
        "m/z {} at {} min", pl.col("mz").round(4), (pl.col("rt_aligned") / 60).round(2)
    )


def peptides_of(result: Result, peptides: pl.DataFrame) -> pl.DataFrame:
    """The rows of `peptides` with each protein_group that has them, the most often found first."""
    members = result["protein_peptides"].select("protein_group", "sequence", "unique")
    rows = peptides.join(members.collect(), on="sequence")
    return rows.sort(
        "protein_group",
        ~pl.col("unique"),
        -pl.col("found").cast(pl.Int64),
        -pl.col("mean"),
        "peptidoform",
    )
