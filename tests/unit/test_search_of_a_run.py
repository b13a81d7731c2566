"""The search of one run, on spectra that pyteomics's masses give."""

import numpy as np
import polars as pl
import pytest
from mzloom.errors import InputError
from mzloom.io.fasta import read_fasta
from mzloom.search import first_pass, index, size
from mzloom.search.cysteines import Cysteines, OtherCysteine, with_reagents
from mzloom.search.database import SearchSpace, peptide_namer, target_proteins
from mzloom.search.modifications import parse_fixed, parse_modifications
from mzloom.search.sage import SageIndex
from mzloom.search.spectra import FragmentSpectra
from mzloom.settings import resolve
from searched import peptides, search, spectrum, write_fasta
from writers import Scan, mzml, term

TEXTS = peptides(200)
PROTEINS = ["".join(TEXTS[at : at + 10]) for at in range(0, 200, 10)]
FORMS = [text.replace("C", "C[UNIMOD:4]") for text in TEXTS]


def spectra(texts=TEXTS, **errors):
    rng = np.random.default_rng(1)
    return [spectrum(rng, text, **errors) for text in texts]


def test_offsets_are_measured_and_searched_around(tmp_path):
    run, found = search(tmp_path, PROTEINS, spectra(precursor=(25, 1), fragment=(-20, 2)))
    assert (run.precursor.unit, run.fragment.unit) == ("ppm", "ppm")
    assert (run.precursor.centre, run.fragment.centre) == pytest.approx((25, -20), abs=1)
    assert max(run.precursor.width, run.fragment.width) < 20
    assert found["peptidoform"].to_list() == FORMS and run.cysteines == Cysteines(are_as_set=True)
    assert not found["other_charge"].any()


@pytest.mark.parametrize(("precursor_sd", "unit"), [(2, "ppm"), (400, "Da")])
def test_an_ion_trap_is_recognised(tmp_path, precursor_sd, unit):
    run, found = search(tmp_path, PROTEINS, spectra(precursor=(0, precursor_sd), fragment=(0, 150)))
    assert (run.precursor.unit, run.fragment.unit) == (unit, "Da")
    assert len(set(found["peptidoform"]) & set(FORMS)) >= 195


def test_set_tolerances_are_kept(tmp_path):
    settings = {"precursor_ppm": 7, "fragments": "low", "fragment_tolerance": 0.3}
    run, _ = search(tmp_path, PROTEINS, spectra(), **settings)
    assert (run.precursor.width, run.fragment.width, run.fragment.unit) == (7, 0.3, "Da")


def test_a_heavier_isotope_as_the_precursor(tmp_path):
    picked = [(*peaks, mz + at % 3 * 1.00335 / 2) for at, (*peaks, mz) in enumerate(spectra())]
    _, found = search(tmp_path, PROTEINS, picked)
    assert found["peptidoform"].to_list() == FORMS
    assert found["isotope_error"].round().to_list() == [at % 3 for at in range(200)]


@pytest.mark.parametrize(
    ("added", "name"), [(45.987721, "Methylthio"), (58.005479, "Carboxymethyl"), (0, "")]
)
def test_another_reagent_on_cysteine_is_named(tmp_path, added, name):
    run, _ = search(tmp_path, PROTEINS, spectra(cysteine=added))
    assert run.cysteines.other.name == name
    run, found = search(
        tmp_path, PROTEINS, spectra(cysteine=added), fixed=[f"{name}@C"] * bool(name)
    )
    assert run.cysteines.other is None and len(found.filter(decoy=False)) == 200


