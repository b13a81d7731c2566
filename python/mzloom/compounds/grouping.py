"""Peak clusters grouped into compounds.

1. Each monoisotopic cluster is tried as every known ion. Readings that give one neutral mass, and
   whose clusters behave alike, are joined into a candidate compound.
2. The candidate with the most, and the most usual, ions is taken first, and its clusters leave the
   others. If another reading of the same clusters is nearly as good, both are stated.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import polars as pl

from mzloom.compounds.evidence import MAX_APEX_DISTANCE, Judge
from mzloom.compounds.ions import known_ions, neutral_mass
from mzloom.compounds.neighbours import Widths, near
from mzloom.stats.graphs import components

AMBIGUOUS_MARGIN = 0.3
"""In summed weights. A reading that is so close to the best one is stated too."""


class _Reading(NamedTuple):
    row: int
    ion: str
    weight: float
    is_intact: bool
    value: float


def find_readings(ions: pl.DataFrame, widths: Widths, judge: Judge) -> pl.DataFrame:
    """Of the monoisotopic clusters that belong with others: row, `group`, `reading`, ion, mass
    and is_intact.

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
        (member.row, group, number, member.ion, member.value, member.is_intact)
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
        "is_intact": pl.Boolean,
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
