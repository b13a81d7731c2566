"""One simulated study with every compound that is easily lost, mismeasured or misnamed."""

from dataclasses import replace

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from planted_compounds import SETTINGS, Compound, bystanders, rows_at, write_run, write_table

RUNS, LIMIT, PPM, LIST_DELAY = [f"r{number:02}" for number in range(12)], 1e7, -14, 15
SATURATED = Compound("saturated", "C12H25NO9", 20, LIMIT)
LIPID = Compound("PC 34:2", "C42H80NO8P", 30, 3e6)
UNDER_LIPID = Compound("PC 34:1", "C42H82NO8P", 30.3, 5e5)
SHOULDER = Compound("first isomer", "C9H19NO9S", 40)
BESIDE_SHOULDER = Compound("second isomer", "C9H19NO9S", 46)
RARE = Compound("drug", "C16H14ClN3O", 55, 2e6)
MOVER = Compound("mover", "C31H52NO9P", 70, 2e6)
EXCLUSIVE = [Compound(f"only {n}", "C33H55NO7S", 85 + 9 * n) for n in range(2)]
PARENT = Compound("cytidine", "C9H13N3O5", 105)
FRAGMENT = Compound("cytosine", "C4H5N3O", 105, 1e6)
STRANGER = Compound("stranger", "C5H9NO2", 105)
HALOGENATED = [
    Compound("hexachloro", "C13H6Cl6O2", 112, 2e5),
    Compound("tetrabromo", "C15H12Br4O2", 118, 2e5),
]
CHARGED = [
    Compound("triple", "C70H110N18O20", 124, charges={3: 1}),
    Compound("double", "C40H60N8O12", 130, charges={2: 1}),
]
UNLISTED = Compound("unlisted", "C45H70N9O14P", 135, charges={2: 1})
OTHERS = bystanders(60)
EARLY = replace(OTHERS[0], name="too early", rt=OTHERS[0].rt - 20)
LISTED = [
    SATURATED,
    LIPID,
    UNDER_LIPID,
    SHOULDER,
    BESIDE_SHOULDER,
    RARE,
    PARENT,
    FRAGMENT,
    STRANGER,
]
LISTED += [*HALOGENATED, *CHARGED, *OTHERS]


