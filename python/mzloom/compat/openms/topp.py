"""The command line and the INI files that OpenMS's tools share."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mzloom._frozen import frozen
from mzloom._text import read_xml
from mzloom.compat.options import Option, Value, Warn, as_text, help_text, ignored
from mzloom.compat.status import BAD_INPUT, DONE
from mzloom.errors import InputError, suggestion

VERSION = "3.0.0"
"""The version of OpenMS whose options these are."""


COMMON = [
    *ignored("", {"log": ""}, "Messages go to standard error."),
    *ignored("", {"debug": 0}, "There is no debug output."),
    Option("test", False, "Has no effect: the output holds no dates or random numbers."),
    Option("no_progress", False, "No progress is shown."),
]
MAX_INI_DEPTH = 16
"""Levels of INI sections that are read: deeper than any option, and a bound on the recursion."""
COMPARED_DIGITS = 6
"""Significant digits in which a number must match its default, since INI files round it."""
MISSPELLING_SIMILARITY = 0.85
"""The similarity (0 to 1) for a suggestion. It is high, as options share long prefixes."""
_INI_OPTIONS = [
    Option("ini", "", "Read the options from this INI file; flags come first."),
    Option("instance", 1, "The section of the INI file."),
    Option("write_ini", "", "Write an INI file of the options, and stop."),
]


@frozen
class Tool:
    name: str
    options: Sequence[Option]
    work: Callable[["Values", Warn], int]

    def main(self, arguments: Sequence[str], warn: Warn) -> int:
        known = {option.name: option for option in (*self.options, *_INI_OPTIONS)}
        if not arguments or {"--help", "--helphelp", "-h"} & set(arguments):
            print(help_text(self.name, known.values()))
            return DONE if arguments else BAD_INPUT
        given = _parse(arguments, known)
        if ini := given.get("ini"):
            given = self._read_ini(Path(str(ini)), given.get("instance", 1), known, warn) | given
        elif "instance" in given:
            warn("-instance is ignored without -ini.")
        values = Values(known, given)
        if values["write_ini"]:
            self._write_ini(Path(values["write_ini"]), values)
            return DONE
        for option in self.options:
            if option.ignored and values.changed(option.name):
                warn(f"-{option.name} has no counterpart. {option.meaning}")
        return self.work(values, warn)

    def _read_ini(
        self, path: Path, instance: Value, known: Mapping[str, Option], warn: Warn
    ) -> dict[str, Value]:
        items = dict(_items(read_xml(path, "PARAMETERS"), ""))
        prefixes = ("common:", f"common:{self.name}:", f"{self.name}:{instance}:")
        if not any(name.startswith(prefixes) for name in items):
            raise InputError(
                f"{path}: it has no section {instance} for {self.name}. -write_ini writes one."
            )
        given = {}
        for prefix in prefixes:
            for full_name, words in items.items():
                name = full_name.removeprefix(prefix)
                if name in known and words not in ([], [""]):
                    given[name] = _value(known[name], words, f"{path}: ")
                elif name not in known and full_name.startswith(prefixes[2]) and name != full_name:
                    warn(
                        f"{path}: {name} is no option of {self.name} {VERSION}, and is ignored."
                        + suggestion(name, known, cutoff=MISSPELLING_SIMILARITY)
                    )
        return given

    def _write_ini(self, path: Path, values: "Values") -> None:
        root = ElementTree.Element("PARAMETERS", version="1.7.0")
        tool = ElementTree.SubElement(root, "NODE", name=self.name, description="")
        ElementTree.SubElement(tool, "ITEM", name="version", value=VERSION, type="string")
        nodes = {"": ElementTree.SubElement(tool, "NODE", name="1", description="")}

        def node(path: str) -> ElementTree.Element:
            if path not in nodes:
                parent, _, name = path.rpartition(":")
                nodes[path] = ElementTree.SubElement(
                    node(parent), "NODE", name=name, description=""
                )
            return nodes[path]

        for option in self.options:
            (parent, _, name), value = option.name.rpartition(":"), values[option.name]
            kind = {int: "int", float: "double"}.get(type(option.default), "string")
            facts = {"name": name, "type": kind, "description": option.meaning.replace("`", "")}
            if choices := ("true", "false") if isinstance(value, bool) else option.choices:
                facts["restrictions"] = ",".join(choices)
            if isinstance(value, list):
                listed = ElementTree.SubElement(node(parent), "ITEMLIST", facts)
                for text in value:
                    ElementTree.SubElement(listed, "LISTITEM", value=text)
            else:
                ElementTree.SubElement(node(parent), "ITEM", facts, value=as_text(value))
        ElementTree.indent(root)
        path.write_bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n")


@frozen
class Values:
    known: Mapping[str, Option]
    given: Mapping[str, Value]

    def __getitem__(self, name: str) -> Any:
        return self.given.get(name, self.known[name].default)

    def changed(self, prefix: str) -> bool:
        """Whether this option, or any in this section, is not at its default."""
        return any(
            _rounded(value) != _rounded(self.known[name].default)
            for name, value in self.given.items()
            if name == prefix or name.startswith(prefix + ":")
        )

    def warn_if_changed(self, prefix: str, cause: str, warn: Warn) -> None:
        """For an option, or a section of them, that another option makes idle."""
        for name in self.given:
            if f"{name}:".startswith(f"{prefix}:") and self.changed(name):
                warn(f"-{name} is ignored, since {cause}.")

    def settings(self) -> dict[str, Any]:
        return {option.setting: self[name] for name, option in self.known.items() if option.setting}

    def require(self, *names: str) -> None:
        for name in names:
            if not self[name]:
                raise InputError(f"-{name} is missing. --help lists the options.")


def _rounded(value: Value) -> object:
    """The value in a form in which numbers compare equal whatever their notation."""
    if isinstance(value, list):
        return [_rounded(element) for element in value]
    try:
        return f"{float(value):.{COMPARED_DIGITS}g}"
    except ValueError:
        return value


def _parse(arguments: Sequence[str], known: Mapping[str, Option]) -> dict[str, Value]:
    words: dict[str, list[str]] = {}
    current = None
    for argument in arguments:
        if re.match(r"-+[A-Za-z]", argument):
            if (name := argument.lstrip("-")) not in known:
                raise InputError(
                    f"There is no option {argument}.{suggestion(name, known)} --help lists them."
                )
            current = words[name] = []
        elif current is None:
            raise InputError(
                f'"{argument}" must come after the name of an option. --help lists the options.'
            )
        else:
            current.append(argument)
    return {name: _value(known[name], texts, "-") for name, texts in words.items()}


def _value(option: Option, words: list[str], origin: str) -> Value:
    kind = type(option.default)
    if kind is list:
        return words
    if kind is bool and words in ([], ["true"], ["false"]):
        return words != ["false"]
    expected = {bool: "true or false", int: "a whole number", float: "a number"}.get(kind)
    expected = f"one of {', '.join(option.choices)}" if option.choices else expected or "one value"
    try:
        if len(words) == 1 and kind is not bool and words[0] in (option.choices or words):
            return kind(words[0])
    except ValueError:
        pass
    raise InputError(f'{origin}{option.name} must be {expected}, not "{" ".join(words)}".')


def _items(node: ElementTree.Element, prefix: str) -> Iterator[tuple[str, list[str]]]:
    for child in node:
        name = prefix + child.get("name", "")
        if child.tag == "NODE" and name.count(":") < MAX_INI_DEPTH:
            yield from _items(child, f"{name}:")
        elif child.tag == "ITEMLIST":
            yield name, [item.get("value", "") for item in child]
        elif child.tag == "ITEM":
            yield name, [child.get("value", "")]
