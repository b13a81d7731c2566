"""Names, comparisons, the report's table and the viewer, as a scientist meets them."""

import http.client
import json
import shutil
from urllib.parse import urlsplit

import mzloom
import numpy as np
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.demo.simulate import simulate_sample
from mzloom.report import explorer
from mzloom.view.server import make_server
from simulated import METHOD, write_run
from viewer import serving

MARKUP = "<img src=x onerror=alert(1)></script>"


@pytest.fixture(scope="module")
def named(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    proteins = cohort.truth.unique("peptide", maintain_order=True).group_by(
        "protein", maintain_order=True
    )
    (folder / "a.fasta").write_text(
        "".join(
            f">{name} {MARKUP} {name} OS=Mus musculus GN=<b>{name.replace('P', 'G')}\n{text}\n"
            for name, text in proteins.agg(pl.col("peptide").str.join("")).iter_rows()
        )
    )
    rows = [
        f"{run}.mzML\t<i>{run}\t{'control' if run[0] == 'a' else '<u>drug'}\n"
        for run in ("b2", "b1", "a1", "a2")
    ]
    (folder / "design.tsv").write_text("file\tsample\tgroup\n" + "".join(rows))
    return mzloom.run(
        cohort.folder,
        folder / "out",
        ids=cohort.folder,
        design=folder / "design.tsv",
        fasta=folder / "a.fasta",
        features=True,
    )


def test_tables_and_the_spreadsheet_carry_names_in_the_designs_order(named):
    samples = ["<i>b2", "<i>b1", "<i>a1", "<i>a2"]
    assert named.wide("proteins").columns == ["protein_group", *samples]
    described = named.wide("proteins", describe=True).filter(protein_group="P005")
    assert described.row(0)[1:5] == ("<b>G005", f"{MARKUP} P005", "Mus musculus", False)
    sheet = pl.read_csv(named.path / "protein_table.tsv", separator="\t").filter(
        protein_group="P005"
    )
    assert sheet.columns[-4:] == samples and sheet["gene"].item() == "<b>G005"
    assert sheet["<u>drug vs control log2_fold_change"].item() == pytest.approx(2, abs=0.1)


def test_compare_replaces_the_table_and_keeps_an_edited_spreadsheet(named, tmp_path, capsys):
    out = shutil.copytree(named.path, tmp_path / "out")
    (out / "protein_table.tsv").write_text("my notes")
    assert execute(["compare", str(out), "--set", "compare.table=features"]) == 0
    said = capsys.readouterr()
    assert "features higher" in said.out and "was edited" in said.err
    assert (out / "protein_table_outdated_1.tsv").read_text() == "my notes"
    result = mzloom.open(out)
    changes = result.comparisons.drop_nulls("q_value").collect()["log2_fold_change"]
    assert "cluster_id" in result.comparisons.collect_schema() and abs(changes.median()) < 0.05
    assert "intensities of the features" in (out / "report.html").read_text("utf-8")


def test_the_terminal_names_steps_and_findings_and_hides_row_counts(named, capsys):
    inputs = named.manifest["inputs"]
    folder = str(named.runs.collect()["path"][0].rsplit("/", 1)[0])
    command = [
        "run",
        folder,
        "--ids",
        folder,
        "-o",
        str(named.path),
        "--features",
        "--design",
        inputs["design"],
        "--fasta",
        inputs["fasta"]["path"],
    ]
    assert execute(command) == 0
    said = capsys.readouterr().out
    assert (
        "4 runs of 4 samples in 2 groups: <u>drug (<i>b2, <i>b1), control (<i>a1, <i>a2)." in said
    )
    assert "<u>drug vs control:" in said and "<b>G0" in said and ".parquet" not in said
    assert execute([*command, "--verbose"]) == 0 and "psms.parquet" in capsys.readouterr().out


def test_contaminants_take_no_part_in_normalisation(tmp_path):
    sample = simulate_sample(METHOD, 30, 1)
    is_keratin = pl.col("protein") >= "P010"
    sample = sample.with_columns(
        protein=pl.when(is_keratin).then("CON__" + pl.col("protein")).otherwise("protein")
    )
    for seed, dirt in enumerate((1, 5)):
        level = pl.when(pl.col("protein").str.starts_with("CON")).then(dirt).otherwise(1)
        write_run(
            tmp_path / f"r{seed}.mzML",
            seed=seed,
            sample=sample.with_columns(pl.col("true_height") * level),
        )
    wide = mzloom.target(tmp_path, tmp_path / "out", ids=tmp_path, report=False).wide(
        "proteins", describe=True
    )
    ratios = wide.group_by("contaminant").agg((pl.col("r1") / pl.col("r0")).median())
    assert dict(ratios.rows()) == pytest.approx({False: 1, True: 5}, rel=0.05)


def first_cells(page):
    return page.locator(".rows tbody td:first-child").all_text_contents()


@pytest.mark.slow
def test_the_reports_table_is_searched_sorted_and_chosen_from(named, show):
    page = show(named)
    assert page.locator("h2").all_text_contents()[1] == "Results"
    assert not page.locator("body img, body u, body i, .rows b").count()
    page.click("th button:text('log2 fold change')")
    assert set(first_cells(page)[:8]) == {f"<b>G{number:03d}" for number in range(0, 40, 5)}
    page.fill("input[type=search]", "g007 onerror")
    assert first_cells(page) == ["<b>G007"]
    page.click(".rows tbody tr")
    page.wait_for_selector("[data-key=P007]")
    assert page.locator(".detail canvas").count() == 2 and MARKUP in page.inner_text(".detail h3")


def test_the_report_holds_the_tables_values_and_thins_them_to_fit(named, monkeypatch):
    from base64 import b64decode

    from mzloom.report.data import Cohort

    monkeypatch.setattr(explorer, "MAX_VALUES", 100)
    note, data = explorer.explorer(Cohort(named))
    stored = np.frombuffer(b64decode(data["values"]["packed"]), "<u2").reshape(len(data["key"]), -1)
    assert stored.size <= 100 and "only some of the values" in note
    wide = named.wide("proteins").filter(protein_group=data["key"][3])
    expected = [np.log2(wide[data["samples"][at]].item()) for at in data["values"]["samples"]]
    assert stored[3] / 1000 == pytest.approx(expected, abs=1e-3)


def ask(server, path, method="GET", host=None):
    connection = http.client.HTTPConnection("127.0.0.1", server.server_port)
    try:
        page = urlsplit(server.address).path
        connection.request(
            method, path if path[:1] == "/" else page + path, headers={"Host": host} if host else {}
        )
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def test_the_viewer_shows_the_signal_behind_a_value(named):
    ion = (
        named.ions.filter(run="a1", evidence="msms", charge=2)
        .sort("intensity")
        .collect()
        .row(-1, named=True)
    )
    with serving(named) as server:
        ions = json.loads(ask(server, f"ions?level=peptides&key={ion['peptidoform']}")[1])
        number = next(at for at, one in enumerate(ions) if one["label"].endswith("2+"))
        found = json.loads(
            ask(
                server, f"chromatogram?level=peptides&key={ion['peptidoform']}&ion={number}&run=a1"
            )[1]
        )
    (start, end), raw, fit = found["bounds"][0], found["traces"][0], found["fits"][0]
    assert found["evidence"].startswith("MS/MS") and any(
        start < time < end for time in found["marks"]
    )
    assert start < found["times"][np.argmax(raw)] < end
    assert max(fit["heights"]) == pytest.approx(max(raw), rel=0.15)


def test_the_viewer_answers_only_its_own_address_and_changes_nothing(named):
    def files():
        return {path: path.stat().st_mtime_ns for path in named.path.rglob("*")}

    before = files()
    with serving(named) as server:
        assert server.server_address[0] == "127.0.0.1" and ask(server, "")[0] == 200
        assert ask(server, "levels", host=f"example.org:{server.server_port}")[0] == 403
        assert ask(server, "levels", method="POST")[0] == 405
        for path in ("/", "/levels", "manifest.json", "../manifest.json", "index?level=../runs"):
            assert ask(server, path)[0] == 404
        status, text = ask(server, "chromatogram?level=peaks&key=0&ion=0&run=../a1")
        assert status == 404 and "no such ion" in text
        with pytest.raises(mzloom.InputError, match="cannot be used"):
            make_server(named, server.server_port)
    assert files() == before


def test_the_viewer_in_a_browser(named, browser):
    page, events = browser.new_page(), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(str(event)))
    with serving(named) as server:
        page.on(
            "request",
            lambda request: request.url.startswith(server.address) or events.append(request.url),
        )
        page.goto(server.address)
        for level, word in (
            ("proteins", "G007"),
            ("peptides", "G011"),
            ("features", "m/z 7"),
            ("peaks", "m/z 8"),
        ):
            page.click(f"#levels button[value={level}]")
            page.wait_for_selector(f".controls .note:text('{level[:-1]}')")
            page.fill("input[aria-label=Search]", word)
            page.click(".rows tbody tr")
            page.wait_for_selector("[data-key]")
            assert page.locator(".panels figure[data-drawn] canvas").count() == 4
            assert not page.locator("body img, body u, body i, .rows b").count()
    assert events == []


