import mzloom
import polars as pl
import pyopenms
import pytest
from mzloom.cli import execute
from mzloom.compat.openms import proteomics_lfq
from mzloom.compat.openms.topp import Values
from mzloom.settings import resolve


def compat(*arguments):
    return execute(["compat", *map(str, arguments)])


def settings_for(warn=pytest.fail, **given):
    known = {option.name: option for option in proteomics_lfq.OPTIONS}
    return resolve(proteomics_lfq.settings_of(Values(known, given), warn))


def test_proteomicslfq_runs_from_flags_and_an_ini_file(cohort, tmp_path, capsys):
    ini, runs = tmp_path / "lfq.ini", ["a1", "a2", "b1", "b2"]
    flags = ["-psmFDR", "0.01", "-PeptideQuantification:svm:kernel", "linear", "-proteinFDR", "0.5"]
    assert compat("ProteomicsLFQ", "-write_ini", ini, "-in", *cohort.files(*runs), *flags) == 0
    theirs = pyopenms.Param()
    pyopenms.ParamXMLFile().load(str(ini), theirs)
    assert theirs.getValue("ProteomicsLFQ:1:psmFDR") == 0.01

    outputs = {"out": "x.mzTab", "out_msstats": "x.csv", "out_cxml": "x.consensusXML"}
    files = [word for flag, name in outputs.items() for word in (f"-{flag}", tmp_path / name)]
    ids = [cohort.folder / f"{run}.psms.csv" for run in runs]
    more = ["-design", cohort.design, "-proteinFDR", "0.02", "-no_progress", "-threads", "2"]
    assert compat("ProteomicsLFQ", "-ini", ini, "-ids", *ids, *files, *more) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "svm:kernel has no counterpart. Transfers are scored by" in warning
    result = mzloom.open(tmp_path / "x.mzloom")
    assert result.manifest["settings"]["proteins"].items() >= {"fdr": 0.02, "method": "top"}.items()
    exported = pl.read_csv(tmp_path / "x.csv")["Intensity"].sum()
    assert exported == pytest.approx(result.ions.collect()["intensity_raw"].sum(), rel=0.01)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in outputs.values())


def test_proteomicslfq_options_become_settings():
    assert settings_for().align.method == "warp2d"
    assert settings_for(targeted_only=True).quantify.transfer == "none"
    assert settings_for(targeted_only=True, transfer_ids="mean").quantify.transfer == "all"
    limits = settings_for(psmFDR=0.01, FDR_type="PSM+peptide").identify
    assert (limits.psm_fdr, limits.peptide_fdr) == (1, 0.01)
    guided = settings_for(alignment_order="treeguided", **{"Alignment:model_type": "lowess"})
    assert (guided.align.method, guided.anchors.order) == ("identifications", "tree")
    assert (guided.rt_model.type, guided.rt_model.ends) == ("lowess", "four-point-linear")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ProteomicsLQF", "Did you mean ProteomicsLFQ?"),
        ("ProteomicsLFQ -protienFDR 1", "Did you mean proteinFDR?"),
        ("ProteomicsLFQ -psmFDR low", "-psmFDR must be a number"),
        ("ProteomicsLFQ -in a b -ids c -out d", "-in has 2 files and -ids has 1"),
        ("MapAlignerIdentification -model:type cubic", "one of linear, b_spline"),
        ("MapAlignerIdentification -in a", "-out, -trafo_out or both"),
        ("MapAlignerIdentification -ini missing.ini", "missing.ini: cannot be read"),
    ],
)
def test_bad_command_lines_are_explained(arguments, message, capsys):
    assert compat(*arguments.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "idle"),
    [
        (
            {"Alignment:model:lowess:span": 0.3},
            "lowess:span is ignored, since the model is b_spline",
        ),
        ({"Alignment:align_algorithm:min_score": 0.1}, "min_score is ignored"),
        (
            {"Alignment:model_type": "linear", "Alignment:model:type": "lowess"},
            "model:type is ignored",
        ),
        (
            {"ProteinQuantification:method": "iBAQ", "ProteinQuantification:top:N": 5},
            "top:N is ignored",
        ),
        (
            {"ProteinQuantification:method": "iBAQ", "quantification_method": "spectral_counting"},
            "method is ignored, since spectra are counted",
        ),
    ],
)
def test_an_option_that_another_makes_idle_is_named(given, idle):
    warnings = []
    settings_for(warnings.append, **given)
    assert len(warnings) == 1 and idle in warnings[0]


def test_force_and_a_lone_instance_are_said_to_be_ignored(capsys):
    assert compat("ProteomicsLFQ", "-force", "-instance", 2) == 2
    printed = capsys.readouterr().err
    assert "-force has no counterpart" in printed and "-instance is ignored" in printed


def test_the_aligner_takes_its_threads_and_names_idle_options(
    cohort, tmp_path, monkeypatch, capsys
):
    def stop(runner, *_):
        raise mzloom.InputError(f"stopped on {runner.workers.threads} threads")

    monkeypatch.setattr("mzloom.align.file_maps.measure_maps", stop)
    files = ["-in", cohort.folder / "a1.psms.csv", "-trafo_out", tmp_path / "a1.trafoXML"]
    assert compat("MapAlignerIdentification", *files, "-threads", 7, "-store_original_rt") == 2
    printed = capsys.readouterr().err
    assert "on 7 threads" in printed and "-store_original_rt is ignored" in printed
