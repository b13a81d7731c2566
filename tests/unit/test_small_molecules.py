"""Adducts, libraries and entropy similarity, against outside answers."""

import ms_entropy
import numpy as np
import polars as pl
import pytest
from mzloom import _core
from mzloom._native import columns, pool
from mzloom.chemistry.adducts import formula_mass, parse_adduct
from mzloom.compounds.neighbours import near
from mzloom.errors import InputError
from mzloom.io.libraries import read_library
from mzloom.normalize.sequence import with_sequence


@pytest.mark.parametrize(
    ("adduct", "mz"),
    [("[M+H]+", 195.0877), ("M+Na", 217.0696), ("[2M+H]+", 389.1680), ("M-H", 193.0731),
     ("[M+FA-H]-", 239.0786), ("[M+2H]2+", 98.0475), ("[M-H2O+H]1+", 177.0771), ("[M]+", 194.0798)],
)  # fmt: skip
def test_the_ions_of_caffeine(adduct, mz):
    ion = parse_adduct(adduct)
    assert (ion.molecules * formula_mass("C8H10N4O2") + ion.added) / abs(
        ion.charge
    ) == pytest.approx(mz, abs=1e-4)


def test_formulas():
    assert formula_mass("(CH3)2CO") == pytest.approx(58.04186, abs=1e-5)
    assert formula_mass("[13C]H3D") == pytest.approx(18.04093, abs=1e-5)
    assert not any(map(formula_mass, ("", "c6h6", "C6Xx", "C6(H6", "((((C)99)99)99)99")))
    assert not any(map(parse_adduct, ("", "H+", "[M+Xx]+", "[M-H2O]", "[0M+H]+")))


@pytest.mark.parametrize("tolerance", [0.02, 0.1])
def test_entropy_similarity_is_the_published_one(tolerance):
    rng = np.random.default_rng(0)
    for _ in range(300):
        first = np.column_stack(
            [rng.uniform(50, 70, count := rng.integers(1, 80)), rng.lognormal(5, 2, count)]
        )
        second = first[rng.random(count) < 0.8]
        second = second * np.column_stack(
            [rng.normal(1, 1e-4, len(second)), rng.lognormal(0, 0.5, len(second))]
        )
        peaks = pl.DataFrame(
            np.vstack([first, second]).astype("f4"), ["mz", "intensity"], orient="row"
        )
        spans = {"start": [0], "end": [count], "other_start": [count], "other_end": [len(peaks)]}
        ours = _core.entropy_similarities(
            pool(), columns(peaks), columns(pl.DataFrame(spans).cast(pl.UInt32)), tolerance
        )
        theirs = ms_entropy.calculate_entropy_similarity(first, second, tolerance)
        assert ours["similarity"][0] == pytest.approx(theirs, abs=1e-4)


def test_neighbours_are_those_of_all_pairs():
    rng = np.random.default_rng(0)
    table = pl.DataFrame(
        {"value": rng.uniform(100, 105, 300), "rt": rng.uniform(-5, 60, 300), "tolerance": 0.1}
    ).with_row_index()
    every = table.join(table, how="cross").filter(
        (pl.col("value") - pl.col("value_right")).abs() <= 0.1,
        (pl.col("rt") - pl.col("rt_right")).abs() <= 3,
    )
    assert sorted(near(table, table, 3).select("index", "other_index").rows()) == sorted(
        every.select("index", "index_right").rows()
    )


MSP = (
    "NAME: Caffeine\r\nPRECURSORMZ: 195.0877\r\nPRECURSORTYPE: [M+H]+\r\nFormula: C8H10N4O2\r\n"
    'Num Peaks: 3\r\n110.07 20; 138.066 100;\r\n195.088\t50 "p"\r\n'
    "Name: no precursor\r\nNum Peaks: 1\r\n50 1\r\n"
)
MGF = (
    "BEGIN IONS\nNAME=Caffeine\nPEPMASS=195.0877 1e5\nCHARGE=1\nIONMODE=Positive\n"
    "110.07 20\n138.066 1e2\n195.088 50\nEND IONS\n"
)


@pytest.mark.parametrize("text", [MSP, MGF])
def test_spectral_libraries(tmp_path, text):
    (path := tmp_path / "library.txt").write_bytes(text.encode())
    warnings = []
    (entry,) = read_library(path, warnings.append).iter_rows(named=True)
    assert (entry["name"], entry["precursor_mz"], entry["polarity"]) == (
        "Caffeine",
        195.0877,
        "positive",
    )
    assert entry["intensity"] == [20, 100, 50] and len(warnings) == (text == MSP)


def test_a_list_of_compounds(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Name;Formula;Mass;Adduct;RT (min)\ncholine;C5H14NO+;;;1,5\n1,2-x;;100,5;M-H;\n"
    )
    rows = (
        read_library(path, pytest.fail)
        .select("name", pl.col("mass").round(3), "adduct", "rt")
        .rows()
    )
    assert rows == [("choline", 104.108, "[M]+", 90), ("1,2-x", 100.5, "[M-H]-", None)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,mz\na,1\n", "no header"),
        ("name,formula\n", "no usable compound"),
        ("name,formula\na,C6H12Q6\n", "line 2: the formula"),
        ("name,formula\n1,2-diol,C2H6O2\n", "line 2: the row has more cells"),
        ("name,formula,mass\na,C6H12O6,180.16\n", "monoisotopic mass of 180.0634"),
        ("name,mass,adduct\na,180,proton\n", "line 2: the adduct"),
        ("name,mass,rt\na,180,soon\n", 'line 2: "soon" in the column "rt"'),
        (MGF[:-9], "ends within this entry"),
        (MSP.replace("Num Peaks: 3", "Num Peaks: 4"), "has 3 peaks, and states 4"),
        (MGF.replace("110.07 20", "110.07"), "line 6"),
    ],
)
def test_a_bad_library_says_where(tmp_path, text, message):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_library(path, lambda _: None)


def test_the_order_is_the_designs_or_else_that_of_the_start_times():
    def order(stated):
        runs = pl.DataFrame(
            {
                "acquired": [f"2024-05-01T{hour:02d}:00:00Z" for hour in (11, 9, 10)],
                "covariates": [[{"name": stated, "value": value}] for value in ("9", "10", "2")],
            }
        )
        runs = runs.with_row_index("design_row").with_columns(
            status=pl.lit("ok"), role=pl.lit("qc")
        )
        return with_sequence(runs, pytest.fail)["order"].to_list()

    assert order("age") == [3, 1, 2] and order("order") == [2, 3, 1]
