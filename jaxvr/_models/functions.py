"""What all models given by functions share."""

import abc
import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._errors import ModelError
from jaxvr._models.base import (
    Dynamics,
    Meter,
    Model,
    Move,
    cached,
    finite_rows,
    is_traced,
    spread,
)
from jaxvr._models.traced import Traced, trace
from jaxvr._random import is_double

_FAR_FROM_ZERO = 1e6  # beyond this, a reward's level is taken off before it is summed
_MOST_PROBES = 256


def need_function(what: str, function: Any, signature: str) -> Any:
    if not callable(function):
        raise ModelError(f"{what} must be a function {signature}, not {type(function).__name__}.")
    return function


def scalar_function(what: str, function: Callable, start: PyTree, args: PyTree) -> Traced:
    """`function(x, args)` as one float, for states like `start`."""

    def finish(value: Any) -> Array:
        if value is None or isinstance(value, dict | str) or jnp.asarray(value).size != 1:
            found = np.shape(value) or type(value).__name__
            raise ModelError(
                f"{what} must return one number, such as x[0] or x.sum(), but it gave {found}. "
                "For several rewards, pass a dict of functions."
            )
        return jnp.asarray(value, float).reshape(())

    return trace(what, function, (start,), args, finish)


def drift_probes(state: PyTree, start: PyTree) -> np.ndarray:
    """The state's numbers, and their distances from the start."""
    rows, origin = (finite_rows(each)[:_MOST_PROBES] for each in (state, spread(start, 1)))
    return np.vstack([rows, np.abs(rows - origin)])


class StateReward(Meter):
    """`function(x) - centre`, accrued over the step."""

    function: Traced
    centre: Any

    @property
    def of_state(self) -> bool:
        return True

    def work(self) -> int:
        return self.function.program.work() + 2

    def rate(self, state: PyTree) -> Array:
        return jax.vmap(self.function, in_axes=-1)(state) - self.centre

    def read(self, move: Move, memory: PyTree) -> Array:
        return move.over_time(self.rate(move.before))


class FunctionModel(Model):
    """A model whose rewards are functions `reward(x, args)`."""

    args: PyTree

    def as_it_stands(self) -> Model:
        return copy.copy(self)  # with an empty cache

    def dynamics(self) -> Any:
        return cached(self, f"dynamics {is_double()}", self._traced_dynamics)

    @abc.abstractmethod
    def _traced_dynamics(self) -> Dynamics: ...

    def meter(self, reward: Any) -> tuple[Meter, float]:
        plain = self._rate("The reward", reward)
        if is_traced((self.dynamics(), plain)) or is_traced(jnp.zeros(())):
            return plain, 0.0
        first = float(np.asarray(rate_at(plain, spread(self.dynamics().initial(), 1)))[0])
        centre = first if _FAR_FROM_ZERO <= abs(first) < np.inf else 0.0
        return StateReward(plain.function, np.array(centre)), centre

    def accrual(self, reward: Any) -> tuple[Any, Meter | None]:
        return self._rate("The reward", reward), None

    def indicator(self, states: Any) -> StateReward:
        return self._rate("until", need_function("until", states, "until(x, args)"))

    def _rate(self, what: str, reward: Any) -> StateReward:
        function = need_function("The reward of this model", reward, "reward(x, args)")
        traced = scalar_function(what, function, self.dynamics().initial(), self.args)
        return StateReward(traced, np.array(0.0))


@eqx.filter_jit
def rate_at(reward: StateReward, state: PyTree) -> Array:
    return reward.rate(state)
