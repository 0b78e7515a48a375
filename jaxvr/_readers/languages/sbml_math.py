"""SBML's mathematics as expressions."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from jaxvr._errors import ModelError
from jaxvr._readers.languages.expressions import (
    FALSE,
    FUNCTIONS,
    ONE,
    TRUE,
    ZERO,
    Budget,
    Node,
    node,
    value,
)

# No identifier of SBML's has a space. Where time is only compared, its `SPAN` stands for it.
TIME, SPAN = ("arg", " time"), ("arg", " span")


def _types(prefix: str, **meanings: Any) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name}"): meaning for name, meaning in meanings.items()}


_CONSTANTS = _types(
    "", CONSTANT_E=math.e, CONSTANT_PI=math.pi, CONSTANT_TRUE=True, CONSTANT_FALSE=False
)
_CONSTANTS |= _types("", NAME_AVOGADRO=6.02214179e23)
_CHAINS = _types(
    "",
    PLUS=("+", ZERO),
    TIMES=("*", ONE),
    LOGICAL_AND=("&", TRUE),
    LOGICAL_OR=("|", FALSE),
    LOGICAL_XOR=("xor", FALSE),
)
_PLAIN = _types("", DIVIDE="/", POWER="^", LOGICAL_NOT="!")
_PLAIN |= _types(
    "FUNCTION_",
    POWER="^",
    LN="log",
    CEILING="ceil",
    FLOOR="floor",
    FACTORIAL="factorial",
    MIN="min",
    MAX="max",
)
_PLAIN |= _types(
    "FUNCTION_", **{name.upper(): name for name in FUNCTIONS if name not in ("log", "sqrt")}
)
_RELATIONS = _types("RELATIONAL_", LT="<", LEQ="<=", GT=">", GEQ=">=", EQ="=", NEQ="!=")


class Mathematics:
    """`meaning(name, depth)` gives a name's expression. Time is compared to `moments`."""

    def __init__(self, model: Any, meaning: Callable[[str, int], Node]) -> None:
        self.model, self.meaning, self.budget, self.moments = model, meaning, Budget(), list[Node]()

    def of(self, tree: Any, own: Mapping[str, Node], depth: int = 0) -> Node:
        """`own` hides the model's names with local parameters, or a function's arguments."""
        self.budget.spend(depth)
        if tree is None or not (depth or tree.isWellFormedASTNode()):
            raise ModelError("Its mathematics is missing or malformed.")
        kind = tree.getType()
        if kind in _CONSTANTS or tree.isNumber():
            return value(_CONSTANTS[kind] if kind in _CONSTANTS else float(tree.getValue()))
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return (
                TIME
                if kind != libsbml.AST_NAME
                else own.get(tree.getName()) or self.meaning(tree.getName(), depth + 1)
            )
        if kind == libsbml.AST_FUNCTION:
            return self._call(tree, own, depth)
        parts = [self.of(tree.getChild(i), own, depth + 1) for i in range(tree.getNumChildren())]
        if kind in _RELATIONS:
            pairs = zip(parts, parts[1:], strict=False)
            return node("&", TRUE, *(self._compared(_RELATIONS[kind], *pair) for pair in pairs))
        return _applied(tree, parts)

    def _call(self, tree: Any, own: Mapping[str, Node], depth: int) -> Node:
        function = self.model.getFunctionDefinition(tree.getName())
        if function is None or function.getNumArguments() != tree.getNumChildren():
            raise ModelError(
                f"There is no function {tree.getName()!r} of {tree.getNumChildren()} arguments."
            )
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        before = self.budget.nodes
        given = [self.of(tree.getChild(i), own, depth + 1) for i in range(len(names))]
        self.budget.nodes += 3 * (self.budget.nodes - before)  # the body may use each several times
        return self.of(function.getBody(), dict(zip(names, given, strict=True)), depth + 1)

    def _compared(self, name: str, left: Node, right: Node) -> Node:
        if TIME not in (left, right):
            return node(name, left, right)
        self.moments.append(right if left == TIME else left)
        return (name, *(SPAN if side == TIME else side for side in (left, right)))


def _applied(tree: Any, parts: list[Node]) -> Node:
    kind = tree.getType()
    if kind in _CHAINS:
        return node(*_CHAINS[kind], *parts)
    if kind in _PLAIN:
        return node(_PLAIN[kind], *parts)
    if kind == libsbml.AST_MINUS:
        return node("+", ZERO, *parts[:-1], node("neg", parts[-1]))
    if kind == libsbml.AST_FUNCTION_ROOT:
        return node("^", parts[-1], node("/", ONE, parts[0] if len(parts) > 1 else value(2)))
    if kind == libsbml.AST_FUNCTION_LOG:
        return node(
            "/", node("log", parts[-1]), node("log", parts[0] if len(parts) > 1 else value(10))
        )
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        found = parts[-1] if len(parts) % 2 else value(math.nan)
        for result, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
            found = node("?", condition, result, found)
        return found
    if kind == libsbml.AST_FUNCTION_DELAY:
        raise ModelError("Delays are not supported. Put a chain of reactions in their place.")
    raise ModelError(f"The function {tree.getName()!r} is not supported. Write it with others.")
