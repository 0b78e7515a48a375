"""Discrete-time models given by a step function."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvr._errors import ModelError
from jaxvr._models.base import Dynamics, Move, as_rows, cached, is_traced, show_state, spread
from jaxvr._models.functions import FunctionModel, as_arrays, call, drift_probes, need_function
from jaxvr._models.noise import Distribution
from jaxvr._random import Stream, is_double

_MOST_SOURCES = 64


class Stepper(Dynamics):
    """Applies the user's step. `Move.detail` holds the draws, and the laws they came from."""

    function: Callable
    args: PyTree
    start: PyTree
    noise: Distribution | tuple[Distribution, ...] | None
    by_density: bool = eqx.field(static=True, default=False)  # derivatives pass through densities

    @property
    def sources(self) -> tuple[Distribution, ...]:
        if self.noise is None:
            return ()
        return self.noise if isinstance(self.noise, tuple) else (self.noise,)

    def initial(self) -> PyTree:
        return self.start

    def apply(self, state: PyTree, stream: Stream) -> tuple[PyTree, tuple[Array, ...]]:
        """The user's result as it comes, and the draws."""
        draws = tuple(
            lax.stop_gradient(draw) if self.by_density and source.has_density else draw
            for i, source in enumerate(self.sources)
            for draw in [source.draw(stream.branch(2 + i))]
        )
        if self.noise is None:
            noise: Any = stream.keys()
        else:
            noise = draws if isinstance(self.noise, tuple) else draws[0]

        def one(x: PyTree, own: Any) -> PyTree:
            return jax.tree.map(jnp.asarray, call("step", self.function, x, own, self.args))

        after = jax.vmap(one, in_axes=-1, out_axes=-1)(state, noise)
        found, wanted = (jax.tree.map(lambda a: a.shape[:-1], tree) for tree in (after, state))
        if found != wanted:
            raise ModelError(
                f"step must return a state shaped like start, which is {wanted}, but it gave "
                f"{found}. Return the whole next state, and nothing else."
            )
        return after, draws

    def step(self, state: PyTree, stream: Stream) -> Move:
        after, draws = self.apply(state, stream)
        after = jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)
        return Move(state, after, None, (draws, self.sources), stream)

    def likelihood(self, move: Move) -> tuple[Array, Array]:
        total = impossible = jnp.zeros(move.stream.replication.shape)
        for i, (draw, source) in enumerate(zip(*move.detail, strict=True)):
            chance, never = source.choice(move.stream.branch(2 + i))
            if self.by_density and source.has_density:
                chance = source.log_density(draw)
            total += sum(as_rows(jnp.broadcast_to(chance, draw.shape)))
            impossible += sum(as_rows(jnp.broadcast_to(never, draw.shape)))
        return total, impossible

    def by_likelihood(self) -> Dynamics:
        return Stepper(self.function, self.args, self.start, self.noise, by_density=True)

    def explain_fault(self, state: PyTree) -> str:
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            return super().explain_fault(state)
        return (
            f"The state has become {show_state(state)}, which is not finite. The model is "
            "unstable, or its step divides by zero or leaves a function's domain."
        )

    def check(self, state: PyTree) -> None:
        for row in as_rows(state):
            limit = 2**62 if row.dtype.kind == "i" else 1e150
            if not (np.abs(row.astype(float)) < limit).all():
                lane = int(np.argmin(np.abs(row.astype(float)) < limit))
                shown = show_state(jax.tree.map(operator.itemgetter((..., lane)), state))
                raise ModelError(
                    f"The state has become {shown}, "
                    "which is not finite or is near overflow. The model may be unstable."
                )

    def probes(self, state: PyTree) -> np.ndarray:
        return drift_probes(state, self.start)


class StepModel(FunctionModel):
    """A discrete-time chain `x' = step(x, noise, args)`, on any pytree of arrays.

    `noise` is a distribution from `jaxvr.distributions` or a tuple of them, and the step gets a
    draw or a tuple of draws. With `noise=None` it gets a JAX key. Declared noise is faster, and
    is what `NoiseControl` and likelihood ratios work from.
    """

    step: Callable
    start: PyTree
    noise: Distribution | tuple[Distribution, ...] | None

    def __init__(
        self, step: Callable, start: PyTree, noise: Any = None, args: PyTree = None
    ) -> None:
        self.step, self.args = need_function("step", step, "step(x, noise, args)"), as_arrays(args)
        self.start = _as_state(start)
        self.noise = tuple(noise) if isinstance(noise, list | tuple) else noise
        sources = self.noise if isinstance(self.noise, tuple) else () if noise is None else (noise,)
        if not all(isinstance(each, Distribution) for each in sources) or self.noise == ():
            raise ModelError("noise must be None, one of jaxvr.distributions, or a tuple of them.")
        if len(sources) > _MOST_SOURCES:
            raise ModelError(
                f"At most {_MOST_SOURCES} sources of noise: give one array parameters."
            )

    def dynamics(self) -> Stepper:
        if is_traced(self):
            return self._typed_stepper()
        return cached(self, f"dynamics {is_double()}", self._typed_stepper)

    def _typed_stepper(self) -> Stepper:
        """The state takes the types that the step gives it: start=0 may go on as a float."""
        start = self.start
        while True:
            after = eqx.filter_eval_shape(
                _first_step, Stepper(self.step, self.args, start, self.noise)
            )
            before, start = start, jax.tree.map(_promoted, start, after)
            if all(
                a.dtype == b.dtype
                for a, b in zip(*map(jax.tree.leaves, (before, start)), strict=True)
            ):
                return Stepper(self.step, self.args, start, self.noise)

    def as_state(self, state: Any) -> PyTree:
        given, start = _as_state(state), self.dynamics().start
        if jax.tree.map(np.shape, given) != jax.tree.map(np.shape, start):
            raise ModelError(f"A state must be shaped like start, which is {show_state(start)}.")
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), given, start)

    def is_discrete(self) -> bool:
        return all(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(self.dynamics().start))


def _as_state(state: PyTree) -> PyTree:
    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, int | float) for x in node)

    vectors = jax.tree.map(lambda x: np.array(x) if is_vector(x) else x, state, is_leaf=is_vector)
    arrays = as_arrays(vectors)
    if not jax.tree.leaves(arrays) or not all(map(eqx.is_array, jax.tree.leaves(arrays))):
        raise ModelError(f"A state must be a number, an array or a pytree of them, not {state!r}.")
    return arrays


@eqx.filter_jit  # which keeps the trace
def _first_step(stepper: Stepper) -> PyTree:
    words = jnp.zeros(2, jnp.uint32)
    return stepper.apply(spread(stepper.start, 2), Stream(words, words, words[0], words[0]))[0]


def _promoted(start: Any, after: Any) -> Any:
    kind = max(start.dtype.kind, after.dtype.kind, key="buif".index)
    wide = jax.dtypes.canonicalize_dtype({"f": float, "i": int}.get(kind, start.dtype))
    if kind == "u":
        wide = np.promote_types(start.dtype, after.dtype)
    return start.astype(wide) if is_traced(start) else np.asarray(start, wide)
