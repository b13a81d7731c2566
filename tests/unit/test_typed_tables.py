"""Designs and lists with the headers and cells that people type."""

import polars as pl
import pytest
from mzloom import InputError
from mzloom.cli.info import as_text, describe
from mzloom.differential.covariates import covariate_columns
from mzloom.differential.plan import check_settings, make_plan
from mzloom.differential.replicates import has_replicates
from mzloom.io.cohort import list_quantified_runs
from mzloom.io.compound_list import read_compound_list
from mzloom.io.design import read_design
from mzloom.io.peptide_list import read_peptide_list
from mzloom.io.psms import read_results
from mzloom.io.quantities.source import Source
from mzloom.settings.sections import Compare


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("header", "fractions"),
    [
        ("Raw file;Sample Name;Condition;Fraction;Batch ID", ("F1", "F2")),
        ("FileName;SampleID;Treatment;Fraction No.;MS batch", ("Fraction 1", "fr02")),
        ("#Data File;sample_id;Group name;Frac #;Batch", ("cytosol", "nucleus")),
        ("MS run;Samples;Experimental group;FRACTIONS;batch_nr", ("A2", "B1")),
    ],
)
def test_headers_are_known_by_their_meaning(saved, header, fractions):
    rows = (f"r{k}.raw;S{k // 2};{'xy'[k // 2]};{fractions[k % 2]};b{k // 3}" for k in range(4))
    design = read_design(saved("\n".join(["# file; a title", header, *rows])))
    assert design.select("run", "sample", "group", "fraction").rows() == [
        ("r0", "S0", "x", 1),
        ("r1", "S0", "x", 2),
        ("r2", "S1", "y", 1),
        ("r3", "S1", "y", 2),
    ]
    assert {"name": "batch", "value": "b1"} in design["covariates"][3].to_list()


@pytest.mark.parametrize(
    ("text", "samples"),
    [
        ("sample,file\n#1,a\n# 2,b\n# a note, with a comma\n#note\n", ["#1", "# 2"]),
        ("file,sample\n#a.raw,x\n#1.raw,y\n", ["y"]),
        ("Sample,Spectra_Filepath\n#1,a.mzML\n2,a.mzML\n", ["2"]),
        ("#,file,ratio,sample\n1,a,2,x\n2,b,3,y\n", ["x", "y"]),
        ("Sample Type,File Name,Sample ID,Path\nUnknown,a,1,C:\nUnknown,b,1,C:\n", ["a", "b"]),
        ("File No.,Raw file,sample\n1,a,NA\n2,b,NA\n", ["a", "b"]),
        ("file,group,replicate,fraction\na,x,1,1\nb,x,1,2\nc,y,1,1\n", ["x_1", "x_1", "y_1"]),
        ('file,sample,note\na,x,"two\nlines, of text"\nb,y,\n', ["x", "y"]),
    ],
)
def test_each_run_gets_its_sample(saved, text, samples):
    assert read_design(saved(text))["sample"].to_list() == samples


def test_a_group_named_after_a_role_has_it(saved):
    text = "file,group,role\na,Pooled QC,\nb,Blanks,\nc,blank,sample\nd,blanket,\n"
    assert read_design(saved(text))["role"].to_list() == ["qc", "blank", "sample", None]


def test_names_that_differ_in_case_are_one_unless_they_are_genotypes(saved):
    text = "file,group\na,Control\nb,control\nc,Aa\nd,aa\n"
    assert read_design(saved(text))["group"].to_list() == ["Control", "Control", "Aa", "aa"]


def test_a_stray_zero_byte_makes_no_utf16(saved):
    with pytest.raises(InputError, match="not a text file"):
        read_peptide_list(saved("peptide,charge\nAMK\0,2\nLK,2\n\n"))


def test_info_says_how_each_column_was_understood(saved):
    text = as_text(describe(saved("Raw file,Condition,Notes\na,x,new\n# b,y,old\n")))
    assert 'Read "Raw file" as file, "Condition" as group.' in text
    assert 'or concentrations: "Notes".' in text and "as comments: 3." in text
    text = as_text(describe(saved("Compound,Formula,RT [min],CAS\nurea,CH4N2O,2,57-13-6\n")))
    assert '"RT [min]" as rt in minutes' in text and 'Not used: "CAS"' in text
    assert '"z" as charge' in as_text(describe(saved("Sequence,z\nAMK,2\n")))


