"""One peak counts once, however many ions claim it."""

import polars as pl

from mzloom.chemistry.masses import TAG, sequence
from mzloom.quantify.decoy_positions import is_decoy_position
from mzloom.quantify.extract import is_convincing
from mzloom.schema.keys import CHANNEL

SAME_PEAK_PPM, SAME_PEAK_SIGMAS = 1, 0.3
"""Two fits this close in observed m/z and in time rest on the same points."""
SAME_PEAK_NEIGHBOURS = 3
"""The ions on each side in m/z that are compared. More seldom share one m/z."""
SAME_SPELLING_SIGMAS = 1
"""Between the apexes of two spellings of one peak. Isomers that were fitted apart are further."""
CLAIM_PPM, CLAIM_SIGMAS = 2, 1
"""A fit this near to an identified peptide's, in observed m/z and in time, is on its peak."""


def with_claims(fits: pl.DataFrame) -> pl.DataFrame:
    """Adds `is_claimed`: the peak is that of another peptide, which this run has identified.

    Decoy positions are treated alike, so that they count only errors that a transfer can make.
    """
    place = (pl.col("mz") * (1 + 1e-6 * pl.col("ppm"))).log() / (1e-6 * CLAIM_PPM)
    placed = fits.with_row_index("row").with_columns(place=place, cell=place.floor())
    key = ["cell", "charge", *CHANNEL]
    owners = placed.filter("is_donor", is_convincing(), ~is_decoy_position())
    owners = owners.select(*key, "peptidoform", "apex", "place")
    nearby = pl.concat(owners.with_columns(pl.col("cell") + step) for step in (-1, 0, 1))
    pairs = placed.select(*owners.columns, "row", "fitted_sigma").join(
        nearby, on=key, nulls_equal=True
    )
    claimed = pairs.filter(
        pl.col("peptidoform") != pl.col("peptidoform_right"),
        (pl.col("place") - pl.col("place_right")).abs() < 1,
        (pl.col("apex") - pl.col("apex_right")).abs() < CLAIM_SIGMAS * pl.col("fitted_sigma"),
    )
    return fits.with_columns(is_claimed=placed["row"].is_in(claimed["row"].implode()))


def without_second_spellings(ions: pl.DataFrame, support: pl.DataFrame) -> pl.DataFrame:
    """Of peptidoforms on one peak that differ only in I and L or in their sites, one is kept.

    It is the one with the most `support` (donors and confidence), and so the same in every run.
    """
    form = pl.col("peptidoform")
    spelling = pl.struct(
        sequence(form).str.replace_all("I", "L", literal=True),
        tags=form.str.extract_all(TAG).list.sort().list.join(""),
    )
    accepted = ions.with_row_index("row").filter(pl.col("rejected").is_null())
    # Spelling is slow, and needed only for the few ions that have another one's m/z.
    is_near = pl.col("mz").diff() < 1e-6 * SAME_PEAK_PPM * pl.col("mz")
    accepted = accepted.sort("mz").filter(is_near | is_near.shift(-1)).sort("row")
    accepted = accepted.with_columns(spelling=spelling.rank("dense"))
    accepted = accepted.filter(form.n_unique().over("spelling") > 1)
    ranked = accepted.join(support, on="peptidoform", how="left").sort(
        "donors", "confidence", "peptidoform", descending=[True, True, False], nulls_last=True
    )
    key = ["spelling", "charge", *CHANNEL]
    ranked = ranked.with_row_index("rank").select(*key, "row", "rank", "apex", "fitted_sigma")
    seconds = ranked.join(ranked, on=key, nulls_equal=True).filter(
        pl.col("rank_right") < pl.col("rank"),
        (pl.col("apex") - pl.col("apex_right")).abs()
        < SAME_SPELLING_SIGMAS * pl.col("fitted_sigma"),
    )
    is_second = pl.int_range(pl.len(), dtype=pl.UInt32).is_in(seconds["row"].implode())
    reason = pl.when(is_second).then(pl.lit("another spelling has its peak"))
    return ions.with_columns(rejected=pl.coalesce("rejected", reason))


def without_shared_peaks(ions: pl.DataFrame) -> pl.DataFrame:
    """A peak that a spectrum or a better transfer gives to one ion goes to no other."""
    accepted = ions.filter(pl.col("rejected").is_null()).sort(
        "charge", *CHANNEL, "mz", "peptidoform"
    )
    accepted = accepted.with_columns(
        priority=pl.when(pl.col("evidence") == "msms")
        .then(float("inf"))
        .otherwise(pl.col("score").fill_null(0)),
        observed=pl.col("mz") * (1 + 1e-6 * pl.col("ppm")),
        channel=pl.struct("charge", *CHANNEL).rle_id(),
    )
    priority, observed, channel, apex = map(pl.col, ("priority", "observed", "channel", "apex"))

    def beaten_by(step: int) -> pl.Expr:
        return pl.all_horizontal(
            channel == channel.shift(step),
            (observed / observed.shift(step) - 1).abs() < 1e-6 * SAME_PEAK_PPM,
            (apex - apex.shift(step)).abs() < SAME_PEAK_SIGMAS * pl.col("fitted_sigma"),
            priority.shift(step) > priority,
        )

    steps = range(-SAME_PEAK_NEIGHBOURS, SAME_PEAK_NEIGHBOURS + 1)
    beaten = pl.any_horizontal(beaten_by(step) for step in steps if step)
    accepted = accepted.with_columns(rejected=pl.when(beaten).then(pl.lit("another ion's peak")))
    return pl.concat([accepted.select(ions.columns), ions.drop_nulls("rejected")])
