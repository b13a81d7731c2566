"""Rows of numbers on disk, written in any order and read back by run."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

BLOCK_ROWS = 1_000_000
"""Sorted by run at a time: some 30 MB, which give each of 1,000 runs a stretch worth a seek."""
_TYPES = {
    "entry": "u4",
    "ion": "u4",
    "line": "u4",
    "intensity": "f8",
    "rt": "f4",
    "q_value": "f8",
    "is_transfer": "f4",
}
"""Whatever may be unknown is a float, so that NaN can say so."""


class Spill:
    def __init__(self, folder: Path, columns: Iterable[str]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(".bin", "quantities-", folder)
        os.close(handle)
        self.path = Path(name)
        self.columns = list(columns)
        self._type = np.dtype([(column, _TYPES[column]) for column in self.columns])
        self._stretches: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._waiting: list[pl.DataFrame] = []
        self._written = 0

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` also have the number of their `run`. They can be read after `flush`."""
        self._waiting.append(rows.select("run", *self.columns))
        if sum(map(len, self._waiting)) >= BLOCK_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            rows = pl.concat(self._waiting).sort("run")
            self._waiting = []
            self._append(rows, rows["run"].rle().struct.unnest().select("value", "len").rows())

    def write(self, run: int, rows: pl.DataFrame) -> None:
        self._append(rows, [(run, len(rows))])

    def _append(self, rows: pl.DataFrame, counts: list[tuple[int, int]]) -> None:
        block = np.empty(len(rows), self._type)
        for column in self.columns:
            block[column] = rows[column].to_numpy()
        with self.path.open("ab") as file:
            file.write(block.data)
        for run, count in counts:
            self._stretches[run].append((self._written, count))
            self._written += count

    def read(self, runs: Iterable[int]) -> pl.DataFrame:
        size = self._type.itemsize
        data = bytearray()
        with self.path.open("rb") as file:
            for run in runs:
                for start, count in self._stretches.get(run, ()):
                    file.seek(start * size)
                    data += file.read(count * size)
        block: NDArray[Any] = np.frombuffer(data, self._type)
        return pl.DataFrame({name: block[name].copy() for name in self.columns}, nan_to_null=True)
