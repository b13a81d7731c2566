"""The tables of peptides and proteins, made a batch of proteins at a time.

Runs, samples, peptidoforms, sequences and protein groups are numbers here, under their usual column
names. They get their text when a table is stored.
"""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from mzloom import schema
from mzloom._frames import batches, split
from mzloom._frozen import frozen
from mzloom.detect.status import is_sample, readable
from mzloom.engine.engine import Engine
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_pieces
from mzloom.engine.stored import StoredPieces, StoredTable
from mzloom.errors import listing
from mzloom.normalize.ions import unscaled_intensity
from mzloom.normalize.runs import Scaling
from mzloom.proteins.ion_index import IonIndex
from mzloom.proteins.missing import IonMatrix, MissRates, fit_miss_rates
from mzloom.proteins.rollup import peptide_quantities, protein_quantities, spectral_counts
from mzloom.proteins.samples import lost_fractions, measured_runs, sample_ions
from mzloom.settings.sections import Proteins

MIN_GIVEN_SHARE = 0.8
"""Of the protein values that have peptides. If fewer are given, the user is told."""
ROWS_PER_AMOUNT = 3
"""An amount goes through several joins, and takes so many rows' memory."""
SURVEY_AMOUNTS = 300_000
"""Of evenly spread proteins, from which the chance of a missing ion is learned."""
_GROUP = ["protein_group", "sample"]


@frozen
class _Batch:
    number: int
    ions: pl.Series
    """The ions whose peptides this batch writes."""
    members: pl.DataFrame
    """Its protein groups and their usable ions."""
    sites: pl.DataFrame
    """The sites of its `ions`, each with those that quantify it."""


@frozen
class _Cohort:
    amounts: list[StoredPieces]
    """Each has a piece for every batch."""
    runs: pl.DataFrame
    """run, sample and fraction, of the runs that count."""
    samples: pl.DataFrame
    """name, group and `counted`, by number."""
    references: pl.DataFrame
    index: IonIndex
    settings: Proteins


@frozen
class _Quantities:
    tables: dict[str, StoredTable]
    n_peptides: int
    n_proteins: int
    n_possible: int
    """The protein values that have any peptide."""


def roll_up(
    engine: Engine,
    runs: pl.DataFrame,
    members: pl.DataFrame,
    sites: pl.DataFrame,
    index: IonIndex,
    amounts: Mapping[str, StoredTable],
    scalings: Mapping[str, Scaling],
    settings: Proteins,
) -> None:
    """Write peptides, proteins and site_quant. `members` are `usable_ions`."""
    design = "run", "sample", "group", "fraction", "role", "status", "normalized_by"
    _warn_of_lost_fractions(runs := readable(runs).select(design).sort("run"), engine.warn)
    parts = engine.call_group(_quantify, runs, members, sites, index, amounts, scalings, settings)
    for name in ("peptides", "proteins", *["site_quant"] * (len(sites) > 0)):
        engine.write_parts(name, (part.tables[name] for part in parts))

    if len(index.table.shared()) and not any(part.n_peptides for part in parts):
        engine.warn(
            "No identified ion has an MS1 peak. Check the widths and resolutions in the table runs."
        )
    given, possible = sum(part.n_proteins for part in parts), sum(part.n_possible for part in parts)
    if given < MIN_GIVEN_SHARE * possible:
        engine.warn(
            f"{possible - given:,} of {possible:,} protein values that have peptides are left out. "
            "A sample needs an ion in common with the protein's other samples, so if the runs are "
            "fractions, say so in the design. See also proteins.min_peptides, proteins.min_ratios "
            "and proteins.fix_peptides."
        )


def _warn_of_lost_fractions(runs: pl.DataFrame, warn: Callable[[str], None]) -> None:
    lost = lost_fractions(measured_runs(runs)).filter(~pl.col("is_kept"))
    lost = lost.group_by("sample").agg(pl.col("fraction").unique().sort()).sort("sample")
    if len(lost):
        named = (f"{sample} ({listing(fractions)})" for sample, fractions in lost.iter_rows())
        warn(
            f"These samples lack fractions that others have: {listing(named)}. They get values "
            "only from the ions that lie mostly in their other fractions."
        )


