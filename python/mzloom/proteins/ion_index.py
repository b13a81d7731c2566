"""A number for each ion, such that a protein's ions are neighbours and can be read together."""

from collections.abc import Callable

import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.chemistry.modifications import is_regulated
from mzloom.engine.stored import StoredTable
from mzloom.errors import listing
from mzloom.identify.database import observable_peptides
from mzloom.identify.protein_groups import ProteinGroups
from mzloom.schema.keys import ION
from mzloom.settings import Settings
from mzloom.settings.sections import Proteins


@frozen
class IonIndex:
    table: StoredTable
    """Accepted target ions by `ion` number, in the order of what each `rolls_up_to`: its razor
    group, or else its sequence. A peptidoform's ions share their `first_ion`."""
    has_psms: bool = True
    has_plexes: bool = False
    """If so, an ion is mostly missing because it was not fragmented, which says nothing."""


def number_ions(ions: pl.DataFrame, groups: ProteinGroups) -> pl.DataFrame:
    ions = ions.with_columns(sequence=sequence(pl.col("peptidoform")))
    razor = groups.peptides.filter("razor").select("sequence", rolls_up_to="protein_group")
    ions = ions.join(razor, on="sequence", how="left").with_columns(
        pl.col("rolls_up_to").fill_null(pl.col("sequence"))
    )
    return (
        ions.sort("rolls_up_to", *ION)
        .with_row_index("ion")
        .with_columns(
            first_ion=pl.min("ion").over("peptidoform"),
            sequence_number=pl.col("sequence").rank("dense"),
        )
    )


def usable_ions(
    groups: ProteinGroups,
    ions: pl.DataFrame,
    fasta: pl.DataFrame | None,
    settings: Settings,
    warn: Callable[[str], None],
) -> pl.DataFrame:
    """Each accepted group's ions: protein_group, ion, razor, q_value, for iBAQ observable, and
    is_modified for a group that has no `unregulated` ones."""
    details = groups.accepted.select("protein_group", "q_value")
    if settings.proteins.method == "ibaq" and fasta is not None:
        counts = _observable(groups.accepted, fasta, settings)
        details = details.join(counts, on="protein_group", how="left")
        if len(unknown := details.filter(pl.col("observable").is_null())["protein_group"].sort()):
            warn(
                f"These proteins get no iBAQ value, since the FASTA has no observable peptides "
                f"for them: {listing(unknown)}."
            )
    kind = settings.proteins.peptides
    usable = groups.peptides.filter(~pl.col("decoy"), kind == "all" or kind)
    usable = usable.select("protein_group", "sequence", "razor").join(details, on="protein_group")
    usable = usable.join(ions.select("sequence", "peptidoform", "ion"), on="sequence")
    plain = unregulated(usable, settings.proteins)
    rest = usable.join(plain, on="protein_group", how="anti").with_columns(is_modified=True)
    usable = pl.concat([plain.with_columns(is_modified=False), rest])
    return usable.drop("sequence", "peptidoform").sort("protein_group", "ion")


def unregulated(members: pl.DataFrame, settings: Proteins) -> pl.DataFrame:
    """Without the peptidoforms that have a regulated modification, and their unmodified forms,
    which fall as they rise."""
    if settings.modified == "include":
        return members
    modified = members.filter(is_regulated(pl.col("peptidoform")))["sequence"]
    return members.filter(~pl.col("sequence").is_in(modified.implode()))


def _observable(groups: pl.DataFrame, fasta: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The observable peptides of each group's first protein that has any."""
    lengths = settings.proteins.min_length, settings.proteins.max_length
    counts = observable_peptides(fasta, settings.proteins.enzyme or settings.search.enzyme, lengths)
    proteins = groups.select("protein_group", accession="accessions").explode("accession")
    proteins = proteins.join(counts.filter(pl.col("observable") > 0), on="accession")
    return proteins.sort("accession").unique("protein_group", keep="first").drop("accession")
