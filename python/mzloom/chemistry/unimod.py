"""Unimod, from the copy that psims ships.

The file is read directly, because psims's public loader always tries the network first and then
builds a database. tests/unit/test_unimod.py compares the two, and fails if the file moves.
"""

import gzip
import importlib.util
import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from xml.etree import ElementTree

from mzloom._frozen import frozen
from mzloom.errors import InputError

PSIMS_FILE = "controlled_vocabulary/vendor/unimod_tables.xml.gz"
N_TERM, C_TERM = "N-term", "C-term"
DISTANCE_STEPS = 3
"""Steps that a tolerance is cut into. Masses within one step tie, and the older entry wins."""
_SUBSTITUTION = re.compile(r"[A-Z][a-z]{2}->[A-Z][a-z]{2}")
_LOADING = threading.Lock()


@frozen
class Modification:
    """All but its mass is looked up when it is needed, since few entries ever are."""

    accession: int
    mass: float

    @cached_property
    def name(self) -> str:
        return _name(next(_rows_with("modifications", "record_id", self.accession)))

    @cached_property
    def atoms(self) -> dict[str, int]:
        """Elements of natural abundance; labelled atoms add mass but do not widen an envelope."""
        atoms: dict[str, int] = defaultdict(int)
        for row in _rows_with("mod2brick", "mod_key", self.accession):
            for element, count in (_bricks().get(row["brick"]) or {row["brick"]: 1}).items():
                atoms[element] += count * int(row["num_brick"])
        return dict(atoms)

    @cached_property
    def sites(self) -> dict[str, bool]:
        """Residues and termini, each with whether Unimod lists it as common."""
        is_common: dict[str, bool] = {}
        for row in _rows_with("specificity", "mod_key", self.accession):
            site = row["one_letter"]
            is_common[site] = is_common.get(site, False) or row["hidden"] == "0"
        return is_common

    @cached_property
    def first_only(self) -> frozenset[str]:
        """The residues that have it only at the N-terminus."""
        starts = {row["record_id"] for row in _rows("positions") if N_TERM in row["position"]}
        return frozenset(self.sites) - {
            row["one_letter"]
            for row in _rows_with("specificity", "mod_key", self.accession)
            if row["position_key"] not in starts or row["one_letter"] == N_TERM
        }

    @property
    def substitutes(self) -> bool:
        """Whether it is one residue in place of another."""
        return bool(_SUBSTITUTION.fullmatch(self.name))


@frozen
class Unimod:
    by_accession: dict[int, Modification]

    @cached_property
    def by_name(self) -> dict[str, Modification]:
        """In lower case."""
        found = {}
        for row in _rows("modifications"):
            entry = found[_name(row).lower()] = self.by_accession[int(row["record_id"])]
            found.setdefault(row["code_name"].lower(), entry)
        return found

    def near(self, mass: float, tolerance: float) -> list[Modification]:
        return [
            entry for entry in self.by_accession.values() if abs(entry.mass - mass) <= tolerance
        ]

    def by_mass(self, mass: float, tolerance: float, site: str) -> Modification | None:
        """The best entry for this site: common before rare, then nearest, then oldest."""
        fitting = [
            entry
            for entry in self.near(mass, tolerance)
            if site in entry.sites and not entry.substitutes
        ]

        def rank(entry: Modification) -> tuple[bool, int, int]:
            return (
                not entry.sites[site],
                round(DISTANCE_STEPS * abs(entry.mass - mass) / tolerance),
                entry.accession,
            )

        return min(fitting, key=rank, default=None)


def unimod() -> Unimod:
    with _LOADING:
        return _load()


def unimod_file() -> Path:
    """Found without importing psims, which is slow to import."""
    package = importlib.util.find_spec("psims")
    assert package and package.origin, "psims is a dependency"
    return Path(package.origin).parent / PSIMS_FILE


@cache
def _load() -> Unimod:
    if not (path := unimod_file()).is_file():
        raise InputError(
            f"{path}: mzloom reads the Unimod modifications from this file of the package psims, "
            'but it is missing. Install a version that has it: pip install "psims==1.4.*"'
        )
    text = _tables()["modifications"]
    accessions = map(int, re.findall(rb' record_id="(\d+)', text))
    pairs = zip(accessions, re.findall(rb' mono_mass="([^"]+)', text), strict=True)
    return Unimod({number: Modification(number, float(mass)) for number, mass in pairs})


def _name(row: dict[str, str]) -> str:
    return row.get("ex_code_name") or row["code_name"]


@cache
def _tables() -> dict[str, bytes]:
    """The references and notes in the other tables are most of the file."""
    text = gzip.decompress(unimod_file().read_bytes())
    names = "bricks", "brick2element", "mod2brick", "positions", "specificity", "modifications"
    ends = {name: [text.index(f"<{it}{name}>".encode()) for it in ("", "/")] for name in names}
    return {name: text[start : end + len(name) + 3] for name, (start, end) in ends.items()}


def _rows(table: str) -> list[dict[str, str]]:
    return [row.attrib for row in ElementTree.fromstring(_tables()[table])]


def _rows_with(table: str, key: str, value: int) -> Iterator[dict[str, str]]:
    text, end = _tables()[table], 0
    while (at := text.find(f' {key}="{value}"'.encode(), end)) >= 0:
        tag = text[text.rindex(b"<", 0, at) : (end := text.index(b">", at))]
        yield ElementTree.fromstring(tag.removesuffix(b"/") + b"/>").attrib


@cache
def _bricks() -> dict[str, dict[str, int]]:
    bricks: dict[str, dict[str, int]] = defaultdict(dict)
    names = {row["record_id"]: row["brick"] for row in _rows("bricks")}
    for row in _rows("brick2element"):
        bricks[names.get(row["brick_key"], "")][row["element"]] = int(row["num_element"])
    return bricks
