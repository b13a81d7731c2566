"""Finished pieces of work, each under a key made from all that it depends on.

An entry is a folder, built under another name and renamed when complete. It records its files'
checksums, so a damaged one is built again.
"""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from mzloom import _core
from mzloom.store.files import digest, key_of, read_json, remove, scan, write_json

_RECORD = "entry.json"
_REVISION = 1
"""Raise this when a stage's results change within one package version."""


@dataclass(frozen=True)
class Entry:
    folder: Path
    facts: dict[str, Any]

    @property
    def key(self) -> str:
        return self.folder.name

    def path(self, table: str) -> Path:
        return self.folder / f"{table}.parquet"

    def read(self, table: str) -> pl.DataFrame:
        return scan(self.path(table)).collect()


@dataclass(frozen=True)
class Cache:
    root: Path

    def entry(self, stage: str, depends_on: Any, build: Callable[[Path], dict[str, Any]]) -> Entry:
        """The entry, made by `build` if need be: it fills a folder and returns facts for JSON."""
        folder = self.root / f"{stage}-{key_of(_core.VERSION, _REVISION, depends_on)}"
        if (facts := _sound_facts(folder)) is not None:
            return Entry(folder, facts)
        partial = self.root / f"partial-{uuid.uuid4().hex}"
        partial.mkdir(parents=True)
        try:
            facts = build(partial)
            files = {file.name: digest(file) for file in sorted(partial.iterdir())}
            record = {"facts": facts, "files": files, "checksum": key_of(facts, files)}
            write_json(partial / _RECORD, record)
            remove(folder)
            partial.rename(folder)
        finally:
            remove(partial)
        return Entry(folder, read_json(folder / _RECORD)["facts"])

    def keep_only(self, keys: Collection[str]) -> None:
        for path in self.root.iterdir() if self.root.is_dir() else ():
            if path.name not in keys:
                remove(path)


def _sound_facts(folder: Path) -> dict[str, Any] | None:
    record = read_json(folder / _RECORD)
    try:
        facts, files = record["facts"], record["files"]
        sound = record["checksum"] == key_of(facts, files)
        sound = sound and all(digest(folder / name) == own for name, own in files.items())
    except (OSError, KeyError, TypeError):
        return None
    return dict(facts) if sound else None


class Digests:
    """Input files' checksums, read again only when a file's size or times have changed."""

    def __init__(self, path: Path) -> None:
        known = read_json(path)
        self._path = path
        self._known: dict[str, Any] = known if isinstance(known, dict) else {}
        self._used: dict[str, str] = {}

    def of(self, file: Path) -> str:
        status = file.stat()
        stamp = key_of(str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        self._used[stamp] = str(self._known.get(stamp) or digest(file))
        return self._used[stamp]

    def save(self) -> None:
        write_json(self._path, dict(sorted(self._used.items())))
