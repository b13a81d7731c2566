import os
import shutil
import socket
from pathlib import Path

import mzloom
import pytest
from hypothesis import settings
from mzloom.cli import execute
from mzloom.search import sage
from playwright.sync_api import sync_playwright
from simulated import write_cohort

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    resolve = socket.getaddrinfo

    def only_loopback(host, *args, **kwargs):
        if host != "127.0.0.1":
            pytest.fail("the network was used")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)


@pytest.fixture(scope="session", autouse=True)
def temporary_user_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("user-cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def skip_searches_without_sage():
    """Some platforms have no Sage. A test is skipped at the point where it needs it."""
    with pytest.MonkeyPatch.context() as patch:
        if not sage.is_installed():
            patch.setattr(sage, "why_missing", lambda: pytest.skip("Sage is not installed"))
        yield


@pytest.fixture(scope="session")
def data():
    """Real files written by other tools."""
    if not (folder := os.environ.get("MZLOOM_TEST_DATA")):
        pytest.skip("MZLOOM_TEST_DATA does not name the folder of real test files")
    return Path(folder)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Four simulated runs, a1, a2, b1 and b2, with their design and truth."""
    return write_cohort(tmp_path_factory.mktemp("cohort"))


@pytest.fixture(scope="session")
def result(cohort, tmp_path_factory):
    return mzloom.run(
        cohort.folder, tmp_path_factory.mktemp("result"), design=cohort.design, threads=2
    )


@pytest.fixture(scope="session")
def identified(cohort, tmp_path_factory):
    """The same cohort with its search results."""
    out = tmp_path_factory.mktemp("identified")
    return mzloom.run(cohort.folder, out, ids=cohort.folder, design=cohort.design, threads=2)


@pytest.fixture(scope="session")
def featured(cohort, identified, tmp_path_factory):
    """That result with its peaks and features added."""
    out = shutil.copytree(identified.path, tmp_path_factory.mktemp("featured") / "out")
    options = {"ids": cohort.folder, "design": cohort.design, "features": True, "threads": 2}
    return mzloom.run(cohort.folder, out, **options)


@pytest.fixture(scope="session")
def bsa_fractions(data, tmp_path_factory):
    """The result of three real samples of two fractions each."""
    folder, out = data / "bsa_fractions", tmp_path_factory.mktemp("bsa_fractions")
    with pytest.warns(match="too few ions with the others, and are not normalised: BSA1_F2"):
        design = folder / "BSA_design.tsv"
        return mzloom.run(folder, out, ids=folder, design=design, features=True, threads=2)


@pytest.fixture(scope="session")
def metabolomics(tmp_path_factory):
    """The result of the metabolomics demo, with its files in the folder `simulated`."""
    out = tmp_path_factory.mktemp("metabolomics")
    assert execute(["demo", "--metabolomics", "-o", str(out)]) == 0
    return mzloom.open(out)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as driver:
        yield (launched := driver.chromium.launch(executable_path=program))
        launched.close()


@pytest.fixture(scope="module")
def show(browser):
    """Opens a report in Chromium, which must draw every chart without a complaint or a request."""

    def opened(result, charts=12):
        page, events = browser.new_page(offline=True), []
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(str(event)))
        page.on("request", lambda request: events.append(request.url))
        page.goto(address := (result.path / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]")
        assert events == [address]
        coloured = page.eval_on_selector_all(
            ".chart",
            """charts => charts.map(chart => {
                const canvas = chart.querySelector("canvas");
                const {data} = canvas.getContext("2d").getImageData(0, 0, 480, canvas.height);
                return data.some((red, at) => at % 4 == 0 && Math.abs(red - data[at + 2]) > 30);
            })""",
        )
        assert len(coloured) >= charts and all(coloured)
        return page

    return opened
