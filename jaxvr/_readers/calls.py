"""Texts such as `LogNormal(0, 0.5)` or `2 * rate`, evaluated with nothing but the names given."""

import ast
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvr._errors import ModelError, suggestion

_OPERATORS: dict[Any, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.USub: operator.neg, ast.UAdd: operator.pos},
    ast.Pow: lambda base, power: (1.0 * base) ** power,
}
_MOST_IN_A_RANGE = 10**4


def bounded_range(*ends: Any) -> list[float]:
    """As `range`, with any numbers."""
    first, last, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    if not 0 <= (last - first) / step <= _MOST_IN_A_RANGE:
        raise ModelError(f"A range must go up, by at most {_MOST_IN_A_RANGE:,} steps.")
    return [first + step * i for i in range(math.ceil((last - first) / step - 1e-9))]


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    shown = repr(text if len(text) < 80 else f"{text[:60]} ...")
    try:
        return _value(ast.parse(" ".join(text.split()), mode="eval").body, names)
    except ModelError:
        raise
    except SyntaxError as error:
        raise ModelError(f"{shown} cannot be read: {error.msg}.") from None
    except (RecursionError, MemoryError):
        raise ModelError(f"{shown} is nested too deeply.") from None
    except (TypeError, ValueError, ArithmeticError) as error:
        cause = str(error).replace(".__init__", "")
        raise ModelError(f"{shown} cannot be worked out: {cause}.") from None


def _value(node: Any, names: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(each, names) for each in node.elts]
    if isinstance(node, ast.Name):
        if node.id not in names:
            spelled = {name.lower(): name for name in names}
            hint = suggestion(node.id, spelled)
            hint = next((hint.replace(a, b) for a, b in spelled.items() if f"{a!r}" in hint), hint)
            raise ModelError(f"The name {node.id!r} is unknown.{hint}")
        return names[node.id]
    if isinstance(node, ast.Call) and all(each.arg for each in node.keywords):
        options = {str(each.arg): _value(each.value, names) for each in node.keywords}
        return _value(node.func, names)(*(_value(each, names) for each in node.args), **options)
    if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
        sides = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        values = [_value(side, names) for side in sides]
        if any(isinstance(each, str | bytes) for each in values):
            raise TypeError("arithmetic needs numbers")
        arrays = [np.array(each, float) if isinstance(each, list) else each for each in values]
        return _OPERATORS[type(node.op)](*arrays)
    raise ModelError(
        f"{ast.unparse(node)!r} is not allowed. Use numbers, names, lists, calls and + - * / **."
    )
