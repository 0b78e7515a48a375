"""Reading a control only at kept states, and choosing the gap between them on held-out paths."""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._engine.pilot import SECONDS_PER_WORK, TIME_SHARE
from jaxvr._engine.plan import Plan
from jaxvr._engine.process import Process
from jaxvr._engine.run import Run
from jaxvr._linalg.regression import about_ratio, norm
from jaxvr._models.base import Meter

# Primes, and none that is a common period. A shared factor would add variance, but never bias.
_GAPS = (1, 3, 11, 19, 31, 61, 127, 251, 509)
_KEPT_IN_A_TRIAL = 2**16
# A run of fixed length cannot make up for the variance that a gap adds.
_TOLERABLE_LOSS, _FEWEST_KEPT, _DEAREST_CONTROL = 1.2, 32, 4
# The skewness at which a run may stop, less a margin: it meets longer tails than a trial does.
_TOLERABLE_SKEW = 0.1


class Trial(NamedTuple):
    """How a plan fared on held-out paths."""

    gap: int
    shares: np.ndarray  # of each reward's crude variance that is left
    means: np.ndarray
    until_normal: float  # the steps after which the errors would look normal
    seconds: float  # for a step
    residuals: np.ndarray  # raw and controlled: (2, rewards, replications)


def can_thin(plan: Plan) -> bool:
    controlled = [c for c in plan.channels if c.folded is not c.raw]
    suits = plan.steady and not (plan.in_cycles or plan.wrapped or plan.model.has_matrix)
    return (
        suits and bool(controlled) and all(c.folded.of_state and not c.columns for c in controlled)
    )


def with_gap(plan: Plan, gap: int, means: np.ndarray) -> Plan:
    """The plan that reads its controlled rewards at every `gap`-th state."""
    if not gap:
        return plan
    pairs = zip(plan.channels, means, strict=True)
    thinned = tuple((c.folded, mean) for c, mean in pairs if c.folded is not c.raw)
    return plan.but(gap=gap, thinned=thinned, regenerates=False)


def thinned(plan: Plan) -> Plan:
    """The plan with the best gap for its folded controls, if kept states suffice for them."""
    if not can_thin(plan) or plan.fit != "pilot":
        return plan

    def choose() -> np.ndarray:
        rough = [
            plan.pilot.mean(c.raw) if c.pilot_mean is None else c.pilot_mean for c in plan.channels
        ]
        best = best_gap(plan, trial(plan, balanced_gap(plan), np.array(rough)))
        return np.array([best.gap, *best.means])

    gap, *means = np.atleast_1d(plan.job.remember("gap", choose))
    if gap:  # a checkpoint of format 1 has none
        plan.job.choices["gap"] = int(gap)
    return with_gap(plan, int(gap), np.array(means))


def _works(plan: Plan) -> tuple[int, int]:
    """What a step computes, and what a kept state does."""
    step = plan.dynamics.work() + sum(channel.raw.work() for channel in plan.channels)
    return step, step // 2 + sum(c.folded.work() for c in plan.channels if c.folded is not c.raw)


def balanced_gap(plan: Plan) -> int:
    """The gap at which kept states cost about as much as the steps between them."""
    step, kept = _works(plan)
    most = min(kept / step, (plan.job.length or math.inf) / _FEWEST_KEPT, plan.pilot.warmup / 32)
    return max(
        gap for gap in _GAPS if gap <= max(most, 1) and (gap == 1 or plan.pilot.period % gap)
    )


