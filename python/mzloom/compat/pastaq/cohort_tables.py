"""The tables of clusters, peptides and protein groups, and the runs' similarity."""

from collections.abc import Iterator, Sequence

import polars as pl

from mzloom._frames import pivoted
from mzloom._frozen import frozen
from mzloom.compat.pastaq.annotations import (
    CONSENSUS,
    EMPTY,
    SUMMARY,
    cluster_sequences,
    consensus_columns,
    distinct,
)
from mzloom.compat.pastaq.inputs import InputFile
from mzloom.compat.pastaq.parameters import Translation
from mzloom.compat.pastaq.run_tables import ROOT_TWO_PI
from mzloom.result import Result

Tables = Iterator[tuple[str, pl.LazyFrame]]


@frozen
class Cohort:
    result: Result
    files: Sequence[InputFile]
    translation: Translation
    proteins: pl.DataFrame | None
    """Each sequence's proteins; None without search results."""

    def quantity(self, kind: str) -> str:
        return str(getattr(self.translation.settings.match, f"{kind}_quantity"))

    def sequences(self, kind: str) -> pl.DataFrame:
        consensus = self.translation.values["quant_consensus"]
        return cluster_sequences(self.result, kind, consensus)

    def wide(self, amounts: pl.LazyFrame, key: str) -> pl.LazyFrame:
        """Summed intensities, with a column for each run. Missing is 0, or null in a failed run."""
        read = [file.run for file in self.files if file.run in self.result.manifest["centroids"]]
        # Runs go by number until the end, since a name might clash with a column or be a pattern.
        numbers = {run: f"run {number}" for number, run in enumerate(read)}
        sums = amounts.group_by(key, pl.col("run").replace_strict(numbers)).agg(pl.sum("intensity"))
        wide = pivoted(sums.collect(), [key], "run", list(numbers.values()), "intensity").lazy()
        columns = [
            (pl.col(numbers[file.run]).fill_null(0.0) if file.run in numbers else EMPTY).alias(
                file.stem
            )
            for file in self.files
        ]
        return wide.sort(key).select(key, *columns)


def members(cohort: Cohort, kind: str) -> pl.LazyFrame:
    """The members of the peak or feature clusters, with PASTAQ's intensity, file_id and order."""
    height = "height" if kind == "peak" else "total_height"
    sizes = cohort.result[f"{kind}s"].select("run", f"{kind}_id", "sigma_mz", height=height)
    files = pl.LazyFrame(
        {
            "run": [file.run for file in cohort.files],
            "file_id": [file.stem for file in cohort.files],
        }
    ).with_row_index("order")
    quant = cohort.result[f"{kind}_quant"].join(sizes, on=["run", f"{kind}_id"])
    if cohort.quantity(kind).endswith("volume"):
        # One width a cluster, so that the error of each run's resolution stays out of the ratios.
        width = pl.median("sigma_mz").over("cluster_id")
        volume = pl.col("intensity") * width * ROOT_TWO_PI
        # Rounded like the heights, so that sums do not depend on the order of their terms.
        quant = quant.with_columns(volume.cast(pl.Float32).cast(pl.Float64))
    return quant.join(files, on="run")


def cluster_tables(
    cohort: Cohort, kind: str, member_rows: pl.LazyFrame, links: pl.LazyFrame
) -> Tables:
    """`member_rows` comes from `members`; `links` has every run's annotations of this kind."""
    name, member, values = f"{kind}_clusters", f"{kind}_id", cohort.translation.values
    yield f"{name}_{cohort.quantity(kind)}", cohort.wide(member_rows, "cluster_id")
    listed = member_rows.sort("cluster_id", "order").select("cluster_id", "file_id", member)
    yield f"{name}_{kind}s", listed

    charge = [pl.col("charge").alias("charge_state")] * (kind == "feature")
    clusters = cohort.result[name].select("cluster_id", "mz", *charge, rt="rt_aligned")
    heights = member_rows.group_by("cluster_id").agg(
        avg_height=pl.col("height").cast(pl.Float64).mean()
    )
    metadata = clusters.join(heights, on="cluster_id").select(
        "cluster_id", "mz", "rt", "avg_height", *["charge_state"] * len(charge)
    )
    linked = listed.join(links, on=["file_id", member], how="left", maintain_order="left_right")
    first = ["cluster_id", member, "file_id"]
    if kind == "feature":
        first += ["peak_id", "charge_state"]
        charges = clusters.select("cluster_id", "charge_state")
        linked = linked.join(charges, on="cluster_id", maintain_order="left")
    linked = linked.select(*first, pl.exclude(first))

    if cohort.proteins is not None:
        psms = linked.drop_nulls("psm_sequence")
        if kind == "feature" and cohort.translation.settings.link.charge_filter:
            psms = psms.filter(pl.col("psm_charge_state") == pl.col("charge_state"))
        summary = psms.group_by("cluster_id").agg(distinct(SUMMARY))
        metadata = metadata.join(summary, on="cluster_id", how="left")
        if values["quant_consensus"]:
            agreed = consensus_columns(cohort.sequences(kind), cohort.proteins)
            agreed = agreed.sort("cluster_id", "consensus_protein_name")
            summary = agreed.lazy().group_by("cluster_id").agg(distinct(CONSENSUS))
            metadata = metadata.join(summary, on="cluster_id", how="left")
            linked = linked.join(
                agreed.lazy(), on="cluster_id", how="left", maintain_order="left_right"
            )
        if kind == "feature":
            yield from _peptides_and_proteins(cohort, member_rows, psms, cohort.proteins)
    yield f"{name}_metadata", metadata.sort("cluster_id")
    if values["quant_save_all_annotations"]:
        yield f"{name}_annotations", linked


