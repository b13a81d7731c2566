import math

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.proteins.rollup import peptide_quantities
from mzloom.proteins.samples import sample_ions
from planted import envelope
from pyteomics import mass
from simulated import gaussian_scans
from writers import mzml

PEPTIDE = "LVNELTEFAK"
MZ = mass.fast_mass(PEPTIDE, charge=2)


SHARES = envelope(PEPTIDE)


def measured(tmp_path, others=(), parts=((60, 1e6),), **settings):
    """The peptide's area beside other (mz, rt, height) ions, over the true one."""
    target = [
        (MZ + k * 1.003 / 2, rt, 3, height * share)
        for k, share in enumerate(SHARES)
        for rt, height in parts
    ]
    # Undisturbed peptides, from which the run's mass accuracy is measured.
    clean = [
        (PEPTIDE + a + b, 20 + i + 7 * j)
        for i, a in enumerate("GASPVTDE")
        for j, b in enumerate(["K", "R", "GGK", "WWR", "FFFK", "YYYYR"])
    ]
    others = [
        *others,
        *(
            (mass.fast_mass(form, charge=2) + k * 1.003 / 2, rt, 1e6 * share)
            for form, rt in clean
            for k, share in enumerate(envelope(form))
        ),
    ]
    scans = gaussian_scans(target + [(mz, rt, 3, height) for mz, rt, height in others])
    for scan in scans:
        group = np.cumsum(np.diff(scan.mz, prepend=0) > 0.014) - 1
        total = np.bincount(group, scan.intensity)
        scan.mz, scan.intensity = np.bincount(group, scan.mz * scan.intensity) / total, total
    (tmp_path / "run.mzML").write_text(mzml(scans))
    (tmp_path / "run.csv").write_text(
        "peptide,charge,rt,protein,q_value\n"
        + "".join(f"{form},2,{rt},P1,0\n" for form, rt in [(PEPTIDE, 58), *clean])
    )
    known = {"instrument": {"analyzer": "orbitrap", "resolution": 70_000}, "quantify": settings}
    with pytest.warns(UserWarning, match="neither decoys"):
        result = mzloom.run(
            tmp_path / "run.mzML", tmp_path / "out", ids=tmp_path / "run.csv", settings=known
        )
    return result.ions.filter(peptidoform=PEPTIDE).collect()["intensity"].item() / (
        sum(part[1] for part in parts) * 3 * math.sqrt(math.tau)
    )


@pytest.mark.parametrize(
    "others",
    [
        [],
        [(MZ + 0.007, 60, 3e6)],
        [(MZ + 0.5015, 61, 1e6)],
    ],
    ids=["alone", "monoisotopic covered", "second isotope inflated"],
)
def test_the_area_is_right_beside_other_ions(tmp_path, others):
    assert measured(tmp_path, others) == pytest.approx(1, abs=0.05)


def test_a_whole_envelope_on_the_tail_is_mostly_left_out(tmp_path):
    """Twice as large, within the analyzer's width and with the same charge: a plain sum gives 3."""
    others = [(MZ + 0.011 + k * 0.5015, 69, 2e6 * share) for k, share in enumerate(SHARES)]
    assert measured(tmp_path, others) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", ["tailing", "symmetric"])
def test_a_tail_is_counted_whichever_the_model(tmp_path, model):
    parts = [(57 + step, 3e5 * 0.78**step) for step in range(30)]
    assert measured(tmp_path, parts=parts, elution=model) == pytest.approx(1, abs=0.03)


def ion_rows(rows):
    names = ["run", "sample", "fraction", "peptidoform", "charge", "intensity"]
    table = pl.DataFrame(rows, names, orient="row").cast({"intensity": pl.Float64})
    return table.with_columns(intensity_raw="intensity", identified=True)


def test_replicates_are_averaged_and_fractions_and_charges_summed():
    ions = ion_rows(
        [
            ("r1", "s", 1, "AK", 2, 10),
            ("r2", "s", 1, "AK", 2, 30),
            ("r3", "s", 2, "AK", 2, 5),
            ("r1", "s", 1, "AK", 3, 2),
        ]
    )
    assert peptide_quantities(sample_ions(ions))["intensity"].to_list() == [27]
    assert sample_ions(ions, best_only=True)["intensity"].to_list() == [20]
