"""The pages' templates, which escape all text."""

from functools import cache
from typing import Any

from jinja2 import Environment, FileSystemBytecodeCache, FunctionLoader, StrictUndefined

from mzloom.report.script import asset


def render_template(template: str, /, **values: Any) -> str:
    """`template` is a package and a file, such as view/view.html."""
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(lambda name: asset(*name.split("/"))),
        bytecode_cache=FileSystemBytecodeCache(),  # Compiling takes longer than all figures do.
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["asset"] = asset
    environment.filters["thousands"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
