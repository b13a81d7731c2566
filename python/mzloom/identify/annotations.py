"""The links from a run's spectra to its peaks and features, and the identities that they give."""

from collections.abc import Mapping

import polars as pl

from mzloom import schema
from mzloom._frozen import frozen
from mzloom.detect.stages import DetectedRun
from mzloom.engine.engine import Engine
from mzloom.engine.runner import each
from mzloom.engine.stage import stage, store, store_interim
from mzloom.engine.stored import StoredTable
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.link import annotate, identities
from mzloom.identify.placement import IdentifiedRun
from mzloom.settings import Settings
from mzloom.settings.sections import Link

_PLACE = ("mz", "rt", "sigma_mz", "sigma_rt", "rt_start", "rt_end", "polarity", "faims_cv")


@frozen
class Annotated:
    annotations: StoredTable
    identities: dict[str, StoredTable]
    """Those of the peaks and of the features."""


def annotate_runs(
    engine: Engine,
    detected: Mapping[str, DetectedRun],
    identified: Mapping[str, IdentifiedRun],
    accepted: Mapping[str, AcceptedRun],
    settings: Settings,
) -> dict[str, Annotated]:
    """Also writes the table annotations."""
    rules = settings.link, settings.identify.keep_decoys
    runs = engine.map(_annotate_run, each(detected), each(identified), each(accepted), *rules)
    engine.write_parts("annotations", (run.annotations for run in runs.values()))
    return runs


@stage("Linking spectra to features")
def _annotate_run(
    run: DetectedRun, identified: IdentifiedRun, accepted: AcceptedRun, link: Link, has_decoys: bool
) -> Annotated:
    psms = identified.psms.read()
    links = annotate(
        psms.with_columns(mz=identified.tolerances.calibration.observed_mz(psms)),
        run.headers.read(),
        run.peaks.read(*_PLACE, "peak_id"),
        run.features.read(*_PLACE, "feature_id", "charge", "peak_ids"),
        link,
    )
    targets = accepted.accepted.read().filter(~pl.col("decoy"))
    named = {
        kind: store_interim(identities(links, targets, kind, link), f"{kind}_identities")
        for kind in ("peak", "feature")
    }
    if not has_decoys:
        links = links.join(psms.filter("decoy"), on="psm_id", how="anti", maintain_order="left")
    links = schema.TABLES["annotations"].conform(links.with_columns(run=pl.lit(run.name)))
    return Annotated(store(links, "annotations"), named)
