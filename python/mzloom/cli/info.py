"""`mzloom info`: what is in a file."""

from pathlib import Path
from typing import Any

from mzloom._text import read_bytes
from mzloom.detect import read_run
from mzloom.errors import listing
from mzloom.io.design import read_design
from mzloom.io.paths import SPECTRA, refuse_vendor_file
from mzloom.io.spectra import summarize_spectra


def describe(path: Path) -> dict[str, Any]:
    refuse_vendor_file(path)
    head = read_bytes(path, 256).lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n")
    if head.startswith(b"<") or SPECTRA.search(path.name):
        return {"file": str(path), "kind": "spectra", **_spectra(path)}
    design = read_design(path)
    return {
        "file": str(path),
        "kind": "design",
        "runs": len(design),
        "samples": design["sample"].n_unique(),
        "fractions": design["fraction"].n_unique(),
        "groups": design["group"].unique().sort().to_list(),
    }


def _spectra(path: Path) -> dict[str, Any]:
    facts = summarize_spectra(path)
    if facts["ms1_points"] and facts["ms1_rt_min"] is not None:
        run = read_run(path)
        names = ("analyzer", "resolution", "resolution_from", "profile", "fwhm_rt")
        facts |= {name: getattr(run, name) for name in names} | {"warnings": list(run.warnings)}
    return facts


def as_text(facts: dict[str, Any]) -> str:
    def show(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.6g}"
        return listing(value, 12) if isinstance(value, list) else str(value)

    shown = {name: value for name, value in facts.items() if value not in (None, [])}
    return "\n".join(f"{name:<20}{show(value)}" for name, value in shown.items())