def test_modifications_termini_and_isoleucine(tmp_path):
    rng = np.random.default_rng(2)
    proteins = ["MADEFGHSTVKQNDEWSYFAR", "GGKELVISDNEWKTMESYDAFK", "AAKEIVLSDNEWKGG"]
    cases = {
        "[UNIMOD:1]-ADEFGHSTVK": ("ADEFGHSTVK", {0: 42.010565}, ["P0"]),
        "Q[UNIMOD:28]NDEWSYFAR": ("QNDEWSYFAR", {0: -17.026549}, ["P0"]),
        "ELVISDNEWK": ("ELVISDNEWK", {}, ["P1", "P2"]),
        "TM[UNIMOD:35]ES[UNIMOD:21]YDAFK": ("TMESYDAFK", {1: 15.994915, 3: 79.966331}, ["P1"]),
    }
    variable = "Oxidation@M,Acetyl@Protein N-term,Phospho@STY,Gln->pyro-Glu@N-term Q"
    given = [spectrum(rng, text, added) for text, added, _ in cases.values()]
    _, found = search(tmp_path, proteins, given, variable=variable, fragments="high")
    assert found.select("peptidoform", "proteins").rows() == [
        (form, names) for form, (*_, names) in cases.items()
    ]
    assert found["n_variable"].to_list() == [1, 1, 0, 2]


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"specificity": "semi"}, "EFGHSTVDK"),
        ({"specificity": "none"}, "EFGHSTVDKQN"),
        ({"enzyme": "asp-n", "missed_cleavages": 0}, "DEFGHSTV"),
        ({"enzyme": "chymotrypsin"}, "GHSTVDKQNIEW"),
    ],
)
def test_other_digestions(tmp_path, settings, text):
    given = [spectrum(np.random.default_rng(3), text)]
    proteins = ["GGKAADEFGHSTVDKQNIEWSYFAR"]
    _, found = search(tmp_path, proteins, given, fragments="high", **settings)
    assert found["peptidoform"].to_list() == [text]
    assert text not in search(tmp_path, proteins, given, fragments="high")[1]["peptidoform"]


def test_an_index_of_y_ions_finds_the_same_peptides(tmp_path, monkeypatch):
    monkeypatch.setattr(size, "MAX_BYTES_WITH_B_IONS", 0)
    assert search(tmp_path, PROTEINS, spectra())[1]["peptidoform"].to_list() == FORMS


def test_the_fastas_decoys_give_way_to_made_ones():
    def decoys(*accessions):
        fasta = pl.DataFrame({"accession": accessions, "sequence": "PEPTIDEK"})
        return target_proteins(fasta, "")["reversed"].to_list()

    assert decoys("A", "B") == ["rev_A", "rev_B"]
    assert decoys("A", "DECOY_A") == decoys("A", "A_odd") == decoys("A", "DECOY_1") == ["rev_A"]
    assert len(decoys("DECOY_A", *"ABCDEFG")) == 7
    # One such name among many is a protein, as HIV's REV_HV1H2 is.
    assert len(decoys("REV_HV1H2", *"ABCDEFG")) == 8


@pytest.mark.parametrize(("precursor", "fragment"), [(70, 70), (52, 0), (0, -90), (-200, -200)])
def test_an_offset_beyond_the_first_tolerances(tmp_path, precursor, fragment):
    given = spectra(TEXTS[:60], precursor=(precursor, 3), fragment=(fragment, 4))
    run, found = search(tmp_path, PROTEINS, given)
    assert (run.precursor.unit, run.fragment.unit) == ("ppm", "ppm")
    assert (run.precursor.centre, run.fragment.centre) == pytest.approx(
        (precursor, fragment), abs=2
    )
    assert found["peptidoform"].to_list() == FORMS[:60]


@pytest.mark.parametrize("every", [1, 20])
def test_wrong_charges_are_corrected(tmp_path, every):
    charges = [2 + (at % every == 0) for at in range(200)]
    given = [
        (*peaks, (mz - 1.007276) * 2 / charge + 1.007276)
        for (*peaks, mz), charge in zip(spectra(), charges, strict=True)
    ]
    run, found = search(tmp_path, PROTEINS, given)
    assert found["peptidoform"].to_list() == FORMS and found["charge"].to_list() == charges
    assert run.is_measured and run.precursor.unit == "ppm"


def test_a_precursor_of_zero_is_taken_from_ms1_in_the_isolation_window(tmp_path):
    survey = Scan(0.0, [500.2537, 500.7551, 600.3, 600.8121, 602.0], [5, 9, 1, 7, 99])
    fragments = [Scan(1.0, range(200, 210), [1] * 10, 2, precursor=(0, 0))] * 3
    text = mzml([survey, *fragments])
    for centre in (500.25, 600.5, 700.5):
        window = f"<isolationWindow>{term(1000827, centre)}</isolationWindow>"
        text = text.replace("<precursor><sel", f"<precursor>{window}<sel", 1)
    (path := tmp_path / "a.mzML").write_text(text)
    found = FragmentSpectra.read(path).queries["precursor_mz"]
    assert found.to_list() == pytest.approx([500.2537, 600.8121, 700.5], abs=1e-4)


def test_runs_that_differ_in_their_reagent_get_each_as_a_variable_modification():
    settings = resolve({"search.variable": "Oxidation@M"}).search
    usual, blank = Cysteines(are_as_set=True), Cysteines()
    other = Cysteines(other=OtherCysteine(45.9877, "Methylthio"))
    assert with_reagents(settings, [usual, blank]).fixed == ("Carbamidomethyl@C",)
    assert with_reagents(settings, [other, other, blank]).fixed == ("Methylthio@C",)
    mixed = with_reagents(settings, [usual, other])
    assert not mixed.fixed
    assert mixed.variable == ("Oxidation@M", "Methylthio@C", "Carbamidomethyl@C")


