"""SILAC and dimethyl labels, from simulated spectra to ratios and comparisons."""

import mzloom
import numpy as np
import polars as pl
import pytest
from labelled import DIMETHYL, TRIPLE, levels_of, outcome, proteome, write_mixture
from mzloom.view.evidence import Evidence

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLE = proteome(40)


def analyse(folder, design=None, ids="*.psms.csv", report=False, **options):
    if design:
        pl.DataFrame(design).write_csv(folder / "design.csv")
        options["design"] = folder / "design.csv"
    out = folder / f"out{len(list(folder.glob('out*')))}"
    return mzloom.run(folder, out, ids=folder / ids, report=report, **options)


@pytest.mark.slow
def test_a_label_swap_is_tested_within_each_run(tmp_path):
    design = []
    for number in range(3):
        groups = ["control", "treated"][:: -1 if number % 2 else 1]
        write_mixture(tmp_path / f"r{number}.mzML", SAMPLE, levels_of(groups, seed=number), number)
        design += [
            {"file": f"r{number}", "label": label, "sample": f"{group}{number}", "group": group}
            for label, group in zip(("L", "SILAC heavy"), groups, strict=True)
        ]
    change, found, false = outcome(result := analyse(tmp_path, design, report=True))
    assert change == pytest.approx(2, abs=0.1) and found == 8 and false <= 1
    assert result.manifest["comparisons"]["contrasts"][0]["by_plex"]

    sheet = pl.read_csv(result.path / "protein_table.tsv", separator="\t")
    assert sheet["r1 heavy/light"].to_list() == pytest.approx(result.wide("protein_ratios")["r1"])
    medians = sheet[:8].select(pl.median("r0 heavy/light normalised", "r1 heavy/light normalised"))
    assert medians.row(0) == pytest.approx((4, 0.25), rel=0.15)
    ions = Evidence(result).ions("peptides", SAMPLE["peptide"][0])
    assert [ion.label.split(", ")[-1] for ion in ions] == ["light", "heavy"]


@pytest.mark.slow
def test_a_heavy_standard_joins_runs_with_or_without_labels_in_the_design(tmp_path):
    groups = {f"r{number}": ("control", "treated")[number % 2] for number in range(4)}
    for number, (run, group) in enumerate(groups.items()):
        levels = levels_of([group, "pool"], seed=number)
        write_mixture(tmp_path / f"{run}.mzML", SAMPLE, levels, number)
    plain = [{"file": run, "sample": run, "group": group} for run, group in groups.items()]
    named = [row | {"label": "light", "role": None} for row in plain] + [
        {"file": run, "sample": "mix", "group": None, "label": "heavy", "role": "bridge"}
        for run in groups
    ]
    first, second = analyse(tmp_path, plain), analyse(tmp_path, named)
    assert any("ratios of light to heavy" in text for text in first.manifest["warnings"])
    for result in (first, second):
        change, found, false = outcome(result)
        assert change == pytest.approx(2, abs=0.12) and found == 8 and false <= 1


@pytest.mark.parametrize(
    ("channels", "settings"),
    [
        (TRIPLE, {"target.lysine": "4+8", "target.arginine": "6+10"}),
        (DIMETHYL, {"labels.dimethyl": "28+32+36"}),
    ],
)
@pytest.mark.slow
def test_three_channels_written_or_not(tmp_path, channels, settings):
    psms = write_mixture(tmp_path / "r.mzML", SAMPLE, np.tile([1, 0.3, 2], (40, 1)), 0, channels)
    bare = psms.with_columns(pl.col("peptide").str.replace_all(r"\[.*?\]-?", ""))
    bare.write_csv(tmp_path / "r.bare.csv")
    for result in (analyse(tmp_path), analyse(tmp_path, ids="r.bare.csv", settings=settings)):
        ratios = result.peptide_ratios.select("medium_ratio", "ratio").drop_nulls().collect()
        assert len(ratios) > 0.85 * len(SAMPLE)
        assert ratios.median().row(0) == pytest.approx((0.3, 2), rel=0.04)
        assert result.wide("proteins").columns[1:] == ["r_light", "r_medium", "r_heavy"]


def test_proline_conversion_is_corrected_and_incorporation_measured(tmp_path):
    write_mixture(tmp_path / "a.mzML", SAMPLE, np.ones((40, 2)), conversion=0.25)
    write_mixture(tmp_path / "b.mzML", SAMPLE, np.ones((40, 2)), incorporation=0.9)
    result = analyse(tmp_path)
    heavy = result.channels.filter(label="heavy").collect()
    assert heavy["proline_conversion"].to_list() == pytest.approx([0.25, 0], abs=0.01)
    assert heavy["labelling_efficiency"].to_list() == pytest.approx([1, 0.9], abs=0.01)
    assert (result.wide("protein_ratios")["a"] - 1).abs().quantile(0.9) < 0.03
    assert (result.wide("protein_ratios")["b"] - 1).abs().quantile(0.9) < 0.03
    assert any("not fully labelled" in text for text in result.manifest["warnings"])


def test_a_partly_labelled_psm_gives_its_peptide_a_ratio(tmp_path):
    psms = write_mixture(tmp_path / "a.mzML", SAMPLE, np.tile([1, 2], (40, 1)), incorporation=0.8)
    twice = pl.col("peptide").str.count_matches(r"\[") == 2
    partly = pl.col("peptide").str.replace(r"\[.*?\]", "")
    times = SAMPLE.select("rt", bare="peptide")
    psms = psms.with_columns(bare=pl.col("peptide").str.replace_all(r"\[.*?\]", "")).join(
        times, "bare"
    )
    changed = psms.with_columns(peptide=pl.when(twice).then(partly).otherwise("peptide"))
    changed.drop("scan", "bare").write_csv(tmp_path / "a.psms.csv")
    # Times alone place them, as the spectra's precursors are those of the heavy forms.
    ratios = analyse(tmp_path, settings={"read.min_rt": 0}).peptide_ratios.collect()
    wanted = psms.filter(twice)["bare"]
    assert (
        ratios.filter(pl.col("peptidoform").is_in(wanted.implode()))["ratio"].count()
        >= 0.8 * len(wanted)
        > 5
    )
