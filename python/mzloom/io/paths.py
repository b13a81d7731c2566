"""Finding input files, and naming runs after them."""

import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from mzloom.errors import InputError, listing, suggestion

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Iterable[PathLike]

SPECTRA = re.compile(r"\.(mzml|mzxml|raw)(\.gz|\.bz2)?$", re.IGNORECASE)
FRAGMENTS = re.compile(r"\.(mzml|mzxml|raw|mgf)(\.gz|\.bz2)?$", re.IGNORECASE)
_RAW = re.compile(r"\.raw(\.gz|\.bz2)?$", re.IGNORECASE)
NO_FILE_NAME = r'[<>:"/\\|?*\x00-\x1f]' if os.name == "nt" else r"[/\\\x00]"
VENDOR = re.compile(r"\.(raw|d|wiff2?|baf|tdf|lcd)$", re.IGNORECASE)
_EXTENSIONS = re.compile(
    r"(\.(mzml|mzxml|mzmlb|mgf|raw|d|wiff2?|baf|tdf|lcd|gz|bz2|zip))+$", re.IGNORECASE
)


def file_name(path: PathLike) -> str:
    """The last part of a path that may come from another operating system."""
    return re.split(r"[\\/]", os.fspath(path).rstrip("\\/"))[-1]


def natural_order(name: str) -> list[str | int]:
    """A key that puts F2 before F10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def run_name(path: PathLike) -> str:
    """The file's name without the extensions of spectra files; other dots stay."""
    name = file_name(path)
    return unicodedata.normalize("NFC", _EXTENSIONS.sub("", name) or name)


def as_file_name(name: str) -> str:
    """With the characters that this system refuses written as in a URL."""
    return re.sub(NO_FILE_NAME, lambda odd: f"%{ord(odd[0]):02X}", name)


def distinct_names(files: Sequence[Path], name: Callable[[Path], str] = file_name) -> list[str]:
    """The files' names, prefixed with as many folder names as it takes to tell them apart."""
    names = [name(file) for file in files]
    for depth in range(2, 1 + max((len(file.parts) for file in files), default=0)):
        counts = Counter(label.casefold() for label in names)
        names = [
            unicodedata.normalize("NFC", f"{file.parts[-depth]}_{label}")
            if counts[label.casefold()] > 1 and depth + bool(file.anchor) <= len(file.parts)
            else label
            for file, label in zip(files, names, strict=True)
        ]
    return names


def run_names(files: Sequence[Path]) -> list[str]:
    """The run name of each file. Files of the same name get their folders' names as prefixes."""
    by_name: dict[str, dict[Path, Path]] = {}
    for file in files:
        by_name.setdefault(run_name(file), {}).setdefault(file.parent, file)
    names = {
        (bare, folder): name
        for bare, by_folder in by_name.items()
        for folder, name in zip(
            by_folder, distinct_names(list(by_folder.values()), run_name), strict=True
        )
    }
    return [names[run_name(file), file.parent] for file in files]


def led_by_folders(path: PathLike, name: str) -> list[str]:
    """The folder-prefixed names that `run_names` could give this run, the longest first."""
    folders = re.split(r"[\\/]+", unicodedata.normalize("NFC", os.fspath(path)))[:-1]
    return ["_".join([*folders[at:], name]) for at in range(len(folders))]


def find_run(name: PathLike, runs: Collection[str], origin: str) -> str:
    """The run that a name or a file's path means. `origin` is where the user wrote it."""
    names = [os.fspath(name), *led_by_folders(name, run_name(name))]
    run = next((candidate for candidate in names if candidate in runs), run_name(name))
    if run not in runs:
        raise InputError(
            f'{origin}: there is no run "{run}".{suggestion(run, runs)} '
            "Name one of the input files."
        )
    return run


def listed(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """A folder's matching files, without hidden ones such as macOS's `._` companions."""
    try:
        found = [path for path in folder.iterdir() if pattern.search(path.name)]
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}). Check its permissions."
        ) from None
    return sorted(path for path in found if not path.name.startswith(".") and not path.is_dir())