def identified(folder, protein, cases, **settings):
    """The peptidoform for each pair of a sequence and its masses by position."""
    rng = np.random.default_rng(2)
    given = [spectrum(rng, text, added, cysteine=0) for text, added in cases]
    _, found = search(folder, [protein], given, fragments="high", **settings)
    return found.filter(pl.col("excess") > 15)["peptidoform"].to_list()


@pytest.mark.parametrize(
    ("fixed", "variable", "added", "form"),
    [
        ("Carbamidomethyl@C", "Ammonia-loss@N-term C", {0: 39.994915}, "C[UNIMOD:26]ADEFGHSTVK"),
        ("Carbamidomethyl@C", "-17.0265@N-term C", {0: 39.994915}, "C[UNIMOD:26]ADEFGHSTVK"),
        ("Carbamidomethyl@C", "UNIMOD:26@N-term C", {0: 39.994915}, "C[UNIMOD:26]ADEFGHSTVK"),
        ("Carbamidomethyl@C", "Nethylmaleimide@C", {0: 125.047679}, "C[UNIMOD:108]ADEFGHSTVK"),
        ("Dimethyl@K", "8.0444@K", {10: 36.07567}, "CADEFGHSTVK[UNIMOD:330]"),
        ("Dimethyl@K", "Dimethyl:2H(6)13C(2)@K", {10: 36.07567}, "CADEFGHSTVK[UNIMOD:330]"),
        ("Dimethyl@N-term", "8.0444@N-term", {0: 36.07567}, "[UNIMOD:330]-CADEFGHSTVK"),
        ("TMT6plex@K", "UNIMOD:259@K", {10: 237.177131}, "CADEFGHSTVK[UNIMOD:259][UNIMOD:737]"),
    ],
)
def test_a_variable_modification_where_there_is_a_fixed_one(tmp_path, fixed, variable, added, form):
    cases = [("CADEFGHSTVK", added)]
    assert identified(tmp_path, "GGKCADEFGHSTVKAA", cases, fixed=fixed, variable=variable) == [form]


def test_modifications_of_one_mass_keep_their_names(tmp_path):
    variable = "Gln->pyro-Glu@N-term Q,Ammonia-loss@N,Glu->pyro-Glu@N-term E,Dehydrated@E"
    cases = {
        "Q[UNIMOD:28]ADNFGHSTVK": ("QADNFGHSTVK", {0: -17.026549}),
        "QADN[UNIMOD:385]FGHSTVK": ("QADNFGHSTVK", {3: -17.026549}),
        "E[UNIMOD:27]WSYFEADGR": ("EWSYFEADGR", {0: -18.010565}),
        "EWSYFE[UNIMOD:23]ADGR": ("EWSYFEADGR", {5: -18.010565}),
    }
    protein = "GGKQADNFGHSTVKEWSYFEADGR"
    assert identified(tmp_path, protein, cases.values(), variable=variable) == [*cases]


@pytest.mark.parametrize(
    ("settings", "protein"),
    [
        ({}, "MASEFGHSTVKQNDEWSYFAR"),
        ({"specificity": "none", "max_length": 10}, "MASEFGHSTVKQNDEWSYFAR"),
        ({"enzyme": "asp-n"}, "MASEFGHSTVKDWSYFAR"),
    ],
)
def test_the_first_peptide_without_methionine_is_no_c_terminus(tmp_path, settings, protein):
    settings = {**settings, "missed_cleavages": 0, "variable": "Methyl@Protein C-term"}
    cases = [("ASEFGHSTVK", {}), ("ASEFGHSTVK", {9: 14.01565})]
    assert identified(tmp_path, protein, cases, **settings) == ["ASEFGHSTVK"]
    assert identified(tmp_path, protein[:11], cases, **settings)[1] == "ASEFGHSTVK-[UNIMOD:34]"


def test_a_stop_codon_ends_a_peptide(tmp_path):
    cases = [(text, {}) for text in ("ADEFGHSTV", "QNDEWSYFAR", "ADEFGHSTVQNDEWSYFAR")]
    assert identified(tmp_path, "GGKADEFGHSTV*QNDEWSYFAR*", cases) == ["ADEFGHSTV", "QNDEWSYFAR"]


