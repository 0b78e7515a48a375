"""Replications in progress: blocks of steps on the devices, and checks on the host between them."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jaxvr._engine.job import Job
from jaxvr._engine.process import Lanes, Process, advance, finish_cycles
from jaxvr._engine.team import NARROWEST, Kernel, select
from jaxvr._errors import ModelError
from jaxvr._models.base import spread
from jaxvr._random import Phase, phase_key

# Sums move to a second accumulator at fixed steps. Rounding then stays small in long runs, and does
# not depend on where blocks end. No block crosses a multiple of 2^32 either.
_FLUSH = 2**14
_BLOCK_SECONDS = 0.25
_FIRST_BLOCK = 2**18  # steps of all lanes together
_LONG_TAIL = 2**13


class Run:
    """`count` replications of a process. This host holds only its share of them."""

    def __init__(
        self, job: Job, process: Process, count: int, phase: int, start: PyTree = None
    ) -> None:
        self.job, self.count, self.key = job, count, phase_key(job.seed, phase)
        self.clock, self._is_main = 0, phase == Phase.MAIN
        index = self.own(np.arange(count, dtype=np.uint32))
        first = process.dynamics.initial() if start is None else process.dynamics.starting_at(start)
        none = np.zeros(len(index), np.int64)
        self.lanes = Lanes(index, spread(first, len(index)), (), None, none, none)
        self._use(process)

    def _use(self, process: Process) -> None:
        local = len(self.lanes.replication)
        self.process, self._loaded = process, self.job.team.load(process)
        self.flushed, self._check = np.zeros((process.size, local)), process.dynamics.check
        memory = spread(tuple(meter.blank() for meter in process.meters), local)
        self.lanes = self.lanes._replace(memory=memory, sums=self.flushed)
        self._width = self.job.team.tile_width(self.lanes)
        self._block = max(_FIRST_BLOCK // self.count, 64)

    def fork(self, process: Process | None = None) -> Self:
        """A copy that can go its own way; with another `process`, its sums start from zero."""
        other = copy.copy(self)
        if process is not None:
            other._use(process)
        return other

    def gathered(self, local: PyTree) -> PyTree:
        """Arrays over this host's lanes, as arrays over all lanes."""
        return jax.tree.map(lambda leaf: self.job.team.gather(np.asarray(leaf), self.count), local)

    def mean(self, local: np.ndarray) -> np.ndarray:
        """The mean over all lanes of each row over this host's."""
        return self.job.team.from_each(*local.sum(axis=1)).sum(axis=1) / self.count

    def own(self, everyone: np.ndarray) -> np.ndarray:
        """This host's part of an array over all lanes."""
        return everyone[..., self.job.team.share(self.count)]

    def own_sums(self) -> np.ndarray:
        return self.flushed + self.lanes.sums

    def sums(self) -> np.ndarray:
        """Each replication's sums so far: (rows, replications)."""
        return self.gathered(self.own_sums())

    def steps(self) -> int:
        """The steps that all replications have counted."""
        return int(self.job.team.from_each(self.lanes.steps.sum()).sum())

    def advance_to(self, clock: int, share: float = 1.0) -> bool:
        """Step to `clock`, unless `share` of the job's time goes first. It always steps."""
        while self.clock < clock:
            self._run_block(advance, clock, None)
            if self.job.expired(share):
                break
        return self.clock >= clock

    def stagger(self, period: int) -> None:
        """Put each lane a random number of steps ahead, below `period`, and forget those steps."""
        delay = self.own(np.random.default_rng(self.key).integers(period, size=self.count))
        for bit in range((period - 1).bit_length()):
            ahead = self.fork()
            # The end of the clock's range, which the run itself never reaches.
            ahead.clock = 2**63 + (1 << bit)
            ahead.advance_to(ahead.clock + (1 << bit))
            moved = delay >> bit & 1 == 1
            state = jax.tree.map(
                lambda new, old: np.where(moved, new, old),  # noqa: B023
                ahead.lanes.state,
                self.lanes.state,
            )
            self.lanes = self.lanes._replace(state=state)

    def waiting(self) -> tuple[int, int]:
        """The lanes that have cycles left, and how many cycles that is."""
        left = self.lanes.cycles_left
        lanes, cycles = self.job.team.from_each(np.count_nonzero(left), left.sum()).sum(axis=1)
        return int(lanes), int(cycles)

    def finish_to(self, clock: int, since: int, halt: Callable[[], bool]) -> None:
        """Step the lanes that have cycles left, until `clock` or until `halt()`."""
        while self.clock < clock and self.waiting()[0]:
            live = np.flatnonzero(self.lanes.cycles_left)
            width = self._width
            if self.clock - since >= _LONG_TAIL:
                # A long wait for a few lanes repays the compilation of a narrower tile.
                fits = (w for w in (NARROWEST, 32, 128, 512) if 2 * w >= len(live))
                width = min(next(fits, width) * len(self.job.team.devices), width)
            self._run_block(finish_cycles, clock, live, width)
            if halt():
                return
        self._move_clock(clock)

    def _run_block(self, kernel: Kernel, end: int, live: Any, width: int = 0) -> None:
        length = min(end - self.clock, _FLUSH - self.clock % _FLUSH)
        # A block stretches a little, sooner than leave a short one after it.
        length = length if length < 1.5 * self._block else self._block
        before = self.lanes if live is None else select(self.lanes, live)

        def call(lanes: Lanes, steps: int) -> Lanes:
            clock = np.array([self.clock >> 32, self.clock % 2**32, steps], np.uint32)
            team = self.job.team
            return team.map(kernel, self._loaded, lanes, width or self._width, self.key, clock)

        after = call(before, length)
        if not np.isfinite(after.sums).all():
            lane = select(before, np.flatnonzero(~np.isfinite(after.sums).all(axis=0))[:1])
            raise ModelError(self.process.dynamics.explain_fault(_last_good(call, lane, length)))
        self._check(after.state)
        if live is None:
            self.job.steps += length * self.count
        else:
            self.job.steps += int(self.job.team.from_each((after.steps - before.steps).sum()).sum())
        self.lanes = after if live is None else _replaced(self.lanes, live, after)
        self._move_clock(self.clock + length)
        began = self.job.seconds
        self.job.poll()
        # Each tile's call has a fixed cost, so with very many tiles a block may last longer.
        allowed = _BLOCK_SECONDS * (max(self.count / 2**17, 1) if self.job.team.on_cpu else 1)
        fits = int(length * allowed / max(self.job.seconds - began, 1e-6))
        if self._is_main and live is None:
            pace = (self.job.seconds - began) / (length * self.count)
            self.job.step_seconds = min(self.job.step_seconds or pace, pace)
        if length >= self._block or fits < length:
            self._block = min(max(fits, length // 4, 8), 16 * length)

    def _move_clock(self, clock: int) -> None:
        if clock // _FLUSH > self.clock // _FLUSH:
            self.flushed = self.flushed + self.lanes.sums
            self.lanes = self.lanes._replace(sums=np.zeros_like(self.flushed))
        self.clock = clock

    def save(self) -> dict[str, np.ndarray]:
        """Everything needed to go on, over all hosts."""
        leaves = self.gathered(jax.tree.leaves((self.lanes, self.flushed)))
        return {"clock": np.array(self.clock), **{f"lanes/{i}": a for i, a in enumerate(leaves)}}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """Take up where `save` left off, on any number of hosts."""
        structure: Any
        leaves, structure = jax.tree.flatten((self.lanes, self.flushed))
        stored = [self.own(saved[f"lanes/{i}"]) for i in range(len(leaves))]
        if [(a.shape, a.dtype) for a in stored] != [(a.shape, a.dtype) for a in leaves]:
            raise ModelError("The checkpoint's replications do not fit this job. Use another file.")
        self.lanes, self.flushed = structure.unflatten(stored)
        self.clock = int(saved["clock"])


def _last_good(call: Callable[[Lanes, int], Lanes], lane: Lanes, length: int) -> PyTree:
    """The state from which one lane's first non-finite step was taken."""
    good, bad = 0, length
    while bad - good > 1:
        middle = (good + bad) // 2
        finite = np.isfinite(call(lane, middle).sums).all()
        good, bad = (middle, bad) if finite else (good, middle)
    return select(call(lane, good).state, 0)


def _replaced(lanes: Lanes, index: np.ndarray, some: Lanes) -> Lanes:
    def put(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[..., index] = part
        return whole

    return jax.tree.map(put, lanes, some)
