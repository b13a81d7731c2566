"""The labels of a design's rows, and FragPipe's annotations of a plex's channels."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from mzloom._text import read_head, read_typed
from mzloom.chemistry.reporters import MS1_LABELS, kit_for, parse_label
from mzloom.errors import InputError, listing
from mzloom.io.numbers import MISSING
from mzloom.io.paths import SPECTRA, listed, natural_order, one_form_each, run_name
from mzloom.io.tables import key
from mzloom.io.typed import Sheet, TypedTable

_COLUMNS = ("label", "comment[label]", "channel", "tmt label", "tmt channel", "tag", "reporter")
_ANNOTATION_HEADER = re.compile(r"(?i)\W*plex\W+channel\W+sample\b")
_UNUSED = ("", "na")
"""FragPipe's names for a channel without a sample."""


def read_labels(table: TypedTable) -> list[str | None]:
    """Each row's channel, or None for all if the design is label-free. OpenMS numbers its labels,
    which gives #1, #2 and so on.

    In a plain design, a column named label may as well hold names for plots.
    """
    keys = [key(header) for header in table.headers]
    is_openms = "spectra filepath" in keys
    for name in filter(keys.__contains__, _COLUMNS):
        cells = table.columns[at := keys.index(name)]
        if is_openms and all(cell.isdigit() for cell in cells) and not parse_label(cells[0]):
            if set(cells) == {"1"}:
                break
            labels: list[str | None] = [f"#{int(cell)}" for cell in cells]
        else:
            labels = [*map(parse_label, cells)]
        is_free = [cell.lower() in MISSING or "label free" in key(cell) for cell in cells]
        is_stated = name == "comment[label]" or _tells_rows_apart(table, at)
        if not any(labels) and (all(is_free) or not is_stated):
            continue
        if None in labels:
            row = labels.index(None)
            raise InputError(
                f'{table.place(row)}: the label is "{cells[row]}". Write a channel of TMT or '
                "iTRAQ, such as 127N or 114, or light, medium or heavy. Analyse label-free runs "
                "by themselves."
            )
        named = {label for label in labels if label}
        if not named <= set(MS1_LABELS) and not kit_for(named):
            raise InputError(
                f"{table.path}: no kit has all the labels {listing(sorted(named), len(named))}. "
                "Give a design for each kind of label."
            )
        table.used[at] = "label"
        return labels
    return [None] * len(table.lines)


def _tells_rows_apart(table: TypedTable, at: int) -> bool:
    """Whether a file has several rows, with different cells in that column."""
    files = table.columns[table.candidates["file"][0]]
    return len(set(zip(files, table.columns[at], strict=True))) > len(set(files))


def is_annotation(path: Path) -> bool:
    """FragPipe's annotation.txt has a channel and a sample on each line, and its
    experiment_annotation.tsv has them for all plexes."""
    lines = [line for line in read_head(path).splitlines() if line.strip()]
    if lines and _ANNOTATION_HEADER.match(lines[0]):
        return True
    pairs = [re.split(r"[\s,;]+", line.strip()) for line in lines]
    return len(pairs) > 1 and all(len(pair) <= 2 and parse_label(pair[0]) for pair in pairs)


def annotation_beside(file: Path) -> Path | None:
    """FragPipe keeps a plex's annotation in the folder of its runs."""
    found = listed(file.parent, re.compile(r"annotation\.txt$")) if file.parent.is_dir() else []
    return found[0] if len(found) == 1 and is_annotation(found[0]) else None


def annotated_channels(path: Path) -> list[tuple[int, dict[str, str]]]:
    """The line, and the plex, label and sample, of each channel in use; perhaps its group too."""
    lines = [(at, line) for at, line in enumerate(read_typed(path).split("\n"), 1) if line.strip()]
    header, separator = ["channel", "sample"], r"[\s,;]+"
    if _ANNOTATION_HEADER.match(lines[0][1]):
        separator = "[\t,;]"
        header = [key(cell.strip('"')) for cell in re.split(separator, lines.pop(0)[1])]
    rows = []
    for at, line in lines:
        cells = (cell.strip(' "') for cell in re.split(separator, line.strip()))
        row = dict(zip(header, cells, strict=False))
        if row.get("sample", "").lower() not in _UNUSED:
            group = {"group": row.get("condition", "")} if "condition" in header else {}
            names = {"plex": row.get("plex", ""), "label": row["channel"], "sample": row["sample"]}
            rows.append((at, names | group))
    return rows


def from_annotation(path: Path, given: Sequence[Path], warn: Callable[[str], None]) -> Sheet:
    """A plex's runs are its fractions. They are the `given` ones or else those beside the file,
    and with several plexes those in the folder of each one's name."""
    channels = annotated_channels(path)
    plexes = {row["plex"] for _, row in channels}
    if len(plexes) == 1 and len(folders := sorted({file.parent.name for file in given})) > 1:
        raise InputError(
            f"{path}: it describes one plex, but the runs are in several folders "
            f"({listing(folders)}). For several plexes, give FragPipe's experiment_annotation.tsv "
            "or its manifest."
        )
    rows = []
    for line, row in channels:
        folder = path.parent / row["plex"]
        files = [file for file in given if len(plexes) == 1 or file.parent.name == row["plex"]]
        if not given:
            folder = folder if folder.is_dir() or len(plexes) > 1 else path.parent
            files = one_form_each(listed(folder, SPECTRA)) if folder.is_dir() else []
        if not files:
            raise InputError(
                f"{path}, line {line}: the annotation names no files, and no runs were found in "
                f'{folder}. Put each plex\'s runs there, or add a column named "file".'
            )
        ordered = sorted(files, key=lambda file: natural_order(run_name(file)))
        for fraction, file in enumerate(ordered, 1):
            rows.append((line, {"file": str(file), "fraction": str(fraction), **row}))
    if not rows:
        raise InputError(f"{path}: no channel has a sample. Write a name after each label.")
    if plexes == {""} and len(ordered) > 1:
        warn(
            f"{path}: it names no files, so these runs are taken as the fractions of one plex: "
            f"{listing(map(run_name, ordered))}. If they are not, give a design with the files."
        )
    return Sheet(path, "\t", [(0, [*rows[0][1]]), *((at, [*row.values()]) for at, row in rows)], [])
