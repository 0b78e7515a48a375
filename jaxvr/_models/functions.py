"""Calling the user's functions, which are written for one replication."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._errors import ModelError
from jaxvr._models.base import Meter, Model, Move, as_rows, is_traced, spread

_FAR_FROM_ZERO = 1e6


def as_arrays(tree: PyTree) -> PyTree:
    """Numbers as 64-bit arrays, so that changing one compiles nothing. Other leaves stay."""

    def convert(leaf: Any) -> Any:
        if is_traced(leaf) or not isinstance(leaf, int | float | np.generic | np.ndarray | Array):
            return leaf
        array = np.array(leaf)
        wide = {"f": np.float64, "i": np.int64}.get(array.dtype.kind, array.dtype)
        return array.astype(wide) if array.dtype.kind in "biuf" else leaf

    return jax.tree.map(convert, tree)


def need_function(what: str, function: Any, signature: str) -> Any:
    if not callable(function):
        raise ModelError(f"{what} must be a function {signature}, not {type(function).__name__}.")
    return function


def call(what: str, function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)` on JAX arrays, with the usual mistakes explained."""
    name = getattr(function, "__name__", what)
    try:
        return function(*jax.tree.map(_widened, inputs))
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{what} uses Python's `if`, `and`, `or`, `min` or `max` on the state or on args. "
            "Write `jnp.where(x[0] > 0, mu, 0.0)` for `mu if x[0] > 0 else 0.0`; use & and |, "
            "jnp.minimum and jnp.maximum."
        ) from error
    except jax.errors.JAXTypeError as error:
        raise ModelError(
            f"{what} turns the state or args into a Python or NumPy value. Use jax.numpy in place "
            "of numpy, math, int() and float(); index with `jnp.asarray(table)[x[0]]`; and keep "
            "sizes out of args."
        ) from error
    except TypeError as error:
        if "positional argument" not in str(error) or f"{name}()" not in str(error):
            raise
        wanted = "(x, args)" if len(inputs) == 2 else "(x, noise, args)"
        raise ModelError(f"{what} must take {wanted}, even if it ignores args: {error}.") from error


def _widened(leaf: Any) -> Any:
    # The engine's counters are int32, in which the user's x**2 would overflow and x / 3 be float32.
    if not eqx.is_array(leaf):
        return leaf
    return jnp.asarray(leaf, int if leaf.dtype == np.int32 else None)


def scalar_of(what: str, function: Callable, state: PyTree, args: PyTree) -> Array:
    """`function(x, args)` as a float for each replication."""

    def one(x: PyTree) -> Array:
        value = call(what, function, x, args)
        if value is None or isinstance(value, dict | str) or jnp.asarray(value).size != 1:
            found = np.shape(value) or type(value).__name__
            raise ModelError(
                f"{what} must return one number, such as x[0] or x.sum(), but it gave {found}. "
                "For several rewards, pass a dict of functions."
            )
        return jnp.asarray(value, float).reshape(())

    return jax.vmap(one, in_axes=-1)(state)


def drift_probes(state: PyTree, start: PyTree) -> np.ndarray:
    """The state's numbers, and their distances from the start."""
    rows = np.array(as_rows(state)[:256], float)
    origin = np.array(as_rows(spread(start, 1))[:256], float)
    return np.vstack([rows, np.abs(rows - origin)])


class StateReward(Meter):
    """`function(x, args) - centre`, accrued over the step."""

    function: Callable
    args: PyTree
    centre: Any

    def rate(self, state: PyTree) -> Array:
        return scalar_of("The reward", self.function, state, self.args) - self.centre

    def read(self, move: Move, memory: PyTree) -> Array:
        return move.over_time(self.rate(move.before))


class FunctionModel(Model):
    """A model whose rewards are functions `reward(x, args)`."""

    args: PyTree

    def meter(self, reward: Any) -> tuple[Meter, float]:
        plain = self._rate(reward)
        if is_traced((self, reward)) or is_traced(jnp.zeros(())):
            return plain, 0.0
        first = float(np.asarray(_rate_at(plain, spread(self.dynamics().initial(), 1)))[0])
        centre = first if _FAR_FROM_ZERO <= abs(first) < np.inf else 0.0
        return StateReward(plain.function, self.args, np.array(centre)), centre

    def accrual(self, reward: Any) -> tuple[Any, Meter | None]:
        return self._rate(reward), None

    def indicator(self, states: Any) -> StateReward:
        return self._rate(need_function("until", states, "until(x, args)"))

    def _rate(self, reward: Any) -> StateReward:
        function = need_function("The reward of this model", reward, "reward(x, args)")
        return StateReward(function, self.args, np.array(0.0))


@eqx.filter_jit
def _rate_at(reward: StateReward, state: PyTree) -> Array:
    return reward.rate(state)
