"""Draws of holding times, for questions in which their means are not enough."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._models.base import Move, gather


def exponential_holding(move: Move) -> Array:
    return -move.over_time(jnp.log(move.stream.branch(1).uniform()))


class GammaHolding(eqx.Module):
    """Gamma times with each state's mean and variance, or constant ones where that is zero."""

    variance: np.ndarray

    def __call__(self, move: Move) -> Array:
        mean, variance = move.duration, gather(self.variance, move.before)
        assert mean is not None
        shape = mean**2 / jnp.where(variance > 0, variance, 1)
        draw = jax.vmap(jax.random.gamma)(move.stream.branch(1).keys(), shape)
        return jnp.where(variance > 0, mean * draw / shape, mean)
