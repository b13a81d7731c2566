"""trafoXML, in which OpenMS keeps a map of retention times as a model and the pairs it fits."""

from dataclasses import field
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

from mzloom._frozen import frozen
from mzloom._text import read_xml
from mzloom.errors import InputError

Value = str | int | float
_PAIRS = pl.Schema({"x": pl.Float64(), "y": pl.Float64(), "note": pl.String()})
_TYPES = {str: "string", int: "int", float: "float"}
_ADVICE = "Repeat the alignment that wrote this trafoXML file."


@frozen
class Trafo:
    model: str = "identity"
    parameters: dict[str, Value] = field(default_factory=dict)
    pairs: pl.DataFrame = field(default_factory=_PAIRS.to_frame)
    """Columns x, y and perhaps note."""


def read_trafo(path: Path) -> Trafo:
    root = read_xml(path, "TrafoXML")
    if (found := root.find("{*}Transformation")) is None:
        raise InputError(f"{path}: it has no Transformation element. {_ADVICE}")
    kinds = {name: kind for kind, name in _TYPES.items()}
    try:
        parameters: dict[str, Value] = {
            param.attrib["name"]: kinds.get(param.get("type", ""), str)(param.attrib["value"])
            for param in found.iterfind("{*}Param")
        }
        rows = [
            (float(pair.attrib["from"]), float(pair.attrib["to"]), pair.get("note"))
            for pair in found.iterfind(".//{*}Pair")
        ]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: a Param or Pair has a missing or bad value ({error}). {_ADVICE}"
        ) from None
    pairs = pl.DataFrame(rows, _PAIRS, orient="row")
    if not (pairs["x"] + pairs["y"]).is_finite().all():
        raise InputError(f"{path}: a Pair is not a finite number. {_ADVICE}")
    return Trafo(found.get("name", "none"), parameters, pairs)


def write_trafo(trafo: Trafo, path: Path) -> None:
    root = ElementTree.Element("TrafoXML", version="1.1")
    model = ElementTree.SubElement(root, "Transformation", name=trafo.model)
    for name, value in trafo.parameters.items():
        ElementTree.SubElement(
            model, "Param", type=_TYPES[type(value)], name=name, value=str(value)
        )
    if len(trafo.pairs):
        pairs = ElementTree.SubElement(model, "Pairs", count=str(len(trafo.pairs)))
        for pair in trafo.pairs.iter_rows(named=True):
            note = {"note": pair["note"]} if pair.get("note") else {}
            ElementTree.SubElement(
                pairs, "Pair", {"from": repr(pair["x"]), "to": repr(pair["y"]), **note}
            )
    ElementTree.indent(root, "\t")
    path.write_bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n")