def _quantify(
    runner: Runner,
    runs: pl.DataFrame,
    members: pl.DataFrame,
    sites: pl.DataFrame,
    index: IonIndex,
    amounts: Mapping[str, StoredTable],
    scalings: Mapping[str, Scaling],
    settings: Proteins,
) -> list[_Quantities]:
    """Cached as a group, since the pieces are of no further use."""
    runs = measured_runs(runs).with_columns(
        pl.col("sample", "group").rank("dense") - 1, name="sample"
    )
    survey, *work = planned = _plan(index, members, sites, len(runs), runner.rows)
    places = pl.concat(
        pl.concat([batch.ions, batch.members["ion"]])
        .unique()
        .to_frame()
        .with_columns(piece=batch.number)
        for batch in planned
    )
    numbered = ((at, amounts[run], scalings[run]) for at, run in enumerate(runs["run"]))
    shared = runner.share(places.sort("ion", "piece"))
    pieces = runner.map(_by_batch, each(list(batches(numbered))), shared, len(planned))

    is_counted = is_sample() & (pl.col("status") != "blank")
    samples = runs.with_columns(counted=is_counted | ~is_counted.any()).group_by("sample")
    cohort = _Cohort(
        list(pieces.values()),
        runs.select("sample", "fraction").with_row_index("run"),
        samples.agg(pl.first("name", "group"), pl.any("counted")).sort("sample"),
        lost_fractions(runs),
        index,
        settings,
    )
    is_surveyed = settings.method == "maxlfq" and not index.has_plexes
    rates = runner.call(_survey, survey, cohort) if is_surveyed else None
    return list(runner.map(quantify_batch, each(work), cohort, rates).values())


