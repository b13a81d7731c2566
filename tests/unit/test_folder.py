"""The result folder's refusals, its lock and its renames."""

import errno
import re
from collections import Counter
from pathlib import Path

import polars as pl
import pytest
from mzloom.engine import files
from mzloom.engine.folder import locked, read_manifest
from mzloom.engine.runner import Runner
from mzloom.errors import InputError

TABLE = pl.DataFrame({"value": [1]})


def commit(path, *tables, command="target", overwrite=False):
    with locked(path, command, overwrite) as folder:
        folder.begin()
        for name in tables:
            folder.write(name, TABLE)
        folder.commit("", {})
    return [name.removesuffix(".parquet") for name in read_manifest(path)["files"]]


def test_a_table_that_a_setting_no_longer_makes_goes(tmp_path):
    commit(tmp_path, "ions")
    assert commit(tmp_path, "hits", "ions") == ["hits", "ions"]
    assert commit(tmp_path, "ions") == ["ions"]
    assert not (tmp_path / "hits.parquet").exists()


def test_another_commands_result_is_never_replaced(tmp_path):
    commit(tmp_path, "hits", "ions")
    with pytest.raises(InputError, match=r"`mzloom run` would delete hits.parquet, ions.parquet\."):
        commit(tmp_path, "ions", command="run", overwrite=True)


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_the_way_out_of_a_lock_from_another_host_works(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    lock = tmp_path / "mzloom-cache" / "lock"
    with locked(tmp_path, "target"):
        process, _host, *rest = lock.read_text().splitlines()
        with pytest.raises(InputError, match="another mzloom process"):
            commit(tmp_path, "ions")
    lock.write_text("\n".join([process, "another-node", *rest, ""]))
    with pytest.raises(InputError, match=f"killed .* delete {re.escape(str(lock))} and"):
        commit(tmp_path, "ions")
    lock.unlink()
    assert commit(tmp_path, "ions") == ["ions"]


def refuse_renames(monkeypatch, times):
    """As Windows does while a virus scanner reads a new file. Returns the pauses taken."""
    replace, tries, pauses = Path.replace, Counter(), []

    def busy(source, target):
        tries[source, target] += 1
        if tries[source, target] % (times + 1):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", busy)
    monkeypatch.setattr(Path, "rename", busy)
    monkeypatch.setattr(files, "RENAME_PAUSES", (1, 2, 3))
    monkeypatch.setattr(files.time, "sleep", pauses.append)
    return pauses


def test_every_rename_outlasts_a_virus_scanner(tmp_path, monkeypatch):
    pauses = refuse_renames(monkeypatch, times=2)
    commit(tmp_path, "ions")
    assert commit(tmp_path, "hits", "ions") == ["hits", "ions"]
    with locked(tmp_path, "target") as folder:
        assert Runner(cache=folder.cache).share(TABLE).read().equals(TABLE)
    assert set(pauses) == {1, 2}


def test_a_lasting_refusal_is_reported(tmp_path, monkeypatch):
    pauses = refuse_renames(monkeypatch, times=99)
    with pytest.raises(PermissionError):
        files.rename(tmp_path / "new", tmp_path)
    assert pauses == []
    with pytest.raises(PermissionError):
        files.rename(tmp_path / "new", tmp_path / "free")
    assert pauses == [1, 2, 3]
