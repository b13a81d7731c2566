"""Gene sets: reading them, and testing them on planted truth."""

import mzloom
import numpy as np
import polars as pl
import pytest
from compared import crossed, studied, write_sets
from mzloom.errors import InputError
from mzloom.io.gene_sets import read_gene_sets

GMT = "Ribosome\thttp://a\tRPL3\tRps8\nSpliceosome, minor\t\tSNRPB\tRPL3\tRPL3\t\n"


@pytest.mark.parametrize(
    "text",
    [
        GMT,
        GMT.replace("\n", "\r\n\r\n"),
        GMT.replace("\thttp://a", "").replace("\t\t", "\t"),
        "\ufeff# Sets\n" + GMT * 2,
        GMT.replace("RPL3", '"RPL3,1.0"'),
    ],
)
def test_a_gmt_file_is_read_however_it_was_saved(tmp_path, text):
    (path := tmp_path / "sets.gmt").write_bytes(text.encode())
    assert read_gene_sets(path).rows() == [
        ("Ribosome", "RPL3"),
        ("Ribosome", "RPS8"),
        ("Spliceosome, minor", "SNRPB"),
        ("Spliceosome, minor", "RPL3"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "this is no gene set"),
        (GMT.replace("\t", ","), "line 1: this is no gene set"),
        (GMT + "Ribosome\t\tRPL4\n", 'line 3: an earlier set is called "Ribosome"'),
    ],
)
def test_a_faulty_gmt_file_is_named(tmp_path, text, message):
    (path := tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_gene_sets(path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Twenty complexes vary as wholes. One of them rises, and one ordinary set falls."""
    folder, rng = tmp_path_factory.mktemp("sets"), np.random.default_rng(5)
    design = crossed(5, treatment=["control", "drug"])
    sets = {f"complex{at}": range(30 * at, 30 * at + 30) for at in range(20)}
    sets |= {f"random{at}": rng.choice(range(630, 1000), 20, False) for at in range(40)}
    sets |= {"falls": range(600, 630), "one_extreme": range(990, 996), "small": range(4)}
    shared = np.pad(np.repeat(rng.normal(0, 0.3, (20, 10)), 30, axis=0), [(0, 400), (0, 0)])
    changes = np.zeros((1000, 1))
    changes[:30], changes[600:630], changes[990] = 2, -0.5, 5
    changes = changes * (design["treatment"] == "drug").to_numpy()
    path = write_sets(folder / "sets.gmt", sets)
    return studied(folder, rng, design, changes, shared, compare__gene_sets=path), path


def test_sets_that_move_are_told_from_those_that_only_vary_together(study):
    sets = study[0]["gene_sets"].collect()
    called = sets.filter(pl.col("q_value") <= 0.05)
    assert dict(called.select("gene_set", pl.col("t").sign()).rows()) == {
        "complex0": 1,
        "falls": -1,
    }
    assert "small" not in sets["gene_set"]
    by_kind = sets.group_by(pl.col("gene_set").str.head(6)).agg(pl.median("correlation"))
    assert dict(by_kind.rows())["comple"] > 0.35 > 0.05 > dict(by_kind.rows())["random"]


def test_the_sets_go_with_the_comparisons_that_they_are_of(study, tmp_path):
    result, path = study
    (other := tmp_path / "other.gmt").write_text(GMT)
    with pytest.raises(InputError, match=r"no set has 5 of the proteins.*RPL3.*P0000"):
        mzloom.compare(result, settings={"compare.gene_sets": other})
    before = result["gene_sets"].collect()
    mzloom.compare(result)
    assert "gene_sets" not in result.tables and not (result.path / "gene_sets.parquet").exists()
    mzloom.compare(result, settings={"compare.gene_sets": path})
    assert result["gene_sets"].collect().equals(before)