def planned(runs, **settings):
    warnings, settings = [], Compare(**settings)
    check_settings(runs, settings)
    covariates = runs.select("run", "covariates").explode("covariates").drop_nulls()
    runs = runs.with_columns(status=pl.lit("ok"), normalized_by=pl.lit("median"))
    assert has_replicates(runs)
    return make_plan(
        runs, covariates.unnest("covariates"), settings, warnings.append, False
    ), warnings


def design_with(saved, header, cells):
    rows = (f"r{at};{'xy'[2 * at // len(cells)]};{cell}" for at, cell in enumerate(cells))
    return read_design(saved("\n".join([f"file;group;{header}", *rows])))


@pytest.mark.parametrize(
    ("header", "cells", "is_paired", "is_asked"),
    [
        ("subject", "1 2 3 1 2 3", True, False),
        ("Patient ID", "1 2 3 1 2 3", True, False),
        ("characteristics[individual]", "u v w u v w", True, False),
        ("BioReplicate", "s0 s1 s2 s0 s1 s2", True, False),
        ("BioReplicate", "1 2 3 1 2 3", False, True),
        ("Mouse", "1 2 3 2 3 4", False, True),
        ("Biological replicate", "R1 R2 R3 R1 R2 R3", False, True),
        ("Replicate", "1 2 3 1 2 3", False, False),
    ],
)
def test_only_subjects_make_pairs_by_themselves(saved, header, cells, is_paired, is_asked):
    runs = design_with(saved, header, cells.split())
    plan, warnings = planned(runs)
    assert (plan.models[0].is_paired, len(warnings)) == (is_paired, is_asked)
    assert len(plan.members) == 6
    for answer in ("true", "false"):
        plan, warnings = planned(runs, paired=answer)
        assert (plan.models[0].is_paired, warnings) == (answer == "true", [])


def test_the_bioreplicates_of_a_table_of_quantities_make_no_pairs():
    stated = pl.DataFrame({"run": [*"abcde"], "group": [*"xxyy", "QC"], "subject": [*"12121"]})
    plan, (warning,) = planned(list_quantified_runs(stated, None, pytest.fail))
    assert set(plan.runs["group"]) == {"x", "y"} and not plan.models[0].is_paired
    assert "compare.paired = true" in warning


@pytest.mark.parametrize("cells", ["NA NA NA NA", "u NA NA NA"])
def test_a_missing_subject_is_the_sample_itself(saved, cells):
    assert len(planned(design_with(saved, "subject", cells.split()))[0].members) == 4


def test_technical_replicates_alone_give_the_reason_for_no_comparison(saved):
    with pytest.raises(InputError, match="No group has biological replicates"):
        planned(design_with(saved, "Sample Name", [*"uuvv"]))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("30Y 41Y 52Y 33Y 64Y 35Y", [30, 41, 52, 33, 64, 35]),
        ("1,5 2 3 1.040,5 5 6", [1.5, 2, 3, 1040.5, 5, 6]),
        ("1.125 2 3 4 5 6", [1.125, 2, 3, 4, 5, 6]),
    ],
)
def test_a_covariate_of_numbers_is_a_trend(saved, cells, numbers):
    runs = design_with(saved, "age", cells.split()).with_row_index("unit")
    covariates = runs.select("run", "covariates").explode("covariates").unnest("covariates")
    (trend,) = covariate_columns(runs, covariates, Compare(covariates=("Age",)))[1].T
    assert trend / trend[0] * numbers[0] == pytest.approx(numbers)


