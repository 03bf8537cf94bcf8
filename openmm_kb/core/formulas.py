"""OpenMM's energy expressions, parsed: evaluated on arrays, or sorted into powers of r. They are never executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import special

Powers: TypeAlias = dict[float, str]  # power of r -> its coefficient, as an expression

_NAME = re.compile(r"(?<![\w.])(?=[A-Za-z_])")
_MARK = re.compile(r"(?<![\w.])_")
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs", "floor", "ceil")},
    "erf": special.erf,
    "erfc": special.erfc,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda x: np.greater_equal(x, 0) * 1.0,
    "delta": lambda x: np.equal(x, 0) * 1.0,
}


@functools.lru_cache(maxsize=256)
def _parse(expression: str) -> ast.expr:
    """The tree of the first statement. A name that a later statement defines carries that tree as `definition`."""
    definitions: dict[str, ast.expr] = {}
    for statement in reversed([part for part in "".join(expression.split()).split(";") if part] or ["0"]):
        name, _, formula = statement.rpartition("=")
        try:  # The underscore keeps a name such as lambda from being read as a keyword.
            tree = ast.parse(_NAME.sub("_", formula).replace("^", "**"), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"cannot parse {statement!r}") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                vars(node)["definition"] = definitions.get(node.id[1:])
        definitions[name] = tree
    return tree


def _raised(base: Any, exponent: Any) -> Any:
    """A whole power by squaring, which is ten times as fast as `np.power`."""
    if np.ndim(exponent) or exponent != round(exponent) or not 0 < abs(exponent) < 64:
        return np.float_power(base, exponent)
    if exponent < 0:
        return np.divide(1.0, _raised(base, -exponent))
    if exponent == 1:
        return base
    half = _raised(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _value(node: ast.expr, known: dict[Any, Any], functions: Mapping[str, Callable[..., Any]]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name() if definition := vars(node)["definition"]:
            if definition not in known:
                known[definition] = _value(definition, known, functions)
            return known[definition]
        case ast.Name(id=name) if name[1:] in known:
            return known[name[1:]]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand, known, functions)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in (*_OPERATORS, ast.Pow):
            operation: Any = _OPERATORS.get(type(op), _raised)
            return operation(_value(left, known, functions), _value(right, known, functions))
        case ast.Call(func=ast.Name(id="_select"), args=[condition, first, second]):
            chosen = np.not_equal(_value(condition, known, functions), 0)
            if not chosen.any():  # the usual case for a soft core
                return _value(second, known, functions)
            return np.where(chosen, _value(first, known, functions), _value(second, known, functions))
        case ast.Call(func=ast.Name(id=name), args=arguments) if name[1:] in functions:
            return functions[name[1:]](*(_value(argument, known, functions) for argument in arguments))
    raise ValueError(f"cannot evaluate {_text(node)}")


def evaluate(expression: str, values: Mapping[str, Any], tables: Mapping[str, Callable[..., Any]]) -> Any:
    """The expression's value for numbers or arrays; ValueError if it uses a name or a function that is not known."""
    if unknown := free_names(expression).difference(values, tables, _FUNCTIONS, ["select"]):
        raise ValueError(f"cannot evaluate {min(unknown)}")
    with np.errstate(all="ignore"):
        return _value(_parse(expression), dict(values), _FUNCTIONS | dict(tables))


@functools.lru_cache(maxsize=256)
def free_names(expression: str) -> frozenset[str]:
    """The variables and functions that the value depends on."""
    return _free_names(_parse(expression))


@functools.lru_cache(maxsize=4096)
def _free_names(node: ast.expr) -> frozenset[str]:
    names = (name for name in ast.walk(node) if isinstance(name, ast.Name))
    return frozenset().union(*(_free_names(t) if (t := vars(name)["definition"]) else {name.id[1:]} for name in names))


def _text(node: ast.expr) -> str:
    return "(" + _MARK.sub("", ast.unparse(node)).replace("**", "^") + ")"


def _sum(*parts: Powers) -> Powers:
    powers = dict.fromkeys(power for part in parts for power in part)
    return {power: "(" + "+".join(part[power] for part in parts if power in part) + ")" for power in powers}


def _product(a: Powers, b: Powers) -> Powers:
    return _sum(*({p + q: f"{x}*{y}"} for p, x in a.items() for q, y in b.items()))


def _single_power(base: Powers, exponent: float) -> Powers:
    if len(base) == 1:
        return {power * exponent: f"({text}^({exponent!r}))" for power, text in base.items()}
    if exponent == 2:
        return _product(base, base)
    raise ValueError("it is not a sum of powers of r")


def _powers(node: ast.expr) -> Powers:
    match node:
        case _ if "r" not in _free_names(node):
            return {0: _text(node)}
        case ast.Name():
            return _powers(tree) if (tree := vars(node)["definition"]) else {1: "1"}
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _product({0: "(-1)"}, _powers(operand))
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _sum(_powers(left), _powers(right))
        case ast.BinOp(left=left, op=ast.Sub(), right=right):
            return _sum(_powers(left), _product({0: "(-1)"}, _powers(right)))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _product(_powers(left), _powers(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _product(_powers(left), _single_power(_powers(right), -1))
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _single_power(_powers(left), float(_value(right, {}, _FUNCTIONS)))
    raise ValueError("it is not a sum of powers of r")


def powers_of_r(expression: str) -> Powers | None:
    """Each power's coefficient, in the expression's own names and definitions; None if it is no sum of powers."""
    try:
        return _powers(_parse(expression))
    except ValueError:
        return None


def with_main(expression: str, main: str) -> str:
    """Another first statement, before the same definitions."""
    return main + "".join(expression.partition(";")[1:])


def with_zeros(expression: str, *names: str) -> str:
    """The expression with these of its definitions set to zero."""
    main, *definitions = expression.split(";")
    named = [(statement.partition("=")[0].strip(), statement) for statement in definitions]
    return ";".join([main, *(f"{name}=0" if name in names else statement for name, statement in named)])
