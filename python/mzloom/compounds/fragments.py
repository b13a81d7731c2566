"""Ions that break off a compound in the source, and would otherwise pass for other compounds.

A fragment elutes exactly as its parent does, but so may a stranger. One of three signs must confirm
it:

- `spectrum`: the parent's MS/MS spectrum has it.
- `ratio`: the two keep one ratio while their amount varies between the samples of a group.
- `loss`: their masses differ by a small molecule, and no spectrum or ratio says otherwise. This is
  the weakest sign, and counts only if such pairs coincide far more often than by chance.
"""

from functools import cache
from itertools import product

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import schema
from mzloom._frames import pairs_within
from mzloom.chemistry.adducts import formula_mass
from mzloom.compounds.evidence import MIN_RUNS, RATIO_NOISE, Judge, across_runs
from mzloom.compounds.neighbours import SAME_CHANNEL, Widths, near
from mzloom.match.metamatch import CLEAR_SIGNAL_TO_NOISE
from mzloom.stats.q_values import lowest_fdr
from mzloom.stats.robust import SD_PER_MAD, nan_median, running_median

SIGNS = ("spectrum", "ratio", "loss")
"""From the surest down."""
MAX_DELAY_WIDTHS = 0.3
"""Between the apexes. Further apart, the two traces would not be alike enough."""
LOSS_RANGE_DA = 16.5, 65
"""Of a loss that counts as a sign. Nearly any larger difference in mass fits some formula."""
MAX_LOSS_TOLERANCE_DA = 0.02
"""With a wider tolerance, every whole mass would fit."""
CHANCE_DELAYS, LEAST_DELAY_WIDTHS = (0.4, 1.0), 0.02
"""In peak widths: the delays at which two ions are strangers, and the error of a clear apex."""
CLARITY_CLASSES = 30, 100
"""Signal-to-noise ratios. A fainter apex is less exact, so each class is judged by itself."""
MAX_CHANCE_SHARE = 0.15
"""Of the pairs with a small loss, before their shapes are compared."""
MAX_LOSS_RINGS = 3
"""The rings and double bonds of a loss."""
MIN_SPECTRUM_SHARE = 0.02
"""Of the highest peak in the parent's spectrum. What forms in the source is no minor fragment."""
SPECTRUM_TOLERANCES = 2
"""MS/MS spectra mostly have a lower resolution, so the tolerance is this many times that of MS1."""
CONSTANT_RATIO_SD = 0.12
"""Of the log ratio of two clear ions of one compound."""
MIN_AMOUNT_SD, MIN_CORRELATION, MIN_CORRELATION_Z = 0.12, 0.9, 3.7
"""The log amount must vary this much within groups, and the two ions must follow each other this
closely. Two strangers reach that z-score once in ten thousand."""
MAX_DEVIATION_SDS = 2.5
"""A run counts as at most this far from the usual amount, so that one bad run proves nothing."""
SHAPE_MARGIN, SHAPE_ISOTOPES, LEAST_MISFIT = 4, 15, 0.003
"""Two traces may differ (1 - correlation) this many times as much as those of an ion and its
isotope usually do, by the median of this many equally clear isotopes. They may always differ by
the third."""
MIN_PARENT_SHARE = 0.1
"""Of its fragment's intensity, for a parent without a sure name. A fainter ion that goes with a
strong one is likelier its unknown adduct."""
PARENTS_AT_ONCE = 500


