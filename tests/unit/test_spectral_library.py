"""Spectral libraries as their writers lay them out, and the adducts and formulas in them."""

import gzip

import numpy as np
import polars as pl
import pytest
from mzloom.chemistry.adducts import formula_mass, parse_adduct, split_charge
from mzloom.compounds.annotate import annotate, settled
from mzloom.compounds.neighbours import Widths
from mzloom.detect.needs import estimate_needs
from mzloom.errors import InputError
from mzloom.io import spectral_library
from mzloom.io.libraries import library_pieces, read_library
from mzloom.settings.compounds import Compounds

PEAKS = "Num Peaks: 2\n110.07 1\n138.06 2\n"
CAFFEINE = f"Name: b\nPrecursorMZ: 195.0877\n{PEAKS}"
CAFFEINE_DA = 194.0804


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "library.txt").write_bytes(text.encode())
        warnings = []
        return read_library(path, warnings.append), " ".join(warnings)

    return read


def mgf(*fields, peaks="110.07 1\n138.06 2\n"):
    return "BEGIN IONS\n" + "".join(f"{field}\n" for field in fields) + f"{peaks}END IONS\n"


@pytest.mark.parametrize(
    ("names", "added", "charge"),
    [
        ("[M+FA]- [M+FA-H]- M+FA [M-H+FA]- [M+HCOO]- [M+HCOO-H]- M+formate [M+CHO2]-", 44.9982, -1),
        ("[M+Ac-H]- [M+Hac-H]- [M+Ac]- M+OAc [M+Oac]- [M+CH3COOH-H]- M+acetate", 59.01385, -1),
        ("[M+TFA-H]- [M+TFA]- [M+CF3COO]-", 112.98559, -1),
        ("[M+ACN+H]+ M+H+MeCN [M+C2H3N+H]+", 42.03382, 1),
        ("[M+IsoProp+H]+", 61.06479, 1),
        ("[M+DMSO+H]+", 79.02122, 1),
        ("[M+MeOH+H]+ [M+CH3OH+H]+", 33.03349, 1),
        ("[M+FA+H]+", 47.01276, 1),
        ("[M+2H]2+ [M+2H]++ [M+2H]+2 M+2H M+2H2+", 2.01455, 2),
        ("[M+Na]+ [m+na]+ (M+Na)+ M+Na+ [M+Na]⁺", 22.98922, 1),
        ("[M-H]- [M\u2013H]\u2212 M-H1 [M-H]1-", -1.00728, -1),
        ("[M+H-H2O]+ M-H20+H [M-OH]", -17.00329, 1),
        ("[M]+ [M]+* [M]+. M+ M-e [Cat]+", -0.00055, 1),
        ("[M+H+i]+", 2.01063, 1),
    ],
)
def test_adducts_under_all_their_names(names, added, charge):
    for name in names.split():
        ion = parse_adduct(name)
        assert (ion.added, ion.charge) == (pytest.approx(added, abs=2e-5), charge), name
        assert parse_adduct(ion.name) == ion


def test_labelled_and_charged_formulas():
    for text in ("[13C]2", "C(13)2", "(13C)2", "[13]C2", "[13C2]", " 13C2", "¹³C₂"):
        assert formula_mass(f"C4{text}H12O6") == pytest.approx(182.07010, abs=1e-5), text
    assert not any(map(formula_mass, ("C(6)H(12)O(6)", "C6H11O6Ac", "C5H9NOR", "(C2H4)n")))
    charged = map(split_charge, ("C5H14NO+", "[C5H14NO]+", "C6H5O7-3", "[CaCl]2+", "[13C]H4"))
    assert [charge for _, charge in charged] == [1, 1, -3, 2, 0]


@pytest.mark.parametrize("gap", ["", "\n"])
@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ("Name: a\nPrecursorMZ: 100.1\nFormula: C5H9NO\n", "without peaks"),
        ("Name: a\n", "without peaks"),
        ("Name: a\nPrecursorMZ: 100.1\nNum Peaks: 0\n", "without peaks"),
        ("Name: a\nPrecursorMZ: NA\nNum Peaks: 1\nNA NA\n", "without peaks"),
        (f"Name: a\nPrecursorMZ: -1\n{PEAKS}", "without a precursor"),
        (f"Name: a\nPrecursorMZ: 100.1\nSpectrum_type: MS3\n{PEAKS}", "of another MS level"),
        (f"Name: a\nPrecursorMZ: 100.1\nMSLEVEL: MS1\n{PEAKS}", "of another MS level"),
        ("Name: a\nPrecursorMZ: 100.1\nNum Peaks: 3\n50 1\n", "with a wrong number"),
        ("Name: a\nPrecursorMZ: 100.1\nNum Peaks: 1\n50.1 1,000\n", "with a line that is neither"),
        (mgf("NAME=a", "PEPMASS=100.1", "MSLEVEL=3"), "of another MS level"),
        (mgf("NAME=a", "PEPMASS=100.1", peaks=""), "without peaks"),
    ],
)
def test_an_unusable_entry_is_counted_and_leaves_the_others_alone(read, entry, reason, gap):
    table, warning = read(gap.join([entry, CAFFEINE, entry, CAFFEINE]))
    assert table.select("name", "formula", "precursor_mz", "intensity").rows() == 2 * [
        ("b", None, 195.0877, [1, 2])
    ]
    assert f"2 of 4 entries are left out: 2 {reason}" in warning
    with pytest.raises(InputError, match=f"no usable spectrum, only [12] {reason}"):
        read(f"{entry}\nName: c\nPrecursorMZ: 50\nMSLEVEL: 3\n{PEAKS}")


