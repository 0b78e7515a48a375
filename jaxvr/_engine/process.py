"""What the engine runs, and the two loops that run it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvr._models.base import Dynamics, Meter
from jaxvr._random import Stream


class Lanes(NamedTuple):
    """Replications side by side, on the last axis of every array."""

    replication: Any
    state: PyTree
    memory: PyTree
    sums: Any  # row 0 is the duration; the meters' columns follow
    steps: Any
    cycles_left: Any


class Process(eqx.Module):
    """Dynamics, the meters to add up, and the state in which cycles end."""

    dynamics: Dynamics
    meters: tuple[Meter, ...] = ()
    home: PyTree = None

    @property
    def size(self) -> int:
        """The number of rows of sums."""
        return 1 + sum(meter.size for meter in self.meters)

    def rows(self, meter: Meter) -> slice:
        """Where the columns of `meter` are in the sums."""
        first = 1
        for each in self.meters:
            if each is meter:
                return slice(first, first + each.size)
            first += each.size
        raise KeyError("The process does not run this meter.")

    def step(self, state: PyTree, memory: PyTree, stream: Stream) -> tuple[PyTree, PyTree, list]:
        """The next state and memory, and this step's duration and columns."""
        move = self.dynamics.step(state, stream)
        pairs = list(zip(self.meters, memory, strict=True))
        values = [move.duration, *(meter.read(move, own) for meter, own in pairs)]
        return move.after, tuple(meter.remember(move, own) for meter, own in pairs), values

    def split(self, sums: Array) -> list[Array]:
        """Sums as separate arrays: updating one stacked array in a loop is far slower."""
        ends = np.cumsum([1, *(meter.size for meter in self.meters)])
        return [part[0] if len(part) == 1 else part for part in jnp.split(sums, ends[:-1])]


def advance(process: Process, lanes: Lanes, key: Array, clock: Array) -> Lanes:
    """Step every lane. `clock` is (high word, low word, number of steps)."""

    def body(step: Array, carry: tuple) -> tuple:
        state, memory, sums = carry
        stream = Stream(key, lanes.replication, clock[1] + step, clock[0])
        state, memory, values = process.step(state, memory, stream)
        untimed[:] = [values[0] is None]
        pairs = zip(sums, values, strict=True)
        return state, memory, [s if v is None else s + v.reshape(s.shape) for s, v in pairs]

    untimed: list[bool] = []
    start = (lanes.state, lanes.memory, process.split(lanes.sums))
    state, memory, sums = lax.fori_loop(np.uint32(0), clock[2], body, start)
    if untimed[0]:
        sums[0] += clock[2]
    steps = lanes.steps + clock[2]
    return lanes._replace(state=state, memory=memory, sums=jnp.vstack(sums), steps=steps)


def finish_cycles(process: Process, lanes: Lanes, key: Array, clock: Array) -> Lanes:
    """Like `advance`, but a lane stops counting when it has no cycles left.

    It still moves, which is cheaper than holding it, so its state then means nothing.
    """

    def body(step: Array, now: Lanes) -> Lanes:
        stream = Stream(key, now.replication, clock[1] + step, clock[0])
        state, memory, values = process.step(now.state, now.memory, stream)
        live = now.cycles_left > 0
        sums = [
            total + jnp.where(live, 1.0 if value is None else value.reshape(total.shape), 0)
            for total, value in zip(now.sums, values, strict=True)
        ]
        left = now.cycles_left - (live & process.dynamics.is_at(state, process.home))
        return Lanes(now.replication, state, memory, sums, now.steps + live, left)

    start = lanes._replace(sums=process.split(lanes.sums))
    end = lax.fori_loop(np.uint32(0), clock[2], body, start)
    return end._replace(sums=jnp.vstack(end.sums))
