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
    contrast: str | None = None,
    overwrite: bool = False,
    max_qc_cv: float | None = None,
    min_sample_to_blank: float | None = None,
    min_evidence: str | None = None,
) -> int:
    """Write a result in a format that other programs read.

    Parameters
    ----------
    out
        The result folder.
    format
        mztab, mzidentml, sdrf, msstats, msstatstmt, triqler, consensusxml, featurexml,
        proteobench, rnk, anndata, tsv or csv. For small molecules, also mztab-m, mgf, gnps, sirius
        or metaboanalyst.
    path
        The file to write; for featurexml and gnps, a folder. For mzidentml, a name that ends
        in .gz compresses it.
    table
        The table to export.
        For tsv, csv and anndata, the default is proteins, or feature_quant without search results.
        For a list of compounds, it is concentrations or else compound_quant.
        For consensusxml, choose ions or feature_quant.
    contrast
        For rnk, the contrast that ranks the genes, if there are several.
    overwrite
        Replace a file that is no unedited export of this result.
    max_qc_cv
        Leave out compounds that vary more in the QC runs, such as 0.3 for 30%.
    min_sample_to_blank
        Leave out compounds that are less than this many times higher than in the blanks.
    min_evidence
        Leave out compounds without a name, or with less evidence for it.
        From the weakest: "mass", "mass and time", "spectrum" and "spectrum and time".
    """
    limit_threads(None)
    from mzloom.export import export_result

    written = export_result(
        out,
        format,
        path,
        table=table,
        contrast=contrast,
        overwrite=overwrite,
        max_qc_cv=max_qc_cv,
        min_sample_to_blank=min_sample_to_blank,
        min_evidence=min_evidence,
    )
    print(written)
    return DONE
