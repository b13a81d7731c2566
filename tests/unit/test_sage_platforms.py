"""Where Sage has no wheel, the install leaves it out and a search says why."""

import platform
import sys
import tomllib
from pathlib import Path

import pytest
from mzloom.search.sage import why_missing
from packaging.requirements import Requirement

SYS_PLATFORMS = {"Linux": "linux", "Darwin": "darwin", "Windows": "win32"}


@pytest.mark.parametrize(
    ("system", "machine", "glibc", "python", "is_asked_for", "reason"),
    [
        ("Linux", "x86_64", "2.36", 11, True, "is not installed"),
        ("Darwin", "arm64", "", 13, True, "is not installed"),
        ("Windows", "AMD64", "", 12, True, "is not installed"),
        ("Linux", "aarch64", "2.36", 11, False, "not available for Linux on aarch64"),
        ("Darwin", "x86_64", "", 11, False, "--ids"),
        ("Linux", "x86_64", "2.28", 11, True, "glibc 2.34 or later"),
        ("Linux", "x86_64", "2.36", 14, False, "Python 3.13 or earlier"),
    ],
)
def test_the_extra_and_the_message_agree(system, machine, glibc, python, is_asked_for, reason):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    (requirement,) = project["project"]["optional-dependencies"]["search"]
    computer = {
        "sys_platform": SYS_PLATFORMS[system],
        "platform_machine": machine,
        "python_version": f"3.{python}",
    }
    assert Requirement(requirement).marker.evaluate(computer) == is_asked_for
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platform, "system", lambda: system)
        patch.setattr(platform, "machine", lambda: machine)
        patch.setattr(platform, "libc_ver", lambda: ("glibc" if glibc else "", glibc))
        patch.setattr(sys, "version_info", (3, python, 0))
        said = why_missing()
    assert reason in said
