"""Expressions as nested tuples `(operator, *operands)`, and their values.

The leaves are `("value", number)`, `("count", place in the state)` and `("arg", name)`.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxvr._errors import ModelError

Node = tuple
TRUE, FALSE, ZERO, ONE = (("value", x) for x in (True, False, 0, 1))
MOST_DEPTH, MOST_NODES = 100, 200_000
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISONS |= {"=": operator.eq, "!=": operator.ne}
FUNCTIONS: tuple[str, ...] = (
    "exp",
    "log",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
)
FUNCTIONS += ("arcsin", "arccos", "arctan")
_OF_REALS = {"/": "divide", "^": "power", "real": "asarray"}
_LEAVES = ("value", "count", "arg")
_CHAINS = {"+": "add", "*": "multiply", "&": "logical_and", "|": "logical_or", "xor": "logical_xor"}
_CHAINS |= {"min": "minimum", "max": "maximum"}
_SAME = {
    "neg": "negative",
    "!": "logical_not",
    "?": "where",
    "mod": "mod",
    "floor": "floor",
    "ceil": "ceil",
}


def _apply(xp: Any, name: str, operands: Sequence[Any]) -> Any:
    if name in _CHAINS:
        return functools.reduce(getattr(xp, _CHAINS[name]), operands)
    if name in COMPARISONS:
        return COMPARISONS[name](*operands)
    if name in _SAME:
        return getattr(xp, _SAME[name])(*operands)
    reals = [xp.asarray(each, float) for each in operands]
    if name == "factorial":
        return (
            np.float64(math.gamma(min(reals[0], 170) + 1))
            if xp is np
            else jnp.round(jnp.exp(gammaln(reals[0] + 1)))
        )
    if name == "^" and isinstance(operands[1], int | float) and operands[1] in range(9):
        return reals[0] ** int(operands[1])
    return getattr(xp, _OF_REALS.get(name, name))(*reals)


def node(name: str, *operands: Node) -> Node:
    """`(name, *operands)`, with what is constant worked out."""
    if all(each[0] == "value" for each in operands):
        values = [float(x) if name == "*" or abs(x) > 2**31 else x for _, x in operands]
        with np.errstate(all="ignore"):
            return value(np.asarray(_apply(np, name, values)).item())
    if name == "?" and operands[0][0] == "value":
        return operands[1 if operands[0][1] else 2]
    if name in ("&", "|") and value(name == "|") in operands:
        return value(name == "|")
    if (neutral := {"&": TRUE, "|": FALSE, "+": ZERO, "*": ONE}.get(name)) is not None:
        operands = tuple(each for each in operands if each != neutral)
        return operands[0] if len(operands) == 1 else (name, *operands)
    return (name, *operands)


def value(number: Any) -> Node:
    """Whole numbers stay integers, which guards compare without a conversion."""
    is_whole = isinstance(number, float) and number.is_integer() and abs(number) < 2**31
    is_vast = isinstance(number, int) and abs(number) >= 2**31
    return ("value", int(number) if is_whole else float(number) if is_vast else number)


def leaves_of(expression: Node, kind: str) -> set:
    if expression[0] in _LEAVES:
        return {expression[1]} if expression[0] == kind else set()
    return set().union(*(leaves_of(each, kind) for each in expression[1:]))


def replaced(expression: Node, leaves: Mapping[Node, Node]) -> Node:
    if expression[0] in _LEAVES:
        return leaves.get(expression, expression)
    return node(expression[0], *(replaced(each, leaves) for each in expression[1:]))


def constant(what: str, expression: Node, args: Mapping[str, Any]) -> Any:
    """Its value, which must depend on neither the state nor a traced number."""
    try:
        known = {("arg", name): value(float(args[name])) for name in leaves_of(expression, "arg")}
    except TypeError:
        raise ModelError(f"{what} depends on a constant that is being differentiated.") from None
    kind, found, *_ = replaced(expression, known)
    if kind != "value":
        raise ModelError(f"{what} must be constant, but it depends on the state.")
    return found


class Budget:
    """Counts the nodes that are made, as formulas within formulas can double them at each level."""

    def __init__(self) -> None:
        self.nodes = 0

    def spend(self, depth: int) -> None:
        self.nodes += 1
        if depth > MOST_DEPTH:
            raise ModelError(
                f"An expression is nested more than {MOST_DEPTH} deep, which is the limit."
            )
        if self.nodes > MOST_NODES:
            raise ModelError(
                f"Written out, the expressions have more than {MOST_NODES:,} parts, which is the "
                "limit."
            )


def evaluator(counts: Sequence[Any], args: Mapping[str, Any]) -> Callable[[Node], Any]:
    """Gives the values of expressions in one state. What they share is computed once."""

    @functools.cache
    def evaluate(expression: Node) -> Any:
        name, *operands = expression
        if name in _LEAVES:
            return (
                operands[0]
                if name == "value"
                else (counts if name == "count" else args)[operands[0]]
            )
        return _apply(
            jnp, name, [each[1] if each[0] == "value" else evaluate(each) for each in operands]
        )

    return evaluate


class Formula(eqx.Module):
    """`function(x, args)` for one expression, or for a list of them.

    `view` gives the counts that they see, if those are not simply the state.
    """

    expressions: tuple[Node, ...] = eqx.field(static=True)
    is_a_list: bool = eqx.field(static=True, default=False)
    view: Any = eqx.field(static=True, default=None)

    def __call__(self, x: Array, args: Mapping[str, Any]) -> Any:
        # From 32 bits a count becomes a float in one vector instruction.
        counts = list(x.astype(jnp.int32))
        evaluate = evaluator(counts if self.view is None else self.view(counts, args), args)
        values = [jnp.asarray(evaluate(each), float) for each in self.expressions]
        return values if self.is_a_list else values[0]


class Label(Formula):
    """A condition on the state."""

    @property
    def importance(self) -> Formula:
        """Grows as the condition comes nearer to holding, and is 0 where it does."""
        return Formula((node("neg", distance(self.expressions[0], True)),), view=self.view)


def distance(condition: Node, wanted: bool) -> Node:
    """About how many steps of a count would give the condition that truth."""
    name, *operands = condition
    if name == "!":
        return distance(operands[0], not wanted)
    if name in ("&", "|"):
        needs_all = (name == "&") == wanted
        return node("+" if needs_all else "min", *(distance(each, wanted) for each in operands))
    holds = condition if wanted else node("!", condition)
    if name not in COMPARISONS or (name in ("=", "!=") and (name == "=") != wanted):
        return node("?", holds, ZERO, ONE)
    gap = node("abs", node("+", node("real", operands[0]), node("neg", node("real", operands[1]))))
    is_strict = name != "=" and name != "!=" and (name in ("<", ">")) == wanted
    return node("?", holds, ZERO, node("+", gap, value(int(is_strict))))
