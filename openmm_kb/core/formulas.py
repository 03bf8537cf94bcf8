"""OpenMM's energy expressions as trees: evaluated on arrays, or expanded exactly into powers of r.

An expression is parsed and walked, never executed. So any spelling of Lennard-Jones is understood, and anything that
only resembles it, such as a shifted or soft-core form, is not.
"""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

Tables: TypeAlias = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True, eq=False)
class Number:
    value: float


@dataclass(frozen=True, eq=False)
class Name:
    """A variable, or a name that a later statement defines. All uses of such a name share one `definition`."""

    name: str
    definition: "Node | None" = None


@dataclass(frozen=True, eq=False)
class Call:
    """A function by OpenMM's name, a tabulated function, one of + - * / ^, or "neg" for a minus sign."""

    function: str
    arguments: "tuple[Node, ...]"


Node: TypeAlias = Number | Name | Call
Series: TypeAlias = dict[float, Node]  # power of r -> its coefficient

_NAME = re.compile(r"(?<![\w.])(?=[A-Za-z_])")
_LEADING_ZEROS = re.compile(r"(?<![\w.])0+(?=\d)")
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NO_SERIES = "it is not a sum of powers of r"
_ZERO, _ONE = Number(0.0), Number(1.0)


def _raised(base: Any, exponent: Any) -> Any:
    """A whole power by squaring, which is ten times as fast as `np.power`."""
    if np.ndim(exponent) or not 0 < abs(exponent) < 64 or exponent != round(exponent):
        return np.float_power(base, exponent)
    if exponent < 0:
        return np.divide(1.0, _raised(base, -exponent))
    if exponent == 1:
        return base
    half = _raised(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": np.divide, "^": _raised, "neg": operator.neg},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "abs", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2},
    **{"erf": special.erf, "erfc": special.erfc, "min": np.minimum, "max": np.maximum, "pow": _raised},
    "step": lambda x: np.greater_equal(x, 0) * 1.0,
    "delta": lambda x: np.equal(x, 0) * 1.0,
}


def _call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments)


def _converted(node: ast.expr, definitions: Mapping[str, Node]) -> Node:
    match node:
        case ast.Constant(value=int() | float() as value):
            return Number(float(value))
        case ast.Name(id=name):
            return Name(name[1:], definitions.get(name[1:]))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _call("neg", _converted(operand, definitions))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
            return _call(_SYMBOLS[type(op)], _converted(left, definitions), _converted(right, definitions))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return Call(name[1:], tuple(_converted(argument, definitions) for argument in arguments))
    raise SyntaxError


@functools.lru_cache(maxsize=256)
def parse(expression: str) -> Node:
    """The tree of the first statement, with the later statements as definitions; ValueError if it is malformed."""
    definitions: dict[str, Node] = {}
    tree: Node = _ZERO
    for statement in reversed([part for part in "".join(expression.split()).split(";") if part]):
        name, _, formula = statement.rpartition("=")
        # The underscore keeps a name such as lambda from being read as one of Python's keywords.
        spelled = _NAME.sub("_", _LEADING_ZEROS.sub("", formula)).replace("^", "**")
        try:
            tree = _converted(ast.parse(spelled, mode="eval").body, definitions)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"cannot parse {statement!r}") from None
        definitions[name] = tree
    return tree


def text(node: Node) -> str:
    """The tree in OpenMM's language. Defined names stay names."""
    match node:
        case Number(value):
            return f"({value!r})" if value < 0 else repr(value)
        case Call("neg", (operand,)):
            return f"(-{text(operand)})"
        case Call(symbol, (left, right)) if symbol in _SYMBOLS.values():
            return f"({text(left)}{symbol}{text(right)})"
        case Call(function, arguments):
            return f"{function}({','.join(map(text, arguments))})"
    return node.name


def walk(node: Node) -> Iterator[Node]:
    """Each node that the value depends on, once."""
    seen, waiting = set(), [node]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if isinstance(node, Call):
                waiting.extend(node.arguments)
            elif isinstance(node, Name) and node.definition:
                waiting.append(node.definition)


@functools.lru_cache(maxsize=4096)
def free_names(expression: str | Node) -> frozenset[str]:
    """The variables and functions that the value depends on."""
    nodes = list(walk(parse(expression) if isinstance(expression, str) else expression))
    variables = {node.name for node in nodes if isinstance(node, Name) and not node.definition}
    functions = {node.function for node in nodes if isinstance(node, Call)}
    return frozenset(variables | functions).difference(_SYMBOLS.values(), ["neg"])


def _value(node: Node, known: dict[Any, Any], functions: Tables) -> Any:
    match node:
        case Number(value):
            return value
        case Name(name, None):
            return known[name]
        case Name(_, definition) if definition:
            if definition not in known:
                known[definition] = _value(definition, known, functions)
            return known[definition]
        case Call("select", (condition, first, second)):
            chosen = np.not_equal(_value(condition, known, functions), 0)
            if not chosen.any():  # the usual case for a soft core
                return _value(second, known, functions)
            return np.where(chosen, _value(first, known, functions), _value(second, known, functions))
        case Call(function, arguments) if function in functions:
            return functions[function](*(_value(argument, known, functions) for argument in arguments))
    raise ValueError(f"cannot evaluate {text(node)}")