@pytest.mark.parametrize("cell", ["45 y", "NA", ">89", "?", "1,040", "1.040", "40-50"])
def test_one_odd_cell_among_numbers_is_named_before_any_work(saved, cell):
    runs = design_with(saved, "age", ["130", "41", cell, "33", "64", "35"])
    with pytest.raises(InputError, match=r'"age" (is|has) ".*" for r2') as refusal:
        check_settings(runs, Compare(covariates=("age",)))
    assert cell in str(refusal.value)
    check_settings(runs, Compare())


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("RT [min]", "1.5"),
        ("RT_minute", "1.5"),
        ("Ret. Time (mins)", "1.5"),
        ("RT HILIC (min)", "1.5"),
        ("Explicit Retention Time", "1.5"),
        ("RetentionTime", "90"),
        ("tR / s", "90"),
        ("RT window (min),rt,rtmin,rtmax", "1,90,80,100"),
    ],
)
def test_listed_times_are_read_in_their_unit(saved, header, cell):
    (compound,) = read_compound_list(saved(f"Compound,Sum formula,{header}\nurea,CH4N2O,{cell}\n"))
    peptides = read_peptide_list(saved(f"Peptide Sequence,Charge State,{header}\nAMK,2,{cell}\n"))
    assert compound["rt"] == 90
    assert peptides.select("peptidoform", "charge", "rt").rows() == [("AMK", 2, 90)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,formula,RT\nurea,CH4N2O,6.4\n", "may be minutes"),
        ('name,formula,rt\nurea,CH4N2O,"1,040"\n', 'line 2: "1,040".*thousands comma'),
        ("name;formula;rt\nurea;CH4N2O;1.040\n", 'line 2: "1.040".*thousands point'),
        ('name,formula\n"a,CH4\nb",CH4\n', "line 2: .*goes on in the next line"),
    ],
)
def test_an_ambiguous_list_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_compound_list(saved(text))


def test_an_odd_row_of_a_list_is_skipped_and_counted(saved):
    text = '#\tname\tformula\n1\t"urea\tCH4N2O\n2\tPC\tC10H18NO8PR2\n3\tx 2"-O-y\tCH4\n'
    warnings = []
    rows = read_compound_list(saved(text), warnings.append)
    assert [row["name"] for row in rows] == ["urea", 'x 2"-O-y']
    assert "skipped 1 of 3 rows" in warnings[0] and "line 3 (C10H18NO8PR2)" in warnings[0]


@pytest.mark.parametrize(
    ("cells", "mass", "adduct"),
    [
        ("C6H13N(15)O2,,,", 132.0917, None),
        ("C5H14NO,,1,", 104.1075, "[M]+"),
        ("C9H8O2,[M-OH],1,131.0497", 148.0524, "[M-OH]+"),
        ("C5H3H(2)7NO2,[M+H],1,123.1145", 123.1151, "[M]+"),
        ("C21H29N7O17P3,[M-2H],-1,742.0676", 744.0833, "[M-2H]-"),
        (",[M+H]+,,195.0877", 194.0804, "[M+H]+"),
    ],
)
def test_a_listed_ion_is_the_one_at_its_mz(saved, cells, mass, adduct):
    (row,) = read_compound_list(saved(f"name,formula,adduct,z,m/z\na,{cells}\n"), pytest.fail)
    assert (row["mass"], row["adduct"]) == (pytest.approx(mass, abs=2e-4), adduct)


def test_a_laboratorys_list_is_read_unedited(data):
    warnings = []
    rows = read_compound_list(data / "metabolomics/Ingalls_Lab_Standards.csv", warnings.append)
    glycine = next(row for row in rows if row["name"] == "Glycine")
    assert (glycine["adduct"], glycine["rt"]) == ("[M+H]+", 714)
    assert len(rows) == 477 and "skipped 9 of 486 rows" in warnings[0]


def test_a_point_among_semicolons_may_group_digits(saved):
    def intensities(q_value):
        text = f"run;peptide;proteins;intensity;q\na;AMK;P;60.987;{q_value}\na;MAK;P;512;0\n"
        source = Source(saved(text))
        return source.numbers(next(source.pieces(["intensity", "q"])), "intensity").to_list()

    assert intensities("0,01") == [60987, 512] and intensities("0.01") == [60.987, 512]
    with pytest.raises(InputError, match=r'line 2: "60\.987".*thousands point'):
        intensities("0")
    psms = read_results(saved("peptide;rt;score\nAMK;1.040;2,5\n")).psms
    assert psms["rt"].to_list() == [1040]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-32"])
def test_short_western_designs_keep_their_letters(saved, encoding):
    names = "Müller|10 µM|37 °C|contrôle|São Paulo|niño|Åsa|cœur|½ dose|SILAC™|é|ß|Þór|5 €|±Fe"
    for name in names.split("|"):
        assert read_design(saved(f"file,group\na,{name}\n", encoding))["group"][0] == name
