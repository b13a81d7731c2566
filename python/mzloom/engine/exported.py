"""Telling what was written from a result from other files, which are not replaced unasked."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import platformdirs

from mzloom.engine.cache_key import key_of
from mzloom.engine.files import digest, rename
from mzloom.engine.folder import WORK
from mzloom.errors import InputError, listing


def put_in_place(result_folder: Path, written: Mapping[Path, Path], overwrite: bool) -> None:
    """Move each file that was written to its target, or none if one would replace another's work.

    A target may be replaced if it is an untouched export, or is the same as the new file.
    """
    checksums = {target: digest(file) for file, target in written.items()}
    if not overwrite and (
        foreign := [
            target
            for target, checksum in checksums.items()
            if target.exists()
            and not is_untouched_export(result_folder, target)
            and digest(target) != checksum
        ]
    ):
        raise InputError(
            f"This would replace {listing(foreign)}, which mzloom has no record of writing from "
            "this result, or which was edited since. Give another path, or add --overwrite "
            "(overwrite=True in Python)."
        )
    for file, target in written.items():
        rename(file, target)
        # Without a record, only the content can tell.
        with suppress(OSError):
            (record := _record(result_folder, target)).parent.mkdir(parents=True, exist_ok=True)
            record.write_bytes(checksums[target].encode())


def _record(result_folder: Path, target: Path) -> Path:
    """One for each file, so that exports side by side do not undo each other's."""
    path, folder = target.resolve(), result_folder.resolve()
    if path.is_relative_to(folder):  # It is still known after the folder has been moved.
        return folder / WORK / "exported" / key_of(str(path.relative_to(folder)))
    # The result may be read-only, or its cache be deleted.
    return platformdirs.user_cache_path("mzloom") / "exported" / key_of(str(folder), str(path))


def is_untouched_export(result_folder: Path, target: Path) -> bool:
    try:
        return _record(result_folder, target).read_bytes() == digest(target).encode()
    except OSError:
        return False
