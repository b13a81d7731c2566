"""Real tables of quantities, compared with their own cells."""

import polars as pl
import pytest
from mzloom.errors import InputError
from mzloom.identify.decoys import decoy_pattern
from mzloom.io.quantities import Limits, read_quantities

LIMITS = Limits(0.01, 0.01, 0.01, decoy_pattern("", None))
PASSES = pl.col("q_value") <= 0.01
DIANN_PASSES = (
    pl.max_horizontal(pl.col(r"^(Global\.|Lib\.)?Q.Value$", r"^\w+\.PG.Q.Value$")) <= 0.01
) & (pl.col("PG.Q.Value") <= 0.05)


@pytest.mark.parametrize(
    ("name", "tool", "columns", "passes"),
    [
        ("formats/quantities/diann_report.tsv.gz", "DIA-NN", "Precursor.Quantity", DIANN_PASSES),
        ("formats/quantities/alphadia_precursors.tsv", "alphaDIA", "^LFQ_.*$", True),
        ("formats/quantities/fragpipe_combined_ion.tsv", "FragPipe", "^.* Intensity$", True),
        ("formats/quantities/sage_lfq.tsv", "Sage", "^LFQ_.*$", PASSES),
        ("formats/sage/lfq.tsv", "Sage", "^QEx.*$", PASSES),
        ("formats/quantities/skyline_report.tsv", "Skyline", "TotalArea", True),
        ("formats/quantities/quantms_msstats_in.csv", "MSstats", "Intensity", True),
        ("openms/ProteomicsLFQ/ProteomicsLFQ_1_out.csv", "MSstats", "Intensity", True),
        ("known_ratios/lfqbench/ions.tsv.gz", "a plain table", "intensity", True),
        ("known_ratios/ups_2fold/ions.tsv.gz", "a plain table", "intensity", True),
    ],
)
def test_each_value_that_passes_is_read_once(data, tmp_path, name, tool, columns, passes):
    found = read_quantities(data / name, LIMITS, tmp_path)
    separator = "," if name.endswith(".csv") else "\t"
    table = pl.read_csv(data / name, separator=separator, infer_schema_length=None)
    cells = (
        table.unique().filter(passes).select(pl.col(columns).cast(pl.Float64)).unpivot()["value"]
    )
    values = pl.concat(map(found.values, found.runs["run"]))
    assert (found.tool, len(found.runs)) == (tool, 6)
    assert values["intensity"].sort().to_list() == cells.filter(cells > 0).sort().to_list()
    assert values["ion"].n_unique() == len(found.ions)
    assert not found.ions["peptidoform"].str.contains(r"INFO|\(").any()
    assert found.ions["proteins"].list.len().min() > 0

    as_frame = read_quantities(table.reverse(), LIMITS, tmp_path)
    assert as_frame.ions.equals(found.ions)
    assert pl.concat(map(as_frame.values, found.runs["run"])).equals(values)


def test_a_value_of_diann_is_in_its_place(data, tmp_path):
    found = read_quantities(data / "formats/quantities/diann_report.tsv.gz", LIMITS, tmp_path)
    ion = found.ions["peptidoform"].index_of("[UNIMOD:1]-AAAAAAAGAAGSAAPAAAAGAPGSGGAPSGSQGVLIGDR")
    row = found.values("LFQ_Orbitrap_AIF_Condition_A_Sample_Alpha_01").filter(ion=ion).row(0)
    assert found.ions.row(ion)[1:] == (4, ["Q96S94"], False, 1)
    assert row[1:4] == pytest.approx((628861, 106.869 * 60, 0.00312619))


def test_maxquants_evidence_is_summed_unless_it_has_reporters(data, tmp_path):
    path = data / "formats/maxquant/tmt_evidence.txt"
    with pytest.raises(InputError, match="labelled"):
        read_quantities(path, LIMITS, tmp_path)
    table = pl.read_csv(path, separator="\t", infer_schema_length=None).drop("^Reporter.*$")
    found = read_quantities(table, LIMITS, tmp_path)
    peaks = table.filter(pl.col("Intensity") > 0, pl.col("Reverse").is_null())
    peaks = peaks.unique(["Raw file", "Modified sequence", "Charge", "Retention time", "Intensity"])
    sums = peaks.group_by("Raw file", "Modified sequence", "Charge").agg(pl.sum("Intensity"))
    values = pl.concat(map(found.values, found.runs["run"]))
    assert sorted(values["intensity"]) == sorted(sums["Intensity"])


def test_maxquants_psms_are_refused(data, tmp_path):
    with pytest.raises(InputError, match=r"Give evidence\.txt"):
        read_quantities(data / "formats/maxquant/test_msms.txt", LIMITS, tmp_path)
