"""Peak clusters grouped into compounds.

1. A cluster that is a heavier isotope of another joins it.
2. Each remaining cluster is tried as every known ion. Readings that give one neutral mass, and
whose clusters behave alike, are joined into a candidate compound.
3. The candidate with the most, and the most usual, ions is taken first, and its clusters leave the
   others. If another reading of the same clusters is nearly as good, both are stated.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from mzloom.compounds.ions import (
    CARBON_13_PER_DALTON,
    ISOTOPES,
    LEAST_RATIOS,
    known_ions,
    neutral_mass,
)
from mzloom.compounds.neighbours import Widths, near
from mzloom.stats.graphs import components

MAX_APEX_DISTANCE = 0.5
"""In peak widths. Beyond it, no two traces would correlate enough."""
RATIO_MARGIN, RATIO_ALLOWANCE = 1.3, 0.03
"""A measured isotope ratio may exceed the highest possible one by this factor, and then by this."""
AMBIGUOUS_MARGIN = 0.3
"""In summed weights. A reading that is so close to the best one is stated too."""
Judge = Callable[[pl.DataFrame], pl.DataFrame]
"""Keeps the pairs of `row` and `other_row` that behave alike, and adds their log `ratio`."""


class _Reading(NamedTuple):
    row: int
    ion: str
    weight: float
    is_intact: bool
    value: float


def find_isotopes(clusters: pl.DataFrame, widths: Widths, judge: Judge) -> pl.DataFrame:
    """For each `row` of `clusters`: its monoisotopic `root`, its `isotope` and the ion's `charge`,
    which is null if no isotope shows it."""
    places = clusters.select("row", "rt", "polarity", "faims_cv", value="mz")
    sought = places.with_columns(mz="value", tolerance=widths.tolerance(clusters["mz"]))
    sought = sought.join(ISOTOPES, how="cross").with_columns(
        pl.col("value") + pl.col("step") / pl.col("charge")
    )
    pairs = near(sought, places, MAX_APEX_DISTANCE * widths.seconds).filter(
        pl.col("polarity") == pl.col("other_polarity"),
        pl.col("faims_cv").eq_missing(pl.col("other_faims_cv")),
        # At unit resolution, half a step cannot be told from none or from a whole one.
        pl.col("step") / pl.col("charge") > 4 * pl.col("tolerance"),
    )
    pairs = pairs.join(judge(pairs), on=["row", "other_row"])
    second = CARBON_13_PER_DALTON * pl.col("mz") * pl.col("charge")
    most = (
        pl.when(isotope="13C")
        .then(second)
        .when(isotope="13C2")
        .then(second**2 / 2)
        .otherwise("most")
    )
    least = pl.col("isotope").replace_strict(LEAST_RATIOS, default=0.0)
    pairs = pairs.filter(
        pl.col("ratio").exp().is_between(least, RATIO_MARGIN * most + RATIO_ALLOWANCE)
    )
    error = (pl.col("value") - pl.col("other_value")).abs() / pl.col("tolerance")
    # The nearest lighter peak comes first, so that a series of isotopes is one chain.
    parents = pairs.sort((pl.col("step") / pl.col("charge")).round(1), -least, error, "row")
    parents = parents.unique("other_row", keep="first")

    root, labels = np.arange(len(clusters)), [""] * len(clusters)
    charges: dict[int, int] = {}
    for parent, row, isotope, charge in (
        parents.sort("other_value", "other_row")
        .select("row", "other_row", "isotope", "charge")
        .iter_rows()
    ):
        root[row], labels[row] = root[parent], _with_isotope(labels[parent], isotope)
        charges[root[row]] = max(charges.get(root[row], 1), charge)
    known = pl.Series([charges.get(row) for row in root.tolist()], dtype=pl.Int8)
    return clusters.select(
        "row",
        root=pl.Series(root, dtype=pl.UInt32),
        isotope=pl.Series(labels, dtype=pl.String).replace("", None),
        known_charge=known,
    )


def _with_isotope(label: str, isotope: str) -> str:
    """13C and another 13C are 13C2."""
    atoms: dict[str, int] = defaultdict(int)
    for part in [*label.split(), isotope]:
        name = part.rstrip("0123456789")
        atoms[name] += int(part[len(name) :] or 1)
    return " ".join(f"{name}{count if count > 1 else ''}" for name, count in sorted(atoms.items()))


def find_readings(ions: pl.DataFrame, widths: Widths, judge: Judge) -> pl.DataFrame:
    """Of the monoisotopic clusters that belong with others: row, `group`, `reading`, ion and mass.

    A group's first reading is its likeliest.
    """
    tried = ions.select(
        "row", "mz", "rt", "polarity", "known_charge", tolerance=widths.tolerance(ions["mz"])
    )
    tried = (
        tried.join(known_ions(), on="polarity", maintain_order="left_right")
        .filter(pl.col("charge") == pl.col("known_charge").fill_null(1))
        .with_columns(value=neutral_mass(pl.col("mz")))
        .with_columns(pl.col("tolerance") * pl.col("charge") / pl.col("molecules"))
        .with_row_index("node")
    )
    nodes = tried.select("node", "row", "rt", "value", "tolerance", "is_intact", "ion")
    # Every link has an intact ion, or two losses alone would make up a compound.
    pairs = near(nodes.filter("is_intact"), nodes, MAX_APEX_DISTANCE * widths.seconds)
    pairs = pairs.filter(pl.col("row") != pl.col("other_row"), pl.col("ion") != pl.col("other_ion"))
    links = pairs.join(judge(pairs), on=["row", "other_row"])
    labels = components(len(tried), links["node"], links["other_node"])
    linked = tried.with_columns(candidate=labels).filter(pl.len().over("candidate") > 1)
    # Of two isomers that both fit as one ion, the one that elutes with the others is taken.
    distance = (pl.col("rt") - pl.col("rt").median().over("candidate")).abs()
    linked = (
        linked.sort(distance, "node")
        .unique(["candidate", "ion"], keep="first", maintain_order=True)
        .unique(["candidate", "row"], keep="first")
    )
    candidates = [
        [_Reading(*row) for row in rows]
        for rows in linked.sort("node")
        .select("candidate", *_Reading._fields)
        .rows_by_key("candidate")
        .values()
    ]
    rows = [
        (member.row, group, number, member.ion, member.value)
        for group, readings in enumerate(_best_first(candidates))
        for number, members in enumerate(readings)
        for member in members
    ]
    schema = {
        "row": pl.UInt32,
        "group": pl.Int64,
        "reading": pl.Int32,
        "ion": pl.String,
        "mass": pl.Float64,
    }
    return pl.DataFrame(rows, schema, orient="row")


def _score(members: list[_Reading]) -> float:
    ions = {member.ion for member in members}
    # A second loss after that of ammonia is believed only with the first.
    skips_a_loss = any("-NH3-" in ion for ion in ions) and "[M+H-NH3]+" not in ions
    has_intact = any(member.is_intact for member in members)
    is_possible = len(members) > 1 and has_intact and not skips_a_loss
    return round(sum(member.weight for member in members), 6) * is_possible


def _best_first(candidates: list[list[_Reading]]) -> list[list[list[_Reading]]]:
    """For each compound, its readings."""
    with_row: dict[int, list[int]] = defaultdict(list)
    for number, members in enumerate(candidates):
        for member in members:
            with_row[member.row].append(number)
    queue = sorted((-_score(members), number) for number, members in enumerate(candidates))
    taken: set[int] = set()
    compounds = []
    while queue:
        promised, number = heapq.heappop(queue)
        free = [member for member in candidates[number] if member.row not in taken]
        if (score := _score(free)) < -promised:
            heapq.heappush(queue, (-score, number))
        elif score:
            rows = {member.row for member in free}
            others = (
                [member for member in candidates[other] if member.row in rows]
                for other in with_row[free[0].row]
                if other != number
            )
            close = (
                members
                for members in others
                if len(members) == len(rows) and _score(members) >= score - AMBIGUOUS_MARGIN
            )
            compounds.append([free, *close])
            taken |= rows
    return compounds
