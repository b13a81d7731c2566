"""`target --library`: listed compounds, internal standards and calibration curves."""

import shutil
from dataclasses import replace

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.errors import InputError
from mzloom.view.evidence import Evidence
from planted_compounds import SETTINGS, Compound, bystanders, write_run, write_table

ANALYTES = [
    Compound("caffeine", "C8H10N4O2", 40, 3e4),
    Compound("tryptophan", "C11H12N2O2", 65, 3e4),
    Compound("cortisol", "C21H30O5", 90, 3e4),
]
LABELLED = Compound("caffeine-13C3", "C5[13C]3H10N4O2", 40)
SHARED_PEAK = Compound("leucine", "C6H13NO2", 110)
MATRIX = bystanders(12, 5)
LEVELS = [0.01, 1, 3, 10, 30, 100]
SAMPLES = {"low": 0.3, "a": 2, "b": 7, "c": 25, "d": 80, "high": 250, "lost": 10}
SEQUENCE = [
    ("qc1", 10),
    *((f"s{at}a", level) for at, level in enumerate(LEVELS)),
    ("qc2", 10),
    *list(SAMPLES.items())[:4],
    ("qc3", 10),
    *list(SAMPLES.items())[4:],
    ("qc4", 10),
    *((f"s{at}b", level) for at, level in enumerate(LEVELS)),
    ("qc5", 10),
]
DRIFTS = {"caffeine": -0.6, "caffeine-13C3": -0.6, "tryptophan": -0.7, "cortisol": 0.5}
pytestmark = pytest.mark.filterwarnings("ignore:.* listed compounds have no value")


