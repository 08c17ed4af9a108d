"""A rule's text as a function of columns. The text is parsed, and is never run.

A condition on rows with holes is 1 where it holds, 0 where it fails, and ½ where they leave it
open. The columns may be NumPy's arrays or JAX's.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from itf_numpyro._numerics import namespace
from itf_numpyro.columns import times
from itf_numpyro.columns.digits import digits_of
from itf_numpyro.columns.new_rows import read_literal
from itf_numpyro.tables.rules.scalars import Scalar, Values, on_other_clocks

OPEN = 0.5
_LONGEST = 200_000
# An open quote runs to the end, so that no part of the text is searched twice.
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*+'?|"(?:\\.|[^"\\])*+"?|`((?:``|[^`])*+)(`?)""", re.DOTALL)
_SINGLE = 3e-7  # the rounding error of the sampler's numbers
_LISTED = 8  # numbers after `in`, beyond which they are looked up instead of compared in turn
_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
#: For each comparison, the signs of left − right that meet it.
_SIGNS: dict[type, tuple[int, ...]] = {
    ast.Eq: (0,),
    ast.NotEq: (-1, 1),
    ast.Lt: (-1,),
    ast.LtE: (-1, 0),
    ast.Gt: (1,),
    ast.GtE: (0, 1),
}
FUNCTIONS = (
    *("abs", "sqrt", "log", "log1p", "log2", "log10", "exp", "sin", "cos"),
    *("floor", "ceil", "round", "min", "max", "days"),
)
#: What arithmetic on dates and durations gives.
_UNITS: dict[tuple[type, str, str], str] = {
    (ast.Add, "time", "span"): "time",
    (ast.Add, "span", "time"): "time",
    (ast.Sub, "time", "span"): "time",
    (ast.Sub, "time", "time"): "span",
    (ast.Add, "span", "span"): "span",
    (ast.Sub, "span", "span"): "span",
    (ast.Mult, "span", "number"): "span",
    (ast.Mult, "number", "span"): "span",
    (ast.Div, "span", "number"): "span",
    (ast.Div, "span", "span"): "number",
    (ast.FloorDiv, "span", "span"): "number",
}
_WORDS = {"number": "a number", "time": "a date", "span": "a duration, such as days(30)"}


class Unreadable(Exception):
    """Why a text is not a rule."""


class Term(NamedTuple):
    kind: str  # a `Scalar`'s, "truth" or "text"
    at: Callable[[Values], Any]
    columns: frozenset[Scalar] = frozenset()
    column: Scalar | None = None  # if the term is nothing else
    literal: Any = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Of two quantities. An entry for it in `values` takes the place of its truth."""

    left: Term
    right: Term
    signs: tuple[int, ...]

    @property
    def columns(self) -> frozenset[Scalar]:
        return self.left.columns | self.right.columns

    def sign(self, values: Values) -> np.ndarray:
        """Of left − right: zero within rounding error, and NaN where either has no value."""
        left, right = self.left.at(values), self.right.at(values)
        xp = namespace(left, right)
        size, least = xp.nan_to_num(xp.abs(left), posinf=0), 0 if xp is np else _SINGLE
        error = sum(max(x.precision, least) * (xp.abs(values[x.name]) + size) for x in self.columns)
        return xp.where(xp.abs(left - right) <= error, 0, xp.sign(left - right))

    def at(self, values: Values) -> np.ndarray:
        if self in values:
            return values[self]
        return _among_signs(_unknown(self.columns, values), self.sign(values), self.signs)


class Expression(NamedTuple):
    condition: Term
    comparisons: list[Comparison]
    formula: Comparison | None  # if the rule is one equality between a column and others


@contextmanager
def reading() -> Iterator[None]:
    """Around a `Reader`'s work, so that Python's own errors come as `Unreadable`."""
    try:
        yield
    except (SyntaxError, ValueError, OverflowError):
        raise Unreadable(
            "it is not an expression. Write == for equality, text in quotes, and a name that has "
            "spaces or signs in `backticks`."
        ) from None
    except (RecursionError, MemoryError):
        raise Unreadable("it is nested too deeply. Split it.") from None


def parse(text: str, lookup: Callable[[str], Scalar], strict: bool) -> Expression:
    """`lookup` gives the column of a name. If `strict`, a date that reads two ways is refused."""
    reader = Reader(lookup, strict)
    with reading():
        condition = reader.truth(reader.term(tree := reader.tree(text)))
        if on_other_clocks(condition.columns):
            reader.comparisons, reader.in_utc = [], True
            condition = reader.truth(reader.term(tree))
    if not condition.columns:
        raise Unreadable("it names no column.")
    formula = None
    if isinstance(tree, ast.Compare) and [x.signs for x in reader.comparisons[-1:]] == [(0,)]:
        last = reader.comparisons[-1]
        for one, other in ((last.right, last.left), (last.left, last.right)):
            defined = (
                one.column is not None and one.kind != "level" and one.column not in other.columns
            )
            if defined and other.columns and isinstance(tree.ops[0], ast.Eq) and not tree.ops[1:]:
                formula = Comparison(one, other, (0,))
    return Expression(condition, reader.comparisons, formula)


def quoted(name: Hashable) -> str:
    """A column's name as a rule writes it."""
    text = str(name)
    plain = text.isidentifier() and unicodedata.is_normalized("NFKC", text)
    return text if plain and not keyword.iskeyword(text) else f"`{text.replace('`', '``')}`"