def _plan(
    index: IonIndex, members: pl.DataFrame, sites: pl.DataFrame, run_count: int, rows: int
) -> list[_Batch]:
    """The survey, which does not depend on the memory budget, and then the batches."""
    width = max(1, rows // ROWS_PER_AMOUNT // run_count)
    ions = index.table.shared().select("ion", batch=pl.min("ion").over("rolls_up_to") // width)
    first = pl.coalesce(pl.col("ion").filter("razor").min(), pl.min("ion")).over("protein_group")
    members = members.with_columns(batch=first // width).drop("razor")
    step = len(members) * run_count // SURVEY_AMOUNTS + 1
    surveyed = members.filter(pl.col("protein_group").rle_id() % step == 0).drop("batch")
    sites = sites.join(ions, on="ion", maintain_order="left")
    return [_Batch(0, ions["ion"].clear(), surveyed, sites.clear())] + [
        _Batch(
            number,
            ions.filter(batch=key)["ion"],
            *(rows.filter(batch=key).drop("batch") for rows in (members, sites)),
        )
        for number, key in enumerate(sorted({0, *ions["batch"], *members["batch"]}), 1)
    ]


@stage("Sorting ions by protein")
def _by_batch(
    runs: list[tuple[int, StoredTable, Scaling]], places: StoredTable, count: int
) -> StoredPieces:
    def normalized(number: int, table: StoredTable, scaling: Scaling) -> pl.DataFrame:
        amounts = table.read()
        intensity = unscaled_intensity() * scaling.of(amounts["rt"])
        amounts = amounts.with_columns(run=pl.lit(number, pl.UInt32), intensity=intensity)
        return amounts.drop("rt").join(places.shared(), on="ion", maintain_order="left_right")

    return store_pieces(
        split(pl.concat(normalized(*run) for run in runs), "piece", count), "amounts"
    )


def _read(batch: _Batch, cohort: _Cohort) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The runs' amounts, the samples' ions, and the batch's members by peptidoform."""
    numbers = cohort.index.table.shared().select(
        "charge", peptidoform="first_ion", sequence="sequence_number"
    )
    amounts = pl.concat(pieces.read(batch.number) for pieces in cohort.amounts).rechunk()
    amounts = amounts.hstack(cohort.runs.drop("run")[amounts["run"]]).hstack(
        numbers[amounts["ion"]]
    )
    best_only = cohort.settings.best_charge_and_fraction
    ions = sample_ions(amounts.drop_nulls("intensity"), best_only, cohort.references)
    members = batch.members.with_columns(pl.col("protein_group").rle_id())
    members = members.hstack(numbers[members["ion"]]).drop("ion", "charge").unique()
    return amounts, ions, members


@stage()
def _survey(batch: _Batch, cohort: _Cohort) -> MissRates | None:
    _, ions, members = _read(batch, cohort)
    matrix = IonMatrix.of(ions.join(members, on="peptidoform"), len(cohort.samples))
    return fit_miss_rates(matrix, cohort.samples["group"].cast(pl.Int64).to_numpy())


@stage("Quantifying proteins")
def quantify_batch(batch: _Batch, cohort: _Cohort, rates: MissRates | None) -> _Quantities:
    index, settings, samples = cohort.index.table.shared(), cohort.settings, cohort.samples
    amounts, ions, members = _read(batch, cohort)
    identified = amounts.drop_nulls("n_psms")
    psms = identified.group_by("sample", "peptidoform").agg(pl.sum("n_psms"))
    is_own = pl.col("peptidoform").is_in(batch.ions.implode())
    peptides = peptide_quantities(ions.drop_nulls("intensity").filter(is_own))
    peptides = peptides.join(psms, on=["sample", "peptidoform"], how="left")

    sites = _site_quantities(batch, cohort, ions)

    counts = spectral_counts(identified.join(members.drop("sequence"), on="peptidoform"))
    if settings.method == "spectral_count":
        proteins = counts.filter(pl.col("n_peptides") >= settings.min_peptides)
        proteins = proteins.with_columns(
            intensity="n_psms", evidence=pl.lit("msms"), truncated=False
        )
        n_possible = len(counts)
    else:
        ions = ions.join(members.drop("q_value", "is_modified"), on="peptidoform")
        n_possible = ions.drop_nulls("intensity").n_unique(_GROUP)
        uncounted = samples.filter(~pl.col("counted"))["sample"].to_list()
        if settings.method != "maxlfq" and len(cohort.references):
            # These methods need all of a protein's ions.
            ions = ions.filter(pl.col("intensity").is_not_null().all().over(_GROUP))
        ions = _believed(ions, samples, rates)
        proteins = protein_quantities(ions, len(samples) - len(uncounted), settings, uncounted)
        proteins = proteins.join(counts.drop("n_peptides"), on=_GROUP, how="left")

    def named(rows: pl.DataFrame, key: str, names: pl.DataFrame) -> pl.DataFrame:
        rows = rows.sort(key, "sample")
        unknown = 0 if cohort.index.has_psms else None
        counted = pl.coalesce("n_psms", unknown)
        return rows.with_columns(*names[rows[key]], counted, sample=samples["name"][rows["sample"]])

    groups = batch.members.select("protein_group", "q_value", "is_modified").unique(
        maintain_order=True
    )
    tables = {
        "peptides": named(peptides, "peptidoform", index.select("peptidoform", "sequence")),
        "proteins": named(proteins, "protein_group", groups),
        "site_quant": sites.with_columns(sample=samples["name"][sites["sample"]]),
    }
    stored = {name: store(schema.TABLES[name].conform(rows), name) for name, rows in tables.items()}
    return _Quantities(stored, len(peptides), len(proteins), n_possible)


def _site_quantities(batch: _Batch, cohort: _Cohort, ions: pl.DataFrame) -> pl.DataFrame:
    """As if each were a protein."""
    if batch.sites.is_empty():
        return schema.TABLES["site_quant"].empty().cast({"sample": pl.UInt32})
    numbers = cohort.index.table.shared().select(
        peptidoform="first_ion", sequence="sequence_number"
    )
    members = numbers[batch.sites["ion"]].with_columns(protein_group=batch.sites["site"]).unique()
    ions = ions.drop_nulls("intensity").join(members, on="peptidoform")
    rows = protein_quantities(ions, len(cohort.samples), Proteins())
    return rows.rename({"protein_group": "site"})


def _believed(ions: pl.DataFrame, samples: pl.DataFrame, rates: MissRates | None) -> pl.DataFrame:
    """The ions with a value, unless the protein's missing ions speak against them."""
    if rates and len(ions):
        matrix, groups = IonMatrix.of(ions, len(samples)), samples["group"].cast(pl.Int64)
        is_false = np.zeros((matrix.proteins[-1] + 1, len(samples)), np.bool_)
        is_false[matrix.proteins] = rates.contradicted(matrix, groups.to_numpy())
        ions = ions.filter(~is_false[ions["protein_group"], ions["sample"]])
    return ions.drop_nulls("intensity")
