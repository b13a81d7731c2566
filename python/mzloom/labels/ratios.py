"""Heavy and medium over light, for peptides and proteins. Only forms that were measured side by
side are compared."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frames import ordered_sum
from mzloom.chemistry.reporters import MS1_LABELS
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store
from mzloom.engine.stored import StoredTable
from mzloom.labels.plexes import PLACE, Injection
from mzloom.proteins.ion_index import IonIndex
from mzloom.settings.sections import Proteins

RATIOS = {"ratio": "heavy", "medium_ratio": "medium"}
Repeats = list[tuple[Injection, dict[str, float]]]
"""A plex's injections, each with its channels' normalisation factors."""


def write_ratios(
    engine: Engine,
    channels: pl.DataFrame,
    injections: Mapping[str, Injection],
    index: IonIndex,
    usable: pl.DataFrame,
    settings: Proteins,
) -> None:
    """`usable` has the ions of each protein_group."""
    plexes: dict[str, Repeats] = {}
    for (plex, name), rows in channels.sort("plex").group_by(
        "plex", "injection", maintain_order=True
    ):
        factors = dict(rows.select("label", pl.col("normalization").fill_null(1)).iter_rows())
        plexes.setdefault(plex, []).append((injections[name], factors))
    members, names = engine.share(usable.select("protein_group", "ion")), {it: it for it in plexes}
    tables = engine.map(_tables, each(names), each(plexes), index, members, settings.min_peptides)
    engine.write_parts("peptide_ratios", (peptides for peptides, _ in tables.values()))
    engine.write_parts("protein_ratios", (proteins for _, proteins in tables.values()))


@stage("Computing ratios")
def _tables(
    plex: str, repeats: Repeats, index: IonIndex, members: StoredTable, min_peptides: int
) -> tuple[StoredTable, StoredTable]:
    peptides = _peptides(repeats).with_columns(sample=pl.lit(plex))
    proteins = _proteins(peptides.join(members.shared(), on="ion"), min_peptides)
    peptides = peptides.with_columns(index.table.shared()["peptidoform"].gather(peptides["ion"]))
    return (
        store(schema.TABLES["peptide_ratios"].conform(peptides), "peptide_ratios"),
        store(schema.TABLES["protein_ratios"].conform(proteins), "protein_ratios"),
    )


def _peptides(repeats: Repeats) -> pl.DataFrame:
    def side_by_side(number: int, injection: Injection, factors: dict[str, float]) -> pl.DataFrame:
        rows = injection.rows.read().drop_nulls("intensity_raw").lazy()
        wide = rows.pivot("label", MS1_LABELS, index=["ion", *PLACE], values="intensity_raw")
        mixing = factors["heavy"] / factors["light"]
        return wide.with_columns(repeat=number, mixed=pl.col("heavy") * mixing).collect()

    places = pl.concat(side_by_side(number, *repeat) for number, repeat in enumerate(repeats))
    count = pl.sum_horizontal(pl.col(MS1_LABELS).is_not_null())
    places = places.filter(count == count.max().over("ion")).sort("ion", *PLACE)

    def total(column: str, beside: str | None = None) -> pl.Expr:
        values = pl.col(column).filter(pl.col(beside or column).is_not_null())
        return ordered_sum(values.drop_nulls())

    return places.group_by("ion", maintain_order=True).agg(
        *(total(form) / pl.n_unique("repeat") for form in MS1_LABELS),
        **{name: total(form, "light") / total("light", form) for name, form in RATIOS.items()},
        ratio_normalized=total("mixed", "light") / total("light", "heavy"),
        n_pairs=(pl.col("heavy") + pl.col("light")).count(),
    )


def _proteins(peptides: pl.DataFrame, min_peptides: int) -> pl.DataFrame:
    """The median ratios, and the total split by them."""
    key, ratios = ["protein_group", "sample"], [*RATIOS, "ratio_normalized"]
    paired = pl.any_horizontal(pl.col(*RATIOS).is_not_null())
    used = peptides.filter(paired == paired.any().over(key)).sort(*key, "ion")
    proteins = used.group_by(key, maintain_order=True).agg(
        *(ordered_sum(pl.col(form).drop_nulls()) for form in MS1_LABELS),
        *(
            pl.when(pl.count(name) >= min_peptides).then(pl.col(name).log().median().exp())
            for name in ratios
        ),
        n_peptides=pl.count("ratio"),
    )
    ratio, total = pl.col("ratio"), pl.col("heavy") + pl.col("light")
    light = pl.coalesce(total / (1 + ratio), "light")
    return proteins.with_columns(
        heavy=pl.coalesce(light * ratio, "heavy"),
        medium=pl.coalesce(light * pl.col("medium_ratio"), "medium"),
        light=light,
    )