@pytest.mark.parametrize("specificity", ["full", "semi", "none"])
@pytest.mark.slow
def test_a_database_in_parts_gives_the_same_matches(tmp_path, monkeypatch, specificity):
    monkeypatch.setattr(size, "MIN_PART_BYTES", 1)
    monkeypatch.setattr(first_pass, "LARGE_INDEX_BYTES", 2e6)
    # One protein repeats another's peptide, and one has the decoy of a peptide as a target.
    mirrored = TEXTS[1][0] + TEXTS[1][-2:0:-1] + TEXTS[1][-1]
    proteins = [*PROTEINS[:6], TEXTS[0].replace("I", "L"), mirrored]
    given = spectra([*TEXTS[:60], mirrored])
    _, whole = search(tmp_path, proteins, given, specificity=specificity)
    room = {"full": 1e5, "semi": 1e6, "none": 4e6}[specificity]
    built = []
    monkeypatch.setattr(
        index, "SageIndex", lambda *part: built.append(len(part[0])) or SageIndex(*part)
    )
    _, parts = search(tmp_path, proteins, given, room, specificity=specificity)
    assert built[-1] <= 4
    same = ["peptidoform", "proteins", "decoy", "is_semi", "hyperscore", "fragment_score"]
    assert parts.select(same).equals(whole.select(same))
    assert parts["peptidoform"][:60].to_list() == FORMS[:60]
    assert parts["proteins"][[0, 60]].to_list() == [["P0", "P6"], ["P7"]]


@pytest.mark.parametrize(
    "settings", [{}, {"specificity": "semi"}, {"specificity": "none"}, {"variable": "Phospho@STY"}]
)
def test_the_size_of_an_index_is_foreseen(tmp_path, settings):
    proteins = target_proteins(read_fasta(write_fasta(tmp_path / "a.fasta", PROTEINS)), "")
    space = SearchSpace.of(resolve({"search": settings}).search)
    built = SageIndex(proteins.with_row_index("protein"), space, "by")._index
    taken = built.num_peptides * size.BYTES_PER_PEPTIDE + 8 * built.num_fragments
    assert 0.8 < size.index_bytes(proteins, space) / taken < 1.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Oxidation", "not a valid"),
        ("Oxidation@m", "not a valid"),
        ("Oxidation@B", "not a valid"),
        ("Oxidaton@M", "Did you mean Oxidation"),
        ("nan@M", "neither a Unimod name"),
        ("0@M", "neither a Unimod name"),
        ("UNIMOD:99999@M", "neither a Unimod name"),
    ],
)
def test_a_bad_modification_is_explained(text, message):
    with pytest.raises(InputError, match=f"search.variable.*{message}"):
        parse_modifications([text], "search.variable")


def test_one_site_has_one_fixed_modification():
    assert [each.tag for each in parse_fixed(["UNIMOD:4@C", "8.0142@K"])] == [
        "[UNIMOD:4]",
        "[+8.0142]",
    ]
    with pytest.raises(InputError, match="two modifications for C"):
        parse_fixed(["Carbamidomethyl@C", "Methylthio@C"])


@pytest.mark.parametrize(
    ("rearranged", "count", "is_used"),
    [
        (lambda texts: "".join(text[-2::-1] + text[-1] for text in texts), 20, True),
        (lambda texts: "".join(text[-2::-1] + text[-1] for text in texts), 15, False),
        (lambda texts: "".join(texts)[::-1], 20, False),
        ("".join, 20, False),
    ],
)
def test_given_decoys_compete_only_if_they_are_like_the_targets(rearranged, count, is_used):
    decoys = [rearranged(TEXTS[at : at + 10]) for at in range(0, 10 * count, 10)]
    names = [f"P{at}" for at in range(20)] + [f"DECOY_P{at}" for at in range(count)]
    proteins = target_proteins(
        pl.DataFrame({"accession": names, "sequence": PROTEINS + decoys}), ""
    )
    space = SearchSpace.of(resolve({"search.variable": []}).search)
    whole = index.Index(proteins, space, size.Room(float("inf")))
    numbers, namer = pl.int_range(600, eager=True), peptide_namer(proteins, space)
    indexed = SageIndex(whole.parts[0], space, "by").peptides(numbers, namer)
    made = set(indexed.filter("decoy")["peptidoform"].str.replace_all(r"\[.*?\]", ""))
    searched = [text.replace("I", "L") for text in TEXTS]
    given = {text[-2::-1] + text[-1] for text in searched}
    own = {text[0] + text[-2:0:-1] + text[-1] for text in searched}
    assert (len(made & given) > len(made & own)) == is_used
    assert 250 < len(made) < 350
