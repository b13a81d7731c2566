import math
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pytest
from mzloom.engine.cache import Cache
from mzloom.engine.executor import Observer, Threads
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store, store_interim, store_pieces, warn
from mzloom.engine.stored import InputFile, StoredPieces, StoredTable
from mzloom.errors import InputError
from polars.testing import assert_frame_equal

CALLS = []


@dataclass(frozen=True)
class Limits:
    low: float
    high: float = math.inf


@dataclass(frozen=True)
class Kept:
    table: StoredTable
    limits: Limits
    lost: list[tuple[str, int]]


@stage("Keeping from {limits.low}")
def keep(table: pl.DataFrame, limits: Limits) -> Kept:
    CALLS.append("keep")
    kept = table.filter(pl.col("x").is_between(limits.low, limits.high))
    if kept.is_empty():
        raise InputError("nothing is left")
    if lost := len(table) - len(kept):
        warn(f"{lost} lost")
    return Kept(store(kept, "kept"), limits, [("x", lost)])


@stage()
def doubled(table: StoredTable) -> StoredTable:
    CALLS.append("doubled")
    return store(table.read() * 2, "doubled")


@stage()
def size(file: InputFile) -> int:
    CALLS.append("size")
    return file.path.stat().st_size


@stage()
def cut(table: pl.DataFrame, lengths: list[int]) -> StoredPieces:
    CALLS.append("cut")
    return store_pieces((table.tail(length) for length in lengths), "pieces")


def keep_and_double(runner: Runner, table: pl.DataFrame) -> StoredTable:
    return runner.call(doubled, runner.call(keep, table, Limits(2)).table)


def numbers(*values):
    return pl.DataFrame({"x": values})


@pytest.fixture
def runner(tmp_path):
    CALLS.clear()
    return Runner(observer=Observer(lambda message: None), cache=Cache(tmp_path / "entries"))


@pytest.mark.parametrize("is_compact", [False, True])
def test_each_piece_of_a_file_is_read_alone(runner, is_compact):
    runner.cache = Cache(runner.cache.root, is_compact)
    table = pl.DataFrame({"x": [[1], [2, 3], []], "name": ["a name beyond twelve bytes", None, ""]})
    for _ in range(2):
        pieces = runner.call(cut, table, [2, 0, 3])
        for number, length in enumerate([2, 0, 3]):
            assert_frame_equal(pieces.read(number), table.tail(length))
    assert CALLS == ["cut"]


def test_a_cached_result_keeps_its_types_and_its_warnings(runner):
    for _ in range(2):
        kept = runner.call(keep, numbers(1, 2, 3), Limits(2))
        assert kept.table.read()["x"].to_list() == [2, 3]
        assert (kept.limits, kept.lost) == (Limits(2, math.inf), [("x", 1)])
    assert CALLS == ["keep"] and runner.warnings == ["1 lost"] * 2


@pytest.mark.parametrize(
    "changed",
    [
        (numbers(1, 2, 4), Limits(2)),
        (numbers(3, 2, 1), Limits(2)),
        (numbers(1.0, 2.0, 3.0), Limits(2)),
        (numbers(1, 2, 3), Limits(2, 9)),
    ],
)
def test_any_change_of_an_argument_runs_the_stage_again(runner, changed):
    runner.call(keep, numbers(1, 2, 3), Limits(2))
    runner.call(keep, *changed)
    assert CALLS == ["keep"] * 2


def test_a_stage_with_an_unchanged_outcome_causes_no_work_further_on(runner):
    for low in (2, 1.5):
        runner.call(doubled, runner.call(keep, numbers(1, 2, 3), Limits(low)).table)
    assert CALLS == ["keep", "doubled", "keep"]


def test_an_input_file_counts_by_its_contents_and_a_bare_path_is_refused(runner, tmp_path):
    runner.cache.root.mkdir()
    for folder, text in (("a", "one"), ("b", "one"), ("b", "three")):
        (path := tmp_path / folder / "run.txt").parent.mkdir(exist_ok=True)
        path.write_text(text)
        assert runner.call(size, runner.input_files([path])[path]) == len(text)
    assert CALLS == ["size"] * 2
    with pytest.raises(TypeError, match="pass an InputFile"):
        runner.call(size, Path(path))


