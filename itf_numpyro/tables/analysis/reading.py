"""What an analysis asks of the table's columns, before any kernel is chosen."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.roles import as_number
from itf_numpyro.tables.analysis.factors import FactorReader
from itf_numpyro.tables.analysis.formula import Formula, parse
from itf_numpyro.tables.analysis.request import Analysis
from itf_numpyro.tables.analysis.response import Response
from itf_numpyro.tables.choose import Named
from itf_numpyro.tables.rules.expression import Unreadable, reading


def read_analysis(
    asked: Analysis | str, columns: Columns, named: Named
) -> tuple[Columns, Formula, Response]:
    """The columns come back with those that stand in C() as categories."""
    analysis = asked if isinstance(asked, Analysis) else Analysis(asked)
    left_out = [analysis.event, *(name for name, kernel in named.items() if kernel is None)]
    formula = parse(analysis.formula, list(columns), [x for x in columns if x not in left_out])
    response = Response.of(analysis, formula, columns)
    covered = {x for k, own in named.items() if own is not None for x in own.columns or [k]}
    for name in covered & set(response.columns):
        raise ValueError(f"{name!r} is the outcome, which the analysis models. Drop its kernel.")
    if set(columns) <= {*left_out, *response.columns}:
        raise ValueError("The table has no column besides the outcome. Add the covariates.")
    declared = [
        columns[name].under(replace(columns[name].convention, declared="text"))
        for name in formula.categories
    ]
    declared += [as_number(columns[x]) for x in formula.columns if x not in formula.categories]
    return columns.replacing(x for x in declared if x.name not in covered), formula, response


def check_outcome_is_free(
    response: Response, rules: Iterable[str] | None, given: Iterable[Hashable]
) -> None:
    """The regression alone says what the outcome may be."""
    reader, outcomes = FactorReader(None), set(map(str, response.columns))
    for name in outcomes & set(map(str, [given] if isinstance(given, str) else given)):
        raise ValueError(f"{name!r} is the outcome, so it cannot be given. Take it out of `given`.")
    for text in [rules] if isinstance(rules, str) else rules if isinstance(rules, Iterable) else ():
        names = set()
        with suppress(Unreadable, TypeError), reading():  # which the rules' own reading reports
            names = reader.names_in(text)
        for name in outcomes & names:
            raise ValueError(
                f"The rule {text[:200]!r} names the outcome {name!r}, which follows its regression "
                "alone. Drop the rule. To keep an outcome positive, model its log."
            )
