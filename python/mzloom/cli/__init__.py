"""The command line."""

import gc
import io
import os
import signal
import sys
from contextlib import suppress

from cyclopts import CycloptsError

from mzloom import _core

# Importing these adds their commands.
from mzloom.cli import align, cohort, compat, export, results, shifts  # noqa: F401
from mzloom.cli.app import app
from mzloom.compat.status import BAD_INPUT, DONE, INTERRUPTED
from mzloom.errors import InputError

GC_ALLOCATIONS = 500_000
"""New objects between garbage collections: more than the imports make. Tables hold no cycles."""
INTERRUPT_SECONDS = 1.0
"""After Ctrl-C, for running tasks to end by themselves. The process is then ended, which is safe,
since results and cache entries appear whole or not at all."""
_INTERRUPTED = "Interrupted. Repeat the command to resume where it stopped."
_SHOW_CURSOR = "\x1b[?25h"
"""The progress bars hide it."""


def main() -> None:
    gc.set_threshold(GC_ALLOCATIONS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows has a code page that may lack the letters of a run's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # As it is in a background job.
        last_words = f"{_SHOW_CURSOR}\n{_INTERRUPTED}" if sys.stderr.isatty() else _INTERRUPTED
        _core.exit_after_interrupt(INTERRUPT_SECONDS, last_words, INTERRUPTED)
    status = execute(sys.argv[1:])
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    # All files are closed by now. Taking the modules apart would take a tenth of a second, and
    # after Ctrl-C the threads are not worth waiting for.
    os._exit(status)


def execute(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        # Another tool's flags, --help among them, are not for our parser.
        if arguments[:1] == ["compat"] and arguments[1:] and not arguments[1].startswith("-"):
            return compat.compat(*arguments[1:])
        return int(app(arguments, exit_on_error=False) or DONE)
    except CycloptsError:
        return BAD_INPUT
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except OSError as error:
        print(f"Error: {error}. Fix this, then repeat the command to resume.", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print(_INTERRUPTED, file=sys.stderr, flush=True)
        return INTERRUPTED
