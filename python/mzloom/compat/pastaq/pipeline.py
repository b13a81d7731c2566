"""`dda_pipeline`: run mzloom, then write its result in PASTAQ's layout."""

import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mzloom.compat.pastaq.inputs import read_inputs, write_design
from mzloom.compat.pastaq.parameters import disagreements, translate
from mzloom.compat.pastaq.save import save_plots, save_tables
from mzloom.errors import InputError
from mzloom.io.paths import PathLike
from mzloom.result import Result
from mzloom.workflows.run import run

RESULT = "mzloom"


def dda_pipeline(
    pastaq_parameters: dict[str, Any],
    input_files: Iterable[dict[str, Any]],
    output_dir: PathLike = "pastaq",
    force_override: bool = False,
    save_grid: bool = False,
) -> Result:
    """Write PASTAQ's tables to `output_dir`/quant, and figures to `output_dir`/quality.

    Each input file is a dictionary with `raw_path`, and optionally `ident_path`, `group`,
    `reference` and `stem`. The tables always follow the parameters and files of this call;
    `force_override` is needed only to replace tables that PASTAQ itself wrote.

    Returns mzloom's own result, which is kept in `output_dir`/mzloom with its report.
    """
    translation, entries, out = translate(pastaq_parameters), list(input_files), Path(output_dir)
    messages = list(translation.warnings)
    files = read_inputs(entries, messages.append)
    if save_grid:
        messages.append("save_grid is not used. mzloom.resample gives the grid of a run.")
    _warn(messages)
    _prepare(out, force_override)
    write_design(files, design := out / RESULT / "design.tsv")
    result = run(
        [file.spectra for file in files],
        out / RESULT,
        ids={file.run: file.ids for file in files if file.ids},
        design=design,
        features=True,
        settings=translation.settings,
        overwrite=True,
    )
    _warn(disagreements(translation, result["runs"].collect()))
    if len(result["chromatograms"].select("polarity", "faims_cv").unique().collect()) > 1:
        _warn([_MIXED_CHANNELS])
    save_tables(result, files, translation, out)

    # PASTAQ completes both arguments in place, and scripts go on to read the stems from them.
    for entry, file in zip(entries, files, strict=True):
        entry.update({"ident_path": "none", "stem": file.stem, "group": file.group} | entry)
    pastaq_parameters["input_files"] = entries
    text = json.dumps(pastaq_parameters, default=_plain)
    (out / "parameters.json").write_text(text, encoding="utf-8")
    save_plots(result, files, translation, out)
    print(f"PASTAQ's tables are in {out / 'quant'}, and mzloom's with a report in {out / RESULT}.")
    if any(file.ids for file in files):
        print(_PLAIN_SUMS)
    return result


_PLAIN_SUMS = (
    "As in PASTAQ, peptides_data.csv and protein_groups.csv are plain sums of features. "
    "proteins.parquet has more accurate ratios: it is normalised, and missing ions do not bias it."
)
_MIXED_CHANNELS = (
    "The runs have several polarities or FAIMS voltages. Each is processed by itself, but PASTAQ's "
    f"tables cannot tell them apart. Set polarity, or look the IDs up in the tables in {RESULT}/."
)


def _warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=3)


def _plain(value: Any) -> Any:
    """Paths and numpy values, for JSON."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _prepare(out: Path, force_override: bool) -> None:
    # PASTAQ would have kept them, and they may have taken hours.
    if not (force_override or (out / RESULT).is_dir()) and any((out / "quant").glob("*.csv")):
        raise InputError(
            f"{out}: it has tables that mzloom did not write. "
            "Choose another output_dir, or pass force_override=True to replace them."
        )
    try:
        for name in (RESULT, "quant", "quality"):
            (out / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: cannot be used as the output folder ({error.strerror}). Choose another."
        ) from None
