"""A formula's text as an outcome and terms. Formulaic parses it, and evaluates none of it."""

import ast
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from itf_numpyro.columns.frames import as_frame
from itf_numpyro.tables.analysis.factors import Factor, FactorReader
from itf_numpyro.tables.rules.expression import Unreadable, quoted, reading
from itf_numpyro.tables.rules.rule_set import column_called

#: What may be taken of a normal outcome.
TRANSFORMS = ("log", "log1p", "log2", "log10", "sqrt")
_LONGEST, _MOST_TERMS, _HIGHEST_ORDER = 20_000, 500, 4

#: A column of the design, as its factors: each one's place, and its level or −1 for a number.
Product = tuple[tuple[int, int], ...]


@contextmanager
def blaming(formula: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise ValueError(f"The formula {formula[:200]!r} cannot be used: {error}") from None


class Formula(NamedTuple):
    text: str
    outcome: Hashable
    transform: str | None
    labels: list[str]  # of the factors, as their coefficients are named
    factors: list[str]  # as `FactorReader` reads them
    terms: list[tuple[int, ...]]  # each one's factors; none for the intercept
    offsets: list[str]
    categories: list[Hashable]  # the columns that stand in C()
    columns: list[Hashable]  # and those that stand anywhere on the right


def parse(text: str, columns: Collection[Hashable], dot: Collection[Hashable]) -> Formula:
    """`dot` has the columns that a full stop stands for, less the outcome."""
    reader = FactorReader(None)
    with blaming(text):
        left, right = _sides(text, dot)
        with reading():
            outcome, transform = _outcome(reader, _as_expression(left), columns)
            own = {_as_expression(x): x.expr for term in right for x in term if x.expr != "1"}
            offsets = [x for x in own if reader.is_call(reader.tree(x), "offset")]
            inside = (reader.category_in(reader.tree(x)) for x in own)
            categories = [column_called(x, columns) for x in inside if x is not None]
            names = set().union(*map(reader.names_in, own))
        factors = [x for x in own if x not in offsets]
        terms = [[_as_expression(x) for x in term if x.expr != "1"] for term in right]
        if any(len(term) > 1 and set(term) & set(offsets) for term in terms):
            raise Unreadable("an offset cannot be part of an interaction. Add it with +.")
    places = [tuple(map(factors.index, x)) for x in terms if not set(x) & set(offsets)]
    labels = [own[x] for x in factors]
    named = [x for x in columns if str(x) in names]
    return Formula(text, outcome, transform, labels, factors, places, offsets, categories, named)


def _sides(text: str, dot: Collection[Hashable]) -> tuple[Any, list[Sequence[Any]]]:
    """The left side's one factor, and the factors of each term on the right."""
    from formulaic import Formula as Parsed  # when first needed: it is slow to load
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    _check_size(text, len(dot))
    try:
        known = {"__formulaic_variables_available__": [str(x) for x in dot]}
        parsed = Parsed.from_spec(text, ordering="none", context=known)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = "Random effects are not offered." if "|" in text else str(error).split("\n")[0]
        raise Unreadable(f"{cause.rstrip('.')}. Write it as in 'y ~ x + z + x:z'.") from None
    left, right = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise Unreadable("it needs an outcome, a ~ and one sum of terms, as in 'y ~ x + z'.")
    if len(left) != 1 or len(left[0].factors) != 1:
        raise Unreadable("it needs one outcome on its left. For survival, use Analysis(event=).")
    if len(right) > _MOST_TERMS:
        raise Unreadable(f"it has {len(right):,} terms, and the limit is {_MOST_TERMS}.")
    for term in right:
        if any(x.eval_method.value == "literal" for x in term.factors) and str(term) != "1":
            raise Unreadable(f"the term {term} has a number in it. Put arithmetic inside I().")
    return left[0].factors[0], [term.factors for term in right]


def _check_size(text: str, columns: int) -> None:
    """The parser would multiply a formula out before anything could count its terms."""
    if len(text) > _LONGEST:
        raise Unreadable(f"it is longer than {_LONGEST:,} characters.")
    bare = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*"|\{[^{}]*\}""", "x", text)
    bare = re.sub(r"\w\.\w", "x", bare)
    while (shorter := re.sub(r"\w+\([^()]*(\([^()]*\)[^()]*)*\)", "x", bare)) != bare:
        bare = shorter
    if re.search(r"\w\s*(\*\*|\^)", bare):
        raise Unreadable("outside I(), a power crosses terms. Write a square as I(x**2).")
    width = 1 + bare.count("+") + bare.count(".") * columns
    powers = [int(x[:3]) for x in re.findall(r"(?:\*\*|\^)\s*(\d+)", bare)]
    crossed = max(map(len, re.sub(r"[^*+()]|\*\*|\([^()]*\)", "", bare).split("+")))
    if crossed > 7 or any(x > _HIGHEST_ORDER or width**x > 1e6 for x in powers):
        raise Unreadable(f"it multiplies out to too many terms. The limit is {_MOST_TERMS}.")