def design_rows():
    return [
        {
            "file": run,
            "role": "qc" if run.startswith("qc") else None,
            "Concentration (µM)": None if run in SAMPLES or run.startswith("qc") else level,
            "order": order,
        }
        for order, (run, level) in enumerate(SEQUENCE)
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each response drifts by itself. The sample `lost` has no internal standard."""
    folder = tmp_path_factory.mktemp("standards")
    for order, (run, level) in enumerate(SEQUENCE):
        planted = [replace(it, height=it.height * level) for it in ANALYTES] + [LABELLED] * (
            run != "lost"
        )
        planted = [
            replace(it, height=it.height * np.exp(DRIFTS[it.name] * order / len(SEQUENCE)))
            for it in planted
        ]
        write_run(folder / f"{run}.mzML", [*planted, SHARED_PEAK, *MATRIX], order)
    write_table(folder / "design.csv", design_rows())
    (folder / "list.csv").write_text(
        "name,formula,adduct,rt,internal standard\n"
        "caffeine,C8H10N4O2,,40,caffeine-13C3\ntryptophan,C11H12N2O2,,65,\ncortisol,C21H30O5,,90,\n"
        "caffeine-13C3,C5[13C]3H10N4O2,,40,\nleucine,C6H13NO2,,110,\nisoleucine,C6H13NO2,,110,\n"
        "absent,C9H8O4,,50,\nanion,C6H8O7,[M-H]-,50,\nlate,C7H8O,,400,\nelsewhere,C21H30O5,,125,\n"
    )
    return folder


@pytest.fixture(scope="module")
def measured(folder):
    files = {"design": folder / "design.csv", "library": folder / "list.csv"}
    return mzloom.target(folder, folder / "out", **files, settings=SETTINGS)


def concentrations(result, name):
    rows = result.concentrations.filter(pl.col("run").is_in(list("abcd")), name=name)
    return dict(rows.select("run", "concentration").collect().rows())


@pytest.mark.parametrize("name", [it.name for it in ANALYTES])
def test_concentrations_are_within_a_tenth_despite_drift(measured, name):
    assert concentrations(measured, name) == pytest.approx(
        {run: SAMPLES[run] for run in "abcd"}, rel=0.1
    )
    curve = measured.listed_compounds.filter(name=name).collect()
    assert curve.select("loq", "upper_limit", "unit").row(0) == (1, 100, "µM")


def test_repeated_standards_correct_the_drift_without_qc_runs(folder, measured, tmp_path):
    design = write_table(tmp_path / "design.csv", [row | {"role": None} for row in design_rows()])
    out = shutil.copytree(measured.path, tmp_path / "out")
    files = {"design": design, "library": folder / "list.csv"}
    result = mzloom.target(folder, out, **files, settings=SETTINGS, report=False)
    assert concentrations(result, "tryptophan") == pytest.approx(
        {run: SAMPLES[run] for run in "abcd"}, rel=0.1
    )


def test_outside_the_range_there_is_a_reason_and_no_number(measured):
    rows = measured.concentrations.filter(
        pl.col("run").is_in(["low", "high", "lost", "s0a"]), name="caffeine"
    ).collect()
    assert rows["concentration"].count() == 0
    assert dict(rows.select("run", "reason").rows()) == {
        "low": "below the limit of quantification",
        "high": "above the calibrated range",
        "lost": "its internal standard, caffeine-13C3, has no value",
        "s0a": "no peak rises above the noise in this run",
    }


def test_every_listed_compound_has_a_value_or_a_reason_in_every_run(measured):
    values, listed = measured.compound_quant.collect(), measured.listed_compounds.collect()
    assert len(values) == len(listed) * len(SEQUENCE) == values.n_unique(["compound_id", "run"])
    assert (values["intensity_corrected"].is_null() == values["reason"].is_not_null()).all()
    assert dict(listed.select("name", "reason").drop_nulls().rows()) == {
        "leucine": "its peak fits isoleucine as well; list exact times, or both under one name",
        "isoleucine": "its peak fits leucine as well; list exact times, or both under one name",
        "absent": "no run has a peak with its mass",
        "anion": "its polarity was not recorded",
        "late": "its time was not recorded",
        "elsewhere": "the peaks with its mass are at other times",
    }


@pytest.mark.slow
def test_a_compound_without_a_peak_has_chromatograms_too(measured, show):
    evidence, ids = (
        Evidence(measured),
        dict(measured.listed_compounds.select("name", "compound_id").collect().rows()),
    )
    assert set(evidence.level("compounds").index()["name"]) == set(ids)
    drawn = evidence.chromatogram("compounds", str(ids["absent"]), 0, "a")
    assert drawn["evidence"] == "No value: no run has a peak with its mass"
    assert min(drawn["times"]) < 50 < max(drawn["times"])
    assert show(measured).locator("[id^=calibration] canvas").count() == len(ANALYTES)


def test_concentrations_are_exported_with_their_evidence(measured, tmp_path):
    table = pl.read_csv(mzloom.export_result(measured, "csv", tmp_path / "a.csv"))
    caffeine = table.filter(name="caffeine").row(0, named=True)
    assert (caffeine["name_evidence"], caffeine["internal_standard"]) == (
        "mass and time",
        "caffeine-13C3",
    )
    assert caffeine["b"] == pytest.approx(SAMPLES["b"], rel=0.1)
    for format in ("mztab-m", "metaboanalyst"):
        assert "tryptophan" in mzloom.export_result(measured, format, tmp_path / format).read_text()


@pytest.mark.parametrize(
    ("cell", "standard", "message"),
    [
        ("5 uM", "", '"5 uM" in the column "concentration" of the run a is no concentration'),
        ("5", "cafeine", 'standard of caffeine, "cafeine", is not in the list'),
    ],
)
def test_faults_in_the_design_or_the_list_are_named(folder, tmp_path, cell, standard, message):
    design = write_table(tmp_path / "design.csv", [{"file": "a", "concentration": cell}])
    listed = write_table(
        tmp_path / "list.csv", [{"name": "caffeine", "formula": "C8H10N4O2", "ISTD": standard}]
    )
    with pytest.raises(InputError, match=message):
        mzloom.target(folder / "a.mzML", tmp_path / "out", design=design, library=listed)


def test_a_misspelt_column_of_concentrations_is_refused(folder, tmp_path):
    design = write_table(tmp_path / "design.csv", [{"file": "a", "cafeine (nM)": 5}])
    with pytest.raises(InputError, match=r"names no listed compound\. Did you mean caffeine"):
        mzloom.target(folder / "a.mzML", tmp_path, design=design, library=folder / "list.csv")


@pytest.mark.filterwarnings("ignore:No internal standard fits")
@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("IS", ("no", "no", "yes", "yes", "yes", "no"), ["caffeine-13C3", "leucine"]),
        ("Type", ("", "", "Internal Standard", "", "ISTD", ""), ["caffeine-13C3"] * 2),
        ("IS", ("", "Leucine", "x", "", "", ""), ["caffeine-13C3", "leucine"]),
        ("IS", ("leucine", "", "", "", "", ""), ["leucine", None]),
        ("IS", ("", "", "", "", "yes", ""), [None, None]),
    ],
)
@pytest.mark.slow
def test_a_compound_gets_the_named_standard_or_its_labelled_form_or_the_nearest_found(
    folder, tmp_path, header, cells, expected
):
    rows = (
        "caffeine,C8H10N4O2,40",
        "cortisol,C21H30O5,90",
        "caffeine-13C3,C5[13C]3H10N4O2,40",
        "leucine,C6H13NO2,110",
        "cortisol-d4,C21H26D4O5,90",
        f"other,{MATRIX[0].formula},{MATRIX[0].rt}",
    )
    lines = [f"name,formula,rt,{header}", *map(",".join, zip(rows, cells, strict=True))]
    (path := tmp_path / "list.csv").write_text("\n".join(lines))
    result = mzloom.target(
        folder / "qc[12].mzML", tmp_path / "out", library=path, settings=SETTINGS, report=False
    )
    listed = result.listed_compounds.collect()
    assert listed["internal_standard"].to_list()[:2] == expected
    values = result.compound_quant.collect()
    assert values["intensity"].count() == values["intensity_corrected"].count() == 10


def test_a_labelled_standard_must_elute_with_its_compound(tmp_path):
    write_run(tmp_path / "a.mzML", [ANALYTES[0], replace(LABELLED, rt=70), *MATRIX], 0)
    (path := tmp_path / "list.csv").write_text(
        "name,formula,IS\ncaffeine,C8H10N4O2,\ncaffeine-13C3,C5[13C]3H10N4O2,yes\n"
    )
    with pytest.warns(UserWarning, match="No internal standard fits"):
        result = mzloom.target(
            tmp_path, tmp_path / "out", library=path, settings=SETTINGS, report=False
        )
    assert result.listed_compounds.select("internal_standard", "reason").collect().rows() == [
        (None, None),
        (None, "its peak does not elute with that of its unlabelled form"),
    ]
