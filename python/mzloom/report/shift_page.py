"""The report of an open search."""

from typing import Any

import polars as pl

from mzloom.report.file import NAME, exists
from mzloom.report.layout import Link, Page, TextTable
from mzloom.report.shift_figures import DRAWN_SHIFTS, ShiftFigures, label
from mzloom.report.vega import Figure
from mzloom.result import Result
from mzloom.settings.sections import Report
from mzloom.shifts.find import THIN_EVIDENCE
from mzloom.shifts.recommend import advice

LISTED_SITES, LISTED_UNIMOD, LISTED_SUMS = 12, 6, 4
"""Entries named above a shift's figures, to keep that text short; the tables have them all."""

_UNIMOD = "https://www.unimod.org/modifications_view.php?editid1="
_CALIBRATION = {"off": "none", "simple": "mean in Da", "gauss": "Da"}
_CALIBRATION |= {"gauss_relative": "ppm", "gauss_frequency": "frequency"}


def render(result: Result, style: Report) -> str:
    page = Page(result, style)
    figures = ShiftFigures(result, style)
    drawn = figures.shifts.head(DRAWN_SHIFTS).iter_rows(named=True)
    steps, step_figures = _steps(result, style)
    return page.render(
        "shifts.html",
        _calibration(result),
        **_verdict(figures),
        steps=steps,
        step_figures=page.drawn(step_figures),
        shifts=_shifts_table(figures),
        notes=_notes(figures),
        overview=page.drawn(figures.overview()),
        drawn=[_details(shift, figures, page) for shift in drawn],
        failures=page.drawn(figures.failures()),
        methods=_methods(result),
    )


def _verdict(figures: ShiftFigures) -> dict[str, Any]:
    shifts, warnings = figures.shifts, figures.result.manifest["warnings"]
    count, unknown = (shifts["shift"] != 0).sum(), (shifts["name"] == "unknown").sum()
    headline = f"{count:,} mass shift{'s' * (count != 1)}" if count else "No mass shift"
    headline += f", {unknown:,} of them unknown." if unknown else " found."
    counts = {
        "runs": figures.psms["run"].n_unique(),
        "PSMs read": len(figures.psms),
        "accepted": int(shifts["psms"].sum()),
        "unmodified": int(shifts.filter(shift=0)["psms"].sum()),
    }
    if "localizations" in figures.result.tables:
        counts["localised"] = int(shifts["localized"].sum())
    return {
        "headline": headline,
        "is_thin": any(text.startswith(THIN_EVIDENCE) for text in warnings),
        "recommended": advice(figures.result["recommendations"].collect()),
        "warnings": warnings,
        "counts": counts,
    }


def _steps(result: Result, style: Report) -> tuple[TextTable, list[Figure]]:
    if "search_steps" not in result.tables:
        return TextTable([], []), []
    rows, figures = [], []
    for step, name in zip(
        result["search_steps"].collect().rows(), result.manifest["steps"], strict=True
    ):
        number, fixed, *counts, recommended = step
        fixed, recommended = (
            ", ".join(modifications) or "none" for modifications in (fixed, recommended)
        )
        linked = Link(str(number), f"{name}/{NAME}")
        first = linked if exists(result.path / name) else str(number)
        rows.append([first, fixed, *(f"{count:,}" for count in counts), recommended])
        if (result.path / name / "shifts.parquet").exists():
            chart = ShiftFigures(Result(result.path / name), style).histogram()
            title, caption = f"Search {number}", f"Fixed: {fixed}."
            figures.append(Figure(f"step_{number}", title, caption, chart, wide=True))
    header = ["Search", "Fixed", "PSMs", "Unmodified", "Shifts", "Recommended as fixed"]
    return TextTable(header, rows), figures


def _shifts_table(figures: ShiftFigures) -> TextTable:
    rows, total = [], figures.shifts["psms"].sum()
    for at, row in enumerate(figures.shifts.iter_rows(named=True)):
        shift = label(row["shift"])
        rows.append([
            Link(shift, f"#at{shift}") if at < DRAWN_SHIFTS else shift,
            row["name"],
            ", ".join(row["sites"]),
            f"{row['psms']:,}",
            f"{row['psms'] / total:.1%}",
            f"{row['peptides']:,}",
            "" if row["localized"] is None else f"{row['localized']:,}",
        ])  # fmt: skip
    header = ["Shift (Da)", "Explanation", "Sites", "PSMs", "Share", "Peptides", "Localised"]
    return TextTable(header, rows)


def _notes(figures: ShiftFigures) -> list[str]:
    notes = []
    if figures.shifts["name"].str.contains("?", literal=True).any():
        notes.append("A question mark means that only the mass supports that explanation.")
    if "localizations" not in figures.result.tables:
        notes.append("No spectra were given, so the sites are the enriched residues.")
    if len(figures.shifts) > DRAWN_SHIFTS:
        notes.append(f"The {DRAWN_SHIFTS} largest shifts are drawn below.")
    return notes


def _details(shift: dict[str, Any], figures: ShiftFigures, page: Page) -> dict[str, Any]:
    counts = figures.sites.filter(shift=shift["shift"])["site", "len"].rows()
    sites = ", ".join(f"{site} {count:,}" for site, count in counts[:LISTED_SITES])
    known = list(zip(shift["unimod"], shift["unimod_accessions"], strict=True))[:LISTED_UNIMOD]
    return {
        "mass": label(shift["shift"]),
        "name": shift["name"],
        "sites": f"{sites} and others" if len(counts) > LISTED_SITES else sites,
        "unimod": [Link(name, f"{_UNIMOD}{number}") for name, number in known],
        "sums": [f"{label(one)} and {label(two)}" for one, two in shift["sum_of"][:LISTED_SUMS]],
        "figures": page.drawn(figures.of_shift(shift)),
    }


def _calibration(result: Result) -> TextTable:
    rows = [
        (
            segment["run"],
            f"{segment['rt_start'] or 0:,.0f}",
            _CALIBRATION[segment["mode"]],
            f"{segment['ppm']:+.2f}",
            f"{segment['peptides']:,}",
            f"{segment['fragment_tolerance']:.3g}" if segment["fragment_tolerance"] else "",
        )
        for segment in result["shift_calibration"].collect().iter_rows(named=True)
    ]
    header = [
        "Run",
        "From (s)",
        "Calibration",
        "Error (ppm)",
        "Peptides",
        "Fragment tolerance (Th)",
    ]
    return TextTable(header, rows)


def _methods(result: Result) -> str:
    settings, version = result.manifest["settings"], result.manifest["package_version"]
    sentences = [f"Open-search results were analysed with mzloom {version}."]
    if (result["shift_calibration"].collect()["mode"] != "off").any():
        sentences.append("Precursor masses were calibrated on each run's unmodified peptides.")
    sentences.append("Peaks of the mass-shift histogram were fitted as Gaussians.")
    if result["shift_psms"].select(pl.any("decoy")).collect().item():
        sentences.append(
            "The PSMs of each peak were filtered to "
            f"{100 * settings['shifts']['fdr']:g}% FDR, using the decoys in that peak."
        )
    sentences.append("Residue frequencies were normalised to those of the reference shift.")
    if "localizations" in result.tables:
        ions, least = (settings["localize"][key] for key in ("ions", "min_probability"))
        sentences.append(
            f"Shifts were localised by {' and '.join(ions)} ions, "
            f"with site probabilities of at least {least:g}."
        )
    return " ".join([*sentences, "Modifications were named after Unimod."])
