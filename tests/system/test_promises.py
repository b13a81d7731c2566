"""What users may rely on in every later release."""

import inspect
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import mzloom
import polars as pl
import pytest
from mzloom import schema
from mzloom.cli import execute
from mzloom.cli.app import app
from mzloom.cli.compat import TOOLS
from mzloom.compat import pastaq
from mzloom.report.data import Cohort
from mzloom.settings import Settings
from mzloom.view.evidence import Evidence

TESTS = Path(__file__).parents[1]
each_release = pytest.mark.parametrize(
    "release", sorted((TESTS / "released").iterdir()), ids=lambda path: path.name
)


def arguments(name, function):
    for at, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {at}"
        optional = "" if parameter.default is parameter.empty else "="
        yield f"{name}({parameter.name}{optional}){place}"


def annotated(kind):
    return (name for base in kind.__mro__ for name in inspect.get_annotations(base))


def public_names():
    for module in (mzloom, pastaq):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(value):
                yield from arguments(name, value)
            elif inspect.isclass(value):
                members = (
                    {*vars(value), *(field.name for field in fields(value))}
                    if is_dataclass(value)
                    else {*vars(value), *annotated(value)}
                )
                yield from (f"{name}.{member}" for member in members if member[0] != "_")
    for command in (word for word in app if word[0] != "-"):
        for argument in app[command].assemble_argument_collection():
            yield from (f"mzloom {command} {flag}" for flag in argument.parameter.name)
    yield from (f"mzloom compat {tool}" for tool in TOOLS)
    for section in fields(Settings):
        yield from (f"setting {section.name}.{key.name}" for key in fields(section.default))
    for name, table in schema.TABLES.items():
        yield from (
            f"column {name}.{column}: {kind}" for column, (kind, _) in table.columns.items()
        )


def test_the_public_names_are_those_that_were_promised():
    pinned, present = (
        set((TESTS / "public_names.txt").read_text("utf-8").splitlines()),
        set(public_names()),
    )
    assert not pinned - present, "these are promised, and must keep working"
    assert not present - pinned, "add these to public_names.txt, or make them private"


@each_release
def test_a_released_result_opens_whole(release, tmp_path):
    for folder in shutil.copytree(release, tmp_path / "copy").iterdir():
        result = mzloom.open(folder)
        for name in result.tables:
            assert len(result[name].collect()) == result.manifest["rows"][f"{name}.parquet"]
        assert execute(["report", str(folder)]) == 0
    result = mzloom.open(tmp_path / "copy" / "run")
    folds = result.wide("proteins").select("protein_group", pl.col("treated") / pl.col("control"))
    assert dict(folds.rows()) == pytest.approx(
        {"P000": 4, "P001": 1, "P002": 1, "P003": 1}, rel=0.2
    )
    assert (
        mzloom.export_result(result, "mztab", tmp_path / "x.mzTab").read_text().count("\nPRT") == 4
    )


@each_release
def test_each_run_of_a_released_result_gets_its_own_rows(release):
    result = mzloom.open(release / "run")
    for name in ("peak_quant", "feature_quant", "peaks", "features", "ions", "psms"):
        for run in ("control", "treated"):
            own = result[name].filter(run=run).collect()
            assert len(own) and Cohort(result).table(name, [run]).collect().equals(own)
    for kind in ("peak", "feature"):
        cluster = result[f"{kind}_clusters"].collect().row(0, named=True)
        (ion,) = Evidence(result).ions(f"{kind}s", str(cluster["cluster_id"]))
        assert ion.mz == cluster["mz"] and ion.span[0] < cluster["rt_aligned"] < ion.span[1]


def test_settings_cannot_be_changed_in_place():
    """All of them share their default sections."""
    settings = Settings()
    for part in (settings, *(getattr(settings, section.name) for section in fields(settings))):
        name = fields(part)[0].name
        with pytest.raises(AttributeError):
            setattr(part, name, getattr(part, name))
