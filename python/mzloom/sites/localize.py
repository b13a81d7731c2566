"""Each PSM's probabilities for its possible sites, and the peaks that are kept of its spectrum."""

from collections.abc import Mapping

import polars as pl

from mzloom import _core, schema
from mzloom._frames import shortened
from mzloom._frozen import frozen
from mzloom._native import columns, pool
from mzloom.chemistry.labels import Labels
from mzloom.detect.stages import RunSignal
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.identify.acceptance import LIBRARY_FDR, is_listed
from mzloom.identify.placement import IdentifiedRun
from mzloom.identify.psm_fdr import error_rates, with_error_rates
from mzloom.search.spectra import SAMPLE_PSMS, psm_arrays, usual_fragment_tolerance
from mzloom.settings.sections import Read
from mzloom.sites.candidates import candidates, label_tags, variable_modifications
from mzloom.sites.stated import with_stated
from mzloom.stats.q_values import passes

PEAKS_PER_CENTROID, MIN_PEAKS = 0.06, 2500
"""What a run's spectra may keep. It comes to under a tenth of the result's size."""
KEPT_PEAKS = 24, 100
"""The fewest show a peptide's ions, and more than the most add only noise to a picture."""
HIGHEST_PEAK = 255
"""Heights are kept in one byte."""
_CHANCES = {"probability": pl.Float32, "with_decoys": pl.Float32}


@frozen
class LocalizedRun:
    chances: StoredTable
    """The candidates of each target PSM, with their probability, and with decoys as rivals."""
    spectra: StoredTable
    """Its part of psm_spectra."""
    has_choices: bool
    """Whether any modification could be on another residue."""


def localize_runs(
    engine: Engine,
    runs: Mapping[str, IdentifiedRun],
    signals: Mapping[str, RunSignal],
    files: Mapping[str, InputFile],
    labels: Labels,
    read: Read,
) -> dict[str, LocalizedRun]:
    """Also writes psm_spectra."""
    psms = {name: run.psms for name, run in runs.items()}
    tallies = {name: run.tally for name, run in runs.items()}
    found = engine.map(
        localize_run, each(psms), each(tallies), each(signals), each(files), labels, read
    )
    engine.write_parts("psm_spectra", (run.spectra for run in found.values()))
    return found


@stage("Localising modifications")
def localize_run(
    table: StoredTable,
    tally: StoredTable,
    run: RunSignal,
    file: InputFile,
    labels: Labels,
    read: Read,
) -> LocalizedRun:
    psms = with_error_rates(table.read(), error_rates(tally.read(), LIBRARY_FDR))
    psms = psms.filter(~pl.col("decoy"), rank=1).with_columns(
        is_kept=passes("q_value", LIBRARY_FDR), spectrum=pl.when(~is_listed()).then("spectrum")
    )
    good = psms["psm_id", "peptidoform"].filter(psms["is_kept"])
    variable = variable_modifications(good["peptidoform"], label_tags(labels))
    possible = psms["psm_id", "peptidoform"].join(
        candidates(psms["peptidoform"], variable), on="peptidoform", maintain_order="left_right"
    )
    budget = PEAKS_PER_CENTROID * run.centroid_count + MIN_PEAKS
    count = min(max(int(budget / max(len(good), 1)), KEPT_PEAKS[0]), KEPT_PEAKS[1])

    chances, spectra = [possible["psm_id", "tag", "position"].clear()], []
    if run.summary.msn_spectra and psms["spectrum"].count():
        fragments = _core.Fragments(pool(), file.path, read)
        for alike in by_kind_of_spectrum(psms, fragments):
            found, peaks = localize(fragments, alike, possible, count)
            chances.append(found)
            spectra.append(peaks.join(good, "psm_id", "semi"))
    found = pl.concat([*chances, pl.DataFrame(schema=_CHANCES)], how="diagonal")
    rows = possible.join(found, ["psm_id", "tag", "position"], "left", maintain_order="left")
    kept = schema.TABLES["psm_spectra"]
    parts = [kept.conform(part.with_columns(run=pl.lit(run.name))) for part in spectra]
    return LocalizedRun(
        store_interim(_settled(with_stated(rows, psms)), "chances"),
        store(pl.concat([kept.empty(), *parts]).sort("psm_id"), "spectra"),
        not (possible["is_placed"] | possible["is_decoy"]).all(),
    )


def by_kind_of_spectrum(psms: pl.DataFrame, fragments: _core.Fragments) -> list[pl.DataFrame]:
    """A run may alternate between activations, and between analyzers."""
    raw = fragments.headers()
    headers = pl.DataFrame(
        {name: raw[name] for name in ("spectrum", "ions", "is_trap")},
        schema_overrides={"spectrum": pl.String, "ions": pl.String},
    )
    headers = headers.with_row_index("spectrum_row").unique("spectrum", keep="first")
    return psms.join(headers, on="spectrum", maintain_order="left").partition_by("ions", "is_trap")


def localize(
    fragments: _core.Fragments, psms: pl.DataFrame, possible: pl.DataFrame, count: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The candidates' probabilities and the PSMs' peaks, for spectra of one kind."""
    ions, is_trap = psms["ions", "is_trap"].row(0)
    best = psms.sort(-pl.col("confidence"), "psm_id", nulls_last=True).head(SAMPLE_PSMS)
    tolerance = fragments.tolerance(psm_arrays(best), ions)
    tolerance = tolerance or usual_fragment_tolerance(not is_trap and fragments.resolved())
    own = psms.select("psm_id").with_row_index("row")
    own = own.join(possible, on="psm_id", maintain_order="left_right")
    chances, peaks = fragments.localize(
        pool(), psm_arrays(psms), columns(own), ions, tolerance, count
    )
    found = own["psm_id", "tag", "position"].hstack(pl.DataFrame(dict(chances), nan_to_null=True))
    height = (HIGHEST_PEAK * pl.col("intensity") / pl.max("intensity")).ceil().fill_nan(0)
    lists = shortened(pl.DataFrame(dict(peaks)), "mz").group_by("row", maintain_order=True)
    spectra = lists.agg("mz", intensity=height.clip(0, HIGHEST_PEAK).cast(pl.UInt8))
    return found, spectra.with_columns(
        psm_id=psms["psm_id"].gather(spectra["row"]), ions=pl.lit(ions), tolerance=tolerance
    )


def _settled(rows: pl.DataFrame) -> pl.DataFrame:
    """The engine's word counts first. Where there is no choice, no spectrum is needed."""
    kind, is_target = ["psm_id", "tag"], ~pl.col("is_decoy")
    is_certain = (is_target.sum() == pl.sum("is_placed")).over(kind) & is_target
    is_stated = pl.count("stated").over(kind) > 0
    chance = pl.when(is_certain).then(1).otherwise(pl.coalesce("stated", "probability"))
    return rows.with_columns(
        probability=chance.clip(0, 1).cast(pl.Float32),
        with_decoys=pl.when(~is_stated).then("with_decoys"),
    ).drop("stated", "kind", "mass", "loss")
