"""Finite horizons. Episodes run end to end, so each is a regenerative cycle of duration 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvr._analysis.base import Analysis
from jaxvr._analysis.regenerative import CycleSampler
from jaxvr._engine.job import Job
from jaxvr._engine.pilot import Pilot
from jaxvr._engine.plan import Channel, Plan, Sampler
from jaxvr._engine.process import Process
from jaxvr._errors import ModelError, one_of, positive, whole
from jaxvr._models.base import Meter, Model, Move, Tilt, Wrapper
from jaxvr._models.starts import StartTable
from jaxvr._random import Stream


class FiniteHorizon(Analysis):
    """The mean of a statistic of episodes that begin at the model's start.

    An episode ends after `steps` steps, at `time`, or on reaching `until`, whichever is first.
    `until` is a function `until(x, args)`; on a finite chain it may also be a state, a list of
    states or a Boolean vector. `statistic` is the reward's "sum" over the episode, its "average"
    over the episode's time, or its value in the "final" state. On a `SingleServerQueue`, `time`
    is on the clock, and the statistic is over the customers who arrive before it.

    Args:
        steps: the most steps in an episode.
        time: the longest that it lasts.
        until: the states that end it.
        statistic: "sum", "average" or "final".

    Example:
        `vr.estimate(model, lambda x, args: 1.0, analysis=vr.FiniteHorizon(until=is_down))`
    """

    steps: int | None
    time: float | None
    until: Any
    statistic: str

    def __init__(
        self,
        steps: int | None = None,
        time: float | None = None,
        until: Any = None,
        statistic: str = "sum",
    ) -> None:
        if steps is None and time is None and until is None:
            raise ModelError("FiniteHorizon needs an end: give steps, time or until.")
        self.steps = None if steps is None else whole("steps", steps, 1, 2**62)
        self.time = None if time is None else positive("time", time)
        self.until, self.statistic = (
            until,
            one_of("statistic", statistic, ("sum", "average", "final")),
        )

    def plan(self, job: Job, model: Model, rewards: dict[str, Any]) -> Plan:
        accruals = tuple(model.accrual(reward) for reward in rewards.values())
        if self.statistic == "final" and any(jumps is not None for _, jumps in accruals):
            raise ModelError('A TransitionReward has no final value. Use statistic="sum".')
        sampled = self.time is not None or self.statistic == "average"
        episodes = _Episodes(
            inner=model.dynamics(),
            accruals=accruals,
            until=None if self.until is None else model.indicator(self.until),
            holding=model.holding_times() if sampled else None,
            elapsed=model.elapsed(),
            starts=model.start_table(),
            steps=np.array(self.steps or 2**62),
            time=np.array(self.time or np.inf),
            statistic=self.statistic,
        )
        meters = tuple(map(_Outcome, range(len(rewards))))
        channels = tuple(
            Channel(name, reward, meter, 0.0, meter)
            for (name, reward), meter in zip(rewards.items(), meters, strict=True)
        )
        pilot = Pilot(job, model, Process(episodes, meters), steady=False)
        return Plan(job, model, episodes, channels, pilot, steady=False, home=np.array(0))

    def sampler(self, plan: Plan) -> Sampler:
        return CycleSampler(plan, sure_to_end=self.steps is not None or self.time is not None)


class _Episode(NamedTuple):
    inner: PyTree
    steps: Any
    time: Any  # on the clock
    sums: tuple


class _Outcome(Meter):
    index: int = eqx.field(static=True)

    def read(self, move: Move, memory: PyTree) -> Array:
        return move.detail[1][self.index]


class _Episodes(Wrapper):
    accruals: tuple[tuple[Any, Meter | None], ...]
    until: Any
    holding: Callable[[Move], Array] | None
    elapsed: Callable[[Move], Array] | None
    starts: StartTable | None
    steps: np.ndarray
    time: np.ndarray
    statistic: str = eqx.field(static=True)

    def initial(self) -> PyTree:
        zeros = (np.array(0.0),) * len(self.accruals)
        return _Episode(self.inner.initial(), np.array(0), np.array(0.0), zeros)

    def starting_at(self, state: PyTree) -> PyTree:
        return self.initial()

    def is_at(self, state: PyTree, home: PyTree) -> Array:
        return state.steps == 0

    def work(self) -> int:
        """Holding times take a second random number and a logarithm."""
        return self.inner.work() + (64 if self.holding is None else 160)

    def probes(self, state: PyTree) -> None:
        return None

    def _stops_in(self, state: PyTree) -> Array:
        return jnp.asarray(False) if self.until is None else self.until.rate(state) != 0

    def step(self, state: _Episode, stream: Stream) -> Move:
        return self._after(state, self.inner.step(self._present(state, stream), stream))

    @property
    def pushes(self) -> int:
        return self.inner.pushes

    def tilted_step(self, state: _Episode, stream: Stream, tilt: Tilt) -> tuple[Move, Array]:
        move, ratio = self.inner.tilted_step(self._present(state, stream), stream, tilt)
        return self._after(state, move), ratio

    def _present(self, state: _Episode, stream: Stream) -> PyTree:
        """The model's state. An episode that is about to begin draws its own."""
        if self.starts is None:
            return state.inner
        drawn = self.starts.draw(stream.branch(91))
        return jax.tree.map(
            lambda new, old: jnp.where(state.steps == 0, new, old), drawn, state.inner
        )

    def _after(self, state: _Episode, move: Move) -> Move:
        stream, left = move.stream, self.time - state.time
        stay = move.over_time(jnp.ones(left.shape)) if self.holding is None else self.holding(move)
        over_at_once, steps = self._stops_in(move.before), state.steps + 1
        if self.elapsed is None:
            jumps = ~over_at_once & (stay <= left)
            stay = jnp.where(over_at_once, 0, jnp.minimum(stay, left))
            time = length = state.time + stay
        else:
            # The step counts whole, and the next one happens only if it comes before the end.
            jumps = ~over_at_once & (self.elapsed(move) < left)
            stay = jnp.where(over_at_once, 0, stay)
            time, length = state.time + self.elapsed(move), state.steps + stay
        ends = ~jumps | (steps >= self.steps) | (time >= self.time) | self._stops_in(move.after)

        sums, outcomes = [], []
        for (accrual, paid), total in zip(self.accruals, state.sums, strict=True):
            rate = accrual.rate(move.before)
            total += jnp.where(rate == 0, 0, rate * stay)
            if paid is not None:
                total += jnp.where(jumps, paid.read(move, ()), 0)
            outcome = total
            if self.statistic == "final":
                outcome = jnp.where(jumps, accrual.rate(move.after), rate)
            elif self.statistic == "average":
                outcome = jnp.where(length > 0, total / length, rate)
            sums.append(total)
            outcomes.append(jnp.where(ends | ~jnp.isfinite(total), outcome, 0))

        after = jax.tree.map(
            lambda first, now: jnp.where(ends, jnp.asarray(first)[..., None], now),
            self.initial(),
            _Episode(move.after, steps, time, tuple(sums)),
        )
        # An endless stay is a fault only where the horizon cannot see past it.
        broken = jnp.isnan(stay) | (
            jnp.isinf(stay) & (self.steps == 2**62) & ~self._stops_in(move.after)
        )
        passed = self.inner.as_it_passed(move, stay, jumps)
        return Move(state, after, jnp.where(broken, jnp.nan, ends), (passed, outcomes), stream)
