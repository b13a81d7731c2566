"""Which peak clusters are heavier isotopes of another, and the charge that they show."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from mzloom.chemistry.masses import CARBON_13
from mzloom.compounds.evidence import MAX_APEX_DISTANCE, SAME_APEX_WIDTHS, Judge
from mzloom.compounds.ions import MAX_CHARGE
from mzloom.compounds.neighbours import SAME_CHANNEL, Widths, near

CARBON_13_PER_DALTON = 0.0108 / 12
"""The second isotope of pure carbon, relative to the first. No compound has more."""
RATIO_MARGIN, RATIO_ALLOWANCE = 1.3, 0.03
"""A measured isotope ratio may exceed the highest possible one by this factor, and then by this."""
MIN_STEP_TOLERANCES = 4
"""A smaller step cannot be told from none or from a whole one, as at unit resolution."""
HALOGEN, CHLORINE, BROMINE = "halogen", "37Cl", "81Br"
MIN_BROMINE_RATIO = 0.65
"""Halfway between the ratios that one atom of each halogen gives, 0.32 and 0.97."""
MIN_HALOGEN_RATIO = 0.2
"""Of the first heavy isotope. Later ones fade to nothing."""
_ISOTOPES = pl.DataFrame(
    [
        (HALOGEN, 1.9975, 0.0, 6.0),
        ("34S", 1.995796, 0.025, 0.2),
        ("34S", 2.0, 0.025, 0.2),  # Unresolved from the 13C2 and 18O beside it.
        ("13C", CARBON_13, 0.0, None),
        ("15N", 0.997035, 0.0, 0.04),
        ("13C2", 2 * CARBON_13, 0.0, None),
        ("18O", 2.004246, 0.0, 0.04),
    ],
    ["isotope", "step", "least", "most"],
    orient="row",
)
"""`least` and `most` bound the intensity over the lighter peak's. For carbon, the upper bound
follows from the mass. Where masses cannot be told apart, the ratio decides."""


@dataclass
class _Peak:
    root: int
    atoms: Counter[str] = field(default_factory=Counter)


def find_isotopes(
    clusters: pl.DataFrame, widths: Widths, judge: Judge
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """For each `row` of `clusters`: its monoisotopic `root`, its `isotope` and the ion's
    `known_charge`, which is null if no isotope shows it. Then the judged links that were taken."""
    pairs = _possible_pairs(clusters, widths, judge)
    peaks, charges = dict[int, _Peak](), dict[int, int]()
    halogen_ratios: dict[tuple[int, int], float] = {}
    taken = []
    for at, (parent, row, isotope, charge, ratio) in enumerate(
        pairs.select("row", "other_row", "isotope", "charge", pl.col("ratio").exp()).iter_rows()
    ):
        lighter = peaks.get(parent, _Peak(parent))
        is_too_low = isotope == HALOGEN and not lighter.atoms[HALOGEN] and ratio < MIN_HALOGEN_RATIO
        if row in peaks or is_too_low:
            continue
        added = Counter({"13C": 2} if isotope == "13C2" else [isotope])
        peaks[row] = peak = _Peak(lighter.root, lighter.atoms + added)
        charges[peak.root] = max(charges.get(peak.root, 1), charge)
        if set(peak.atoms) == {HALOGEN}:
            halogen_ratios[peak.root, peak.atoms[HALOGEN]] = ratio
        taken.append(at)

    def label(peak: _Peak) -> str:
        # With n atoms whose heavy isotope has the ratio r, these two are n r and (n - 1) r / 2.
        first, second = (halogen_ratios.get((peak.root, count), 0) for count in (1, 2))
        halogen = BROMINE if first - 2 * second > MIN_BROMINE_RATIO else CHLORINE
        atoms = sorted(
            (name.replace(HALOGEN, halogen), count) for name, count in peak.atoms.items()
        )
        return " ".join(f"{name}{count if count > 1 else ''}" for name, count in atoms)

    rows = range(len(clusters))
    roots = [peaks[row].root if row in peaks else row for row in rows]
    found = clusters.select(
        "row",
        root=pl.Series(roots, dtype=pl.UInt32),
        isotope=pl.Series(
            [label(peaks[row]) if row in peaks else None for row in rows], dtype=pl.String
        ),
        known_charge=pl.Series([charges.get(root) for root in roots], dtype=pl.Int8),
    )
    return found, pairs[taken]


def _possible_pairs(clusters: pl.DataFrame, widths: Widths, judge: Judge) -> pl.DataFrame:
    """From the lightest `other_row` on, each with its likeliest lighter `row` first."""
    places = clusters.select("row", "rt", "polarity", "faims_cv", value="mz")
    steps = _ISOTOPES.join(pl.DataFrame({"charge": range(1, MAX_CHARGE + 1)}), how="cross")
    # Only carbon can show a charge. Its series then has a place for the other isotopes.
    steps = steps.filter((pl.col("charge") == 1) | (pl.col("isotope") == "13C"))
    distance = pl.col("step") / pl.col("charge")
    sought = places.with_columns(mz="value", tolerance=widths.tolerance(clusters["mz"]))
    sought = sought.join(steps, how="cross").with_columns(pl.col("value") + distance)
    pairs = near(sought, places, MAX_APEX_DISTANCE * widths.seconds).filter(
        SAME_CHANNEL, distance > MIN_STEP_TOLERANCES * pl.col("tolerance")
    )
    pairs = pairs.join(judge(pairs), on=["row", "other_row"])
    second = CARBON_13_PER_DALTON * pl.col("mz") * pl.col("charge")
    most = pl.coalesce("most", pl.when(isotope="13C").then(second).otherwise(second**2 / 2))
    pairs = pairs.filter(
        pl.col("ratio").exp().is_between("least", RATIO_MARGIN * most + RATIO_ALLOWANCE)
    )
    # A halogen's isotope may be of any height, so two lipids that rise together would pass too.
    pairs = pairs.filter((pl.col("isotope") != HALOGEN) | pl.col("is_steady"))
    error = (pl.col("value") - pl.col("other_value")).abs() / pl.col("tolerance")
    is_element = pl.col("isotope").is_in([HALOGEN, "34S"])
    # The nearest lighter peak comes first, so that a series of isotopes is one chain.
    return pairs.sort(
        "other_value",
        "other_row",
        distance.round(1),
        pl.col("isotope") != HALOGEN,
        ~is_element,
        ((pl.col("rt") - pl.col("other_rt")).abs() > SAME_APEX_WIDTHS * widths.seconds),
        error,
        "row",
    )
