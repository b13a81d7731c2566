"""The one pass over a table: text becomes numbers, and the values that pass go to disk."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from mzloom.errors import InputError
from mzloom.io.quantities.formats import ENTRY_ROLES, RUN_PROTEIN_FDR, RUN_ROLES
from mzloom.io.quantities.header import Columns
from mzloom.io.quantities.record import Limits
from mzloom.io.quantities.source import LINE, Source
from mzloom.io.quantities.spill import Spill
from mzloom.io.tables import TRUE

MAX_LOGARITHM = 64
"""No instrument reaches 2 to this power, and every one exceeds this intensity."""
MIN_LOGARITHM_MEAN = 0.25
"""Of the largest value. Logarithms lie close together; most intensities are far below the top."""
MIN_LOGARITHMS = 10
"""Values with decimals. Fewer may be small and alike by chance."""
PARQUET_RUNS = 50
"""Columns of runs read together, as each open column of a Parquet file holds megabytes."""
NO_QUANTITY = "no quantity (empty, zero or a placeholder)"
_NOT_IDENTIFIED = ("Filtered", "Profiled")
"""Spectronaut's words in place of a q-value that fails."""
_DETAILS = ("rt", "q_value", "is_transfer")
_LINEAR = "Give intensities as they were measured, without logarithms."


class Numbering:
    """The distinct combinations of some columns, numbered as they come."""

    def __init__(self, columns: dict[str, str]) -> None:
        self._columns = columns
        self._keys = list(dict.fromkeys(columns.values()))
        self._known: pl.DataFrame | None = None

    def __call__(self, piece: pl.DataFrame) -> pl.Series:
        rows = piece[[*self._keys, LINE]]
        if self._known is None:
            self._known = rows.clear().with_row_index("row number")
        # Tables are sorted by run or by ion, so one of the two repeats from row to row.
        changes = (pl.col(name).ne_missing(pl.col(name).shift()) for name in self._keys)
        starts = rows.select(pl.any_horizontal(changes)).to_series().scatter(0, True)
        rows = rows.filter(starts)
        numbers = self._look_up(rows, self._known)
        if numbers.has_nulls():
            is_new = numbers.is_null()
            unseen = rows.filter(is_new)
            new = unseen.unique(self._keys, keep="first", maintain_order=True)
            # A copy, as a string that is only selected keeps its whole piece in memory.
            new = pl.read_ipc(new.write_ipc(None).getvalue())
            new = new.with_row_index("row number", len(self._known))
            self._known = pl.concat([self._known, new], rechunk=True)
            numbers = numbers.scatter(is_new.arg_true(), self._look_up(unseen, new))
        return numbers.gather(starts.cum_sum() - 1)

    def _look_up(self, rows: pl.DataFrame, known: pl.DataFrame) -> pl.Series:
        found = rows.lazy().join(
            known.lazy(), self._keys, "left", nulls_equal=True, maintain_order="left"
        )
        return found.select("row number").collect(engine="in-memory").to_series()

    def table(self, roles: Iterable[str]) -> pl.DataFrame:
        """A row for each number, with the roles as text and the `LINE` where it came first."""
        assert self._known is not None
        known = self._known.fill_nan(None)
        absent = pl.repeat(None, len(known), dtype=pl.String, eager=True)
        text = {role: known[name].cast(pl.String) for role, name in self._columns.items()}
        return pl.DataFrame(dict.fromkeys(roles, absent) | text | {LINE: known[LINE]})


