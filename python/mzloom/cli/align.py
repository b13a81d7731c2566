"""`mzloom align`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from mzloom.cli.app import Assignments, Files, Out, app, limit_threads, settings_from, warn
from mzloom.compat.status import DONE, INCOMPLETE
from mzloom.errors import listing


@app.command
def align(
    *files: Path,
    out: Out,
    reference: str | None = None,
    design: Path | None = None,
    trafos: Annotated[Files, Parameter(name="--trafo")] = None,
    keep_original: bool = False,
    config: Path | None = None,
    assignments: Assignments = None,
    overwrite: bool = False,
) -> int:
    """Align the retention times of several files, and write aligned copies and trafoXML files.

    Parameters
    ----------
    files
        Search results, featureXML or consensusXML files, with or without their spectra files.
        Spectra files can also be aligned alone.
    out
        The folder for the aligned files.
    reference
        What to align to: a file, the name of a run, or an input file's position (1 is the first).
        By default, the files are aligned to their consensus.
    design
        An experimental design. Each of its fractions is aligned separately.
    trafos
        Apply these trafoXML files instead of computing an alignment.
        Give one for all input files, or one for each.
    keep_original
        Also keep each retention time from before alignment, under the name original_RT.
    config
        A TOML file of settings; see the sections anchors and rt_model.
    assignments
        Change one setting, written as section.key=value. This option may be repeated.
    overwrite
        Replace an earlier alignment in this folder even if it was of other files.
    """
    settings = settings_from(config, assignments)
    limit_threads(None)
    from mzloom.workflows.align import Request, align_observed

    numbered = reference is not None and reference.isdecimal() and not Path(reference).exists()
    axis = int(reference) if reference and numbered else reference
    request = Request(files, axis, design, trafos or (), keep_original, overwrite)
    result = align_observed(request, out, settings, warn)
    count, unaligned = result["alignment"].collect()["run"].n_unique(), result.manifest["unaligned"]
    without = f", but not {listing(unaligned, len(unaligned))}" if unaligned else ""
    print(f"Aligned {count - len(unaligned)} of {count} runs{without}: {result.path}")
    return INCOMPLETE if unaligned else DONE
