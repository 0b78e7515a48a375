"""Short runs on their own randomness, from which methods and analyses make their choices."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvr._engine.job import Job
from jaxvr._engine.process import Process
from jaxvr._engine.run import Run
from jaxvr._engine.team import select
from jaxvr._engine.trail import SHORTEST, Trail
from jaxvr._models.base import Meter, as_rows

_FEWEST_LANES, _MOST_LANES = 512, 2048
TIME_SHARE = 0.4
_LONGEST = 2**15


class Pilot:
    """Crude replications that are warmed up when first needed."""

    def __init__(self, job: Job, process: Process, steady: bool = True) -> None:
        self.job, self.process, self.steady = job, process, steady

    @property
    def lanes(self) -> int:
        """As many as the main run has, within limits, so that a small job gets a small pilot."""
        return min(max(self.job.replications or _MOST_LANES, _FEWEST_LANES), _MOST_LANES)

    @functools.cached_property
    def _warmed(self) -> tuple[Trail, int, bool]:
        run = Run(self.job, self.process, self.lanes, self.job.new_phase("pilot"))
        trail, warmup = Trail(run, list(range(1, self.process.size))), SHORTEST
        while trail.walk_to(warmup, share=TIME_SHARE / 2):
            settled = trail.settled(warmup)
            if settled or warmup >= _LONGEST or not self.steady:
                return trail, warmup, settled
            warmup *= 2
        return trail, warmup, False

    @property
    def run(self) -> Run:
        return self._warmed[0].run

    @property
    def warmup(self) -> int:
        """The steps that the pilot took to settle, or at which it gave up."""
        return int(self.job.remember("pilot warm-up", lambda: self._warmed[1]))

    @property
    def settled(self) -> bool:
        return self._warmed[2]

    def states(self) -> PyTree:
        """A sample of states from near the steady state."""
        state = self.run.lanes.state
        return self.run.gathered(state if self.steady else state.inner)

    def location(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the scale of each number in the state."""

        def measure() -> list[np.ndarray]:
            rows = np.array(as_rows(self.states()), float)
            return [rows.mean(axis=1), np.where(np.ptp(rows, axis=1) > 0, rows.std(axis=1), 1)]

        mean, scale = self.job.remember("location", measure)
        return mean, scale

    def late_sums(self) -> tuple[np.ndarray, int]:
        """The sums over the second half of the warm-up, and its length."""
        trail = self._warmed[0]
        last = max(trail)
        first = max(step for step in trail if step <= last // 2)
        return trail.between(first, last), last - first

    def mean(self, meter: Meter) -> float:
        """A rough long-run average of one of the pilot's own meters."""
        row = self.process.rows(meter).start

        def measure() -> float:
            sums = self.late_sums()[0]
            return sums[row].sum() / sums[0].sum()

        return float(self.job.remember(f"pilot mean {row}", measure))

    def windows(self, process: Process, length: int, count: int) -> tuple[np.ndarray, list]:
        """A process's sums over windows, (rows, count * lanes), and the states between them."""
        run = self.run.fork(process)
        # Meters that remember the age of a cycle need a moment to find it.
        if jax.tree.leaves(run.lanes.memory):
            run.advance_to(run.clock + min(length, 256))
        marks, states = [run.sums()], [run.gathered(run.lanes.state)]
        for _ in range(count):
            run.advance_to(run.clock + length, TIME_SHARE)
            marks.append(run.sums())
            states.append(run.gathered(run.lanes.state))
            if self.job.expired(TIME_SHARE):
                break
        return np.hstack(list(np.diff(marks, axis=0))), states

    def window_length(self) -> int:
        """Steps in a window whose variance is close to the asymptotic one."""
        return max(self.warmup // 4, 128)

    def commonest_state(self) -> tuple[PyTree, float]:
        """The state seen most, and the share of the sample that was in it."""
        structure: Any = jax.tree.structure(self.process.dynamics.initial())

        @functools.cache
        def scout() -> tuple[list, float]:
            run, seen = self.run.fork(), []
            for gap in (1, 2, 3, 5, 8, 13, 21, 34):
                run.advance_to(run.clock + gap)
                seen.append(run.gathered(run.lanes.state))
            states = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *seen)
            rows = np.array(as_rows(states), float)
            # A random projection tells states apart far faster than sorting their rows.
            code = (np.random.default_rng(0).uniform(1, math.e, (len(rows), 1)) * rows).sum(axis=0)
            _, first, counts = np.unique(code, return_index=True, return_counts=True)
            state = select(states, first[counts.argmax()])
            return jax.tree.leaves(state), counts.max() / len(code)

        leaves = [
            self.job.remember(f"commonest state {i}", lambda: scout()[0][i])  # noqa: B023
            for i in range(structure.num_leaves)
        ]
        share = self.job.remember("commonest share", lambda: scout()[1])
        return structure.unflatten(leaves), float(share)