def spelt(value: object) -> str:
    """A level or a number as a rule writes it."""
    if isinstance(value, float) and np.isfinite(value):
        return repr(int(value) if value % 1 == 0 and abs(value) < 1e15 else float(value))
    return repr(value if type(value) in (int, bool) else str(value))


def _unknown(columns: frozenset[Scalar], values: Values) -> Any:
    return sum(_apply("isnan", values[x.name]) for x in columns) > 0


def _apply(name: str, *arrays: Any, **options: object) -> Any:
    """NumPy's function of this name, or JAX's."""
    return getattr(namespace(*arrays), name)(*arrays, **options)


def _among_signs(unknown: Any, found: Any, signs: tuple[int, ...]) -> Any:
    return _apply("where", unknown, OPEN, _apply("isin", found, np.array(signs)))


def _looked_up(entries: np.ndarray, places: Any) -> Any:
    return namespace(places).asarray(entries)[places]


def _combined(kind: str, function: Callable[..., np.ndarray], *terms: Term) -> Term:
    columns = frozenset().union(*(term.columns for term in terms))
    return Term(kind, lambda values: function(*(term.at(values) for term in terms)), columns)


def _by_level(kind: str, term: Term, table: Iterable[object], hole: float) -> Term:
    entries = np.array([*table, hole], float)
    return _combined(
        kind, lambda x: _looked_up(entries, _apply("nan_to_num", x, nan=-1).astype(int)), term
    )


def _all(terms: list[Term], join: str = "minimum") -> Term:
    return _combined("truth", lambda *truths: reduce(partial(_apply, join), truths), *terms)


def _as_digits(term: Term) -> Term:
    """Dates that came as 20240305 may still be spoken of as those numbers."""
    written = digits_of(term.column.source) if term.column else None
    return term if written is None else _combined("number", written, term)


def _negated(term: Term) -> Term:
    return _combined("truth", lambda truth: 1 - truth, term)