@pytest.mark.parametrize("gap", ["", "\n", "double spaced"])
@pytest.mark.parametrize("order", ["NFMP", "NMPF", "FNMP", "FMNP", "MNPF", "NPMF", "FMPN"])
def test_each_field_stays_with_its_entry(read, monkeypatch, order, gap):
    monkeypatch.setattr(spectral_library, "PIECE_BYTES", 64)
    rows = [("a", "C5H9NO", 100.0757, [1]), ("b", "C8H10N4O2", 195.0877, [2])]
    lines = {"N": "Name: {0}\n", "F": "Formula: {1}\n", "M": "PrecursorMZ: {2}\n"}
    layout = "".join(lines.get(part, "Num Peaks: 1\n50 {3[0]}\n") for part in order)
    entries = [layout.format(*row) for row in rows]
    text = "".join(entries).replace("\n", "\r\r\n") if len(gap) > 1 else gap.join(entries)
    table, warning = read(text)
    assert table.select("name", "formula", "precursor_mz", "intensity").rows() == rows
    assert not warning


def test_a_blank_line_parts_entries_that_begin_differently(read):
    table, _ = read(f"{CAFFEINE}Ion_mode: N\n\nFormula: C8H10N4O2\n{CAFFEINE}")
    assert table.select("polarity", "formula").rows() == [
        ("negative", None),
        ("positive", "C8H10N4O2"),
    ]


@pytest.mark.parametrize(
    "peaks",
    [
        "50.5 1; 60 2;\n70 3e1",
        "(50.5 1) (60 2) (70 30)",
        "50.5:1 60:2 70:30",
        "50.5 1 60 2 70 30",
        "50,5\t1,0\n60\t2\n70\t30",
        "50.5,1\n60.0,2\n70, 30",
        '50.5 1 "C4H2=p-H2O/1.2ppm;3 4"\n60 2 b2;y1\n70 30 "?"',
        "50.5 1 33\n60 2 66 1\n70 30 1+",
    ],
)
def test_peaks_however_they_are_written(read, peaks):
    table, _ = read(f"Name: a\nComment: Parent=195.1 and\nso on\nNum Peaks: 3\n{peaks}")
    assert table.select("precursor_mz", "mz", "intensity").rows() == [
        (195.1, [50.5, 60, 70], [1, 2, 30])
    ]


@pytest.mark.parametrize(
    ("fields", "name", "adduct", "mass"),
    [
        ("NAME=Caffeine M+H|PEPMASS=195.0877", "Caffeine", "[M+H]+", CAFFEINE_DA),
        ("NAME=Caffeine (tea) [M+Na]|PEPMASS=217.0696", "Caffeine (tea)", "[M+Na]+", CAFFEINE_DA),
        ("NAME=Caffeine 2M+H|PEPMASS=389.1680", "Caffeine", "[2M+H]+", CAFFEINE_DA),
        ("TITLE=Caffeine; [M+FA]-;|PEPMASS=239.0786", "Caffeine", "[M+FA]-", CAFFEINE_DA),
        ("NAME=Choline [M]|PEPMASS=104.1070|IONMODE=Positive", "Choline", "[M]+", 104.1075),
        ("NAME=Aflatoxin M|PEPMASS=329.07|IONMODE=Positive", "Aflatoxin M", None, None),
        ("NAME=Pioglitazone M-I|PEPMASS=224.04|IONMODE=Positive", "Pioglitazone M-I", None, None),
        ("NAME=a|PEPMASS=217.07|FORMULA=C8H10N4O2", "a", "[M+Na]+", CAFFEINE_DA),
        ("NAME=a M+H|PEPMASS=217.07|FORMULA=C8H10N4O2", "a", "[M+Na]+", CAFFEINE_DA),
        ("NAME=a M+H|PEPMASS=104.107|FORMULA=[C5H14NO]+", "a", "[M]+", 104.1075),
        ("NAME=salt M+H|PEPMASS=195.0877|FORMULA=C8H11ClN4O2", "salt", "[M+H]+", CAFFEINE_DA),
    ],
)
def test_the_ion_and_mass_of_an_entry(read, fields, name, adduct, mass):
    table, warning = read(mgf(*fields.split("|")))
    assert table.select("name", "adduct", "mass").rows() == [
        (name, adduct, mass and pytest.approx(mass, abs=1e-4))
    ]
    assert not warning