def as_paths(paths: Paths) -> list[Path]:
    try:
        return [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError:
        raise InputError(
            f"Expected a path or a list of paths, not a {type(paths).__name__}."
        ) from None


def expand(paths: Paths, pattern: re.Pattern[str], what: str) -> list[Path]:
    """Files as given, and the matching files of folders, each once."""
    files: list[Path] = []
    for path in as_paths(paths):
        if path.is_dir() and not VENDOR.search(path.name):
            if not (found := listed(path, pattern)):
                for vendor in filter(lambda file: VENDOR.search(file.name), sorted(path.iterdir())):
                    refuse_vendor_file(vendor)
                raise InputError(f"{path}: the folder has no {what}. Check the path.")
            files += found
        elif path.exists():
            files.append(path)
        # Windows shells pass wildcards on unexpanded.
        elif matches := sorted(glob.glob(str(path))):  # noqa: PTH207
            files += map(Path, matches)
        else:
            raise InputError(f"{path}: no such file or folder. Check the path.")
    # Not `resolve`: a run is named after the link that the user gave, not after its target.
    return list(dict.fromkeys(Path(os.path.abspath(file)) for file in files))  # noqa: PTH100


def is_thermo(path: Path) -> bool:
    """Waters' runs end in .raw too, but are folders."""
    return bool(_RAW.search(path.name)) and not path.is_dir()


def refuse_vendor_file(path: Path) -> None:
    if VENDOR.search(path.name) and not is_thermo(path):
        raise InputError(
            f"{path}: of vendors' files, only Thermo's are read. Convert it with ProteoWizard: "
            f'msconvert "{path}" --mzML --zlib'
        )


def spectra_files(paths: Paths, pattern: re.Pattern[str] = SPECTRA) -> dict[str, Path]:
    """Spectra files by run name, in name order.

    For a vendor's file, the converted file of the same name in its folder is taken.
    """
    files: list[Path] = []
    what = f"mzML, mzXML{', MGF' * (pattern is FRAGMENTS)} or Thermo .raw files"
    for given in as_paths(paths):
        twin = same_run(given, pattern) if VENDOR.search(given.name) else None
        source = twin if twin and not is_thermo(twin) else given
        found = expand(source, pattern, what)
        if source.is_dir():
            files += one_form_each(found)
        elif source.exists():
            files += found
        else:  # Wildcards, which may match .raw files that have been converted.
            files += spectra_files(found, pattern).values()
    runs: dict[str, Path] = {}
    for name, file in zip(run_names(files), files, strict=True):
        refuse_vendor_file(file)
        if runs.setdefault(name, file) != file:
            raise InputError(
                f'{runs[name]} and {file} would both be the run "{name}". '
                "Rename one, or leave one out."
            )
    return dict(sorted(runs.items()))


def passed_over(paths: Paths, runs: Mapping[str, Path]) -> Iterator[str]:
    """Warnings of vendors' files that were given, alone or in a folder, and are not read."""
    used = {run_name(file).casefold(): file for file in runs.values()}
    for given in as_paths(paths):
        if VENDOR.search(given.name):
            twin = used.get(run_name(given).casefold())
            if twin and is_thermo(given) and not is_thermo(twin) and given.exists():
                yield f"{twin.name} is read in place of {given}. To read that, move the other away."
        elif given.is_dir():
            others = (file for file in sorted(given.iterdir()) if VENDOR.search(file.name))
            unread = [
                file.name
                for file in others
                if run_name(file).casefold() not in used and not file.name.startswith(".")
            ]
            if unread:
                yield (
                    f"{given}: of vendors' files, only Thermo's are read, so these are left out: "
                    f"{listing(unread)}. Convert them with ProteoWizard: "
                    "msconvert FILE --mzML --zlib"
                )


def one_form_each(files: Sequence[Path]) -> list[Path]:
    """Of a folder's run in several formats, the mzML, or else another converted file."""
    as_mzml = {run_name(file) for file in files if _is_mzml(file)}
    converted = {run_name(file).casefold() for file in files if not is_thermo(file)}
    return [
        file
        for file in files
        if (_is_mzml(file) or run_name(file) not in as_mzml)
        and not (is_thermo(file) and run_name(file).casefold() in converted)
    ]


def same_run(path: Path, pattern: re.Pattern[str] = SPECTRA) -> Path | None:
    """The spectra file of this run's name, in any case, in the same folder."""
    files = listed(path.parent, pattern) if path.parent.is_dir() else []
    return max(
        (file for file in files if run_name(file).casefold() == run_name(path).casefold()),
        key=lambda file: (not is_thermo(file), run_name(file) == run_name(path), _is_mzml(file)),
        default=None,
    )


def _is_mzml(path: Path) -> bool:
    return ".mzml" in path.name.lower()