def planted(number):
    rng, is_treated = np.random.default_rng(number), number % 2
    rises = {"saturated": 4, "PC 34:2": 4, "second isomer": 3}
    fixed = [
        SATURATED,
        LIPID,
        UNDER_LIPID,
        SHOULDER,
        BESIDE_SHOULDER,
        *HALOGENATED,
        *CHARGED,
        UNLISTED,
    ]
    amount = rng.lognormal(0, 0.4)
    return [
        *(replace(it, height=it.height * rises.get(it.name, 1) ** is_treated) for it in fixed),
        *(replace(it, height=it.height * rng.lognormal(0, 0.2)) for it in [*OTHERS, STRANGER]),
        *(replace(it, height=it.height * amount) for it in (PARENT, FRAGMENT)),
        replace(MOVER, rt=MOVER.rt + 2 * (number - 5.5)),
        EXCLUSIVE[is_treated],
        *[RARE] * (number == 4),
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """All masses are too low, and those of r03 jump in mid-run. The list's times are too early."""
    folder = tmp_path_factory.mktemp("difficult")
    for number, run in enumerate(RUNS):
        jump = 24 * (run == "r03")
        ppm = lambda time, jump=jump: PPM + jump * (time > 99.5)  # noqa: E731
        write_run(folder / f"{run}.mzML", planted(number), number, ppm, LIMIT)
    design = [{"file": run, "group": ("control", "treated")[n % 2]} for n, run in enumerate(RUNS)]
    write_table(folder / "design.csv", design)
    listed = [
        {"name": it.name, "formula": it.formula, "rt": it.rt - LIST_DELAY}
        for it in [*LISTED, EARLY]
        if it.rt > LIST_DELAY
    ]
    mass = (OTHERS[1].mz - 1.007276) * (1 + 22e-6)
    listed.append({"name": "too heavy", "mass": mass, "rt": OTHERS[1].rt - LIST_DELAY})
    write_table(folder / "list.csv", listed)
    return folder


@pytest.fixture(scope="module")
def found(folder):
    settings = SETTINGS | {"align.reference": "r00"}
    files = {"design": folder / "design.csv", "library": folder / "list.csv"}
    return mzloom.run(folder, folder / "out", **files, settings=settings, report=False)


def main_ion(result, compound, seconds=2.5):
    rows = rows_at(result.compounds.filter("is_main").collect(), compound, seconds)
    return rows.sort((pl.col("rt_aligned") - compound.rt).abs()).row(0, named=True)


def amounts(result, compound, seconds=2.5):
    """By run, over the compound's plain area."""
    values = result.compound_quant.filter(
        compound_id=main_ion(result, compound, seconds)["compound_id"]
    )
    return dict(values.select("run", pl.col("intensity") / compound.area).collect().rows())


def planted_amounts(rise):
    return {run: rise ** (number % 2) for number, run in enumerate(RUNS)}


def test_a_drug_of_one_run_is_kept_and_named(found):
    assert amounts(found, RARE) == pytest.approx({"r04": 1}, rel=0.05)
    assert main_ion(found, RARE)["name"] == "drug"
    ions = found.compounds.filter(compound_id=main_ion(found, RARE)["compound_id"]).collect()
    assert {"13C", "37Cl"} <= set(ions["isotope"])


def test_a_single_compound_that_moves_has_a_value_in_every_run(found):
    assert amounts(found, MOVER, 12) == pytest.approx(planted_amounts(1), rel=0.1)


def test_isomers_of_different_groups_are_not_taken_for_one_that_moves(found):
    assert [list(amounts(found, isomer)) for isomer in EXCLUSIVE] == [RUNS[::2], RUNS[1::2]]


def test_masses_that_jump_in_mid_run_make_no_second_rows(found):
    clusters = found.peak_clusters.collect()
    late = [rows_at(clusters, it, ppm=50)["n_runs"].to_list() for it in OTHERS if it.rt > 107]
    assert len(late) > 10 and late == [[len(RUNS)]] * len(late)


def test_a_saturated_peak_is_restored_from_its_isotopes(found):
    assert amounts(found, SATURATED) == pytest.approx(planted_amounts(4), rel=0.12)
    flagged = found.compound_quant.filter("saturated").collect()
    overloading = {main_ion(found, it)["compound_id"] for it in (SATURATED, LIPID)}
    assert set(flagged["compound_id"]) == overloading
    assert set(RUNS[1::2]) <= set(flagged["run"])


def test_a_lipid_under_its_neighbours_isotope_is_measured_without_it(found):
    ion = main_ion(found, UNDER_LIPID)
    assert ion["name"] == "PC 34:1" and 0.4 < ion["overlap"] < 0.7
    values = list(amounts(found, UNDER_LIPID).values())
    assert [np.mean(values[::2]), np.mean(values[1::2])] == pytest.approx([1, 1], abs=0.2)


def test_a_shoulder_is_fitted_together_with_its_isomer(found):
    assert amounts(found, SHOULDER) == pytest.approx(planted_amounts(1), rel=0.15)
    assert amounts(found, BESIDE_SHOULDER) == pytest.approx(planted_amounts(3), rel=0.1)
    assert all(main_ion(found, it)["name"] == it.name for it in (SHOULDER, BESIDE_SHOULDER))


def test_a_fragment_joins_its_parent_and_a_stranger_does_not(found):
    (fragment,) = rows_at(found.compounds.collect(), FRAGMENT).to_dicts()
    assert fragment["compound_id"] == main_ion(found, PARENT)["compound_id"]
    assert [fragment[name] for name in ("name", "ion", "fragment_evidence")] == [
        "cytidine",
        "[M-?]+",
        "ratio",
    ]
    assert main_ion(found, STRANGER)["name"] == "stranger"


@pytest.mark.parametrize(
    ("compound", "isotope"), [(HALOGENATED[0], "37Cl3"), (HALOGENATED[1], "81Br3")]
)
def test_many_halogens_are_one_compound_and_one_feature(found, compound, isotope):
    ion = main_ion(found, compound)
    is_near = pl.col("mz").is_between(compound.mz - 1, compound.mz + 9) & (
        (pl.col("rt_aligned") - compound.rt).abs() < 1
    )
    is_near &= (pl.col("mz") - compound.mz + 0.1) % 1 < 0.2
    peaks = found.compounds.filter(is_near).collect()
    assert ion["name"] == compound.name and set(peaks["compound_id"]) == {ion["compound_id"]}
    assert (
        isotope in peaks["isotope"] and len(found.feature_clusters.filter(is_near).collect()) == 1
    )


def test_multiply_charged_ions_are_named_and_written_with_their_charge(found):
    ions = [main_ion(found, it) for it in [*CHARGED, UNLISTED]]
    assert [(ion["ion"], ion["name"]) for ion in ions] == [
        ("[M+3H]3+", "triple"),
        ("[M+2H]2+", "double"),
        ("[M+?]2+", None),
    ]


def test_the_offsets_of_mass_and_time_are_learned(found):
    (errors,) = found.manifest["library_errors"]
    assert (errors["ppm_offset"], errors["time_offset"]) == pytest.approx(
        (PPM, LIST_DELAY), abs=0.7
    )
    assert errors["ppm_tolerance"] < 5
    named = [main_ion(found, it) for it in OTHERS]
    assert [ion["name"] for ion in named] == [it.name for it in OTHERS]
    assert max(ion["name_q_value"] for ion in named) < 0.05


def test_near_misses_are_kept_with_their_reason(found):
    misses = found.compound_annotations.filter(pl.col("rank").is_null()).collect()
    assert {("too early", "time"), ("too heavy", "m/z"), ("cytosine", "fragment")} <= set(
        misses.select("name", "near_miss").rows()
    )
    assert misses["q_value"].count() == 0


def test_a_list_with_unrelated_times_gets_high_q_values(folder, found, tmp_path):
    times = np.random.default_rng(1).permutation([it.rt for it in OTHERS])
    rows = [
        {"name": it.name, "formula": it.formula, "rt": time}
        for it, time in zip(OTHERS, times, strict=True)
    ]
    listed = write_table(tmp_path / "list.csv", rows)
    result = mzloom.run(
        folder / "r00.mzML", tmp_path / "out", library=listed, settings=SETTINGS, report=False
    )
    q_values = result.compound_annotations.collect()["q_value"].drop_nulls()
    assert len(q_values) and q_values.median() > 0.4


def test_compounds_are_compared_by_default_and_lead_to_their_features(found):
    called = found.comparisons.filter(
        pl.col("q_value") < 0.01, pl.col("log2_fold_change") > 1
    ).collect()
    rising = [main_ion(found, it)["compound_id"] for it in (SATURATED, LIPID, BESIDE_SHOULDER)]
    assert sorted(called["compound_id"]) == sorted(rising)
    features = found.feature_clusters.collect().join(called, on="cluster_id")
    assert len(rows_at(features, SATURATED)) == 1


def test_the_summary_counts_what_a_filter_removes(folder, tmp_path, capsys):
    runs = [str(folder / f"{run}.mzML") for run in ("r00", "r02", "r04")]
    assert (
        execute(["run", *runs, "-o", str(tmp_path), "--no-report", "--set", "match.min_share=1"])
        == 0
    )
    result, said = mzloom.open(tmp_path), capsys.readouterr().out
    assert rows_at(result.peak_clusters.collect(), RARE).is_empty()
    removed = result.manifest["removed_clusters"]["peak"]["min_share"]
    assert removed >= 3 and f"and {removed} peaks." in said and "by match.min_share" in said
    assert "The runs are taken for small molecules" in said


def test_each_polarity_is_normalised_by_itself(tmp_path):
    positive, negative = bystanders(30), bystanders(20, 1, -1)
    for seed, response in enumerate((1, 0.5, 2)):
        scaled = [replace(it, height=it.height * response) for it in negative]
        write_run(tmp_path / f"r{seed}.mzML", positive + scaled, seed)
    result = mzloom.run(tmp_path, tmp_path / "out", settings=SETTINGS, report=False)
    spreads = result.peak_quant.group_by("cluster_id").agg(
        sd=pl.col("intensity_corrected").log().std()
    )
    medians = (
        spreads.join(result.peak_clusters, on="cluster_id")
        .group_by("polarity")
        .agg(pl.median("sd"))
    )
    assert dict(medians.collect().rows()) == pytest.approx({"positive": 0, "negative": 0}, abs=0.08)


def test_an_export_leaves_out_what_fails_its_limits(found, tmp_path):
    def exported(name, **limits):
        path = mzloom.export_result(found, "csv", tmp_path / name, table="compound_quant", **limits)
        return pl.read_csv(path, infer_schema_length=None)

    everything, named = exported("all.csv"), exported("named.csv", min_evidence="mass and time")
    timed = everything.filter(name_evidence="mass and time")
    assert named["compound_id"].to_list() == timed["compound_id"].to_list()
    assert len(OTHERS) < len(named) < len(everything)
    with pytest.raises(mzloom.InputError, match="needs a blank"):
        exported("blank.csv", min_sample_to_blank=3)


@pytest.mark.slow
def test_a_faltering_qc_run_and_a_batch_without_qc_runs_are_named_and_corrected(tmp_path):
    compounds, sequence = bystanders(30), "qsqsqsqsqsqssss"
    responses = np.random.default_rng(0).lognormal(0, 0.4, len(compounds))
    for order in range(len(sequence)):
        factors = responses if order > 10 else np.ones(len(compounds))
        if order == 4:
            factors = np.where([it.rt > 90 for it in compounds], 0.15, 1)
        scaled = [
            replace(it, height=it.height * by) for it, by in zip(compounds, factors, strict=True)
        ]
        write_run(tmp_path / f"r{order:02}.mzML", scaled, order)
    rows = [
        {
            "file": f"r{at:02}",
            "group": {"q": "QC", "s": "a"}[kind],
            "batch": 1 + (at > 10),
            "order": at,
        }
        for at, kind in enumerate(sequence)
    ]
    design = write_table(tmp_path / "design.csv", rows)
    with pytest.warns(UserWarning, match="QC run") as said:
        result = mzloom.run(
            tmp_path, tmp_path / "out", design=design, settings=SETTINGS, report=False
        )
    text = " ".join(str(it.message) for it in said)
    assert "batch 2 has no QC run" in text and "QC run r04" in text
    spreads = (
        result.compound_quant.join(result.runs.filter(group="a"), on="run", how="semi")
        .group_by("compound_id")
        .agg(pl.col("intensity", "intensity_corrected").log().std())
    )
    before, after = spreads.drop("compound_id").median().collect().row(0)
    assert after < 0.05 < 0.1 < before
