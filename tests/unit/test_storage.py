"""Tables on disk: rounding of measured numbers, and the compact Parquet files."""

import numpy as np
import polars as pl
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mzloom._frames import pivoted, shortened, spread, take
from mzloom.engine.stage import store_interim, workspace
from mzloom.engine.table_files import write_table
from polars.testing import assert_frame_equal

ROWS = 20_000


@pytest.mark.parametrize(("dtype", "error"), [(pl.Float32, 16e-6), (pl.Float64, 2e-9)])
@given(values=st.lists(st.floats(1e-20, 1e20), min_size=1), sign=st.sampled_from([-1, 1]))
def test_rounding_is_slight_and_keeps_the_order(dtype, error, values, sign):
    table = pl.DataFrame({"x": sorted(sign * value for value in values)}).cast(dtype)
    rounded = shortened(table, "x")
    assert rounded.schema == table.schema
    assert rounded["x"].is_sorted()
    np.testing.assert_allclose(rounded["x"], table["x"], rtol=error)
    assert_frame_equal(shortened(rounded, "x"), rounded, check_exact=True)


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_rounding_keeps_counts_and_what_is_no_number(dtype):
    table = pl.DataFrame({"x": [0.0, 1.0, 65_535.0, np.inf, -np.inf, np.nan]}).cast(dtype)
    assert_frame_equal(shortened(table, "x"), table, check_exact=True)


@given(st.lists(st.integers(0, 9), unique=True))
def test_spreading_rows_is_a_left_join(places):
    table = pl.DataFrame({"place": places}, {"place": pl.UInt32}).with_row_index("value")
    joined = pl.select(place=pl.int_range(10, dtype=pl.UInt32)).join(
        table, on="place", how="left", maintain_order="left"
    )
    assert_frame_equal(spread(table.select("value"), table["place"], 10), joined.select("value"))


def test_taking_a_row_that_is_not_there_gives_nulls():
    table = pl.DataFrame({"id": [7, 8], "isotopes": [[0], [0, 1]]})
    assert take(table, pl.Series([1, None, 2])).rows() == [(8, [0, 1]), (None, None), (None, None)]
    assert take(table.clear(), pl.Series([None])).rows() == [(None, None)]


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    rows = pl.DataFrame(
        {
            "id": np.arange(ROWS, dtype=np.uint32),
            "mz": np.sort(random.uniform(300, 1500, ROWS)),
            "height": random.lognormal(10, 2, ROWS).astype(np.float32),
            "rt_start": random.integers(0, 900, ROWS) * 1.37,
            "charge": random.integers(1, 5, ROWS, dtype=np.int8),
        }
    )
    return shortened(rows, "mz", "height").with_columns(
        run=pl.lit("Probe é"),
        evidence=pl.lit("filled", pl.Enum(["detected", "filled"])),
        faims_cv=pl.lit(None, pl.Float32),
        largest=pl.lit(2**32 - 1, pl.UInt32) * (pl.col("id") % 2),
        sometimes=pl.when(pl.col("charge") > 2).then("height"),
        peak_ids=pl.int_ranges("id", pl.col("id") + pl.col("charge") - 1, dtype=pl.UInt32),
        shares=pl.concat_list("height", "height"),
        decoy=pl.col("charge") == 1,
    )


def test_a_compact_file_is_smaller_and_has_the_same_table(table, tmp_path):
    write_table(table, quick := tmp_path / "quick.parquet")
    write_table(table, compact := tmp_path / "compact.parquet", is_compact=True)
    assert compact.stat().st_size < 0.6 * quick.stat().st_size
    assert_frame_equal(pl.read_parquet(compact), table, check_exact=True)
    assert pyarrow.parquet.read_table(compact).to_pydict() == table.to_dict(as_series=False)


def test_quick_and_compact_parts_are_read_as_one_table(table, tmp_path):
    for number, is_compact in enumerate([False, True, False]):
        write_table(table, tmp_path / f"{number}.parquet", is_compact=is_compact)
    assert_frame_equal(pl.read_parquet(tmp_path), pl.concat([table] * 3), check_exact=True)


@pytest.mark.parametrize("is_compact", [False, True])
@pytest.mark.parametrize("rows", [0, 10, ROWS])
def test_an_interim_table_is_read_back_in_every_way(table, tmp_path, is_compact, rows):
    table, folder = table.head(rows), tmp_path / "[a]"
    folder.mkdir()
    with workspace(folder, is_compact):
        stored = store_interim(table, "table")
    assert (stored.path.suffix == ".parquet") == (is_compact and rows == ROWS)
    for read in (stored.read(), stored.shared(), stored.scan().collect()):
        assert_frame_equal(read, table, check_exact=True)
    assert_frame_equal(stored.read("mz", "id"), table.select("mz", "id"))
    assert_frame_equal(stored.read_rows(pl.col("decoy")), table.filter("decoy"))


@pytest.mark.parametrize("is_compact", [False, True])
def test_a_failed_write_names_the_file(table, tmp_path, is_compact):
    with pytest.raises(OSError, match=r"peaks\.parquet cannot be written"):
        write_table(table, tmp_path / "missing" / "peaks.parquet", is_compact=is_compact)


def test_a_pivot_is_that_of_polars():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({name: rng.integers(5, size=60) for name in ("a", "b", "run", "value")})
    rows = rows.with_columns(pl.col("b").replace(0, None), pl.col("run", "value").cast(pl.String))
    rows, names = rows.unique(["a", "b", "run"]), ["3", "1", "absent"]
    expected = rows.lazy().pivot("run", names, index=["a", "b"], values="value").sort("a", "b")
    assert_frame_equal(pivoted(rows, ["a", "b"], "run", names, "value"), expected.collect())