def evaluate(expression: str | Node, values: Mapping[str, Any], tables: Tables) -> Any:
    """The value for numbers or arrays; ValueError if the expression uses a name or a function that is not known."""
    tree = parse(expression) if isinstance(expression, str) else expression
    if unknown := free_names(tree).difference(values, tables, _FUNCTIONS, ["select"]):
        raise ValueError(f"cannot evaluate {min(unknown)}")
    try:
        with np.errstate(all="ignore"):
            return _value(tree, dict(values), _FUNCTIONS | dict(tables))
    except (TypeError, RecursionError) as error:  # such as a wrong number of arguments
        raise ValueError(f"cannot evaluate it: {error}") from None


def _sum(*parts: Series) -> Series:
    total: Series = {}
    for part in parts:
        for power, coefficient in part.items():
            total[power] = _call("+", total[power], coefficient) if power in total else coefficient
    return total


def _product(a: Series, b: Series) -> Series:
    terms: list[Series] = [{p + q: _call("*", x, y)} for p, x in a.items() for q, y in b.items()]
    return _sum(*terms)


def _power(base: Series, exponent: float) -> Series:
    if len(base) == 1:
        return {power * exponent: _call("^", value, Number(exponent)) for power, value in base.items()}
    if exponent in (2, 3, 4):
        return functools.reduce(_product, [base] * int(exponent))
    raise ValueError(_NO_SERIES)


@dataclass(frozen=True)
class _Expansion:
    values: Mapping[str, Any]
    tables: Tables
    near: float | None

    def series(self, node: Node) -> Series:
        match node:
            case _ if "r" not in free_names(node):
                return {0: node}
            case Name(_, definition):
                return self.series(definition) if definition else {1: _ONE}
            case Call("neg", (operand,)):
                return {power: _call("neg", value) for power, value in self.series(operand).items()}
            case Call("+", (left, right)):
                return _sum(self.series(left), self.series(right))
            case Call("-", (left, right)):
                return _sum(self.series(left), self.series(_call("neg", right)))
            case Call("*", (left, right)):
                first = self.series(left)
                return _product(first, self.series(right)) if first else {}
            case Call("/", (left, right)):
                return _product(self.series(left), _power(self.series(right), -1.0))
            case Call("sqrt", (operand,)):
                return _power(self.series(operand), 0.5)
            case Call("^" | "pow", (base, exponent)) if "r" not in free_names(exponent):
                number = np.unique(evaluate(exponent, self.values, self.tables))
                if len(number) == 1:
                    return _power(self.series(base), float(number[0]))
            case Call("select", (condition, first, second)):
                return self._selected(condition, first, second)
            case Call("step", _):
                return self._selected(node, _ONE, None)
        raise ValueError(_NO_SERIES)

    def _selected(self, condition: Node, first: Node, second: Node | None) -> Series:
        """A branch that no pair takes may have any form."""
        values = self.values if self.near is None else {**self.values, "r": self.near}
        if not free_names(condition).difference(values, self.tables, _FUNCTIONS, ["select"]):
            chosen = np.not_equal(evaluate(condition, values, self.tables), 0)
            if chosen.all():
                return self.series(first)
            if not chosen.any():
                return self.series(second) if second else {}
        if second is None or "r" in free_names(condition):
            raise ValueError(_NO_SERIES)
        a, b = self.series(first), self.series(second)
        return {power: _call("select", condition, a.get(power, _ZERO), b.get(power, _ZERO)) for power in a | b}


def expand(
    expression: str | Node, values: Mapping[str, Any], tables: Tables, near: float | None = None
) -> dict[float, Any]:
    """The coefficient, a number or an array, of each power of r that has one; ValueError if it is no such sum.

    A `select` whose condition does not depend on r is expanded branch by branch. With `near`, a distance in nm, each
    `step` and `select` that does depend on r is taken as it stands at that distance.
    """
    tree = parse(expression) if isinstance(expression, str) else expression
    values = {name: value for name, value in values.items() if name != "r"}
    try:
        series = _Expansion(values, tables, near).series(tree)
    except RecursionError:
        raise ValueError(_NO_SERIES) from None
    numbers = {power: evaluate(coefficient, values, tables) for power, coefficient in series.items()}
    return {power: value for power, value in numbers.items() if np.any(value != 0)}


def powers_of_r(expression: str) -> dict[float, str] | None:
    """Each power's coefficient, in the expression's own names and definitions; None if it is no sum of powers."""
    try:
        return {power: text(node) for power, node in _Expansion({}, {}, None).series(parse(expression)).items()}
    except (ValueError, RecursionError):
        return None


def with_main(expression: str, main: str) -> str:
    """Another first statement, before the same definitions."""
    return main + "".join(expression.partition(";")[1:])


def with_zeros(expression: str, *names: str) -> str:
    """The expression with these of its definitions set to zero."""
    main, *definitions = expression.split(";")
    named = [(statement.partition("=")[0].strip(), statement) for statement in definitions]
    return ";".join([main, *(f"{name}=0" if name in names else statement for name, statement in named)])