class Reader:
    """From a text's syntax tree to `Term`s."""

    subject = "a rule"

    def __init__(self, lookup: Callable[[str], Scalar], strict: bool) -> None:
        self.lookup, self.strict, self.comparisons = lookup, strict, list[Comparison]()
        self.aliases: dict[str, str] = {}
        self.in_utc = False  # whether local days are taken to instants, to be compared with those

    def tree(self, text: str) -> ast.expr:
        if len(text) > _LONGEST:
            raise Unreadable(f"it is longer than {_LONGEST:,} characters. Split it.")
        return ast.parse(f"({_QUOTED.sub(self._unquoted, text)}\n)", mode="eval").body

    def _unquoted(self, found: re.Match[str]) -> str:
        if not found[2]:
            return found[0]
        alias = f"_backticked_{len(self.aliases)}"
        self.aliases[alias] = found[1].replace("``", "`")
        return f" {alias} "

    def term(self, node: ast.expr) -> Term:
        match node:
            case ast.Name(name):
                column = self.lookup(self.aliases.get(name, name))
                term = Term(column.kind, lambda x: x[column.name], frozenset([column]), column)
                local = self.in_utc and column.source.convention.clock is not None
                return _combined("time", column.in_utc, term) if local else term
            case ast.Constant(str() as text):
                return Term("text", lambda _: text, literal=text)
            case ast.Constant(int() | float() as value):
                number = np.float64(value)
                return Term("number", lambda _: number, literal=value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
                return self.term(ast.Constant(-value))
            case ast.UnaryOp(ast.USub(), operand):
                return self.term(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return _negated(self.truth(self.term(operand)))
            case ast.BoolOp(operator, operands):
                terms = [self.truth(self.term(operand)) for operand in operands]
                return _all(terms, "minimum" if isinstance(operator, ast.And) else "maximum")
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return self._arithmetic(type(operator), *map(self.quantity, (left, right)))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
                raise Unreadable("write `and` for &, `or` for | and `not` for ~.")
            case ast.Call(ast.Attribute(attr="isin" | "between")):
                raise Unreadable("write `x in [1, 2]` for isin, and `1 <= x <= 2` for between.")
            case ast.Compare(left, operators, others):
                return _all(list(map(self._comparison, [left, *others], operators, others)))
            case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
                return self._call(name, [self.quantity(x) for x in arguments])
        raise Unreadable(
            f"{ast.unparse(node)[:60]} is not part of {self.subject}. Use columns, numbers, quoted "
            "levels, arithmetic, comparisons, in, and, or, not, and the functions "
            f"{', '.join(FUNCTIONS)}."
        )

    def truth(self, term: Term) -> Term:
        if term.kind == "truth":
            return term
        if term.column is not None and term.kind == "level" and set(term.column.levels) <= {0, 1}:
            return _by_level("truth", term, term.column.levels, OPEN)
        raise Unreadable("it, or a part that it joins, is not true or false. Write a comparison.")

    def quantity(self, node: ast.expr | Term) -> Term:
        term = node if isinstance(node, Term) else self.term(node)
        if term.kind == "truth":
            return _combined("number", lambda x: _apply("where", x == OPEN, np.nan, x), term)
        if term.kind == "text":
            raise Unreadable(f"the text {term.literal!r} stands where a number should.")
        if term.kind == "level" and term.column is not None:
            if not all(isinstance(level, Real) for level in term.column.levels):
                raise Unreadable(
                    f"{term.column.name!r} is a category, and not a number. Compare it with its "
                    "levels, using == or in."
                )
            return _by_level("number", term, term.column.levels, np.nan)
        return term

    def _arithmetic(self, operator: type, left: Term, right: Term) -> Term:
        if (operator, left.kind, right.kind) not in _UNITS:
            left, right = _as_digits(left), _as_digits(right)
        plain = left.kind == right.kind == "number"
        if (kind := "number" if plain else _UNITS.get((operator, left.kind, right.kind))) is None:
            raise Unreadable(
                f"it mixes {_WORDS[left.kind]} and {_WORDS[right.kind]}. Write a duration as "
                "days(30), and divide one by days(1) to make it a number."
            )
        if operator is ast.Pow and right.literal in (2, 3):  # which compiles to products
            return _combined(kind, lambda x: x ** int(right.literal), left)
        return _combined(kind, partial(_apply, _ARITHMETIC[operator]), left, right)

    def _call(self, name: str, terms: list[Term]) -> Term:
        function = partial(_apply, {"min": "minimum", "max": "maximum"}.get(name, name))
        kinds = {term.kind for term in terms}
        if name in ("min", "max") and len(terms) > 1 and len(kinds) == 1:
            return _combined(terms[0].kind, lambda *x: reduce(function, x), *terms)
        if name == "round" and len(terms) == 2 and type(places := terms[1].literal) is int:
            function, terms = partial(function, decimals=max(-15, min(places, 15))), terms[:1]
        allowed = kinds == {"number"} or (name, kinds) == ("abs", {"span"})
        if name in ("min", "max") or len(terms) != 1 or not allowed:
            raise Unreadable(f"{name} cannot take these arguments.")
        if name == "days":
            return _combined("span", lambda count: count * 86_400, *terms)
        return _combined(terms[0].kind, function, *terms)

    def _comparison(self, first: ast.expr, operator: ast.cmpop, second: ast.expr) -> Term:
        left = self.term(first)
        if type(operator) in _SIGNS:
            return self._compared(left, self.term(second), _SIGNS[type(operator)])
        listed = getattr(second, "elts", None)
        if not isinstance(operator, ast.In | ast.NotIn) or not listed:
            raise Unreadable("`in` takes a list, such as [1, 2, 3]; and `is` is written ==.")
        terms = [self.term(item) for item in listed]
        if left.kind == "level" and left.column and not any(term.columns for term in terms):
            places = [place_of(left.column, term.literal) for term in terms]
            found = _by_level("truth", left, np.isin(range(len(left.column.levels)), places), OPEN)
        else:
            found = self._among(left, terms)
        return found if isinstance(operator, ast.In) else _negated(found)

    def _among(self, left: Term, terms: list[Term]) -> Term:
        start = len(self.comparisons)
        found = _all([self._compared(left, term, (0,)) for term in terms], "maximum")
        own = self.comparisons[start:]
        alike = len(own) == len(terms) > _LISTED and len({x.left.kind for x in own}) == 1
        if not alike or any(x.right.columns for x in own):
            return found
        del self.comparisons[start:]
        points, left = np.unique([x.right.at({}) for x in own]), own[0].left
        middles = points[:-1] / 2 + points[1:] / 2
        nearest = _combined(
            left.kind, lambda x: _looked_up(points, _apply("searchsorted", middles, x)), left
        )
        return Term("truth", Comparison(left, nearest, (0,)).at, left.columns)

    def _compared(self, left: Term, right: Term, signs: tuple[int, ...]) -> Term:
        if left.literal is not None and right.literal is None:
            left, right, signs = right, left, tuple(sorted(-sign for sign in signs))
        if left.kind == "level" and (found := _of_levels(left, right, signs)) is not None:
            return found
        if left.column and (spelt := read_literal(right.literal, left.column.source)) is not None:
            right = Term(left.kind, lambda _: np.float64(spelt))
        elif right.kind == "text" and left.kind in ("time", "span"):
            if self.strict and (doubt := times.doubt_about(right.literal, left.kind == "span")):
                raise Unreadable(doubt)
            right = _in_seconds(right.literal, left, self.in_utc)
        left, right = self.quantity(left), self.quantity(right)
        if left.kind != right.kind:
            left, right = _as_digits(left), _as_digits(right)
        if left.kind != right.kind and (left.kind, right.literal) != ("span", 0):
            raise Unreadable(f"it compares {_WORDS[left.kind]} with {_WORDS[right.kind]}.")
        self.comparisons.append(comparison := Comparison(left, right, signs))
        return Term("truth", comparison.at, comparison.columns)


def _of_levels(left: Term, right: Term, signs: tuple[int, ...]) -> Term | None:
    """A category against a level or another category; None where they count as numbers."""
    assert left.column is not None
    levels, for_equality = left.column.levels, signs in ((0,), (-1, 1))
    if right.literal is not None and (
        for_equality or (left.column.ordered and right.kind == "text")
    ):
        ranks = np.sign(np.arange(len(levels)) - place_of(left.column, right.literal))
        return _by_level("truth", left, np.isin(ranks, signs), OPEN)
    other = right.column
    if right.kind != "level" or other is None:
        return None
    if not for_equality and not (left.column.ordered and other.ordered and levels == other.levels):
        return None
    places = {level: place for place, level in enumerate(levels)}
    alike = _by_level("level", right, [places.get(x, -1) for x in other.levels], np.nan)
    return _combined(
        "truth",
        lambda a, b: _among_signs(_apply("isnan", a - b), _apply("sign", a - b), signs),
        left,
        alike,
    )


def place_of(column: Scalar, literal: object) -> int:
    for levels, wanted in (
        (column.levels, literal),
        (tuple(map(str, column.levels)), str(literal)),
    ):
        if wanted in levels:
            return levels.index(wanted)
    raise Unreadable(
        f"{column.name!r} has no level {literal!r}. Its levels are {list(column.levels[:20])}."
    )


def _in_seconds(text: str, like: Term, in_utc: bool) -> Term:
    try:
        if like.kind == "span":
            seconds = times.span_written(text)
        else:
            sources = [x.source for x in like.columns]
            clock = next(filter(None, (x.convention.clock for x in sources)), None)
            seconds = times.time_written(
                text, clock or next(filter(None, (x.zone for x in sources)), None)
            )
            seconds = times.to_local(np.array([seconds]), None if in_utc else clock)[0]
    except ValueError:
        raise Unreadable(
            f"{text!r} is not {_WORDS[like.kind]}. Write '2024-12-31' or '3 days'."
        ) from None
    return Term(like.kind, lambda _: np.float64(seconds))
