"""The rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import mzloom
import pytest

ROOT = Path(mzloom.__file__).parent
LAYERS = [
    "errors _allocators _cgroups _core _frames _frozen",
    "_native _text",
    "settings schema chemistry stats",
    "io engine",
    "result detect demo",
    "identify",
    "search",
    "align shifts",
    "match sites",
    "normalize",
    "proteins",
    "ions",
    "labels compounds",
    "differential export",
    "report",
    "view",
    "workflows",
    "compat",
    "cli",
]
TABLE_METHODS = {
    *("agg", "concat", "drop_nulls", "filter", "group_by", "hstack", "partition_by"),
    *("select", "sort", "unique", "with_columns", "iter_rows", "collect", "read", "scan"),
}
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text("utf-8")
    )
    for file in ROOT.rglob("*.py")
    if file.parent != ROOT or not file.name.startswith("__")
}


def imports(module):
    """Full names, wherever in the file they are imported."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                is_module = name.removeprefix("mzloom.") in {*TREES, "_core"}
                yield name if is_module else node.module


def internal_imports(module):
    return {name.removeprefix("mzloom.") for name in imports(module) if name.startswith("mzloom.")}


def package(module):
    return module.split(".")[0]


def modules_of(name):
    found = [module for module in TREES if package(module) == name]
    assert found
    return found


def test_imports_point_one_way():
    level = {name: at for at, layer in enumerate(LAYERS) for name in layer.split()}
    for module in TREES:
        for other in set(map(package, internal_imports(module))) - {package(module)}:
            assert level[other] < level[package(module)], f"{module} imports {other}"


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter({name: internal_imports(name) for name in TREES}).prepare()


@pytest.mark.parametrize("module", modules_of("engine"))
def test_the_engine_knows_no_science(module):
    allowed = {"engine", "errors", "schema", "settings", "_cgroups", "_core", "_frozen", "_native"}
    assert set(map(package, internal_imports(module))) <= allowed
    assert "scipy" not in set(map(package, imports(module)))


@pytest.mark.parametrize("module", modules_of("workflows"))
def test_a_workflow_does_no_table_arithmetic(module):
    assert not {"numpy", "scipy"} & set(map(package, imports(module)))
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            assert node.func.attr not in TABLE_METHODS, f"line {node.lineno}"
            assert ast.unparse(node.func.value) != "pl", f"line {node.lineno}"
