"""Every command, export and public function, each timed in a process of its own.

python benches/every_feature.py OUT [PATTERN]

OUT is a result of `mzloom run` with --ids and --features, whose input files are still in place.
A function's time is that of the call, without the imports. To see whether anything grows faster
than its input, compare results of 100 and of 1,000 runs.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import mzloom
from measure import disk_megabytes, measure

FORMATS = (
    *("tsv", "csv --table ions", "anndata", "mztab", "mzidentml", "sdrf", "rnk", "msstats"),
    *("triqler", "proteobench", "consensusxml", "featurexml"),
)
CALLS = (
    "repr(result)",
    *(f"result.wide('{name}')" for name in ("proteins", "ions", "feature_quant")),
    "result.wide('peptides', describe=True)",
    "mzloom.plot_protein(result, protein).to_dict(validate=False)",
    "mzloom.plot_peptide(result, peptide).to_dict(validate=False)",
    "mzloom.plot_spectrum(result, peptide)",
    "mzloom.plot_cluster(result, 0)",
    "mzloom.plot_region(result, name, (600, 610), (0, 1e4))",
    "mzloom.report_charts(result)",
    "mzloom.export_result(result, 'mztab', scratch + '/a.mzTab')",
    "mzloom.isotope_pattern(peptide, 2)",
    "mzloom.read_spectra(spectra).points()",
    "mzloom.read_run(spectra)",
    "mzloom.resample(mzloom.read_run(spectra), mz=(600, 605))",
    "mzloom.find_features(run := mzloom.read_run(spectra), mzloom.find_peaks(run))",
    "mzloom.align_runs(result.peaks.collect(), result.features.collect())",
    "mzloom.match_runs(result.features.collect(), result.alignment.collect())",
)
TIMED = """
import sys, time, mzloom
out, scratch, protein, peptide, name, spectra = sys.argv[1:]
result = mzloom.open(out)
[getattr(mzloom, it) for it in mzloom.__all__ if it in {call!r}]
started = time.perf_counter()
{call}
open(scratch + "/seconds", "w").write(str(time.perf_counter() - started))
"""


def commands(result, scratch):
    out, inputs = result.path, result.manifest["inputs"]
    ids = [file["path"] for file in inputs["ids"]]
    yield "--help", ["--help"]
    yield "config", ["config"]
    described = {"spectra": inputs["spectra"][0]["path"], "ids": ids[0], "result": out}
    for kind, path in described.items():
        yield f"info, {kind}", ["info", path]
    yield "report", ["report", out]
    yield "report --figures", ["report", out, "--figures", scratch / "made"]
    if "comparisons" in result.tables:
        for setting in ("table=features", "table=peptides", "formula=group", "table=auto"):
            yield f"compare, {setting}", ["compare", out, "--set", f"compare.{setting}"]
    if len(ids) > 1:
        yield "align", ["align", *ids, "-o", scratch / "made"]
    for text in FORMATS:
        if text != "rnk" or "comparisons" in result.tables:
            yield (
                f"export {text}",
                ["export", out, "--format", *text.split(), "-o", scratch / "made"],
            )


def main():
    result, pattern = mzloom.open(sys.argv[1]), re.compile("".join(sys.argv[2:]))
    run = result.runs.collect().row(0, named=True)
    names = [
        result[table].head(10_000).sort("intensity").collect()[key][-1]
        for table, key in (("proteins", "protein_group"), ("peptides", "peptidoform"))
    ]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "scratch")
        for title, arguments in commands(result, scratch):
            if pattern.search(title):
                scratch.mkdir()
                cost = measure(sys.executable, "-m", "mzloom", *arguments)
                print(f"{title}: {cost}; wrote {disk_megabytes(scratch):.0f} MB", flush=True)
                shutil.rmtree(scratch)
        for call in filter(pattern.search, CALLS):
            scratch.mkdir()
            given = result.path, scratch, *names, run["run"], run["path"]
            cost = measure(sys.executable, "-c", TIMED.format(call=call), *given)
            seconds = float((scratch / "seconds").read_text())
            print(f"{call}: {seconds:.2f} s, {cost.megabytes:.0f} MB", flush=True)
            shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
