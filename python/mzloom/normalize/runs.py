"""Which runs are put on one scale, by what, and what the user is told about it."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.detect.status import UNDECIDED, is_sample
from mzloom.errors import listing
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.normalize.modes import Rivals
from mzloom.normalize.pairs import Profile
from mzloom.normalize.scales import FOLLOWERS, IonOwners, Scales, scale_runs
from mzloom.normalize.spray import Response
from mzloom.settings.sections import Quantify

MAX_NOTED_STRETCHES = 3
"""Of one run, in its message."""


@frozen
class Scaling:
    """What one run's intensities are multiplied by."""

    factor: float = 1.0
    response: Response | None = None
    """Divided out as well, at each ion's time."""

    def of(self, times: pl.Series) -> pl.Series:
        """The factor for an ion at each of these times."""
        if self.response is None:
            return pl.repeat(self.factor, len(times), dtype=pl.Float64, eager=True)
        response = self.response.at(times.cast(pl.Float64).to_numpy())
        return pl.Series(self.factor * np.exp(-response), nan_to_null=True)


@frozen
class Signals:
    """The ions or clusters that runs are scaled by."""

    load: Callable[[str], Profile]
    owners: IonOwners
    names: pl.Series
    """Of the owners' proteins, by number, for messages."""
    noun: str


def normalize(
    runs: pl.DataFrame,
    scalable: pl.DataFrame,
    signals: Signals,
    settings: Quantify,
    warn: Callable[[str], None],
) -> tuple[pl.DataFrame, dict[str, Scaling]]:
    """`runs` with the columns normalization and normalized_by, and the scalings of those among
    the `scalable` ones that could be scaled."""
    scalings: dict[str, Scaling] = {}
    methods: dict[str, str] = {}
    notes: dict[str, str] = {}
    scope = ["fraction", "group"] if settings.normalize_within == "group" else ["fraction"]
    for part in scalable.sort(*scope, "run").partition_by(scope):
        names = part["run"].to_list()
        if len(names) < 2 or settings.normalize == "none":
            continue
        scales = _scale(part, signals, settings.normalize)
        for doubt in (*_doubts(names, scales), *_questions(part, scales, signals)):
            warn(doubt)
        undecided = {run for rivals in scales.undecided for run in rivals.runs[0].tolist()}
        for at in np.flatnonzero(np.bincount(scales.sets)[scales.sets] > 1).tolist():
            response = scales.responses.get(at) if settings.normalize == "auto" else None
            scalings[names[at]] = Scaling(float(scales.factors[at]), response)
            method = UNDECIDED if at in undecided else scales.method
            methods[names[at]] = f"{method}+time" if response else method
        for at, response in scales.responses.items():
            is_corrected = methods.get(names[at], "").endswith("+time")
            notes[names[at]] = _spray_note(response, is_corrected, len(names))

    def by_run(values: Mapping[str, object], kind: type[pl.DataType]) -> pl.Expr:
        return pl.lit(pl.Series([values.get(run) for run in runs["run"]], dtype=kind))

    message = pl.concat_str("message", by_run(notes, pl.String), separator=" ", ignore_nulls=True)
    runs = runs.with_columns(
        normalization=by_run({run: scalings[run].factor for run in scalings}, pl.Float64),
        normalized_by=by_run(methods, pl.String),
        message=message.replace("", None),
    )
    return runs, scalings


def _scale(runs: pl.DataFrame, signals: Signals, method: str) -> Scales:
    is_sound = pl.col("status") != "blank"
    samples, sound = runs.select(is_sample() & is_sound, sound=is_sound)
    sets_scale = samples if samples.any() else sound if sound.any() else ~sound
    # A whole group may look blank, as the control of a clean pull-down does.
    is_faint_group = ~pl.lit(sets_scale).any().over("group") & (pl.col("group") != DEFAULT_GROUP)
    follows = pl.when(role="qc").then(pl.lit(FOLLOWERS[0])).otherwise(pl.lit(FOLLOWERS[1]))
    leads = pl.lit(sets_scale) | (is_faint_group & is_sample())
    groups = runs.select(pl.when(leads).then("group").otherwise(follows))
    return scale_runs(
        lambda at: signals.load(runs["run"][at]),
        sets_scale.to_numpy(),
        groups.to_series().to_list(),
        signals.owners,
        method,
        peak_width=runs.select(pl.median("fwhm_rt").fill_null(0)).item(),
    )


def _doubts(names: list[str], scales: Scales) -> Iterator[str]:
    sets: dict[int, list[str]] = {}
    for name, label in zip(names, scales.sets.tolist(), strict=True):
        sets.setdefault(label, []).append(name)
    what = "no ions of the named proteins" if scales.method == "proteins" else "too few ions"
    if lone := [members[0] for members in sets.values() if len(members) == 1]:
        yield f"These runs share {what} with the others, and are not normalised: {listing(lone)}."
    if len(apart := [members for members in sets.values() if len(members) > 1]) > 1:
        described = listing(f"({listing(members, 3)})" for members in apart)
        yield (
            f"These sets of runs share {what} to be normalised together, so each set has its own "
            f"scale: {described}. If they are fractions, give the design a column named fraction."
        )
    if scales.rough:
        rough = listing(names[run] for run in scales.rough)
        yield f"These runs have so few ions that they are only roughly normalised: {rough}."


def _questions(runs: pl.DataFrame, scales: Scales, signals: Signals) -> Iterator[str]:
    def both(rivals: Rivals) -> str:
        one, other = (
            f"{peak.share:.0%} of the {signals.noun} (such as {listing(signals.names[examples])})"
            for peak, examples in zip(rivals.peaks, rivals.examples, strict=True)
        )
        fold = np.exp(abs(rivals.peaks[0].centre - rivals.peaks[1].centre))
        return f"Either {one} are the unchanged ones, or {other}, which differ {fold:.1f}-fold."

    by_name = "name some unchanged proteins in quantify.normalize_proteins, "
    advice = by_name if signals.owners.peptides is not None else ""
    for rivals in scales.undecided:
        first, second = (runs["group"][int(members[0])] for members in rivals.runs)
        yield (
            f"The groups {first} and {second} can be normalised in two ways, and the data cannot "
            f"tell which is right. {both(rivals)} The groups keep their measured levels, and are "
            f"not compared until you choose. Repeat the command, and {advice}set "
            "quantify.normalize = mode for the first set, or set quantify.normalize_within = "
            "group if equal amounts or volumes were injected."
        )
    for rivals in scales.doubtful[:1]:
        first, second = (listing(runs["run"][members], 3) for members in rivals.runs)
        yield (
            f"The normalisation of {first} against {second} is in doubt. {both(rivals)} The runs "
            "are scaled by the first set. If these are different kinds of sample, give them their "
            "own groups in the design."
        )


def _spray_note(response: Response, is_corrected: bool, run_count: int) -> str:
    worst = sorted(response.stretches, key=lambda stretch: -abs(np.log(stretch.fold)))
    stretches = " and ".join(
        f"{stretch.fold:.0%} of its normal level from {stretch.start:.0f} to {stretch.end:.0f} s"
        for stretch in sorted(worst[:MAX_NOTED_STRETCHES], key=lambda stretch: stretch.start)
    )
    done = (
        "Its ions are normalised by a factor that follows this."
        if is_corrected
        else "This is corrected only if the run is normalised, with quantify.normalize = auto."
    )
    unsure = " With only two runs, the fault may lie in the other one." * (run_count == 2)
    return (
        f"Compared with the other runs, its signal is about {stretches}, as with an unsteady "
        f"spray. {done}{unsure}"
    )