def test_the_viewer_without_the_cache_says_what_to_do(named, tmp_path):
    out = shutil.copytree(
        named.path, tmp_path / "out", ignore=shutil.ignore_patterns("mzloom-cache")
    )
    with serving(mzloom.open(out)) as server:
        assert ask(server, "values?level=proteins&key=P005")[0] == 200
        assert "repeat the command" in ask(server, "chromatogram?level=peaks&key=0&ion=0&run=a1")[1]


def test_each_protein_value_shows_what_it_rests_on(named, tmp_path, show):
    out = shutil.copytree(named.path, tmp_path / "out")
    samples = ["<i>b2", "<i>b1", "<i>a1", "<i>a2"]
    counts, labels = [1, 2, 3, 55], ["msms", "transfer", "transfer, cut off", "msms, cut off"]
    for path in (out / "proteins.parquet").glob("*.parquet"):
        label = pl.col("sample").replace_strict(samples, labels)
        pl.read_parquet(path).with_columns(
            n_peptides=pl.col("sample").replace_strict(samples, counts, return_dtype=pl.Int32),
            evidence=label.str.strip_suffix(", cut off"),
            truncated=label.str.ends_with("cut off"),
        ).write_parquet(path)
    assert execute(["report", str(out)]) == 0
    sheet = pl.read_csv(out / "protein_table.tsv", separator="\t").filter(protein_group="P005")
    names = [f"{sample} {kind}" for kind in ("n_peptides", "evidence") for sample in samples]
    assert sheet.columns[-12:] == names + samples and sheet.row(0)[-12:-4] == (*counts, *labels)
    with serving(result := mzloom.open(out)) as server:
        values = json.loads(ask(server, "values?level=proteins&key=P005")[1])["values"]
    assert [tuple(value[2:]) for value in values] == list(zip(counts, labels, strict=True))

    page = show(result)
    page.evaluate(
        """() => {
            const embed = vegaEmbed;
            window.drawn = [];
            window.vegaEmbed = (...given) => (drawn.push(given[1]), embed(...given));
        }"""
    )
    page.fill("input[type=search]", "P007")
    page.click(".rows tbody tr")
    page.wait_for_selector("[data-key=P007]")
    chart = page.evaluate("JSON.parse(JSON.stringify(drawn[0]))")
    points = chart["data"]["values"]
    assert [point["evidence"] for point in points] == labels
    assert [point["count"] for point in points] == [1, 2, 3, "40 or more"]
    assert len(set(chart["encoding"]["shape"]["scale"]["range"])) == 4
