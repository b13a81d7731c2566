"""From each run's amounts of numbered ions to the normalised tables of peptides and proteins."""

from collections.abc import Mapping

import polars as pl

from mzloom.engine.engine import Engine
from mzloom.engine.stored import StoredTable
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.normalize.ions import named_ions, normalize_ions
from mzloom.normalize.pairs import Mask
from mzloom.normalize.runs import Scaling
from mzloom.proteins.batches import roll_up
from mzloom.proteins.ion_index import IonIndex, usable_ions
from mzloom.settings import Settings
from mzloom.sites.table import write_sites

MAX_CONTAMINANT_SHARE = 0.9
"""Of the ions. With more, too few others are left to normalise by."""


def quantify_proteins(
    engine: Engine,
    runs: pl.DataFrame,
    index: IonIndex,
    amounts: Mapping[str, StoredTable],
    groups: ProteinGroups,
    fasta: pl.DataFrame | None,
    settings: Settings,
    are_loads_raw: bool = True,
) -> tuple[pl.DataFrame, dict[str, Scaling]]:
    """Write peptides and proteins. Returns `runs` with its normalization, and the scalings.

    `amounts` are sorted by `ion`, with intensity_raw, rt, n_psms, identified and truncated.
    """
    ions, quantify = index.table.shared(), settings.quantify
    members = usable_ions(groups, ions, fasta, settings, engine.warn)
    wanted = quantify.normalize_proteins if quantify.normalize != "none" else ()
    named = named_ions(wanted, groups.accepted, ions, engine.warn)
    contaminants = _contaminant_ions(groups, ions, named)
    runs, scalings = normalize_ions(
        runs, amounts, ions, named, contaminants, are_loads_raw, quantify, engine.warn
    )
    sites = write_sites(engine, groups, ions["peptidoform"], fasta)
    sites = sites.join(ions.select("peptidoform", "ion"), on="peptidoform").drop("peptidoform")
    roll_up(
        engine,
        runs,
        members,
        sites.sort("site", "ion"),
        index,
        amounts,
        scalings,
        settings.proteins,
    )
    return runs, scalings


def _contaminant_ions(groups: ProteinGroups, ions: pl.DataFrame, named: Mask | None) -> Mask:
    """None are left out if they are most of the sample, as in a digest of albumin, or if the user
    has named the proteins to scale by."""
    marked = groups.accepted.filter("contaminant")["protein_group"].implode()
    sequences = groups.peptides.filter(pl.col("protein_group").is_in(marked))["sequence"]
    mask: Mask = ions["sequence"].is_in(sequences.implode()).to_numpy()
    return mask & (named is None and mask.sum() <= MAX_CONTAMINANT_SHARE * len(mask))