def find_fragments(
    ions: pl.DataFrame,
    spectra: pl.DataFrame,
    logs: NDArray[np.float32],
    groups: list[str | None],
    isotope_links: pl.DataFrame,
    widths: Widths,
    judge: Judge,
) -> pl.DataFrame:
    """Pairs of a parent's `row` and its fragment's `other_row`, with their `sign`.

    `ions` are the monoisotopic clusters. `groups` are those of the columns of `logs`, and None for
    a run that is no sample.
    """
    places = ions.select(
        "row", "cluster_id", "compound_id", "mz", "rt", "polarity", "faims_cv", "signal_to_noise"
    )
    is_clear = pl.col("signal_to_noise") >= CLEAR_SIGNAL_TO_NOISE
    shown = _in_spectra(places.filter(is_clear), places, spectra, widths)
    # Without a spectrum all rests on the two shapes, and a faint peak has no exact one.
    clear = places.filter(is_clear).sort("rt", "row")
    has_spectrum = clear["cluster_id"].is_in(spectra["cluster_id"].implode()).to_numpy()
    rows, mz, rt, clarity = (
        clear[name].to_numpy() for name in ("row", "mz", "rt", "signal_to_noise")
    )
    compounds, channels = clear.select("compound_id", schema.channel_code()).to_numpy().T
    tolerances = widths.tolerance(clear["mz"]).to_numpy()
    varying, by_ratio, losses = _within_groups(logs, groups), [], []
    for start in range(0, len(clear) + 1, PARENTS_AT_ONCE):
        times = rt[start:][:PARENTS_AT_ONCE]
        own, other = pairs_within(times, np.full(len(times), CHANCE_DELAYS[1] * widths.seconds), rt)
        own += start
        may_be = (mz[own] - mz[other] > LOSS_RANGE_DA[0]) & (compounds[own] != compounds[other])
        own, other = (side[may_be & (channels[own] == channels[other])] for side in (own, other))
        delays = np.abs(rt[own] - rt[other]) / widths.seconds
        pairs = pl.DataFrame(
            {
                "row": rows[own],
                "other_row": rows[other],
                "delay": delays,
                "clarity": np.minimum(clarity[own], clarity[other]),
            }
        )
        close = pairs.filter(delays <= MAX_DELAY_WIDTHS)
        by_ratio.append(close.filter(_go_together(close, varying)))
        is_loss = _is_small_loss(mz[own] - mz[other], np.hypot(tolerances[own], tolerances[other]))
        losses.append(pairs.filter(is_loss & ~has_spectrum[own]))
    found = shown, pl.concat(by_ratio), _beyond_chance(pl.concat(losses))
    pairs = pl.concat(
        it.select("row", "other_row", sign=pl.lit(sign))
        for it, sign in zip(found, SIGNS, strict=True)
    )
    pairs = pairs.unique(["row", "other_row"], keep="first")
    pairs = pairs.join(judge(pairs), on=["row", "other_row"])
    is_exact = 1 - pl.col("shape") <= _allowed_misfit(pairs["clarity"], isotope_links)
    is_constant = (
        pl.col("ratio_sd") <= (CONSTANT_RATIO_SD**2 + (RATIO_NOISE / pl.col("clarity")) ** 2).sqrt()
    )
    pairs = pairs.filter((pl.col("sign") == "spectrum") | (is_exact & is_constant))
    return pairs.select("row", "other_row", "sign").sort("row", "other_row")


def _in_spectra(
    parents: pl.DataFrame, places: pl.DataFrame, spectra: pl.DataFrame, widths: Widths
) -> pl.DataFrame:
    peaks = spectra.select("cluster_id", value="mz", height="intensity").explode("value", "height")
    peaks = peaks.filter(
        pl.col("height") >= MIN_SPECTRUM_SHARE * pl.max("height").over("cluster_id")
    )
    peaks = parents.join(peaks.cast({"value": pl.Float64}), on="cluster_id")
    tolerance = SPECTRUM_TOLERANCES * widths.tolerance(peaks["value"], is_absolute=True)
    pairs = near(
        peaks.with_columns(tolerance=tolerance),
        places.with_columns(value="mz"),
        MAX_DELAY_WIDTHS * widths.seconds,
    )
    return pairs.filter(
        SAME_CHANNEL,
        pl.col("mz") - pl.col("other_mz") > LOSS_RANGE_DA[0],
        pl.col("compound_id") != pl.col("other_compound_id"),
    )


def _within_groups(logs: NDArray[np.float32], groups: list[str | None]) -> NDArray[np.float32]:
    """The samples' log amounts less their group's, and less what all ions of a run share."""
    parts = [logs[:, :0]]
    for group in sorted(set(filter(None, groups))):
        if (members := logs[:, [it == group for it in groups]]).shape[1] > 1:
            parts.append(members - nan_median(members, 1)[:, None])
    changes = np.hstack(parts)
    changes -= nan_median(changes, 0)
    limit = MAX_DEVIATION_SDS * SD_PER_MAD * nan_median(np.abs(changes), 1)[:, None]
    return np.clip(changes, -limit, limit)


def _go_together(pairs: pl.DataFrame, varying: NDArray[np.float32]) -> pl.Series:
    goes = np.zeros(len(pairs), bool)
    if varying.shape[1] >= MIN_RUNS:
        varies = np.nansum(varying**2, axis=1) >= MIN_AMOUNT_SD**2 * varying.shape[1]
        tried = np.flatnonzero(varies[pairs["row"]] & varies[pairs["other_row"]])
        found = across_runs(varying, pairs["row"][tried], pairs["other_row"][tried])
        z = np.arctanh(found.correlation.clip(0, 1 - 1e-9)) * np.sqrt(
            np.maximum(found.shared - 3, 0)
        )
        goes[tried] = (found.correlation >= MIN_CORRELATION) & (z >= MIN_CORRELATION_Z)
    return pl.Series(goes)


