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
    lanes, _, untimed = _loop(process, lanes, key, clock, None)
    return _counting(lanes, clock[2], untimed)


def finish_cycles(process: Process, lanes: Lanes, key: Array, clock: Array) -> Lanes:
    """Like `advance`, but a lane stops counting when it has no cycles left.

    It still moves, which is cheaper than holding it, so its state then means nothing.
    """
    # One word holds the cycles left and the steps made: each array in a loop has its own cost.
    allowed = jnp.minimum(lanes.cycles_left, 2**30)
    lanes, tally, untimed = _loop(process, lanes, key, clock, allowed << 32)
    lanes = lanes._replace(cycles_left=lanes.cycles_left - allowed + (tally >> 32))
    return _counting(lanes, tally % 2**32, untimed)


def _loop(
    process: Process, lanes: Lanes, key: Array, clock: Array, tally: Any
) -> tuple[Lanes, Any, bool]:
    untimed: list[bool] = []

    def body(step: Array, carry: tuple) -> tuple:
        state, memory, sums, tally = carry
        stream = Stream(key, lanes.replication, clock[1] + step, clock[0])
        state, memory, values = process.step(state, memory, stream)
        untimed.append(values[0] is None)
        if tally is not None:
            live = tally >= 2**32
            values = [None if v is None else jnp.where(live, v, 0) for v in values]
            tally += live * jnp.where(process.dynamics.is_at(state, process.home), 1 - 2**32, 1)
        pairs = zip(sums, values, strict=True)
        return state, memory, [s if v is None else s + v.reshape(s.shape) for s, v in pairs], tally

    start = (lanes.state, lanes.memory, process.split(lanes.sums), tally)
    state, memory, sums, tally = lax.fori_loop(np.uint32(0), clock[2], body, start)
    return lanes._replace(state=state, memory=memory, sums=jnp.vstack(sums)), tally, untimed[0]


def _counting(lanes: Lanes, steps: Array, as_time: bool) -> Lanes:
    sums = lanes.sums.at[0].add(steps) if as_time else lanes.sums
    return lanes._replace(sums=sums, steps=lanes.steps + steps)