def trial(plan: Plan, gap: int, means: np.ndarray) -> Trial:
    """A short run from the pilot's states. All trials take the same paths."""
    job, pilot = plan.job, plan.pilot
    process: Process = with_gap(plan, gap, means).process
    run = Run(job, process, pilot.run.count, job.new_phase("trial"), pilot.states(), forgiving=True)
    length = max(min(_KEPT_IN_A_TRIAL // run.count, 128), 16) * balanced_gap(plan)
    length, marks = max(length, 128, pilot.window_length() // 8), [run.sums()]
    for end in (length // 2, length):
        run.advance_to(max(end, run.clock + 1), 1.5 * TIME_SHARE)
        marks.append(run.sums())
    halves, (step, kept) = np.diff(marks, axis=0), _works(plan)
    seconds = (step + kept / gap) * SECONDS_PER_WORK
    if not np.isfinite(halves).all():
        return Trial(gap, np.full(len(means), np.inf), means, np.inf, seconds, np.zeros(0))

    def residuals(meters: list[Meter]) -> np.ndarray:
        rows = [process.rows(meter).start for meter in meters]
        return np.array([about_ratio(half[rows], half[0]) for half in halves])

    raw = residuals([channel.raw for channel in plan.channels])
    left = residuals([channel.folded for channel in plan.channels])
    shares = _long_run_shares(raw, left, pilot.crude_deviations() * math.sqrt(run.steps()))
    whole = left.sum(axis=0)
    skew = (np.abs(whole / (norm(whole)[:, None] + 1e-300)) ** 3).sum(axis=1) * (shares > 1e-12)
    until_normal = run.steps() * (skew.max() / _TOLERABLE_SKEW) ** 2
    rows = [process.rows(channel.folded).start for channel in plan.channels]
    found = marks[-1][rows].sum(axis=1) / marks[-1][0].sum()
    return Trial(
        gap, shares, found, float(until_normal), seconds, np.array([raw.sum(axis=0), whole])
    )


def _long_run_shares(raw: np.ndarray, left: np.ndarray, crude: np.ndarray) -> np.ndarray:
    """What is left of each reward's variance in a long run, from residuals in two half windows.

    A trial may be far shorter than the model's memory. The raw sums then fall short of `crude`,
    their size in the long run, and so does the part of the controlled sums that is as slow.
    """

    def size_and_memory(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = (half / (norm(half)[:, None] + 1e-300) for half in halves)
        return norm(halves.sum(axis=0)), (first * second).sum(axis=1)

    (raw_size, raw_memory), (size, memory) = size_and_memory(raw), size_and_memory(left)
    varies, slow = raw_size > 0, np.clip(memory / np.maximum(raw_memory, 0.2), 0, 1)
    raw_size = np.where(varies, raw_size, 1)
    seen = (raw_size / np.maximum(crude, raw_size)) ** 2
    return np.where(varies, (size / raw_size) ** 2 * (slow + (1 - slow) * seen), not varies.any())


def seconds_needed(plan: Plan, found: Trial) -> float:
    """For the main run. Under a fixed length it ranks variances, and rules out long tails."""
    needed = max(np.array(list(plan.pilot.crude_steps().values())) * found.shares)
    if plan.job.length is None:
        return float(max(needed, found.until_normal) * found.seconds)
    shortage = found.until_normal / (plan.job.length * plan.job.lanes())
    return float(needed * max(shortage, 1) ** 2 * found.seconds)


def best_gap(plan: Plan, first: Trial) -> Trial:
    """From a first trial, the gap that is predicted to finish soonest."""
    best, place = first, _GAPS.index(first.gap)
    if plan.job.length is not None:
        # Shorten it while that clearly saves variance, up to a few times the cost of a crude step.
        most = _DEAREST_CONTROL * plan.dynamics.work()
        for gap in (gap for gap in _GAPS[:place][::-1] if _works(plan)[1] / gap < most):
            other = trial(plan, gap, best.means)
            if np.median((best.shares + 1e-30) / (other.shares + 1e-30)) < _TOLERABLE_LOSS:
                break
            best = other
        return best
    for gaps in (_GAPS[place + 1 :], _GAPS[:place][::-1]):
        for gap in gaps:
            # A trial must cost far less than the run that it may shorten.
            if seconds_needed(plan, best) < 0.5 or plan.job.expired(TIME_SHARE):
                break
            other = trial(plan, gap, best.means)
            if not seconds_needed(plan, other) < seconds_needed(plan, best):
                break
            best = other
        if best is not first:
            break
    return best
