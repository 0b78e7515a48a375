"""Choosing one event for each replication, with chances in proportion to their rates."""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvr._models.base import gather
from jaxvr._models.edges import DUST
from jaxvr._random import Stream, compute_once

MOST_IN_A_LIST = 32  # an array of more rates is searched in two stages


class Choice(NamedTuple):
    event: Array
    total: Array  # of the rates; NaN if one is negative


def choose(rates: Any, stream: Stream) -> Choice:
    """From a list of rates over the replications, or an array of them."""
    if not isinstance(rates, list):
        return _in_two_stages(rates, stream)
    total = functools.reduce(operator.add, rates)
    sound = functools.reduce(jnp.minimum, rates) >= -DUST * total
    return Choice(_passed(rates, stream.uniform() * total), jnp.where(sound, total, jnp.nan))


def _passed(rates: list[Array], level: Array) -> Array:
    """How many running sums of `rates` are below `level`, not counting the last."""
    edges = list(itertools.accumulate(rates))[:-1]
    none = jnp.zeros(level.shape, jnp.int32)
    return sum(((level > edge).astype(jnp.int32) for edge in edges), none)


def _in_two_stages(rates: Array, stream: Stream) -> Choice:
    """First a group of neighbouring events, then one in it. Only the sums read every rate."""
    count, lanes = rates.shape
    size = math.isqrt(count - 1) + 1
    groups = -(-count // size)
    padded = compute_once(jnp.pad(rates, ((0, groups * size - count), (0, 0))))
    members = list(padded.reshape(groups, size, lanes).swapaxes(0, 1))
    sums = list(compute_once(functools.reduce(operator.add, members)))
    least = compute_once(functools.reduce(jnp.minimum, members))
    total = compute_once(functools.reduce(operator.add, sums))
    level = compute_once(stream.uniform() * total)
    group = compute_once(_passed(sums, level))
    left = compute_once(level - sum(jnp.where(group > k, each, 0) for k, each in enumerate(sums)))
    places = (group * size + jnp.arange(size, dtype=jnp.int32)[:, None]) * lanes
    inside = list(compute_once(gather(padded.ravel(), places + jnp.arange(lanes, dtype=jnp.int32))))
    # Rounding must not carry the level past the group's last possible event.
    left = jnp.minimum(left, functools.reduce(operator.add, inside))
    sound = functools.reduce(jnp.minimum, list(least)) >= -DUST * total
    return Choice(group * size + _passed(inside, left), jnp.where(sound, total, jnp.nan))
