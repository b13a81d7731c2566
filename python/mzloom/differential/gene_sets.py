"""Whether the proteins of a gene set change more than the other proteins do.

The test follows CAMERA (Wu and Smyth, Nucleic Acids Res 40:e133, 2012). Proteins that rise and fall
together among replicates are not independent evidence, so the variance of a set's mean z-score is
inflated by their correlation, as the model's residuals show it. The inflation is moderated across
the sets, since a few replicates say little about it. A set must also stand out by its proteins'
ranks, so that one or two extreme proteins cannot carry it.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import polars as pl

from mzloom.differential.models import Model, Question
from mzloom.differential.results import benjamini_hochberg
from mzloom.engine.migrations import current_table
from mzloom.errors import InputError, listing
from mzloom.io.gene_sets import MIN_PROTEINS, read_gene_sets
from mzloom.io.protein_names import bare_accession
from mzloom.schema import TABLES
from mzloom.schema.comparisons import direction
from mzloom.stats.linear import Floats
from mzloom.stats.moderated import moderate

MAX_SHARE = 0.5
"""Of the tested proteins. A larger set leaves too few to compare it with."""
MIN_P_VALUE = 1e-15
"""A protein beyond it would only widen the spread that all sets are held against."""
NAMED_PROTEINS = 10
"""Those that move most with their set."""


def set_members(folder: Path, path: str) -> pl.DataFrame:
    """Columns gene_set, protein_group and name. Sets may list genes or accessions."""
    sets = read_gene_sets(path)
    accepted = current_table(folder, "protein_groups").filter(
        "accepted", ~pl.col("decoy"), pl.col("contaminant").ne_missing(True)
    )
    groups = accepted.select("protein_group", "gene").collect()
    accessions = pl.col("protein_group").str.split(";").list.eval(bare_accession(pl.element()))
    names = pl.concat_list(pl.col("gene").fill_null("").str.split(";"), accessions)
    known = groups.select("protein_group", name=pl.coalesce("gene", "protein_group"), member=names)
    known = known.explode("member").with_columns(pl.col("member").str.to_uppercase())
    # A set names a protein, and none of its isoforms.
    canonical = known.with_columns(pl.col("member").str.replace(r"^(\w{6,})-\d+$", "$1"))
    members = sets.join(pl.concat([known, canonical]), on="member").drop("member").unique()
    if not (members["gene_set"].value_counts()["count"] >= MIN_PROTEINS).any():
        ours = groups.select(pl.coalesce("gene", "protein_group")).to_series()
        raise InputError(
            f"{path}: no set has {MIN_PROTEINS} of the proteins. Its members are named like "
            f"{listing(sets['member'], 3)}, and the proteins like {listing(ours, 3)}. Give sets "
            "of gene names or accessions"
            + ("." if groups["gene"].count() else ", or repeat the run with a --fasta of genes.")
        )
    return members


def compare_gene_sets(
    members: pl.DataFrame,
    comparisons: pl.DataFrame,
    planned: Iterable[tuple[Model, Question]],
    values: Callable[[], Iterable[tuple[pl.Series, Floats]]],
) -> pl.DataFrame:
    """`values` gives the proteins' log2 intensities, with a column for each replicate."""
    residuals: dict[int, tuple[pl.DataFrame, Floats]] = {}
    tables = [TABLES["gene_sets"].empty()]
    for model, question in (pair for pair in planned if not pair[1].is_joint):
        if id(model) not in residuals:
            residuals[id(model)] = _unit_residuals(model, values())
        keys, matrix = residuals[id(model)]
        rows = comparisons.filter(contrast=question.name).drop_nulls("p_value")
        rows = _scored(rows).join(keys, on="protein_group", maintain_order="left")
        degrees = model.design.fit(np.zeros((1, matrix.shape[1]))).degrees[0]
        if (found := _tested(members, rows, matrix[rows["row"]], degrees)) is not None:
            tables.append(
                TABLES["gene_sets"].conform(found.with_columns(contrast=pl.lit(question.name)))
            )
    return pl.concat(tables)


