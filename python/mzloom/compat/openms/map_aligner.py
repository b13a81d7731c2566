"""MapAlignerIdentification."""

import re
from pathlib import Path

from mzloom.compat.openms.alignment import algorithm_options, alignment_settings, model_options
from mzloom.compat.openms.topp import COMMON, Tool, Values
from mzloom.compat.options import Option, Warn
from mzloom.errors import InputError
from mzloom.settings import resolve

OPTIONS = [
    Option("in", [], "The files to align, each one run; any format that `mzloom align` reads."),
    Option("out", [], "The aligned files."),
    Option("trafo_out", [], "The trafoXML files."),
    Option("reference:file", "", "`--reference`"),
    Option("reference:index", 0, "`--reference`; 0 is the consensus."),
    Option("design", "", "`--design`; files are matched to its rows by name."),
    Option("store_original_rt", False, "`--keep-original`"),
    Option("force", False, "Exit with 0, not 3, when a run cannot be aligned and keeps its times."),
    Option("threads", 1, "`--threads`; all cores are used if it is not given."),
    *COMMON,
    *algorithm_options("algorithm:", 0.5, feature_rt=False),
    *model_options("model:"),
]


def _kind(name: str) -> str | None:
    found = re.search(
        r"\.((?:id|feature|consensus|trafo|mz)xml|mzml|oms|raw)(\.gz|\.bz2)?$", name.lower()
    )
    return found[1] if found else None


def _work(values: Values, warn: Warn) -> int:
    from mzloom.align.file_maps import alignable_files, measure_maps
    from mzloom.align.write_files import warn_of_maps, write_copies
    from mzloom.engine.executor import Threads, thread_count
    from mzloom.engine.files import replacing
    from mzloom.engine.runner import Runner
    from mzloom.io.retime import copy_name
    from mzloom.io.trafo import write_trafo

    values.require("in")
    if not (values["out"] or values["trafo_out"]):
        raise InputError("Nothing would be written. Give -out, -trafo_out or both.")
    if values["reference:file"] and values["reference:index"]:
        raise InputError("Give -reference:file or -reference:index, not both.")
    files = alignable_files(values["in"])
    for name in ("out", "trafo_out"):
        if len(set(values[name])) not in (0, len(files)):
            raise InputError(
                f"-{name} needs a different name for each of -in's {len(files)} files."
            )
    for file, target in zip(files, values["out"], strict=False):
        if _kind(target) not in (None, _kind(copy := copy_name(file.name)) or _kind(target)):
            raise InputError(f"{target}: it would hold the format of {copy}. Give it that ending.")
    settings = values.settings() | alignment_settings(
        values, "algorithm:", "model:", values["model:type"], warn
    )
    # Like the original, it takes every best hit; unlike it, its default never runs backwards.
    chosen = any(name.startswith("model:") for name in values.given)
    settings |= {"anchors.fdr": 1, "rt_model.increasing": not chosen}
    reference = values["reference:index"] or None
    if values["reference:file"]:
        reference = alignable_files(values["reference:file"])[0]

    if not values["out"]:
        values.warn_if_changed("store_original_rt", "there is no -out", warn)
    threads = thread_count((values["threads"] or None) if "threads" in values.given else None)

    maps = measure_maps(
        Runner(workers=Threads(threads, 1)),
        files,
        reference,
        values["design"] or None,
        resolve(settings),
        True,
    )
    warn_of_maps(maps, warn)
    with replacing([Path(name) for name in values["out"]]) as targets:
        write_copies(maps, dict(zip(files, targets, strict=False)), values["store_original_rt"])
    trafos = {run.file: run.fitted.trafo for run in maps}
    for file, target in zip(files, values["trafo_out"], strict=False):
        write_trafo(trafos[file], Path(target))
    return 0 if values["force"] or all(run.fitted.aligned for run in maps) else 3


TOOL = Tool("MapAlignerIdentification", OPTIONS, _work)
