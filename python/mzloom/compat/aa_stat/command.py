"""What the two command lines share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mzloom._frozen import frozen
from mzloom.compat.aa_stat.config import read_config
from mzloom.compat.options import Option, Warn, help_text
from mzloom.compat.status import BAD_INPUT, DONE
from mzloom.errors import InputError

FOLDER = "aa_stat.mzloom"
SHARED = [
    Option("--params", "", "The configuration file."),
    Option("--dir", ".", f"Where its tables go; an ordinary result goes to `{FOLDER}` in it."),
    Option("--mgf", [], "The spectra."),
    Option("--mzml", [], "The spectra."),
    Option("-n", "", "`--threads`"),
    Option("-v", "1", "Only warnings and progress are printed.", ignored=True),
]
_OTHER_NAMES = {
    "-n": "--processes",
    "-v": "--verbosity",
    "-db": "--fasta",
    "-x": "--optimize-fixed-mods",
    "-s": "--skip",
    "-je": "--java-executable",
    "-ja": "--java-args",
}
Values = dict[str, Any]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. --help lists the options.")


@frozen
class Tool:
    name: str
    options: Sequence[Option]
    work: Callable[[Values, Values, Path, int | None, Warn], None]
    """From the flags, the configuration, the output folder and the threads."""

    def main(self, arguments: Sequence[str], warn: Warn) -> int:
        flags = [option for option in self.options if option.name.startswith("-")]
        if not arguments or {"-h", "--help"} & set(arguments):
            print(help_text(self.name, flags, dash=""))
            return DONE if arguments else BAD_INPUT
        parser = _Parser(self.name, add_help=False)
        for flag in flags:
            kinds: dict[type, Values] = {list: {"nargs": "+"}, bool: {"action": "store_true"}}
            kind = (
                {"nargs": "?", "const": "1"}
                if flag.name == "-s"
                else kinds.get(type(flag.default), {})
            )
            names = filter(None, (flag.name, _OTHER_NAMES.get(flag.name)))
            parser.add_argument(*names, dest=flag.name.lstrip("-"), default=flag.default, **kind)
        # Java's own flags look like ours.
        words = list(arguments)
        for at in reversed(range(len(words) - 1)):
            if words[at] in ("-ja", "--java-args"):
                words[at : at + 2] = ["=".join(words[at : at + 2])]
        given = vars(parser.parse_args(words))
        for flag in flags:
            if flag.ignored and given[flag.name.lstrip("-")] != flag.default:
                warn(f"{flag.name} is ignored. {flag.meaning}")
        config = read_config(Path(given["params"]) if given["params"] else None, warn)
        threads = whole_number(given["n"] or f"{config['processes']:g}", "-n")
        self.work(given, config, Path(given["dir"]), threads or None, warn)
        print(f"{self.name}'s tables are in {given['dir']}, and mzloom's in {FOLDER} there.")
        return DONE


def whole_number(text: str, flag: str) -> int:
    if not text.isdecimal():
        raise InputError(f'{flag} must be a whole number, not "{text}".')
    return int(text)
