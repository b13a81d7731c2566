"""psims's mzIdentML writer, made to work offline, in constant memory and without a clock.

Its components are not used. They keep every PSM's identifier until the file is closed, and they
download Unimod even when told to use the bundled vocabularies.
"""

import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from mzloom.chemistry.unimod import Modification
from mzloom.export.openms import escape
from mzloom.export.text import write_lines

with warnings.catch_warnings():
    # Where h5py is installed, psims asks for a plugin for a format that is not written here.
    warnings.filterwarnings("ignore", "hdf5plugin")
    from psims.controlled_vocabulary import OBOCache
    from psims.mzid import MzIdentMLWriter
    from psims.mzid.components import MzIdentML
    from psims.xml import CVParam, TagBase, UserParam

_BUNDLED_VOCABULARIES = OBOCache(enabled=False, use_remote=False)
_PSI_MS = "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"
_PSM_STATISTIC = "MS:1002347"
_ROWS_AT_ONCE = 20_000
"""This bounds the memory that their text takes."""
_GZIP_LEVEL = 6
"""The gzip program's own default. Python's 9 takes much longer for a slightly smaller file."""


@cache
def _vocabulary() -> Any:
    return _BUNDLED_VOCABULARIES.load(_PSI_MS)


@cache
def _accession(term: str) -> str:
    return str(_vocabulary()[term].id)


def cv_param(term: str, value: pl.Expr, unit: str = "") -> pl.Expr:
    """Like `Writer.cv_param`, or nothing if the value is null."""
    start = f'<cvParam cvRef="PSI-MS" accession="{_accession(term)}" name="{escape(term)}" value="'
    return pl.concat_str(pl.lit(start), value, pl.lit(f'"{unit}/>')).fill_null("")


@cache
def score_term(name: str) -> str | None:
    """The PSI-MS term for a PSM's score of this name or accession, if there is one."""
    try:
        term = _vocabulary()[name]
    except KeyError:
        return None
    return str(term.name) if term.is_of_type(_PSM_STATISTIC) else None


class Writer(MzIdentMLWriter):  # type: ignore[misc]
    def toplevel_tag(self) -> Any:
        # A date would make two exports of a result differ.
        return MzIdentML(id="mzloom", version=self.version, creationDate=None)

    def lines(self, rows: pl.DataFrame, text: pl.Expr) -> None:
        """Elements that polars has made, which is fifty times as fast as psims."""
        self.writer.flush()
        for batch in rows.iter_slices(_ROWS_AT_ONCE):
            write_lines(self.outfile, batch.select(text))

    def empty(self, tag: str, **attributes: object) -> None:
        """An element without children. Attributes that are None are left out."""
        TagBase(tag, **attributes).write(self.writer)

    def cv_list(self) -> None:
        with self.element("cvList"):
            version = _vocabulary().version
            self.empty("cv", id="PSI-MS", fullName="PSI-MS", uri=_PSI_MS, version=version)
            unimod, units = "www.unimod.org/obo/unimod.obo", "purl.obolibrary.org/obo/uo.obo"
            self.empty("cv", id="UNIMOD", fullName="UNIMOD", uri=f"http://{unimod}")
            self.empty("cv", id="UO", fullName="Unit Ontology", uri=f"http://{units}")

    def cv_param(self, term: str, value: object = None, **unit: str) -> None:
        """A PSI-MS term, given by its name."""
        CVParam(_accession(term), term, "PSI-MS", value, **unit).write(self.writer)

    def modification_term(self, modification: Modification | None) -> None:
        if modification:
            accession = f"UNIMOD:{modification.accession}"
            self.empty("cvParam", cvRef="UNIMOD", accession=accession, name=modification.name)
        else:
            self.cv_param("unknown modification")

    def user_param(self, name: str, value: object = None) -> None:
        UserParam(name=name, value=value).write(self.writer)

    def choice(self, tag: str, term: str) -> None:
        """An element that holds only one PSI-MS term."""
        with self.element(tag):
            self.cv_param(term)


@contextmanager
def open_writer(path: Path) -> Iterator[Writer]:
    """The file is compressed if its name ends in .gz."""
    with ExitStack() as stack:
        file: BinaryIO = stack.enter_context(path.open("wb"))
        if path.suffix == ".gz":
            packed = gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
            # psims writes each tag on its own.
            file = stack.enter_context(io.BufferedWriter(packed))
        yield stack.enter_context(
            Writer(file, close=False, vocabulary_resolver=_BUNDLED_VOCABULARIES)
        )
