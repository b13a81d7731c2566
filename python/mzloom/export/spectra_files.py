"""PSI-MS terms for the format of a spectra file, and for that of its spectra's identifiers."""

import re
from typing import NamedTuple


class Term(NamedTuple):
    accession: str
    name: str


_FILE_FORMATS = {
    "mzml": Term("MS:1000584", "mzML format"),
    "mzmlb": Term("MS:1002838", "mzMLb format"),
    "mzxml": Term("MS:1000566", "ISB mzXML format"),
    "raw": Term("MS:1000563", "Thermo RAW format"),
}
_ID_FORMATS = {
    r"controllerType=\d+ controllerNumber=\d+ scan=\d+": Term(
        "MS:1000768", "Thermo nativeID format"
    ),
    r"function=\d+ process=\d+ scan=\d+": Term("MS:1000769", "Waters nativeID format"),
    r"sample=\d+ period=\d+ cycle=\d+ experiment=\d+": Term("MS:1000770", "WIFF nativeID format"),
    r"frame=\d+ scan=\d+": Term("MS:1002818", "Bruker TDF nativeID format"),
    r"scanId=\d+": Term("MS:1001508", "Agilent MassHunter nativeID format"),
    r"scan=\d+": Term("MS:1000776", "scan number only nativeID format"),
    r"index=\d+": Term("MS:1000774", "multiple peak list nativeID format"),
    r"spectrum=\d+": Term("MS:1000777", "spectrum identifier nativeID format"),
}


def file_format(path: str) -> Term:
    extension = path.lower().removesuffix(".gz").rpartition(".")[2]
    return _FILE_FORMATS.get(extension, Term("MS:1000560", "mass spectrometer file format"))


def id_format(spectrum: str | None) -> Term:
    """From one of the file's identifiers."""
    if spectrum is None:
        return Term("MS:1000824", "no nativeID format")
    known = (term for pattern, term in _ID_FORMATS.items() if re.fullmatch(pattern, spectrum))
    return next(known, Term("MS:1001530", "mzML unique identifier"))