def _is_small_loss(
    losses: NDArray[np.float64], tolerances: NDArray[np.float64]
) -> NDArray[np.bool_]:
    fits = np.zeros(len(losses), bool)
    fits[pairs_within(losses, tolerances, _small_molecules())[0]] = True
    return fits & (tolerances < MAX_LOSS_TOLERANCE_DA)


def _beyond_chance(pairs: pl.DataFrame) -> pl.DataFrame:
    """Those whose apexes coincide far more often than they would by chance. Strangers elute at any
    delay, so the pairs that are further apart show how many of the near ones are strangers."""
    delay, alike = (
        pl.col("delay"),
        pl.sum_horizontal(pl.col("clarity") > it for it in CLARITY_CLASSES),
    )
    per_width = ((delay > CHANCE_DELAYS[0]).sum() + 1) / (CHANCE_DELAYS[1] - CHANCE_DELAYS[0])
    q_value = lowest_fdr(per_width * delay.clip(LEAST_DELAY_WIDTHS), pl.int_range(1, pl.len() + 1))
    pairs = pairs.sort("delay", "row", "other_row")
    return pairs.filter(q_value.over(alike) <= MAX_CHANCE_SHARE, delay <= MAX_DELAY_WIDTHS)


@cache
def _small_molecules() -> NDArray[np.float64]:
    """The ascending masses of all that a fragment may lose. Hydrocarbons are left out, since the
    lipids of one class differ by them, and may well elute together."""
    masses = []
    for carbon, nitrogen, oxygen, sulfur in product(range(5), range(3), range(4), range(2)):
        for rings in range(MAX_LOSS_RINGS + 1):
            hydrogen = 2 * (carbon + 1 - rings) + nitrogen
            if hydrogen >= 0 and nitrogen + oxygen + sulfur:
                masses.append(
                    formula_mass(f"C{carbon}H{hydrogen}N{nitrogen}O{oxygen}S{sulfur}") or 0
                )
    return np.array(sorted(mass for mass in masses if LOSS_RANGE_DA[0] < mass < LOSS_RANGE_DA[1]))


def _allowed_misfit(clarity: pl.Series, isotope_links: pl.DataFrame) -> pl.Series:
    known = isotope_links.filter(pl.col("shape").is_not_nan()).sort("clarity", "shape")
    if known.is_empty():
        return pl.Series(np.full(len(clarity), LEAST_MISFIT))
    usual, _ = running_median(1 - known["shape"].to_numpy(), SHAPE_ISOTOPES)
    return pl.Series(
        np.maximum(SHAPE_MARGIN * np.interp(clarity, known["clarity"], usual), LEAST_MISFIT)
    )


def with_parents(clusters: pl.DataFrame, links: pl.DataFrame, facts: pl.DataFrame) -> pl.DataFrame:
    """`clusters` with `parent_id`, which is the compound that each one ends up in, and with the
    `fragment_evidence` of those that join another.

    `facts` says for each compound_id whether it has a sure name (`is_named`), one whose listed time
    agrees (`is_timed`), and adducts that a fragment would not form (`has_adducts`).
    """
    strongest = pl.max("level").over("compound_id")
    sides = clusters.select("row", "compound_id", "mz", level=strongest).join(
        facts, on="compound_id"
    )
    pairs = links.join(sides, on="row").join(
        sides.select(pl.all().name.prefix("other_")), on="other_row"
    )
    is_strong = pl.col("level") - pl.col("other_level") >= np.log(MIN_PARENT_SHARE)
    # Among the many ions around a far stronger compound, some fit as adducts by chance.
    is_minor = pl.col("other_level") - pl.col("level") < np.log(MIN_PARENT_SHARE)
    is_molecule = pl.col("other_is_timed") | (pl.col("other_has_adducts") & ~is_minor)
    pairs = pairs.filter(
        pl.when(is_molecule)
        .then(pl.col("is_named") & (pl.col("sign") != "loss"))
        .otherwise(pl.col("is_named") | is_strong)
    )
    order = pl.col("sign").replace_strict(SIGNS, range(len(SIGNS)), return_dtype=pl.Int8)
    parents: dict[int, int] = {}
    signs: dict[int, str] = {}

    def top(compound: int) -> int:
        return top(parents[compound]) if compound in parents else compound

    ranked = pairs.sort(order, ~pl.col("is_named"), -pl.col("level"), "row", "other_row")
    for parent, fragment, sign in ranked.select("compound_id", "other_compound_id", "sign").rows():
        if fragment not in parents and top(parent) != fragment:
            parents[fragment], signs[fragment] = parent, sign
    compound = pl.col("compound_id")
    return clusters.with_columns(
        parent_id=compound.replace({fragment: top(fragment) for fragment in parents}),
        fragment_evidence=compound.replace_strict(signs, default=None, return_dtype=pl.String),
    )
