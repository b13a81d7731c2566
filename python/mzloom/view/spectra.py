"""The fragment spectra that the viewer offers for a peptide or a compound."""

from functools import lru_cache
from typing import Any

import polars as pl
from altair.utils.schemapi import debug_mode

from mzloom.errors import InputError
from mzloom.report.spectra import (
    NO_SPECTRUM,
    accepted_psms,
    compound_chart,
    compound_spectra,
    has_spectrum,
    psm_chart,
)
from mzloom.view.evidence import DONOR_RUNS, Evidence


class Spectra:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._result = evidence, evidence.result
        self._listed = lru_cache(maxsize=DONOR_RUNS)(self._list)

    def _list(self, level: str, key: str) -> pl.DataFrame:
        row = self._evidence.row(level, key)
        if level == "compounds":
            rows = compound_spectra(self._result, row["compound_id"])
            return rows.with_columns(label=pl.coalesce("name", "spectrum"))
        if level != "peptides":
            return pl.DataFrame(schema={"label": pl.String})
        forms = {key, *(ion.form for ion in self._evidence.ions(level, key))}
        label = pl.format("{}, {}+ at {} s", "run", "charge", pl.col("rt").round(1))
        return accepted_psms(self._result, sorted(forms)).with_columns(label=label)

    def labels(self, level: str, key: str) -> list[str]:
        return self._listed(level, key)["label"].to_list()

    def chart(self, level: str, key: str, number: int) -> dict[str, Any]:
        if not 0 <= number < len(rows := self._listed(level, key)):
            raise InputError(f"{key} has no such spectrum.")
        if level == "peptides" and not has_spectrum(
            self._result, *rows.select("run", "psm_id").row(number)
        ):
            return {"note": NO_SPECTRUM}
        with debug_mode(False):
            chart = (
                compound_chart(self._result, int(key), number)
                if level == "compounds"
                else psm_chart(self._result, *rows.select("run", "psm_id").row(number))
            )
            spec: dict[str, Any] = chart.to_dict(validate=False)
        return spec