def _unit_residuals(
    model: Model, batches: Iterable[tuple[pl.Series, Floats]]
) -> tuple[pl.DataFrame, Floats]:
    """Each row has the length 1, so that the product of two is their correlation."""
    keys, parts = [], []
    for names, values in batches:
        rows = np.arange(len(names) + 1)
        left = model.design.shared_residuals(model.observed(values), np.ones(len(names)), rows)
        left = np.nan_to_num(left)
        lengths = np.linalg.norm(left, axis=1, keepdims=True)
        keys.append(names)
        parts.append(np.where(lengths > 1e-9, left / np.maximum(lengths, 1e-9), 0).astype("f4"))
    return pl.concat(keys).to_frame().with_row_index("row"), np.concatenate(parts)


def _scored(rows: pl.DataFrame) -> pl.DataFrame:
    from scipy.special import ndtri

    change = pl.col("log2_fold_change")
    p_values = rows["p_value"].to_numpy().clip(MIN_P_VALUE)
    rows = rows.select(
        "protein_group", change, score=-direction() * pl.lit(pl.Series(ndtri(p_values / 2)))
    )
    # A smallest change of interest makes many p-values 1.
    ranks = rows.select(pl.struct("score", change.fill_null(0)).rank()).to_series().to_numpy()
    return rows.with_columns(by_rank=ndtri((ranks - 0.5) / max(len(rows), 1)))


def _tested(
    members: pl.DataFrame, rows: pl.DataFrame, residuals: Floats, degrees: float
) -> pl.DataFrame | None:
    from scipy.sparse import csr_array
    from scipy.special import ndtr, stdtr

    total = len(rows)
    members = members.join(rows.with_row_index("column"), on="protein_group")
    members = members.filter(pl.len().over("gene_set").is_between(MIN_PROTEINS, MAX_SHARE * total))
    if members.is_empty():
        return None
    members = members.sort("gene_set", "column")
    towards = pl.col("score") * pl.mean("score").sign()
    sets = members.group_by("gene_set", maintain_order=True).agg(
        n_proteins=pl.len(),
        log2_fold_change=pl.median("log2_fold_change"),
        score=pl.mean("score"),
        by_rank=pl.mean("by_rank"),
        leading=pl.col("name").sort_by(-towards, "name").head(NAMED_PROTEINS).str.join(", "),
    )
    at = members["gene_set"].rle_id().to_numpy(), members["column"].to_numpy()
    inside = csr_array((np.ones(len(members), "f4"), at), (len(sets), total))
    sizes = sets["n_proteins"].to_numpy().astype(float)
    # What all proteins share moves no set against the others. A protein without residuals is
    # taken to be as correlated as the rest of its set.
    has_residuals = np.asarray(residuals.any(axis=1))
    centred = (
        residuals - residuals.sum(axis=0) / max(has_residuals.sum(), 1) * has_residuals[:, None]
    )
    counts = np.maximum(inside @ has_residuals.astype("f4"), 1)
    own = np.square(inside @ centred).sum(axis=1) / counts / (1 - sizes / total)
    own = own + np.maximum(own - 1, 0) * (sizes - counts) / np.maximum(counts - 1, 1)
    moderated = moderate(own.astype(float), np.full(len(sets), degrees))
    inflation = np.maximum(np.fmax(own, moderated.variances), 1)
    scores, unit = rows["score"].to_numpy(), (1 - sizes / total) / sizes
    # True changes widen the scores' spread, but only their noise is correlated.
    variances = max(scores.var(), 1) + inflation - 1
    t = (sets["score"].to_numpy() - scores.mean()) / np.sqrt(variances * unit)
    satterthwaite = moderated.degrees * (variances / inflation) ** 2
    by_rank = ndtr(-np.sign(t) * sets["by_rank"].to_numpy() / np.sqrt(unit))
    found = sets.with_columns(
        correlation=(inflation - 1) / (sizes - 1),
        t=t,
        p_value=np.minimum(2 * np.maximum(stdtr(satterthwaite, -np.abs(t)), by_rank), 1),
    )
    return found.sort("p_value", "gene_set").with_columns(q_value=benjamini_hochberg("p_value"))
