"""Write the pages that are made from the code: `make docs`."""

import importlib
import re
from itertools import groupby
from pathlib import Path

from mzloom.cli.compat import TOOLS
from mzloom.schema import TABLES
from mzloom.settings import as_toml

TABLES_HEAD = """\
# Tables

Each table is stored as `OUT/NAME.parquet`, which is one file or a folder of parts. In polars,
`pl.read_parquet` reads either. Most analyses start from [`proteins`](#proteins),
[`peptides`](#peptides) or, for metabolomics, [`feature_quant`](#feature_quant).

Times are in seconds. A missing value is null or has no row; it is never zero. A transfer is a match
between runs (MBR), and the [glossary](glossary.md) explains the other terms. Messages and reasons
that are given in words may be reworded, so scripts should not depend on their text.

To save disk space, measured values are rounded far below their noise. An m/z is kept to about
0.002 ppm, and an intensity to about 15 parts in a million.

<!-- `make docs` writes this page from `python/mzloom/schema`. -->
"""
SETTINGS_HEAD = """\
# Settings

You do not have to set anything. To change one setting, use `--set section.key=value`. To change
several, put them in a file and use `--config FILE`. If both name a setting, `--set` wins. In
Python, pass `settings={"section.key": value}` or the path of the file. The settings that a result
was made with are in `OUT/manifest.json`.

An FDR limit is the largest q-value that is accepted, and a share is a number from 0 to 1. The
[glossary](glossary.md) explains the other terms. `mzloom config` prints the following file:
"""


def option_table(marker):
    """A replaced tool's options. Neighbours with the same description share a row."""
    tool = importlib.import_module(f"mzloom.compat.{TOOLS[marker[1]]}").TOOL
    rows = [marker[0].partition("\n")[0], "| Option | In mzloom |", "|---|---|"]
    by_text = groupby(tool.options, lambda option: "Ignored. " * option.ignored + option.meaning)
    for text, options in by_text:
        rows.append(f"| {', '.join(f'`{option.name}`' for option in options)} | {text} |")
    return "\n".join([*rows, ""])


def pages():
    switching = Path(__file__).with_name("switching.md").read_text("utf-8")
    tables = [TABLES_HEAD]
    for name, table in TABLES.items():
        tables += [
            f"## {name}\n",
            table.meaning + "\n",
            "| Column | Type | Meaning |\n|---|---|---|",
        ]
        tables += [
            f"| `{column}` | {kind} | {text} |" for column, (kind, text) in table.columns.items()
        ]
        tables.append("")
    return {
        "switching.md": re.sub(r"<!-- options of (\w+) -->\n(?:\|.*\n)*", option_table, switching),
        "tables.md": "\n".join(tables),
        "settings.md": f"{SETTINGS_HEAD}\n```toml\n{as_toml()}```\n",
    }


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, "utf-8")
