"""Choosing between pathwise derivatives and likelihood ratios."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxvr._gradients.smoothness import jumps
from jaxvr._models.base import Dynamics, Meter, spread
from jaxvr._random import Stream

PATHWISE, LIKELIHOOD = "pathwise", "likelihood-ratio"
NO_ESTIMATOR = (
    "A parameter reaches a comparison, a rounding or an indicator in the step or the reward, so a "
    "pathwise derivative would miss the jump there. Write continuous pieces with jnp.maximum and "
    "jnp.minimum; or put the parameter in a declared noise distribution that has a density, or in "
    "Bernoulli, so that a likelihood ratio applies; or take differences with sweep."
)


def is_smooth(
    parts: Callable[[PyTree], tuple[Dynamics, Meter]], moving: PyTree, start: PyTree
) -> bool:
    """Whether the next state and the reward of `parts(moving)` are continuous in the parameters."""

    def step(state: PyTree, moving: PyTree) -> Any:
        (dynamics, meter), words = parts(moving), jnp.zeros(2, jnp.uint32)
        move = dynamics.step(state, Stream(words, words, words[0], words[0]))
        return move.after, meter.read(move, meter.blank())

    return not jumps(step, spread(start, 2), moving)
