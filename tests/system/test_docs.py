import re
import runpy
from pathlib import Path

import mzloom
import pytest
from mzloom.cli import execute

ROOT = Path(__file__).parents[2]


def test_the_generated_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text("utf-8") == text, "run `make docs`"


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert execute(["demo"]) == 0
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    examples = [re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in pages]
    assert sum(map(len, examples)) >= 3
    for blocks in examples:
        exec("\n".join(blocks), {})


@pytest.mark.parametrize("name", [name for name in mzloom.__all__ if name[0] != "_"])
def test_every_public_name_is_documented(name):
    assert getattr(mzloom, name).__doc__
    assert name in (ROOT / "docs/python.md").read_text("utf-8")