def _peptides_and_proteins(
    cohort: Cohort, features: pl.LazyFrame, psms: pl.LazyFrame, proteins: pl.DataFrame
) -> Tables:
    """As in PASTAQ, both are sums of the feature clusters, not of mzloom's fitted ions."""
    consensus = cohort.translation.values["quant_consensus"]
    named = cohort.sequences("feature").lazy()
    amounts = features.join(named, on="cluster_id")
    prefix = "consensus_" if consensus else ""
    key = "consensus_sequence" if consensus else "psm_sequence"
    names = {
        key: pl.col("sequence"),
        f"{prefix}protein_name": pl.col("protein"),
        f"{prefix}protein_description": EMPTY,
    }
    yield "peptides_data", cohort.wide(amounts.rename({"sequence": key}), key)

    listing = named.join(proteins.lazy(), on="sequence", how="left").select(**names)
    listing = listing.group_by(key).agg(distinct(list(names)[1:]))
    if consensus:
        columns = ("psm_sequence", "protein_name", "protein_description")
        seen = psms.join(named, on="cluster_id").group_by(pl.col("sequence").alias(key))
        listing = listing.join(seen.agg(distinct(columns)), on=key, how="left")
        listing = listing.select(*columns, *names)
    yield "peptides_metadata", listing.sort(key)

    groups = _protein_groups(cohort, named.select("sequence").unique())
    yield "protein_groups", cohort.wide(amounts.join(groups, on="sequence"), "protein_group_id")
    listing = groups.with_columns(protein=pl.col("protein_group").str.split(";")).explode("protein")
    by_group = listing.select("protein_group_id", **names).group_by("protein_group_id")
    yield "protein_groups_metadata", by_group.agg(distinct(list(names))).sort("protein_group_id")


def _protein_groups(cohort: Cohort, sequences: pl.LazyFrame) -> pl.LazyFrame:
    """The accepted groups, numbered from 0, with those of the sequences that each may use."""
    accepted = cohort.result["protein_groups"].filter("accepted", ~pl.col("decoy"))
    usable = cohort.translation.settings.proteins.peptides
    least = cohort.translation.values["quant_proteins_min_peptides"]
    return (
        cohort.result["protein_peptides"]
        .join(accepted, on="protein_group", how="semi")
        .join(sequences, on="sequence", how="semi")
        .filter(pl.len().over("protein_group") >= least)
        .filter(usable == "all" or usable)
        .select(
            "protein_group", "sequence", protein_group_id=pl.col("protein_group").rank("dense") - 1
        )
    )


def similarity(cohort: Cohort, column: str) -> pl.DataFrame:
    """PASTAQ's matrix of all pairs. mzloom compares runs with the reference only."""
    runs = cohort.result["runs"].drop_nulls("reference").select("run", "reference", column)
    known: dict[tuple[str, str], float | None] = {}
    for run, reference, value in runs.collect().iter_rows():
        known[run, reference] = known[reference, run] = value
        known[run, run] = 1.0
    columns = [
        pl.Series(
            file.stem, [known.get((file.run, other.run)) for other in cohort.files], pl.Float64
        )
        for file in cohort.files
    ]
    stems = pl.Series("stem", [file.stem for file in cohort.files])
    return pl.DataFrame(columns).select(pl.lit(stems).alias(""), pl.all())
