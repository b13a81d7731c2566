"""The data of the report's searchable table. They are cut down to keep the file small."""

import base64
from typing import Any

import numpy as np
import polars as pl

from mzloom.differential.levels import LEVELS
from mzloom.export.support import EVIDENCE
from mzloom.report.data import Cohort, stride
from mzloom.report.rows import Rows, peptides_of

MAX_ROWS, MAX_CONTRAST_CELLS = 12_000, 72_000
"""Of the table: a deep proteome with six contrasts takes about 3 MB."""
MAX_VALUES = 1_200_000
"""Of the rows, and again of their peptides, which take 3.2 MB each. Samples are thinned to fit."""
MAX_PEPTIDES, MAX_ALL_PEPTIDES = 12, 50_000
"""Of one protein, which is as many as a chart can tell apart, and of all of them."""
STEPS_PER_LOG2 = 1000
"""Values are stored as 16-bit numbers. 0 is missing."""
MAX_COUNTED_PEPTIDES = 40
"""Of a protein in a sample. With its evidence, the count must fit one byte."""


def explorer(cohort: Cohort) -> tuple[str, dict[str, Any] | None]:
    """The table's place in the page, and its data."""
    rows, result = cohort.leading_rows, cohort.result
    if rows.table.is_empty():
        return "", None
    shown = rows.table.head(MAX_ROWS)
    data = rows.index(MAX_ROWS, MAX_CONTRAST_CELLS // len(shown))
    data["values"] = _values(rows, shown[rows.level.key])
    is_cut = len(shown) < len(rows.table) or len(data["values"]["samples"]) < len(rows.samples)
    if rows.level.name == "proteins":
        peptides = peptides_of(result, cohort.rows(LEVELS["peptides"]).table)
        peptides = peptides.join(
            shown.select("protein_group").with_row_index("row"),
            on="protein_group",
            maintain_order="left",
        )
        place = pl.int_range(pl.len()).over("row")
        peptides = peptides.with_columns(place=place).filter(pl.col("place") < MAX_PEPTIDES)
        peptides = peptides.sort("place", "row").head(MAX_ALL_PEPTIDES).sort("row", "place")
        data["peptides"] = {
            **peptides.select("row", "unique", "name")
            .cast({"unique": pl.Int8})
            .to_dict(as_series=False),
            **_values(cohort.rows(LEVELS["peptides"]), peptides["peptidoform"]),
        }
        is_cut |= len(data["peptides"]["samples"]) < len(rows.samples)
    note = "To keep this file small, it holds only some of the values. " if is_cut else ""
    raw = " and the raw chromatograms" if cohort.has_spectra else ""
    note += f"To see every value{raw}, run mzloom view on this folder."
    return note, data


def _values(rows: Rows, keys: pl.Series) -> dict[str, Any]:
    """The numbers of the samples that fit, and a row of their values for each key.

    A protein's value has a third byte, `support`, for its count of peptides and its evidence.
    """
    level, has_support = rows.level, rows.level.name == "proteins"
    limit = 2 * MAX_VALUES // 3 if has_support else MAX_VALUES
    step = stride(len(rows.samples), max(limit // max(len(keys), 1), 1))
    chosen = rows.samples.with_row_index("number").gather_every(step).with_row_index("column")
    packed = np.zeros((len(keys), len(chosen)), "<u2")
    support = np.zeros(packed.shape, np.uint8)
    wanted = keys.to_frame().with_row_index("row")
    for part in rows.parts:
        values = rows.values(part).filter(pl.col(level.by).is_in(chosen[level.by].implode()))
        cells = values.collect().join(chosen, on=level.by).join(wanted, on=level.key)
        at = cells["row"].to_numpy(), cells["column"].to_numpy()
        packed[at] = (cells["value"] * STEPS_PER_LOG2).round().clip(1, 2**16 - 1).to_numpy()
        if has_support:
            counts = cells["n_peptides"].clip(0, MAX_COUNTED_PEPTIDES)
            support[at] = (counts * len(EVIDENCE) + cells["evidence"]).to_numpy()
    data = {
        "samples": chosen["number"].to_list(),
        "packed": base64.b64encode(packed.tobytes()).decode(),
        "steps": STEPS_PER_LOG2,
    }
    if has_support:
        text = base64.b64encode(support.tobytes()).decode()
        data |= {"support": text, "evidence": EVIDENCE, "mostPeptides": MAX_COUNTED_PEPTIDES}
    return data