def test_map_pairs_items_by_key_and_can_go_on_after_bad_input(runner):
    tables, limits = {"a": numbers(1), "b": numbers(5)}, {"b": Limits(4), "a": Limits(2)}
    outcomes = runner.try_map(keep, each(tables), each(limits))
    assert str(outcomes["a"]) == "nothing is left" and outcomes["b"].limits == Limits(4)
    with pytest.raises(InputError):
        runner.map(keep, each(tables), each(limits))


def test_a_group_keeps_only_what_its_result_needs_and_notices_damage_there(runner):
    table = runner.call_group(keep_and_double, numbers(1, 2))
    names = sorted(path.name.split("-")[0] for path in runner.cache.root.iterdir())
    assert names == ["doubled", "keep_and_double"] and len(runner.used) == 2
    runner.call_group(keep_and_double, numbers(1, 2))
    assert CALLS == ["keep", "doubled"] and runner.warnings == ["1 lost"] * 2
    table.path.write_bytes(b"damaged")
    assert runner.call_group(keep_and_double, numbers(1, 2)).read().item() == 4


def test_a_stage_that_is_not_kept_is_repeated_and_causes_no_work_further_on(runner):
    @stage(is_kept=False)
    def copied(table: pl.DataFrame) -> StoredTable:
        CALLS.append("copied")
        return store_interim(table, "copy")

    for _ in range(2):
        CALLS.clear()
        runner.call(doubled, runner.call(copied, pl.DataFrame({"x": [1.0, None]})))
        runner.cache.keep_only(runner.used)
    assert CALLS == ["copied"]


def test_without_a_cache_the_same_stages_run_in_memory():
    with pytest.warns(UserWarning, match="1 lost"):
        assert Runner().call_group(keep_and_double, numbers(1, 2)).read().item() == 4


@stage()
def dawdle(number: int) -> int:
    CALLS.append("dawdle")
    time.sleep(0.01)
    return number


def dawdle_long(runner):
    return runner.map(dawdle, each(range(3000)))


def fail(runner):
    return runner.call(keep, numbers(1), Limits(5))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("goes_first", [False, True])
def test_work_beside_a_block_gives_its_value_and_its_warnings_in_order(runner, threads, goes_first):
    def work(other):
        return other.call(keep, numbers(1, 2, 3), Limits(2))

    runner.workers = Threads(threads, threads)
    runner.warn("before")
    with runner.beside(work, goes_first=goes_first) as kept:
        runner.warn("block")
    assert kept.result().table.read()["x"].to_list() == [2, 3]
    assert kept.result().table.entry in runner.used
    assert runner.warnings == ["before", *["1 lost", "block"][:: 1 if goes_first else -1]]


@pytest.mark.parametrize(("work", "block"), [(fail, dawdle_long), (dawdle_long, fail)])
def test_a_fault_on_one_side_stops_the_other(runner, work, block):
    runner.workers = Threads(2, 2)
    with pytest.raises(InputError, match="nothing is left"), runner.beside(work):
        block(runner)
    assert len(CALLS) < 3000
    assert runner.call(dawdle, -1) == -1


@pytest.mark.parametrize("has_room", [False, True])
def test_work_goes_beside_a_block_only_with_memory_for_both(runner, has_room):
    runner.workers = Threads(2, 2)
    with runner.beside(
        lambda _: threading.current_thread(), rows=runner.rows + 1 - has_room
    ) as ran_on:
        pass
    assert (ran_on.result() is not threading.current_thread()) == has_room


def test_work_beside_a_block_can_tell_the_user(runner):
    told = []
    runner.observer.inform, runner.workers = told.append, Threads(2, 2)
    with runner.beside(lambda other: other.observer.inform("note")):
        pass
    assert told == ["note"]


def test_of_two_faults_that_of_the_work_that_goes_first_is_reported(runner):
    def fail_late(other):
        other.map(dawdle, each(range(5)))
        fail(other)

    runner.workers = Threads(2, 2)
    with (
        pytest.raises(InputError, match="nothing is left"),
        runner.beside(fail_late, goes_first=True),
    ):
        raise InputError("the block's")
