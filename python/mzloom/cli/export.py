"""`mzloom export`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from mzloom.cli.app import app, limit_threads
from mzloom.compat.status import DONE


@app.command
def export(
    out: Path,
    /,
    *,
    format: str,
    path: Annotated[Path, Parameter(name=["--out", "-o"])],
    table: str | None = None,
    overwrite: bool = False,
) -> int:
    """Write a result in a format that other programs read.

    Parameters
    ----------
    out
        The result folder.
    format
        mztab, mzidentml, msstats, triqler, consensusxml, featurexml, proteobench, anndata, tsv
        or csv. For small molecules, also mztab-m, mgf, gnps, sirius or metaboanalyst.
    path
        The file to write; for featurexml and gnps, a folder. For mzidentml, a name that ends
        in .gz compresses it.
    table
        The table to export.
        For tsv, csv and anndata, the default is proteins, or feature_quant without search results.
        For consensusxml, choose ions or feature_quant.
    overwrite
        Replace a file that is no unedited export of this result.
    """
    limit_threads(None)
    from mzloom.export import export_result

    print(export_result(out, format, path, table=table, overwrite=overwrite))
    return DONE
