"""Writing a result folder so that it never holds half of a result.

New tables and their manifest are written to a staging folder. Renaming that folder commits them;
they are then moved into place, the manifest last. If that is cut short, whoever opens the folder
next finishes it.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import polars as pl

from mzloom import _core
from mzloom.engine.cache import Cache
from mzloom.engine.cache_key import key_of
from mzloom.engine.files import link, read_json, remove, remove_left_overs, rename, scan, write_json
from mzloom.engine.migrations import current_manifest
from mzloom.engine.table_files import write_table
from mzloom.errors import InputError, listing

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
WORK = "mzloom-cache"
ENTRIES = Path(WORK, "entries")
GIVEN = Path(WORK, "given")
"""For the inputs that were given as tables in Python."""
CENTROIDS = "centroids.bin"


def part_path(folder: Path, table: str, index: int) -> Path:
    return folder / f"{table}.parquet" / f"part-{index:06d}.parquet"


def cached_file(path: Path, manifest: dict[str, Any], run: str, name: str) -> Path:
    """A file of the entry in which a run was read. Only the key's last part counts, as a name."""
    return path / ENTRIES / Path(manifest["centroids"][run]).name / name


def read_manifest(path: Path) -> dict[str, Any] | None:
    """None unless the folder has a manifest of ours."""
    manifest = read_json(path / MANIFEST)
    if not (isinstance(manifest, dict) and manifest.get("package") == "mzloom"):
        return None
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path}: it was written by mzloom {manifest.get('package_version')} in format "
            f"{manifest.get('format_version')}, which this version cannot read. Upgrade mzloom."
        )
    return current_manifest(manifest)


class Folder:
    """A result folder, locked for writing."""

    def __init__(self, path: Path, command: str | None, overwrite: bool) -> None:
        self.path, self.command, self._overwrite = path, command, overwrite
        self.cache = Cache(path / ENTRIES)
        self._staging = path / WORK / "staging"
        self._committed = path / WORK / "committed"
        self._replaced = path / WORK / "replaced"
        self._receipt = path / WORK / "finished.json"
        self._finish()
        self.earlier = read_manifest(path) or {}
        """The manifest that the folder had when it was locked, if any."""

    def check_free(self, names: Collection[str]) -> None:
        """Refuse to replace what an earlier result did not write."""
        ours = self._result_files()
        if taken := [
            name for name in (*names, MANIFEST) if name not in ours and (self.path / name).exists()
        ]:
            raise InputError(
                f"{self.path}: it has {listing(taken)}, which mzloom did not write or has no "
                "record of. Move that away, or choose another output folder."
            )

    def refuse_loss(self, loss: str, remedy: str) -> None:
        """Unless the user has allowed it."""
        if not self._overwrite:
            raise InputError(
                f"{self.path}: {loss}. {remedy}, choose another output folder, or add --overwrite "
                "(overwrite=True in Python) to replace that result."
            )

    def check_dropping(self, names: Collection[str], cause: str, remedy: str) -> None:
        """Refuse to delete those of `names` that the earlier result has."""
        if lost := self._result_files() & set(names):
            loss = f"{cause} would delete {_file_list(lost)} from the earlier result"
            self.refuse_loss(loss, remedy)

    def has_rows(self, table: str) -> bool:
        return bool(self.earlier.get("rows", {}).get(f"{table}.parquet"))

    def check_staged(self) -> None:
        """Refuse a commit that would replace others' files."""
        self.check_free(sorted(path.name for path in self._staging.iterdir()))

    def begin(self) -> None:
        remove(self._staging)
        self._staging.mkdir()

    def staged(self, name: str = "") -> Path:
        """Where to write a file that is no table, or the folder of the tables written so far."""
        return self._staging / name

    def write(self, name: str, table: pl.DataFrame) -> None:
        write_table(table, self._staging / f"{name}.parquet")

    def write_part(self, name: str, index: int, part: Path) -> None:
        assert part.suffix == ".parquet", f"{name} is made of an interim table"
        target = part_path(self._staging, name, index)
        target.parent.mkdir(exist_ok=True)
        link(part, target)

    def commit(self, request: str, details: dict[str, Any]) -> None:
        """`request` is a key for all that the result depends on."""
        self.check_staged()
        files = sorted(path.name for path in self._staging.iterdir())
        tables = [name for name in files if name.endswith(".parquet")]
        lengths = (scan(self._staging / name).select(pl.len()) for name in tables)
        counts = pl.collect_all(lengths, engine="in-memory")
        rows = {name: count.item() for name, count in zip(tables, counts, strict=True)}
        versions = {"format_version": FORMAT_VERSION, "package_version": _core.VERSION}
        write_json(
            self._staging / MANIFEST,
            {
                "package": "mzloom",
                **versions,
                "command": self.command,
                "files": files,
                "rows": rows,
                "compare_settings": {},
                **details,
            },
        )
        rename(self._staging, self._committed)
        self._finish()
        write_json(self._receipt, [request, self._fingerprint()])

    def amend(
        self, tables: dict[str, pl.DataFrame], dropped: Collection[str], details: dict[str, Any]
    ) -> None:
        """Commit some tables, new or not, to the earlier result, which loses the `dropped` ones."""
        self.begin()
        for name, table in tables.items():
            self.write(name, table)
        rows = self.earlier["rows"] | {f"{name}.parquet": len(it) for name, it in tables.items()}
        gone = {f"{name}.parquet" for name in dropped}
        rows = {name: count for name, count in rows.items() if name not in gone}
        files = {*self.earlier["files"], *rows} - gone
        listed = {"files": sorted(files), "rows": dict(sorted(rows.items()))}
        write_json(self.staged(MANIFEST), self.earlier | listed | details)
        rename(self._staging, self._committed)
        self._finish()

    def finished(self, request: str) -> dict[str, Any] | None:
        """The manifest, if the folder holds this very result, untouched."""
        return (
            read_manifest(self.path)
            if read_json(self._receipt) == [request, self._fingerprint()]
            else None
        )

    def _fingerprint(self) -> str:
        files = [self.path / name for name in sorted(self._result_files())]
        parts = [
            part for file in files for part in (sorted(file.iterdir()) if file.is_dir() else [file])
        ]
        return key_of(
            [
                (part.name, stat.st_size, stat.st_mtime_ns)
                for part in parts
                for stat in [part.stat()]
            ]
        )

    def _result_files(self) -> set[str]:
        manifest = read_manifest(self.path)
        # Only plain names count: a manifest is input too, and must not point outside the folder.
        listed = {MANIFEST, *manifest.get("files", ())} if manifest else set()
        return {path.name for path in self.path.iterdir()} & listed - {WORK}

    def _finish(self) -> None:
        if manifest := read_json(self._committed / MANIFEST):
            kept = set(manifest["files"]) - {path.name for path in self._committed.iterdir()}
            # Renaming is quick, which deleting thousands of parts is not.
            remove(self._replaced)
            self._replaced.mkdir()
            for name in sorted(self._result_files() - kept, key=lambda name: name == MANIFEST):
                try:
                    rename(self.path / name, self._replaced / name)
                except PermissionError:
                    raise InputError(
                        f"{self.path / name} cannot be replaced. Close the program that has it "
                        "open, and repeat the command; the new tables are kept until then."
                    ) from None
            for path in sorted(self._committed.iterdir(), key=lambda path: path.name == MANIFEST):
                rename(path, self.path / path.name)
        remove(self._committed)
        remove(self._replaced)