def test_odd_formulas_and_adducts_are_counted(read):
    table, warning = read(
        f"Formula: C8H9N4O2R\nAdduct: M+H\n{CAFFEINE}\nFormula: N/A\nAdduct: proton\n{CAFFEINE}"
    )
    assert table["mass"].round(4).to_list() == [CAFFEINE_DA, None]
    assert table["formula"].is_null().all()
    assert 'formula is not understood in 1 of its entries, such as "C8H9N4O2R"' in warning
    assert 'adduct is not understood in 1 of its entries, such as "proton"' in warning


def test_polarity_from_the_ion_or_the_files_first_lines(read):
    assert read(mgf("PEPMASS=217.07", "FORMULA=C8H10N4O2"))[0]["polarity"][0] == "positive"
    table, _ = read("CHARGE=1-\n" + mgf("PEPMASS=193.07") + mgf("PEPMASS=195.09", "ION=M+H"))
    assert table["polarity"].to_list() == ["negative", "positive"]


def test_a_cut_or_endless_library_is_refused(read, monkeypatch):
    with pytest.raises(InputError, match="line 6: the file ends within this entry"):
        read(CAFFEINE + CAFFEINE.removesuffix("138.06 2\n"))
    monkeypatch.setattr(spectral_library, "MAX_ENTRIES", 2)
    with pytest.raises(InputError, match="limit of 2 entries"):
        read(3 * CAFFEINE)


def test_the_memory_estimate_has_a_place_for_libraries(tmp_path):
    (run := tmp_path / "a.mzML").write_text("")
    (small := tmp_path / "a.msp.gz").write_bytes(gzip.compress(CAFFEINE.encode()))
    (large := tmp_path / "b.msp").write_text(5000 * CAFFEINE)
    with large.open("ab") as file:
        file.truncate(2_000_000_000)
    without, few, many = (estimate_needs([run], files) for files in ([], [small], [large]))
    assert without.library_memory == 0 < few.library_memory < 1e6
    assert 200e6 < many.library_memory < 1e9 and many.disk > 400e6


def test_a_fragment_does_not_name_its_compound(tmp_path, monkeypatch):
    """Tryptophan's loss of ammonia has the spectrum of indoleacrylic acid."""
    monkeypatch.setattr(spectral_library, "PIECE_BYTES", 64)
    entries = [("Indoleacrylic acid M+H", 188.0706), ("Indoleacrylate", 188.0706)]
    entries += [("Tryptophan M+H-NH3", 188.0706), ("L-Tryptophan", 205.0972)]
    (path := tmp_path / "gnps.mgf").write_text(
        "".join(mgf(f"NAME={name}", f"PEPMASS={mz}") for name, mz in entries)
    )
    ions = pl.DataFrame({"cluster_id": [0, 1], "mz": [205.0972, 188.0706], "level": [9.0, 8.0]})
    ions = ions.with_columns(
        compound_id=0, polarity=pl.lit("positive"), rt=60.0, signal_to_noise=50, overlap=None
    )
    spectra = read_library(path, pytest.fail).head(2).with_columns(cluster_id=ions["cluster_id"])
    pieces = (piece.with_columns(source=pl.lit("a")) for piece in library_pieces(path, pytest.fail))
    readings = ions.with_columns(mass=204.0899)
    names, _ = annotate(ions, readings, spectra, pieces, Widths([100], [10], 5), Compounds())
    assert settled(names).drop_nulls("rank")["name"].sort().to_list() == [
        "L-Tryptophan",
        "Tryptophan",
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_labs_library_is_read_as_matchms_reads_it(data, tmp_path):
    from matchms.importing.load_from_msp import parse_msp_file

    path, warnings = data / "metabolomics/ingalls_library_70ce.msp", []
    table = read_library(path, warnings.append)
    assert "40 of 362 entries are left out: 40 without peaks" in warnings[0]
    # matchms cannot read the empty spectra.
    (clean := tmp_path / "a.msp").write_text(path.read_text().replace("NA NA", "1 1"))
    theirs = [one for one in parse_msp_file(str(clean)) if one["params"]["precursormz"] != "NA"]
    for ours, other in zip(table.iter_rows(named=True), theirs, strict=True):
        fields = other["params"]
        assert (ours["name"], ours["adduct"]) == (fields["name"], fields["precursor_type"])
        assert ours["precursor_mz"] == float(fields["precursormz"])
        assert ours["polarity"][0] == fields["ion_mode"].lower()
        np.testing.assert_allclose(ours["mz"], other["m/z array"], 1e-6)
        np.testing.assert_allclose(ours["intensity"], other["intensity array"], 1e-6)
