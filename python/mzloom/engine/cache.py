"""The results of finished stages, each in a folder named by its cache key.

An entry is built under another name and renamed when complete. Its record has the checksums of all
the files that the result refers to, so a damaged entry is built again.
"""

import json
import uuid
from collections.abc import Callable, Collection, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar, get_type_hints

import msgspec
import numpy as np

from mzloom._frozen import frozen
from mzloom.engine.cache_key import cache_key, key_of
from mzloom.engine.checksums import input_files
from mzloom.engine.executor import Observer
from mzloom.engine.files import digest, read_json, remove, remove_if_free, rename
from mzloom.engine.stage import TRANSIENT, workspace
from mzloom.engine.stored import InputFile, StoredFile

Value = TypeVar("Value")
_RECORD = "entry.json"


@frozen
class Outcome(Generic[Value]):
    value: Value
    warnings: list[str]
    entries: set[str]
    """Its entry, and any others that hold files of the value."""


@frozen
class Cache:
    root: Path
    is_compact: bool = False
    """Whether tables are written in the smaller, slower way. Their content is the same."""

    def find(
        self, stage: Callable[..., Value], arguments: Sequence[object]
    ) -> Outcome[Value] | None:
        return _load_checked(stage, self.root / cache_key(stage, arguments))

    def outcome(
        self, stage: Callable[..., Value], arguments: Sequence[object], *leading: object
    ) -> Outcome[Value]:
        """From the cache, or else by calling the stage. `leading` arguments are not in the key."""
        folder = self.root / cache_key(stage, arguments)
        if folder.exists():
            if found := _load_checked(stage, folder):
                return found
            remove(folder)
        partial = self.root / f"partial-{uuid.uuid4().hex}"
        partial.mkdir(parents=True)
        try:
            with workspace(partial, self.is_compact, stage not in TRANSIENT) as used:
                value = stage(*leading, *arguments)
            record = _record(partial, value, used.warnings)
            (partial / _RECORD).write_bytes(record)
            try:
                rename(partial, folder)
            except OSError:
                # Another task, such as a lost worker's, has built the same entry meanwhile.
                if not _load_checked(stage, folder):
                    raise
        finally:
            remove(partial)
        # From the record, so that a fresh result cannot differ from a cached one.
        return _load(stage, folder, json.loads(record))[0]

    def input_files(
        self, paths: Sequence[Path], threads: int, observer: Observer
    ) -> dict[Path, InputFile]:
        return input_files(paths, self.root.with_name("inputs.json"), threads, observer)

    def drop(self, keys: Collection[str]) -> None:
        for key in keys:
            remove_if_free(self.root / key)

    def drop_unfinished(self) -> None:
        for path in self.root.glob("partial-*"):
            remove(path)

    def keep_only(self, keys: Collection[str]) -> None:
        if self.root.is_dir():
            self.drop([path.name for path in self.root.iterdir() if path.name not in keys])


def _record(folder: Path, value: object, warnings: list[str]) -> bytes:
    def encode(part: object) -> object:
        if isinstance(part, StoredFile):
            entry = "" if part.path.parent == folder else part.entry
            return entry, part.path.name, part.checksum, part.content
        if isinstance(part, np.generic):
            return part.item()
        raise TypeError(f"A stage cannot return a {type(part).__name__}.")

    content = [msgspec.to_builtins(value, enc_hook=encode), warnings]
    return json.dumps({"content": content, "checksum": key_of(content)}).encode()


def _load(
    stage: Callable[..., Value], folder: Path, record: dict[str, Any]
) -> tuple[Outcome[Value], list[StoredFile]]:
    files: list[StoredFile] = []

    def decode(kind: type[StoredFile], part: list[str]) -> StoredFile:
        # A record is input too, so only plain names count.
        entry, name = (Path(text).name for text in part[:2])
        files.append(kind(folder.parent / (entry or folder.name) / name, *part[2:]))
        return files[-1]

    encoded, warnings = record["content"]
    value = msgspec.convert(encoded, _result_type(stage), dec_hook=decode)
    return Outcome(value, warnings, {folder.name, *(file.entry for file in files)}), files


def _load_checked(stage: Callable[..., Value], folder: Path) -> Outcome[Value] | None:
    record = read_json(folder / _RECORD)
    try:
        if record["checksum"] != key_of(record["content"]):
            return None
        outcome, files = _load(stage, folder, record)
        return outcome if all(digest(file.path) == file.checksum for file in files) else None
    except (OSError, LookupError, TypeError, ValueError, msgspec.ValidationError):
        return None


@cache
def _result_type(stage: Callable[..., object]) -> Any:
    return get_type_hints(stage)["return"]
