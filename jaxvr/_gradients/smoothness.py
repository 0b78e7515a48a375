"""Whether a pathwise derivative would pass through a jump, read from the step's jaxpr.

Automatic differentiation takes the derivative of a comparison or a rounding to be zero. That is
wrong for an average whenever what is compared moves with the parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import PyTree

from jaxvr._models.base import is_traced

FIXED, SMOOTH, JUMPY = 0, 1, 2
_STEPPED = {"floor", "ceil", "round", "sign", "rem", "nextafter"}
# These say what their derivative is, or keep it from flowing.
_TRUSTED = {"custom_jvp_call", "custom_vjp_call"}


def jumpy_parameters(function: Callable, state: PyTree, moving: PyTree) -> list[Any]:
    """The parameters in which `(next state, outputs) = function(state, moving)` can jump.

    Parameters are the leaves of `moving`, and any tracer that `function` closes over.
    """
    closed = jax.make_jaxpr(function)(state, moving)
    size, split = len(jax.tree.leaves(state)), len(closed.consts)
    values = [*closed.consts, *jax.tree.leaves(moving)]

    def jumps_in(index: int) -> bool:
        seeds, marks = [SMOOTH * (i == index) for i in range(len(values))], [FIXED] * size
        while JUMPY not in (outputs := _follow(closed.jaxpr, seeds[:split], marks + seeds[split:])):
            if (grown := list(map(max, marks, outputs[:size]))) == marks:
                return False
            marks = grown
        return True

    parameters = (i for i, v in enumerate(values) if i >= split or (is_traced(v) and _is_float(v)))
    return [values[i] for i in parameters if jumps_in(i)]


def reaching(function: Callable, state: PyTree, moving: PyTree) -> list[bool]:
    """For each leaf of `moving`, whether any output of `function(state, moving)` depends on it."""
    closed = jax.make_jaxpr(function)(state, moving)
    size, count = len(jax.tree.leaves(state)), len(jax.tree.leaves(moving))
    seeds = ([FIXED] * size + [SMOOTH * (i == leaf) for i in range(count)] for leaf in range(count))
    return [max(_follow(closed.jaxpr, [], marks)) != FIXED for marks in seeds]


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _follow(jaxpr: Any, constants: Sequence[int], inputs: Sequence[int]) -> list[int]:
    marks = dict(zip(jaxpr.constvars, constants, strict=False)) | dict(
        zip(jaxpr.invars, inputs, strict=True)
    )

    def mark(variable: Any) -> int:
        return FIXED if isinstance(variable, core.Literal) else marks.get(variable, FIXED)

    for equation in jaxpr.eqns:
        found = _through(equation, [mark(variable) for variable in equation.invars])
        marks.update(zip(equation.outvars, found, strict=True))
    return [mark(variable) for variable in jaxpr.outvars]


def _through(equation: Any, inputs: list[int]) -> list[int]:
    name, outputs, worst = equation.primitive.name, equation.outvars, max(inputs, default=FIXED)
    is_nan_test = name in ("eq", "ne") and equation.invars[0] is equation.invars[1]
    if worst == FIXED or name in ("stop_gradient", "is_finite") or is_nan_test:
        return [FIXED] * len(outputs)
    if name == "optimization_barrier":
        return inputs
    inner = list(core.jaxprs_in_params(equation.params))
    if inner and name not in _TRUSTED:
        if name == "cond" and inputs[0] == FIXED:
            return list(
                map(max, zip(*(_follow(branch, [], inputs[1:]) for branch in inner), strict=True))
            )
        if name in ("jit", "pjit", "closed_call", "checkpoint", "remat2"):
            return _follow(inner[0], [], inputs)
        # In a loop any float may come to depend on any input.
        for body in inner:
            entering = [
                worst if _is_float(v.aval) else JUMPY * (worst == JUMPY) for v in body.invars
            ]
            worst = max([worst, *_follow(body, [], entering)])
        return [worst if worst == JUMPY or _is_float(v.aval) else FIXED for v in outputs]
    return [JUMPY if name in _STEPPED or not _is_float(v.aval) else worst for v in outputs]
