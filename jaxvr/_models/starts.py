"""Several starts for one model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxvr._errors import ModelError
from jaxvr._models.base import gather, is_traced
from jaxvr._models.edges import numbers, without_dust
from jaxvr._random import Stream

MOST_GROUPS = 32  # so that each group of the smallest pilot has 16 replications


class Starts:
    """Several starting states, in the place of any model's `start`.

    In steady state the replications are dealt evenly among the starts, and the result is `ok`
    only if the groups agree. So name one start in each mode that you suspect. Under a
    `FiniteHorizon`, and in `simulate`, each path draws its start by the weights.

    Args:
        states: a list of states.
        weights: their probabilities, or numbers in proportion to them. Equal by default.

    Example:
        `vr.EventModel(jumps, rates, start=vr.Starts([[55, 0], [0, 55]]))`
    """

    def __init__(self, states: Any, weights: Any = None) -> None:
        if not isinstance(states, list | tuple | range | np.ndarray | jax.Array) or not (
            np.shape(states)[:1] > (0,) if eqx.is_array(states) else len(states)
        ):
            raise ModelError(f"Starts needs a list of one or more states, not {states!r}.")
        self.states = tuple(states)
        given = np.ones(len(self.states)) if weights is None else numbers("weights", weights)
        if is_traced(given):
            raise ModelError("The weights of Starts cannot be traced or differentiated.")
        given = without_dust(given)
        if given.shape != (len(self.states),):
            raise ModelError(f"Starts has {len(self.states)} states but {given.size} weights.")
        if not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
            raise ModelError("The weights of Starts must be finite, not negative, and not all 0.")
        self.weights = given / given.sum()

    def __repr__(self) -> str:
        return f"Starts({len(self.states)} states)"

    def table(self, as_state: Callable[[Any], PyTree]) -> "StartTable":
        """The states that have weight, in the engine's form."""
        states = [as_state(self.states[i]) for i in np.flatnonzero(self.weights)]
        if len({str(jax.tree.map(np.shape, state)) for state in states}) > 1:
            raise ModelError("The states of Starts must all have the same shape.")
        xp: Any = jnp if is_traced(states) else np
        stacked = jax.tree.map(lambda *leaves: xp.stack(leaves, axis=-1), *states)
        return StartTable(stacked, self.weights[self.weights > 0])


class StartTable(eqx.Module):
    """Starting states side by side, on the last axis, and their probabilities."""

    states: PyTree
    weights: np.ndarray

    def first(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[..., 0], self.states)

    def like(self, state: PyTree) -> "StartTable":
        """With the types of `state`."""
        typed = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), self.states, state)
        return StartTable(typed, self.weights)

    def groups(self) -> PyTree:
        """The states among which replications are dealt: all, or an even choice of very many."""
        count = len(self.weights)
        chosen = np.linspace(0, count - 1, min(count, MOST_GROUPS)).round().astype(int)
        return jax.tree.map(lambda leaf: leaf[..., chosen], self.states)

    def draw(self, stream: Stream) -> PyTree:
        """One start for each replication."""
        edges = jnp.cumsum(self.weights)
        index = jnp.searchsorted(edges[:-1], stream.uniform() * edges[-1])
        return jax.tree.map(lambda leaf: gather(leaf, index), self.states)
