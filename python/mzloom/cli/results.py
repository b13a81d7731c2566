"""The commands that look into a finished result: compare and view."""

import sys
import threading
from contextlib import suppress
from pathlib import Path

from mzloom.cli.app import Assignments, app, limit_threads, settings_from
from mzloom.compat.status import DONE
from mzloom.errors import InputError


@app.command
def compare(out: Path, /, *, config: Path | None = None, assignments: Assignments = None) -> int:
    """Test proteins, peptides or features for differences between the design's groups.

    Parameters
    ----------
    out
        The result folder. Its table comparisons is replaced, and its report is drawn again.
        A later `mzloom run` keeps the settings that are given here.
    config
        A TOML file of settings. Only its section [compare] is used.
    assignments
        Change one setting, such as compare.table=peptides. This option may be repeated.
    """
    settings = settings_from(config, assignments)
    if other := [text for text in assignments or () if not text.strip().startswith("compare.")]:
        raise InputError(
            f"--set {other[0]}: `mzloom compare` takes only the settings of the section compare. "
            "To change another, repeat `mzloom run` with it."
        )
    limit_threads(None)
    from mzloom.cli.summary import print_comparisons
    from mzloom.engine.progress import progress_bars
    from mzloom.result import Result
    from mzloom.workflows.compare import compare_observed

    with progress_bars() as observer:
        compare_observed(result := Result(out), settings, observer)
    print_comparisons(result)
    return DONE


@app.command
def view(out: Path, /, *, port: int = 0, no_browser: bool = False) -> int:
    """Browse the raw chromatograms behind each protein, peptide or cluster.

    Parameters
    ----------
    out
        The result folder. Nothing in it is changed.
    port
        The port on this computer; any free one by default.
    no_browser
        Only print the address.
    """
    limit_threads(None)
    import webbrowser

    from mzloom.report.script import prepare_script
    from mzloom.result import Result
    from mzloom.view.server import make_server

    result = Result(out)
    prepare_script()
    with make_server(result, port) as server, suppress(KeyboardInterrupt):
        print(server.address, flush=True)
        print("Open this address in a browser. Ctrl-C stops the viewer.", file=sys.stderr)
        if not no_browser:
            # Opening may last as long as the browser does.
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.serve_forever()
    return DONE