def _file_list(names: Collection[str]) -> str:
    """Every table, but only a few of the other files, of which there may be some for each run."""
    tables = sorted(name for name in names if name.endswith(".parquet"))
    others = sorted(set(names) - {*tables, MANIFEST})
    return ", ".join(filter(None, [*tables, listing(others)]))


@contextmanager
def locked(path: Path, command: str | None, overwrite: bool = False) -> Iterator[Folder]:
    """`command` is the one that will write. With `overwrite`, it may lose data of its own earlier
    result. It never replaces another command's, which may well be its input."""
    lock_file = path / WORK / "lock"
    try:
        (path / WORK).mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(lock_file).acquire(blocking=False)
    except filelock.Timeout:
        # On a file system without locks, the file itself is the lock, and outlives a killed job.
        raise InputError(
            f"{path}: another mzloom process is writing to this folder. "
            "Wait for it, or choose another output folder. If you are sure that none is running, "
            f"as after a job was killed on another computer, delete {lock_file} and try again."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be used as the output folder ({error.strerror}). Choose another."
        ) from None
    with lock:
        folder = Folder(path, command, overwrite)
        earlier = folder.earlier.get("command", command)
        if command not in (None, earlier):
            raise InputError(
                f"{path}: it holds a result of `mzloom {earlier}`. Choose another output folder, "
                f"since `mzloom {command}` would delete {_file_list(folder._result_files())}."
            )
        folder.cache.drop_unfinished()
        remove(folder._staging)
        for place in (path, path / WORK):
            remove_left_overs(place)
        try:
            yield folder
        finally:
            remove(folder._staging)


def recover(path: Path) -> None:
    """Finish a commit that was cut short."""
    if (path / WORK / "committed" / MANIFEST).exists():
        with locked(path, None):
            pass
