"""Names that fit a chart, and places for them that do not overlap."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from mzloom.report.vega import Spec, chart_of, mark, only
from mzloom.settings.sections import Report

MAX_LABEL = 20
"""Characters of a name that fit on an axis."""
LETTER_WIDTH = 0.66
"""Of the font size. Gene names are in capitals, which are wide."""
GAP = 6
"""Pixels between a point and its name."""


def short_names(names: Iterable[str]) -> dict[str, str]:
    """If any is too long, all lose the words that they share, and then their middles."""
    names = [*dict.fromkeys(names)]
    if max(map(len, names), default=0) <= MAX_LABEL:
        return dict(zip(names, names, strict=True))
    words = [re.findall(r"[\W_]*[^\W_]+|[\W_]+", name) for name in names]
    for _ in ("from the start", "from the end"):
        shared = {at for at, same in enumerate(zip(*words, strict=False)) if len({*same}) == 1}
        words = [[it for at, it in enumerate(name) if at not in shared][::-1] for name in words]
    bare = [re.sub(r"^[\W_]+", "", "".join(name)) for name in words]
    bare = bare if all(bare) and len({*bare}) == len(names) else names
    half = MAX_LABEL // 2
    cut = [it if len(it) <= MAX_LABEL else f"{it[: half - 1]}…{it[-half:]}" for it in bare]
    return dict(zip(names, cut if len({*cut}) == len(names) else bare, strict=True))


def with_labels(table: pl.DataFrame, column: str) -> pl.DataFrame:
    labels = short_names(table[column])
    return table.with_columns(
        label=pl.Series([labels[it] for it in table[column]], dtype=pl.String)
    )


def first_name(names: pl.Expr) -> pl.Expr:
    """Of a group of genes or accessions."""
    first = names.str.replace(r";.*", "…").str.replace(r"^\S*\|(\S+)$", "$1")
    return pl.when(first.str.len_chars() > 30).then(first.str.head(29) + "…").otherwise(first)


def point_labels(points: pl.DataFrame, count: int, x: Spec, y: Spec, style: Report) -> list[Spec]:
    """Layers with the `label` of up to `count` of the first points, to the side that has room.
    The scales of `x` and `y` must have their domains."""
    size, places = style.font_size - 2, []
    for name, axis, pixels in ("x", x, style.width), ("y", y, style.height):
        low, high = axis["scale"]["domain"]
        places.append((points[name].to_numpy() - low) / (high - low) * pixels)
    across, up = places
    taken: list[tuple[float, float, float]] = []
    chosen: dict[int, bool] = {}
    for row, label in enumerate(points["label"].head(5 * count)):
        width = LETTER_WIDTH * size * len(label) + GAP
        free = []
        for is_right in (True, False):
            start = across[row] - width * (not is_right)
            end = start + width
            is_clear = not any(
                abs(up[row] - at) <= size + 2 and start - GAP < right and left < end + GAP
                for left, right, at in taken
            )
            if is_clear and start >= 0 and end <= style.width:
                covered = (abs(up - up[row]) < size / 2 + 2) & (
                    abs(across - start - width / 2) <= width / 2 + 0.01
                )
                if np.count_nonzero(covered) <= 1:  # Its own point.
                    free.append((is_right != (start > style.width / 2), start, is_right))
        if free and len(chosen) < count:
            _, start, chosen[row] = min(free)
            taken.append((start, start + width, up[row]))
    named = points[[*chosen]].select(
        "x", "y", "label", is_right=pl.Series([*chosen.values()], dtype=pl.Boolean)
    )
    sides = ("datum.is_right", "left", GAP), ("!datum.is_right", "right", -GAP)
    text = {"x": x, "y": y, "text": {"field": "label"}}
    layers = (
        only(it, mark("text", {"align": align, "dx": dx, "fontSize": size}, **text))
        for it, align, dx in sides
    )
    return [chart_of(named, *layers)] * bool(chosen)