class Scan:
    """An entry is what rows say of an ion or a fragment; several entries may be one ion."""

    def __init__(self, source: Source, columns: Columns, limits: Limits, scratch: Path) -> None:
        self._source, self._columns = source, columns
        roles = columns.roles
        self.fragment = [f"fragment {at}" for at in range(len(columns.fragment))]
        entry = {role: roles[role] for role in ENTRY_ROLES if role in roles}
        self._entries = Numbering(entry | dict(zip(self.fragment, columns.fragment, strict=True)))
        self._runs = Numbering({role: roles[role] for role in RUN_ROLES if role in roles})
        self._limits = {
            name: max(limits.protein_fdr, RUN_PROTEIN_FDR)
            if limit == "run_protein_fdr"
            else getattr(limits, limit)
            for name, limit in columns.limits.items()
        }
        self.details = [role for role in _DETAILS if role in roles or role in columns.by_run]
        place = ["line"] if columns.repeats == "refuse" else []
        self.spill = Spill(scratch, ["entry", "intensity", *self.details, *place])
        self.dropped: Counter[str] = Counter()
        self._small: list[tuple[int, int, float, float]] | None = []

    def read(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The runs and the entries, by number. An entry `passes` if it has a value."""
        passes, is_empty = np.zeros(0, bool), True
        for rows in map(self._passing_rows, self._pieces()):
            self.spill.add(rows)
            entries = rows["entry"].to_numpy()
            passes = np.pad(passes, (0, max(int(entries.max(initial=0)) + 1 - len(passes), 0)))
            passes[entries], is_empty = True, False
        if is_empty:
            raise InputError(f"{self._source.name}: the table has no rows. Export it again.")
        self.spill.flush()
        self._refuse_logarithms()
        table = self._entries.table(ENTRY_ROLES)
        table = table.with_columns(passes=np.pad(passes, (0, len(table) - len(passes))))
        if not self._columns.by_run:
            return self._runs.table(RUN_ROLES), table
        runs = pl.DataFrame({"run": list(self._columns.by_run["intensity"]), LINE: 1})
        return runs.with_columns(
            pl.lit(None, pl.String).alias(role) for role in RUN_ROLES[1:]
        ), table

    def _pieces(self) -> Iterator[pl.DataFrame]:
        runs = list(self._columns.by_run.get("intensity", ()))
        step = PARQUET_RUNS if self._source.is_parquet else len(runs) + 1
        for first in range(0, len(runs) or 1, step):
            columns = self._columns.of_runs(runs[first : first + step])
            for piece in filter(len, self._source.pieces(columns.used)):
                yield self._rows(piece, columns, first)

    def _rows(self, piece: pl.DataFrame, columns: Columns, first_run: int) -> pl.DataFrame:
        """A row for each value, with the number of the first filter that it `fails`."""
        faults = [self._is_above(piece, name, limit) for name, limit in self._limits.items()]
        faults += [
            piece[name].cast(pl.String).str.to_lowercase().is_in(TRUE) for name in columns.unusable
        ]
        fails = np.zeros(len(piece), np.uint8)
        for number, fault in reversed(list(enumerate(faults, 1))):
            fails[fault.fill_null(False).to_numpy()] = number
        roles = ["intensity", *self.details]
        rows = pl.DataFrame(
            {"entry": self._entries(piece), "line": piece[LINE], "fails": fails}
            | {r: self._cells(piece, r, columns.roles[r]) for r in roles if r in columns.roles}
        )
        if not columns.by_run:
            return rows.with_columns(run=self._runs(piece))
        runs = columns.by_run["intensity"]
        return pl.concat([rows] * len(runs), rechunk=True).with_columns(
            run=np.arange(first_run, first_run + len(runs), dtype=np.uint32).repeat(len(piece)),
            **{
                role: pl.concat(
                    [self._cells(piece, role, by.get(run)) for run in runs], rechunk=True
                )
                for role, by in columns.by_run.items()
            },
        )

    def _is_above(self, piece: pl.DataFrame, column: str, limit: float) -> pl.Series:
        q_values = self._source.numbers(piece, column).fill_nan(None)
        if (at := (q_values < 0).index_of(True)) is not None:
            raise InputError(
                f'{self._source.place(piece[LINE][at])}: {q_values[at]:g} in the column "{column}" '
                "is not a q-value. Give q-values between 0 and 1, or remove the column."
            )
        if piece[column].dtype == pl.String and q_values.has_nulls():
            q_values = q_values.set(piece[column].is_in(_NOT_IDENTIFIED).fill_null(False), 1)
        # A q-value in single precision may lie just above the limit that it is written as.
        return q_values.cast(pl.Float32) > float(np.float32(limit))

    def _cells(self, piece: pl.DataFrame, role: str, column: str | None) -> pl.Series:
        form = self._columns.format
        if column is None:
            return pl.repeat(None, len(piece), dtype=pl.Float64, eager=True)
        if role == "is_transfer":
            return piece[column].cast(pl.String).str.contains(form.transfer).cast(pl.Float64)
        values = self._source.numbers(piece, column)
        return values * form.seconds if role == "rt" else values

    def _passing_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        intensity, fails = rows["intensity"].to_numpy(), rows["fails"].to_numpy()
        if (wrong := (intensity < 0) | np.isinf(intensity)).any():
            row = rows.row(int(wrong.argmax()), named=True)
            raise InputError(
                f"{self._source.place(row['line'])}: the intensity {row['intensity']:g} is "
                f"negative or infinite, as logarithms and ratios can be. {_LINEAR}"
            )
        has_value = intensity > self._columns.format.placeholder
        reasons = [f"{name} above {limit:g}" for name, limit in self._limits.items()]
        reasons += self._columns.unusable.values()
        counts = np.bincount(fails[has_value], minlength=len(reasons) + 1)[1:].tolist()
        self.dropped.update(dict(zip(reasons, counts, strict=True)))
        self.dropped[NO_QUANTITY] += len(rows) - int(has_value.sum())
        if self._small is not None and len(values := intensity[has_value]):
            if values.max() < MAX_LOGARITHM:
                fractional = int(np.count_nonzero(values % 1))
                self._small.append((len(values), fractional, values.sum(), values.max()))
            else:
                self._small = None
        return rows.filter(has_value & (fails == 0))

    def _refuse_logarithms(self) -> None:
        if not self._small:
            return
        count, fractional, total, _ = np.sum(self._small, axis=0)
        top = max(piece[-1] for piece in self._small)
        if fractional >= MIN_LOGARITHMS and total / count > MIN_LOGARITHM_MEAN * top:
            raise InputError(
                f"{self._source.name}: the intensities average {total / count:.3g} and reach only "
                f"{top:.3g}, so they are logarithms or ratios. {_LINEAR}"
            )
