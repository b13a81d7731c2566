"""Names for compounds, from lists by their mass and time, and from libraries by their spectra.

Each match is judged by the errors that the confident ones show. One that fails narrowly is kept as
a near miss. The decoys are judged alike, and give each name its q-value.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.chemistry.masses import PROTON
from mzloom.compounds.ions import SAME_MASS_DA
from mzloom.compounds.matches import (
    DECOY_SETS,
    MIN_LIBRARY_TOLERANCE_TH,
    find_matches,
    with_time_decoys,
)
from mzloom.compounds.neighbours import Widths
from mzloom.compounds.offsets import mass_offset, time_offset
from mzloom.match.metamatch import CLEAR_SIGNAL_TO_NOISE
from mzloom.schema.compounds import EVIDENCE
from mzloom.settings.compounds import Compounds
from mzloom.stats.q_values import DECOYS, q_values
from mzloom.stats.robust import student_t_loss

WIDEST_TOLERANCES = 3
"""A mass offset is sought within this many of the usual tolerances."""
MASS_SCATTERS, LEAST_PPM = 5, 3
"""The tolerance in m/z is this many times the confident matches' scatter, since errors have long
tails, and at least this."""
TIME_SCATTERS, RT_WIDTHS = 3, 2
"""That for a listed time is this many times their scatter, and at least this many peak widths."""
TOLERANCE_SDS = 3
"""How many standard deviations a tolerance counts as, when matches are weighed."""
NEAR_MISS_TOLERANCES, NEAR_MISS_RUN_SHARE = 2, 0.33
"""A near miss is within this many tolerances, or within this share of the run in time."""
TIED_SIMILARITY, TIED_LOSS = 0.01, 1.5
"""Names share a rank if their similarity, or their negative log-likelihood, is this close."""
_KEY = ("compound_id", "decoy", "folded")


@frozen
class Learned:
    """What the confident matches have shown. A tolerance is None if it did not apply."""

    ppm_offset: float
    ppm_tolerance: float | None
    time_offset: float
    time_tolerance: float | None


def annotate(
    ions: pl.DataFrame,
    readings: pl.DataFrame,
    spectra: pl.DataFrame,
    pieces: Iterable[pl.DataFrame],
    widths: Widths,
    settings: Compounds,
) -> tuple[pl.DataFrame, Learned]:
    """One row for each compound and name, decoys too, to be `settled`. The arguments are those of
    `find_matches`."""
    usual = widths.tolerance(ions["mz"], is_absolute=True)
    widest = np.maximum(
        WIDEST_TOLERANCES * usual, 1e-6 * NEAR_MISS_TOLERANCES * (settings.ppm or 0) * ions["mz"]
    )
    found = find_matches(ions.with_columns(tolerance=widest), readings, spectra, pieces, settings)
    found = found.sort(
        "cluster_id", "decoy", "name", "source", "ion", "mz_error_ppm", "listed_rt", "similarity"
    )
    found, ppm_offset, ppm_tolerance = _with_mass_errors(found, widths, settings.ppm)
    found = with_time_decoys(found, ions["rt"])
    length = ions.select(pl.max("rt") - pl.min("rt")).item() or 0
    offset = time_offset(found.filter(pl.col("mass_error") <= 1), length)
    seconds = settings.seconds or max(
        RT_WIDTHS * widths.seconds, TIME_SCATTERS * (offset.scatter or 0)
    )
    rt_error = pl.col("rt") - pl.col("listed_rt")
    left = (rt_error - offset.at(found)).abs()
    # Exact times tell close isomers apart, although the tolerance holds both.
    needed = (
        seconds if offset.scatter is None else max(TIME_SCATTERS * offset.scatter, widths.seconds)
    )
    found = found.with_columns(
        rt_error=rt_error, time_error=left / seconds, time_z=TOLERANCE_SDS * left / needed
    )

    is_near, is_timely = pl.col("mass_error") <= 1, pl.col("time_error").fill_null(0) <= 1
    is_close_in_time = pl.col("rt_error").abs() <= NEAR_MISS_RUN_SHARE * length
    is_close_in_time |= pl.col("time_error") <= NEAR_MISS_TOLERANCES
    found = found.filter((is_timely & pl.col("is_close_in_mass")) | (is_near & is_close_in_time))
    found = found.with_columns(
        near_miss=pl.when(~is_near)
        .then(pl.lit("m/z"))
        .when(~is_timely)
        .then(pl.lit("time"))
        .when(_is_misread(found, readings))
        .then(pl.lit("other ion")),
        folded=pl.col("name").str.to_lowercase(),
    )
    names = _one_row_a_name(found)
    is_timed = bool(found["listed_rt"].count())
    return names, Learned(ppm_offset, ppm_tolerance, offset.usual, seconds if is_timed else None)


def settled(names: pl.DataFrame) -> pl.DataFrame:
    """The true entries with their ranks and q-values, and more columns than the result shows."""
    return _with_q_values(_ranked(_one_peak_a_time(names)))


def _with_mass_errors(
    found: pl.DataFrame, widths: Widths, ppm: float | None
) -> tuple[pl.DataFrame, float, float | None]:
    """Adds `mass_error`, in tolerances from the run's own offset. Then the usual offset and
    tolerance of the polarity with more matches."""
    found = found.with_columns(
        usual=1e6 * widths.tolerance(found["mz"], is_absolute=True) / found["mz"]
    )
    parts = [found.clear().with_columns(left=0.0, learned=0.0)]
    figures: tuple[float, float | None] = 0.0, None
    for part in sorted(found.partition_by("polarity"), key=len):
        usual = part.select(pl.median("usual")).item()
        offset = mass_offset(part, usual, WIDEST_TOLERANCES * usual)
        learned = None
        if offset.scatter is not None:
            learned = min(max(MASS_SCATTERS * offset.scatter, LEAST_PPM), 2 * usual)
        left = (pl.col("mz_error_ppm") - offset.at(part)).abs()
        parts.append(
            part.with_columns(
                left=left, learned=pl.lit(learned, pl.Float64) if learned else "usual"
            )
        )
        figures = offset.usual, ppm or learned or usual
    # A faint or overlapped peak has a less exact m/z than the confident ones, as has a typed mass.
    is_exact = (pl.col("signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE) & ~pl.col("is_overlapped")
    is_exact &= pl.col("formula").is_not_null()
    tolerance = pl.when(is_exact).then("learned").otherwise(pl.max_horizontal("learned", "usual"))
    tolerance = pl.lit(ppm) if ppm else tolerance
    of_library = pl.when(pl.col("similarity").is_not_null()).then(
        1e6 * MIN_LIBRARY_TOLERANCE_TH / pl.col("mz")
    )
    tolerance = pl.max_horizontal(tolerance, of_library)
    found = pl.concat(parts).with_columns(
        mass_error=pl.col("left") / tolerance,
        is_close_in_mass=pl.col("left")
        <= NEAR_MISS_TOLERANCES * pl.max_horizontal(tolerance, "usual"),
    )
    return found, *figures


def _is_misread(found: pl.DataFrame, readings: pl.DataFrame) -> pl.Expr:
    """An adduct or in-source loss of one compound is often another compound's usual ion. That name
    must not label the compound, whose quantity is that of its strongest ion."""
    is_minor = pl.col("level") < pl.max("level").over("compound_id")
    minor = readings.filter(is_minor).select("cluster_id", read_mass="mass")
    # An ion with a fixed charge weighs as much as a neutral molecule with a proton more or less.
    protons = pl.col("ion").replace_strict({"[M]+": 1, "[M]-": -1}, default=0)
    # A spectrum that has neither an adduct nor a formula is taken to be of [M+H]+ or [M-H]-.
    usual = pl.col("mz") - pl.when(polarity="positive").then(PROTON).otherwise(-PROTON)
    mass = pl.coalesce(pl.col("neutral_mass") - protons * PROTON, usual)
    difference = (mass - pl.col("read_mass")).abs()
    misread = (
        found.with_row_index()
        .join(minor, on="cluster_id")
        .filter(difference.min().over("index") > SAME_MASS_DA)
    )
    return pl.int_range(pl.len(), dtype=pl.UInt32).is_in(misread["index"].implode())


def _one_row_a_name(found: pl.DataFrame) -> pl.DataFrame:
    """That of its best spectrum, or else of the compound's strongest ion. It takes a time that
    agrees from any of the others."""
    passes = pl.col("near_miss").is_null()
    found = found.sort(~passes, "time_error", nulls_last=True, maintain_order=True)
    times = pl.col("rt_error", "time_error", "time_z")
    found = found.with_columns(pl.when(passes).then(times.first().over(_KEY)).otherwise(times))
    found = found.sort(
        ~passes,
        -pl.col("similarity"),
        -pl.col("level"),
        "mass_error",
        nulls_last=True,
        maintain_order=True,
    ).unique(_KEY, keep="first", maintain_order=True)
    is_timed = (pl.col("time_error") <= 1).fill_null(False)
    errors = TOLERANCE_SDS * pl.col("mass_error"), pl.col("time_z").fill_null(0)
    return found.with_columns(
        strength=2 * pl.col("similarity").is_null().cast(pl.Int32) + ~is_timed,
        is_timed=is_timed,
        loss=sum(map(student_t_loss, errors)),
    )


def _one_peak_a_time(names: pl.DataFrame) -> pl.DataFrame:
    """A listed time is that of one peak, so the others that fit clearly less well lose the name.
    A far stronger peak may be the one even if it narrowly misses the time."""
    competes = pl.col("near_miss").is_null() & pl.col("is_timed")
    cost = pl.when(competes | (pl.col("near_miss") == "time")).then(
        pl.col("loss") - pl.col("level")
    )
    best = cost.min().over(
        "folded", "decoy", "polarity", "listed_rt", pl.col("similarity").is_null()
    )
    is_beaten = competes & (cost > best + TIED_LOSS)
    return names.with_columns(
        cost=cost, near_miss=pl.when(is_beaten).then(pl.lit("better peak")).otherwise("near_miss")
    )


def _ranked(names: pl.DataFrame) -> pl.DataFrame:
    rivals = "compound_id", "decoy"
    passing = pl.when(pl.col("near_miss").is_null())
    similarity, loss = passing.then("similarity"), passing.then("loss")
    deficit = (similarity.max().over(*rivals, "strength") - similarity).fill_null(0)
    deficit = pl.when(deficit > TIED_SIMILARITY).then(deficit).otherwise(0)
    fits_worse = pl.col("similarity").is_null() & (
        loss > loss.min().over(*rivals, "strength") + TIED_LOSS
    )
    order = passing.then(pl.col("strength") + (deficit + fits_worse) / 2)
    names = names.with_columns(order=order)
    evidence = pl.col("strength").replace_strict(dict(enumerate(EVIDENCE)), return_dtype=pl.String)
    return names.with_columns(
        evidence=pl.when(pl.col("near_miss").ne_missing("m/z")).then(evidence),
        rank=pl.col("order").rank("min").over(rivals),
    )


def _with_q_values(names: pl.DataFrame) -> pl.DataFrame:
    """Of the true entries. A decoy counts unless a true entry fits its compound better, and each
    kind of evidence is rated by itself."""
    is_true = pl.col("decoy") == 0
    score = pl.coalesce("similarity", -pl.col("loss"))
    passed = names.drop_nulls("rank").with_columns(kind=pl.col("strength").clip(1), score=score)
    passed = passed.sort("kind", -pl.col("score"), "decoy", maintain_order=True)
    is_beaten = is_true.cum_sum().over("compound_id") > 0
    passed = passed.filter(
        is_true | (~is_beaten & pl.struct("compound_id", "decoy").is_first_distinct())
    )
    rated = [passed.clear().with_columns(q_value=0.0)]
    for kind in passed.partition_by("kind"):
        q_value = q_values(kind.with_columns(decoy=~is_true), "score", (DECOYS + 1) / DECOY_SETS)
        rated.append(kind.with_columns(q_value=q_value))
    misses = names.filter(pl.col("rank").is_null())
    return pl.concat([*rated, misses], how="diagonal").filter(is_true)
