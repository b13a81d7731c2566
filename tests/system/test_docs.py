import re
import runpy
import shlex
import shutil
from contextlib import chdir
from dataclasses import fields
from pathlib import Path

import mzloom
import pytest
from mzloom import _core
from mzloom.cli import execute
from mzloom.cli.app import app
from mzloom.schema import TABLES
from mzloom.settings import Settings, resolve

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
SOURCE_FOLDERS = (".ci", ".github", "benches", "docs", "fuzz", "python", "rust", "tests")
SOURCE_SUFFIXES = (".py", ".pyi", ".rs", ".yml")


def test_the_generated_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text("utf-8") == text, "run `make docs`"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mzloom ")]


def prose(page):
    return " ".join(re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S).split())


@pytest.fixture(scope="module")
def tutorial_folder(tmp_path_factory):
    """After the tutorials' commands."""
    steps = commands(TUTORIAL) + commands(ROOT / "docs/metabolomics.md")
    with chdir(folder := tmp_path_factory.mktemp("tutorial")):
        assert len(steps) > 3 and [execute(step) for step in steps] == [0] * len(steps)
    return folder


@pytest.mark.slow
def test_the_python_examples_run(tutorial_folder, monkeypatch):
    monkeypatch.chdir(tutorial_folder)
    assert sum(len(blocks(page, "python")) for page in PAGES) > 10
    for page in PAGES:
        exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
def test_the_steps_that_the_tutorial_gives_in_words_work(tutorial_folder, monkeypatch, capsys):
    monkeypatch.chdir(tutorial_folder)
    *_, (_, folder, *options) = (step for step in commands(TUTORIAL) if step[0] == "run")
    assert "repeat the command, and it continues" in prose(TUTORIAL)
    assert execute(["run", folder, *options]) == 0
    assert "Nothing has changed" in "".join(capsys.readouterr())

    assert "Open `study/report.html`" in prose(TUTORIAL) and Path("study/report.html").is_file()

    assert "repeat the command with only the other spectra files" in prose(TUTORIAL)
    shutil.copytree("study", "whole study")
    *others, left_out = sorted(Path(folder).glob("*.mzML"))
    read_run = _core.read_run
    monkeypatch.setattr(_core, "read_run", None)  # "They are not read again."
    try:
        assert execute(["run", *map(str, others), *options, "--no-report", "--overwrite"]) == 0
        runs = mzloom.open("study").ions.collect()["run"].unique().sort().to_list()
    finally:
        shutil.rmtree("study")
        Path("whole study").rename("study")
        monkeypatch.setattr(_core, "read_run", read_run)
    assert runs == [file.stem for file in others]
    assert re.search(
        f"left out.*{left_out.stem}|{left_out.stem}.*left out", capsys.readouterr().err
    )

    assert "try with `--ids mzloom-demo/simulated`" in prose(TUTORIAL)
    given = [f"--ids={folder}" if option == "--search" else option for option in options]
    shutil.copytree("study", "given")
    command = ["run", *map(str, others), *given[2:], "-o", "given", "--no-report", "--overwrite"]
    assert execute(command) == 0
    assert f"runs that were not given are left out: {left_out.stem}." in capsys.readouterr().err

    assert "`mzloom config` lists" in prose(TUTORIAL) and execute(["config"]) == 0
    assert "min_peptides" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_flags_and_assignments_in_the_prose_exist(page):
    public = (ROOT / "tests/public_names.txt").read_text("utf-8").splitlines()
    for command, rest in re.findall(r"`mzloom ([a-z][\w-]*)([^`]*)`", prose(page)):
        assert command in app
        for flag in re.findall(r"(?<= )--(?!help)[\w-]+", rest):
            assert f"mzloom {command} {flag}" in public
    for assignment in re.findall(r"--set (?!section\.)([\w.]+=[^`\s]+)", prose(page)):
        resolve(None, [assignment])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_settings_exist(page):
    for arguments in commands(page):
        if arguments[0] != "compat":
            app.parse_args(arguments, exit_on_error=False)
    sections = {section.name: section.default for section in fields(Settings)}
    for section, key in re.findall(rf"`({'|'.join(sections)})\.(\w+)", page.read_text("utf-8")):
        table = TABLES.get(section)
        assert hasattr(sections[section], key) or key in (
            "html",
            "parquet",
            "tsv",
            *(table.columns if table else ()),
        )


def anchors(page):
    """As GitHub makes them from the headings. A comment in a code block is no heading."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / (file or page.name)
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def missing_paths(page):
    """The repository's paths that the page names as code and that do not exist.

    Such a path starts with one of `SOURCE_FOLDERS`, or is a source file, which may be named
    without its leading folders. Other paths are the reader's files.
    """
    code = re.findall(r"```.*?```|`[^`]+`", page.read_text("utf-8"), re.S)
    missing = []
    for path in re.findall(r"[\w./*-]*[\w/*]", " ".join(code)):
        if path.startswith(tuple(f"{folder}/" for folder in SOURCE_FOLDERS)):
            exists = any(ROOT.glob(path))
        elif path.endswith(SOURCE_SUFFIXES):
            exists = any(any((ROOT / folder).rglob(path)) for folder in SOURCE_FOLDERS)
        else:
            continue
        if not exists:
            missing.append(path)
    return missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_anchors_and_repository_paths_exist(page):
    assert broken_links(page) == []
    assert missing_paths(page) == []


def test_broken_links_and_missing_paths_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A title\n"
        "[a](#a-title) [b](#a-comment) [c](gone.md) [d](https://example.org)\n"
        "`docs/generate.py`, `generate.py`, `out/report.html`, `benches/gone.py --ids`\n"
        "```sh\n# A comment\npython gone/generate.py\n```\n",
        "utf-8",
    )
    assert broken_links(page) == ["#a-comment", "gone.md"]
    assert missing_paths(page) == ["benches/gone.py", "gone/generate.py"]


@pytest.mark.parametrize("name", [name for name in mzloom.__all__ if name[0] != "_"])
def test_every_public_name_is_documented(name):
    assert getattr(mzloom, name).__doc__
    assert name in (ROOT / "docs/python.md").read_text("utf-8")
