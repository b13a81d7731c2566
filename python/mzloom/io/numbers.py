"""Numbers as people and spreadsheets write them, with either decimal mark and grouped digits."""

from pathlib import Path

import polars as pl

from mzloom.errors import InputError

DECIMAL_SAMPLE_ROWS = 1000
"""Rows that are searched for the decimal mark, which a table uses throughout."""
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "not available", "not applicable")
"""How R, pandas, spreadsheets and SDRF write that a cell has no value."""
_NO_NUMBER = (*MISSING, "none", "-")
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?$"
_GROUPED_BY = {".": _GROUPED.format(r"\.", ","), ",": _GROUPED.format(",", r"\.")}
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def numbers(
    path: Path, table: pl.DataFrame, column: str, separator: str = "", may_be_scans: bool = True
) -> pl.Series:
    """A text column as floats. The table has each row's `file line`, and `separator` is its
    file's."""
    text = table[column]
    values = text.cast(pl.Float64, strict=False)
    # Scans are counted, so a point in one groups its digits.
    counted = may_be_scans and "scan" in column and "time" not in column
    if values.null_count() == text.null_count() and not (
        text.str.contains(_GROUPED_BY["."]).any() if counted else may_group_digits(text)
    ):
        return values.fill_nan(None)
    mark = "" if counted else decimal_mark(text, table.select(pl.col(pl.String)), separator)
    if mark is None:
        unclear = table.filter(text.str.contains("[.,]"))
        name = _MARK_NAMES["," if "," in unclear[column][0] else "."]
        raise _bad_cell(
            path,
            unclear,
            column,
            f"may have a decimal {name} or a thousands {name}. "
            "Save the table with commas or tabs, decimal points and no thousands separators",
        )
    values = as_floats(text, mark) if mark else as_counts(text)
    is_missing = text.is_null() | text.str.to_lowercase().is_in(_NO_NUMBER)
    if len(bad := table.filter(values.is_null() & ~is_missing)):
        raise _bad_cell(path, bad, column, "is not a number. Correct it, or export the file again")
    return values.fill_nan(None)


def may_group_digits(text: pl.Series) -> bool:
    """Whether the column starts with numbers such as 60.987, and none such as 60.98 or 0.987."""
    head = text.head(DECIMAL_SAMPLE_ROWS)
    return head.str.contains(_GROUPED_BY["."]).any() and not _shows(".", head)


def decimal_mark(text: pl.Series, table: pl.DataFrame, separator: str = "") -> str | None:
    """That of a column. Where its own cells leave it open, the table's others decide. None if
    they leave it open too."""
    text = _tidy(text)
    for mark, other in reversed(_OTHER_MARK.items()):
        # No number has two decimal marks.
        twice = text.str.count_matches(other, literal=True) > 1
        if _shows(mark, text) or (twice & text.str.contains(_GROUPED_BY[other])).any():
            return mark
    has_points, has_commas = (text.str.contains(_GROUPED_BY[mark]).any() for mark in ".,")
    cells = table.head(DECIMAL_SAMPLE_ROWS).select(pl.concat_list(pl.all()).explode()).to_series()
    if has_commas:
        return next((mark for mark in ",." if _shows(mark, cells)), None)
    if not has_points or _shows(".", cells):
        return "."
    # Spreadsheets separate by semicolons where the decimal mark is a comma.
    if _shows(",", cells):
        return "," if separator == ";" else None
    return None if separator == ";" else "."


def as_floats(text: pl.Series, mark: str) -> pl.Series:
    """Null where a cell is no number. `mark` is the decimal mark."""
    text, other = _tidy(text), _OTHER_MARK[mark]
    ungrouped = text.str.replace_all(other, "", literal=True)
    text = ungrouped.zip_with(text.str.contains(_GROUPED_BY[other]), text)
    return text.str.replace(",", ".").str.strip_suffix("+").cast(pl.Float64, strict=False)


def as_counts(text: pl.Series) -> pl.Series:
    """As `as_floats`, for what is counted, so that 1.040 and 1,040 are both 1040."""
    text = _tidy(text)
    is_grouped = text.str.contains(r"^[1-9]\d{0,2}([.,]\d{3})+$")
    return as_floats(text.str.replace_all("[.,]", "").zip_with(is_grouped, text), ".")


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFKC").str.replace("\u2212", "-")
    return text.str.replace_all(r"[ '\u2019](\d{3})", "$1")


def _shows(mark: str, cells: pl.Series) -> bool:
    """Whether some number has this mark where it cannot be grouping digits."""
    last = cells.str.contains(rf"^[+-]?[\d{_OTHER_MARK[mark]}]*[{mark}]\d+(?:[eE][+-]?\d+)?$")
    return (last & ~cells.str.contains(_GROUPED_BY[mark])).any()


def _bad_cell(path: Path, rows: pl.DataFrame, column: str, fault: str) -> InputError:
    line, cell = rows["file line"][0], rows[column][0][:40]
    return InputError(f'{path}, line {line}: "{cell}" in the column "{column}" {fault}.')
