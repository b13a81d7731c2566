"""What the accepted PSMs, or another tool, say of each peptidoform's sites."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frames import reduce_in_batches
from mzloom.chemistry.labels import NO_LABELS, Labels
from mzloom.chemistry.masses import sequence
from mzloom.chemistry.modifications import name_of
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.protein_groups import SiteEvidence
from mzloom.sites.candidates import KEY, candidates, label_tags, variable_modifications
from mzloom.sites.naming import LOCALIZED

_PLACED = ["peptidoform", *KEY, "residue"]
_BEST = ("probability", "run", "spectrum", "psm_id")


def modification_names(rows: pl.DataFrame) -> pl.Expr:
    names = {tag: name_of(tag) for tag in rows["tag"].unique()}
    return pl.col("tag").replace(names).alias("modification")


def site_evidence(
    engine: Engine,
    runs: Mapping[str, IdentifiedRun],
    chances: Mapping[str, StoredTable],
    accepted: Mapping[str, AcceptedRun],
    labels: Labels,
) -> SiteEvidence:
    """Also writes psm_sites."""
    psms = {name: run.accepted for name, run in accepted.items()}
    found = engine.map(_of_run, each(runs), each(chances), each(psms), labels).values()
    engine.write_parts("psm_sites", (part for part, _, _ in found))
    placed = reduce_in_batches((table.read() for _, table, _ in found), best_psms)
    rivals = reduce_in_batches((table.read() for _, _, table in found), _best_chances)
    return SiteEvidence(placed, _false_rates(rivals))


@stage(is_kept=False)
def _of_run(
    run: IdentifiedRun, chances: StoredTable, accepted: StoredTable, labels: Labels
) -> tuple[StoredTable, StoredTable, StoredTable]:
    rows = chances.read().join(accepted.read("psm_id"), "psm_id", "semi", maintain_order="left")
    spectra = run.psms.read("spectrum")["spectrum"].gather(rows["psm_id"])
    rows = rows.with_columns(modification_names(rows), spectra, run=pl.lit(run.name), n_psms=1)
    part = schema.TABLES["psm_sites"].conform(rows.filter(~pl.col("is_decoy")))
    if labels:
        rows = _as_light(rows, labels)
    rivals = rows.drop_nulls("with_decoys").with_columns(sequence=sequence(pl.col("peptidoform")))
    return (
        store(part, "psm_sites"),
        store_interim(best_psms(rows.filter("is_placed")), "placed"),
        store_interim(_best_chances(rivals), "rivals"),
    )


def _as_light(rows: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    forms = labels.forms(rows["peptidoform"]).select("peptidoform", "light")
    rows = rows.join(forms, on="peptidoform", how="left", maintain_order="left")
    return rows.with_columns(peptidoform=pl.coalesce("light", "peptidoform"))


def best_psms(rows: pl.DataFrame, key: list[str] = _PLACED) -> pl.DataFrame:
    ranked = rows.sort(*key, -pl.col("probability"), "run", "psm_id", nulls_last=True)
    counts = pl.when(pl.count("n_psms") > 0).then(pl.sum("n_psms"))
    return ranked.group_by(key, maintain_order=True).agg(pl.first(*_BEST), n_psms=counts)


def _best_chances(rows: pl.DataFrame) -> pl.DataFrame:
    key = ["sequence", *KEY, "is_decoy"]
    return rows.group_by(key).agg(pl.max("probability", "with_decoys")).sort(key)


def _false_rates(rivals: pl.DataFrame) -> dict[str, float]:
    """A wrong residue of the right kind wins as often as a decoy does. Decoys take probability from
    all sites, so the limit is lowered until as many pass as without them."""
    rates = {}
    for (tag,), rows in rivals.group_by("tag"):
        targets, decoys = rows.filter(~pl.col("is_decoy")), rows.filter("is_decoy")["with_decoys"]
        if len(decoys) and (count := len(targets.filter(pl.col("probability") >= LOCALIZED))):
            limit = targets["with_decoys"].sort()[-count]
            wrong = len(targets) - float(targets["probability"].to_numpy().sum(dtype=float))
            rates[tag] = min(wrong * float((decoys >= limit).sum()) / len(decoys) / count, 1)
    return rates


def given_evidence(ions: pl.DataFrame) -> SiteEvidence:
    """For another tool's ions. Their site_probability is that all their sites are right."""
    forms = ions.group_by("peptidoform").agg(probability=pl.max("site_probability"))
    variable = variable_modifications(forms["peptidoform"], label_tags(NO_LABELS))
    rows = candidates(forms["peptidoform"], variable).filter(~pl.col("is_decoy"))
    is_certain = pl.all("is_placed").over("peptidoform", "tag")
    rows = rows.join(forms, on="peptidoform").with_columns(
        probability=pl.when(is_certain).then(1).otherwise("probability").cast(pl.Float32),
        **dict.fromkeys(("run", "spectrum"), pl.lit(None, pl.String)),
        **dict.fromkeys(("psm_id", "n_psms"), pl.lit(None, pl.Int32)),
    )
    return SiteEvidence(best_psms(rows.filter("is_placed")), {})
