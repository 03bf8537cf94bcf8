"""A pair potential in OpenMM's language, and its derivative, as machine code.

The tree is turned into LLVM instructions node by node. No text of the user's is ever run.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from openmm_kb.core.formulas import Call, Name, Node, evaluate, free_names, parse

# Each function of x, and its derivative in terms of x and of its value y.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "sqrt": (math.sqrt, "0.5/y"),
    "exp": (math.exp, "y"),
    "log": (math.log, "1/x"),
    "sin": (math.sin, "cos(x)"),
    "cos": (math.cos, "-sin(x)"),
    "tan": (math.tan, "1+y*y"),
    "asin": (math.asin, "1/sqrt(1-x*x)"),
    "acos": (math.acos, "-1/sqrt(1-x*x)"),
    "atan": (math.atan, "1/(1+x*x)"),
    "sinh": (math.sinh, "cosh(x)"),
    "cosh": (math.cosh, "sinh(x)"),
    "tanh": (math.tanh, "1-y*y"),
    "erf": (math.erf, f"{2 / math.sqrt(math.pi)!r}*exp(-x*x)"),
    "erfc": (math.erfc, f"-{2 / math.sqrt(math.pi)!r}*exp(-x*x)"),
    "abs": (math.fabs, "2*step(x)-1"),
    "floor": (np.floor, "0"),
    "ceil": (np.ceil, "0"),
}
_OTHERS = {"+", "-", "*", "/", "^", "pow", "neg", "step", "delta", "select", "min", "max"}
_FLAGS = ("arcp", "contract", "reassoc", "nsz")  # not the rest of "fast": a branch that is not taken may be NaN
_ZERO, _ONE = ir.DoubleType()(0.0), ir.DoubleType()(1.0)
_compiled: dict[tuple[Node, bool], Any] = {}


def coefficients(tree: Node) -> list[Node]:
    """The largest parts of the tree that depend on parameters but not on r. ValueError if it cannot be compiled."""
    found: list[Node] = []
    seen, waiting = set(), [tree]
    while waiting:
        node = waiting.pop()
        if node in seen or not free_names(node).difference(_FUNCTIONS, _OTHERS):
            continue
        seen.add(node)
        if "r" not in free_names(node):
            found.append(node)
        elif isinstance(node, Name) and node.definition:
            waiting.append(node.definition)
        elif isinstance(node, Call):
            if node.function not in _FUNCTIONS and node.function not in _OTHERS:
                raise ValueError(f"it takes {node.function}() of the distance")
            waiting.extend(node.arguments)
    return found


class _Writer:
    """Writes each node's value and its derivative by r, which is None where it is zero."""

    def __init__(self, context: Any, builder: Any, names: dict[str, tuple[Any, Any]], given: dict[Node, Any]) -> None:
        self._context, self._builder, self._names = context, builder, names
        self._known = {node: (value, None) for node, value in given.items()}

    def write(self, node: Node) -> tuple[Any, Any]:
        if node not in self._known:
            if not free_names(node).difference(_FUNCTIONS, _OTHERS):
                self._known[node] = ir.DoubleType()(float(evaluate(node, {}, {}))), None
            elif isinstance(node, Name):
                self._known[node] = self.write(node.definition) if node.definition else self._names[node.name]
            elif isinstance(node, Call):
                self._known[node] = self._call(node.function, *map(self.write, node.arguments))
        return self._known[node]

    def _times(self, a: Any, b: Any) -> Any:
        return None if a is None or b is None else self._builder.fmul(a, b, flags=_FLAGS)

    def _plus(self, a: Any, b: Any) -> Any:
        if a is None or b is None:
            return b if a is None else a
        return self._builder.fadd(a, b, flags=_FLAGS)

    def _library(self, function: Callable[..., Any], *values: Any) -> Any:
        signature = types.float64(*[types.float64] * len(values))
        return self._context.get_function(function, signature)(self._builder, values)

    def _formula(self, expression: str, **names: tuple[Any, Any]) -> tuple[Any, Any]:
        return _Writer(self._context, self._builder, names, {}).write(parse(expression))

    def _chosen(self, condition: Any, first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
        slopes = (_ZERO if slope is None else slope for _, slope in (first, second))
        return self._builder.select(condition, first[0], second[0]), self._builder.select(condition, *slopes)

    def _power(self, base: tuple[Any, Any], exponent: tuple[Any, Any]) -> tuple[Any, Any]:
        if exponent[1] is not None:
            return self._formula("exp(n*log(x))", x=base, n=exponent)
        n = exponent[0].constant if isinstance(exponent[0], ir.Constant) else math.nan
        if n == 0.5:
            return self._call("sqrt", base)
        if -64 < n < 0 and n == round(n):
            return self._power(self._call("1/", base), (ir.DoubleType()(-n), None))
        if 0 < n < 64 and n == round(n):
            lower, square, bits = _ONE, base[0], round(n) - 1
            while bits:
                lower = self._times(lower, square) if bits & 1 else lower
                square, bits = self._times(square, square), bits >> 1
            value = self._times(lower, base[0])
        else:
            value = self._library(math.pow, base[0], exponent[0])
            lower = self._library(math.pow, base[0], self._builder.fsub(exponent[0], _ONE))
        return value, self._times(self._times(exponent[0], lower), base[1])

    def _call(self, function: str, *arguments: tuple[Any, Any]) -> tuple[Any, Any]:
        compare, (x, dx), (y, dy) = self._builder.fcmp_ordered, arguments[0], arguments[-1]
        match function:
            case "+":
                return self._plus(x, y), self._plus(dx, dy)
            case "*":
                return self._times(x, y), self._plus(self._times(dx, y), self._times(x, dy))
            case "neg":
                return self._call("*", (ir.DoubleType()(-1.0), None), *arguments)
            case "-":
                return self._call("+", arguments[0], self._call("neg", arguments[1]))
            case "1/":
                inverse = self._builder.fdiv(_ONE, x, flags=_FLAGS)
                return inverse, self._times(self._builder.fneg(self._times(inverse, inverse)), dx)
            case "/":
                return self._call("*", arguments[0], self._call("1/", arguments[1]))
            case "^" | "pow":
                return self._power(*arguments)
            case "step" | "delta":
                return self._builder.select(compare(">=" if function == "step" else "==", x, _ZERO), _ONE, _ZERO), None
            case "select":
                return self._chosen(compare("!=", x, _ZERO), *arguments[1:])
            case "min" | "max":
                return self._chosen(compare("<" if function == "min" else ">", x, y), *arguments)
        library, derivative = _FUNCTIONS[function]
        value = self._library(library, x)
        if dx is None:
            return value, None
        return value, self._times(self._formula(derivative, x=(x, None), y=(value, None))[0], dx)


def compiled(tree: Node, one_kind: bool) -> Any:
    """A function of (count, squares, kinds, table) that returns the energy of `count` pairs.

    `table` has a row for each kind of pair: the values of the tree's `coefficients`, and then a weight. Each squared
    distance in `squares` is replaced by −(du/dr)/r.
    """
    if (tree, one_kind) in _compiled:
        return _compiled[tree, one_kind]
    parts = coefficients(tree)

    @intrinsic
    def potential(typing: Any, r: Any, table: Any, start: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            row = builder.gep(context.make_array(signature.args[1])(context, builder, values[1]).data, [values[2]])
            *given, weight = (builder.load(builder.gep(row, [ir.IntType(64)(k)])) for k in range(len(parts) + 1))
            writer = _Writer(context, builder, {"r": (values[0], _ONE)}, dict(zip(parts, given, strict=True)))
            results = [builder.fmul(weight, _ZERO if x is None else x, flags=_FLAGS) for x in writer.write(tree)]
            return context.make_tuple(builder, signature.return_type, results)

        return types.UniTuple(types.float64, 2)(types.float64, table, types.int64), lower

    width = 0 if one_kind else len(parts) + 1

    @numba.njit(fastmath=set(_FLAGS), error_model="numpy", nogil=True, _nrt=False)
    def pairs(count: int, squares: Any, kinds: Any, table: Any) -> float:
        energy = 0.0
        for n in range(count):
            r = math.sqrt(squares[n])
            value, slope = potential(r, table, width * kinds[n])
            energy += value
            squares[n] = -slope * (1 / r) if r > 0 else 0.0
        return energy

    _compiled[tree, one_kind] = pairs
    return pairs
