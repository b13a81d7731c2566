"""The terms of compare.formula, and the values that the design gives its variables.

formulaic only parses the text. It would evaluate a term as Python, and a result's settings may
come from someone else.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.differential.covariates import MAX_CATEGORY_SHARE, filled_cells, trend_of
from mzloom.differential.questions import ANY_DIFFERENCE, Variable
from mzloom.differential.units import in_one_unit
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.design import one_spelling
from mzloom.io.design_columns import covariate_name
from mzloom.io.groups import controls_first
from mzloom.io.paths import natural_order
from mzloom.settings.sections import Compare

_CALL = re.compile(r"(C|factor|trend|log|log2|log10)\(`?([^`(),]+)`?\)")
_NO_FACTORS = ("replicate", "bioreplicate", "order")


@frozen
class Formula:
    terms: list[tuple[Variable, ...]]
    variables: list[Variable]


def read_formula(text: str, runs: pl.DataFrame, covariates: pl.DataFrame) -> Formula:
    """The variables have a value for each of the `runs`. A term of the subjects is left out, since
    pairing allows for them."""
    terms, columns = _terms(text), _with_own_columns(runs, covariates)
    calls = dict.fromkeys(call for term in terms for call in term)
    variables = {call: _variable(*call, runs, columns) for call in calls}
    if len({name for _, name in calls}) < len(calls):
        raise InputError(f'compare.formula: "{text}" uses one column in two ways. Choose one.')
    kept = {
        call: variable for call, variable in variables.items() if not _is_subject(variable, runs)
    }
    found = [tuple(kept[call] for call in term) for term in terms if set(term) <= kept.keys()]
    if not found:
        raise InputError(f'compare.formula: "{text}" names nothing to compare. Add a factor.')
    return Formula(found, [*kept.values()])


def implied_formula(
    runs: pl.DataFrame, covariates: pl.DataFrame, contrasts: Sequence[str], settings: Compare
) -> str:
    """For contrasts that name no two groups. It is empty if they name nothing else either."""
    wanted = [text for text in contrasts if text != ANY_DIFFERENCE]
    if not wanted:
        return "group"
    cells = covariates.join(runs.select("run", "group"), on="run")
    columns = cells.group_by("name").agg(
        values=pl.col("value").unique(),
        divides=pl.struct("group", "value").n_unique() > pl.n_unique("group"),
    )
    skipped = [*_NO_FACTORS, *map(covariate_name, settings.covariates)]
    columns = columns.filter(pl.col("values").list.len() > 1, ~pl.col("name").is_in(skipped))
    named = set(re.split(" vs | in ", wanted[0])[:2])
    owners = [row for row in columns.sort("name").rows() if len(named & set(row[1])) == 2]
    if len(owners) != 1:
        return ""
    name, _, divides = owners[0]
    count = runs["group"].n_unique()
    if divides:
        return f"C(`{name}`)" + " * group" * (count > 1)
    # The groups are then combinations of it with other columns.
    factors = columns.filter(~pl.col("divides"), pl.col("values").list.len() < count)["name"]
    combinations = cells.filter(pl.col("name").is_in(factors.implode())).sort("name")
    if combinations.group_by("run").agg("value")["value"].n_unique() != count:
        raise InputError(
            f'compare.contrasts: "{wanted[0]}" pools several groups, but no column says what else '
            f'they differ in. Add one, such as time, and set compare.formula = "{name} * time".'
        )
    return " * ".join(f"C(`{factor}`)" for factor in [name, *sorted(set(factors) - {name})])


def _terms(text: str) -> list[tuple[tuple[str, str], ...]]:
    """Each has the function and the column of its variables."""
    from formulaic import Formula as Parsed  # It takes half a second to import.
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    example = 'Write it like "genotype * time", with the names of the design\'s columns.'
    try:
        parsed = Parsed(text.rpartition("~")[2])
    except (FormulaicError, SyntaxError) as error:
        fault = str(error).partition("\n")[0]
        raise InputError(f'compare.formula: "{text}" cannot be read. {fault} {example}') from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f'compare.formula: "{text}" has several parts. {example}')

    def call(factor: str, method: str) -> tuple[str, str]:
        if method == "lookup":
            return "", covariate_name(factor)
        if not (found := _CALL.fullmatch(factor)):
            raise InputError(
                f'compare.formula: "{factor}" is not known. A column may stand alone, or inside '
                "C(), trend() or log()."
            )
        return found[1], covariate_name(found[2])

    terms = (
        [(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed
    )
    calls = (tuple(call(*factor) for factor in term if factor[1] != "literal") for term in terms)
    return [term for term in calls if term]


def _with_own_columns(runs: pl.DataFrame, covariates: pl.DataFrame) -> pl.DataFrame:
    own = runs.unpivot(["group", "subject"], index="run", variable_name="name")
    return pl.concat([own, covariates.filter(~pl.col("name").is_in(["group", "subject"]))])


def _variable(function: str, name: str, runs: pl.DataFrame, columns: pl.DataFrame) -> Variable:
    if name not in (known := columns["name"].unique().sort()):
        raise InputError(
            f'compare.formula: the design has no column "{name}".{suggestion(name, known)} '
            f"Choose from {listing(known, 20)}."
        )
    cells = filled_cells(runs.with_columns(unit="sample"), columns, name, "compare.formula")
    if len(split := cells.filter(pl.n_unique("value").over("sample") > 1)):
        raise InputError(
            f'compare.formula: the runs of the sample "{split["sample"][0]}" differ in "{name}". '
            "Make them different samples, or name that column in compare.covariates instead."
        )
    if cells["value"].n_unique() < 2:
        raise InputError(f'compare.formula: all samples have the same "{name}". Leave it out.')
    is_named = function in ("C", "factor") or (not function and name in ("group", "subject"))
    if is_named:
        return _categories(name, cells)
    converted = in_one_unit(cells["value"]) if function else None
    numbers = pl.Series(converted) if converted else trend_of(name, cells, bool(function))
    if numbers is None:
        return _categories(name, cells)
    if function.startswith("log"):
        if (numbers <= 0).any():
            raise InputError(
                f'compare.formula: "{name}" has a value of 0 or less, without a logarithm. Write '
                f"C({name}), or give the design a column with the scale that you want."
            )
        numbers = numbers.log()
    values = numbers.to_numpy()
    ends = [cells["value"][int(at)] for at in (values.argmin(), values.argmax())]
    is_stepped = numbers.n_unique() <= MAX_CATEGORY_SHARE * cells["sample"].n_unique()
    return Variable(name, ends, (values - values.min()) / np.ptp(values), True, is_stepped)


def _categories(name: str, cells: pl.DataFrame) -> Variable:
    """The order of the design's rows decides only that of its groups, as without a formula."""
    texts = cells["value"] if name in ("group", "subject") else one_spelling(cells["value"])
    levels = texts.gather(cells["design_row"].arg_sort()).unique(maintain_order=True).to_list()
    if name != "group":
        levels.sort(key=natural_order)
        amounts = in_one_unit(levels) or pl.Series(levels).cast(float, strict=False).to_list()
        if None not in amounts:
            levels.sort(key=dict(zip(levels, amounts, strict=True)).__getitem__)
    levels = controls_first(levels)
    return Variable(name, levels, texts.cast(pl.Enum(levels)).to_physical().to_numpy() * 1.0)


def _is_subject(variable: Variable, runs: pl.DataFrame) -> bool:
    if variable.is_trend or variable.name == "group":
        return False
    both = runs.select("subject", level=variable.values)
    return both.n_unique() == both["subject"].n_unique() == len(variable.levels)