def _as_expression(factor: Any) -> str:
    return quoted(factor.expr) if factor.eval_method.value == "lookup" else str(factor.expr)


def _outcome(
    reader: FactorReader, text: str, columns: Collection[Hashable]
) -> tuple[Hashable, str | None]:
    node = reader.plain(reader.tree(text))
    transform = next((x for x in TRANSFORMS if reader.is_call(node, x)), None)
    name = reader.name_in(node.args[0] if transform and isinstance(node, ast.Call) else node)
    if name is None:
        raise Unreadable(
            f"its outcome must be a column, or one of {', '.join(TRANSFORMS)} of a column. Make "
            "any other a column of the table. For survival, use Analysis(event=)."
        )
    return column_called(name, columns), transform


def coded(formula: Formula, factors: Sequence[Factor], intercept: bool) -> dict[str, Product]:
    """The design's columns, under statsmodels' names and in its order.

    Formulaic says which categories lose their reference level, on a small table of stand-ins. With
    `intercept`, they are coded as if the formula had one.
    """
    from formulaic import Formula as Parsed

    def numbers(term: tuple[int, ...]) -> frozenset[int]:
        return frozenset(x for x in term if not factors[x].levels)

    terms = list(dict.fromkeys([()] * intercept + formula.terms))
    order = list(dict.fromkeys([frozenset(), *map(numbers, terms)]))
    terms.sort(key=lambda term: (order.index(numbers(term)), len(term)))
    if not terms:
        return {}
    texts = [":".join(f"f{x}" for x in term) or "1" for term in terms]
    two = {
        f"f{k}": np.array(["a", "b"], object) if x.levels else np.arange(2.0)
        for k, x in enumerate(factors)
    }
    parsed = Parsed.from_spec(texts, ordering="none")
    matrix = parsed.get_model_matrix(as_frame(two or {"f0": np.arange(2.0)}), context={})
    found = {}
    for part in (x for term in matrix.model_spec.structure for x in term.scoped_terms):
        places = [(int(x.factor.factor.expr[1:]), x.reduced) for x in part.factors]
        each = [_columns_of(formula.labels[k], k, factors[k], reduced) for k, reduced in places]
        for parts in product(*reversed(each)):  # the first factor's levels run fastest
            name = ":".join(label for label, _ in reversed(parts)) or "Intercept"
            found[name] = tuple(code for _, code in reversed(parts))
            if len(found) > _MOST_TERMS:
                raise Unreadable(f"it has over {_MOST_TERMS} coefficients. Pool rare levels.")
    return found


def _columns_of(
    label: str, place: int, factor: Factor, reduced: bool
) -> list[tuple[str, tuple[int, int]]]:
    if not factor.levels:
        return [(label, (place, -1))]
    if len(factor.levels) == 1 and reduced:
        raise Unreadable(f"{label} has one level, so its effect cannot be identified. Drop it.")
    return [
        (f"{label}[{'T.' * reduced}{level}]", (place, code))
        for code, level in enumerate(factor.levels)
        if not (reduced and code == factor.reference)
    ]
